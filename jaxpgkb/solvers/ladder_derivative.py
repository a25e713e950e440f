"""Derivatives of what the ladder found.

lambda is a root of the rule's slope on a spline, which depends on the values of three rungs. Those values, and x, have
the derivatives of minimisers. ADMM leaves none accurate enough for its Hessian, so each is solved for again, and only
when a derivative is asked for.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..control.ladder import Ladder, LadderCurve, Rung, first_lambda, rung_values
from ..engines.base import State
from ..engines.split import SplitEngine
from ..model.expansion import curve_at
from ..model.problem import Problem
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    directional_derivative,
    safe_divisor,
    stop_gradient,
    without_debug_checks,
)
from ..rules.base import ParameterRule, known_lambda
from ..spectral.curve import Curve
from .continuation import needs_no_curve
from .derivative import Answer, Optimum, hoisted_rule, minimiser


def differentiable(
    problem: Problem, rule: ParameterRule, engine: SplitEngine, state: State, ladder: Ladder | None
) -> Answer:
    """As functions of the problem and the rule."""
    state, known, judge = state._replace(work=None), known_lambda(rule), None
    if known is None:
        example: Curve = LadderCurve.through(problem, state.lam, jnp.ones((3, 4), state.lam.dtype))
        example = curve_at(problem.system, state.x, state.lam) if needs_no_curve(rule) else example
        judge = hoisted_rule(rule, example, state.lam)
    x, lam, criterion = _answer((problem, known, judge), engine, state, ladder)
    if known is not None or needs_no_curve(rule):
        criterion = rule.criterion(curve_at(problem.lagged_model(x), x, lam), lam)
    return x, lam, criterion


@eqx.filter_custom_jvp
def _answer(inputs: Any, engine: SplitEngine, state: State, ladder: Ladder | None) -> Answer:
    return state.x, state.lam, state.criterion


@_answer.def_jvp
@without_debug_checks()
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    inputs, engine, state, ladder = stop_gradient(primals)
    fixed, lams, rungs = inputs[0].without_derivatives(), state.lam[None], None
    if ladder is not None and not needs_no_curve(engine.rule):
        middle = jnp.clip(jnp.rint(ladder.rung_of(state.lam)).astype(jnp.int32), ladder.low + 1, ladder.high - 1)
        rungs = middle + jnp.arange(-1, 2, dtype=jnp.int32)
        lams = jnp.append(lams, ladder.lam_at(rungs))
    xs = _minimisers(fixed, engine, state.x, lams)

    def optimum(x: Vector, lam: Scalar) -> Optimum:
        return Optimum.of(fixed, engine, state._replace(x=x, lam=lam))

    def answer(inputs: Any) -> Answer:
        (problem, lam, judge), at, criterion = inputs, optimum(xs[0], state.lam), state.criterion

        def values(x: Vector, lam: Scalar) -> Rung:
            return _values(problem, engine, lam, optimum(x, stop_gradient(lam)))

        def own_curve(lam: Scalar) -> Curve:
            x = minimiser(problem, lam, at)
            return curve_at(problem.lagged_model(x), x, lam)

        if rungs is not None:
            lams = ladder._replace(first=first_lambda(problem)).lam_at(rungs)
            again = lax.map(lambda pair: values(*pair), (xs[1:], lams))
            # The values are the ladder's own, and their derivatives those of the new solves.
            curve = LadderCurve.through(problem, lams[0], ladder.values[rungs] + (again - stop_gradient(again)))
            lam = _root(lambda lam: judge(curve, lam)[0], state.lam, at.stationary)
            criterion = judge(curve, lam)[1]
        elif judge is not None:
            lam = _root(lambda lam: judge(own_curve(lam), lam)[0], state.lam, at.stationary)
        return minimiser(problem, lam, at), lam, criterion

    return _answer(*primals), directional_derivative(answer, primals[0], tangents[0])


def _minimisers(problem: Problem, engine: SplitEngine, x: Vector, lams: Float[Array, " count"]) -> Vector:
    """For each of `lams`, starting from x, which is near the first."""
    if not engine.trusted and len(lams) == 1:
        return x[None]
    engine = dataclasses.replace(engine, polishes=True, trusted=False, probes=None, show=False)
    warm = dataclasses.replace(problem, x0=x)
    return lax.map(lambda lam: engine.converge(warm, State.start(warm, engine, lam, False)).x, lams)


def _values(problem: Problem, engine: SplitEngine, lam: Scalar, at: Optimum) -> Rung:
    x = minimiser(problem, lam, at)
    values = engine.values(problem, x, lam)
    if engine.probes is not None and at.trace is not None:
        values = values.at[2].set(at.trace.dof(problem.on_active_set(x).homogeneous(), lam))
    return rung_values(problem, x, values if engine.rule.needs_trace else values.at[2].set(1))


def _root(slope: Callable[[Scalar], Scalar], lam: Scalar, stationary: Flag) -> Scalar:
    """`lam`, with the derivative of a root of `slope` if it is `stationary`, and otherwise none."""

    def tangent(rate: Callable[[Scalar], Scalar], change: Scalar) -> Scalar:
        return change * jnp.where(stationary, lam / safe_divisor(rate(lam)), 0)

    return lax.custom_root(slope, lam, lambda _, lam: lam, tangent)
