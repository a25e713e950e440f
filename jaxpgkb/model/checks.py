"""A first look at the values in A, b and M: how large they are, and whether they make sense."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    abs2,
    cast,
    dot,
    eps,
    magnitude,
    mean,
    nonzero,
    norm,
    peak,
    safe_norm,
    scattered,
)
from ..operators.adapters import tolerance
from ..operators.base import Operator, Structure
from ..operators.penalties import GradientPenalty
from ..operators.transforms import first_basis
from ..status import Code, Outcome, flag, worst
from .noise import Noise
from .request import Arrays
from .system import typical_gain

_POWER_STEPS = 3
"""Enough for the norm of A to within a factor that no default depends on."""
_CURVATURE_STEPS = 20
"""CG steps spent looking for a direction in which M is negative. The solve itself sees only what b excites."""


class Survey(NamedTuple):
    a_norm: Scalar
    """An estimate of the largest singular value of A."""
    pull: Scalar
    """|A'b| / a_norm."""
    adjoint_error: Scalar
    """|y'(Ax) - (A'y)'x| over its typical size if the adjoint were unrelated; NaN if A is not finite."""


def survey(A: Operator, b: Vector) -> Survey:
    """Test the adjoint and run the power method, in one loop so that each product compiles once.

    b has no part in that loop, so the samples of a stack share it.
    """

    def products(v: Vector, i: Index) -> tuple[Vector, tuple[Scalar, Scalar, Scalar]]:
        Av = A.mv(v)
        forward = safe_norm(Av)
        y = jnp.where(i == 0, scattered(b.shape, b.dtype, 2), Av / nonzero(forward))
        Ay = A.rmv(y)
        backward = safe_norm(Ay)
        gap = jnp.vdot(y, Av, precision="highest") - jnp.vdot(Ay, v, precision="highest")
        return jnp.where(i == 0, v, Ay / nonzero(backward)), (forward, backward, lax.stop_gradient(jnp.abs(gap)))

    start = scattered(A.in_shape, b.dtype)
    forward, backward, gap = lax.scan(products, start, jnp.arange(_POWER_STEPS + 1))[1]
    a_norm = nonzero(jnp.sqrt(nonzero(forward[-1])) * jnp.sqrt(nonzero(backward[-1])))
    return Survey(a_norm, safe_norm(A.rmv(b)) / a_norm, gap[0] / nonzero(forward[0] + backward[0]))


def eigenvalues(op: Operator, structure: Structure, dtype: Any) -> Vector | None:
    """All of them, if a transform gives them. They then answer every question here, with no product."""
    basis = first_basis(structure.transforms)
    if basis is None:
        return None
    return jnp.broadcast_to(cast(op.eigenvalues(basis(op.in_shape)), dtype), op.in_shape)


def survey_diagonal(A: Operator, b: Vector, gains: Vector) -> Survey:
    a_norm = magnitude(gains)
    return Survey(a_norm, safe_norm(A.rmv(b)) / a_norm, 0 * mean(abs2(gains / a_norm)))


def _curves_down(M: Operator, m_norm: Scalar, dtype: Any) -> Flag:
    def step(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Flag]:
        r, p = carry
        Mp = M.mv(p) / m_norm + tolerance(dtype) * p
        curvature, square = dot(p, Mp), dot(r, r)
        r = r - square / nonzero(curvature) * Mp
        return (r, r + dot(r, r) / nonzero(square) * p), (curvature < 0) & (square > eps(r))

    r = scattered(M.in_shape, dtype)
    return jnp.any(lax.scan(step, (r, r), length=_CURVATURE_STEPS)[1])


def check_penalty(M: Operator, structure: Structure, dtype: Any, trusted: bool) -> tuple[Scalar, Outcome]:
    """The root mean square eigenvalue of M, and the verdict on it."""
    values = eigenvalues(M, structure, dtype)
    m_norm = typical_gain(M, dtype) if values is None else nonzero(safe_norm(values) / values.size**0.5)
    code = flag(~jnp.isfinite(m_norm), Code.NONFINITE_M)
    if trusted or structure.semidefinite:
        return m_norm, code
    if values is None:
        return m_norm, worst(code, _faults(M, m_norm, dtype))
    margin = tolerance(dtype) * m_norm
    skew, negative = peak(jnp.abs(values.imag)) > margin, peak(-values.real) > margin
    return m_norm, worst(code, flag(skew, Code.UNSYMMETRIC_M), flag(negative, Code.INDEFINITE_M))


def _faults(M: Operator, m_norm: Scalar, dtype: Any) -> Outcome:
    if isinstance(M, GradientPenalty):  # this finds every fault, and more cheaply
        return flag(M.has_negative_weight(), Code.INDEFINITE_M)
    x, y = pair = jnp.stack([scattered(M.in_shape, dtype, seed) for seed in (1, 2)])
    Mx, My = jax.vmap(M.mv)(pair) / m_norm
    asymmetry = jnp.abs(jnp.vdot(y, Mx, precision="highest") - jnp.vdot(My, x, precision="highest"))
    diagonal = M.diagonal()
    return worst(
        flag(asymmetry > tolerance(dtype) * (norm(Mx) + norm(My)), Code.UNSYMMETRIC_M),
        flag(_curves_down(M, m_norm, dtype), Code.INDEFINITE_M),
        flag(diagonal is not None and jnp.min(diagonal) < -tolerance(dtype) * jnp.max(diagonal), Code.INDEFINITE_M),
    )


def check_operator(found: Survey, dtype: Any) -> Outcome:
    return worst(
        flag(~jnp.isfinite(found.adjoint_error), Code.NONFINITE_A),
        flag(found.adjoint_error > tolerance(dtype), Code.WRONG_ADJOINT),
    )


def check_arrays(arrays: Arrays, noise: Noise | None) -> Outcome:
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
        counted = arrays.b if arrays.weights is None else jnp.where(arrays.weights != 0, arrays.b, 0)
        codes.append(flag(~jnp.asarray(noise.admits(counted)), Code.BAD_COUNTS))
    return worst(*codes)
