"""The outer method for a problem that is not quadratic: solve at one lambda after another, each from the last."""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax

from ..control.ladder import RUNG, Ladder, first_lambda, noise_gain
from ..control.search import polish
from ..engines.base import State
from ..engines.split import SplitEngine
from ..model.expansion import curve_at
from ..model.problem import Problem
from ..model.system import System
from ..plumbing.arrays import Flag, Index, Scalar, eps, safe_divisor, select
from ..rules.base import ParameterRule
from ..spectral.curve import log_derivative
from ..status import Code

_REACH = {True: 1.25, False: 1.0}
"""The power of eps, beside the first rung, at which the ladder ends: with a factorisation, and without."""
_MARGIN = {True: 2.5, False: 0.51}
"""The rungs wanted on each side of the choice. The spline needs half of one; cheap ones also step over a ripple."""
_STRIDE = 10
"""A known lambda is approached by such factors, since an active set changes slowly."""
_SMOOTH_DOF, _SMOOTH_SHARE = 4, 0.01
"""So many degrees of freedom, and this share of the data, make a smooth fit."""
_NEAR_IDENTITY = 0.5
"""The `noise_gain` above which A can reproduce a spike."""


def continuation(problem: Problem, engine: SplitEngine, state: State) -> tuple[State, Ladder | None]:
    """The minimiser at the rule's lambda, and the ladder that led there."""
    if not engine.searches:
        return _descend(problem, engine, state), None
    noise, system = problem.fidelity.noise, problem.system
    if noise is not None and problem.term is None and engine.admm is None:
        state = state._replace(lam=jnp.where(state.warm, state.lam, _smooth_lambda(system, engine, state.lam)))
    if noise is None or not noise.starts_plain:
        return _climb(problem, engine, state)

    # From a flat x, sharp features would pass for outliers. So turn 0 is least squares, which fits them, and unless A
    # is near the identity cannot fit the outliers.
    def fit(turn: Index, carry: tuple[State, Ladder]) -> tuple[State, Ladder]:
        fidelity = dataclasses.replace(problem.fidelity, ignores_noise=turn == 0)
        return _climb(dataclasses.replace(problem, fidelity=fidelity), engine, carry[0])

    skip = state.warm | (noise_gain(system) > _NEAR_IDENTITY)
    return lax.fori_loop(skip.astype(jnp.int32), jnp.int32(2), fit, (state, _new_ladder(state.lam, engine, state)))


def needs_no_curve(rule: ParameterRule) -> bool:
    """Whether one minimiser tells the rule's slope. Its root can then be found exactly."""
    return not rule.needs_trace and rule.order <= 1


def _smooth_lambda(system: System, engine: SplitEngine, lam: Scalar) -> Scalar:
    """One at which few degrees of freedom are left. Near interpolation, the residual says nothing of the noise."""

    def rough(carry: tuple[Scalar, Index]) -> Flag:
        return (engine.newton.dof(system, carry[0]) > _SMOOTH_DOF + _SMOOTH_SHARE * system.size) & (carry[1] < most)

    most = -math.log(eps(lam), _STRIDE)
    return lax.while_loop(rough, lambda carry: (_STRIDE * carry[0], carry[1] + 1), (lam, jnp.int32(0)))[0]


def _new_ladder(first: Scalar, engine: SplitEngine, state: State) -> Ladder:
    # Above a lambda that was given; but below that of least squares, which would smooth features into outliers.
    above = state.warm.astype(jnp.int32) - (state.steps > 0)
    return Ladder.start(first, _REACH[engine.admm is None], state.lam, above)


def _climb(problem: Problem, engine: SplitEngine, state: State) -> tuple[State, Ladder]:
    """Solve on the rungs that the ladder asks for, and then at the rule's choice."""
    rule, factorised = engine.rule, engine.admm is None
    margin = _MARGIN[factorised and not needs_no_curve(rule)]

    def unfinished(carry: tuple[State, Ladder]) -> Flag:
        return problem.valid & (carry[1].next >= 0) & (carry[0].steps < engine.max_steps)

    def solve_rung(carry: tuple[State, Ladder]) -> tuple[State, Ladder]:
        state, ladder = carry
        # Under vmap this runs for a finished sample too. It gets an easy lambda and no steps, or the rest would wait.
        j, steps = select(unfinished(carry), (ladder.next, state.steps), (ladder.high, jnp.int32(engine.max_steps)))
        state = state._replace(lam=ladder.lam_at(j), lam_clipped=jnp.bool_(True), steps=steps)
        state, values = engine.rung(problem, state)
        return state, ladder.extended(problem, rule, j, state.x, values, margin)

    state, ladder = lax.while_loop(unfinished, solve_rung, (state, _new_ladder(first_lambda(problem), engine, state)))
    curve, state = ladder.curve(problem), state._replace(lam=ladder.lam, code=ladder.code, lam_clipped=ladder.next >= 0)
    if needs_no_curve(rule):
        state = _secant(problem, engine, state, log_derivative(lambda lam: rule.slope(curve, lam), state.lam))
    else:
        state = engine.converge(problem, state)._replace(criterion=rule.criterion(curve, state.lam))
    if factorised:
        dof = engine.values(problem, state.x, state.lam)[2]
    else:  # undo the scaling in `rung_values`
        dof = curve.dof(state.lam) * problem.fidelity.informative(problem.fidelity.fit(state.x).residual)
    return state._replace(dof=dof, residual_dof=problem.system.size - dof), ladder


def _secant(problem: Problem, engine: SplitEngine, state: State, rate: Scalar) -> State:
    """Polish lambda to the root of the rule's slope. `rate` is an estimate of that slope's derivative in log(lam)."""

    def look(seen: tuple[State, Scalar, Scalar], lam: Scalar) -> tuple[tuple[State, Scalar, Scalar], Scalar, Scalar]:
        old, old_slope, rate = seen
        state, moved = engine.converge(problem, old._replace(lam=lam)), jnp.log(lam / old.lam)
        slope = engine.rule.slope(curve_at(problem.lagged_model(state.x), state.x, lam), lam)
        # log(lam) -= slope / rate, where the rate is that of the secant, within a factor of 2 of the last
        rate = jnp.where(lam == old.lam, rate, jnp.clip((slope - old_slope) / safe_divisor(moved), rate / 2, 2 * rate))
        move = jnp.clip(-slope / safe_divisor(rate), -RUNG, RUNG) * (state.code == Code.SUCCESS)
        near_enough = jnp.maximum(engine.aim.error if engine.trusted else engine.aim.error / 10, state.reached.error)
        return (state, slope, rate), lam * jnp.exp(move), near_enough

    return polish(look, (state, jnp.zeros_like(rate), rate), state.lam)[0][0]


def _descend(problem: Problem, engine: SplitEngine, state: State) -> State:
    """The minimiser at `state.lam`."""
    if engine.admm is not None or problem.bounds is None:
        return engine.converge(problem, state)
    goal, first = state.lam, first_lambda(problem)

    def advance(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        lam = jnp.maximum(carry[1] / _STRIDE, goal)
        return engine.converge(problem, carry[0]._replace(lam=lam)), lam

    start = _STRIDE * jnp.where(state.warm, goal, jnp.maximum(first / _STRIDE, goal))
    return lax.while_loop(lambda carry: problem.valid & (carry[1] > goal), advance, (state, start))[0]
