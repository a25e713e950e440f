"""What a symbol misses where the weights of M are low: the fine detail that a blur hides is nearly free there.

A diagonal would free it, but would free the smooth part with it, which the data hold fast. So it acts on differences.
"""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import LinearMap, Scalar, largest, mean
from ..model.system import System
from ..operators.base import structure_of
from ..operators.penalties.quadratic import GradientPenalty
from ..operators.transforms import Transform

_RESTRAINT = 0.3
"""The share of its worst case that the data's hold on differences counts for. Few modes come near that case."""


def roughness(transform: Transform, gram: Float[Array, "*n"]) -> Scalar:
    """How strongly the data hold the differences of x, given the symbol of A'A."""
    second = functools.reduce(operator.add, (jnp.asarray(s, gram.dtype) for s in transform.second_differences()))
    return _RESTRAINT * largest(gram * second) / (2 * gram.ndim)


def is_uniform(system: System) -> bool:
    """Whether neither the data nor M have weights, so that there is nothing to free."""
    return system.observed is None and bool(structure_of(system.M).transforms)


def texture(stiffness: Float[Array, "*n"]) -> LinearMap:
    """The addition to a preconditioner that was made for the mean of `stiffness`, G's diagonal as detail feels it."""
    excess = jnp.maximum(1 / stiffness - 1 / mean(stiffness), 0) / (2 * stiffness.ndim)
    of_both_ends = [jnp.minimum(excess, jnp.roll(excess, -1, axis)) for axis in range(excess.ndim)]
    return GradientPenalty(excess.shape, weights=jnp.stack(of_both_ends)).mv
