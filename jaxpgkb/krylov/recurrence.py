"""The loop of pGKB: one `lax.scan` in which step k reads rows 0 to k - 1 and writes row k.

Reverse mode through a plain scan would keep a copy of all rows for every step. Rows never change once
written, so the backward pass here reads the final ones instead, and blanks one row per step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .. import progress
from ..arrays import Flag, select, when
from ..closures import Hoisted
from ..limits import require_memory
from ..status import Outcome
from .basis import Index

Rows = TypeVar("Rows")


class Report(NamedTuple):
    taken: Flag
    """False if the step broke down; its row is then dropped and the loop ends."""
    last: Flag
    code: Outcome


def row(rows: Rows, k: Any) -> Rows:
    return jax.tree.map(lambda a: a[k], rows)


def write(rows: Rows, k: Any, new: Rows) -> Rows:
    return jax.tree.map(lambda a, b: a.at[k].set(b), rows, new)


def blank(rows: Rows) -> Rows:
    return jax.tree.map(jnp.zeros_like, row(rows, 0))


def recurrence(
    step: Callable[[Rows, Index, Flag], tuple[Rows, Report]], rows: Rows, start: Flag, show: bool = False
) -> tuple[Rows, Report]:
    """Fill `rows`, a pytree of float arrays, by `step(rows, k, exact)`. Also returns each step's report.

    `exact` is true when the result will be differentiated.
    """
    return _recurrence((Hoisted(step, rows, jnp.int32(1), jnp.bool_(False)), rows), start, show)


def _forward(step: Hoisted, rows: Any, start: Flag, show: bool, exact: bool) -> tuple[Any, Report]:
    total = len(jax.tree.leaves(rows)[0]) - 1

    def body(carry: tuple[Any, Flag], k: Index) -> tuple[tuple[Any, Flag], Report]:
        rows, active = carry

        def work() -> tuple[Any, Report]:
            if show:
                progress.show(k, total)
            return step(rows, k, jnp.bool_(exact))

        # The row is written outside the cond: inside it, XLA would copy all rows at every step.
        new, report = when(active, work, (blank(rows), Report(jnp.bool_(False), jnp.bool_(False), jnp.int32(0))))
        rows = write(rows, k, select(report.taken, new, blank(rows)))
        return (rows, report.taken & ~report.last), report

    (rows, _), reports = lax.scan(body, (rows, start), jnp.arange(1, total + 1, dtype=jnp.int32))
    if show:
        progress.finish(jnp.sum(reports.taken))
    return rows, reports


@eqx.filter_custom_vjp
def _recurrence(inputs: tuple[Hoisted, Any], start: Flag, show: bool) -> tuple[Any, Report]:
    return _forward(*inputs, start, show, exact=False)


@jax.custom_jvp
def _first_order_only(rows: Any) -> Any:
    return rows


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("SPR and Hybrid have first derivatives only. Use Tikhonov for a Hessian.")


@_recurrence.def_fwd
def _recurrence_fwd(perturbed: Any, inputs: tuple[Hoisted, Any], start: Flag, show: bool) -> tuple[Any, Any]:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(inputs[1]))
    require_memory("Reverse mode through these steps", 3 * size, jnp.uint8, "Lower max_steps, or use Tikhonov().")
    rows, reports = _forward(*inputs, start, show, exact=True)
    rows = _first_order_only(rows)
    return (rows, reports), (rows, jnp.sum(reports.taken, dtype=jnp.int32))


@_recurrence.def_bwd
def _recurrence_bwd(saved: Any, out_bar: Any, perturbed: Any, inputs: Any, start: Flag, show: bool) -> Any:
    rows, steps = saved
    moving, still = eqx.partition(inputs[0], perturbed[0])
    rows_bar = jax.tree.map(lambda a, bar: jnp.zeros_like(a) if bar is None else bar, rows, out_bar[0])
    last = eqxi.unvmap_max(steps)

    def body(i: Index, carry: Any) -> Any:
        rows, bars = carry
        k = last - i
        rows = write(rows, k, blank(rows))
        _, pull = jax.vjp(lambda m, r: eqx.combine(m, still)(r, k, jnp.bool_(True))[0], moving, rows)
        more = pull(row(bars[1], k))
        return rows, jax.tree.map(lambda a, b: a + jnp.where(k <= steps, b, 0), bars, more)

    bars = jax.tree.map(jnp.zeros_like, moving), rows_bar
    return eqx.filter(lax.fori_loop(jnp.int32(0), last, body, (rows, bars))[1], perturbed)
