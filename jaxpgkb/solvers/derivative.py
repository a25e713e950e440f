"""Derivatives of x and lambda from their optimality conditions, whatever steps led there.

The conditions are A'(b - Ax) = lam M(x) x on the free variables, and slope = 0 for the rule.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..engines.base import Engine, State
from ..inverse.base import Inverse
from ..inverse.implicit import Equation, FrozenInverse, implicit_root
from ..model.expansion import curve_at, expand_objective
from ..model.problem import Problem
from ..model.system import System
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    directional_derivative,
    safe_divisor,
    stop_gradient,
    without_debug_checks,
)
from ..plumbing.closures import Hoisted
from ..rules.base import ParameterRule, known_lambda
from ..spectral.curve import Curve, Expansion, Normalisation, log_derivative
from ..status import Code

Answer = tuple[Vector, Scalar, Scalar]
"""x, lambda and the criterion."""


class Optimum(FrozenInverse):
    """What the iteration found. Its `system` is linearised at x, and restricted to the free variables."""

    x: Vector
    criterion: Scalar
    stationary: Flag
    """False if lambda is at an end of its range, where it follows no condition."""
    trace: Inverse | None
    size: Scalar
    """The number of data, less any that the engine found to be exact constraints."""
    values: tuple[Scalar, Scalar] | None
    """The misfit and the penalty, from a factorisation."""

    @staticmethod
    def of(problem: Problem, engine: Engine, state: State) -> "Optimum":
        system = problem.on_active_set(state.x)
        return Optimum(
            inverse=engine.inverse(system, state),
            system=system,
            lam=state.lam,
            rtol=engine.aim.residual,
            x=state.x,
            criterion=state.criterion,
            stationary=(state.code == Code.SUCCESS) | (state.code == Code.SHARED_NULL_SPACE),
            trace=engine.trace(system, state) if engine.rule.needs_trace else None,
            size=(engine.curve(system, state) or system).size,
            values=engine._exact_values(state),
        )

    def curve(self, system: System, x: Vector, lam: Scalar) -> Expansion:
        """`curve_at`, with the best values that are known."""
        curve = dataclasses.replace(curve_at(system, x, lam), size=self.size)
        if self.values is None:
            return curve
        exact = jnp.stack([self.values[0] + self.values[1], -self.values[1]])
        return dataclasses.replace(curve, objective=exact + (curve.objective - stop_gradient(curve.objective)))

    def place(self, problem: Problem, x: Vector) -> Vector:
        """x with the variables of the active set tied to their bounds."""
        if problem.bounds is None:
            return x
        lower, upper = problem.bounds
        bound = jnp.where(self.x - lower <= upper - self.x, lower, upper)
        return jnp.where(self.system.free, x, jnp.where(jnp.isfinite(bound), bound, 0))  # type: ignore[arg-type]


class _Stationarity(Equation):
    """A'(b - Ax) - lam M(x) x = 0."""

    problem: Problem
    lam: Scalar
    at: Optimum

    def __call__(self, x: Vector, scale: Scalar | None = None) -> Vector:
        x = self.at.place(self.problem, x)
        return self.problem.lagged_model(x, scale).descent(x, self.lam)

    def scale(self, x: Vector) -> Scalar | None:
        fidelity = self.problem.fidelity
        return None if fidelity.noise is None else fidelity.fit(self.at.place(self.problem, x)).scale


def minimiser(problem: Problem, lam: Scalar, at: Optimum) -> Vector:
    """x, as a function of the problem and lambda."""
    return at.place(problem, implicit_root(_Stationarity(problem, lam, at), at.x, at))


def hoisted_rule(rule: ParameterRule, example: Curve, lam: Scalar) -> Hoisted:
    """(curve, lam) -> (slope, criterion), with the arrays that a user's rule closes over made explicit."""
    return Hoisted(lambda curve, lam: (rule.slope(curve, lam), rule.criterion(curve, lam)), example, lam)


def differentiable(problem: Problem, rule: ParameterRule, at: Optimum) -> Answer:
    """That of a quadratic problem, as a function of it and the rule."""
    system = problem.system
    if (lam := known_lambda(rule)) is not None:
        x = minimiser(problem, lam, at)
        return x, lam, rule.criterion(at.curve(system, x, lam), lam)
    zeros = jnp.zeros(rule.order + 2, at.lam.dtype)
    example = Expansion(system.unit, system.size, at.lam, zeros, zeros[1:])
    return _chosen((problem, hoisted_rule(rule, example, at.lam)), at, order=rule.order)


@eqx.filter_custom_jvp
def _chosen(inputs: tuple[Problem, Hoisted], at: Optimum, *, order: int) -> Answer:
    return at.x, at.lam, at.criterion


@_chosen.def_jvp
@without_debug_checks()
def _chosen_jvp(primals: Any, tangents: Any, *, order: int) -> tuple[Answer, Answer]:
    inputs, at = primals
    problem = inputs[0]
    x, lam, _ = out = _chosen(inputs, at, order=order)
    series, trace = at.series(problem.system, lam, x, order), at.trace and at.trace.expanded(problem.system, lam, order)

    def conditions(inputs: tuple[Problem, Hoisted], there: Scalar) -> tuple[Scalar, Scalar]:
        """The rule's slope and criterion, on the Taylor expansion of the curve about lam."""
        system, rule = inputs[0].system, inputs[1]
        objective = expand_objective(system, system.b, lam, series, order + 1)
        dof = jnp.zeros(order + 1, lam.dtype) if trace is None else trace.dof_series(system, lam, order)
        return rule(Expansion(system.unit, at.size, lam, objective, dof), there)

    # With t = log(lam): d_slope + rate dt = 0, and dx = (dx at a fixed lambda) + dx_dloglam dt.
    d_descent = directional_derivative(lambda p: _Stationarity(p, lam, at)(x), problem, tangents[0][0])
    dx, dx_dloglam = at.response(_Stationarity(problem, lam, at), x)(d_descent), -series[1]
    d_slope, d_criterion = directional_derivative(lambda inputs: conditions(inputs, lam), inputs, tangents[0])
    rate, criterion_rate = log_derivative(lambda lam: conditions(inputs, lam), lam)
    dt = d_slope * jnp.where(at.stationary, -1 / safe_divisor(rate), 0)
    return out, (dx + dx_dloglam * dt, lam * dt, d_criterion + criterion_rate * dt)


def normalised_curve(problem: Problem, at: Optimum, x: Vector, lam: Scalar) -> Expansion:
    """`curve_at`, with the `Normalisation` of the quadratic model at x, in the user's units."""
    assert at.trace is not None
    system, data = dataclasses.replace(problem.newton_model(x), free=at.system.free), at.size
    log_determinant, p = at.trace.log_determinant(system.homogeneous(), lam)
    log_determinant += 2 * p * (jnp.log(system.unit) - jnp.log(problem.x_unit))  # A was divided by unit / x_unit
    if (covariates := problem.fidelity.covariates(None)) is not None:
        log_determinant, data = log_determinant + covariates.log_determinant, data + len(covariates.mix)
    normalisation = Normalisation(log_determinant, p, data, jnp.full_like(data, 1 + jnp.iscomplexobj(x)))
    return dataclasses.replace(at.curve(system, x, lam), at_centre=normalisation)
