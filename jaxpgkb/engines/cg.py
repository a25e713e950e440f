"""A known lambda needs no subspace: preconditioned CG, checked by its true residual."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..inverse.base import Inverse
from ..inverse.cg import cg_step_limit
from ..model.checks import definite_margin
from ..model.system import System
from ..plumbing.arrays import Scalar, dot, eps, norm, safe_divisor
from ..status import Code, flag, worst
from .accuracy import PENALTY_RTOL, InverseNorm, Tolerance, rounding_floor
from .base import Engine, State

_CHECK = 0.1
"""The main run stops this factor short of the tolerance. The run that finishes the job then measures the error."""
_MARGIN = 0.5
"""A run aims this far inside the tolerance, so as not to need another for a near miss."""


class _Work(NamedTuple):
    inverse_norm: InverseNorm
    best: Scalar
    """The least residual so far."""


class CGEngine(Engine):
    """A pass finds the true residual and, unless it is small enough, makes one run of CG on it."""

    name: ClassVar[str] = "cg"
    preconditioner: Inverse
    thorough: bool = eqx.field(static=True)
    """Whether to run every correction to the end, so that its length is the error."""

    def start(self, system: System, state: State) -> _Work:
        return _Work(InverseNorm(jnp.zeros_like(state.lam)), jnp.full_like(state.lam, jnp.inf))

    def inverse(self, system: System, state: State) -> Inverse:
        return self.preconditioner

    def improve(self, system: System, state: State, scope: None = None) -> State:
        x, lam, (inverse_norm, best) = state.x, state.lam, state.work
        misfit, Mx = system.b - system.A.mv(x), system.M.mv(x)
        r = system.A.rmv(misfit) - lam * Mx  # A'b - G x
        r_norm, x_norm, energy = norm(r), norm(x), dot(x, Mx)
        state = self.record(state, state.steps > 0, dot(misfit, misfit), lam * energy, x)

        reached = Tolerance(
            r_norm / system.gradient_norm(lam), inverse_norm.error(system, lam, r_norm) / safe_divisor(x_norm)
        )
        measured = inverse_norm.largest > 0
        rounded = r_norm <= rounding_floor(system, lam, norm(system.b), x_norm, state.passes)
        stalled = measured & ~(r_norm < best / 2)
        met = (reached.over(self.aim) <= 1) & (r_norm <= PENALTY_RTOL * norm(lam * Mx))
        settled = met | (measured & rounded) | stalled | (state.steps >= self.max_steps)

        # x += s, where G s = r
        rtol, max_steps = self._effort(state, reached)
        s = self.inverse(system, state).approximate(system, lam, r, rtol, jnp.where(settled, 0, max_steps))
        s_norm = norm(s)
        # On mere rounding error, a breakdown or a step as long as x is the sign of a singular G.
        broke = ~jnp.isfinite(s_norm) | (rounded & (s_norm > x_norm))
        s, s_norm, settled = jnp.where(broke, 0, s), jnp.where(broke, 0, s_norm), settled | (broke & rounded)
        failed = (broke & ~rounded) | (stalled & (reached.residual > eps(lam) ** 0.25))
        indefinite = energy < -definite_margin(x) * system.m_norm * x_norm**2
        # The first run is ruled by the large eigenvalues of G, so it says nothing of |G^-1|.
        learnt = jnp.where(
            settled | (state.steps == 0), inverse_norm.largest, inverse_norm.after(lam, r_norm, s_norm).largest
        )
        return state._replace(
            x=x + s,
            code=worst(flag(failed, Code.NO_CONVERGENCE), flag(indefinite, Code.INDEFINITE_M)),
            reached=reached,
            settled=settled,
            steps=state.steps + (s_norm > eps(lam) ** 0.75 * x_norm),  # a run that only confirms x is no step
            work=_Work(InverseNorm(learnt), jnp.minimum(best, r_norm)),
        )

    def _effort(self, state: State, reached: Tolerance) -> tuple[Scalar | float, int]:
        """The tolerance and the limit of the next run."""
        known = jnp.where(
            state.work.inverse_norm.largest > 0, reached.over(self.aim), reached.residual / self.aim.residual
        )
        later = eps(state.lam) ** 0.6 if self.thorough else jnp.minimum(_MARGIN / known, _CHECK)
        first = jnp.minimum(_MARGIN * self.aim.residual / _CHECK / reached.residual, _CHECK)
        rtol = jnp.where(state.steps == 0, first, later)
        return jnp.maximum(rtol, eps(rtol)), cg_step_limit(state.x)
