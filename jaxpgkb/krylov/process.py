"""Algorithms 1 and 2 of the paper, in its symbols and with its line numbers. Each function is one turn of its loop.

Reference: H. Li, A preconditioned Krylov subspace method for linear inverse problems with general-form
Tikhonov regularization, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ..plumbing.arrays import Flag, Index, Scalar, Square, Vector, abs2, combine, put, safe_divisor, sqrt
from ..problem.checks import definite_margin
from ..problem.scaled import System
from ..solution import Code, Outcome, flag, worst
from .basis import Basis, negligible, new_row, normalise, orthogonalise, project_out
from .recurrence import Report

InnerSolve = Callable[[Vector], tuple[Vector, Outcome]]
"""rhs -> G^-1 rhs, where G = A'A + alpha M, and how that went."""


def pgkb(system: System, alpha: Scalar, solve: InnerSolve, basis: Basis, i: Index) -> tuple[Basis, Report]:
    """Algorithm 1, the preconditioned Golub-Kahan bidiagonalization: w_i and u_{i+1}, as row i of the basis.

    With w_0 = 0, lines 3 and 4 are lines 8 to 10 for i = 1.
    """
    A, U, W, B = system.A, basis.U, basis.W, basis.H
    u, w, beta = U[i - 1], W[i - 1], B[i - 1, i - 1]

    s, solved = solve(A.rmv(u))  # line 8: G s = A'u
    s = s - beta * w  # line 9
    for _ in range(2):  # near a breakdown s is mostly rounding error, and once would let W become dependent
        s, before = orthogonalise(system, W, s, alpha)
    w, Aw, Mw, shared = normalise(system, s, alpha, before)  # line 10
    r, h = project_out(basis, Aw)  # line 6: with exact solves, U h = alpha_i u_i
    row = new_row(system, W, i, w, Mw, r, h)  # line 7

    # A zero alpha_i or beta_{i+1} means that the Krylov space is exhausted.
    alpha_i, beta_next = row.columns_of_H[i - 1], row.columns_of_H[i]
    indefinite = flag(row.columns_of_K[i].real < -definite_margin(w) * row.m_sizes, Code.INDEFINITE_M)
    last = (beta_next == 0) | (i >= min(A.shape))
    code = worst(solved, indefinite, flag(shared, Code.SHARED_NULL_SPACE))
    return row, Report(~negligible(alpha_i, jnp.max(jnp.abs(B))), last, code)


class Rotations(NamedTuple):
    """The state of Algorithm 2, a row per step. p and x are in the coordinates of W."""

    Q: Square
    """The finished rows of the product of the rotations."""
    q: Square
    """Its open row: orthogonal to every column of H, so that phi_bar = beta_1 q[0]."""
    p: Square
    x: Square

    @staticmethod
    def start(like: Square) -> "Rotations":
        zeros = jnp.zeros_like(like)
        return Rotations(zeros, zeros.at[0, 0].set(1), zeros, zeros)


def update(old: Rotations, i: Index, h: Vector, beta_1: Scalar) -> tuple[Rotations, Flag]:
    """Algorithm 2, the updating procedure: row i, from column h of H, and whether h is independent of the others.

    Inexact solves fill H above its diagonal, so theta is a column here, and line 5 applies all earlier rotations.
    """
    e_i, q, beta = put(jnp.zeros_like(h), i, 1), old.q[i - 1], h[i]
    theta, rho_bar = combine(h, old.Q.T), jnp.sum(q * h)  # line 5
    rho = sqrt(abs2(rho_bar) + abs2(beta))  # line 3
    c, s = rho_bar / safe_divisor(rho), beta / safe_divisor(rho)  # line 4
    finished, q = c.conj() * q + s * e_i, c * e_i - s * q
    phi = beta_1 * finished[0]  # line 6
    p = (e_i - combine(theta, old.p)) / safe_divisor(rho)  # line 8, over rho
    x = old.x[i - 1] + phi * p  # line 7
    return Rotations(finished, q, p, x), ~negligible(rho, jnp.max(jnp.abs(h)))
