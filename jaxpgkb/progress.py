"""A progress bar that compiled code can drive."""

import functools

import jax
from jaxtyping import Array, Int
from tqdm.auto import tqdm

from .internals import unvmap_max

_bars: list[tqdm] = []


def _advance(total: int, step: int) -> None:
    if not _bars:
        _bars.append(tqdm(total=total, desc="jaxpgkb", unit="step"))
    _bars[0].update(max(int(step) - _bars[0].n, 0))


def _close(steps: int) -> None:
    while _bars:
        bar = _bars.pop()
        bar.n = bar.total = int(steps)  # stopping early is the normal way to finish
        bar.close()


def show(step: Int[Array, ""], total: int) -> None:
    jax.debug.callback(functools.partial(_advance, total), unvmap_max(step))


def finish(steps: Int[Array, ""]) -> None:
    jax.debug.callback(_close, unvmap_max(steps))
