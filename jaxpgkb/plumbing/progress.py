"""A progress bar that compiled code can drive."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from tqdm.auto import tqdm

from .internals import unvmap_max

_bars: list[tqdm] = []
"""This list holds the open bar, if there is one."""


def _advance(step: int, percent: int, notes: dict[str, float]) -> None:
    if not _bars:
        _bars.append(tqdm(total=100, desc="jaxpgkb", bar_format="{l_bar}{bar}| [{elapsed}{postfix}]"))
    _bars[0].set_postfix_str(", ".join([f"step {int(step)}", *(f"{k} {float(v):.3g}" for k, v in notes.items())]))
    _bars[0].update(max(int(percent) - _bars[0].n, 0))


def _close(steps: int) -> None:
    while _bars:
        bar = _bars.pop()
        bar.n = bar.total  # Stopping early is the normal way to finish.
        bar.set_postfix_str(", ".join([f"step {int(steps)}/{int(steps)}", *bar.postfix.split(", ")[1:]]), refresh=False)
        bar.close()


def show(step: Int[Array, ""], share: Float[Array, ""], **notes: Float[Array, ""]) -> None:
    """Move the bar to `share`, the part of the work that is done, from 0 to 1. The bar never moves back."""
    latest_step = unvmap_max(step)
    least_percent = -unvmap_max(-jnp.int32(100 * jnp.nan_to_num(share)))
    jax.debug.callback(_advance, latest_step, least_percent, notes)


def finish(steps: Int[Array, ""]) -> None:
    jax.debug.callback(_close, unvmap_max(steps))
