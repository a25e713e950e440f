"""Which data count.

A rule estimates the noise from the residual, so it must know how many data there are. A place in b that was never
measured would tell it that there is no noise, or far too much. A user can mark such a place in three ways, which all
have to give one answer: by a weight of zero, by the mask of an operator such as `Sense`, or by a mask that is hidden
inside a function. The first two can be read from the arguments. The third shows as a row of zeros in A.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from ..operators.base import Operator
from ..plumbing.arrays import Vector, abs2, dot, magnitude, pseudorandom, stop_gradient, where

Mask = Bool[Array, "*m"]

_STANDARD_ERRORS = 4
"""The mean of noise lies this many standard errors from zero once in 16,000 draws."""


def unmasked(A: Operator, weights: Vector | None, later_axes: int = 0) -> Mask | None:
    """The data that A samples and no weight masks; None for all. A stack may have `later_axes` after a sample's."""
    masks = [] if weights is None else [weights != 0]
    if (sampled := A._sampled()) is not None:
        masks.append(sampled.reshape(*A.out_shape, *later_axes * [1]))
    return functools.reduce(jnp.logical_and, masks) if masks else None


def empty_rows(A: Operator, columns: Inexact[Array, "columns *m"] | None, like: Vector) -> Mask:
    """The data that depend neither on x nor on the coefficients of the covariates."""
    empty = stop_gradient(A).mv(pseudorandom(A.in_shape, like.dtype)) == 0
    return empty if columns is None else empty & jnp.all(columns == 0, 0)


def is_filler(values: Vector, among: Mask) -> Bool[Array, ""]:
    """Whether the `values` in empty rows have a mean that noise would not have.

    An empty row may hold a true measurement of noise alone, as a ray that misses the grid does. Under a mask it
    holds a fill value, or whatever spoilt the picture there.
    """
    values = where(among, stop_gradient(values), 0)
    values = values / magnitude(values)
    return abs2(jnp.sum(values.ravel())) > _STANDARD_ERRORS**2 * dot(values, values)


def neighbours(values: Vector, observed: Mask | None, axis: int) -> tuple[Vector, Vector]:
    """Each datum, and the last observed one before it along `axis`. One of the two is NaN where there is no pair."""
    if observed is not None:
        values = where(observed, values, jnp.nan)
    earlier = values
    if observed is not None:
        places = where(observed, lax.broadcasted_iota(jnp.int32, values.shape, axis), 0)
        earlier = jnp.take_along_axis(values, lax.cummax(places, axis), axis, mode="promise_in_bounds")
    return lax.slice_in_dim(values, 1, None, axis=axis), lax.slice_in_dim(earlier, 0, -1, axis=axis)
