"""A term of a preconditioner for gaps in the data.

In a gap G is lam M alone, and is nearly singular on every smooth bump that fits there. Neither a symbol nor a diagonal
sees that. So on ever coarser grids of cubic B-splines P, this adds P diag(excess) P', where the excess is what the
inverse of diag(P'GP) has above its usual value. Without it, error bars across a hole take three times as long, with
second differences.

Reference: J. H. Bramble, J. E. Pasciak and J. Xu, Math. Comp. 55, 1990.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..plumbing.arrays import Index, LinearMap, Shape, Vector, eps, magnitude, mean, safe_divisor, zeros_from

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
"""A cubic B-spline, in terms of those of half its width."""
_PERIOD = 4
"""Splines this far apart do not overlap, so one product with G finds the diagonal for them all."""
_USUAL = 2
"""An inverse of up to this many times that of the mean is left to the rest of the preconditioner."""
_DAMPING = 0.5
"""Neighbouring levels share their smooth part. From 0.3 to 1, CG takes about as long."""


def _restrict(x: Vector) -> Vector:
    """P' for one level. It halves each axis."""
    for axis, n in enumerate(x.shape):
        padded = jnp.pad(x, [(2, 2) if a == axis else (0, 0) for a in range(x.ndim)], "edge")
        terms = (float(w) * lax.slice_in_dim(padded, j, j + n, 2, axis) for j, w in enumerate(_SPLINE))
        x = functools.reduce(jnp.add, terms)
    return x


def with_coarse_levels(precondition: LinearMap, G: LinearMap, like: Vector) -> LinearMap:
    def pyramid(x: Vector) -> list[Vector]:
        levels = [x]
        while max(levels[-1].shape) > _PERIOD:
            levels.append(_restrict(levels[-1]))
        return levels[1:]

    def prolong(levels: list[Vector]) -> Vector:
        return jax.linear_transpose(pyramid, like)(levels)[0]

    blanks = zeros_from(pyramid, like)

    def add_comb(diagonals: list[Vector], i: Index) -> tuple[list[Vector], None]:
        level, phase = divmod(i, _PERIOD**like.ndim)
        combs = [((level == k) & (_phases(v.shape) == phase)).astype(v.dtype) for k, v in enumerate(blanks)]
        responses = pyramid(G(prolong(combs)))
        return [d + comb * r for d, comb, r in zip(diagonals, combs, responses, strict=True)], None

    diagonals = lax.scan(add_comb, blanks, jnp.arange(len(blanks) * _PERIOD**like.ndim))[0]
    inverses = [1 / jnp.maximum(jnp.abs(d), eps(d) * magnitude(d)) * (d != 0) for d in diagonals]
    usual = [_USUAL / safe_divisor(mean(jnp.abs(d))) for d in diagonals]
    excesses = [_DAMPING * jnp.maximum(v - u, 0) for v, u in zip(inverses, usual, strict=True)]
    return lambda r: precondition(r) + prolong([e * v for e, v in zip(excesses, pyramid(r), strict=True)])


def _phases(shape: Shape) -> Int[Array, "*shape"]:
    indices = (lax.broadcasted_iota(jnp.int32, shape, axis) % _PERIOD * _PERIOD**axis for axis in range(len(shape)))
    return functools.reduce(jnp.add, indices)
