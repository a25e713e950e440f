"""A curve from its values at a few lambdas, for when each costs a solve."""

import abc
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..plumbing.arrays import Scalar, Vector, clip, combine, entry, stop_gradient
from .base import Curve

Lambdas = Float[Array, " points"]
Values = Float[Array, "3"]
"""The misfit, the penalty and dof at one lambda."""

_TRUNCATED_POWERS = np.r_[[[-1, 1, 0, 0]], np.diff(np.eye(4), 2) @ np.diff(np.eye(4), 2).T / 6]
"""Maps four values of a cubic B-spline's polygon to its first slope and its c_k."""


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
    def interpolated(self, lam: Scalar) -> Float[Array, " columns"]:
        """A row of `logs` for lam."""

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

    def quantities(self, lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        return jnp.unstack(jnp.exp(self.interpolated(lam)))[:4]  # type: ignore[return-value]

    def misfit(self, lam: Scalar) -> Scalar:
        return jnp.exp(entry(self.interpolated(lam), 0))

    def penalty(self, lam: Scalar) -> Scalar:
        return jnp.exp(entry(self.interpolated(lam), 1))

    def dof(self, lam: Scalar) -> Scalar:
        return jnp.exp(entry(self.interpolated(lam), 2))

    def residual_dof(self, lam: Scalar) -> Scalar:
        return jnp.exp(entry(self.interpolated(lam), 3))


class Spline(Table):
    """A cubic B-spline. It has no ripples to pass for minima, and a minimum on it moves smoothly across a knot."""

    @staticmethod
    def nodes(points: int) -> np.ndarray:
        return np.linspace(0, 1, points)

    def interpolated(self, lam: Scalar) -> Float[Array, " columns"]:
        t = self._place(lam) * (len(self.logs) - 1)
        first = clip(jnp.floor(stop_gradient(t)) - 1, 0, len(self.logs) - 4)
        rows = lax.dynamic_slice_in_dim(self.logs, first.astype(jnp.int32), 4, allow_negative_indices=False)
        # f(s) = f_0 + s (f_1 - f_0) + the sum over knots k of c_k max(s - k, 0)^3, which is straight beyond the ends
        s, f0 = t - first, entry(rows, 0)
        basis = jnp.append(s, jnp.maximum(s - np.arange(4, dtype=s.dtype), 0) ** 3)
        return f0 + combine(basis, combine(_TRUNCATED_POWERS.astype(s.dtype), rows - f0))


class Chebyshev(Table):
    """A polynomial. The curve's poles lie pi off the real axis of log(lam), so over a decade or two it is exact."""

    @staticmethod
    def nodes(points: int) -> np.ndarray:
        return (1 - np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2

    def interpolated(self, lam: Scalar) -> Float[Array, " columns"]:
        points = len(self.logs)
        fit = np.cos(np.arange(points)[:, None] * np.arccos(2 * self.nodes(points) - 1)) * 2 / points
        fit[0] /= 2
        middle = self.logs[points // 2]  # taken out, so that the rest keeps its digits
        series, u = combine(fit.astype(lam.dtype), self.logs - middle), 2 * self._place(lam) - 1

        # Clenshaw: b_j = c_j + 2 u b_{j+1} - b_{j+2}, and the sum is c_0 + u b_1 - b_2
        def clenshaw(carry: tuple[Vector, Vector], c: Vector) -> tuple[tuple[Vector, Vector], None]:
            return (c + 2 * u * carry[0] - carry[1], carry[0]), None

        first, second = lax.scan(clenshaw, 2 * (u * jnp.zeros_like(middle),), series[1:], reverse=True)[0]
        return middle + (series[0] + u * first - second)
