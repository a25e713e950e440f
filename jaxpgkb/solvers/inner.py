"""G = A'A + alpha M in the paper's algorithms: the default alpha, and the solves of line 8."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..krylov.process import InnerSolve
from ..linear.base import Preconditioner
from ..linear.cg import checked_solve, step_limit
from ..linear.preconditioners import CG, Direct
from ..plumbing.arrays import Flag, Scalar, Vector, eps, stop_gradient, where
from ..problem.checks import measure_operator
from ..problem.scaled import System, typical_gain
from ..solution import Code, Outcome, flag

# Each tolerance is a number, and the multiple of eps that takes its place in float32.
_DIRECT = 1e-12, 16
"""Asked for a residual at the level of rounding, CG would chase it along any null space of G."""
_DEFAULT = 1e-6, 1e3
"""The paper's."""
_DIFFERENTIATED = 1e-9, 30
"""The derivative takes each solve to be exact. At 1e-2 it would be wrong by several times."""


def natural_alpha(system: System) -> Scalar:
    """`system.scale`, with its derivative: the steps depend on alpha."""
    return measure_operator(system.A, None, system.b.dtype)[0] ** 2 / typical_gain(system.M, system.b.dtype)


def inner_solve(
    system: System, alpha: Scalar, inner: CG | Direct, preconditioner: Preconditioner, tight: Flag
) -> InnerSolve:
    """Solves to the tolerance of `inner`, or if `tight`, well enough to be differentiated."""

    def attainable(tolerance: tuple[float, float]) -> float:
        return max(tolerance[0], tolerance[1] * eps(alpha))

    limit = step_limit(system.zeros())
    rtol, max_steps = attainable(_DIRECT), limit
    if isinstance(inner, CG):
        rtol = attainable(_DEFAULT) if inner.rtol is None else stop_gradient(inner.rtol)  # type: ignore[assignment]
        max_steps = inner.max_steps or limit
    limits = (
        where(tight, jnp.minimum(rtol, attainable(_DIFFERENTIATED)), rtol).astype(alpha.dtype),
        where(tight, limit, max_steps),
    )

    def solve(rhs: Vector) -> tuple[Vector, Outcome]:
        fixed, shift = stop_gradient((system, alpha))
        precondition, g_norm = jax.jit(preconditioner.at(shift)), fixed.normal_norm(shift)
        s, solved = checked_solve(lambda x: system.normal(x, alpha), rhs, precondition, g_norm, *limits, tight)
        code = flag(~solved, where(tight, Code.NO_CONVERGENCE, Code.INEXACT_INNER))
        # CG breaks down on an indefinite G. Any direction will do to find that out.
        return where(jnp.all(jnp.isfinite(s)), s, rhs), code

    return solve


def is_differentiated(tree: Any) -> Flag:
    """Whether a derivative is being taken with respect to anything in `tree`. jit hides that from Python."""
    return _one_if_differentiated(eqx.filter(tree, eqx.is_inexact_array)) > 0


@jax.custom_jvp
def _one_if_differentiated(tree: Any) -> Scalar:
    return jnp.float32(0)


@_one_if_differentiated.defjvp
def _one(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    return jnp.float32(1), jnp.float32(0)
