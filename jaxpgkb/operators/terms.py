"""Penalties that are not quadratic: their quadratic models and proximal maps."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..plumbing.arrays import Flag, Scalar, Shape, Vector, White, abs2, clip, join, safe_divisor, sqrt, stop_gradient
from .adapters.functions import functions
from .base import Hermitian, Known, Operator, transpose
from .inputs import as_array
from .penalty import Penalty, shape_mismatch
from .structure import Structure
from .transforms import Transform

Features = Inexact[Array, "features *sites"]
Sites = Float[Array, "*sites"]

_PROX_STEPS = 2
"""Of Newton's method in a proximal map. The first may overshoot."""


class Term(Penalty):
    """R(x), a sum over sites of a function of |K x|^2, where K x has a few features at each site.

    A subclass sets `in_shape`, and defines K as `features` and the function's derivative as `weight`. The gradient
    of R is then 2 M(x) x, with M(x) = K' diag(weight) K.
    """

    in_shape: Shape = eqx.field(static=True)
    flat: ClassVar[bool] = False
    """Whether adding a constant to x leaves R as it is."""

    @abc.abstractmethod
    def features(self, x: Vector) -> Features:
        """K x."""

    def adjoint(self, flux: Features) -> Vector:
        """K' flux. Written out, it may be faster than JAX's transpose."""
        return transpose(self.features, self.in_shape, flux.conj()).conj()

    @abc.abstractmethod
    def weight(self, size: Sites) -> Sites:
        """The weight of a site whose features have this 2-norm. It must not rise with the size."""

    def quadratic(self, weights: Features) -> Operator:
        """K' diag(weights) K, with a weight per site or per feature. An operator that knows its diagonal is faster."""
        return _Weighted(self, weights)

    def _gram(self, dtype: Any) -> Operator:
        """K'K."""
        return self.quadratic(jnp.ones_like(self.features(jnp.zeros(self.in_shape, dtype))))

    @property
    def _rest(self) -> Operator | None:
        """The quadratic penalty that R holds beside the sum over sites."""
        return None

    def completed(self, M: Operator) -> Operator:
        """A quadratic model of the sum over sites, plus whatever else R holds."""
        return M if self._rest is None else M + self._rest

    def scaled_to(self, x: Vector) -> "Term":
        return self

    def linearize(self, x: Any) -> Operator:
        x = as_array("x", x)
        if x.shape != self.in_shape:
            raise ValueError(f"x has shape {x.shape}, but the penalty was built for {self.in_shape}.")
        term = self.scaled_to(x)
        return term.completed(term.quadratic(term.weight(site_sizes(term.features(x)))))

    def hessian(self, x: Vector) -> Operator:
        """Half the Hessian of R at a real x, with any negative curvature set to zero."""
        return self.scaled_to(x).newton(x).operator()

    def newton(self, x: Vector, flux: Features | None = None) -> "Newton":
        """The quadratic model at x. `flux` is what the last model predicted for weight * K x; by default, the truth."""
        g = self.features(x)
        size = site_sizes(g)
        weight, slope = jax.jvp(self.weight, (size,), (size,))
        # Hessian = weight (I - q q'), where q = sqrt(fall) g / |g| and fall = -dlog(weight) / dlog|g|
        fall = clip(-slope / weight, 0, 1)
        q = g / safe_divisor(size) * sqrt(fall)
        p = q if flux is None else flux / weight / safe_divisor(size) * sqrt(fall)
        return Newton(self, g, weight, p if flux is None else p / jnp.maximum(site_sizes(p), 1), q)

    @property
    def _x_shape(self) -> Shape:
        return self.in_shape

    def _structure(self) -> Structure:
        return Structure(flat=self.flat)

    def _on_shape(self, shape: Shape) -> "Term":
        if shape != self.in_shape:
            raise shape_mismatch(self.in_shape, shape)
        return self

    def _for_complex_data(self, real: bool) -> "Term":
        plain = real and not any(map(jnp.iscomplexobj, jax.tree.leaves(self))) and not functions(self)
        return self if plain else _OnParts(self, not real)


def prox(term: Term, g: Features, step: Scalar, near: Features, unit: Scalar) -> Features:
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


class Newton(NamedTuple):
    """The Hessian at each site is weight * (I - (p q' + q p') / 2), where p is the dual variable.

    p = 0 gives lagged diffusivity and p = q Newton's method, which converges only from very near. Letting p follow
    the predicted flux converges from afar, and as fast. Reference: T. F. Chan, G. H. Golub and P. Mulet, SIAM J.
    Sci. Comput. 20(6), 1999.
    """

    term: Term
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
        return self.term.completed(uncoupled if len(self.g) == 1 else _Coupled(self, uncoupled))


class _Weighted(Hermitian):
    term: Term
    weights: Features

    def __init__(self, term: Term, weights: Features) -> None:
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
    model: Newton
    uncoupled: Operator

    def __init__(self, model: Newton, uncoupled: Operator) -> None:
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


class _OnParts(Term):
    """`term` on the parts of a complex x, or on a real x with complex features. Its Hessian is only real-linear."""

    term: Term
    splits_input: bool = eqx.field(static=True)

    def __init__(self, term: Term, splits_input: bool) -> None:
        self.in_shape, self.term, self.splits_input = (2,) * splits_input + term.in_shape, term, splits_input

    def _whole(self, x: Vector) -> Vector:
        return join(x) if self.splits_input else x + 0j

    def features(self, x: Vector) -> Features:
        g = self.term.features(self._whole(x))
        return jnp.concatenate([g.real, g.imag])

    def weight(self, size: Sites) -> Sites:
        return self.term.weight(size)

    def scaled_to(self, x: Vector) -> Term:
        return _OnParts(self.term.scaled_to(self._whole(x)), self.splits_input)
