"""The proximal map and the quadratic models of a penalty that is a sum over sites.

A *site* is a place such as a pixel, and its *features* g = K x are a short vector there, such as the gradient. The
penalty sums a function of |g|^2, whose derivative is the site's *weight*. The *flux* is weight * g, so that half the
gradient of the penalty is K' flux.

ADMM needs the proximal map, which is a scalar equation at each site. Newton's method needs the Hessian, which is a
small matrix at each site between K' and K. `QuadraticModel` holds its primal-dual form, and gives the reference.
"""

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
"""An array with a short vector of features at each site, along the first axis."""
Sites = Float[Array, "*sites"]
"""An array with one real number at each site."""

_PROX_STEPS = 2
"""A proximal map takes this many steps of Newton's method, since the first step may overshoot."""


class OverSites(Protocol):
    """The methods of a `Term` that this module needs."""

    @property
    def in_shape(self) -> Shape: ...
    def features(self, x: Vector) -> Features: ...
    def adjoint(self, flux: Features) -> Vector: ...
    def weight(self, size: Sites) -> Sites: ...
    def quadratic(self, weights: Features) -> Operator: ...


def prox(term: OverSites, g: Features, step: Scalar, near: Features, unit: Scalar) -> Features:
    """Return the features d that minimise `step` R(d) + |d - g|^2, by Newton's method from `near`.

    All features are in multiples of `unit`. The minimiser points along g, and its size s solves s + shrinkage(s) = |g|.
    """
    size, s = (sqrt(_over_features(jnp.add, abs2(v))) for v in (g, stop_gradient(near)))

    def shrinkage(s: Sites) -> Sites:
        return step * term.weight(unit * s) * s

    # Weights do not rise, so the root is above `least`. If R is convex, it is above top - shrinkage(top) too.
    top = stop_gradient(size)
    least = top / (1 + step * term.weight(jnp.zeros_like(top)))
    s = jnp.maximum(s, top - shrinkage(top))
    for _ in range(_PROX_STEPS):
        s = stop_gradient(clip(s, least, top))
        value, slope = jax.jvp(shrinkage, (s,), (jnp.ones_like(s),))
        s -= (s + value - size) / jnp.maximum(1 + slope, 0.5)
    # Without the barrier, XLA would repeat the iteration for each feature.
    return g * lax.optimization_barrier(s / safe_divisor(size))


def _over_features(combine: Callable[[Sites, Sites], Sites], g: Features) -> Sites:
    """Return a reduction over the features, written out. XLA's own is twenty times slower on so short an axis."""
    return functools.reduce(combine, jnp.unstack(g))


def site_sizes(g: Features) -> Sites:
    """Return the 2-norm of the features at each site."""
    scale = safe_divisor(
        stop_gradient(_over_features(jnp.maximum, jnp.abs(g)))
    )  # Unscaled squares might not fit the dtype.
    return scale * sqrt(_over_features(jnp.add, abs2(g / scale)))


class QuadraticModel(NamedTuple):
    """A quadratic model of a term, about the features g.

    The Hessian at each site is weight * (I - (p q' + q p') / 2), where p is the dual variable, and q is defined in
    `Term.newton`. p = 0 gives lagged diffusivity, and p = q gives Newton's method, which converges only from very near.
    Letting p follow the predicted flux converges from afar, and as fast.

    Reference: T. F. Chan, G. H. Golub and P. Mulet, SIAM J. Sci. Comput. 20(6), 1999.
    """

    term: OverSites
    g: Features
    weight: Sites
    p: Features
    q: Features

    def response(self, g: Features) -> Features:
        """Return the Hessian at each site, applied to g."""
        along = self.p * _over_features(jnp.add, self.q * g) + self.q * _over_features(jnp.add, self.p * g)
        return self.weight * (g - along / 2)

    def diagonal(self) -> Features:
        """Return the diagonal of the Hessian at each site."""
        return self.weight * (1 - self.p * self.q)

    def flux(self, x: Vector) -> Features:
        """Return the model's prediction of weight * K x at another x."""
        return self.weight * self.g + self.response(self.term.features(x) - self.g)

    def operator(self) -> Operator:
        """Return K' H K, where H is the Hessian at each site."""
        uncoupled = self.term.quadratic(self.diagonal())
        return uncoupled if len(self.g) == 1 else _Coupled(self, uncoupled)


class Weighted(Hermitian):
    """The operator K' diag(weights) K, where K gives the features of a term."""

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
    """The operator K' H K, for a Hessian H that couples the features of each site.

    `uncoupled` keeps only the diagonal of H, and supplies the approximations that preconditioners ask for.
    """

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
        q = self.model.q
        e = jnp.stack([white(g.shape) for g in self.model.g])
        along = _over_features(jnp.add, q * e) / (1 + sqrt(1 - _over_features(jnp.add, q * q)))
        return self.model.term.adjoint(sqrt(self.model.weight) * (e - q * along))

    def diagonal(self) -> Known:
        return self.uncoupled.diagonal()

    def symbol(self, transform: Transform) -> Known:
        return self.uncoupled.symbol(transform)
