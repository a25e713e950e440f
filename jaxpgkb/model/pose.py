"""From one sample of a `Request` to a `ScaledProblem`: checked, centred, and scaled to about 1."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..operators.algebra import Congruent, Diagonal
from ..operators.base import Operator
from ..operators.penalty import Penalty
from ..operators.structure import Structure
from ..operators.terms import Term
from ..plumbing.arrays import (
    Scalar,
    Vector,
    clip,
    dot,
    magnitude,
    norm,
    only_derivative,
    safe_divisor,
    safe_norm,
    stop_gradient,
)
from ..solution import Code, Outcome, worst
from .checks import check_arrays, check_features, known_eigenvalues, measure_operator, measure_penalty
from .fidelity import Fidelity
from .offset import Offset, find_offset, is_flat, leaf_spreads, leaf_units
from .prior import Prior
from .problem import ScaledProblem
from .request import Request
from .system import System

_LAMBDA_RANGE = 0.45
"""The share of a dtype's exponents in which lambda keeps its units. The rest is room for the search."""


class _Variables(NamedTuple):
    """The problem in z, where x = `centre` + `leaf_units` z."""

    fidelity: Fidelity
    M: Penalty
    structures: tuple[Structure, Structure]
    """Those of M, and of A if it has no weights."""
    centre: Vector | None
    offset: Offset | None
    """The part of the centre that the penalty still has to see, since it is no part of the prior mean."""
    leaf_units: Vector | None = None

    def of(self, x: Vector) -> Vector:
        x = x if self.centre is None else x - self.centre
        return x if self.leaf_units is None else x / self.leaf_units


def normalise(
    request: Request, remove_offset: bool = False, scale_leaves: bool = False
) -> tuple[ScaledProblem, Outcome]:
    """The problem, and what is wrong with the input. `offset` describes the two options."""
    arrays, whiten = request.arrays, request.whiten and request.whiten.prepared()
    fidelity = Fidelity.of(request.A.prepared(), arrays, whiten, request.noise)
    code = worst(check_arrays(*stop_gradient((arrays, request.noise))), fidelity.fault())
    variables = _centred(request, fidelity, remove_offset)
    A, b = variables.fidelity.least_squares(fidelity.first_weights())
    units = leaf_units(request, A)
    if scale_leaves and units is not None:
        variables, A, units = _in_leaf_units(variables, units), A @ Diagonal(A.in_shape, units), None
    bounds, x0 = jax.tree.map(variables.of, (arrays.bounds, arrays.x0))

    # A is scaled to a norm of 1, and b to entries of at most 1.
    a_structure = variables.structures[0] if request.is_least_squares else A.structure()
    # Clipped data start with weights of 1, which must not change the way in which the norm is found.
    measured = variables.fidelity.A if fidelity.gaussian and fidelity.columns is None else A
    a_norm, a_fault = measure_operator(*stop_gradient((measured, known_eigenvalues(A, a_structure, b.dtype))), b.dtype)
    unit = size = magnitude(b)
    if bounds is not None:  # They may force on x a size that has nothing to do with b.
        unit = jnp.maximum(size, a_norm * stop_gradient(jnp.max(jnp.abs(clip(0, *bounds)))))
    rhs_norm = safe_norm(stop_gradient(A).rmv(stop_gradient(b / size))) / a_norm * (size / unit)
    A, b, x_unit = A / a_norm, b / unit, unit / a_norm
    bounds, x0 = jax.tree.map(lambda v: v / x_unit, (bounds, x0))

    # M is linearised at a first estimate, and scaled to match.
    needs_estimate = not request.M._is_quadratic or request.noise is not None
    estimate = _steepest_descent(A, b, units) if needs_estimate else jnp.zeros(A.in_shape, b.dtype)
    penalty = _scaled_penalty(request, variables, estimate, a_norm, x_unit)
    system = System(A, penalty.M, b, unit, fidelity.observed, fidelity.size, rhs_norm, penalty.norm, fidelity.masked)
    code = worst(code, a_fault, penalty.fault)
    problem = ScaledProblem(
        system=dataclasses.replace(system, **penalty.offset_terms),
        fidelity=variables.fidelity.scaled(a_norm, unit),
        prior=penalty.prior,
        bounds=bounds,
        centre=variables.centre,
        leaf_units=variables.leaf_units,
        x_unit=x_unit,
        lam_unit=penalty.lam_unit,
        first_estimate=estimate,
        x0=x0,
        lam0=None if arrays.lam0 is None else arrays.lam0 / penalty.lam_unit,
        valid=code == Code.SUCCESS,
        level_is_free=None if variables.offset is None else variables.offset.undetermined,
        structures=(a_structure, penalty.structure),
    )
    return problem, code


def _centred(request: Request, fidelity: Fidelity, remove_offset: bool) -> _Variables:
    centre = request.arrays.prior_mean
    if centre is not None:
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - fidelity.A.mv(centre))
    offset = find_offset(request, fidelity) if remove_offset else None
    if offset is not None:
        centre = offset.x if centre is None else offset.x + centre
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - offset.image)
    return _Variables(fidelity, request.M, request.structures, centre, offset)


def _in_leaf_units(variables: _Variables, units: Vector) -> _Variables:
    D, fidelity = Diagonal(variables.fidelity.A.in_shape, units), variables.fidelity
    fidelity = dataclasses.replace(
        fidelity, A=fidelity.A @ D, unweighted=fidelity.unweighted and fidelity.unweighted @ D
    )
    M = variables.M._of_leaf(D)
    return variables._replace(
        fidelity=fidelity, M=M, structures=(fidelity.A.structure(), M._structure()), leaf_units=units
    )


def _steepest_descent(A: Operator, b: Vector, units: Vector | None) -> Vector:
    """One step from zero, in these `units` of x. It is blurred, but of the size of x."""
    gradient = A.rmv(b) if units is None else units * A.rmv(b)
    direction = gradient if units is None else units * gradient
    return direction * (norm(gradient) / safe_divisor(norm(A.mv(direction)))) ** 2


class _ScaledPenalty(NamedTuple):
    M: Operator
    norm: Scalar
    """The root mean square eigenvalue of M."""
    structure: Structure
    prior: Prior | None
    offset_terms: dict[str, Any]
    """The `linear_term` and `constant_term` of the `System`, if it needs them."""
    lam_unit: Scalar
    fault: Outcome


def _scaled_penalty(
    request: Request, variables: _Variables, estimate: Vector, a_norm: Scalar, x_unit: Scalar
) -> _ScaledPenalty:
    quadratic, dtype = variables.M._is_quadratic, estimate.dtype
    offset = None if variables.offset is None or is_flat(request) else variables.offset.x / x_unit
    if offset is not None and variables.leaf_units is not None:
        offset = offset / variables.leaf_units
    spread = leaf_spreads(request, x_unit * estimate) if request.black_boxes else None
    prior = None if quadratic else Prior.of(variables.M, estimate, x_unit, offset, spread)
    M = (variables.M.linearize(estimate) if prior is None else prior.users_model(estimate)).prepared()
    structure = variables.structures[1] if quadratic else M.structure()
    m_norm, fault = measure_penalty(stop_gradient(M), structure, dtype, trusted=not quadratic)
    lam_unit, root = _lambda_units(a_norm, m_norm)
    M, offset_terms = Congruent(M, root), {}
    if prior is not None:
        prior = dataclasses.replace(prior, root=root)
        parts = (part for part in request.M._summands if isinstance(part, Term) and part._structure().opaque)
        fault = worst(fault, *(check_features(term, dtype) for term in parts))
    elif offset is not None:
        # (x + h)'M(x + h) = x'Mx + 2 x'Mh + h'Mh, where Mh is zero but for its derivative
        Mh = only_derivative(M.mv(offset))
        offset_terms = {"linear_term": Mh, "constant_term": dot(offset, Mh)}
    return _ScaledPenalty(M, (root * jnp.sqrt(m_norm)) ** 2, structure, prior, offset_terms, lam_unit, fault)


def _lambda_units(a_norm: Scalar, m_norm: Scalar) -> tuple[Scalar, Scalar]:
    """`ScaledProblem.lam_unit`; and the root of the factor on the user's M, which itself might not fit the dtype."""
    limit = _LAMBDA_RANGE * math.log(jnp.finfo(a_norm.dtype).max)
    log_scale = 2 * jnp.log(a_norm) - jnp.log(m_norm)
    excess = log_scale - clip(log_scale, -limit, limit)
    return jnp.exp(excess), jnp.exp(excess / 2) / a_norm
