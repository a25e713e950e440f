"""The curve of a problem: the few functions of lambda that a rule may know.

Let x minimise |Ax - b|^2 + lam x'Mx, for m data. A `Curve` gives the misfit |Ax - b|^2, the penalty lam x'Mx, and the
degrees of freedom dof = trace(A (A'A + lam M)^-1 A'), as functions of lam. A rule sees nothing else, so every rule can
work with any method of finding x.

Where each value of lambda costs a solve, the curve is approximated. `Expansion` is a Taylor polynomial about one
lambda. `Spline` and `Chebyshev` are built from a `Table` of values at a few lambdas.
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

Polynomial = Float[Array, " degree"]
"""A polynomial is held as the coefficients of the powers of 1 - lam / centre, lowest first."""
Lambdas = Float[Array, " points"]
Values = Float[Array, "3"]
"""The three values are the misfit, the penalty and dof at one lambda."""

_GAUSS_NODES = 32
"""The Gauss rule that integrates dof in log(lam) has this many nodes. The poles of dof lie pi off the real axis, so the
rule is exact over ten decades."""
_TRUNCATED_POWERS = np.r_[[[-1, 1, 0, 0]], np.diff(np.eye(4), 2) @ np.diff(np.eye(4), 2).T / 6]
"""This matrix maps four control points of a cubic B-spline to its first slope and to the coefficients c_k of its
truncated powers, which `Spline.interpolated` sums."""


def log_derivative(fn: Callable[[Scalar], T], lam: Scalar) -> T:
    """Return d fn / d log(lam)."""
    return jax.jvp(fn, (lam,), (lam,))[1]


class Normalisation(NamedTuple):
    """What the likelihood of the data needs beside the misfit and the penalty."""

    log_determinant: Scalar
    """The value is log det(A'A + lam M) - log det(lam M), with det(lam M) taken over the range of M. Covariates count
    as columns of A."""
    nullity: Scalar
    """M's null space has this dimension."""
    data: Scalar
    """The problem has this many data, including those that covariates use up."""
    parts: Scalar
    """A datum holds this many real numbers: 1 if it is real, and 2 if it is complex."""


class Curve(eqx.Module):
    """The Tikhonov solution x(lam) in summary. Every method can be differentiated in lam."""

    unit: Scalar
    """The unit is the size of b. `misfit` and `penalty` are in multiples of its square, so they never overflow."""
    size: Scalar
    """The size is the number of data, m."""

    @abc.abstractmethod
    def misfit(self, lam: Scalar) -> Scalar:
        """Return |Ax - b|^2 / unit^2."""

    @abc.abstractmethod
    def penalty(self, lam: Scalar) -> Scalar:
        """Return lam x'Mx / unit^2."""

    @abc.abstractmethod
    def dof(self, lam: Scalar) -> Scalar:
        """Return the degrees of freedom, trace(A (A'A + lam M)^-1 A')."""

    def residual_dof(self, lam: Scalar) -> Scalar:
        """Return m - dof."""
        return self.size - self.dof(lam)

    def quantities(self, lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """Return the misfit, the penalty, dof and m - dof. Some curves find them faster together."""
        return self.misfit(lam), self.penalty(lam), self.dof(lam), self.residual_dof(lam)

    def normalisation(self, lam: Scalar) -> Normalisation:
        """Return the other terms of the likelihood. They cost a determinant, so they are NaN for other kinds of
        rule."""
        return Normalisation(*4 * [jnp.full_like(lam, jnp.nan)])

    def residual_norm(self, lam: Scalar) -> Scalar:
        """Return |Ax - b|."""
        return self.unit * sqrt(self.misfit(lam))

    def penalty_norm(self, lam: Scalar) -> Scalar:
        """Return sqrt(x'Mx)."""
        return self.unit * sqrt(self.penalty(lam) / lam)

    # The next members tell the default rule about a problem that is not quadratic. Only the curve of a regularisation
    # path overrides them.

    @property
    def quadratic(self) -> bool:
        """Whether the penalty is quadratic. For a `Term`, M is that of lagged diffusivity and dof uses the true
        Hessian."""
        return True

    @property
    def black_box(self) -> bool:
        """Whether the prior is a `Regularizer` or a `Denoiser`. If it has a bias, `penalty` need not grow with the
        signal."""
        return False

    @property
    def denoiser(self) -> bool:
        """Whether the prior is a `Denoiser`."""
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
        """Return whether data were left out of the fits, and their deviance per datum, over unit^2.

        A curve that never holds data out returns None.
        """
        return None

    @property
    def noise_gain(self) -> Scalar | float:
        """The gain |A e|^2 / (|A|^2 |e|^2) for white noise e, which is 1 for the identity and near 0 for a wide
        blur."""
        return 0.0

    def kurtosis(self, lam: Scalar) -> Scalar | None:
        """Return the residual's kurtosis, which is 3 for Gaussian noise, or None unless data outnumber unknowns."""
        return None

    def with_correlation(self, lam: Scalar) -> tuple[tuple[Scalar, ...], Scalar | float]:
        """Return `quantities`, and the correlation between neighbours in the residual."""
        return self.quantities(lam), math.nan

    # The remaining members tell the search for lambda how to treat the curve.

    @property
    def anchor(self) -> Scalar | None:
        """The only lambda near which the curve is accurate, or None or NaN if the curve is accurate everywhere."""
        return None

    @property
    def points(self) -> int:
        """The number of lambdas that a search can afford to try. The default is about four a decade."""
        return 129

    @property
    def fine_points(self) -> int | None:
        """The size of two further grids, each within one cell of the grid before.

        None stands for one further grid of `points` points, with which the search is compiled only once.
        """
        return None

    def extremes(self) -> tuple[Scalar, Scalar]:
        """Return the extreme squared generalised singular values, beyond which the curve hardly changes."""
        raise NotImplementedError

    def searchable(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """Return a rule's usual range, adjusted to what this curve can resolve."""
        return low, high

    def coarse(self, low: Scalar, high: Scalar) -> "Curve":
        """Return an approximation over this range, if the curve itself is too costly to search."""
        return self

    def refined(self, lam: Scalar, order: int, width: Scalar) -> tuple["Curve", Scalar, Scalar]:
        """Return a local model about lam, how far to search the model, and how far the model is exact.

        Both distances are in log(lam), as is the `width` that the `coarse` form of the curve spanned.
        """
        raise NotImplementedError

    def summary(self) -> "Curve":
        """Return the form of the curve that a `Solution` keeps."""
        return self

    def near(self, lam: Scalar) -> "Curve":
        """Return a curve that is fast to evaluate, and agrees with this one near lam."""
        return self

    def at(self, lam: Scalar) -> "Curve":
        """Return a curve that is fast to evaluate, and has this one's values at lam, but perhaps not its
        derivatives."""
        return self.near(lam)


class Expansion(Curve):
    """A curve that is given by Taylor polynomials about `centre`.

    If phi(lam) is the least value of the objective, then x'Mx is phi', and the misfit is phi - lam phi'.
    """

    centre: Scalar
    objective: Polynomial
    trace: Polynomial
    """This polynomial gives dof, and `objective` gives phi."""
    at_centre: Normalisation | None = None

    def _evaluate(self, polynomial: Polynomial, lam: Scalar) -> Scalar:
        """Return the value of `polynomial` at lam, by Horner's rule."""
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
    """A view of `curve` in which lambda is `factor` times the lambda of `curve`."""

    curve: Curve
    factor: Scalar
    known_at: tuple[Scalar, Normalisation] | None = None
    """The normalisation is known at this one lambda, and is integrated from there to any other."""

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
        places, weights = gauss_rule(_GAUSS_NODES, start.dtype)
        span = jnp.log(lam / start)
        dofs = jax.vmap(self.dof)(start * jnp.exp(span * places))
        return known._replace(log_determinant=known.log_determinant + span * dot(weights, known.nullity - dofs))


def gauss_rule(nodes: int, dtype: Any) -> tuple[Any, Any]:
    """Return the nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return ((places + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


class Table(Curve):
    """A curve from its values at a few lambdas.

    The table interpolates logarithms against log(lam), since all four functions are then nearly straight.
    """

    low: Scalar
    width: Scalar
    """The table spans this width, log(high / low)."""
    logs: Float[Array, "points 4"]
    """Each row holds the logarithms of the misfit, the penalty, dof and m - dof at one lambda."""

    @staticmethod
    @abc.abstractmethod
    def nodes(points: int) -> np.ndarray:
        """Return the places in [0, 1] at which the values are taken."""

    @abc.abstractmethod
    def interpolated(self, lam: Scalar) -> Float[Array, " columns"]:
        """Return the row that `logs` would have at lam."""

    @classmethod
    def lambdas(cls, low: Scalar, width: Scalar, points: int) -> Lambdas:
        return jnp.exp(jnp.log(low) + width * cls.nodes(points).astype(low.dtype))

    @classmethod
    def of(cls, like: Curve, low: Scalar, width: Scalar, values: Float[Array, "points 3"]) -> Self:
        """Return the table of `values`, which are the misfit, the penalty and dof at `lambdas`."""
        return cls(like.unit, like.size, low, width, cls.logarithms(like.size, values))

    @staticmethod
    def logarithms(size: Scalar, values: Float[Array, "points 3"]) -> Float[Array, "points 4"]:
        values = jnp.concatenate([values, size - values[:, 2:]], 1)
        return jnp.log(jnp.maximum(values, jnp.finfo(size.dtype).tiny ** 0.5))

    def _place(self, lam: Scalar) -> Scalar:
        """Return the place of lam in the table, from 0 at its lower end to 1 at its upper end."""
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
    """A cubic B-spline, which has no ripples to pass for minima, and whose minimum moves smoothly across a knot."""

    @staticmethod
    def nodes(points: int) -> np.ndarray:
        return np.linspace(0, 1, points)

    def interpolated(self, lam: Scalar) -> Float[Array, " columns"]:
        t = self._place(lam) * (len(self.logs) - 1)
        first = clip(jnp.floor(stop_gradient(t)) - 1, 0, len(self.logs) - 4)
        rows = lax.dynamic_slice_in_dim(self.logs, first.astype(jnp.int32), 4, allow_negative_indices=False)
        # f(s) = f_0 + s (f_1 - f_0) + the sum over knots k of c_k max(s - k, 0)^3, which is straight beyond the ends
        s = t - first
        f0 = entry(rows, 0)
        basis = jnp.append(s, jnp.maximum(s - np.arange(4, dtype=s.dtype), 0) ** 3)
        return f0 + combine(basis, combine(_TRUNCATED_POWERS.astype(s.dtype), rows - f0))


class Chebyshev(Table):
    """A Chebyshev interpolant, exact over a decade or two since the poles lie pi off the real axis of log(lam)."""

    @staticmethod
    def nodes(points: int) -> np.ndarray:
        return (1 - np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2

    def interpolated(self, lam: Scalar) -> Float[Array, " columns"]:
        points = len(self.logs)
        fit = np.cos(np.arange(points)[:, None] * np.arccos(2 * self.nodes(points) - 1)) * 2 / points
        fit[0] /= 2
        middle = self.logs[points // 2]  # The middle row is subtracted, so that the differences keep their digits.
        series = combine(fit.astype(lam.dtype), self.logs - middle)
        u = 2 * self._place(lam) - 1

        # Clenshaw: b_j = c_j + 2 u b_{j+1} - b_{j+2}, and the sum is c_0 + u b_1 - b_2
        def clenshaw(carry: tuple[Vector, Vector], c: Vector) -> tuple[tuple[Vector, Vector], None]:
            return (c + 2 * u * carry[0] - carry[1], carry[0]), None

        b_1, b_2 = lax.scan(clenshaw, 2 * (u * jnp.zeros_like(middle),), series[1:], reverse=True)[0]
        return middle + (series[0] + u * b_1 - b_2)
