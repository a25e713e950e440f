"""Edge-preserving penalties: a gradient penalty whose weights depend on x."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..arrays import Scalar, Vector, abs2, nonzero, safe_norm
from ..limits import number
from .inputs import as_array, as_shape
from .penalties import GradientPenalty
from .terms import Term


class EdgePenalty(Term):
    """A gradient penalty whose weights fall where x is steep."""

    _knee: ClassVar[str]
    """The field that holds the size of gradient at which the weights begin to fall."""
    _fraction: ClassVar[float]
    """Its default, as a fraction of the standard deviation of x."""

    @abc.abstractmethod
    def _diffusivity(self, ratio: Vector, knee: Scalar) -> Vector:
        """The weight where |gradient|^2 / knee^2 is `ratio`."""

    def scaled_to(self, x: Vector) -> "EdgePenalty":
        if getattr(self, self._knee) is not None:
            return self
        spread = jnp.maximum(safe_norm(x - jnp.mean(x)), 1e-3 * safe_norm(x)) / x.size**0.5
        knee = self._fraction * nonzero(spread)
        return eqx.tree_at(lambda p: getattr(p, self._knee), self, knee, is_leaf=lambda v: v is None)

    def linearize(self, x: Any) -> GradientPenalty:
        x = as_array("x", x)
        if x.shape != self.in_shape:
            raise ValueError(f"x has shape {x.shape}, but the penalty was built for {self.in_shape}.")
        knee = getattr(self.scaled_to(x), self._knee)
        slopes = [jnp.diff(x, axis=a, append=lax.slice_in_dim(x, -1, None, axis=a)) for a in range(x.ndim)]
        ratio = jnp.asarray(sum(abs2(slope / knee) for slope in slopes))
        return GradientPenalty(self.in_shape, weights=self._diffusivity(ratio, knee))


class TotalVariation(EdgePenalty):
    """R(x) = 2 sum sqrt(|gradient x|^2 + beta^2), with forward differences and none across the edge.

    `beta`, in the units of x, defaults to 1% of the standard deviation of a first estimate of x.
    """

    beta: Scalar | None
    _knee: ClassVar[str] = "beta"
    _fraction: ClassVar[float] = 0.01

    def __init__(self, shape: Any, beta: Any = None) -> None:
        self.in_shape, self.beta = as_shape(shape), None if beta is None else number("beta", beta)

    def _diffusivity(self, ratio: Vector, knee: Scalar) -> Vector:
        return 1 / jnp.sqrt(1 + ratio) / knee


class PeronaMalik(EdgePenalty):
    """R(x) = threshold^2 sum log(1 + |gradient x|^2 / threshold^2). Not convex: solve finds a local minimum.

    `threshold`, in the units of x, defaults to 10% of the standard deviation of a first estimate of x.
    """

    threshold: Scalar | None
    _knee: ClassVar[str] = "threshold"
    _fraction: ClassVar[float] = 0.1

    def __init__(self, shape: Any, threshold: Any = None) -> None:
        self.in_shape = as_shape(shape)
        self.threshold = None if threshold is None else number("threshold", threshold)

    def _diffusivity(self, ratio: Vector, knee: Scalar) -> Vector:
        return 1 / (1 + ratio)
