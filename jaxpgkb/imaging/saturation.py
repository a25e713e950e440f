"""Data that a sensor or a file has clipped at a ceiling."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from ..model.noise import IGNORED, Noise
from ..plumbing.arrays import Flag, Scalar, Vector, stop_gradient, where

_FEWEST, _PILE = 4, 2
"""A ceiling holds at least so many data, and this many times as many as the next level below it."""
_MOST = 0.25
"""If a larger share of the data lie there, it is the true level of a white page."""
_MARGIN = 0.01
"""The share of the range below a ceiling that counts as clipped too, since compression leaves ripples there."""


def ceiling(b: Any, axes: tuple[int, ...] | None = None, xp: Any = jnp) -> Any:
    """The level against which the data along `axes` pile up, or inf. A NaN is no datum. `xp` may be NumPy."""
    top, bottom = (extreme(b, axes, keepdims=True) for extreme in (xp.nanmax, xp.nanmin))
    below = xp.max(xp.where(b < top, b, bottom), axes, keepdims=True)
    piled, next_level = (xp.sum(b == level, axes, keepdims=True) for level in (top, below))
    found = (piled >= _FEWEST) & (piled > _PILE * next_level) & (piled < _MOST * b.size / top.size)
    return xp.where(found, top - _MARGIN * (top - bottom), xp.inf)


class Saturated(Noise):
    """A datum at `level` or above has no misfit once the prediction exceeds it. The rest follow the `inner` model.

    For Gaussian noise, the misfit of such a datum is max(b - A x, 0)^2. With no `level`, each sample finds its own.
    """

    level: Scalar | None
    inner: Noise | None
    floor: Vector | float = math.inf
    """What each clipped datum says that the truth exceeds; inf for the others."""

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
    def starts_plain(self) -> bool:
        return self.inner is not None and self.inner.starts_plain

    def for_data(self, b: Vector, observed: Any) -> "Saturated":
        inner, b = self.inner and self.inner.for_data(b, observed), stop_gradient(b)
        b = b if observed is None else where(observed, b, jnp.nan)
        floor = where(b >= (ceiling(b) if self.level is None else self.level), b, jnp.inf)
        return dataclasses.replace(self, inner=inner, floor=floor)

    def _where_needed(self, prediction: Vector, value: Any) -> Vector:
        return where(prediction > self.floor, IGNORED, value).astype(prediction.dtype)

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        return self._where_needed(prediction, self.inner.weights(residual, prediction, scale) if self.inner else 1)

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        # The proximal map moves the prediction towards b, and never past it.
        usual = self.inner.proximal_weights(b, prediction, step, lagged) if self.inner else 1
        return self._where_needed(prediction, usual)

    def scale(self, residual: Vector, observed: Any) -> Scalar | None:
        return self.inner.scale(residual, observed & (self.floor == jnp.inf)) if self.inner else None

    def deviances(self, b: Vector, prediction: Vector) -> Vector:
        assert self.inner is not None
        return self._where_needed(prediction, self.inner.deviances(b, prediction))

    def is_dim(self) -> Flag:
        assert self.inner is not None
        return self.inner.is_dim()

    def shares(self, prediction: Vector) -> Vector:
        return self._where_needed(prediction, self.inner.shares(prediction) if self.inner else 1)

    def first_weights(self, b: Vector) -> Vector:
        return self.inner.first_weights(b) if self.inner else jnp.ones_like(b)

    def background_of(self, b: Vector) -> Vector | float:
        return self.inner.background_of(b) if self.inner else 0.0

    def admits(self, b: Vector) -> Flag | bool:
        return (self.inner is None or self.inner.admits(b)) & (self.level is None or ~jnp.isnan(self.level))
