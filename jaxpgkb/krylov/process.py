"""Algorithm 1 of the paper: the preconditioned Golub-Kahan bidiagonalization.

Reference: H. Li, A preconditioned Krylov subspace method for linear inverse problems with general-form
Tikhonov regularization, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
"""

from collections.abc import Callable

import jax.numpy as jnp

from ..arrays import Flag, Scalar, Vector, constant, eps
from ..status import Code, flag, worst
from .basis import Basis, Index, check_definite, extend, negligible, orthogonalise
from .inner import CG, Direct, Inner, checked_solve, patience
from .preconditioners import Preconditioner
from .recurrence import Report
from .system import System

Step = Callable[[Basis, Index, Flag], tuple[Basis, Report]]


def pgkb_step(system: System, alpha: Scalar, inner: Inner) -> Step:
    """The step that makes w_k and u_{k+1}, for `recurrence` to repeat."""
    solve = _inner_solve(system, alpha, *inner)

    def step(basis: Basis, k: Index, exact: Flag) -> tuple[Basis, Report]:
        u, w, beta = basis.U[k - 1], basis.W[k - 1], basis.H[k - 1, k - 1]
        s, solved = solve(system.A.rmv(u), exact)  # line 8: G s = A'u
        s = s - beta * w  # line 9
        # Near a breakdown s is mostly rounding error, and a single pass would let W become dependent.
        s, _ = orthogonalise(system, basis.W, s, alpha)
        new, grew = extend(system, basis, k, s, alpha)  # lines 10, 6 and 7, reorthogonalised

        # A zero alpha_k or beta_{k+1} means that the Krylov space is exhausted.
        alpha_k, beta_next = new.columns_of_H[k - 1], new.columns_of_H[k]
        taken = grew & ~negligible(alpha_k, jnp.max(jnp.abs(basis.H)))
        last = (beta_next == 0) | (k >= min(system.A.shape))
        indefinite = check_definite(new.columns_of_K[k][None, None], new.m_sizes[None])
        inexact = flag(~solved, jnp.where(exact, Code.NO_CONVERGENCE, Code.INEXACT_INNER))
        return new, Report(taken, last, worst(inexact, indefinite))

    return step


def _inner_solve(
    system: System, alpha: Scalar, inner: CG | Direct, preconditioner: Preconditioner
) -> Callable[..., tuple[Vector, Flag]]:
    precondition = preconditioner.at(constant(alpha))
    rounding, limit = eps(system.b), patience(system.zeros())
    rtol, max_steps = 16 * rounding, limit
    if isinstance(inner, CG):
        rtol = max(1e-6, 1e3 * rounding) if inner.rtol is None else constant(inner.rtol)  # type: ignore[assignment]
        max_steps = inner.max_steps or limit

    def solve(rhs: Vector, exact: Flag) -> tuple[Vector, Flag]:
        # The derivative takes each solve to be exact. At rtol = 1e-2 it would be wrong by several times.
        tolerance = jnp.where(exact, jnp.minimum(rtol, max(1e-9, 30 * rounding)), rtol).astype(alpha.dtype)
        s, solved = checked_solve(
            lambda x: system.normal(x, alpha),
            rhs,
            precondition,
            constant(system.normal_norm(alpha)),
            tolerance,
            jnp.where(exact, limit, max_steps),
            strict=exact,
        )
        # CG breaks down on an indefinite G. Any direction will do to find that out.
        return jnp.where(jnp.all(jnp.isfinite(s)), s, rhs), solved

    return solve
