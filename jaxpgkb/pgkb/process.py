"""Algorithms 1 and 2 of the paper, in its symbols and with its line numbers, and the loop that runs them.

With G = A'A + alpha M, k steps of Algorithm 1 (`pgkb`) give bases U and W and a bidiagonal B such that

    A W = U B,    U'U = I,    W'GW = I.

Each step solves one system with G, and none needs a factor of M. Algorithm 2 (`update`) minimises |B y - beta_1 e_1| by
Givens rotations, as LSQR does. Each of the two functions is one step of its algorithm.

The loop is one `lax.scan`, in which step k reads rows 0 to k - 1 of some arrays and writes row k. Reverse mode through
an ordinary scan would keep a copy of all rows for every step. Rows never change once written, so the backward pass of
`recurrence` starts from the final rows instead, and sets one row to zero at each step.

Reference: H. Li, A preconditioned Krylov subspace method for linear inverse problems with general-form Tikhonov
regularization, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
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
InnerSolve = Callable[[Vector], tuple[Vector, Outcome]]
"""An inner solve maps rhs to G^-1 rhs, where G = A'A + alpha M, and to the outcome of the solve."""


class Report(NamedTuple):
    """What one step tells the loop: whether the step was taken, whether it is the last, and its outcome."""

    taken: Flag
    """A step that broke down is not taken. Its row is dropped, and the loop ends."""
    last: Flag
    code: Outcome


def scan(
    step: Callable[[Rows, Carry, Index], tuple[Rows, Carry, Report]], rows: Rows, carry: Carry, start: Flag
) -> tuple[Rows, Carry, Report]:
    """Fill `rows`, a pytree of arrays, by `step(rows, carry, k)`. Return the rows, the carry and all the reports.

    Steps after the last one do no work, and no step does any unless `start` is true.
    """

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
    """Return the rows and reports of `scan`, with a reverse-mode derivative that stores the rows only once.

    The step may carry nothing but its rows, which must hold floats.
    """
    return _recurrence((Hoisted(step, rows, literal(1)), rows), start, show)


def _forward(step: Hoisted, rows: Any, start: Flag, show: bool) -> tuple[Any, Report]:
    """Return the rows and the reports of `scan`, with a progress bar if `show`."""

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
    """Return `rows` unchanged, but raise an error if a second derivative passes through them."""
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
    """Return the cotangents of the step's parameters and of the first rows, by repeating the steps backwards.

    A name that ends in `bar` is a cotangent. Under `vmap` the loop is as long as the longest run of the batch.
    """
    rows, steps = saved
    differentiated, constant = eqx.partition(inputs[0], perturbed[0])
    rows_bar = jax.tree.map(lambda a, bar: jnp.zeros_like(a) if bar is None else bar, rows, out_bar[0])
    last = unvmap_max(steps)

    def body(i: Index, carry: Any) -> Any:
        rows, bars = carry
        k = last - i
        rows = write(rows, k, blank(rows))
        _, pullback = jax.vjp(lambda m, r: eqx.combine(m, constant)(r, k)[0], differentiated, rows)
        increments = pullback(row(bars[1], k))
        return rows, jax.tree.map(lambda a, b: a + where(k <= steps, b, 0), bars, increments)

    bars = jax.tree.map(jnp.zeros_like, differentiated), rows_bar
    return eqx.filter(lax.fori_loop(literal(0), last, body, (rows, bars))[1], perturbed)


def pgkb(system: System, alpha: Scalar, solve: InnerSolve, basis: Basis, i: Index) -> tuple[Basis, Report]:
    """Take step i of Algorithm 1. Return w_i and u_{i+1}, as row i of the basis, and the step's report.

    With w_0 = 0, lines 3 and 4 are lines 8 to 10 for i = 1.
    """
    A, U, W, B = system.A, basis.U, basis.W, basis.H
    u, w, beta = U[i - 1], W[i - 1], B[i - 1, i - 1]

    s, solved = solve(A.rmv(u))  # line 8: G s = A'u
    s = s - beta * w  # line 9: s = s - beta_i w_{i-1}
    for _ in range(2):  # Near a breakdown s is mostly rounding error, and one pass would let W become dependent.
        s, before = orthogonalise(system, W, s, alpha)
    w, Aw, Mw, shared = normalise(system, s, alpha, before)  # line 10: w_i = s / sqrt(s'Gs)
    r, h = project_out(basis, Aw)  # line 6: r = A w_i - U h, and with exact solves U h = alpha_i u_i
    row = new_row(system, W, i, w, Mw, r, h)  # line 7: beta_{i+1} = |r|, u_{i+1} = r / beta_{i+1}

    # A zero alpha_i or beta_{i+1} means that the Krylov space is exhausted.
    alpha_i, beta_next = row.columns_of_H[i - 1], row.columns_of_H[i]
    indefinite = flag(row.columns_of_K[i].real < -definite_margin(w) * row.m_sizes, Code.INDEFINITE_M)
    last = (beta_next == 0) | (i >= min(A.shape))
    code = worst(solved, indefinite, flag(shared, Code.SHARED_NULL_SPACE))
    return row, Report(~negligible(alpha_i, jnp.max(jnp.abs(B))), last, code)


class Rotations(NamedTuple):
    """The state of Algorithm 2, with one row for each step. The vectors p and x are in the coordinates of W."""

    Q: Square
    """Q holds the finished rows of the product of the rotations."""
    q: Square
    """The unfinished row q of that product is orthogonal to every column of H, so phi_bar = beta_1 q[0]."""
    p: Square
    x: Square

    @staticmethod
    def start(like: Square) -> "Rotations":
        zeros = jnp.zeros_like(like)
        return Rotations(zeros, zeros.at[0, 0].set(1), zeros, zeros)


def update(old: Rotations, i: Index, h: Vector, beta_1: Scalar) -> tuple[Rotations, Flag]:
    """Take step i of Algorithm 2, the updating procedure, on the new column h of H.

    Return row i of the state, and whether h is independent of the earlier columns. Inexact solves fill H above its
    diagonal, so theta is a column here, and line 5 applies all earlier rotations.
    """
    e_i = put(jnp.zeros_like(h), i, 1)
    q = old.q[i - 1]
    beta = h[i]
    theta, rho_bar = combine(h, old.Q.T), jnp.sum(q * h)  # line 5
    rho = sqrt(abs2(rho_bar) + abs2(beta))  # line 3
    c, s = rho_bar / safe_divisor(rho), beta / safe_divisor(rho)  # line 4
    finished, q = c.conj() * q + s * e_i, c * e_i - s * q
    phi = beta_1 * finished[0]  # line 6
    p = (e_i - combine(theta, old.p)) / safe_divisor(rho)  # line 8, divided by rho
    x = old.x[i - 1] + phi * p  # line 7
    return Rotations(finished, q, p, x), ~negligible(rho, jnp.max(jnp.abs(h)))
