"""The count of a solve's steps, its history and its progress bar."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..plumbing import progress
from ..plumbing.arrays import Flag, Index, Scalar, clip, literal, sqrt, where
from ..solution import History

_SEARCH_STEPS = 10
"""About half of what a search for lambda takes."""


class Log(eqx.Module):
    steps: Index
    history: History | None
    searching: Flag | None
    """For the bar: whether lambda has yet to be found. None if it is given."""
    tolerance: Scalar | None
    """For the bar: the tolerance on x. None for no bar."""
    max_steps: int = eqx.field(static=True)

    @staticmethod
    def silent(max_steps: int, steps: int) -> "Log":
        return Log(literal(steps), None, None, None, max_steps)

    @property
    def steps_left(self) -> Index:
        return self.max_steps - self.steps

    def with_search(self, searching: Flag) -> "Log":
        return self if self.searching is None else dataclasses.replace(self, searching=searching)

    def after(self, counts: Flag, misfit: Scalar, penalty: Scalar, lam: Scalar, x: Any, error: Scalar) -> "Log":
        """With one more step, if it `counts`."""
        steps, history = self.steps + counts, self.history
        if self.tolerance is not None:
            progress.show(steps, self._share(jnp.log(error) / jnp.log(self.tolerance)))
        if history is not None:
            history = history.with_step(steps, counts, History(sqrt(misfit), sqrt(penalty / lam), lam, x))
        return dataclasses.replace(self, steps=steps, history=history)

    def _share(self, digits: Scalar) -> Scalar:
        """Of the whole way. The search for lambda has no known length, and is given half."""
        digits = clip(digits, 0, 1)
        if self.searching is None:
            return digits
        return where(self.searching, self.steps / (self.steps + _SEARCH_STEPS), 1 + digits) / 2
