"""A noise model for data that a sensor or a file has clipped at a ceiling.

A clipped datum says only that the truth is no lower. Its misfit is therefore one-sided, which reweighting achieves by
ignoring the datum wherever the prediction exceeds it. An unknown ceiling shows as a pile of data at the greatest value.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..plumbing.arrays import Flag, Scalar, Vector, stop_gradient, where
from ..problem.noise import IGNORED, Noise

_FEWEST_AT_CEILING = 4
"""A ceiling holds at least this many data, since fewer could share the greatest value by chance."""
_PILE_UP_FACTOR = 2
"""A ceiling holds over this many times as many data as the next level below it."""
_WHITE_PAGE_ONE_IN = 4
"""If one datum in this many has the greatest value, that value is the true level of a white page."""
_RIPPLE_SHARE = 0.01
"""Rounding and compression blur a ceiling by at most this share of the data's range."""
_RIPPLE_STEPS = 3
"""Rounding and compression blur a ceiling by at most this many of the data's steps."""


def ceiling(b: Any, axes: tuple[int, ...] | None = None, xp: Any = jnp) -> tuple[Any, Any]:
    """Return the level at which the data along `axes` pile up, or inf, and the ripple by which that level is blurred.

    A NaN is no datum. `xp` may be NumPy.
    """
    known = b == b
    top = xp.max(b, axes, keepdims=True, where=known, initial=-np.inf)
    bottom = xp.min(b, axes, keepdims=True, where=known, initial=np.inf)
    below = xp.max(xp.where(b < top, b, bottom), axes, keepdims=True)
    piled, next_level = (xp.sum(b == level, axes, keepdims=True) for level in (top, below))
    piles_up = piled > xp.maximum(_PILE_UP_FACTOR * next_level, _FEWEST_AT_CEILING - 1)
    is_no_white_page = piled < b.size // top.size // _WHITE_PAGE_ONE_IN
    found = piles_up & is_no_white_page
    # The gap below the ceiling is a step of the data only if several data share its lower end, unlike at a star.
    step = (top - below) * (next_level > 1)
    return xp.where(found, top, xp.inf), xp.minimum(_RIPPLE_SHARE * (top - bottom), _RIPPLE_STEPS * step)


class Saturated(Noise):
    """A noise model in which a datum at `level` or above has no misfit once the prediction exceeds the datum.

    The other data follow the `inner` model. For Gaussian noise, the misfit of a clipped datum is max(b - A x, 0)^2.
    With no `level`, each sample finds its own ceiling. That ceiling may be the true level of a white patch, so its data
    are fitted until the prediction clears their ripple.
    """

    level: Scalar | None
    inner: Noise | None
    floor: Vector | float = math.inf
    """A clipped datum has no misfit where the prediction exceeds this floor, which is inf for the other data."""

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.inner is None

    @property
    def reweights(self) -> Flag | bool:
        return self.inner is not None or jnp.any(self.floor < math.inf)

    @property
    def trusts_data(self) -> bool:  # type: ignore[override]
        return self.inner is None or self.inner.trusts_data

    @property
    def has_scale(self) -> bool:  # type: ignore[override]
        return self.inner is not None and self.inner.has_scale

    @property
    def independent(self) -> bool:  # type: ignore[override]
        return self.inner is not None and self.inner.independent

    @property
    def starts_with_least_squares(self) -> bool:
        return self.inner is not None and self.inner.starts_with_least_squares

    def for_data(self, b: Vector, observed: Any) -> "Saturated":
        inner = self.inner and self.inner.for_data(b, observed)
        b = stop_gradient(b)
        b = b if observed is None else where(observed, b, jnp.nan)
        if self.level is None:
            top, ripple = ceiling(b)
            floor = where(b >= top - ripple, top + ripple, jnp.inf)
        else:
            floor = where(b >= self.level, b, jnp.inf)
        return dataclasses.replace(self, inner=inner, floor=floor)

    def _unless_cleared(self, prediction: Vector, value: Any) -> Vector:
        """Return `value`, but `IGNORED` for the clipped data whose floor the prediction exceeds."""
        return where(prediction > self.floor, IGNORED, value).astype(prediction.dtype)

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        return self._unless_cleared(prediction, self.inner.weights(residual, prediction, scale) if self.inner else 1)

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        # If a datum counts, the proximal map moves its prediction to (prediction + pull b) / (1 + pull).
        usual = self.inner.proximal_weights(b, prediction, step, lagged) if self.inner else 1
        pull = step if self.inner is None else step * usual**2
        return self._unless_cleared((prediction + pull * b) / (1 + pull), usual)

    def scale(self, residual: Vector, observed: Any) -> Scalar | None:
        return self.inner.scale(residual, observed & (self.floor == jnp.inf)) if self.inner else None

    def deviances(self, b: Vector, prediction: Vector) -> Vector:
        assert self.inner is not None
        return self._unless_cleared(prediction, self.inner.deviances(b, prediction))

    def has_few_counts(self) -> Flag:
        assert self.inner is not None
        return self.inner.has_few_counts()

    def shares(self, prediction: Vector) -> Vector:
        return self._unless_cleared(prediction, self.inner.shares(prediction) if self.inner else 1)

    def first_weights(self, b: Vector) -> Vector:
        return self.inner.first_weights(b) if self.inner else jnp.ones_like(b)

    def background_of(self, b: Vector) -> Vector | float:
        return self.inner.background_of(b) if self.inner else 0.0

    def admits(self, b: Vector) -> Flag | bool:
        return (self.inner is None or self.inner.admits(b)) & (self.level is None or ~jnp.isnan(self.level))
