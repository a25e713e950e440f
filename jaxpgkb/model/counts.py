"""Poisson noise."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp

from ..operators.inputs import as_array
from ..plumbing.arrays import Flag, Scalar, Vector, clip, rsqrt, safe_divisor, stop_gradient, where
from ..plumbing.limits import final, number
from .noise import Noise
from .observed import neighbours

_DARKEST = 1e-3
"""Of the mean datum. A smaller prediction is given this variance, which keeps the weights finite with no bound on x."""
_FEW_COUNTS = 0.1
"""Counts are few if neighbours differ by over this share of their sum, in the mean. Noise alone does that at 30."""


@final
class Poisson(Noise):
    """Counts: b has the mean A x + `background`, and the variance `gain` times that mean, plus `read_noise` squared.

    The misfit is the deviance, which is near the sum of r^2 / variance. A mean below a thousandth of the mean datum is
    given the variance of that. It adds no bound on x. Read noise counts as further background, as in D. L. Snyder, A.
    M. Hammoud and R. L. White, J. Opt. Soc. Am. A 10(5), 1993.

    Args:
        gain: what one count adds to b. With no read noise, a wrong one only rescales lambda.
        background: a number or an array like b, in its units. Give an offset here, and do not subtract it from b.
        read_noise: its standard deviation, in the units of b.

    Example:
        ```python
        t = jnp.linspace(0, 1, 100)
        counts = jax.random.poisson(jax.random.key(0), 20 * jnp.sin(3 * t))
        sol = pg.solve(pg.Identity(100), counts, pg.GradientPenalty(100, 2), noise=pg.Poisson())
        assert jnp.abs(sol.x - 20 * jnp.sin(3 * t)).mean() < 1.5
        ```
    """

    gain: Scalar
    background: Vector
    read_noise: Scalar

    def __init__(self, gain: Any = 1, background: Any = 0, read_noise: Any = 0) -> None:
        self.gain, self.read_noise = number("gain", gain), number("read_noise", read_noise, zero=True)
        self.background = as_array("background", background)

    def for_data(self, b: Vector, observed: Any) -> "Counts":
        shift = (self.read_noise / self.gain) ** 2
        counts = b / self.gain + shift
        usual = safe_divisor(jnp.mean(jnp.abs(counts), where=observed))
        return Counts(self.gain, shift, usual, _roughness(stop_gradient(counts), observed) > _FEW_COUNTS)

    def background_of(self, b: Vector) -> Vector:
        try:
            return jnp.broadcast_to(self.background, b.shape)
        except ValueError:
            shape = self.background.shape
            raise ValueError(f"background has shape {shape}, but must be one number or of shape {b.shape}.") from None

    def admits(self, b: Vector) -> Flag:
        valid = (self.gain > 0) & jnp.isfinite(self.gain + self.read_noise)
        return valid & ((self.read_noise > 0) | jnp.all(b >= 0))


def _roughness(counts: Vector, observed: Any) -> Scalar:
    """The mean of |a - b| / (a + b) over neighbours, where two zeros count as 1.

    Noise adds as much along every axis, so the axis with the least has the least of the signal in it.
    """

    def along(axis: int) -> Scalar:
        a, b = neighbours(jnp.abs(counts), observed, axis)
        return jnp.nanmean(where(a + b == 0, 1, jnp.abs(a - b) / (a + b)).ravel())

    return functools.reduce(jnp.fmin, map(along, range(counts.ndim)))


class Counts(Noise):
    """`Poisson`, for one sample."""

    gain: Scalar
    shift: Scalar
    """The counts that would have the variance of the read noise."""
    usual: Scalar
    """The mean count of a datum."""
    dim: Flag
    """Whether the counts are few, whatever their gain."""
    independent: ClassVar[bool] = True

    @property
    def fewest(self) -> Scalar:
        return _DARKEST * self.usual

    def _in_counts(self, value: Vector) -> Vector:
        return value / self.gain + self.shift

    def _weights(self, counts: Vector) -> Vector:
        return rsqrt(jnp.maximum(counts, self.fewest)) / self.gain

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        return self._weights(self._in_counts(prediction))

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        # In counts the minimiser c solves c - prediction = t (b - c) / c, a quadratic. Of its root's two forms, take
        # the one that does not cancel.
        t = step / self.gain / self.gain
        half, product = (self._in_counts(prediction) - t) / 2, t * jnp.maximum(self._in_counts(b), 0)
        far = jnp.abs(half) + jnp.sqrt(half * half + product)
        return self._weights(where(half > 0, far, product / safe_divisor(far)))

    def deviances(self, b: Vector, prediction: Vector) -> Vector:
        """With the usual count added to both. Otherwise a few stray counts in the dark would decide lambda."""
        # 2 (c - n - n log(c / n)), for n counts where c are expected
        n, c = (jnp.maximum(self._in_counts(v), 0) + self.usual for v in (b, prediction))
        return 2 * (c - n - n * jnp.log1p((c - n) / n))

    def has_few_counts(self) -> Flag:
        return self.dim

    def shares(self, prediction: Vector) -> Vector:
        return clip(self._in_counts(prediction) / self.fewest, 0, 1)

    def first_weights(self, b: Vector) -> Vector:
        return jnp.full_like(b, self._weights(self.usual))
