"""A last look at an answer through true products, since the projected problem cannot see its own rounding."""

import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Scalar, Vector, coefficients, combine, dot, eps, is_single, nonzero, norm, scattered
from ..status import Code, Outcome, flag, worst
from .basis import Basis, Index
from .inner import cg, patience
from .preconditioners import Preconditioner
from .projected import solve_projected
from .system import System


def refinement(system: System, basis: Basis, k: Index, x: Vector, lam: Scalar) -> Vector:
    """What x lacks of the minimiser over the first k vectors of the basis."""
    residual = coefficients(basis.W, system.descent(x, lam)) * (jnp.arange(len(basis.W)) <= k)
    return combine(solve_projected(basis.H, basis.K, k, lam, residual), basis.W)


def _invert(system: System, preconditioner: Preconditioner, lam: Scalar, rhs: Vector) -> Vector:
    """Roughly G^-1 rhs. The shift keeps CG finite on a singular G."""
    shift, steps = eps(lam) * system.normal_norm(lam), min(patience(rhs), 300)
    return cg(lambda v: system.normal(v, lam) + shift * v, rhs, preconditioner.at(lam), eps(lam) ** 0.6, steps)


def _unseen(system: System, lam: Scalar, v: Vector) -> Flag:
    """Whether G vanishes along v, to working precision."""
    v = v / nonzero(norm(v))
    return (lam > 0) & (dot(v, system.normal(v, lam)) < 4 * eps(lam) * system.a_norm**2)


def correction(system: System, preconditioner: Preconditioner, x: Vector, lam: Scalar) -> Vector:
    """Roughly what x lacks of the minimiser over all x."""
    return _invert(system, preconditioner, lam, system.descent(x, lam))


def audit(system: System, x: Vector, lam: Scalar, error: Vector) -> Outcome:
    """The verdict on x, given an estimate of its `error`."""
    accurate = norm(error) <= (5e-3 if is_single(lam) else 1e-4) * norm(x)
    return flag(~accurate, jnp.where(_unseen(system, lam, error), Code.SHARED_NULL_SPACE, Code.LOW_PRECISION))


def audit_minimiser(system: System, preconditioner: Preconditioner, x: Vector, lam: Scalar) -> Outcome:
    """`audit`, and a step of inverse iteration: an error along which G vanishes leaves no residual to find it by."""
    probe = system.normal_norm(lam) * scattered(x.shape, x.dtype)
    both = jnp.stack([system.descent(x, lam), probe])
    error, weakest = lax.map(lambda rhs: _invert(system, preconditioner, lam, rhs), both)
    return worst(audit(system, x, lam, error), flag(_unseen(system, lam, weakest), Code.SHARED_NULL_SPACE))
