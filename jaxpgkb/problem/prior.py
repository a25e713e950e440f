"""A penalty that is not quadratic, in the units of a `ScaledProblem`.

The penalty is a sum of terms such as total variation, a quadratic part, and black-box priors. `Prior` gives its value
and gradient, and two quadratic models: `model` freezes the weights at x, and `curvature` is Newton's.
"""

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

_SURROGATE_CHANGE = 0.03
"""A black-box prior's surrogate is fitted to a change of this share of the spread of x, which is like x's error."""
_STIFFNESS_CHANGE = 0.25
"""A black-box prior's stiffness is measured on a change of this share of the spread of x, like heavy noise."""


def total(parts: Iterable[T]) -> T:
    return functools.reduce(operator.add, parts)


class Prior(eqx.Module):
    """The scaled penalty (`root` / `unit`)^2 R(`unit` (x + `offset`)).

    R is the sum of `terms`, `rest` and `black_boxes`. All gradients are halved.
    """

    terms: tuple[Term, ...]
    rest: Operator | None
    """The quadratic part."""
    black_boxes: tuple[BlackBox, ...]
    unit: Scalar
    root: Scalar
    spread: Vector | None
    """The spread of the user's x, or of each entry's leaf, if there are `black_boxes`."""
    offset: Vector | None
    """The offset of x, or None if R ignores it by its structure. Only derivatives of `terms` and `rest` see it."""

    @staticmethod
    def of(M: Penalty, estimate: Vector, unit: Scalar, offset: Vector | None, spread: Vector | None) -> "Prior":
        """The prior for M, with the default thresholds that follow from an `estimate` of the scaled x."""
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
        return all(part.steepest is None for part in self.black_boxes)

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
            [result.gradient for result in known] if known else len(self.black_boxes) * [None],
            strict=True,
        )
        return [
            part.surrogate(self.unit * self.uncentred(x), gradient, _SURROGATE_CHANGE * self.spread)
            for part, gradient in pairs
        ]

    def users_model(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Operator:
        """The M of `model`, without the factor `root`."""
        return self._with_rest([*self._lagged(x), *self._surrogates(x, known)])

    def model(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Operator:
        """The semidefinite M of lagged diffusivity, with a surrogate for each black-box prior.

        `known` may hold the evaluations of those priors at x.
        """
        return Congruent(self.users_model(x, known), self.root)

    def _newton_models(self, x: Vector, fluxes: Fluxes | None) -> list[QuadraticModel]:
        pairs = zip(self.terms, fluxes or len(self.terms) * [None], strict=True)
        return [term.newton(self.unit * x, flux) for term, flux in pairs]

    def curvature(self, x: Vector, fluxes: Fluxes | None = None, exact: bool = False) -> Operator:
        """The Hessian of `Term.newton`, plus each black-box prior's surrogate, or its own Hessian if `exact`."""
        terms = [model.operator() for model in self._newton_models(x, fluxes)]
        black_boxes = self._surrogates(x)
        if exact:
            at = self.unit * self.uncentred(x)
            black_boxes = [
                BlackBoxHessian(part.evaluate, at, M) for part, M in zip(self.black_boxes, black_boxes, strict=True)
            ]
        return Congruent(self._with_rest([*terms, *black_boxes]), self.root)

    def predicted_fluxes(self, x: Vector, fluxes: Fluxes | None, moved: Vector) -> Fluxes:
        """The fluxes that Newton's model at x predicts for the point `moved`."""
        return tuple(model.flux(self.unit * moved) for model in self._newton_models(x, fluxes))

    def evaluate_black_boxes(self, x: Vector) -> tuple[Evaluation, ...]:
        """Each black-box prior's value and gradient, in the user's units. Callers keep this costly result."""
        return tuple(part.evaluate(self.unit * self.uncentred(x)) for part in self.black_boxes)

    def _black_box_gradients(self, x: Vector, known: tuple[Evaluation, ...] | None) -> list[Vector]:
        return [
            self.root * (self.root / self.unit * result.gradient) for result in known or self.evaluate_black_boxes(x)
        ]

    def _of_rest(self, x: Vector) -> list[Scalar]:
        """The value of the quadratic part, in a list that is empty if there is no such part."""
        if self.rest is None:
            return []
        product = self._product(self.rest, x)
        value = dot(x, product)
        return [value] if self.offset is None else [value + only_derivative(dot(self.offset, product))]

    def _product(self, M: Operator, x: Vector) -> Vector:
        """M (x + offset), in the scaled units."""
        M = Congruent(M, self.root)
        return M.mv(x) if self.offset is None else M.mv(x) + only_derivative(M.mv(self.offset))

    def gradient(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Vector:
        parts = self._black_box_gradients(x, known)
        if self.terms or self.rest is not None:
            parts.append(self._product(self._with_rest(self._lagged(x)), x))
        return total(parts)

    def value(self, x: Vector, known: tuple[Evaluation, ...] | None = None) -> Scalar:
        values = [term.value(self.unit * x) for term in self.terms]
        values += [result.value for result in known or self.evaluate_black_boxes(x)]
        scale = self.root / self.unit
        return total([scale * (scale * total(values)), *self._of_rest(x)])

    def stiffness(self, x: Vector, noise: Vector) -> Scalar:
        """The gain of the gradient on `noise` about x. Far from an image, a black-box prior may mean nothing."""
        assert self.spread is not None
        change = _STIFFNESS_CHANGE * self.spread / self.unit * noise
        above, below = jnp.unstack(lax.map(self.gradient, jnp.stack([x + change, x - change])))
        response = where(jnp.isfinite(above - below), above - below, 0)
        return safe_divisor(safe_norm(response) / norm(2 * change))

    def energy(self, x: Vector, site_weights: Vector | None = None) -> Scalar:
        """The size of x'`gradient`, which is x'Mx if R is quadratic and, unlike R, has no arbitrary constant."""

        def of_term(term: Term) -> Scalar:
            size = site_sizes(term.features(self.unit * x))
            scaled = self.root * (size / self.unit)
            return dot(scaled if site_weights is None else site_weights * scaled, term.weight(size) * scaled)

        of_black_boxes = [jnp.abs(dot(self.uncentred(x), gradient)) for gradient in self._black_box_gradients(x, None)]
        return total([*map(of_term, self.terms), *self._of_rest(x), *of_black_boxes])
