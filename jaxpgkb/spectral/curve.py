"""What a rule may know of a problem: a few functions of lambda."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax

from ..arrays import Scalar, sqrt


def log_derivative(fn: Callable[[Scalar], Scalar], lam: Scalar) -> Scalar:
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

    def slack(self, lam: Scalar) -> Scalar:
        """m - dof."""
        return self.size - self.dof(lam)

    def residual_norm(self, lam: Scalar) -> Scalar:
        """|Ax - b|."""
        return self.unit * sqrt(self.misfit(lam))

    def penalty_norm(self, lam: Scalar) -> Scalar:
        """sqrt(x'Mx)."""
        return self.unit * sqrt(self.penalty(lam) / lam)
