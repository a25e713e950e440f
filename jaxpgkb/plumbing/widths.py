"""How much work to do side by side on each backend, and the loops that divide work accordingly.

The module `solvers.plan` and the projectors take from here all that depends on the backend.

`scan_in_blocks` cuts a long recurrence into blocks. One pass summarises all the blocks side by side, a short scan over
the summaries finds the state at the start of each block, and a second pass runs the blocks from those states.

Reference: S. Sarkka and A. F. Garcia-Fernandez, IEEE Trans. Autom. Control 66(1), 2021, for Kalman smoothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import Index, LinearMap, T, Vector, select


class Widths(NamedTuple):
    """The amounts of parallel work that suit one backend."""

    entries: int
    """This many numbers are worked on together: about what a CPU's cache, or an accelerator's cores, hold."""
    samples: int
    """A projector samples this many points on its rays at once. A CPU is fastest with a single angle."""
    serial: float
    """A recurrence of up to this many steps runs serially. Blocks triple the work, which does not pay on a CPU."""
    skips: bool
    """This flag says whether skipping work saves time. An accelerator waits for the host at every branch."""


CPU = Widths(entries=2**16, samples=1, serial=math.inf, skips=True)
"""A CPU works on what fits its cache, and gains by skipping work."""
ACCELERATOR = Widths(entries=2**22, samples=2**24, serial=2**8, skips=False)
"""An accelerator needs wide work with no branches to keep its cores busy."""


def widths() -> Widths:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def groups(total: int, at_once: int) -> tuple[int, int]:
    """Return the fewest turns that take `total` things with at most `at_once` in each, and their least width."""
    turns = math.ceil(total / max(at_once, 1))
    return turns, math.ceil(total / turns)


def solves_at_once(shape: tuple[int, int]) -> int:
    """Return how many solves with an A of this `shape` to run as a block, in which each waits for the slowest."""
    return 1 if widths().skips else max(widths().entries // sum(shape), 1)


def in_turns(items: T, at_once: int, mode: str = "edge") -> T:
    """Return `items` with the leading axes (turn, place). The last turn is filled up in this `mode` of `jnp.pad`."""
    total = len(jax.tree.leaves(items)[0])
    turns, width = groups(total, at_once)

    def grouped(v: Vector) -> Vector:
        v = jnp.pad(v, [(0, turns * width - total), *(v.ndim - 1) * [(0, 0)]], mode)
        return v.reshape(turns, width, *v.shape[1:])

    return jax.tree.map(grouped, items)


def map_in_turns(fn: Callable[[Any], T], items: Any, at_once: int) -> T:
    """Return `fn` of each item, at most `at_once` at a time. The `batch_size` of `lax.map` would trace `fn` twice."""
    total = len(jax.tree.leaves(items)[0])
    if min(at_once, total) <= 1:
        return lax.map(fn, items)
    indices = in_turns(jnp.arange(total, dtype=jnp.int32), at_once)  # Random keys cannot be padded.
    found = lax.map(jax.vmap(lambda i: fn(jax.tree.map(lambda v: jnp.asarray(v)[i], items))), indices)
    return jax.tree.map(lambda v: v.reshape(indices.size, *v.shape[2:])[:total], found)


def one_of(index: Index, maps: Sequence[LinearMap]) -> Callable[[Vector], Vector]:
    """Return the map `maps[index]`, for a traced index."""
    if widths().skips:
        return lambda x: lax.switch(index.astype(jnp.int32), maps, x)
    return lambda x: lax.select_n(index.astype(jnp.int32), *(fn(x) for fn in maps))


def _side_by_side(tree: T, count: int) -> T:
    """Return `count` copies of each array, on a new last axis."""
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
    """Return the last state, the outputs and the summed terms of a scan, in about sqrt(n) turns if the scan is long.

    `step(state, input)` is `state, (output, terms)`. A summary says what a block does to any state. A summary starts
    `empty`, `extend(summary, input)` adds a step to it, and `join(state, summary)` gives the state after the block.
    `extend` and `join` also return terms, whose sums together equal those from `step`. Both `step` and `extend` must
    broadcast over a last axis.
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
        summary, sums = carry
        place, block_inputs = pair
        summary, terms = extend(summary, block_inputs)
        is_in_range = place < steps  # The last block may be padded.
        return select(is_in_range, (summary, jax.tree.map(jnp.add, sums, terms)), carry), None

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
