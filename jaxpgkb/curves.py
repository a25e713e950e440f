"""What a rule may know of a problem: a few functions of lambda.

A curve from its values at a few lambdas, for when each costs a solve.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .plumbing.arrays import Flag, Scalar, T, Vector, clip, combine, dot, entry, sqrt, stop_gradient

_NODES = 32
"""Of a Gauss rule in log(lam). The poles of dof lie pi off the real axis, so this many are exact over ten decades."""


def log_derivative(fn: Callable[[Scalar], T], lam: Scalar) -> T:
    """d fn / d log(lam)."""
    return jax.jvp(fn, (lam,), (lam,))[1]


class Normalisation(NamedTuple):
    """What the likelihood of the data needs beside the misfit and the penalty."""

    log_determinant: Scalar
    """log det(A'A + lam M) - log det(lam M), the second over the range of M. Covariates count as columns of A."""
    nullity: Scalar
    """The dimension of M's null space."""
    data: Scalar
    """Their number, with those that covariates use up."""
    parts: Scalar
    """The real numbers in a datum: 1 or 2."""


class Curve(eqx.Module):
    """The Tikhonov solution x(lam) in summary. Every method can be differentiated in lam."""

    unit: Scalar
    """The size of b. `misfit` and `penalty` are in multiples of its square, so they never overflow."""
    size: Scalar
    """The number of data, m."""

    @abc.abstractmethod
    def misfit(self, lam: Scalar) -> Scalar:
        """|Ax - b|^2 / unit^2."""

    @abc.abstractmethod
    def penalty(self, lam: Scalar) -> Scalar:
        """lam x'Mx / unit^2."""

    @abc.abstractmethod
    def dof(self, lam: Scalar) -> Scalar:
        """The degrees of freedom, trace(A (A'A + lam M)^-1 A')."""

    def residual_dof(self, lam: Scalar) -> Scalar:
        """m - dof."""
        return self.size - self.dof(lam)

    def quantities(self, lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """The misfit, the penalty, dof and m - dof, for a curve that finds them faster together."""
        return self.misfit(lam), self.penalty(lam), self.dof(lam), self.residual_dof(lam)

    def normalisation(self, lam: Scalar) -> Normalisation:
        """NaN unless the rule of the solve is a likelihood, since it costs a determinant."""
        return Normalisation(*4 * [jnp.full_like(lam, jnp.nan)])

    def residual_norm(self, lam: Scalar) -> Scalar:
        """|Ax - b|."""
        return self.unit * sqrt(self.misfit(lam))

    def penalty_norm(self, lam: Scalar) -> Scalar:
        """sqrt(x'Mx)."""
        return self.unit * sqrt(self.penalty(lam) / lam)

    # What the default rule asks about a problem that is not quadratic. Only the curve of a ladder knows it.

    @property
    def quadratic(self) -> bool:
        """False if the penalty is a `Term`. Its M is then that of lagged diffusivity, and dof has its true Hessian."""
        return True

    @property
    def black_box(self) -> bool:
        """True for a `Regularizer` or a `Denoiser`. With a bias, its `penalty` need not grow with the signal."""
        return False

    @property
    def denoiser(self) -> bool:
        """True if that is a `Denoiser`."""
        return False

    @property
    def independent(self) -> bool:
        """True if the noise is known to be independent from one datum to the next."""
        return False

    @property
    def robust(self) -> bool:
        """True if the noise model takes its scale from the median residual."""
        return False

    def held_out(self, lam: Scalar) -> tuple[Flag, Scalar] | None:
        """Whether data were left out of the fits, and the deviance of one of those, over unit^2. None if never."""
        return None

    @property
    def noise_gain(self) -> Scalar | float:
        """|A e|^2 / (|A|^2 |e|^2) for white e: 1 for the identity, and near 0 for a wide blur."""
        return 0.0

    def kurtosis(self, lam: Scalar) -> Scalar | None:
        """That of the residual, which is 3 for Gaussian noise. None unless the data outnumber the unknowns."""
        return None

    def with_correlation(self, lam: Scalar) -> tuple[tuple[Scalar, ...], Scalar | float]:
        """`quantities`, and the correlation between neighbours in the residual."""
        return self.quantities(lam), math.nan

    # How to search it.

    @property
    def anchor(self) -> Scalar | None:
        """The lambda near which alone it is accurate. None or NaN if it is accurate everywhere."""
        return None

    @property
    def points(self) -> int:
        """How many lambdas a search can afford to try. This is about four a decade."""
        return 129

    @property
    def fine_points(self) -> int | None:
        """The size of two further grids, each within a step of the last. None stands for one as large as the first,
        with which the search is compiled only once."""
        return None

    def extremes(self) -> tuple[Scalar, Scalar]:
        """The least and greatest squared generalised singular values. The curve hardly changes beyond them."""
        raise NotImplementedError

    def searchable(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """A rule's usual range, adjusted to what this curve can resolve."""
        return low, high

    def coarse(self, low: Scalar, high: Scalar) -> "Curve":
        """An approximation over this range, if the curve itself is too costly to search."""
        return self

    def refined(self, lam: Scalar, order: int, width: Scalar) -> tuple["Curve", Scalar, Scalar]:
        """A local model about lam, for a curve whose `coarse` form spanned this `width` in log(lam).

        With it come two distances in log(lam): how far to search the model, and how far it is exact.
        """
        raise NotImplementedError

    def summary(self) -> "Curve":
        """What a `Solution` keeps of it."""
        return self

    def near(self, lam: Scalar) -> "Curve":
        """A curve that is cheap to evaluate, and agrees with this one near lam."""
        return self

    def at(self, lam: Scalar) -> "Curve":
        """A curve that is cheap to evaluate, and has this one's values at lam, though perhaps not its derivatives."""
        return self.near(lam)


Polynomial = Float[Array, " degree"]
"""Coefficients of the powers of 1 - lam / centre, lowest first."""


class Expansion(Curve):
    """A curve near `centre`. If phi is the least value of the objective, x'Mx is phi' and the misfit phi - lam phi'."""

    centre: Scalar
    objective: Polynomial
    trace: Polynomial
    """That of dof."""
    at_centre: Normalisation | None = None

    def _evaluate(self, polynomial: Polynomial, lam: Scalar) -> Scalar:
        """By Horner's rule."""
        d = 1 - lam / self.centre
        return functools.reduce(lambda value, c: value * d + c, reversed(jnp.unstack(polynomial)))

    def penalty(self, lam: Scalar) -> Scalar:
        # lam phi' = -(lam / centre) sum j c_j d^(j-1)
        slopes = self.objective[1:] * -np.arange(1, len(self.objective), dtype=lam.dtype)
        return lam / self.centre * self._evaluate(slopes, lam)

    def misfit(self, lam: Scalar) -> Scalar:
        return self._evaluate(self.objective, lam) - self.penalty(lam)

    def dof(self, lam: Scalar) -> Scalar:
        return self._evaluate(self.trace, lam)

    def normalisation(self, lam: Scalar) -> Normalisation:
        return self.at_centre or super().normalisation(lam)


class Rescaled(Curve):
    """`curve`, for a lambda that is `factor` times its own."""

    curve: Curve
    factor: Scalar
    known_at: tuple[Scalar, Normalisation] | None = None
    """One lambda, and the normalisation there."""

    def misfit(self, lam: Scalar) -> Scalar:
        return self.curve.misfit(lam / self.factor)

    def penalty(self, lam: Scalar) -> Scalar:
        return self.curve.penalty(lam / self.factor)

    def dof(self, lam: Scalar) -> Scalar:
        return self.curve.dof(lam / self.factor)

    def residual_dof(self, lam: Scalar) -> Scalar:
        return self.curve.residual_dof(lam / self.factor)

    def held_out(self, lam: Scalar) -> tuple[Flag, Scalar] | None:
        return self.curve.held_out(lam / self.factor)

    def normalisation(self, lam: Scalar) -> Normalisation:
        if self.known_at is None:
            return super().normalisation(lam)
        start, known = self.known_at
        # d log_determinant / d log(lam) = nullity - dof
        (places, weights), span = gauss_rule(_NODES, start.dtype), jnp.log(lam / start)
        dofs = jax.vmap(self.dof)(start * jnp.exp(span * places))
        return known._replace(log_determinant=known.log_determinant + span * dot(weights, known.nullity - dofs))


def gauss_rule(nodes: int, dtype: Any) -> tuple[Any, Any]:
    """The places and weights on [0, 1]."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return ((places + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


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
