"""The loop of pGKB, for every solver: one `lax.scan` in which step k reads rows 0 to k - 1 and writes row k.

Reverse mode through a plain scan would keep a copy of all rows for every step. Rows never change once
written, so the backward pass here reads the final ones instead, and blanks one row per step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..plumbing import progress
from ..plumbing.arrays import Flag, Index, blank, literal, row, select, when, where, write
from ..plumbing.closures import Hoisted
from ..plumbing.internals import unvmap_max
from ..plumbing.limits import require_memory
from ..solution import Outcome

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
