"""A check of an answer by true products, since the projected problem does not show its own rounding errors."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..linear.cg import cg, null_part, step_limit
from ..plumbing.arrays import (
    Flag,
    LinearMap,
    Scalar,
    Vector,
    dot,
    eps,
    is_single,
    norm,
    pseudorandom,
    safe_divisor,
    where,
)
from ..problem.scaled import System
from ..solution import Code, Outcome, flag

TOLERABLE_SINGLE, _TOLERABLE_DOUBLE = 5e-3, 1e-4
"""The relative error in x that passes when rounding is what limits it."""
_CORRECTION_STEPS = 300
"""An estimate of the error needs no more CG steps than this, and should cost less than the solve."""
_LEAST_PART, _SEARCH_STEPS = 0.03, 2000
"""A test vector has a smaller part along a given direction once in 40, and never along a constant on a region; and the
CG steps in which to isolate it."""


def correction(system: System, precondition: LinearMap, x: Vector, lam: Scalar) -> tuple[Vector, Vector]:
    """Roughly what x lacks of the minimiser over all x, and how far rounding could move that minimiser.

    An error along which G nearly vanishes leaves less residual than rounding does. So a random rounding error is
    solved for too, as in Kenney and Laub's statistical condition estimate (SIAM J. Sci. Comput. 15(1), 1994).
    """
    shift = eps(lam) * system.normal_norm(lam)  # keeps CG finite on a singular G
    steps = min(step_limit(x), _CORRECTION_STEPS)

    def invert(rhs: Vector) -> Vector:
        return cg(lambda v: system.normal(v, lam) + shift * v, rhs, precondition, eps(lam) ** 0.6, steps)[0]

    noise = system.restrict(pseudorandom(x.shape, x.dtype, 3)) * (norm(x) > 0)  # an x of 0 has no rounding error
    dx, moved = lax.map(invert, jnp.stack([system.descent(x, lam), noise]))
    # By chance the noise may nearly miss the weakest direction. The Rayleigh quotient still finds its eigenvalue.
    gain = jnp.maximum(norm(moved) / safe_divisor(jnp.abs(dot(moved, noise))), 1)
    rounding = eps(lam) * (norm(system.b - system.A.mv(x)) + lam * system.m_norm * norm(x)) / x.size**0.5
    return dx, moved * where(is_null_vector(system, lam, moved), norm(x) / safe_divisor(norm(moved)), rounding * gain)


def is_null_vector(system: System, lam: Scalar, v: Vector) -> Flag:
    """Whether G vanishes along v, to working precision."""
    v = v / safe_divisor(norm(v))
    return (lam > 0) & (dot(v, system.normal(v, lam)) < 4 * eps(lam))


def has_null_vector(system: System, precondition: LinearMap) -> Flag:
    """Whether A and M vanish together. Every lambda has the same answer, so this takes the one that is easiest."""
    lam = system.scale
    v = system.restrict(1 + pseudorandom(system.A.in_shape, system.b.dtype, 3))
    rest = null_part(lambda v: system.normal(v, lam), v, precondition, _LEAST_PART, _SEARCH_STEPS)
    return (norm(rest) > _LEAST_PART) & is_null_vector(system, lam, rest)


def check_by_refinement(
    system: System, x: Vector, lam: Scalar, error: Vector, strict: bool = True, allowed: Any = 0.0
) -> Outcome:
    """The verdict on x, given an estimate of its `error`. Unless `strict`, float64 is allowed as much as float32."""
    allowed = jnp.maximum(allowed, _TOLERABLE_DOUBLE if strict and not is_single(lam) else TOLERABLE_SINGLE)
    fault = where(is_null_vector(system, lam, error), Code.SHARED_NULL_SPACE, Code.LOW_PRECISION)
    return flag(~(norm(error) <= allowed * norm(x)), fault)
