"""Penalties that let a few features of x be large: its edges, or its spikes."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..arrays import Scalar, Vector, abs2, magnitude, mean, nonzero, sqrt
from ..limits import number
from .adapters import as_operator, needs_shape
from .algebra import Diagonal, conform
from .base import Operator
from .inputs import as_shape
from .penalties import GradientPenalty, Gram
from .terms import Features, Sites, Term

_OUTLYING, _ROUNDS = 6, 12
"""Values more than so many deviations out count as only that far, and the deviation is found anew so often."""
_LEAST_SPREAD = 1e-6
"""Of the largest entry. An x that varies less is constant, but for rounding."""


def _spread(x: Vector) -> Scalar:
    """The standard deviation of x, unmoved by a few wild entries: Huber's proposal 2 (Ann. Math. Statist. 35, 1964)."""
    unit = magnitude(x)

    def refine(carry: tuple[Vector, Scalar], _: None) -> tuple[tuple[Vector, Scalar], None]:
        offsets = x / unit - carry[0]
        offsets *= jnp.minimum(_OUTLYING * carry[1] / nonzero(sqrt(abs2(offsets))), 1)
        return (carry[0] + mean(offsets), sqrt(mean(abs2(offsets - mean(offsets))))), None

    spread = lax.scan(refine, (mean(x / unit), jnp.ones_like(unit)), length=_ROUNDS)[0][1]
    return unit * jnp.maximum(spread, _LEAST_SPREAD)


def _smoothed_absolute(size: Sites, beta: Any) -> Sites:
    return 1 / jnp.sqrt(1 + (size / beta) ** 2) / beta


class _Kneed(Term):
    """A term whose weights begin to fall at a size of feature that follows x by default."""

    _knee: ClassVar[str]
    """The field that holds that size."""
    _fraction: ClassVar[float]
    """Its default, as a fraction of `_typical`."""

    def _typical(self, x: Vector) -> Scalar:
        return _spread(x)

    def scaled_to(self, x: Vector) -> Term:
        if getattr(self, self._knee) is not None:
            return self
        knee = self._fraction * self._typical(x)
        return eqx.tree_at(lambda p: getattr(p, self._knee), self, knee, is_leaf=lambda v: v is None)


class EdgePenalty(_Kneed):
    """A gradient penalty whose weights fall where x is steep."""

    flat: ClassVar[bool] = True

    def features(self, x: Vector) -> Features:
        return jnp.stack([jnp.diff(x, axis=a, append=lax.slice_in_dim(x, -1, None, axis=a)) for a in range(x.ndim)])

    def adjoint(self, flux: Features) -> Vector:
        inner = GradientPenalty(self.in_shape).spread(lambda a, _: lax.slice_in_dim(flux[a], 0, -1, axis=a))
        return jnp.zeros_like(flux[0]) + inner

    def quadratic(self, weights: Features) -> GradientPenalty:
        return GradientPenalty(self.in_shape, weights=weights)


class TotalVariation(EdgePenalty):
    """R(x) = 2 sum sqrt(|gradient x|^2 + beta^2), with forward differences and none across the edge.

    `beta`, in the units of x, defaults to 1% of the standard deviation of a first estimate of x.
    """

    beta: Scalar | None
    _knee: ClassVar[str] = "beta"
    _fraction: ClassVar[float] = 0.01

    def __init__(self, shape: Any, beta: Any = None) -> None:
        self.in_shape, self.beta = as_shape(shape), None if beta is None else number("beta", beta)

    def weight(self, size: Sites) -> Sites:
        return _smoothed_absolute(size, self.beta)


class PeronaMalik(EdgePenalty):
    """R(x) = threshold^2 sum log(1 + |gradient x|^2 / threshold^2). Not convex: solve finds a local minimum.

    `threshold`, in the units of x, defaults to 10% of the standard deviation of a first estimate of x.
    """

    threshold: Scalar | None
    _knee: ClassVar[str] = "threshold"
    _fraction: ClassVar[float] = 0.1
    boost: ClassVar[float] = 1.2  # most sites lie below the threshold, where the weight cannot grow

    def __init__(self, shape: Any, threshold: Any = None) -> None:
        self.in_shape = as_shape(shape)
        self.threshold = None if threshold is None else number("threshold", threshold)

    def weight(self, size: Sites) -> Sites:
        return 1 / (1 + (size / self.threshold) ** 2)  # type: ignore[operator]


class Sparsity(_Kneed):
    """R(x) = 2 sum sqrt(|transform @ x|^2 + beta^2): a smoothed 1-norm of x itself, if there is no `transform`.

    `beta`, in the units of `transform @ x`, defaults to 0.1% of its largest entry at a first estimate of x.
    """

    transform: Operator | None
    beta: Scalar | None
    _knee: ClassVar[str] = "beta"
    _fraction: ClassVar[float] = 1e-3

    def __init__(self, shape: Any, transform: Any = None, beta: Any = None) -> None:
        self.in_shape, self.beta = as_shape(shape), None if beta is None else number("beta", beta)
        if transform is not None:
            transform = as_operator(transform, self.in_shape if needs_shape(transform) else None)
            transform = conform(transform, self.in_shape, transform.out_shape)
        self.transform = transform

    def _typical(self, x: Vector) -> Scalar:
        return nonzero(jnp.max(sqrt(abs2(self.features(x) / magnitude(x))))) * magnitude(x)

    def features(self, x: Vector) -> Features:
        return (x if self.transform is None else self.transform.mv(x))[None]

    def weight(self, size: Sites) -> Sites:
        return _smoothed_absolute(size, self.beta)

    def quadratic(self, weights: Features) -> Operator:
        if self.transform is None:
            return Diagonal(self.in_shape, weights.reshape(self.in_shape))
        sites = self.transform.out_shape
        return Gram(Diagonal(sites, sqrt(weights.reshape(sites))) @ self.transform)
