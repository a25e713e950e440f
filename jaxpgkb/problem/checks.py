"""Checks on the values in a problem, before and after it is solved.

Before a solve, products with pseudorandom vectors estimate the sizes of A and M, and test that A has the right adjoint
and that M is linear, symmetric and semidefinite. Afterwards `diagnose` examines the residual for signs of a wrong
model. The values may be traced, so a fault is returned as an `Outcome` and is not raised.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..operators.base import Operator
from ..operators.convert import tolerance
from ..operators.structure import Structure
from ..operators.terms import Term
from ..operators.transforms import first_basis
from ..plumbing import lapack
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Shape,
    Square,
    Vector,
    abs2,
    cast,
    dot,
    eps,
    largest,
    literal,
    magnitude,
    mean,
    norm,
    pseudorandom,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)
from ..solution import Code, Outcome, flag, worst
from .noise import Noise
from .request import Arrays
from .scaled import ScaledProblem, System, typical_gain

_POWER_STEPS = 3
"""This many steps of the power method give the norm of A to within a factor that no default depends on."""
_CURVATURE_STEPS = 20
"""This many CG steps seek a direction in which M is negative. The solve sees only what b excites."""

_CORRELATED = 0.7
"""A residual whose neighbours are more correlated than this is not noise. GCV allows for about 0.6."""
_FEWEST_PAIRS = 20
"""With fewer pairs of neighbours, white noise reaches `_CORRELATED` more than once in a thousand."""
_NEGLIGIBLE = 1e-3
"""A residual below this share of the data is what any fit leaves of data with no noise."""
_RIM = 4
"""The boundary is blamed if the residual's mean square on the rim is this many times that inside."""
_FEWEST_ON_RIM = 8
"""With fewer data on the rim, white noise reaches the ratio `_RIM` too often."""
ISOLATED = 0.002
"""Peaks in the data are not blurred if their `sharing` is below this times the kernel's. White noise has 0.1."""
_KURTOSIS = 100
"""A residual with a greater kurtosis holds outliers.

Gaussian noise has 3, a photograph's residual has under 10, and a hot pixel that matters gives hundreds.
"""


def measure_operator(A: Operator, gains: Vector | None, dtype: Any) -> tuple[Scalar, Outcome]:
    """An estimate of the norm of A, and its faults. `gains` are its eigenvalues, if a transform gives them."""
    if gains is None and (taps := A._unknown_boundary_taps()) is not None:
        # A is a part of a circulant, and has nearly its norm.
        gains = jnp.fft.rfftn(cast(taps, dtype), [2 * k for k in taps.shape])
    if gains is not None:
        a_norm = magnitude(gains)
        return a_norm, flag(~jnp.isfinite(mean(abs2(gains / a_norm))), Code.NONFINITE_A)

    # Turn 0 tests the adjoint, and the rest are the power method. In one loop, each product compiles once.
    def products(v: Vector, i: Index) -> tuple[Vector, tuple[Scalar, Scalar, Scalar]]:
        Av = A.mv(v)
        forward = safe_norm(Av)
        y = where(i == 0, pseudorandom(A.out_shape, dtype, 2), Av / safe_divisor(forward))
        Ay = A.rmv(y)
        backward = safe_norm(Ay)
        gap = stop_gradient(_adjoint_gap(v, Av, y, Ay))
        return where(i == 0, v, Ay / safe_divisor(backward)), (forward, backward, gap)

    forward, backward, gap = lax.scan(products, pseudorandom(A.in_shape, dtype), jnp.arange(_POWER_STEPS + 1))[1]
    a_norm = safe_divisor(jnp.sqrt(safe_divisor(forward[-1])) * jnp.sqrt(safe_divisor(backward[-1])))
    error = gap[0] / safe_divisor(forward[0] + backward[0])
    faults = flag(~jnp.isfinite(error), Code.NONFINITE_A), flag(error > tolerance(dtype), Code.WRONG_ADJOINT)
    return a_norm, worst(*faults)


def _adjoint_gap(x: Vector, Ax: Vector, y: Vector, Ay: Vector) -> Scalar:
    """|y^H (A x) - (A^H y)^H x|. If the two maps are unrelated, it is about |A x| + |A^H y|."""
    return jnp.abs(jnp.vdot(y, Ax, precision="highest") - jnp.vdot(Ay, x, precision="highest"))


def known_eigenvalues(op: Operator, structure: Structure, dtype: Any) -> Vector | None:
    """All the eigenvalues of `op` if a transform gives them, which spares the checks any product; or None."""
    basis = first_basis(structure.transforms)
    if basis is None:
        return None
    return jnp.broadcast_to(cast(op.eigenvalues(basis(op.in_shape)), dtype), op.in_shape)


def has_negative_curvature(M: Operator, m_norm: Scalar, dtype: Any) -> Flag:
    """Whether CG on M meets a direction p with p'Mp < 0."""

    def step(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Flag]:
        r, p = carry
        Mp = M.mv(p) / m_norm + tolerance(dtype) * p
        curvature, square = dot(p, Mp), dot(r, r)
        r = r - square / safe_divisor(curvature) * Mp
        return (r, r + dot(r, r) / safe_divisor(square) * p), (curvature < 0) & (square > eps(r))

    r = pseudorandom(M.in_shape, dtype)
    return jnp.any(lax.scan(step, (r, r), length=_CURVATURE_STEPS)[1])


def measure_penalty(M: Operator, structure: Structure, dtype: Any, trusted: bool) -> tuple[Scalar, Outcome]:
    """The root mean square eigenvalue of M, and its faults. A `trusted` M is only checked to be finite."""
    values = known_eigenvalues(M, structure, dtype)
    m_norm = typical_gain(M, dtype) if values is None else safe_divisor(safe_norm(values) / values.size**0.5)
    code = flag(~jnp.isfinite(m_norm), Code.NONFINITE_M)
    if trusted or structure.semidefinite:
        return m_norm, code
    if values is None:
        return m_norm, worst(code, _faults(M, m_norm, dtype))
    margin = tolerance(dtype) * m_norm
    skew = largest(jnp.abs(values.imag)) > margin
    negative = largest(-values.real) > margin
    return m_norm, worst(code, flag(skew, Code.UNSYMMETRIC_M), flag(negative, Code.INDEFINITE_M))


def _faults(M: Operator, m_norm: Scalar, dtype: Any) -> Outcome:
    """The worst fault of an M whose eigenvalues are unknown: being non-linear, unsymmetric or indefinite."""
    if (indefinite := M._is_indefinite()) is not None:
        return flag(indefinite, Code.INDEFINITE_M)
    x, y = pair = jnp.stack([pseudorandom(M.in_shape, dtype, seed) for seed in (1, 2)])
    Mx, My = jax.vmap(M.mv)(pair) / m_norm
    asymmetry = _adjoint_gap(x, Mx, y, My)
    diagonal = M.diagonal()
    return worst(
        flag(M.structure().opaque and _is_not_linear(M.mv, M.in_shape, dtype), Code.NONLINEAR_M),
        flag(asymmetry > tolerance(dtype) * (norm(Mx) + norm(My)), Code.UNSYMMETRIC_M),
        flag(has_negative_curvature(M, m_norm, dtype), Code.INDEFINITE_M),
        flag(diagonal is not None and jnp.min(diagonal) < -tolerance(dtype) * jnp.max(diagonal), Code.INDEFINITE_M),
    )


def _is_not_linear(fn: LinearMap, shape: Shape, dtype: Any) -> Flag:
    """Whether f(x - 2 y) differs from f(x) - 2 f(y) on test vectors, or f(0) from 0."""
    x, y = (pseudorandom(shape, dtype, seed) for seed in (1, 2))
    at_zero, at_x, at_y, between = jnp.unstack(lax.map(fn, jnp.stack([0 * x, x, y, x - 2 * y])))
    bent = safe_norm(at_x - 2 * at_y - between) > tolerance(dtype) * (safe_norm(at_x) + safe_norm(at_y))
    return bent | (safe_norm(at_zero) > 0)


def check_features(term: Term, dtype: Any) -> Outcome:
    """A failure if the features of the `term` are not linear in x."""
    return flag(_is_not_linear(stop_gradient(term).features, term.in_shape, dtype), Code.NONLINEAR_M)


def check_definite(K: Square, sizes: Float[Array, " k"]) -> Outcome:
    """A failure if K has an eigenvalue more negative than rounding in rows of these `sizes` explains."""
    K, root = stop_gradient((K, jnp.sqrt(safe_divisor(sizes))))
    shifted = K / root / root[:, None] + definite_margin(K) * jnp.eye(len(K), dtype=K.dtype)
    return flag(jnp.all(jnp.isfinite(K)) & ~jnp.all(jnp.isfinite(lapack.cholesky(shifted))), Code.INDEFINITE_M)


def definite_margin(like: Vector) -> float:
    """How far below zero x'Mx may fall, relative to |M| |x|^2. M may have been rounded to float32 on its way."""
    return max(1e-7, 1e3 * eps(like))


def check_arrays(arrays: Arrays, noise: Noise | None) -> Outcome:
    """The worst fault in the user's arrays: a value that is not finite, impossible bounds or invalid counts."""
    given = {
        Code.NONFINITE_WEIGHTS: arrays.weights,
        Code.NONFINITE_B: arrays.b,
        Code.NONFINITE_PRIOR_MEAN: arrays.prior_mean,
        Code.BAD_COVARIATES: arrays.covariates,
    }
    # Zero times a number is zero only if the number is finite, and an inner product is quick to compile.
    codes = [flag(jnp.isnan(dot(0 * x, x)), code) for code, x in given.items() if x is not None]
    if arrays.bounds is not None:
        lower, upper = arrays.bounds
        codes.append(flag(~jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)), Code.BAD_BOUNDS))
    if noise is not None:
        codes.append(flag(~jnp.asarray(noise.admits(arrays.b)), Code.BAD_COUNTS))
    return worst(*codes)


def _pairs(v: Vector, axis: int, lag: int) -> list[Vector]:
    """The first and the second entries of all pairs that lie `lag` apart along `axis`."""
    return [lax.slice_in_dim(v, start, stop, axis=axis) for start, stop in ((0, -lag), (lag, None))]


def correlation(residual: Vector, observed: Bool[Array, "*m"] | None, axis: int, lag: int = 1) -> Scalar:
    """The correlation of entries `lag` apart along `axis`, over the pairs in which both are `observed`."""
    first, second = _pairs(residual, axis, lag)
    if observed is not None:
        both = jnp.logical_and(*_pairs(observed, axis, lag))
        first, second = first * both, second * both
    return dot(first, second) / safe_divisor(norm(first) * norm(second))


def _along_axes(residual: Vector, observed: Bool[Array, "*m"] | None) -> list[Scalar]:
    """The correlation between neighbours along each axis that has enough of them."""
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
    """The outcome that the residual suggests: correlated errors, a wrong boundary, outliers or success."""
    system = problem.system
    residual = residual / system.unit
    squares = abs2(residual)
    misfit = dot(residual, residual)
    codes = [flag(c > _CORRELATED, Code.RESIDUAL_NOT_NOISE) for c in _along_axes(residual, system.observed)]
    if (rim := A.rim()) is not None and rim.shape == residual.shape:
        rim = lax.optimization_barrier(rim)  # XLA takes seconds to sum the rim if it is a constant.
        on_rim = (rim if system.observed is None else rim & system.observed).astype(system.unit.dtype)
        count = dot(on_rim, on_rim)
        edge = dot(squares, on_rim)
        inside = (misfit - edge) / safe_divisor(system.observed_count - count)
        rim_is_worse = edge > _RIM * count * inside
        rim_has_enough_data = count >= _FEWEST_ON_RIM
        codes.append(flag(rim_is_worse & rim_has_enough_data, Code.WRONG_BOUNDARY))
    matters = misfit > _NEGLIGIBLE**2 * dot(system.b, system.b)
    code = flag(matters, worst(literal(Code.SUCCESS), *codes))
    if problem.fidelity.gaussian:
        spiky = matters & (system.size * dot(squares, squares) > _KURTOSIS * misfit * misfit)
        # A tiny lambda can fit a hot pixel, and leave no sign of it in the residual.
        if (kernel := A._kernel()) is not None:
            # Under a mask, most neighbours may be missing.
            seen = 1.0 if system.observed is None else system.observed_count / system.b.size
            spiky |= sharing(system.b) < ISOLATED * seen * sharing(kernel / magnitude(kernel))
        code = where(spiky & (code == Code.SUCCESS), literal(Code.OUTLYING_DATA), code)
    return code
