"""The base of the classes that users subclass: operators, terms and rules.

A user's field must never collide with a hook of ours. So a new hook starts with an underscore, as those of a named
tuple do, and the package reads the older ones that lack it through `hook`.
"""

import inspect
from types import FunctionType
from typing import Any, ClassVar

import equinox as eqx


class _Field:
    """Hides an inherited method, which a dataclass would take for the default of a field of the same name."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        raise AttributeError


class Extensible(eqx.Module):
    _defined_by: ClassVar[tuple[str, ...]] = ()
    """The methods that say what an instance computes."""
    _shortcuts: ClassVar[tuple[str, ...]] = ()
    """What a built-in class derives from those by hand. A subclass that changes them gets the general versions."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if isinstance(inspect.getattr_static(cls, name, None), FunctionType | property):
                setattr(cls, name, _Field())
        for name in () if is_built_in(cls) else cls._shortcuts:
            owners = [base for base in cls.__mro__ if name in vars(base)]
            if is_built_in(owners[0]) and any(_overrides(cls, owners[0], method) for method in cls._defined_by):
                setattr(cls, name, vars(owners[-1])[name])


def _overrides(cls: type, parent: type, method: str) -> bool:
    theirs = inspect.getattr_static(parent, method)
    return inspect.getattr_static(cls, method) is not theirs and not getattr(theirs, "__isabstractmethod__", False)


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def hook(instance: Extensible, name: str) -> Any:
    """The method or property `name`, even if the instance has a field of that name."""
    if name not in vars(instance):
        return getattr(instance, name)
    found = (vars(cls).get(name) for cls in type(instance).__mro__)
    return next(member for member in found if isinstance(member, FunctionType | property)).__get__(instance)
