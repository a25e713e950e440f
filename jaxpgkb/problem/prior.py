"""A penalty that is not quadratic, in the units of a `ScaledProblem`."""

import dataclasses
import functools
import operator
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..operators.algebra import Congruent
from ..operators.base import Operator
from ..operators.penalty import Penalty
from ..operators.sites import Features, QuadraticModel, site_sizes
from ..operators.terms import Term
from ..penalties.black_box import BlackBox, BlackBoxHessian, Evaluation
from ..plumbing.arrays import (
    Scalar,
    T,
    Vector,
    dot,
    literal,
    norm,
    only_derivative,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)

Fluxes = tuple[Features, ...]
"""For each term, the dual variable of `Term.newton`."""

_FINE, _COARSE = 0.03, 0.25
"""The sizes of the changes that a black box is tried on, beside the spread of x: as its error, and as heavy noise."""


def total(parts: Iterable[T]) -> T:
    return functools.reduce(operator.add, parts)


class Prior(eqx.Module):
    """(`root` / `unit`)^2 R(`unit` (x + `offset`)), where R is the sum of the first three fields.

    All gradients are halved.
    """

    terms: tuple[Term, ...]
    rest: Operator | None
    """The quadratic part."""
    black_boxes: tuple[BlackBox, ...]
    unit: Scalar
    root: Scalar
    spread: Vector | None
    """That of the user's x, or of each entry's leaf, if there are `black_boxes`."""
    offset: Vector | None
    """None if R ignores it by its structure. The terms and the quadratic part ignore it but for their derivatives."""

    @staticmethod
    def of(M: Penalty, estimate: Vector, unit: Scalar, offset: Vector | None, spread: Vector | None) -> "Prior":
        """With the defaults that follow from an `estimate` of our x."""
        x = unit * estimate
        parts = M.scaled_to(x)._summands
        terms = tuple(part for part in parts if isinstance(part, Term))
        if offset is not None:
            terms = tuple(term if term.flat else term._about(unit * offset) for term in terms)
        rest = next((part.linearize(x) for part in parts if part._is_quadratic), None)
        black_boxes = tuple(part for part in parts if isinstance(part, BlackBox))
        return Prior(terms, rest, black_boxes, unit, literal(1, unit.dtype), spread, offset)

    def uncentred(self, x: Vector) -> Vector:
        return x if self.offset is None else x + self.offset

    @property
    def has_objective(self) -> bool:
        return all(box.steepest is None for box in self.black_boxes)

    def in_users_units(self) -> "Prior":
        return dataclasses.replace(self, unit=jnp.ones_like(self.unit), root=jnp.ones_like(self.unit), offset=None)

    def _with_rest(self, models: Iterable[Operator]) -> Operator:
        return total([*models] if self.rest is None else [*models, self.rest])

    def _lagged(self, x: Vector) -> list[Operator]:
        return [term.linearize(self.unit * x) for term in self.terms]

    def _surrogates(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> list[Operator]:
        if not self.black_boxes:
            return []
        self, x = stop_gradient((self, x))
        assert self.spread is not None
        pairs = zip(
            self.black_boxes,
            [there.gradient for there in known] if known else len(self.black_boxes) * [None],
            strict=True,
        )
        return [box.surrogate(self.unit * self.uncentred(x), gradient, _FINE * self.spread) for box, gradient in pairs]

    def users_model(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Operator:
        """`model`, without the `root`."""
        return self._with_rest([*self._lagged(x), *self._surrogates(x, known)])

    def model(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Operator:
        """A semidefinite M: that of lagged diffusivity, with a stand-in for each box. Their values may be `known`."""
        return Congruent(self.users_model(x, known), self.root)

    def _newton_models(self, x: Vector, fluxes: Fluxes | None) -> list[QuadraticModel]:
        pairs = zip(self.terms, fluxes or len(self.terms) * [None], strict=True)
        return [term.newton(self.unit * x, flux) for term, flux in pairs]

    def curvature(self, x: Vector, fluxes: Fluxes | None = None, exact: bool = False) -> Operator:
        """The Hessian of `Term.newton`; and for each box its stand-in, or its own if that must be `exact`."""
        terms = [model.operator() for model in self._newton_models(x, fluxes)]
        black_boxes = self._surrogates(x)
        if exact:
            at = self.unit * self.uncentred(x)
            black_boxes = [
                BlackBoxHessian(box.evaluate, at, M) for box, M in zip(self.black_boxes, black_boxes, strict=True)
            ]
        return Congruent(self._with_rest([*terms, *black_boxes]), self.root)

    def predicted_fluxes(self, x: Vector, fluxes: Fluxes | None, moved: Vector) -> Fluxes:
        """What the model at x predicts for `moved`."""
        return tuple(model.flux(self.unit * moved) for model in self._newton_models(x, fluxes))

    def evaluate_black_boxes(self, x: Vector) -> tuple[Evaluation, ...]:
        """In the user's units. This is the costly part, so callers keep it."""
        return tuple(box.evaluate(self.unit * self.uncentred(x)) for box in self.black_boxes)

    def _black_box_gradients(self, x: Vector, known: tuple[Evaluation, ...] | None) -> list[Vector]:
        return [self.root * (self.root / self.unit * there.gradient) for there in known or self.evaluate_black_boxes(x)]

    def _of_rest(self, x: Vector) -> list[Scalar]:
        if self.rest is None:
            return []
        product = self._product(self.rest, x)
        value = dot(x, product)
        return [value] if self.offset is None else [value + only_derivative(dot(self.offset, product))]

    def _product(self, M: Operator, x: Vector) -> Vector:
        """M (x + offset), in our units."""
        M = Congruent(M, self.root)
        return M.mv(x) if self.offset is None else M.mv(x) + only_derivative(M.mv(self.offset))

    def gradient(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Vector:
        parts = self._black_box_gradients(x, known)
        if self.terms or self.rest is not None:
            parts.append(self._product(self._with_rest(self._lagged(x)), x))
        return total(parts)

    def value(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Scalar:
        values = [term.value(self.unit * x) for term in self.terms]
        values += [there.value for there in known or self.evaluate_black_boxes(x)]
        scale = self.root / self.unit
        return total([scale * (scale * total(values)), *self._of_rest(x)])

    def stiffness(self, x: Vector, noise: Vector) -> Scalar:
        """How steeply the gradient answers `noise` about x. Far from an image, a box may mean nothing."""
        assert self.spread is not None
        change = _COARSE * self.spread / self.unit * noise
        above, below = jnp.unstack(lax.map(self.gradient, jnp.stack([x + change, x - change])))
        response = where(jnp.isfinite(above - below), above - below, 0)
        return safe_divisor(safe_norm(response) / norm(2 * change))

    def energy(self, x: Vector, site_weights: Vector | None = None) -> Scalar:
        """The size of x'`gradient`, which is x'Mx if R is quadratic. Unlike R itself, it has no arbitrary constant."""

        def of_term(term: Term) -> Scalar:
            size = site_sizes(term.features(self.unit * x))
            scaled = self.root * (size / self.unit)
            return dot(scaled if site_weights is None else site_weights * scaled, term.weight(size) * scaled)

        of_black_boxes = [jnp.abs(dot(self.uncentred(x), gradient)) for gradient in self._black_box_gradients(x, None)]
        return total([*map(of_term, self.terms), *self._of_rest(x), *of_black_boxes])
