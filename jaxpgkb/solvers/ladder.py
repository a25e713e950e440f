"""Where lambda goes, if the problem is not quadratic.

The engine solves on a ladder of lambdas, each rung from the one before. Their misfits, penalties and dof make a
`Curve`, and the ladder grows until the rule's choice on that curve lies well inside it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arrays import Flag, Index, Scalar, dot, eps, magnitude, nonzero, norm, put, scattered, select
from ..engines.base import Freedom, State
from ..engines.split import SplitEngine
from ..model.problem import Problem
from ..model.system import System, balance
from ..rules.base import ParameterRule
from ..spectral.curve import log_derivative
from ..status import Code, Outcome
from .derivative import curve_at
from .rungs import RUNG, Rungs, evenness_of, summary

_FIRST = 0.2
"""The first rung, beside the lambda that balances A and the penalty on noise as large as x."""
_REACH = {True: 1.25, False: 1.0}
"""The power of eps, beside the first rung, at which the ladder ends: with a factorisation, and without."""
_MARGIN = {True: 2.5, False: 0.51}
"""The rungs wanted on each side of the choice. The spline needs half of one; cheap ones also step over a ripple."""
_IDLE = 0.01
"""A penalty that is below this share of one datum's misfit has no more effect, at either end."""
_EXACT = 0.7
"""The power of eps, beside |b|, at which a residual is that of data with no noise."""
_STRIDE = 10
"""A known lambda is approached by such factors, since an active set changes slowly."""
_SECANT_STEPS = 20
"""More than a root ever takes."""
_SMOOTH = 4, 0.01
"""So many degrees of freedom, and this share of the data, make a smooth fit."""
_EVEN = 0.5
"""A is near the identity if it keeps this much of the power of noise."""


class Ladder(NamedTuple):
    """Rung j of `values` has the lambda `first_lambda` exp(RUNG (j - middle))."""

    state: Any
    """The engine's, while the ladder grows."""
    values: Float[Array, "rungs 4"]
    low: Index
    high: Index
    """The rungs from `low` to this have been solved."""
    next: Index
    """The one to solve now; -1 for none."""
    lam: Scalar
    code: Outcome
    """The rule's choice."""

    def lam_at(self, first: Scalar, rung: Scalar | Index | float) -> Scalar:
        return first * jnp.exp(RUNG * (jnp.asarray(rung, first.dtype) - len(self.values) // 2))

    def rung_of(self, first: Scalar, lam: Scalar) -> Scalar:
        return jnp.log(lam / first) / RUNG + len(self.values) // 2

    def curve(self, problem: Problem, first: Scalar) -> Rungs:
        filled = self.values[jnp.clip(jnp.arange(len(self.values)), self.low, self.high)]
        return Rungs.through(problem, self.lam_at(first, 0), filled)


def first_lambda(problem: Problem) -> Scalar:
    """Above most answers. The rungs move with it, so it is smooth in the problem, and scales as lambda does."""
    system, dtype = problem.system, problem.system.b.dtype
    if problem.term is None:
        return _FIRST * balance(system.A, system.M, dtype)
    v = scattered(system.A.in_shape, dtype)
    image = system.A.mv(v)
    size = nonzero(norm(system.b)) * nonzero(norm(image)) / nonzero(norm(system.A.rmv(image))) / v.size**0.5
    return _FIRST * balance(system.A, problem.lagged(size * v), dtype)


def on_own_misfit(rule: ParameterRule) -> bool:
    """Whether one minimiser tells the rule's slope, with no curve. Its root can then be found exactly."""
    return not rule.needs_trace and rule.order <= 1


def choose(problem: Problem, engine: SplitEngine, state: State) -> tuple[State, Ladder]:
    """The minimiser at the rule's lambda, and the ladder that led there."""
    noise, system = problem.fidelity.noise, problem.system
    if noise is not None and problem.term is None and engine.admm is None:
        state = state._replace(lam=jnp.where(state.warm, state.lam, _smooth(system, engine, state.lam)))
    if noise is None or not noise.starts_plain:
        return _choose(problem, engine, state)

    # From a flat x, sharp features would pass for outliers. Least squares fits them, and unless A is near the
    # identity it cannot fit the outliers.
    def fit(i: Index, carry: tuple[State, Ladder]) -> tuple[State, Ladder]:
        fidelity = dataclasses.replace(problem.fidelity, ignores_noise=i == 0)
        return _choose(dataclasses.replace(problem, fidelity=fidelity), engine, carry[0])

    skip = state.warm | (evenness_of(system) > _EVEN)
    return lax.fori_loop(skip.astype(jnp.int32), jnp.int32(2), fit, (state, _empty(engine, state)._replace(state=None)))


def _smooth(system: System, engine: SplitEngine, lam: Scalar) -> Scalar:
    """A lambda at which few degrees of freedom are left. Near interpolation, a noise model learns nothing."""

    def rough(carry: tuple[Scalar, Index]) -> Flag:
        return (engine.newton.dof(system, carry[0]) > _SMOOTH[0] + _SMOOTH[1] * system.size) & (carry[1] < most)

    most = -math.log(eps(lam), _STRIDE)
    return lax.while_loop(rough, lambda carry: (_STRIDE * carry[0], carry[1] + 1), (lam, jnp.int32(0)))[0]


def _empty(engine: SplitEngine, state: State) -> Ladder:
    half = math.ceil(-_REACH[engine.admm is None] * math.log(eps(state.lam)) / RUNG)
    zero = jnp.int32(0)
    return Ladder(state, jnp.ones((2 * half + 1, 4), state.lam.dtype), zero, zero, zero, state.lam, state.code)


def _choose(problem: Problem, engine: SplitEngine, state: State) -> tuple[State, Ladder]:
    first, exact, ladder = first_lambda(problem), engine.admm is None, _empty(engine, state)
    # Above a lambda that was given; but below that of least squares, which would smooth features into outliers.
    start = jnp.rint(ladder.rung_of(first, state.lam)).astype(jnp.int32) + state.warm - (state.steps > 0)
    start, margin = jnp.clip(start, 2, len(ladder.values) - 1), _MARGIN[exact and not on_own_misfit(engine.rule)]

    def extend(ladder: Ladder) -> Ladder:
        # Under vmap this runs for a finished sample too. It gets an easy lambda and no steps, or the rest would wait.
        j, steps = select(unfinished(ladder), (ladder.next, ladder.state.steps), (ladder.high, engine.max_steps))
        state = ladder.state._replace(lam=ladder.lam_at(first, j), held=jnp.bool_(True), steps=steps)
        state, values = engine.rung(problem, state)
        low, high = jnp.minimum(ladder.low, j), jnp.maximum(ladder.high, j)
        ladder = Ladder(
            state, put(ladder.values, j, summary(problem, state.x, values)), low, high, j, ladder.lam, ladder.code
        )
        reach = ladder.lam_at(first, low + 0.5), ladder.lam_at(first, high - 0.5)
        lam, code = engine.rule.choose(ladder.curve(problem, first), *reach)
        return _planned(ladder._replace(lam=lam, code=code), ladder.rung_of(first, lam), problem, margin)

    def unfinished(ladder: Ladder) -> Flag:
        return problem.sound & (ladder.next >= 0) & (ladder.state.steps < engine.max_steps)

    ladder = lax.while_loop(unfinished, extend, ladder._replace(low=start, high=start, next=start))
    curve, state = ladder.curve(problem, first), ladder.state._replace(lam=ladder.lam, code=ladder.code)
    state = state._replace(held=ladder.next >= 0)
    if on_own_misfit(engine.rule):
        state = _to_root(problem, engine, state, log_derivative(lambda lam: engine.rule.slope(curve, lam), state.lam))
    else:
        state = engine.converge(problem, state)
        state = state._replace(criterion=engine.rule.criterion(curve, state.lam))
    if exact:
        dof = engine.values(problem, state.x, state.lam)[2]
    else:  # undo the scaling in `summary`
        dof = curve.dof(state.lam) * problem.fidelity.informative(problem.fidelity.fit(state.x).residual)
    return state._replace(freedom=Freedom(dof, problem.system.size - dof)), ladder._replace(state=None)


def _planned(ladder: Ladder, choice: Scalar, problem: Problem, margin: float) -> Ladder:
    """With its next rung: towards the choice, or if the rule is not content, wherever the curve can still change."""
    low, high, (bottom, top) = ladder.low, ladder.high, (ladder.values[j] for j in (ladder.low, ladder.high))
    system, x = problem.system, ladder.state.x

    def idle(values: Float[Array, "4"]) -> Flag:
        return ~(values[1] * system.size > _IDLE * values[0])

    # With many data left over, an exact fit shows that there is no noise, and that the least lambda is right.
    fitted = bottom[0] <= eps(bottom) ** (2 * _EXACT) * dot(system.b, system.b)
    used = bottom[2]
    if problem.bounds is not None:  # nothing presses on the bounds then, so dof counts the unknowns that lie on them
        room = jnp.minimum(x - problem.bounds[0], problem.bounds[1] - x)
        used = jnp.minimum(used, jnp.sum(room > eps(x) ** 0.5 * magnitude(x)))
    noiseless = fitted & (choice < low + 1) & ~(used > system.size / 2) | (top[0] == 0)
    code = jnp.where(noiseless & (ladder.code == Code.FLAT_CRITERION), Code.SUCCESS, ladder.code)
    # A penalty that is idle and falls with lambda is at the lower end; one that rises is at the upper end.
    falls = bottom[1] <= ladder.values[low + 1, 1]
    rises = top[1] <= ladder.values[high - 1, 1]
    down = (low > 0) & ~fitted & ~(idle(bottom) & falls)
    up = (high < len(ladder.values) - 1) & ~(idle(top) & rises)
    near_top, near_bottom, unhappy = choice > high - margin, choice < low + margin, code != Code.SUCCESS
    down = (high - low < 2) | (down & (near_bottom | (unhappy & ~(near_top & up))))
    up &= near_top | unhappy
    return ladder._replace(next=jnp.where(down, low - 1, jnp.where(up, high + 1, -1)), code=code)


def _to_root(problem: Problem, engine: SplitEngine, state: State, rate: Scalar) -> State:
    """The secant method on the rule's slope, in log(lam). `rate` is the first estimate of that slope's derivative."""

    def advance(carry: tuple[State, Scalar, Scalar, Scalar, Index]) -> tuple[State, Scalar, Scalar, Scalar, Index]:
        state, move, before, rate, count = carry
        state = engine.converge(problem, state._replace(lam=state.lam * jnp.exp(move)))
        slope = engine.rule.slope(curve_at(problem.at(state.x), state.x, state.lam), state.lam)
        rate = jnp.where(move == 0, rate, jnp.clip((slope - before) / nonzero(move), rate / 2, 2 * rate))
        move = jnp.clip(-slope / nonzero(rate), -RUNG, RUNG) * (state.code == Code.SUCCESS)
        return state, move, slope, rate, count + 1

    def unfinished(carry: tuple[State, Scalar, Scalar, Scalar, Index]) -> Flag:
        state, move, *_, count = carry
        enough = jnp.maximum(engine.aim.error if engine.trusted else engine.aim.error / 10, state.reached.error)
        return (count == 0) | ((jnp.abs(move) > enough) & (count < _SECANT_STEPS))

    zero = jnp.zeros_like(rate)
    return lax.while_loop(unfinished, advance, (state, zero, zero, rate, jnp.int32(0)))[0]


def reach(problem: Problem, engine: SplitEngine, state: State) -> State:
    """The minimiser at `state.lam`."""
    if engine.admm is not None or problem.bounds is None:
        return engine.converge(problem, state)
    goal, first = state.lam, first_lambda(problem)

    def advance(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        lam = jnp.maximum(carry[1] / _STRIDE, goal)
        return engine.converge(problem, carry[0]._replace(lam=lam)), lam

    start = _STRIDE * jnp.where(state.warm, goal, jnp.maximum(first / _STRIDE, goal))
    return lax.while_loop(lambda carry: problem.sound & (carry[1] > goal), advance, (state, start))[0]
