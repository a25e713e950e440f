"""From one sample of a `Request` to a `Problem`."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..operators.algebra import Congruent
from ..operators.base import Operator
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    abs2,
    clip,
    eps,
    magnitude,
    norm,
    pseudorandom,
    real_dtype,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)
from ..status import Code, Outcome, flag, worst
from .checks import check_arrays, check_features, known_eigenvalues, measure_operator, measure_penalty
from .fidelity import Fidelity
from .prior import Prior
from .problem import Problem
from .request import Request
from .system import System

_SEEN = 1e-3
"""An offset is taken out only if A keeps this share of a constant, beside what it keeps of noise."""
_ROUNDING = 100
"""In multiples of eps: a smaller share is none."""
_LAMBDA_RANGE = 0.45
"""The share of a dtype's exponents in which lambda keeps its units. The rest is room for the search."""


def pose(request: Request, remove_offset: bool = False) -> tuple[Problem, Outcome]:
    """The problem, and what is wrong with the input."""
    arrays = request.arrays
    code = check_arrays(*stop_gradient((arrays, request.noise)))
    whiten = request.whiten and request.whiten.prepared()
    fidelity = Fidelity.of(request.A.prepared(), arrays, whiten, request.noise)
    fidelity, centre, offset, level_is_free = _centred(request, fidelity, remove_offset)
    bounds, x0 = jax.tree.map(lambda v: v if centre is None else v - centre, (arrays.bounds, arrays.x0))
    A, b = fidelity.least_squares(fidelity.first_weights())
    if (covariates := fidelity.covariates(None)) is not None:
        code = worst(code, flag(~covariates.independent, Code.BAD_COVARIATES))

    # Scale A to a norm of 1, and b to entries of at most 1.
    a_structure = request.structures[0] if request.plain else A.structure()
    a_norm, a_fault = measure_operator(*stop_gradient((A, known_eigenvalues(A, a_structure, b.dtype))), b.dtype)
    unit = size = magnitude(b)
    if bounds is not None:  # they may force on x a size that has nothing to do with b
        unit = jnp.maximum(size, a_norm * stop_gradient(jnp.max(jnp.abs(clip(0, *bounds)))))
    rhs_norm = safe_norm(stop_gradient(A).rmv(stop_gradient(b / size))) / a_norm * (size / unit)
    A, b, x_unit = A / a_norm, b / unit, unit / a_norm
    bounds, x0 = jax.tree.map(lambda v: v / x_unit, (bounds, x0))

    # M is linearised at a first estimate, and scaled to match.
    quadratic = request.M._is_quadratic
    estimate = jnp.zeros(A.in_shape, b.dtype) if quadratic and request.noise is None else _steepest_descent(A, b)
    prior = None if quadratic else Prior.of(request.M, estimate, x_unit)
    M = (request.M.linearize(estimate) if prior is None else prior.users_model(estimate)).prepared()
    m_structure = request.structures[1] if quadratic else M.structure()
    m_norm, m_fault = measure_penalty(stop_gradient(M), m_structure, b.dtype, trusted=not quadratic)
    lam_unit, m_root = _lambda_units(a_norm, m_norm)
    m_norm = (m_root * jnp.sqrt(m_norm)) ** 2
    count = fidelity.size
    if request.noise is None and not a_structure.transforms:
        count = jnp.minimum(count, _equations(*stop_gradient((A, b))) - fidelity.column_count)
    system = System(A, Congruent(M, m_root), b, unit, fidelity.observed, count, rhs_norm, m_norm)
    if offset is not None:
        # (x + h 1)'M(x + h 1) = x'Mx + 2 h x'M1 + h^2 1'M1
        h, M1 = offset[0] / x_unit, m_root * (m_root * offset[1])
        system = dataclasses.replace(system, linear_term=h * M1, constant_term=abs2(h) * jnp.sum(M1).real)

    code = worst(code, a_fault, m_fault)
    if prior is not None:
        prior = dataclasses.replace(prior, root=m_root)
        code = worst(code, *(check_features(term, b.dtype) for term in prior.terms if term._structure().opaque))
    problem = Problem(
        system=system,
        fidelity=fidelity.scaled(a_norm, unit),
        prior=prior,
        bounds=bounds,
        centre=centre,
        x_unit=x_unit,
        lam_unit=lam_unit,
        first_estimate=estimate,
        x0=x0,
        lam0=None if arrays.lam0 is None else arrays.lam0 / lam_unit,
        valid=code == Code.SUCCESS,
        level_is_free=level_is_free,
        structures=(a_structure, m_structure),
    )
    return problem, code


def _equations(A: Operator, b: Vector) -> Scalar:
    """How many do not read 0 = 0, as those of a masked transform do. As data, such would say there is no noise."""
    return jnp.sum(((b != 0) | (A.mv(pseudorandom(A.in_shape, b.dtype)) != 0)).ravel(), dtype=real_dtype(b))


def _steepest_descent(A: Operator, b: Vector) -> Vector:
    """One step from zero: blurred, but of the size of x."""
    direction = A.rmv(b)
    return direction * (norm(direction) / safe_divisor(norm(A.mv(direction)))) ** 2


def _lambda_units(a_norm: Scalar, m_norm: Scalar) -> tuple[Scalar, Scalar]:
    """`Problem.lam_unit`; and the root of the factor on the user's M, which itself might not fit the dtype."""
    limit = _LAMBDA_RANGE * math.log(jnp.finfo(a_norm.dtype).max)
    log_scale = 2 * jnp.log(a_norm) - jnp.log(m_norm)
    excess = log_scale - clip(log_scale, -limit, limit)
    return jnp.exp(excess), jnp.exp(excess / 2) / a_norm


class _Centred(NamedTuple):
    fidelity: Fidelity
    """The misfit of x - `centre`."""
    centre: Vector | None
    offset: tuple[Scalar, Vector] | None = None
    """The offset h in the centre, with M1, if M1 = 0 has a derivative."""
    level_is_free: Flag | None = None


def _centred(request: Request, fidelity: Fidelity, remove_offset: bool) -> _Centred:
    centre, known = request.arrays.prior_mean, request.structures[1]
    if centre is not None:
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - fidelity.A.mv(centre))
    may_ignore_constants = known.flat or (request.M._is_quadratic and not (known.semidefinite or known.definite))
    if not (remove_offset and may_ignore_constants):
        return _Centred(fidelity, centre)
    h, A1, M1, level_is_free = _offset(request, fidelity)
    centre = jnp.full(request.A.in_shape, h) + (0 if centre is None else centre)
    fidelity = dataclasses.replace(fidelity, b=fidelity.b - h * A1)
    return _Centred(fidelity, centre, None if M1 is None else (h, M1), level_is_free)


def _offset(request: Request, fidelity: Fidelity) -> tuple[Scalar, Vector, Vector | None, Flag]:
    """The h that minimises |h A1 - b|, or 0 unless M1 = 0; A1; M1; and whether both vanish. 1 is an array of ones.

    Left in x, an offset would use up the digits of float32 and loosen every relative tolerance.
    """
    # x does not depend on h, so h needs no derivative; but the default threshold of a `Term` does.
    held: Any = stop_gradient if request.M._is_quadratic else lambda tree: tree
    A, b = held(fidelity.least_squares(fidelity.first_weights()))
    ones, noise = jnp.ones(A.in_shape, b.dtype), pseudorandom(A.in_shape, b.dtype)
    gains = known_eigenvalues(fidelity.A, request.structures[0], b.dtype) if request.plain else None
    A1 = fidelity.A.mv(ones) if gains is None else ones * _of_constant(gains, b)
    seen = A.mv(ones) if fidelity.columns is not None or fidelity.noise is not None else held(A1)
    length = safe_norm(seen)
    size = safe_divisor(length)
    h = jnp.vdot(seen / size, b, precision="highest") / size
    usual = safe_norm(A.mv(noise) if gains is None else stop_gradient(gains))
    usual = usual if fidelity.columns is None else jnp.maximum(usual, safe_norm(stop_gradient(A1)))
    wanted, unseen = length > _SEEN * usual, length < _ROUNDING * eps(b) * usual
    if request.structures[1].flat:
        return where(wanted, h, 0), A1, None, unseen
    M = request.M.linearize(ones)
    values = known_eigenvalues(M, request.structures[1], b.dtype)
    M1 = M.mv(ones) if values is None else ones * _of_constant(values, b)
    flat = stop_gradient(safe_norm(M1) <= eps(b) * safe_norm(M.mv(noise) if values is None else values))
    return where(wanted & flat, h, 0), A1, M1 - stop_gradient(M1), unseen & flat


def _of_constant(eigenvalues: Vector, like: Vector) -> Scalar:
    """A constant is the first vector of both transforms."""
    return eigenvalues.ravel()[0] if jnp.iscomplexobj(like) else eigenvalues.ravel()[0].real
