"""The two loops around an engine for quadratic problems: restarts, and the paper's lagged diffusivity."""

from jax import lax

from ..engines.base import Engine, State
from ..model.problem import Problem
from ..model.system import System
from ..plumbing.arrays import Flag, norm, safe_divisor, stop_gradient, when
from ..plumbing.internals import while_loop
from ..status import Code, flag, worst

_PASSES = 60
"""The most passes of lagged diffusivity."""


def _one_pass(engine: Engine, system: System, state: State) -> State:
    return engine.improve(system, state, None)._replace(passes=state.passes + 1)


def restart(problem: Problem, engine: Engine, state: State) -> State:
    """Passes on a quadratic problem, until the engine has settled."""
    if engine.direct:  # outside any loop, the samples of a stack share the factorisation
        return _one_pass(engine, problem.system, state)

    def unfinished(state: State) -> Flag:
        spent = state.passes > 2 * engine.max_steps
        return problem.valid & ~state.settled & ~spent & (state.code < Code.NO_CONVERGENCE)

    return lax.while_loop(unfinished, lambda state: _one_pass(engine, problem.system, state), state)


def lagged_diffusivity(problem: Problem, engine: Engine, state: State) -> State:
    """Solve afresh with the weights of the last x, until x stops changing. Reverse mode goes through every pass."""
    if problem.quadratic:
        return when(problem.valid, lambda: _one_pass(engine, problem.system, state), state)

    def reweight(old: State) -> State:
        # x_{k+1} = argmin |Ax - b|^2 + lam x'M(x_k) x, by the engine's few steps
        new = _one_pass(engine, problem.lagged_model(old.x), old)
        change = stop_gradient(norm(new.x - old.x) / safe_divisor(norm(new.x)))
        return new._replace(settled=(old.passes > 0) & (change <= engine.aim.error))

    def unfinished(state: State) -> Flag:
        return problem.valid & ~state.settled & (state.code < Code.NO_CONVERGENCE)

    state = while_loop(unfinished, reweight, state, max_steps=_PASSES, kind="checkpointed")
    return state._replace(code=worst(state.code, flag(~state.settled, Code.PASSES_NOT_SETTLED)))
