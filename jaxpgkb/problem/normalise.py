"""Normalisation: one sample of a `Request` becomes a `ScaledProblem`, which is checked, centred and scaled.

Tolerances are relative to x, iterations start near zero, and default thresholds follow the spread of a first estimate.
All three assume that x varies about zero, and in one unit. Real data have a pedestal, or a temperature in one leaf and
a pressure in the next. So a solve works in the variable z, where

    x = prior_mean + offset + x_unit * leaf_units * z

The offset is constant on each block of x, which is one leaf of a pytree, or the real or imaginary part of a leaf. The
offset is the least-squares fit to the data, among the constants that the penalty is not known to resist. The
`leaf_units` give each leaf columns of one size in A, and `x_unit` follows from scaling A and b to about 1. The offset
and the units leave the minimiser unchanged.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..operators.algebra import Congruent, Diagonal
from ..operators.base import Operator
from ..operators.inputs import TreeShape
from ..operators.penalty import Penalty
from ..operators.structure import Structure
from ..operators.terms import Term
from ..penalties.edges import spread
from ..plumbing import lapack
from ..plumbing.arrays import (
    Flag,
    LinearMap,
    Scalar,
    Vector,
    clip,
    coefficients,
    combine,
    dot,
    eps,
    literal,
    magnitude,
    norm,
    only_derivative,
    pseudorandom,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)
from ..solution import Code, Outcome, worst
from .checks import check_arrays, check_features, known_eigenvalues, measure_operator, measure_penalty
from .fidelity import Fidelity
from .prior import Prior
from .request import Request
from .scaled import ScaledProblem, System

_LEAST_GAIN_ON_CONSTANT = 1e-3
"""An offset is taken out only if A keeps this share of a constant, beside what it keeps of noise."""
_LEAST_SPREAD = 1e-4
"""A leaf with less than this share of the spread of x is a single number, or is not seen by A."""
_ROUNDING = 100
"""A relative size below this many multiples of eps is taken for rounding error."""

_LAMBDA_RANGE = 0.45
"""Lambda keeps the user's units within this share of a dtype's exponents. The rest is room for the search."""


class Offset(NamedTuple):
    """The constant on each block of x that is taken out before the solve."""

    x: Vector
    image: Vector
    """The offset's contribution to the weighted data."""
    undetermined: Flag
    """Whether neither A nor the penalty sees the constant on some block."""


def _leaf_sizes(request: Request) -> list[int]:
    shape = request.x_shape
    return [*map(math.prod, shape.shapes)] if isinstance(shape, TreeShape) else [math.prod(shape)]


def has_leaves(request: Request) -> bool:
    return len(_leaf_sizes(request)) > 1


def _on_leaves(request: Request, values: Float[Array, " leaves"]) -> Float[Array, " n"]:
    """A flat array like x, in which each leaf is filled with its entry of `values`."""
    return jnp.concatenate([jnp.full(size, value) for size, value in zip(_leaf_sizes(request), values, strict=True)])


def _block_numbers(request: Request) -> tuple[Any, int]:
    """The block to which each entry of x belongs, and how many blocks there are."""
    leaves, shape = len(_leaf_sizes(request)), request.A.in_shape
    numbers = _on_leaves(request, literal(range(leaves))) if leaves > 1 else literal(0)
    if request.split:
        return numbers + leaves * lax.broadcasted_iota(jnp.int32, shape, 0), 2 * leaves
    return numbers, leaves


def is_flat(request: Request) -> bool:
    """Whether the penalty ignores every block's constant by its structure, whatever values its arrays take."""
    return request.structures[1].flat and not has_leaves(request)


def find_offset(request: Request, fidelity: Fidelity) -> Offset | None:
    """The offset that fits the data best; None if the penalty's structure shows that it resists a constant."""
    known = request.structures[1]
    quadratic = request.M._is_quadratic
    resists_constant = quadratic and not known.flat and (known.semidefinite or known.definite)
    if resists_constant and not has_leaves(request):
        return None
    # The minimiser does not depend on the offset, which needs a derivative only for the sake of default thresholds.
    held: Any = stop_gradient if quadratic else lambda tree: tree
    A, b = held(fidelity.least_squares(fidelity.first_weights()))
    numbers, count = _block_numbers(request)
    gains = (
        known_eigenvalues(fidelity.A, request.structures[0], b.dtype)
        if request.is_least_squares and count == 1
        else None
    )

    def examine(constant: Vector, noise: Vector) -> tuple[Vector, Vector, Scalar, Flag, Flag]:
        """The tuple (image, seen, length, fitted, unseen) for the `constant` on one block.

        `image` is A times the constant, `seen` is that image as the misfit sees it, and `length` is the norm of `seen`.
        `fitted` says whether to fit the constant, and `unseen` whether the constant is undetermined.
        """
        image = fidelity.A.mv(constant) if gains is None else constant * _of_constant(gains, b)
        seen = A.mv(constant) if fidelity.columns is not None or fidelity.noise is not None else held(image)
        usual = safe_norm(A.mv(noise) if gains is None else stop_gradient(gains))
        usual = usual if fidelity.columns is None else jnp.maximum(usual, safe_norm(stop_gradient(image)))
        length = safe_norm(seen)
        fitted = length > _LEAST_GAIN_ON_CONSTANT * usual
        unseen = length < _ROUNDING * eps(b) * usual
        if not is_flat(request):
            ignored = _ignores(request, constant, noise)
            fitted = fitted & ignored
            unseen = unseen & ignored & (not request.black_boxes)
        return image, seen, length, fitted, unseen

    ones, noise = jnp.ones(A.in_shape, b.dtype), pseudorandom(A.in_shape, b.dtype)
    if count == 1:
        image, seen, length, fitted, unseen = examine(ones, noise)
        size = safe_divisor(length)
        level = where(fitted, jnp.vdot(seen / size, b, precision="highest") / size, 0)
        return Offset(jnp.full(A.in_shape, level), level * image, unseen)
    blocks = literal(range(count))
    images, seen, lengths, fitted, unseen = lax.map(
        lambda k: examine(ones * (numbers == k), noise * (numbers == k)), blocks
    )
    levels = _fit(seen, where(fitted, 1 / safe_divisor(lengths), 0), b)
    return Offset(levels[numbers], combine(levels, images), jnp.any(unseen))


def _fit(columns: Inexact[Array, "k *m"], scales: Float[Array, " k"], b: Vector) -> Inexact[Array, " k"]:
    """The least-squares coefficients of b on the `columns`, which `scales` normalise or leave out.

    The fit is damped, since two leaves may add the same constant to the data.
    """
    columns = scales[:, None] * columns.reshape(len(columns), -1)
    gram = combine(columns.conj(), columns.T) + _ROUNDING * eps(b) * np.eye(len(columns), dtype=b.dtype)
    return scales * lapack.solve(gram, coefficients(columns, b.ravel()))


def _ignores(request: Request, constant: Vector, noise: Vector) -> Flag:
    """Whether the penalty's linear maps all vanish on the `constant`. A black box is evaluated at x itself."""

    def vanishes(apply: LinearMap) -> Flag:
        return safe_norm(apply(constant)) <= eps(constant) * safe_norm(apply(noise))

    def of_part(part: Penalty) -> Any:
        if isinstance(part, Term):
            return vanishes(part.features)
        if not part._is_quadratic:
            return literal(True)
        M = part.linearize(None)
        values = known_eigenvalues(M, M.structure(), constant.dtype)
        if values is None or has_leaves(request):
            small = vanishes(M.mv)
        else:  # A product would bury the least eigenvalue in its rounding.
            small = jnp.abs(_of_constant(values, constant)) * values.size**0.5 <= eps(constant) * safe_norm(values)
        return small & jnp.logical_not(M._is_definite(constant))

    return functools.reduce(jnp.logical_and, map(of_part, stop_gradient(request.M)._summands))


def _of_constant(eigenvalues: Any, like: Vector) -> Scalar:
    """The eigenvalue of the constant vector, which comes first in both the Fourier and the cosine basis."""
    return eigenvalues.ravel()[0] if jnp.iscomplexobj(like) else eigenvalues.ravel()[0].real


def leaf_units(request: Request, A: Operator) -> Float[Array, " n"] | None:
    """The unit of each entry of x, relative to the largest leaf that A sees; None unless units can differ."""
    if not has_leaves(request) or request.structures[0].transforms:
        return None
    sizes, noise = np.array(_leaf_sizes(request)), pseudorandom(A.in_shape, request.arrays.b.dtype)
    numbers = _on_leaves(request, literal(range(len(sizes))))

    def column_norm(leaf: Any) -> Scalar:
        own = noise * (numbers == leaf)
        return safe_norm(A.mv(own)) / safe_norm(own)

    norms = lax.map(column_norm, literal(range(len(sizes))))
    reference = norms[jnp.argmax(sizes * (norms > 0))]
    return _on_leaves(request, where(norms > 0, reference / safe_divisor(norms), 1))


def leaf_spreads(request: Request, x: Vector) -> Float[Array, " n"] | Scalar:
    """The spread of each entry's leaf. One leaf may vary far less than another, and must be found as accurately."""
    whole = spread(x)
    if not has_leaves(request):
        return whole
    leaves = jnp.split(x, np.cumsum(_leaf_sizes(request))[:-1], -1)
    own = jnp.stack([spread(leaf) * jnp.any(leaf != 0) if leaf.shape[-1] > 1 else whole for leaf in leaves])
    return _on_leaves(request, where(own > _LEAST_SPREAD * whole, own, whole))


class _Variables(NamedTuple):
    """The problem in z, where x = `centre` + `leaf_units` z."""

    fidelity: Fidelity
    M: Penalty
    structures: tuple[Structure, Structure]
    """The structures of A and of M. The structure of A holds only if the data have no weights."""
    centre: Vector | None
    offset: Offset | None
    """The part of the centre that the penalty still has to see, since it is no part of the prior mean."""
    leaf_units: Vector | None = None

    def of(self, x: Vector) -> Vector:
        """The z that corresponds to the user's x."""
        x = x if self.centre is None else x - self.centre
        return x if self.leaf_units is None else x / self.leaf_units


class _ScaledData(NamedTuple):
    """A divided by `a_norm` and b by `b_unit`, so that x is measured in `x_unit` = `b_unit` / `a_norm`."""

    A: Operator
    b: Vector
    a_norm: Scalar
    b_unit: Scalar
    x_unit: Scalar
    rhs_norm: Scalar
    """The norm of A'b, after scaling."""
    structure: Structure
    """The structure of A."""
    fault: Outcome
    """The worst fault that was found in A."""


def normalise(
    request: Request, remove_offset: bool = False, scale_leaves: bool = False
) -> tuple[ScaledProblem, Outcome]:
    """The scaled problem, and the worst fault in the input.

    `remove_offset` takes the best constant out of x, and `scale_leaves` gives each leaf of a pytree its own unit.
    """
    fidelity, code = _checked_fidelity(request)
    variables = _centred(request, fidelity, remove_offset)
    A, b = variables.fidelity.least_squares(fidelity.first_weights())
    units = leaf_units(request, A)
    if scale_leaves and units is not None:
        variables = _in_leaf_units(variables, units)
        A = A @ Diagonal(A.in_shape, units)
        units = None  # The leaves of the new variable share one unit.
    bounds, x0 = jax.tree.map(variables.of, (request.arrays.bounds, request.arrays.x0))
    data = _scaled_data(request, variables, A, b, bounds)
    bounds, x0 = jax.tree.map(lambda v: v / data.x_unit, (bounds, x0))
    estimate = _first_estimate(request, data, units)
    penalty = _scaled_penalty(request, variables, estimate, data.a_norm, data.x_unit)
    code = worst(code, data.fault, penalty.fault)
    return _assembled(request, variables, data, penalty, estimate, bounds, x0, code), code


def _checked_fidelity(request: Request) -> tuple[Fidelity, Outcome]:
    """The data term of the request, and the worst fault in the arrays that the user gave."""
    whiten = request.whiten and request.whiten.prepared()
    fidelity = Fidelity.of(request.A.prepared(), request.arrays, whiten, request.noise)
    return fidelity, worst(check_arrays(*stop_gradient((request.arrays, request.noise))), fidelity.fault())


def _scaled_data(
    request: Request, variables: _Variables, A: Operator, b: Vector, bounds: tuple[Vector, Vector] | None
) -> _ScaledData:
    """A scaled to a norm of 1, and b to entries of at most 1, with the factors that were taken out."""
    fidelity = variables.fidelity
    structure = variables.structures[0] if request.is_least_squares else A.structure()
    # Clipped data start with weights of 1, which must not change the way in which the norm is found.
    measured = fidelity.A if fidelity.gaussian and fidelity.columns is None else A
    a_norm, fault = measure_operator(*stop_gradient((measured, known_eigenvalues(A, structure, b.dtype))), b.dtype)
    unit = size = magnitude(b)
    if bounds is not None:  # Bounds may force on x a size that has nothing to do with b.
        unit = jnp.maximum(size, a_norm * stop_gradient(jnp.max(jnp.abs(clip(0, *bounds)))))
    rhs_norm = safe_norm(stop_gradient(A).rmv(stop_gradient(b / size))) / a_norm * (size / unit)
    return _ScaledData(A / a_norm, b / unit, a_norm, unit, unit / a_norm, rhs_norm, structure, fault)


def _first_estimate(request: Request, data: _ScaledData, units: Vector | None) -> Vector:
    """The x at which the problem is first linearised: zero if no weights depend on x."""
    if not request.M._is_quadratic or request.noise is not None:
        return _steepest_descent(data.A, data.b, units)
    return jnp.zeros(data.A.in_shape, data.b.dtype)


def _assembled(
    request: Request,
    variables: _Variables,
    data: _ScaledData,
    penalty: "_ScaledPenalty",
    estimate: Vector,
    bounds: tuple[Vector, Vector] | None,
    x0: Vector | None,
    code: Outcome,
) -> ScaledProblem:
    """The `ScaledProblem` that is made of these scaled parts."""
    fidelity = variables.fidelity
    arrays = request.arrays
    system = System(
        data.A,
        penalty.M,
        data.b,
        data.b_unit,
        fidelity.observed,
        fidelity.size,
        data.rhs_norm,
        penalty.norm,
        fidelity.masked,
    )
    return ScaledProblem(
        system=dataclasses.replace(system, **penalty.offset_terms),
        fidelity=fidelity.scaled(data.a_norm, data.b_unit),
        prior=penalty.prior,
        bounds=bounds,
        centre=variables.centre,
        leaf_units=variables.leaf_units,
        x_unit=data.x_unit,
        lam_unit=penalty.lam_unit,
        first_estimate=estimate,
        x0=x0,
        lam0=None if arrays.lam0 is None else arrays.lam0 / penalty.lam_unit,
        valid=code == Code.SUCCESS,
        level_is_free=None if variables.offset is None else variables.offset.undetermined,
        structures=(data.structure, penalty.structure),
    )


def _centred(request: Request, fidelity: Fidelity, remove_offset: bool) -> _Variables:
    """The problem with the prior mean taken out of x, and the offset too if `remove_offset` is set."""
    centre = request.arrays.prior_mean
    if centre is not None:
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - fidelity.A.mv(centre))
    offset = find_offset(request, fidelity) if remove_offset else None
    if offset is not None:
        centre = offset.x if centre is None else offset.x + centre
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - offset.image)
    return _Variables(fidelity, request.M, request.structures, centre, offset)


def _in_leaf_units(variables: _Variables, units: Vector) -> _Variables:
    """The problem in the variable x / `units`."""
    fidelity = variables.fidelity
    D = Diagonal(fidelity.A.in_shape, units)
    fidelity = dataclasses.replace(
        fidelity, A=fidelity.A @ D, unweighted=fidelity.unweighted and fidelity.unweighted @ D
    )
    M = variables.M._of_leaf(D)
    return variables._replace(
        fidelity=fidelity, M=M, structures=(fidelity.A.structure(), M._structure()), leaf_units=units
    )


def _steepest_descent(A: Operator, b: Vector, units: Vector | None) -> Vector:
    """One step of steepest descent from zero, in these `units`. The result is blurred, but of the size of x."""
    gradient = A.rmv(b) if units is None else units * A.rmv(b)
    direction = gradient if units is None else units * gradient
    return direction * (norm(gradient) / safe_divisor(norm(A.mv(direction)))) ** 2


class _ScaledPenalty(NamedTuple):
    """The penalty in the units of the scaled problem, with the worst fault that was found in it."""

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
    """The penalty, linearised at the `estimate` and scaled to match A."""
    quadratic = variables.M._is_quadratic
    dtype = estimate.dtype
    offset = None if variables.offset is None or is_flat(request) else variables.offset.x / x_unit
    if offset is not None and variables.leaf_units is not None:
        offset = offset / variables.leaf_units
    spread = leaf_spreads(request, x_unit * estimate) if request.black_boxes else None
    prior = None if quadratic else Prior.of(variables.M, estimate, x_unit, offset, spread)
    M = (variables.M.linearize(estimate) if prior is None else prior.users_model(estimate)).prepared()
    structure = variables.structures[1] if quadratic else M.structure()
    m_norm, fault = measure_penalty(stop_gradient(M), structure, dtype, trusted=not quadratic)
    lam_unit, root = _lambda_units(a_norm, m_norm)
    M = Congruent(M, root)
    offset_terms = {}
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
    """`ScaledProblem.lam_unit`, and the square root of the factor on M, since that factor might overflow."""
    limit = _LAMBDA_RANGE * math.log(jnp.finfo(a_norm.dtype).max)
    log_scale = 2 * jnp.log(a_norm) - jnp.log(m_norm)
    excess = log_scale - clip(log_scale, -limit, limit)
    return jnp.exp(excess), jnp.exp(excess / 2) / a_norm
