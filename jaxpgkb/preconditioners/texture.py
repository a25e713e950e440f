"""A term of the preconditioner for regions where the weights of M are far below their mean.

There G is nearly singular on fine detail, which a blur removes, but not on smooth x. A symbol made from the mean weight
misses that, and a diagonal would act on the smooth part too. So the term is D' diag(excess) D, where D takes first
differences and the excess is what 1 / stiffness has above its value at the mean. Without it the paper's problem
`defocus` takes 1.6 times as long.
"""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..operators.transforms import Transform
from ..penalties.quadratic import GradientPenalty
from ..plumbing.arrays import LinearMap, Scalar, largest, mean
from ..problem.scaled import System

_ROUGHNESS_SHARE = 0.3
"""Of the largest value over the modes. Few modes come near that."""


def roughness(transform: Transform, gram: Float[Array, "*n"]) -> Scalar:
    """The part of the stiffness that comes from the data: the symbol of A'A times that of D'D / (2 ndim)."""
    second = functools.reduce(operator.add, (jnp.asarray(s, gram.dtype) for s in transform.second_differences()))
    return _ROUGHNESS_SHARE * largest(gram * second) / (2 * gram.ndim)


def is_uniform(system: System) -> bool:
    """Whether neither the data nor M have weights, so that the term is not needed."""
    return not system.masked and bool(system.M.structure().transforms)


def texture(stiffness: Float[Array, "*n"]) -> LinearMap:
    """The term. `stiffness` is `roughness` plus the diagonal of lam M."""
    excess = jnp.maximum(1 / stiffness - 1 / mean(stiffness), 0) / (2 * stiffness.ndim)
    of_both_ends = [jnp.minimum(excess, jnp.roll(excess, -1, axis)) for axis in range(excess.ndim)]
    return GradientPenalty(excess.shape, weights=jnp.stack(of_both_ends)).mv
