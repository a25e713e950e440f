"""A curve from its values at a few lambdas, for when each costs a solve."""

import abc
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..plumbing.arrays import Scalar, combine
from .curve import Curve

Lambdas = Float[Array, " points"]
Values = Float[Array, "3"]
"""The misfit, the penalty and dof at one lambda."""


class Table(Curve):
    """It interpolates logarithms against log(lam), where all four functions are nearly straight."""

    low: Scalar
    width: Scalar
    """log(high / low)."""
    logs: Float[Array, "points 4"]
    """Of the misfit, the penalty, dof and m - dof."""

    @staticmethod
    @abc.abstractmethod
    def nodes(points: int) -> np.ndarray:
        """Where in [0, 1] the values are taken."""

    @abc.abstractmethod
    def _interpolate(self, place: Scalar, values: Float[Array, " points"]) -> Scalar: ...

    @classmethod
    def lambdas(cls, low: Scalar, width: Scalar, points: int) -> Lambdas:
        return jnp.exp(jnp.log(low) + width * cls.nodes(points).astype(low.dtype))

    @classmethod
    def of(cls, like: Curve, low: Scalar, width: Scalar, values: Float[Array, "points 3"]) -> Self:
        """From the misfit, the penalty and dof at `lambdas`."""
        return cls(like.unit, like.size, low, width, cls.logarithms(like.size, values))

    @staticmethod
    def logarithms(size: Scalar, values: Float[Array, "points 3"]) -> Float[Array, "points 4"]:
        values = jnp.concatenate([values, size - values[:, 2:]], 1)
        return jnp.log(jnp.maximum(values, jnp.finfo(size.dtype).tiny ** 0.5))

    def _place(self, lam: Scalar) -> Scalar:
        return (jnp.log(lam) - jnp.log(self.low)) / self.width

    def _read(self, column: int, lam: Scalar) -> Scalar:
        logs, place = self.logs[:, column], self._place(lam)
        middle = logs[len(logs) // 2]  # taken out, so that the rest keeps its digits
        return jnp.exp(middle + self._interpolate(place, logs - middle))

    def misfit(self, lam: Scalar) -> Scalar:
        return self._read(0, lam)

    def penalty(self, lam: Scalar) -> Scalar:
        return self._read(1, lam)

    def dof(self, lam: Scalar) -> Scalar:
        return self._read(2, lam)

    def residual_dof(self, lam: Scalar) -> Scalar:
        return self._read(3, lam)


class Spline(Table):
    """A quadratic B-spline: it has no ripples to pass for minima, however far apart the values are."""

    @staticmethod
    def nodes(points: int) -> np.ndarray:
        return np.linspace(0, 1, points)

    def _interpolate(self, place: Scalar, values: Float[Array, " points"]) -> Scalar:
        t = place * (len(values) - 1)
        i = jnp.clip(jnp.rint(t), 1, len(values) - 2)
        before, here, after = (values[i.astype(jnp.int32) + j] for j in (-1, 0, 1))
        share = jnp.clip(t - i + 0.5, 0, 1)
        return (
            here
            + (here - before) * (t - i)
            + (after - 2 * here + before) * (share**2 / 2 + jnp.maximum(t - i - 0.5, 0))
        )


class Chebyshev(Table):
    """A polynomial. The curve's poles lie pi off the real axis of log(lam), so over a decade or two it is exact."""

    @staticmethod
    def nodes(points: int) -> np.ndarray:
        return (1 - np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2

    def _interpolate(self, place: Scalar, values: Float[Array, " points"]) -> Scalar:
        points = len(values)
        fit = np.cos(np.arange(points)[:, None] * np.arccos(2 * self.nodes(points) - 1)) * 2 / points
        fit[0] /= 2
        coefficients, u = combine(fit.astype(values.dtype), values), 2 * place - 1

        # Clenshaw: b_j = c_j + 2 u b_{j+1} - b_{j+2}, and the sum is c_0 + u b_1 - b_2
        def clenshaw(carry: tuple[Scalar, Scalar], c: Scalar) -> tuple[tuple[Scalar, Scalar], None]:
            return (c + 2 * u * carry[0] - carry[1], carry[0]), None

        first, second = lax.scan(clenshaw, (0 * u, 0 * u), coefficients[1:], reverse=True)[0]
        return coefficients[0] + u * first - second
