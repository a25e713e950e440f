"""A last look at an answer through true products, since the projected problem cannot see its own rounding."""

import jax.numpy as jnp

from ..arrays import Flag, Index, Scalar, Vector, coefficients, combine, dot, eps, is_single, nonzero, norm
from ..inverse.base import Inverse
from ..inverse.cg import cg, patience
from ..model.system import System
from ..status import Code, Outcome, flag
from .basis import Basis
from .projected import solve_projected

TOLERABLE_SINGLE, _TOLERABLE_DOUBLE = 5e-3, 1e-4
"""The relative error in x that passes when rounding is what limits it."""
_CORRECTION_STEPS = 300
"""An estimate of the error needs no more CG steps than this, and should cost less than the solve."""


def refinement(system: System, basis: Basis, k: Index, x: Vector, lam: Scalar) -> Vector:
    """What x lacks of the minimiser over the first k vectors of the basis."""
    residual = coefficients(basis.W, system.descent(x, lam)) * (jnp.arange(len(basis.W)) <= k)
    return combine(solve_projected(basis.H, basis.K, k, lam, residual), basis.W)


def invert(system: System, inverse: Inverse, lam: Scalar, rhs: Vector) -> Vector:
    """Roughly G^-1 rhs. The shift keeps CG finite on a singular G."""
    shift, steps = eps(lam) * system.normal_norm(lam), min(patience(rhs), _CORRECTION_STEPS)
    return cg(lambda v: system.normal(v, lam) + shift * v, rhs, inverse.at(lam), eps(lam) ** 0.6, steps)


def unseen(system: System, lam: Scalar, v: Vector) -> Flag:
    """Whether G vanishes along v, to working precision."""
    v = v / nonzero(norm(v))
    return (lam > 0) & (dot(v, system.normal(v, lam)) < 4 * eps(lam))


def audit(system: System, x: Vector, lam: Scalar, error: Vector) -> Outcome:
    """The verdict on x, given an estimate of its `error`."""
    accurate = norm(error) <= (TOLERABLE_SINGLE if is_single(lam) else _TOLERABLE_DOUBLE) * norm(x)
    return flag(~accurate, jnp.where(unseen(system, lam, error), Code.SHARED_NULL_SPACE, Code.LOW_PRECISION))
