"""Built-in classes are final, as equinox's are. Their shortcuts would not hold for a subclass that changed them."""

from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax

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


def holds_subclass(tree: Any) -> bool:
    """Whether any module in it is of a class that a user wrote."""

    def is_users(node: Any) -> bool:
        return isinstance(node, eqx.Module) and not is_built_in(type(node))

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))
