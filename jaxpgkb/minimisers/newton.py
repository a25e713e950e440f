"""Newton's method at a given lambda, with an active set for the bounds.

A step replaces the penalty and the noise model by quadratics at x, which gives a problem with the matrix G = A'A + lam
M. It holds the variables that press against their bounds, solves for the others by preconditioned CG, and searches
along the path to that solution, clipped to the bounds.

For a penalty such as total variation, Newton's method in x alone converges only from very near the answer. The
primal-dual form carries the flux, which is the derivative of the penalty in its features K x, as an unknown of its own,
and converges from far away.

The error of x is estimated by the length of the step, plus the geometric series that the last two steps begin.

References: D. P. Bertsekas, SIAM J. Control Optim. 20(2), 1982; T. F. Chan, G. H. Golub and P. Mulet, SIAM J. Sci.
Comput. 20(6), 1999.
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
"""The projected search gives up at this share of the step, which no longer moves x."""
_OVERSHOOT = 0.5
"""A step is shortened if the objective's upward slope at its end is this share of the downward slope at its start."""
_LEAST_SHARE = 0.1
"""A step that overshoots keeps at least this share of its length, since a secant across a kink can be far too short."""
_PAST_THE_BOUND = 8
"""The search goes this many times eps beyond the first bound, so that the variable lands on it in spite of rounding."""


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
        x = old.x
        system = problem.newton_model(x, state.fluxes)
        descent = system.descent(x, lam)
        on_free = system
        if problem.bounds is not None:
            lower, upper = problem.bounds
            pulled_inward = ((descent > 0) & (x < upper)) | ((descent < 0) & (x > lower))
            inside = (lower < x) & (x < upper)
            on_free = dataclasses.replace(system, free=inside | (state.may_release & pulled_inward))

        # G step = r, where r = A'b - G x on the free variables
        r = on_free.restrict(descent)
        step = self.preconditioner.refit(on_free).correction(on_free, lam, x, r, self.rtol, self.max_steps)
        # If CG broke down on a singular G, a step of steepest descent takes its place.
        step = where(jnp.isfinite(norm(step)), step, r / system.normal_norm(lam))
        new_x, may_release = x + step, state.may_release
        if on_free.free is not None:
            new_x, may_release = _projected_search(problem, system, lam, x, descent, step)
        fluxes = problem.predicted_fluxes(x, state.fluxes, new_x)
        if problem.reweighted:
            new_x = _shortened(problem, lam, x, descent, new_x)

        change = norm(step) / safe_divisor(norm(x + step))
        # descent - r is the multiplier of the bounds.
        residual = norm(r) / safe_divisor(system.rhs_norm + norm(descent - r))
        at_rounding = _is_at_rounding(system, lam, x, r, step)
        stalled = state.may_release & at_rounding & (change >= state.change / 2)
        error = where(stalled, change, change + remaining(change, state.change))
        # While variables are kept from leaving their bounds, a short step says nothing of the error.
        accuracy = Tolerance(residual, where(state.may_release, error, jnp.inf))
        converged = (accuracy.over(self.tolerance) <= 1) | stalled
        if problem.fidelity.noise is not None:
            converged |= (accuracy.error <= self.tolerance.error) & (norm(r) <= _reweighted_rounding(system, x))
        new = old.moved_to(problem, new_x)._replace(change=change, accuracy=accuracy, converged=converged)
        return new, _NewtonState(fluxes, may_release, change)


def _is_at_rounding(system: System, lam: Scalar, x: Vector, r: Vector, step: Vector) -> Flag:
    """Return whether both the residual r and the fall r'`step` of the objective are at the level of rounding.

    The test of r alone would not do: a few large columns of A make its floor far too high for the other variables.
    """
    small_residual = norm(r) <= rounding_floor(system, lam, norm(system.b), norm(x))
    small_fall = dot(r, step) <= eps(x) * (dot(system.b, system.b) + lam * system.m_norm * dot(x, x))
    return small_residual & small_fall


def _reweighted_rounding(system: System, x: Vector) -> Scalar:
    """Return eps |A|^2 |x|, the rounding error of r. Where no counts are expected, the weights put |A| far above 1."""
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
    """Return a point on the clipped path along `step` at which the quadratic model is lower than at x.

    The search halves the step. The second result says whether variables may leave their bounds in the next step, which
    is so if the step was taken whole or the search gave up.
    """
    end = problem.clip(x + step)
    # `first` is the share of the step at which the first bound is met. The objective must fall until then, so the
    # halving never skips that point.
    room = (end - x) / safe_divisor(step)
    first = jnp.min(where((room > 0) & (end != x + step), room, 1)) * (1 + _PAST_THE_BOUND * eps(x))
    clipped = jnp.any(end != x + step)

    def fails(t: Scalar) -> Flag:
        # The objective changes by d'G d - 2 d'descent.
        d = problem.clip(x + t * step) - x
        Ad = system.A.mv(d)
        return clipped & (t > _SHORTEST) & (dot(Ad, Ad) + dot(d, lam * system.M.mv(d)) > 2 * dot(descent, d))

    t = lax.while_loop(fails, lambda t: where((t > first) & (t / 2 < first), first, t / 2), jnp.ones_like(first))
    return problem.clip(x + t * step), (t == 1) | (t <= _SHORTEST)


def _shortened(problem: ScaledProblem, lam: Scalar, x: Vector, descent: Vector, goal: Vector) -> Vector:
    """Return `goal`, unless the step to it overshoots, as it can when the model understates the curvature.

    The result is then the point at which the secant of the objective's slope along the step is zero.
    """
    fall, rise = dot(descent, goal - x), -dot(problem.descent(goal, lam), goal - x)
    overshot = (fall > 0) & (rise > _OVERSHOOT * fall)
    share = jnp.maximum(fall / safe_divisor(fall + rise), _LEAST_SHARE)
    return where(overshot, x + share * (goal - x), goal)
