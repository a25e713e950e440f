"""Derivatives of what the ladder found.

lambda is a root of the rule's slope on a spline, which depends on the values of three rungs. Those values, and x, have
the derivatives of minimisers. ADMM leaves none accurate enough for its Hessian, so each is solved for again, and only
when a derivative is asked for.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arrays import Scalar, Vector, constant, nonzero, own_rules
from ..closures import Hoisted
from ..engines.base import State
from ..engines.split import SplitEngine
from ..model.problem import Problem
from ..rules.base import ParameterRule
from ..spectral.curve import Curve, log_derivative
from .derivative import Optimum, curve_at, minimiser, push
from .evidence import estimated_dof
from .ladder import Ladder, first_lambda, on_own_misfit
from .outer import begin
from .rungs import Rungs, summary

Answer = tuple[Vector, Scalar, Scalar]
"""x, lambda and the criterion."""


def differentiable(
    problem: Problem, rule: ParameterRule, engine: SplitEngine, state: State, ladder: Ladder | None
) -> Answer:
    """As functions of the problem and the rule."""
    state, judge = state._replace(work=None), None
    if rule.known is None:
        example: Curve = Rungs.through(problem, state.lam, jnp.ones((3, 4), state.lam.dtype))
        example = curve_at(problem.system, state.x, state.lam) if on_own_misfit(rule) else example
        judge = Hoisted(lambda curve, lam: (rule.slope(curve, lam), rule.criterion(curve, lam)), example, state.lam)
    x, lam, criterion = _answer((problem, rule.known, judge), engine, state, ladder)
    if rule.known is not None or on_own_misfit(rule):
        criterion = rule.criterion(curve_at(problem.at(x), x, lam), lam)
    return x, lam, criterion


@eqx.filter_custom_jvp
def _answer(inputs: Any, engine: SplitEngine, state: State, ladder: Ladder | None) -> Answer:
    return state.x, state.lam, state.criterion


@_answer.def_jvp
@own_rules()
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    inputs, engine, state, ladder = constant(primals)
    fixed, lams, rungs = inputs[0].fixed(), state.lam[None], None
    if ladder is not None and not on_own_misfit(engine.rule):
        first = first_lambda(fixed)
        middle = jnp.clip(jnp.rint(ladder.rung_of(first, state.lam)).astype(jnp.int32), ladder.low + 1, ladder.high - 1)
        rungs = middle + jnp.arange(-1, 2, dtype=jnp.int32)
        lams = jnp.append(lams, ladder.lam_at(first, rungs))
    xs = _minimisers(fixed, engine, state.x, lams)

    def optimum(x: Vector, lam: Scalar) -> Optimum:
        return Optimum.of(fixed, engine, state._replace(x=x, lam=lam))

    def answer(inputs: Any) -> Answer:
        (problem, lam, judge), at, criterion = inputs, optimum(xs[0], state.lam), state.criterion

        def values(x: Vector, lam: Scalar) -> Float[Array, "4"]:
            return _values(problem, engine, lam, optimum(x, constant(lam)))

        def own_curve(lam: Scalar) -> Curve:
            x = minimiser(problem, lam, at)
            return curve_at(problem.at(x), x, lam)

        if rungs is not None:
            lams = ladder.lam_at(first_lambda(problem), rungs)
            again = lax.map(lambda pair: values(*pair), (xs[1:], lams))
            curve = Rungs.through(problem, lams[0], ladder.values[rungs] + (again - constant(again)))
            lam = _root(Hoisted(lambda lam: judge(curve, lam)[0], state.lam), state.lam, at.stationary)
            criterion = judge(curve, lam)[1]
        elif judge is not None:
            lam = _root(Hoisted(lambda lam: judge(own_curve(lam), lam)[0], state.lam), state.lam, at.stationary)
        return minimiser(problem, lam, at), lam, criterion

    return _answer(*primals), push(answer, primals[0], tangents[0])


def _minimisers(problem: Problem, engine: SplitEngine, x: Vector, lams: Float[Array, " count"]) -> Vector:
    """For each of `lams`, starting from x, which is near the first."""
    if not engine.trusted and len(lams) == 1:
        return x[None]
    engine, warm = (
        dataclasses.replace(engine, polishes=True, trusted=False, probes=None, show=False),
        dataclasses.replace(problem, x0=x),
    )
    return lax.map(lambda lam: engine.converge(warm, begin(warm, engine, lam, False)).x, lams)


def _values(problem: Problem, engine: SplitEngine, lam: Scalar, at: Optimum) -> Float[Array, "4"]:
    x = minimiser(problem, lam, at)
    values = engine.values(problem, x, lam)
    if engine.probes is not None:
        values = values.at[2].set(estimated_dof(problem.on_active_set(x).homogeneous(), engine.probes, lam, at)[0])
    return summary(problem, x, values if engine.rule.needs_trace else values.at[2].set(1))


@eqx.filter_custom_jvp
def _root(slope: Hoisted, lam: Scalar, stationary: Any) -> Scalar:
    """`lam`, with the derivative of a root of `slope` if it is `stationary`, and otherwise none."""
    return lam


@_root.def_jvp
@own_rules()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (slope, _, stationary), lam = primals, _root(*primals)
    factor = jnp.where(stationary, -lam / nonzero(log_derivative(slope, lam)), 0)
    return lam, factor * push(lambda slope: slope(lam), slope, tangents[0])
