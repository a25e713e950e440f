"""The diagonal of B B', from products B e.

With white e, each product gives it with a relative error of 1.4. Here the sites are given colours, so that those
of one colour are far apart, and a product has signs on one colour alone. The error then comes only from pairs of
distant sites, and is no worse than with white noise however far the correlations reach.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..plumbing.arrays import Index, Shape, T, Vector, White, combine, hashed, literal, real_dtype, where, zeros_from
from ..plumbing.widths import groups


@functools.cache
def _strides(ndim: int, colours: int) -> tuple[int, ...]:
    """The colour of a site is its indices times these. They keep the nearest two of one colour furthest apart."""
    reach = math.ceil(colours ** (1 / ndim)) + 1
    offsets = np.array([v for v in itertools.product(range(-reach, reach + 1), repeat=ndim) if any(v)])
    candidates = [tuple(pow(base, j, colours) for j in reversed(range(ndim))) for base in range(1, colours)]
    return max(candidates, key=lambda s: np.sum(offsets**2, 1)[offsets @ s % colours == 0].min(initial=colours**2))


def summed_over_colours(product: Callable[[White], T], colours: int, dtype: Any, seed: Any, at_once: int) -> T:
    """The sum of `product(white)`, where over all the colours each array of `white` has the identity as covariance."""

    def one(colour: Index) -> T:
        calls = itertools.count()

        def white(shape: Shape) -> Vector:
            call, strides = next(calls), _strides(len(shape), colours)
            place = sum(stride * lax.broadcasted_iota(jnp.int32, shape, axis) for axis, stride in enumerate(strides))
            # Each array starts at another colour, so that arrays on one grid do not share their sites.
            here = (place + call * round(0.382 * colours)) % colours == colour
            return (here * where(hashed(shape, seed + call) >> 31, 1, -1)).astype(dtype)

        return product(white)

    def add(total: T, block: Index) -> tuple[T, None]:
        found = jax.tree.map(lambda v: v[None], one(block[0])) if len(block) == 1 else jax.vmap(one)(block)
        weights = (block < colours).astype(real_dtype(dtype))  # the last block may be filled up
        return jax.tree.map(lambda total, v: total + combine(weights, v), total, found), None

    turns, width = groups(colours, at_once)
    return lax.scan(add, zeros_from(one, literal(0)), jnp.arange(turns * width, dtype=jnp.int32).reshape(turns, width))[
        0
    ]
