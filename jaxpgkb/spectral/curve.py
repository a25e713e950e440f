"""What a rule may know of a problem: a few functions of lambda."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import Scalar, T, sqrt


def log_derivative(fn: Callable[[Scalar], T], lam: Scalar) -> T:
    """d fn / d log(lam)."""
    return jax.jvp(fn, (lam,), (lam,))[1]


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

    @property
    def quadratic(self) -> bool:
        """False if the penalty is a `Term`. Its M is then that of lagged diffusivity, and dof has its true Hessian."""
        return True

    @property
    def independent(self) -> bool:
        """True if the noise is known to be independent from one datum to the next."""
        return False

    @property
    def evenness(self) -> Scalar | float:
        """The share of the power of white noise that A keeps, beside the identity. Only a ladder's curve knows it."""
        return 0.0

    @property
    def discretised(self) -> bool:
        """Whether A's `Structure` says so, and the data outnumber the unknowns. Only a ladder's curve knows it."""
        return False

    @property
    def anchor(self) -> Scalar | None:
        """The lambda near which alone it is to be believed. None or NaN if it holds everywhere."""
        return None

    @property
    def points(self) -> int:
        """How many lambdas a search can afford to try. This is about four a decade."""
        return 129

    def near(self, lam: Scalar, order: int) -> "Curve":
        """A curve that is cheap to ask, and agrees with this one at lam in as many derivatives as `order` needs."""
        return self

    def correlation(self, lam: Scalar) -> Scalar:
        """That between neighbours in the residual. Only the curve of a ladder knows it."""
        return jnp.full_like(lam, jnp.nan)

    def slack(self, lam: Scalar) -> Scalar:
        """m - dof."""
        return self.size - self.dof(lam)

    def residual_norm(self, lam: Scalar) -> Scalar:
        """|Ax - b|."""
        return self.unit * sqrt(self.misfit(lam))

    def penalty_norm(self, lam: Scalar) -> Scalar:
        """sqrt(x'Mx)."""
        return self.unit * sqrt(self.penalty(lam) / lam)


Polynomial = Float[Array, " degree"]
"""Coefficients of the powers of 1 - lam / centre, lowest first."""


class Expansion(Curve):
    """A curve near `centre`. If phi is the least value of the objective, x'Mx is phi' and the misfit phi - lam phi'."""

    centre: Scalar
    objective: Polynomial
    freedom: Polynomial

    def _evaluate(self, polynomial: Polynomial, lam: Scalar) -> Scalar:
        d = 1 - lam / self.centre
        return functools.reduce(lambda value, i: value * d + polynomial[i], reversed(range(len(polynomial))), 0 * d)

    def penalty(self, lam: Scalar) -> Scalar:
        return log_derivative(lambda lam: self._evaluate(self.objective, lam), lam)

    def misfit(self, lam: Scalar) -> Scalar:
        return self._evaluate(self.objective, lam) - self.penalty(lam)

    def dof(self, lam: Scalar) -> Scalar:
        return self._evaluate(self.freedom, lam)


def taylor(fn: Callable[[Scalar], Any], lam: Scalar, degree: int) -> Any:
    """The `Polynomial` of each result of `fn` about lam."""

    def raised(fn: Callable[[Scalar], list[Any]]) -> Callable[[Scalar], list[Any]]:
        def with_one_more(d: Scalar) -> list[Any]:
            derivatives, higher = jax.jvp(fn, (d,), (jnp.ones_like(d),))
            return [*derivatives, higher[-1]]

        return with_one_more

    series = functools.reduce(lambda fn, _: raised(fn), range(degree), lambda d: [fn(lam * (1 - d))])
    return jax.tree.map(lambda *v: jnp.stack([c / math.factorial(j) for j, c in enumerate(v)]), *series(0 * lam))


class Rescaled(Curve):
    """`curve`, for a lambda that is `factor` times its own."""

    curve: Curve
    factor: Scalar

    def misfit(self, lam: Scalar) -> Scalar:
        return self.curve.misfit(lam / self.factor)

    def penalty(self, lam: Scalar) -> Scalar:
        return self.curve.penalty(lam / self.factor)

    def dof(self, lam: Scalar) -> Scalar:
        return self.curve.dof(lam / self.factor)

    def slack(self, lam: Scalar) -> Scalar:
        return self.curve.slack(lam / self.factor)
