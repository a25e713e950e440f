"""Built-in classes are final, as equinox's are. Their shortcuts would not hold for a subclass that changed them."""

from typing import Any, NoReturn, TypeVar

Class = TypeVar("Class", bound=type)


def final(cls: Class) -> Class:
    """Refuses any subclass, and says what to do instead."""

    def refuse(subclass: type, **_: Any) -> NoReturn:
        raise TypeError(
            f"{cls.__name__} is final, so {subclass.__name__} cannot subclass it. Hold one in a field, compose "
            "operators with @ and +, or subclass Operator, Term or ParameterRule."
        )

    cls.__init_subclass__ = classmethod(refuse)  # type: ignore[assignment, method-assign]
    return cls


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == __name__.partition(".")[0]
