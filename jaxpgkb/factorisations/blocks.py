"""A long recurrence, cut into blocks that run side by side and are joined at their ends.

Reference: S. Sarkka and A. F. Garcia-Fernandez, IEEE Trans. Autom. Control 66(1), 2021, for Kalman smoothing.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..plumbing.arrays import T, select
from ..plumbing.widths import groups, widths


def _side_by_side(tree: T, count: int) -> T:
    """`count` copies, on a new last axis."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], (*a.shape, count)), tree)


def _blocks_first(tree: T) -> T:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def scan_in_blocks(
    step: Callable[[T, Any], tuple[T, tuple[Any, Any]]],
    start: T,
    inputs: Any,
    empty: Any,
    extend: Callable[[Any, Any], tuple[Any, Any]],
    join: Callable[[T, Any], tuple[T, Any]],
) -> tuple[T, Any, Any]:
    """A scan in about sqrt(n) turns: the last state, the outputs, and the sums of some terms.

    `step(state, input)` is `state, (output, terms)`. A summary says what a block does to any state. It starts `empty`,
    `extend(summary, input)` adds a step to it, and `join(state, summary)` gives the state after the block. These two
    also return terms, with the same sums. `step` and `extend` must broadcast over a last axis.
    """
    steps = len(jax.tree.leaves(inputs)[0])
    if steps <= widths().serial:
        last, (outputs, terms) = lax.scan(step, start, inputs)
        return last, outputs, jax.tree.map(jnp.sum, terms)
    count, length = groups(steps, 2 * math.isqrt(steps))

    def cut(a: Any) -> Any:
        a = jnp.pad(a, [(0, count * length - steps), *(a.ndim - 1) * [(0, 0)]], "edge")
        return jnp.moveaxis(a.reshape(count, length, *a.shape[1:]), 0, -1)

    def summarise(carry: Any, pair: Any) -> tuple[Any, None]:
        summary, terms = extend(carry[0], pair[1])
        return select(pair[0] < steps, (summary, jax.tree.map(jnp.add, carry[1], terms)), carry), None

    def advance(state: T, summary: Any) -> tuple[T, Any]:
        after, terms = join(state, summary)
        return after, (state, terms)

    blocks = jax.tree.map(cut, inputs)
    places = lax.iota(jnp.int32, length)[:, None] + length * lax.iota(jnp.int32, count)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(join, start, empty)[1])
    summaries, inside = lax.scan(summarise, _side_by_side((empty, zeros), count), (places, blocks))[0]
    last, (starts, between) = lax.scan(advance, start, _blocks_first(summaries))
    # The compiler drops this second pass if only the sums are used.
    outputs = lax.scan(step, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), starts), blocks)[1][0]
    outputs = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:steps], _blocks_first(outputs))
    return last, outputs, jax.tree.map(lambda a, b: jnp.sum(a + b), inside, between)
