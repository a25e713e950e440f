"""Newton's method at a given lambda, with an active set for the bounds.

A step replaces the penalty and the noise model by quadratics at x, holds the variables that press against their
bounds, solves for the others, and searches along the clipped path to that solution.

Reference: D. P. Bertsekas, SIAM J. Control Optim. 20(2), 1982.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..linear.base import Preconditioner
from ..plumbing.arrays import Flag, Scalar, Vector, dot, eps, literal, norm, pseudorandom, safe_divisor, where
from ..problem.prior import Fluxes
from ..problem.scaled import ScaledProblem, System, estimated_norm
from .accuracy import Tolerance, remaining, rounding_floor
from .base import Iterate, Minimiser

_SHORTEST = 1e-12
"""The fraction of a step at which the search gives up."""
_OVERSHOOT = 0.5
"""A step is shortened if the objective rises at its end by this share of its fall at the start."""


class _NewtonState(NamedTuple):
    """What `Newton` carries from step to step."""

    fluxes: Fluxes
    may_release: Flag
    """Whether variables may leave their bounds. After a shortened step they may not, since they would zigzag."""
    change: Scalar
    """The relative length of the last step, before any shortening."""


class Newton(Minimiser):
    """The primal-dual Newton method, projected on to the bounds."""

    preconditioner: Preconditioner
    rtol: float = eqx.field(static=True)
    """The relative tolerance of CG on the Hessian."""
    max_steps: int = eqx.field(static=True)
    """The most iterations of CG on the Hessian."""

    def begin(self, problem: ScaledProblem, lam: Scalar, x: Vector, near: Flag) -> _NewtonState:
        """Unless x is `near` a minimiser the flux is zero, so that the first step is one of lagged diffusivity."""
        fluxes = jax.tree.map(lambda f: f * near, problem.predicted_fluxes(x, None, x))
        return _NewtonState(fluxes, literal(True), jnp.full_like(lam, jnp.inf))

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: _NewtonState
    ) -> tuple[Iterate, _NewtonState]:
        x, system = old.x, problem.newton_model(old.x, state.fluxes)
        descent, model = system.descent(x, lam), system
        if problem.bounds is not None:
            lower, upper = problem.bounds
            inward = ((descent > 0) & (x < upper)) | ((descent < 0) & (x > lower))
            model = dataclasses.replace(system, free=((lower < x) & (x < upper)) | (state.may_release & inward))

        # G step = A'b - G x, on the free variables
        r = model.restrict(descent)
        step = self.preconditioner.refit(model).correction(model, lam, x, r, self.rtol, self.max_steps)
        step = where(jnp.isfinite(norm(step)), step, r / system.normal_norm(lam))  # CG broke down on a singular G
        moved, whole = x + step, state.may_release
        if model.free is not None:
            moved, whole = _projected_search(problem, system, lam, x, descent, step)
        fluxes = problem.predicted_fluxes(x, state.fluxes, moved)
        if problem.reweighted:
            moved = _shortened(problem, lam, x, descent, moved)

        change = norm(step) / safe_divisor(norm(x + step))
        residual = norm(r) / safe_divisor(system.rhs_norm + norm(descent - r))
        # A few large columns make the floor on r far too high for the rest, so the objective must stand still too.
        rounded = norm(r) <= rounding_floor(system, lam, norm(system.b), norm(x))
        rounded &= dot(r, step) <= eps(x) * (dot(system.b, system.b) + lam * system.m_norm * dot(x, x))
        stalled = state.may_release & rounded & (change >= state.change / 2)
        error = where(stalled, change, change + remaining(change, state.change))
        # While variables are kept from leaving their bounds, a short step says nothing.
        accuracy = Tolerance(residual, where(state.may_release, error, jnp.inf))
        converged = (accuracy.over(self.tolerance) <= 1) | stalled
        if problem.fidelity.noise is not None:
            converged |= (accuracy.error <= self.tolerance.error) & (norm(r) <= _reweighted_rounding(system, x))
        new = old.moved_to(problem, moved)._replace(change=change, accuracy=accuracy, converged=converged)
        return new, _NewtonState(fluxes, whole, change)


def _reweighted_rounding(system: System, x: Vector) -> Scalar:
    """eps |A|^2 |x|, which is left in r. Where no counts are expected, the weights put |A| far above 1."""
    return eps(x) * estimated_norm(system.A, pseudorandom(x.shape, x.dtype)) ** 2 * norm(x)


def not_pressed(problem: ScaledProblem, x: Vector, lam: Scalar) -> Bool[Array, "*n"]:
    """The variables that are free, or that only rounding could be holding at a bound."""
    assert problem.bounds is not None
    system, (lower, upper) = problem.system, problem.bounds
    descent, rounding = problem.descent(x, lam), eps(x) * norm(system.b - system.A.mv(x)) / x.size**0.5
    return ((x > lower) | (descent > -rounding)) & ((x < upper) | (descent < rounding)) & (lower < upper)


def _projected_search(
    problem: ScaledProblem, system: System, lam: Scalar, x: Vector, descent: Vector, step: Vector
) -> tuple[Vector, Flag]:
    """A point on the clipped path along `step` that is better than x, and whether it is the end."""
    end = problem.clip(x + step)
    # Until the first bound is met the objective must fall, so the halving never skips that point.
    room = (end - x) / safe_divisor(step)
    first = jnp.min(where((room > 0) & (end != x + step), room, 1)) * (1 + 8 * eps(x))
    clipped = jnp.any(end != x + step)

    def fails(t: Scalar) -> Flag:
        # The objective changes by d'G d - 2 d'descent.
        d = problem.clip(x + t * step) - x
        Ad = system.A.mv(d)
        return clipped & (t > _SHORTEST) & (dot(Ad, Ad) + dot(d, lam * system.M.mv(d)) > 2 * dot(descent, d))

    t = lax.while_loop(fails, lambda t: where((t > first) & (t / 2 < first), first, t / 2), jnp.ones_like(first))
    return problem.clip(x + t * step), (t == 1) | (t <= _SHORTEST)


def _shortened(problem: ScaledProblem, lam: Scalar, x: Vector, descent: Vector, goal: Vector) -> Vector:
    """`goal`, or by a secant the best point before it. A model can understate the curvature."""
    fall, rise = dot(descent, goal - x), -dot(problem.descent(goal, lam), goal - x)
    overshot = (fall > 0) & (rise > _OVERSHOOT * fall)
    return where(overshot, x + jnp.maximum(fall / safe_divisor(fall + rise), 0.1) * (goal - x), goal)
