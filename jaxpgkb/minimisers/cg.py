"""The minimiser of a quadratic problem at a known lambda, by preconditioned CG and iterative refinement.

With G = A'A + lam M, each step is a run of CG on G s = r, where r is the true residual of the normal equations,
followed by x += s. The first run does most of the work. Later runs finish it, and their ratios |s| / |r| estimate
|G^-1|, which turns the residual into an error.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..linear.base import Preconditioner
from ..linear.cg import step_limit
from ..plumbing.arrays import Flag, Index, Scalar, Vector, dot, eps, literal, norm, safe_divisor, select, where
from ..problem.checks import definite_margin
from ..problem.scaled import ScaledProblem, System
from ..solution import Code, flag, worst
from .accuracy import PENALTY_RTOL, InverseNorm, Tolerance, rounding_floor
from .base import Iterate, Minimiser

_SHORTFALL = 0.1
"""The first run stops when the tolerance is this share of its residual, so that a second run, which finishes the job,
can measure the error. No run is asked to reduce its residual by less than this factor."""
_MARGIN = 0.5
"""A run is asked for this share of the tolerance, so that a near miss does not call for another run."""
_FAILURE_POWER = 0.25
"""A solve that stalls with a relative residual above this power of eps has failed, since rounding cannot explain it."""
_EARLY_REDUCTION = 0.03
"""The factor by which a solve that stops early reduces the residual of its start. In the stages of a `LearnedPenalty`,
a tenth of it gains under 0.01 dB."""


class _RefinementState(NamedTuple):
    """What `Refinement` carries from one run of CG to the next."""

    r: Vector
    """A'b - G x."""
    r_norm: Scalar
    inverse_norm: InverseNorm
    runs: Index


class Refinement(Minimiser):
    """Iterative refinement, in which each step is a run of preconditioned CG."""

    engine: ClassVar[str] = "cg"
    preconditioner: Preconditioner
    loosest: float = eqx.field(static=True, default=_SHORTFALL)
    """The largest relative tolerance of a run after the first. With a tiny value, the length of such a run is the true
    error."""
    budget: int | None = eqx.field(static=True, default=None)
    """The most iterations of CG. If it is given, there is only one run."""
    stops_early: Flag | None = None
    """Whether there is one short run, from a start that is already within the noise in x. None means never."""

    def to_within(self, error: Scalar) -> "Refinement":
        return dataclasses.replace(self, stops_early=error > 0)

    def within(self, steps: int) -> "Refinement":
        return dataclasses.replace(self, budget=steps)

    def begin(self, problem: ScaledProblem, lam: Scalar, x: Vector, near: Flag) -> _RefinementState:
        system = problem.system
        r = system.A.rmv(system.b) if problem.x0 is None else system.descent(x, lam)
        return _RefinementState(r, norm(r), InverseNorm(literal(0, lam.dtype)), literal(0))

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: _RefinementState
    ) -> tuple[Iterate, _RefinementState]:
        """Make one run of CG, and decide from the true residual whether another is needed."""
        system = problem.system
        # x += s, where G s = r
        limit = self.budget or step_limit(old.x)
        s = self.preconditioner.approximate(system, lam, state.r, self._rtol(system, old, state), limit)
        s_norm = norm(s)
        is_later_run = state.runs > 0
        # If r was mere rounding error, a step that is as long as x, or is not finite, shows that G is singular.
        singular = is_later_run & ~(s_norm <= norm(old.x)) & (state.r_norm <= _floor(system, lam, old.x, state.runs))
        broke_down = singular | ~jnp.isfinite(s_norm)
        x = where(broke_down, old.x, old.x + s)
        s_norm = where(broke_down, 0, s_norm)

        # r = A'(b - A x) - lam M x
        residual = system.b - system.A.mv(x)
        gradient = lam * system.M.mv(x)
        r = system.A.rmv(residual) - gradient
        r_norm, x_norm = norm(r), safe_divisor(norm(x))

        # error = |G^-1| |r| / |x|.  The first run is ruled by the large eigenvalues of G, so it says nothing of |G^-1|.
        inverse_norm = state.inverse_norm.after(lam, state.r_norm, s_norm * is_later_run)
        accuracy = Tolerance(r_norm / system.gradient_norm, inverse_norm.estimate(system, lam) * r_norm / x_norm)

        # The solve ends when x is accurate, when r is at the level of rounding, or when a run has failed to halve r.
        accurate = (accuracy.over(self.tolerance) <= 1) & (r_norm <= PENALTY_RTOL * norm(gradient))
        at_rounding = is_later_run & (r_norm <= _floor(system, lam, x, state.runs + 1))
        stalled = broke_down | (is_later_run & ~(r_norm < state.r_norm / 2))
        failed = stalled & ~singular & (accuracy.residual > eps(lam) ** _FAILURE_POWER)
        indefinite = dot(x, gradient) < -definite_margin(x) * lam * system.m_norm * x_norm**2
        code = worst(flag(failed, Code.NO_CONVERGENCE), flag(indefinite, Code.INDEFINITE_M))
        converged = accurate | at_rounding | stalled | indefinite | (self.budget is not None)
        if self.stops_early is not None:
            converged = converged | self.stops_early
            accuracy = select(self.stops_early, self.tolerance, accuracy)
        new = Iterate(x, residual, None, s_norm / x_norm, accuracy, converged, code)
        return new, _RefinementState(r, r_norm, inverse_norm, state.runs + 1)

    def _rtol(self, system: System, old: Iterate, state: _RefinementState) -> Scalar:
        """Return the relative tolerance of the next run of CG."""
        # The excess is the factor by which x misses its tolerance. Until two runs have been made, only r can show it.
        excess = state.r_norm / system.gradient_norm / self.tolerance.residual
        of_first_run = jnp.minimum(_MARGIN / (1 if self.budget else _SHORTFALL) / excess, _SHORTFALL)
        excess = where(state.runs > 1, old.accuracy.over(self.tolerance), excess)
        of_later_run = jnp.minimum(_MARGIN / excess, self.loosest)
        rtol = jnp.maximum(where(state.runs == 0, of_first_run, of_later_run), eps(excess))
        return rtol if self.stops_early is None else where(self.stops_early, _EARLY_REDUCTION, rtol)


def _floor(system: System, lam: Scalar, x: Vector, runs: Index) -> Scalar:
    return rounding_floor(system, lam, norm(system.b), norm(x), runs)
