"""Data that a sensor or a file has clipped at a ceiling."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..plumbing.arrays import Flag, Scalar, Vector, stop_gradient, where
from ..problem.noise import IGNORED, Noise

_FEWEST, _PILE = 4, 2
"""A ceiling holds at least so many data, and this many times as many as the next level below it."""
_PAGE = 4
"""If one datum in so many lies there, it is the true level of a white page."""
_RIPPLE, _RIPPLE_STEPS = 0.01, 3
"""Rounding and compression blur a ceiling by up to this share of the range, and so many of the data's steps."""


def ceiling(b: Any, axes: tuple[int, ...] | None = None, xp: Any = jnp) -> tuple[Any, Any]:
    """The level against which the data along `axes` pile up, or inf; and its ripple. A NaN is no datum.

    `xp` may be NumPy.
    """
    known = b == b
    top = xp.max(b, axes, keepdims=True, where=known, initial=-np.inf)
    bottom = xp.min(b, axes, keepdims=True, where=known, initial=np.inf)
    below = xp.max(xp.where(b < top, b, bottom), axes, keepdims=True)
    piled, next_level = (xp.sum(b == level, axes, keepdims=True) for level in (top, below))
    found = (piled > xp.maximum(_PILE * next_level, _FEWEST - 1)) & (piled < b.size // top.size // _PAGE)
    # The gap below the ceiling is a step of the data only if several data share its lower end, unlike at a star.
    step = (top - below) * (next_level > 1)
    return xp.where(found, top, xp.inf), xp.minimum(_RIPPLE * (top - bottom), _RIPPLE_STEPS * step)


class Saturated(Noise):
    """A datum at `level` or above has no misfit once the prediction exceeds it. The rest follow the `inner` model.

    For Gaussian noise, the misfit of such a datum is max(b - A x, 0)^2. With no `level`, each sample finds its own.
    That may be the true level of a white patch, so its data are then fitted until the prediction clears their ripple.
    """

    level: Scalar | None
    inner: Noise | None
    floor: Vector | float = math.inf
    """The prediction above which a clipped datum has no misfit; inf for the others."""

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
        inner, b = self.inner and self.inner.for_data(b, observed), stop_gradient(b)
        b = b if observed is None else where(observed, b, jnp.nan)
        if self.level is None:
            top, ripple = ceiling(b)
            floor = where(b >= top - ripple, top + ripple, jnp.inf)
        else:
            floor = where(b >= self.level, b, jnp.inf)
        return dataclasses.replace(self, inner=inner, floor=floor)

    def _where_needed(self, prediction: Vector, value: Any) -> Vector:
        return where(prediction > self.floor, IGNORED, value).astype(prediction.dtype)

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        return self._where_needed(prediction, self.inner.weights(residual, prediction, scale) if self.inner else 1)

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        # The proximal map moves the prediction towards b, to this point if the datum counts.
        usual = self.inner.proximal_weights(b, prediction, step, lagged) if self.inner else 1
        pull = step if self.inner is None else step * usual**2
        return self._where_needed((prediction + pull * b) / (1 + pull), usual)

    def scale(self, residual: Vector, observed: Any) -> Scalar | None:
        return self.inner.scale(residual, observed & (self.floor == jnp.inf)) if self.inner else None

    def deviances(self, b: Vector, prediction: Vector) -> Vector:
        assert self.inner is not None
        return self._where_needed(prediction, self.inner.deviances(b, prediction))

    def has_few_counts(self) -> Flag:
        assert self.inner is not None
        return self.inner.has_few_counts()

    def shares(self, prediction: Vector) -> Vector:
        return self._where_needed(prediction, self.inner.shares(prediction) if self.inner else 1)

    def first_weights(self, b: Vector) -> Vector:
        return self.inner.first_weights(b) if self.inner else jnp.ones_like(b)

    def background_of(self, b: Vector) -> Vector | float:
        return self.inner.background_of(b) if self.inner else 0.0

    def admits(self, b: Vector) -> Flag | bool:
        return (self.inner is None or self.inner.admits(b)) & (self.level is None or ~jnp.isnan(self.level))
