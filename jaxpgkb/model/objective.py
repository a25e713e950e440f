"""The objective of a non-linear problem, from x and f(x) alone."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..curves import gauss_rule
from ..operators.algebra import Identity
from ..operators.base import Operator
from ..plumbing.arrays import LinearMap, Scalar, Vector, dot, eps, safe_divisor, safe_norm, sqrt
from ..problem.fidelity import Fidelity
from ..problem.normalise import normalise
from ..problem.prior import Prior
from ..problem.request import Request

_NODES = 8
"""Of a Gauss rule along a step. For a quadratic objective, one is exact."""


class ModelPoint(NamedTuple):
    x: Vector
    value: Vector
    """f(x)."""


def misfit_of_values(request: Request) -> Fidelity:
    """The request's misfit, with f(x) in the place of x."""
    arrays = dataclasses.replace(request.arrays, offset=None)
    return Fidelity.of(Identity(arrays.b.shape), arrays, request.whiten, request.noise)


class Objective(NamedTuple):
    """misfit(f(x)) + lam R(x - centre). Penalties and noise models know their gradients, so it knows its changes."""

    fidelity: Fidelity
    penalty: Operator | Prior
    centre: Vector | float
    lam: Scalar
    scale: Scalar | None
    """The noise model's."""

    @staticmethod
    def of(linear: Request, lam: Vector, goal: ModelPoint) -> "Objective":
        """With the defaults of the penalty and the scale of the noise that this linearisation had at its `goal`."""
        (linear, lam), fidelity = linear.with_one_lambda(lam), misfit_of_values(linear)
        prior = None if linear.M._is_quadratic else normalise(linear, remove_offset=True)[0].prior
        penalty = linear.M.linearize(goal.x) if prior is None else prior.in_users_units()
        centre = 0.0 if linear.arrays.prior_mean is None else linear.arrays.prior_mean
        return Objective(fidelity, penalty, centre, lam, fidelity.fit(goal.value).scale)

    def _penalty_gradient(self, x: Vector) -> Vector:
        return (self.penalty.gradient if isinstance(self.penalty, Prior) else self.penalty.mv)(x - self.centre)

    def norms(self, point: ModelPoint) -> tuple[Scalar, Scalar]:
        """That of the residual, and sqrt(x'Mx)."""
        penalty = dot(point.x - self.centre, self._penalty_gradient(point.x))
        return safe_norm(self.fidelity.fit(point.value).residual), sqrt(penalty)

    def quadratic_model(self, J: Operator, point: ModelPoint) -> tuple[LinearMap, Vector]:
        """The G of Gauss-Newton, with all weights frozen; and minus half the gradient."""
        fitted, x = self.fidelity.fit(point.value, self.scale), point.x - self.centre
        W = self.fidelity.least_squares(fitted.weights)[0]
        M = self.penalty.model(x) if isinstance(self.penalty, Prior) else self.penalty
        descent = J.rmv(W.rmv(fitted.standardised)) - self.lam * self._penalty_gradient(point.x)
        return lambda v: J.rmv(W.rmv(W.mv(J.mv(v)))) + self.lam * M.mv(v), descent

    def change(self, start: ModelPoint, end: ModelPoint) -> tuple[Scalar, Scalar]:
        """The change and its rounding error, in multiples of the misfit at the start.

        As the integral of the gradient along straight lines in x and in f, it has none of the cancellation of a
        difference of two values.
        """
        first = self.fidelity.fit(start.value, self.scale)
        unit = safe_divisor(safe_norm(first.standardised))
        dx, df = end.x - start.x, end.value - start.value

        def slope(t: Scalar) -> Scalar:
            # 2 lam dx'M(x) x - 2 df'W'r, where r is the residual times the noise model's squared weights
            fitted = self.fidelity.fit(start.value + t * df, self.scale)
            moved = self.fidelity.A.mv(df) * (1.0 if fitted.weights is None else fitted.weights)
            of_penalty = dot(dx / unit, self.lam * (self._penalty_gradient(start.x + t * dx) / unit))
            return 2 * (of_penalty - dot(moved / unit, fitted.standardised / unit))

        quadratic = isinstance(self.penalty, Operator) and self.fidelity.noise is None
        places, weights = gauss_rule(1 if quadratic else _NODES, unit.dtype)
        size = safe_norm(self.fidelity.A.mv(start.value) * (1.0 if first.weights is None else first.weights))
        return dot(weights, lax.map(slope, jnp.asarray(places))), 2 * eps(unit) * size / unit
