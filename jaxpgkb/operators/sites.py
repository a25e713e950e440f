"""The numerics of a sum over sites: its proximal map, and its quadratic models."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..plumbing.arrays import Flag, Scalar, Shape, Vector, White, abs2, clip, safe_divisor, sqrt, stop_gradient
from .base import Hermitian, Known, Operator
from .transforms import Transform

Features = Inexact[Array, "features *sites"]
Sites = Float[Array, "*sites"]

_PROX_STEPS = 2
"""Of Newton's method in a proximal map. The first may overshoot."""


class OverSites(Protocol):
    """What is needed here of a `Term`."""

    @property
    def in_shape(self) -> Shape: ...
    def features(self, x: Vector) -> Features: ...
    def adjoint(self, flux: Features) -> Vector: ...
    def weight(self, size: Sites) -> Sites: ...
    def quadratic(self, weights: Features) -> Operator: ...


def prox(term: OverSites, g: Features, step: Scalar, near: Features, unit: Scalar) -> Features:
    """The features d that minimise `step` R(d) + |d - g|^2, by Newton's method from `near`, all in multiples of `unit`.

    d points along g, and its size s solves s + shrinkage(s) = |g|.
    """
    size, s = (sqrt(_fold(jnp.add, abs2(v))) for v in (g, stop_gradient(near)))

    def shrinkage(s: Sites) -> Sites:
        return step * term.weight(unit * s) * s

    # Weights do not rise, so the root is above `least`. If R is convex, it is above top - shrinkage(top) too.
    top = stop_gradient(size)
    least, s = top / (1 + step * term.weight(jnp.zeros_like(top))), jnp.maximum(s, top - shrinkage(top))
    for _ in range(_PROX_STEPS):
        s = stop_gradient(clip(s, least, top))
        value, slope = jax.jvp(shrinkage, (s,), (jnp.ones_like(s),))
        s -= (s + value - size) / jnp.maximum(1 + slope, 0.5)
    return g * lax.optimization_barrier(s / safe_divisor(size))  # or XLA would repeat all this for each feature


def _fold(combine: Callable[[Sites, Sites], Sites], g: Features) -> Sites:
    """A reduction over the features, written out. XLA's own is twenty times slower on so short an axis."""
    return functools.reduce(combine, jnp.unstack(g))


def site_sizes(g: Features) -> Sites:
    scale = safe_divisor(stop_gradient(_fold(jnp.maximum, jnp.abs(g))))  # the squares might not fit the dtype
    return scale * sqrt(_fold(jnp.add, abs2(g / scale)))


class QuadraticModel(NamedTuple):
    """The Hessian at each site is weight * (I - (p q' + q p') / 2), where p is the dual variable.

    p = 0 gives lagged diffusivity and p = q Newton's method, which converges only from very near. Letting p follow
    the predicted flux converges from afar, and as fast. Reference: T. F. Chan, G. H. Golub and P. Mulet, SIAM J.
    Sci. Comput. 20(6), 1999.
    """

    term: OverSites
    g: Features
    weight: Sites
    p: Features
    q: Features

    def response(self, g: Features) -> Features:
        """The Hessian at each site, applied to g."""
        along = self.p * _fold(jnp.add, self.q * g) + self.q * _fold(jnp.add, self.p * g)
        return self.weight * (g - along / 2)

    def diagonal(self) -> Features:
        return self.weight * (1 - self.p * self.q)

    def flux(self, x: Vector) -> Features:
        """Its prediction of weight * K x at another x."""
        return self.weight * self.g + self.response(self.term.features(x) - self.g)

    def operator(self) -> Operator:
        uncoupled = self.term.quadratic(self.diagonal())
        return uncoupled if len(self.g) == 1 else _Coupled(self, uncoupled)


class Weighted(Hermitian):
    term: OverSites
    weights: Features

    def __init__(self, term: OverSites, weights: Features) -> None:
        super().__init__(term.in_shape)
        self.term, self.weights = term, weights

    def mv(self, x: Vector) -> Vector:
        return self.term.adjoint(self.weights * self.term.features(x))

    def _has_root(self) -> Flag | bool:
        return True

    def _root_product(self, white: White) -> Vector:
        shape = jax.eval_shape(self.term.features, jnp.zeros(self.in_shape, self.weights.dtype)).shape
        return self.term.adjoint(sqrt(self.weights) * jnp.stack([white(shape[1:]) for _ in range(shape[0])]))


class _Coupled(Hermitian):
    model: QuadraticModel
    uncoupled: Operator

    def __init__(self, model: QuadraticModel, uncoupled: Operator) -> None:
        super().__init__(uncoupled.in_shape)
        self.model, self.uncoupled = model, uncoupled

    def mv(self, x: Vector) -> Vector:
        term = self.model.term
        return term.adjoint(self.model.response(term.features(x)))

    def _has_root(self) -> Flag | bool:
        return jnp.all(self.model.p == self.model.q)

    def _root_product(self, white: White) -> Vector:
        # (I - q q')^(1/2) = I - q q' / (1 + sqrt(1 - q'q))
        q, e = self.model.q, jnp.stack([white(g.shape) for g in self.model.g])
        along = _fold(jnp.add, q * e) / (1 + sqrt(1 - _fold(jnp.add, q * q)))
        return self.model.term.adjoint(sqrt(self.model.weight) * (e - q * along))

    def diagonal(self) -> Known:
        return self.uncoupled.diagonal()

    def symbol(self, transform: Transform) -> Known:
        return self.uncoupled.symbol(transform)
