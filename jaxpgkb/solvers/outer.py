"""The two loops around an engine for quadratic problems: restarts, and the paper's lagged diffusivity."""

import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Scalar, constant, nonzero, norm, when
from ..engines.accuracy import Tolerance
from ..engines.base import Engine, Freedom, State
from ..internals import while_loop
from ..model.problem import Problem
from ..model.system import System
from ..solution import History
from ..status import Code, flag, worst

_PASSES = 60
"""The most passes of lagged diffusivity."""


def begin(problem: Problem, engine: Engine, lam: Scalar, keep_iterates: bool) -> State:
    noise = problem.fidelity.noise
    x = problem.clip(problem.guess * (noise is None or noise.trusts_data) if problem.x0 is None else problem.x0)
    far, zero = jnp.full_like(lam, jnp.inf), jnp.int32(0)
    state = State(
        *(x, lam, far, zero, jnp.bool_(engine.searches), Tolerance(far, far), jnp.bool_(False), zero, zero),
        history=History.empty(engine.max_steps, x, keep_iterates),
        work=None,
        freedom=Freedom(jnp.nan * lam, jnp.nan * lam),
        warm=jnp.bool_(problem.x0 is not None),
    )
    return state._replace(work=engine.start(problem.system, state))


def _one_pass(engine: Engine, system: System, state: State) -> State:
    return engine.improve(system, state, None)._replace(passes=state.passes + 1)


def restart(problem: Problem, engine: Engine, state: State) -> State:
    """Passes on a quadratic problem, until the engine has settled."""
    if engine.direct:  # outside any loop, the samples of a stack share the factorisation
        return _one_pass(engine, problem.system, state)

    def unfinished(state: State) -> Flag:
        spent = state.passes > 2 * engine.max_steps
        return problem.sound & ~state.settled & ~spent & (state.code < Code.NO_CONVERGENCE)

    return lax.while_loop(unfinished, lambda state: _one_pass(engine, problem.system, state), state)


def lag(problem: Problem, engine: Engine, state: State) -> State:
    """Solve afresh with the weights of the last x, until x stops changing. Reverse mode goes through every pass."""
    if problem.quadratic:
        return when(problem.sound, lambda: _one_pass(engine, problem.system, state), state)

    def reweight(old: State) -> State:
        new = _one_pass(engine, problem.at(old.x), old)
        change = constant(norm(new.x - old.x) / nonzero(norm(new.x)))
        return new._replace(settled=(old.passes > 0) & (change <= engine.aim.error))

    def unfinished(state: State) -> Flag:
        return problem.sound & ~state.settled & (state.code < Code.NO_CONVERGENCE)

    state = while_loop(unfinished, reweight, state, max_steps=_PASSES, kind="checkpointed")
    return state._replace(code=worst(state.code, flag(~state.settled, Code.PASSES_NOT_SETTLED)))
