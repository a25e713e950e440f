"""Noise with the covariance M: R e, where R R' = M and e is white."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Scalar, Shape, Vector, constant, eps, nonzero, norm, peak, scattered, sqrt
from .algebra import Congruent, Diagonal, Scaled, Sum
from .base import Operator
from .penalties import GradientPenalty, Gram, MaternPenalty
from .transforms import Cosine

White = Callable[[Shape], Vector]
"""Gives new white noise at each call."""

_DEGREE = 300
"""The error in M is then about 1e-6 of its norm."""
_POWER_STEPS, _SAFETY = 30, 1.25
"""The power method finds the norm from below, and beyond the norm the series diverges."""


@functools.singledispatch
def root(M: Operator, white: White) -> Vector:
    """For an M whose factors are unknown: the Chebyshev series of the square root, after scaling by any diagonal."""
    e, diagonal = white(M.in_shape), constant(M.diagonal())
    scale = jnp.ones((), e.real.dtype) if diagonal is None else sqrt(diagonal + eps(e) * peak(diagonal))
    scale = nonzero(scale).astype(e.real.dtype)

    def apply(v: Vector) -> Vector:
        return M.mv(v / scale) / scale

    def term(carry: tuple[Vector, Vector, Vector], weight: Scalar) -> tuple[tuple[Vector, Vector, Vector], None]:
        before, here, total = carry
        return (here, 4 * apply(here) / top - 2 * here - before, total + weight * here), None

    v = lax.fori_loop(0, _POWER_STEPS, lambda _, v: constant(apply(v / nonzero(norm(v)))), scattered(e.shape, e.dtype))
    top, j = _SAFETY * nonzero(norm(v)), np.arange(1, _DEGREE + 1)
    weights = jnp.asarray((-1.0) ** (j + 1) * 2 / (4 * j**2 - 1), top.dtype)
    return 2 / np.pi * jnp.sqrt(top) * scale * lax.scan(term, (e, 2 * apply(e) / top - e, e), weights)[0][2]


@root.register
def _(M: Diagonal, white: White) -> Vector:
    return sqrt(jnp.asarray(M.values)) * white(M.in_shape)


@root.register
def _(M: Scaled, white: White) -> Vector:
    return jnp.sqrt(M.factor.real) * root(M.op, white)


@root.register
def _(M: Congruent, white: White) -> Vector:
    return M.root * root(M.op, white)


@root.register
def _(M: Sum, white: White) -> Vector:
    return root(M.left, white) + root(M.right, white)


@root.register
def _(M: Gram, white: White) -> Vector:
    return M.factor.rmv(white(M.factor.out_shape))


@root.register
def _(M: GradientPenalty, white: White) -> Vector:
    return M.spread(
        lambda axis, weights: sqrt(jnp.asarray(weights)) * jnp.delete(white(M.in_shape), slice(M.order), axis)
    )


@root.register
def _(M: MaternPenalty, white: White) -> Vector:
    transform, e = Cosine(M.in_shape), white(M.in_shape)
    return transform.multiplier(jnp.sqrt(M.symbol(transform)).astype(e.real.dtype))(e)
