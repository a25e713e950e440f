"""The loop of pGKB, for every solver: one `lax.scan` in which step k reads rows 0 to k - 1 and writes row k.

Reverse mode through a plain scan would keep a copy of all rows for every step. Rows never change once
written, so the backward pass here reads the final ones instead, and blanks one row per step.

Algorithms 1 and 2 of the paper, in its symbols and with its line numbers. Each function is one turn of its loop.

Reference: H. Li, A preconditioned Krylov subspace method for linear inverse problems with general-form
Tikhonov regularization, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..plumbing import progress
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Square,
    Vector,
    abs2,
    blank,
    combine,
    literal,
    put,
    row,
    safe_divisor,
    select,
    sqrt,
    when,
    where,
    write,
)
from ..plumbing.closures import Hoisted
from ..plumbing.internals import unvmap_max
from ..plumbing.limits import require_memory
from ..problem.checks import definite_margin
from ..problem.scaled import System
from ..solution import Code, Outcome, flag, worst
from .basis import Basis, negligible, new_row, normalise, orthogonalise, project_out

Rows = TypeVar("Rows")
Carry = TypeVar("Carry")


class Report(NamedTuple):
    taken: Flag
    """False if the step broke down; its row is then dropped and the loop ends."""
    last: Flag
    code: Outcome


def scan(
    step: Callable[[Rows, Carry, Index], tuple[Rows, Carry, Report]], rows: Rows, carry: Carry, start: Flag
) -> tuple[Rows, Carry, Report]:
    """Fill `rows`, a pytree of arrays, by `step(rows, carry, k)`. Steps after the last one do no work."""

    def body(state: tuple[Rows, Carry, Flag], k: Index) -> tuple[tuple[Rows, Carry, Flag], Report]:
        rows, carry, active = state
        nothing = blank(rows)

        def work() -> tuple[Rows, Carry, Report]:
            new, carried, report = step(rows, carry, k)
            return select(report.taken, new, nothing), carried, report

        # The row is written outside the cond: inside it, XLA would copy all rows at every step.
        new, carry, report = when(
            active, work, (nothing, carry, Report(jnp.bool_(False), jnp.bool_(False), literal(0)))
        )
        return (write(rows, k, new), carry, report.taken & ~report.last), report

    steps = jnp.arange(1, len(jax.tree.leaves(rows)[0]), dtype=jnp.int32)
    (rows, carry, _), reports = lax.scan(body, (rows, carry, start), steps)
    return rows, carry, reports


def recurrence(
    step: Callable[[Rows, Index], tuple[Rows, Report]], rows: Rows, start: Flag, show: bool = False
) -> tuple[Rows, Report]:
    """`scan`, in reverse mode too, for a step that carries nothing but its rows of floats."""
    return _recurrence((Hoisted(step, rows, literal(1)), rows), start, show)


def _forward(step: Hoisted, rows: Any, start: Flag, show: bool) -> tuple[Any, Report]:
    def shown(rows: Any, _: None, k: Index) -> tuple[Any, None, Report]:
        if show:
            progress.show(k, k / (len(jax.tree.leaves(rows)[0]) - 1))
        new, report = step(rows, k)
        return new, None, report

    rows, _, reports = scan(shown, rows, None, start)
    return rows, reports


@eqx.filter_custom_vjp
def _recurrence(inputs: tuple[Hoisted, Any], start: Flag, show: bool) -> tuple[Any, Report]:
    return _forward(*inputs, start, show)


@jax.custom_jvp
def _first_order_only(rows: Any) -> Any:
    return rows


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("SPR and Hybrid have first derivatives only. Use Tikhonov for a Hessian.")


@_recurrence.def_fwd
def _recurrence_fwd(perturbed: Any, inputs: tuple[Hoisted, Any], start: Flag, show: bool) -> tuple[Any, Any]:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(inputs[1]))
    remedy = "Lower max_steps, or use Tikhonov()."
    require_memory("Reverse mode through these steps", 3 * size, jnp.uint8, remedy, jax.device_count())
    rows, reports = _forward(*inputs, start, show)
    rows = _first_order_only(rows)
    return (rows, reports), (rows, jnp.sum(reports.taken, dtype=jnp.int32))


@_recurrence.def_bwd
def _recurrence_bwd(saved: Any, out_bar: Any, perturbed: Any, inputs: Any, start: Flag, show: bool) -> Any:
    rows, steps = saved
    moving, still = eqx.partition(inputs[0], perturbed[0])
    rows_bar = jax.tree.map(lambda a, bar: jnp.zeros_like(a) if bar is None else bar, rows, out_bar[0])
    last = unvmap_max(steps)

    def body(i: Index, carry: Any) -> Any:
        rows, bars = carry
        k = last - i
        rows = write(rows, k, blank(rows))
        _, pullback = jax.vjp(lambda m, r: eqx.combine(m, still)(r, k)[0], moving, rows)
        more = pullback(row(bars[1], k))
        return rows, jax.tree.map(lambda a, b: a + where(k <= steps, b, 0), bars, more)

    bars = jax.tree.map(jnp.zeros_like, moving), rows_bar
    return eqx.filter(lax.fori_loop(literal(0), last, body, (rows, bars))[1], perturbed)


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
