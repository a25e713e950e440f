"""A look at the residual, for signs that the model cannot be right."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..operators.base import Operator
from ..plumbing.arrays import Scalar, Vector, abs2, dot, literal, magnitude, norm, safe_divisor, where
from ..solution import Code, Outcome, flag, worst
from .problem import ScaledProblem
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
ISOLATED = 0.002
"""With less `sharing` than this, beside the kernel's, the peaks in the data are not blurred. White noise has 0.1."""
_KURTOSIS = 100
"""That of Gaussian noise is 3, and of a photograph's residual under 10. A hot pixel that matters gives hundreds."""


def _pairs(v: Vector, axis: int, lag: int) -> list[Vector]:
    return [lax.slice_in_dim(v, start, stop, axis=axis) for start, stop in ((0, -lag), (lag, None))]


def correlation(residual: Vector, observed: Bool[Array, "*m"] | None, axis: int, lag: int = 1) -> Scalar:
    """That of entries `lag` apart along `axis`, over the pairs in which both are `observed`."""
    first, second = _pairs(residual, axis, lag)
    if observed is not None:
        both = jnp.logical_and(*_pairs(observed, axis, lag))
        first, second = first * both, second * both
    return dot(first, second) / safe_divisor(norm(first) * norm(second))


def _along_axes(residual: Vector, observed: Bool[Array, "*m"] | None) -> list[Scalar]:
    axes = [axis for axis, n in enumerate(residual.shape) if n > 2 and residual.size > _FEWEST_PAIRS]
    return [correlation(residual, observed, axis) for axis in axes]


def mean_correlation(system: System, residual: Vector) -> Scalar:
    """The mean correlation between neighbours in a standardised residual, in the system's units; 0 if they are few."""
    found = _along_axes(residual, system.observed)
    return sum(found, jnp.zeros_like(system.unit)) / max(len(found), 1)


def sharing(v: Vector) -> Scalar:
    """How far the largest entries have neighbours of their own size; 0 if they stand alone."""
    peaks = (jnp.abs(v) if jnp.iscomplexobj(v) else v) ** 4
    pairs: list[Any] = [dot(*_pairs(peaks, axis, 1)) for axis, n in enumerate(v.shape) if n > 1]
    return functools.reduce(operator.add, pairs or [0.0]) / dot(peaks, peaks)


def diagnose(A: Operator, problem: ScaledProblem, residual: Vector) -> Outcome:
    system, residual = problem.system, residual / problem.system.unit
    squares, misfit = abs2(residual), dot(residual, residual)
    codes = [flag(c > _CORRELATED, Code.RESIDUAL_NOT_NOISE) for c in _along_axes(residual, system.observed)]
    if (rim := A.rim()) is not None and rim.shape == residual.shape:
        rim = lax.optimization_barrier(rim)  # as a constant, XLA takes seconds to sum it
        on_rim = (rim if system.observed is None else rim & system.observed).astype(system.unit.dtype)
        count = dot(on_rim, on_rim)
        edge = dot(squares, on_rim)
        inside = (misfit - edge) / safe_divisor(system.signs - count)
        codes.append(flag((edge > _RIM * count * inside) & (count >= _FEWEST_ON_RIM), Code.WRONG_BOUNDARY))
    matters = misfit > _NEGLIGIBLE**2 * dot(system.b, system.b)
    code = flag(matters, worst(literal(Code.SUCCESS), *codes))
    if problem.fidelity.gaussian:
        spiky = matters & (system.size * dot(squares, squares) > _KURTOSIS * misfit * misfit)
        # A tiny lambda can fit a hot pixel, and leave no sign of it in the residual.
        if (kernel := A._kernel()) is not None:
            # Under a mask, most neighbours may be missing.
            seen = 1.0 if system.observed is None else system.signs / system.b.size
            spiky |= sharing(system.b) < ISOLATED * seen * sharing(kernel / magnitude(kernel))
        code = where(spiky & (code == Code.SUCCESS), literal(Code.OUTLYING_DATA), code)
    return code
