"""`Term`, a penalty that is a sum over sites, and the wrappers that a solve puts around one.

With g = K x the features at a site, a term is R(x) = the sum over the sites of phi(|g|^2). A subclass gives only K and
the weight w(|g|) = phi'(|g|^2). The value of R is recovered from the weight by quadrature, and the Hessian by
differentiating the weight. `sites.py` holds the numerics at each site.

The wrappers scale a term, shift its argument, restrict it to one leaf of a pytree, or put it in real form.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..curves import gauss_rule
from ..plumbing.arrays import (
    Scalar,
    Shape,
    Vector,
    clip,
    join,
    magnitude,
    mean,
    only_derivative,
    pseudorandom,
    real_dtype,
    safe_divisor,
    split,
    sqrt,
    where,
)
from ..plumbing.closures import Hoisted, traced_for_loops
from ..plumbing.limits import is_built_in
from ..solution import MESSAGES, Code
from .algebra import OnParts, RealPart
from .base import Operator, transpose
from .functions import functions
from .inputs import as_array, ravel_stack
from .penalty import OfLeaf, Penalty, shape_mismatch
from .sites import Features, QuadraticModel, Sites, Weighted, site_sizes
from .structure import Structure

_PLACEHOLDER_SIZE = 0.01
"""A leaf with no estimate is given this size, relative to all of x. Too small a threshold costs only time."""
_QUADRATURE_NODES = 48
"""A term's value is a Gauss rule with this many nodes, which gives six digits if the weights fall as a power."""
_QUADRATURE_SPAN = 20.0
"""The integral for a term's value covers this length in log(size). A longer span omits less, but thins the nodes."""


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
        """Return K x."""

    def adjoint(self, flux: Features) -> Vector:
        """Return K' flux. A subclass that writes this out may be faster than JAX's transpose."""
        return transpose(self.features, self.in_shape, flux.conj()).conj()

    @abc.abstractmethod
    def weight(self, size: Sites) -> Sites:
        """Return the weight of a site whose features have this 2-norm. The weight must not rise with the size."""

    def quadratic(self, weights: Features) -> Operator:
        """Return K' diag(weights) K, with a weight for each site or for each feature.

        A subclass makes solves faster by returning an operator that knows its diagonal.
        """
        return Weighted(self, weights)

    def _gram(self, dtype: Any) -> Operator:
        """Return K'K, or an operator that bounds K'K from above."""
        return self.quadratic(jnp.ones_like(self.features(jnp.zeros(self.in_shape, dtype))))

    def _potential(self, size: Sites) -> Sites:
        """Return R at each site: twice the integral of t weight(t) from 0 to the size, by a Gauss rule in log(t)."""

        def add(total: Sites, node: tuple[Scalar, Scalar]) -> tuple[Sites, None]:
            t = size * jnp.exp(-_QUADRATURE_SPAN * node[0])
            return total + node[1] * t * (t * self.weight(t)), None

        return 2 * _QUADRATURE_SPAN * lax.scan(add, jnp.zeros_like(size), gauss_rule(_QUADRATURE_NODES, size.dtype))[0]

    def _argument(self, x: Any) -> Vector:
        """Return a user's x as an array, or raise if its shape is not `in_shape`."""
        x = as_array("x", ravel_stack("x", x, self.in_shape))
        if x.shape != self.in_shape:
            raise ValueError(f"x has shape {x.shape}, but the penalty was built for {self.in_shape}.")
        return x

    def value(self, x: Any) -> Scalar:
        x = self._argument(x)
        term = self.scaled_to(x)
        sites = term._potential(site_sizes(term.features(x)))
        return sites.size * mean(sites)

    def scaled_to(self, x: Vector) -> "Term":
        return self

    def linearize(self, x: Any) -> Operator:
        x = self._argument(x)
        term = self.scaled_to(x)
        return term.quadratic(term.weight(site_sizes(term.features(x))))

    def hessian(self, x: Vector) -> Operator:
        """Return half the Hessian of R at a real x, with any negative curvature set to zero."""
        return self.scaled_to(x).newton(x).operator()

    def newton(self, x: Vector, flux: Features | None = None) -> "QuadraticModel":
        """Return the quadratic model at x.

        `flux` is the previous model's prediction of weight * K x. By default the true value is used.
        """
        g = self.features(x)
        size = site_sizes(g)
        weight, slope = jax.jvp(self.weight, (size,), (size,))
        # Hessian = weight (I - q q'), where q = sqrt(fall) g / |g| and fall = -dlog(weight) / dlog|g|
        fall = clip(-slope / safe_divisor(weight), 0, 1)
        q = g / safe_divisor(size) * sqrt(fall)
        p = q if flux is None else flux / safe_divisor(weight) / safe_divisor(size) * sqrt(fall)
        return QuadraticModel(self, g, weight, p if flux is None else p / jnp.maximum(site_sizes(p), 1), q)

    @property
    def _x_shape(self) -> Shape:
        return self.in_shape

    def _structure(self) -> Structure:
        """Return the structure of M(x), which is `opaque` if the features might not be linear."""
        return Structure(opaque=self._is_users, flat=self.flat)

    @property
    def _is_users(self) -> bool:
        """Whether the term's class was written by the user."""
        return not is_built_in(type(self))

    @property
    def _unwrapped(self) -> "Term":
        """The term that the user built."""
        return self

    def _times(self, factor: Scalar) -> "Term":
        return _ScaledTerm(self.in_shape, self, factor)

    def _about(self, offset: Vector) -> "Term":
        """Return the term R(`offset` + x), for an offset with K offset = 0. A change in K may make that nonzero."""
        return _AboutOffset(self.in_shape, self, only_derivative(self.features(offset)))

    def _of_leaf(self, leaf: Operator) -> "Term":
        return _TermOfLeaf(leaf.in_shape, self, leaf)

    def _traced(self, dtype: Any) -> "Term":
        own = type(self)
        inherits_defaults = own.scaled_to is Term.scaled_to and own.quadratic is Term.quadratic
        return _Traced(self, dtype) if self._is_users and inherits_defaults else self

    def _on_shape(self, shape: Shape) -> "Term":
        if shape != self.in_shape:
            raise shape_mismatch(self.in_shape, shape)
        return self

    def _for_complex_data(self, real: bool) -> "Term":
        all_real = real and not any(map(jnp.iscomplexobj, jax.tree.leaves(self))) and not functions(self)
        return self if all_real else _TermOnParts((2,) * (not real) + self.in_shape, self, not real)


class _Wrapper(Term):
    """A term that delegates to another `term`, except in the methods that a subclass overrides."""

    term: Term

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.term.flat

    @property
    def _is_users(self) -> bool:
        return self.term._is_users

    def _structure(self) -> Structure:
        return self.term._structure()._replace(flat=self.flat)

    @property
    def _unwrapped(self) -> Term:
        return self.term._unwrapped

    def _inner(self, x: Vector) -> Vector:
        """Return the argument that the wrapped term receives for this x."""
        return x

    def _holding(self, term: Term) -> Term:
        """Return a copy of this wrapper around another `term`."""
        return dataclasses.replace(self, term=term)

    def features(self, x: Vector) -> Features:
        return self.term.features(self._inner(x))

    def weight(self, size: Sites) -> Sites:
        return self.term.weight(size)

    def _potential(self, size: Sites) -> Sites:
        return self.term._potential(size)

    def scaled_to(self, x: Vector) -> Term:
        return self._holding(self.term.scaled_to(self._inner(x)))

    def _traced(self, dtype: Any) -> Term:
        inner = jax.eval_shape(lambda x: self._inner(x), jax.ShapeDtypeStruct(self.in_shape, dtype))
        return self._holding(self.term._traced(inner.dtype))


class _SameMap(_Wrapper):
    """A wrapper that leaves K as it is."""

    def adjoint(self, flux: Features) -> Vector:
        return self.term.adjoint(flux)

    def quadratic(self, weights: Features) -> Operator:
        return self.term.quadratic(weights)

    def _gram(self, dtype: Any) -> Operator:
        return self.term._gram(dtype)


class _AboutOffset(_SameMap):
    """The term R(offset + x), for an offset whose features are zero."""

    image: Features
    """K times the offset, which is zero but for its derivative."""

    def features(self, x: Vector) -> Features:
        return self.term.features(x) + self.image


class _ScaledTerm(_SameMap):
    """A term times a number."""

    factor: Scalar

    def weight(self, size: Sites) -> Sites:
        return self.factor * self.term.weight(size)

    def _potential(self, size: Sites) -> Sites:
        return self.factor * self.term._potential(size)

    def _structure(self) -> Structure:
        return super()._structure()._replace(nullity=None)  # The factor may be zero.


class _TermOfLeaf(_Wrapper):
    """The term R(`leaf` x), which acts on one leaf of a ravelled pytree, or on x in other units."""

    leaf: Operator

    def _structure(self) -> Structure:
        return super()._structure()._replace(nullity=None)

    def _inner(self, x: Vector) -> Vector:
        return self.leaf.mv(x)

    def scaled_to(self, x: Vector) -> Term:
        # The first estimate of a leaf that A does not see is zero, which would give its defaults no units.
        own = self.leaf.mv(x)
        placeholder = _PLACEHOLDER_SIZE * magnitude(x) * pseudorandom(own.shape, own.dtype)
        return self._holding(self.term.scaled_to(where(jnp.any(own != 0), own, placeholder)))

    def adjoint(self, flux: Features) -> Vector:
        return self.leaf.rmv(self.term.adjoint(flux))

    def quadratic(self, weights: Features) -> Operator:
        return OfLeaf(self.term.quadratic(weights), self.leaf)

    def _gram(self, dtype: Any) -> Operator:
        return OfLeaf(self.term._gram(dtype), self.leaf)


class _TermOnParts(_Wrapper):
    """A term on the parts of a complex x, or on a real x with complex features. Its Hessian is only real-linear."""

    splits_input: bool = eqx.field(static=True)
    flat: ClassVar[bool] = False

    def _inner(self, x: Vector) -> Vector:
        return join(x) if self.splits_input else x + 0j

    def features(self, x: Vector) -> Features:
        g = super().features(x)
        return jnp.concatenate([g.real, g.imag])

    def adjoint(self, flux: Features) -> Vector:
        if self._structure().opaque:  # A user's features need be linear only over the reals.
            return super().adjoint(flux)
        x = self.term.adjoint(lax.complex(*jnp.split(flux, 2)))
        return split(x) if self.splits_input else x.real

    def _in_real_form(self, op: Operator) -> Operator:
        return OnParts(op) if self.splits_input else RealPart(op.in_shape, op.out_shape, op)

    def quadratic(self, weights: Features) -> Operator:
        x = jax.ShapeDtypeStruct(self.in_shape, weights.dtype)
        if self._structure().opaque or weights.ndim == jax.eval_shape(self.features, x).ndim:
            return super().quadratic(weights)  # The two parts of a feature may have different weights.
        return self._in_real_form(self.term.quadratic(weights))

    def _gram(self, dtype: Any) -> Operator:
        return super()._gram(dtype) if self._structure().opaque else self._in_real_form(self.term._gram(dtype))


class _Traced(Term):
    """A user's term, with the arrays that its methods close over as leaves."""

    methods: tuple[Hoisted, Hoisted, Hoisted]
    """The traced `features`, `adjoint` and `weight` of the user's term, in that order."""
    is_flat: bool = eqx.field(static=True)

    def __init__(self, term: Term, dtype: Any) -> None:
        self.in_shape, self.is_flat = term.in_shape, term.flat
        trace = functools.partial(traced_for_loops, source=type(term))
        x = jax.ShapeDtypeStruct(term.in_shape, dtype)
        features = trace(lambda x: term.features(x).astype(dtype), x)
        g = jax.eval_shape(lambda x: features(x), x)
        try:
            adjoint = trace(lambda flux: term.adjoint(flux).astype(dtype), g)
        except (AssertionError, NotImplementedError) as error:  # JAX fails to transpose a map that is not linear.
            raise TypeError(MESSAGES[Code.NONLINEAR_M]) from error
        sizes = jax.ShapeDtypeStruct(g.shape[1:], real_dtype(dtype))
        self.methods = features, adjoint, trace(lambda size: term.weight(size).astype(size.dtype), sizes)

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.is_flat

    @property
    def _is_users(self) -> bool:
        return True

    def features(self, x: Vector) -> Features:
        return self.methods[0](x)

    def adjoint(self, flux: Features) -> Vector:
        return self.methods[1](flux)

    def weight(self, size: Sites) -> Sites:
        return self.methods[2](size)

    def _traced(self, dtype: Any) -> Term:
        return self
