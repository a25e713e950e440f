"""The offset of x, and the units of its leaves.

Tolerances are relative to x, iterations start near zero, and default thresholds follow the spread of a first estimate.
All three assume that x varies about zero, and in one unit. Real data have a pedestal, or a temperature in one leaf and
a pressure in the next. So a solve works in the variable z, where

    x = offset + leaf_units * z

The offset is constant on each block of x, which is one leaf of a pytree, or the real or imaginary part of that. It is
the least-squares fit to the data, among the constants that the penalty is not known to resist. The `leaf_units` give
each leaf columns of one size in A. Neither changes the minimiser.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..operators.base import Operator
from ..operators.inputs import TreeShape
from ..operators.penalty import Penalty
from ..operators.terms import Term
from ..penalties.edges import spread
from ..plumbing import lapack
from ..plumbing.arrays import (
    Flag,
    LinearMap,
    Scalar,
    Vector,
    coefficients,
    combine,
    eps,
    literal,
    pseudorandom,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)
from .checks import known_eigenvalues
from .fidelity import Fidelity
from .request import Request

_SEEN = 1e-3
"""An offset is taken out only if A keeps this share of a constant, beside what it keeps of noise."""
_LEAST_SPREAD = 1e-4
"""Of the spread of the whole x. A leaf with less is a single number, or one that A does not see."""
_ROUNDING = 100
"""In multiples of eps: a smaller share is rounding error."""


class Offset(NamedTuple):
    x: Vector
    image: Vector
    """What it adds to the weighted data."""
    undetermined: Flag
    """Whether neither A nor the penalty sees the constant on some block."""


def _leaf_sizes(request: Request) -> list[int]:
    shape = request.x_shape
    return [*map(math.prod, shape.shapes)] if isinstance(shape, TreeShape) else [math.prod(shape)]


def has_leaves(request: Request) -> bool:
    return len(_leaf_sizes(request)) > 1


def _on_leaves(request: Request, values: Float[Array, " leaves"]) -> Float[Array, " n"]:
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
    """None if the structure of the penalty shows that it resists a constant."""
    known, quadratic = request.structures[1], request.M._is_quadratic
    if quadratic and not known.flat and (known.semidefinite or known.definite) and not has_leaves(request):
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
        """For one block: the image of its constant; that image as the misfit sees it, and its length; whether to fit
        the constant; and whether it is undetermined."""
        image = fidelity.A.mv(constant) if gains is None else constant * _of_constant(gains, b)
        seen = A.mv(constant) if fidelity.columns is not None or fidelity.noise is not None else held(image)
        usual = safe_norm(A.mv(noise) if gains is None else stop_gradient(gains))
        usual = usual if fidelity.columns is None else jnp.maximum(usual, safe_norm(stop_gradient(image)))
        length = safe_norm(seen)
        fitted, unseen = length > _SEEN * usual, length < _ROUNDING * eps(b) * usual
        if not is_flat(request):
            ignored = _ignores(request, constant, noise)
            fitted, unseen = fitted & ignored, unseen & ignored & (not request.black_boxes)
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
    """Least squares on the columns times their `scales`. It is damped, since two leaves may add the same constant."""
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
    """A constant is the first vector of both transforms."""
    return eigenvalues.ravel()[0] if jnp.iscomplexobj(like) else eigenvalues.ravel()[0].real


def leaf_units(request: Request, A: Operator) -> Float[Array, " n"] | None:
    """The unit of each entry of x, beside that of the largest leaf that A sees. None unless they can differ."""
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
