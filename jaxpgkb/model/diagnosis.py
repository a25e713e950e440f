"""A look at the residual, for signs that the model cannot be right."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..operators.base import Operator
from ..plumbing.arrays import Scalar, Vector, abs2, dot, literal, norm, safe_divisor
from ..status import Code, Outcome, flag, worst
from .problem import Problem
from .system import System

_CORRELATED = 0.7
"""Between neighbours. GCV copes with less: its allowance for colour covers about 0.6."""
_FEWEST_PAIRS = 20
"""With fewer, white noise reaches that correlation more than once in a thousand."""
_NEGLIGIBLE = 1e-3
"""Of the data. A smaller residual is what any fit leaves of data with no noise."""
_RIM = 4
"""The boundary is blamed if the residual's mean square on the rim is this many times that inside."""
_FEWEST_ON_RIM = 8
"""With fewer data there, white noise reaches that ratio too often."""


def correlation(residual: Vector, observed: Bool[Array, "*m"] | None, axis: int, lag: int = 1) -> Scalar:
    """That of entries `lag` apart along `axis`, over the pairs in which both are `observed`."""

    def pair(v: Vector) -> list[Vector]:
        return [lax.slice_in_dim(v, start, stop, axis=axis) for start, stop in ((0, -lag), (lag, None))]

    first, second = (v if observed is None else v * jnp.logical_and(*pair(observed)) for v in pair(residual))
    return dot(first, second) / safe_divisor(norm(first) * norm(second))


def _along_axes(residual: Vector, observed: Bool[Array, "*m"] | None) -> list[Scalar]:
    axes = [axis for axis, n in enumerate(residual.shape) if n > 2 and residual.size > _FEWEST_PAIRS]
    return [correlation(residual, observed, axis) for axis in axes]


def mean_correlation(system: System, residual: Vector) -> Scalar:
    """The mean correlation between neighbours in a standardised residual, in the system's units; 0 if they are few."""
    found = _along_axes(residual, system.observed)
    return sum(found, jnp.zeros_like(system.unit)) / max(len(found), 1)


def diagnose(A: Operator, problem: Problem, residual: Vector) -> Outcome:
    system, residual = problem.system, residual / problem.system.unit
    codes = [flag(c > _CORRELATED, Code.RESIDUAL_NOT_NOISE) for c in _along_axes(residual, system.observed)]
    if (rim := A.rim()) is not None and rim.shape == residual.shape:
        rim = lax.optimization_barrier(rim)  # as a constant, XLA takes seconds to sum it
        on_rim = (rim if system.observed is None else rim & system.observed).astype(system.unit.dtype)
        squares, count = abs2(residual), dot(on_rim, on_rim)
        edge = dot(squares, on_rim)
        inside = (dot(residual, residual) - edge) / safe_divisor(system.signs - count)
        codes.append(flag((edge > _RIM * count * inside) & (count >= _FEWEST_ON_RIM), Code.WRONG_BOUNDARY))
    return flag(norm(residual) > _NEGLIGIBLE * norm(system.b), worst(literal(Code.SUCCESS), *codes))
