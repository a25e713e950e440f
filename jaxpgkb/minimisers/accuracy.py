"""Estimates of how far x is from the minimiser.

With G = A'A + lam M, the error of x is G^-1 r, where r is the residual of the normal equations. So a small r alone says
little when G is ill-conditioned. `InverseNorm` estimates |G^-1| from the solves already made. `Extrapolation` sums the
changes that a splitting method has still to make. `correction` takes a step of iterative refinement with true products,
since a projected problem does not show its own rounding errors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linear.cg import cg, null_part, step_limit
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Vector,
    dot,
    eps,
    is_single,
    literal,
    norm,
    pseudorandom,
    safe_divisor,
    where,
)
from ..problem.scaled import System
from ..solution import Code, Outcome, flag

_ERROR_PER_RESIDUAL = 300
"""An ordinary deblurring problem shows about this ratio of error to residual, so there both tolerances are met
together."""
LARGEST_ERROR = 1e-2
"""No tolerance, however loose, lets x be further off than this."""
_FORGETTING = 4
"""In float32 the residual ends as white rounding noise, so `InverseNorm` overrates the error. Its estimate therefore
falls by this factor at each step."""
PENALTY_RTOL = 0.1
"""However loose rtol is, r = A'(b - Ax) - lam M x must be this small beside lam M x, or x ignores the penalty."""
_BACKWARD_ERROR = 8
"""Rounding should leave at most this many times eps in the residual of the normal equations."""
_SLOWEST = 0.98
"""The rate of convergence that is assumed where the changes have not fallen."""
_POWER = 3
"""At worst, the error is taken to fall as this power of the number of steps."""
_HORIZON = 200
"""An error that falls as a power of the steps is taken to be at most this many times the last change."""
_RHO_GROWTH = 1.05
"""ADMM's penalty parameter rho may grow by this factor in a step without being blamed for the shortening of the steps.
"""

TOLERABLE_SINGLE = 5e-3
"""In float32, this relative error in x is accepted when rounding is what limits the accuracy."""
_TOLERABLE_DOUBLE = 1e-4
"""In float64, this relative error in x is accepted when rounding is what limits the accuracy."""
_CORRECTION_STEPS = 300
"""An estimate of the error needs no more CG steps than this, and should cost less than the solve."""
_CORRECTION_RTOL_POWER = 0.6
"""The CG that estimates an error has this power of eps as its tolerance, so that it reaches the small eigenvalues."""
_NULL_CURVATURE = 4
"""G is taken to vanish along a unit vector v if v'G v is under this many times eps."""
_LEAST_PART = 0.03
"""A test vector is taken to have at least this norm along a null vector. A random vector has less than that along a
given direction once in 40. The test vector has a mean of 1, so it never has less along a vector that is constant on a
region."""
_SEARCH_STEPS = 2000
"""CG has this many steps in which to isolate the part of a test vector that lies in the null space."""


class Tolerance(NamedTuple):
    """A residual and an error, which serve both as a tolerance and as the accuracy that an iterate has."""

    residual: Scalar
    """The residual of the normal equations, relative to |A'b|."""
    error: Scalar
    """The estimated relative error of x."""

    @staticmethod
    def of(rtol: Scalar) -> "Tolerance":
        """Return the tolerance for the user's `rtol`, which bounds the residual and implies a bound on the error."""
        error = jnp.minimum(jnp.sqrt(rtol), _ERROR_PER_RESIDUAL * rtol)
        return Tolerance(rtol, jnp.minimum(error, LARGEST_ERROR))

    def over(self, tolerance: "Tolerance") -> Scalar:
        """The factor by which this accuracy misses `tolerance`."""
        return jnp.maximum(self.residual / tolerance.residual, self.error / tolerance.error)


class InverseNorm(NamedTuple):
    """An estimate of lam |G^-1|, which turns a residual r into an error: the largest lam |G^-1 r| / |r| yet seen.

    The latest ratio would not do: a loose solve can miss the eigenvectors along which the error is largest.
    """

    largest: Scalar
    """The largest ratio so far, which is zero before the first solve."""

    def estimate(self, system: System, lam: Scalar) -> Scalar:
        """Return the estimate of |G^-1|. Before the first solve it is so large that no x counts as accurate."""
        least = 1 / system.normal_norm(lam)
        return where(self.largest > 0, jnp.maximum(self.largest / lam, least), least / eps(lam))

    def after(self, lam: Scalar, residual: Scalar, correction: Scalar) -> "InverseNorm":
        """Return the estimate after a solve that turned a `residual` of this norm into a `correction` of that norm."""
        remembered = self.largest / (_FORGETTING if is_single(lam) else 1)
        return InverseNorm(jnp.maximum(lam * correction / safe_divisor(residual), remembered))


class Extrapolation(NamedTuple):
    """An estimate of the error of ADMM, as the sum of the changes in x that are still to come."""

    steps: Scalar
    changes: Float[Array, "4"]
    """The lengths of the last four steps relative to x, oldest first."""
    rho: Scalar
    """The penalty parameter of the last step."""
    least_rho: Scalar
    """The least penalty parameter of the recent steps."""

    @staticmethod
    def start(like: Scalar) -> "Extrapolation":
        zero = literal(0, like.dtype)
        return Extrapolation(zero, jnp.zeros(4, like.dtype), zero, np.full_like(zero, np.inf))

    def after(self, change: Scalar, rho: Scalar) -> "Extrapolation":
        least_rho = jnp.minimum(_RHO_GROWTH * self.least_rho, rho)
        return Extrapolation(self.steps + 1, jnp.append(self.changes[1:], change), rho, least_rho)

    @property
    def recent(self) -> Scalar:
        """The sum of the last two changes. Early in a solve each change is half of the one before, so this bounds the
        error.
        """
        return self.changes[2] + self.changes[3]

    @property
    def error(self) -> Scalar:
        """The larger of what is left of a geometric series, and of one that falls only as a power of the steps.

        A larger rho shortens the steps without bringing x any nearer, so the power law is scaled up to undo that.
        """
        earlier, recent = self.changes[0] + self.changes[1], self.recent
        horizon = jnp.minimum(self.steps / _POWER * self.rho / self.least_rho, _HORIZON)
        return jnp.maximum(recent + remaining(recent, earlier), horizon * self.changes[3])


def rounding_floor(system: System, lam: Scalar, b_norm: Scalar, x_norm: Scalar, passes: Index | None = None) -> Scalar:
    """Return the norm of the residual of the normal equations below which more work is wasted.

    The floor lies between the rounding of the residual's terms and the backward error of G x, which is larger. Each of
    the `passes` of iterative refinement so far doubles the floor, from the former up to the latter.
    """
    terms = b_norm + lam * system.m_norm * x_norm
    floor = _BACKWARD_ERROR * (terms + x_norm)
    return eps(lam) * (floor if passes is None else jnp.minimum(terms * jnp.exp2(passes.astype(lam.dtype) + 1), floor))


def remaining(change: Scalar, before: Scalar) -> Scalar:
    """The sum of the changes still to come, if they go on falling as the last two did."""
    rate = jnp.minimum(change / jnp.maximum(before, jnp.finfo(change.dtype).tiny), _SLOWEST)
    return change * rate / (1 - rate)  # the sum of rate^j change, over j >= 1


def correction(system: System, precondition: LinearMap, x: Vector, lam: Scalar) -> tuple[Vector, Vector]:
    """Return an estimate of the error of x, and an estimate of how far rounding could move the minimiser.

    The first is a step of iterative refinement. An error along which G nearly vanishes leaves less residual than
    rounding does, so the second solves for a random rounding error, as in Kenney and Laub's statistical condition
    estimate (SIAM J. Sci. Comput. 15(1), 1994).
    """
    shift = eps(lam) * system.normal_norm(lam)  # The shift keeps CG finite on a singular G.
    rtol, steps = eps(lam) ** _CORRECTION_RTOL_POWER, min(step_limit(x), _CORRECTION_STEPS)

    def invert(rhs: Vector) -> Vector:
        return cg(lambda v: system.normal(v, lam) + shift * v, rhs, precondition, rtol, steps)[0]

    noise = system.restrict(pseudorandom(x.shape, x.dtype, 3)) * (norm(x) > 0)  # An x of 0 has no rounding error.
    dx, moved = lax.map(invert, jnp.stack([system.descent(x, lam), noise]))
    # By chance the noise may nearly miss the weakest direction. The Rayleigh quotient still finds its eigenvalue.
    gain = jnp.maximum(norm(moved) / safe_divisor(jnp.abs(dot(moved, noise))), 1)
    rounding = eps(lam) * (norm(system.b - system.A.mv(x)) + lam * system.m_norm * norm(x)) / x.size**0.5
    # Along a null vector, x is not determined at all, so the estimate is given the length of x.
    is_null = is_null_vector(system, lam, moved)
    return dx, moved * where(is_null, norm(x) / safe_divisor(norm(moved)), rounding * gain)


def is_null_vector(system: System, lam: Scalar, v: Vector) -> Flag:
    """Whether G vanishes along v, to working precision."""
    v = v / safe_divisor(norm(v))
    return (lam > 0) & (dot(v, system.normal(v, lam)) < _NULL_CURVATURE * eps(lam))


def has_null_vector(system: System, precondition: LinearMap) -> Flag:
    """Return whether A and M share a null vector. The answer is the same at every lambda, so the test uses the lambda
    at which G is best conditioned.
    """
    lam = system.scale
    v = system.restrict(1 + pseudorandom(system.A.in_shape, system.b.dtype, 3))
    rest = null_part(lambda v: system.normal(v, lam), v, precondition, _LEAST_PART, _SEARCH_STEPS)
    return (norm(rest) > _LEAST_PART) & is_null_vector(system, lam, rest)


def check_by_refinement(
    system: System, x: Vector, lam: Scalar, error: Vector, strict: bool = True, allowed: Any = 0.0
) -> Outcome:
    """Return the outcome for x, given the estimate of its `error` that iterative refinement made.

    Unless `strict`, float64 is allowed as large an error as float32. The relative error `allowed` is accepted in any
    case.
    """
    allowed = jnp.maximum(allowed, _TOLERABLE_DOUBLE if strict and not is_single(lam) else TOLERABLE_SINGLE)
    fault = where(is_null_vector(system, lam, error), Code.SHARED_NULL_SPACE, Code.LOW_PRECISION)
    return flag(~(norm(error) <= allowed * norm(x)), fault)
