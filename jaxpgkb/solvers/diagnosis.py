"""A look at the residual, for signs that the model cannot be right."""

import jax.numpy as jnp
from jax import lax

from ..arrays import Scalar, Vector, abs2, dot, mean, nonzero, norm
from ..model.problem import Problem
from ..operators.base import Operator
from ..status import Code, Outcome, flag, worst

_CORRELATED = 0.7
"""Between neighbours. GCV copes with less: its allowance for colour covers about 0.6."""
_FEWEST_PAIRS = 20
"""With fewer, white noise reaches that correlation more than once in a thousand."""
_NEGLIGIBLE = 1e-3
"""Of the data. A smaller residual is what any fit leaves of data with no noise."""
_RIM = 4
"""How many times the mean square inside that on the rim must be, to blame the boundary."""
_FEWEST_ON_RIM = 8


def correlation(residual: Vector, axis: int, lag: int = 1) -> Scalar:
    """That of entries `lag` apart along `axis`, over the pairs in which neither is masked."""
    first, second = (lax.slice_in_dim(residual, start, stop, axis=axis) for start, stop in ((0, -lag), (lag, None)))
    first, second = first * (second != 0), second * (first != 0)
    return dot(first, second) / nonzero(norm(first) * norm(second))


def diagnose(A: Operator, problem: Problem, residual: Vector) -> Outcome:
    system, residual = problem.system, residual / problem.system.unit
    axes = [axis for axis, n in enumerate(residual.shape) if n > 2 and residual.size > _FEWEST_PAIRS]
    codes = [flag(correlation(residual, axis) > _CORRELATED, Code.RESIDUAL_NOT_NOISE) for axis in axes]
    if (rim := A.rim()) is not None and rim.shape == residual.shape:
        squares, rim = abs2(residual), lax.optimization_barrier(rim)  # as a constant, XLA takes seconds to sum it
        edge, inside = (
            mean(squares * part) / nonzero(mean((squares * part > 0).astype(squares.dtype))) for part in (rim, ~rim)
        )
        codes.append(flag((edge > _RIM * inside) & (jnp.sum(rim) >= _FEWEST_ON_RIM), Code.WRONG_BOUNDARY))
    return flag(norm(residual) > _NEGLIGIBLE * norm(system.b), worst(jnp.int32(Code.SUCCESS), *codes))
