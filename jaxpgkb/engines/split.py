"""The engine for edges, sparsity, bounds and noise models. It finds x at a given lambda, and never moves lambda.

ADMM does the work on a large problem, and Newton's method finishes where more than ADMM's three digits are
wanted. Where G can be factorised, a step of either costs one factorisation, so Newton's method runs alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..inverse.base import Inverse
from ..inverse.cg import cg_step_limit
from ..inverse.probed import Probed
from ..model.problem import Problem
from ..model.system import System
from ..plumbing.arrays import Flag, Scalar, T, Vector, dot, eps, norm, safe_divisor
from ..spectral.table import Values
from .accuracy import Extrapolation, Tolerance
from .admm import ADMM, Run
from .base import Engine, State
from .newton import Newton

_RUNG_LOOSENESS = 10
"""How much less accurate than x the values on a rung may be."""
_RUNG_EFFORT = 0.045
"""The most steps of ADMM on a rung, times the tolerance on x: 15 by default. The next rung goes on from there."""
_MOST_STEPS = 100
"""The most steps on any rung, and the most of ADMM if Newton's method can take over."""
_FINEST = 1e-4
"""The least error that ADMM tries for. Beyond it, Newton's method is faster."""
_ADAPTATION, _DECAY = 0.5, 0.985
"""The first `adaptation` of rho, and the factor on that at each step. Convergence is proved for a rho that settles."""
_NEWTON_RTOL, _NEWTON_STEPS = 0.03, 200
"""For CG on the Hessian of a large problem."""


class SplitEngine(Engine):
    name: ClassVar[str] = "split"
    admm: ADMM | None
    """None if `newton` is a factorisation."""
    newton: Inverse
    """For the Hessian: in Newton's method, and in derivatives."""
    probes: Inexact[Array, "probes *m"] | None
    factorise: Callable[[System], Inverse] = eqx.field(static=True)
    """For a determinant, if there are no probes."""
    polishes: bool = eqx.field(static=True)
    """Whether Newton's method is compiled in, to follow ADMM."""
    trusted: bool = eqx.field(static=True)
    """Whether ADMM's own estimate of its error will do."""
    thorough: bool = eqx.field(static=True)
    """Whether Newton's solves run to the end."""
    users_engine: Engine | None = None
    """A user's engine for quadratic problems. Newton's method then solves with its `inverse`."""

    def improve(self, system: System, state: State, scope: None = None) -> State:
        raise TypeError("The split engine takes the whole problem, in `rung` and `converge`.")

    def inverse(self, system: System, state: State) -> Inverse:
        return self.newton.refit(system) if self.users_engine is None else self.users_engine.inverse(system, state)

    def trace(self, system: System, state: State | None) -> Inverse:
        if self.probes is None:
            return self.factorise(system)
        return Probed(self.newton if state is None else self.inverse(system, state), self.probes, self.aim.residual)

    @property
    def _probe_count(self) -> int:
        return 0 if self.probes is None else len(self.probes)

    def storage(self, m: int, n: int) -> int:
        return 0 if self.admm is None else (m + 2 * n) * 2 * (1 + self._probe_count)

    def start(self, system: System, state: State) -> Run | None:
        return None if self.admm is None else self.admm.start(state.x, state.lam, self._probe_count)

    def rung(self, problem: Problem, state: State) -> tuple[State, Values]:
        """x at `state.lam`, as accurately as a rule needs its values."""
        state = state._replace(settled=jnp.bool_(False))
        if self.admm is not None:
            return self._admm(problem, state, jnp.minimum(_RUNG_EFFORT / self.aim.error, _MOST_STEPS), rough=True)
        state = self._newton(problem, state, _MOST_STEPS)
        return state, self.values(problem, state.x, state.lam)

    def converge(self, problem: Problem, state: State) -> State:
        """x at `state.lam`, to the tolerance."""
        far = jnp.full_like(state.lam, jnp.inf)
        state = unknown = state._replace(settled=jnp.bool_(False), reached=Tolerance(far, far))
        if self.admm is not None:
            most = jnp.minimum(_MOST_STEPS, (self.max_steps - state.steps) // 2) if self.polishes else self.max_steps
            state = self._admm(problem, state, most, rough=False)[0]
            state = state if self.trusted else state._replace(settled=unknown.settled, reached=unknown.reached)
        return self._newton(problem, state, self.max_steps) if self.polishes else state

    def values(self, problem: Problem, x: Vector, lam: Scalar) -> Values:
        """Those of a minimiser, with their derivatives. Without a factorisation, dof is NaN."""
        system = problem.lagged_model(x)
        residual, exact = system.b - system.A.mv(x), self.admm is None and self.rule.needs_trace
        dof = self.newton.dof(problem.on_active_set(x), lam) if exact else jnp.full_like(lam, jnp.nan)
        return jnp.stack([dot(residual, residual), lam * problem.penalty(x), dof])

    def _repeat(
        self, problem: Problem, step: Callable[[State, T], tuple[State, T]], state: State, carry: T, most: Any
    ) -> tuple[State, T]:
        """Steps until the state has settled, and at `most` so many."""
        limit = jnp.minimum(state.steps + most, self.max_steps)

        def unfinished(pair: tuple[State, T]) -> Flag:
            return problem.valid & ~pair[0].settled & (pair[0].steps < limit)

        return lax.while_loop(unfinished, lambda p: step(p[0]._replace(steps=p[0].steps + 1), p[1]), (state, carry))

    def _admm(self, problem: Problem, state: State, most: Any, rough: bool) -> tuple[State, Values]:
        """ADMM, until x has converged; or if `rough`, until the values have."""
        assert self.admm is not None
        admm = dataclasses.replace(self.admm, problem=problem)
        lam, run = state.lam, state.work if rough else state.work._replace(tangents=None)

        def step(
            state: State, carry: tuple[Run, Values, Extrapolation]
        ) -> tuple[State, tuple[Run, Values, Extrapolation]]:
            old, before, progress = carry
            run, values = admm.step(old, lam, self.probes, _ADAPTATION * _DECAY**progress.steps)
            x = admm.feasible(run.iterate)
            change = norm(x - admm.feasible(old.iterate)) / safe_divisor(norm(x))
            progress = progress.after(change, admm.system(old.scales).m_norm)
            settled = progress.error <= jnp.maximum(self.aim.error, _FINEST)
            if rough:  # each beside what it is added to in a rule
                sizes = jnp.stack([values[0], values[0] + values[1], (problem.system.size - values[2]) / 2])
                settled |= ~jnp.any(
                    jnp.abs(values - before) * progress.to_come > _RUNG_LOOSENESS * self.aim.error * sizes
                )
            state = state._replace(reached=Tolerance(0 * lam, progress.error), settled=settled & (progress.steps > 1))
            return self.record(state, jnp.bool_(True), values[0], values[1], x), (run, values, progress)

        start = run, jnp.ones(3, lam.dtype), Extrapolation.start(lam)
        new, (run, values, _) = self._repeat(problem, step, state._replace(work=None), start, most)
        x = jnp.where(new.steps > state.steps, admm.feasible(run.iterate), state.x)
        return new._replace(x=x, work=run if rough else run._replace(tangents=state.work.tangents)), values

    def _newton(self, problem: Problem, state: State, most: int) -> State:
        """Newton's method."""
        lam = state.lam
        effort = (eps(lam) ** 0.5, cg_step_limit(state.x)) if self.thorough else (_NEWTON_RTOL, _NEWTON_STEPS)

        def solve(system: System, x: Vector, r: Vector) -> Vector:
            return self.inverse(system, state).correction(system, lam, x, r, *effort)

        def step(state: State, newton: Newton) -> tuple[State, Newton]:
            newton = newton.step(problem, lam, solve)
            x, settled = newton.x, (newton.reached.over(self.aim) <= 1) | newton.stalled
            residual = problem.fidelity.fit(x).standardised / problem.system.unit
            state = state._replace(reached=newton.reached, settled=settled)
            return self.record(state, jnp.bool_(True), dot(residual, residual), lam * problem.penalty(x), x), newton

        start = Newton.start(problem, state.x, state.warm | (state.steps > 0))
        new, newton = self._repeat(problem, step, state._replace(work=None), start, most)
        return new._replace(x=newton.x, work=state.work)
