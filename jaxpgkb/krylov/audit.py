"""A last look at an answer through true products, since the projected problem cannot see its own rounding."""

import jax.numpy as jnp

from ..arrays import Scalar, Vector, coefficients, combine, dot, eps, is_single, nonzero, norm
from ..status import Code, Outcome, flag
from .basis import Basis, Index
from .inner import cg, patience
from .preconditioners import Preconditioner
from .projected import solve_projected
from .system import System


def refinement(system: System, basis: Basis, k: Index, x: Vector, lam: Scalar) -> Vector:
    """What x lacks of the minimiser over the first k vectors of the basis."""
    residual = coefficients(basis.W, system.descent(x, lam)) * (jnp.arange(len(basis.W)) <= k)
    return combine(solve_projected(basis.H, basis.K, k, lam, residual), basis.W)


def correction(system: System, preconditioner: Preconditioner, x: Vector, lam: Scalar) -> Vector:
    """Roughly what x lacks of the minimiser over all x. The shift keeps CG finite on a singular G."""
    shift = eps(lam) * system.normal_norm(lam)
    residual, steps = system.descent(x, lam), min(patience(x), 300)
    return cg(lambda v: system.normal(v, lam) + shift * v, residual, preconditioner.at(lam), eps(lam) ** 0.6, steps)


def audit(system: System, x: Vector, lam: Scalar, error: Vector) -> Outcome:
    """The verdict on x, given an estimate of its `error`."""
    accurate = norm(error) <= (5e-3 if is_single(lam) else 1e-4) * norm(x)
    direction = error / nonzero(norm(error))
    unseen = (lam > 0) & (dot(direction, system.normal(direction, lam)) < 4 * eps(lam) * system.a_norm**2)
    return flag(~accurate, jnp.where(unseen, Code.SHARED_NULL_SPACE, Code.LOW_PRECISION))
