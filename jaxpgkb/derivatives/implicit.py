"""The one rule by which an answer is differentiated, whatever steps found it.

If F(z) = 0 defines z, then dz = -(dF/dz)^-1 dF, where dF is the change in F at a fixed z. That serves x, lambda, the
ratios of several lambdas, and the fixed point of Gauss-Newton. The rule is written in terms that can be differentiated
again, so higher orders are right too.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx

from ..plumbing.arrays import T, directional_derivative, solver_settings


class Condition(eqx.Module):
    """F. Its fields are all that z depends on."""

    @abc.abstractmethod
    def __call__(self, z: Any) -> Any: ...

    @abc.abstractmethod
    def response(self, z: Any, change: Any) -> Any:
        """-(dF/dz)^-1 `change`."""


@eqx.filter_custom_jvp
def root(condition: Condition, z: T) -> T:
    """z, which meets the condition, with the derivative that follows from that."""
    return z


@root.def_jvp
@solver_settings()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    condition, z = primals[0], root(*primals)
    change = directional_derivative(lambda condition: condition(z), condition, tangents[0])
    return z, condition.response(z, change)


def deferred(fn: Callable[[Any, T], Callable[[Any], T]], inputs: Any, value: T) -> T:
    """`value`, with the derivative of `fn(inputs, value)` at `inputs`. Until that is asked for, `fn` is not traced.

    What `fn` does before it returns its function counts as constant in the first derivative, but not in the second.
    """
    return _deferred(inputs, value, fn=fn)


@eqx.filter_custom_jvp
def _deferred(inputs: Any, value: Any, *, fn: Any) -> Any:
    return value


@_deferred.def_jvp
@solver_settings()
def _deferred_jvp(primals: Any, tangents: Any, *, fn: Any) -> tuple[Any, Any]:
    inputs, value = primals[0], _deferred(*primals, fn=fn)
    return value, directional_derivative(fn(inputs, value), inputs, tangents[0])
