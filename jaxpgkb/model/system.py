"""The quadratic problem as the engines see it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..arrays import Scalar, Vector, dot, nonzero, norm, safe_norm, scattered
from ..operators.base import Operator


class System(eqx.Module):
    """Minimise |Ax - b|^2 + lam x'Mx, scaled so that the norm of A and the entries of b are about 1.

    Weights and the prior mean are in A and b already. If `free` is given, the other entries of x are held as
    they are. If there is a `tilt`, the penalty is x'Mx + 2 x'tilt + `level`.
    """

    A: Operator
    M: Operator
    b: Vector
    unit: Scalar
    """What b was divided by."""
    observed: Bool[Array, "*m"] | None
    """The data that are not masked; None for all."""
    size: Scalar
    """How many there are, less those that covariates use up."""
    pull_of_data: Scalar
    """|A'b|."""
    m_norm: Scalar
    """An estimate of the root mean square eigenvalue of M."""
    free: Bool[Array, "*n"] | None = None
    tilt: Vector | None = None
    level: Scalar | None = None

    def with_penalty(self, M: Operator) -> "System":
        return dataclasses.replace(self, M=M, m_norm=typical_gain(M, self.b.dtype))

    @property
    def signs(self) -> Scalar | int:
        """How many entries of a probe are not zero."""
        return self.b.size if self.observed is None else jnp.sum(self.observed, dtype=self.size.dtype)

    @property
    def scale(self) -> Scalar:
        """The lambda at which the two terms are of one size."""
        return 1 / self.m_norm

    def homogeneous(self) -> "System":
        """With x'Mx as its penalty, as probes and covariances see it."""
        return dataclasses.replace(self, tilt=None, level=None)

    def zeros(self) -> Vector:
        return jnp.zeros(self.A.in_shape, self.b.dtype)

    def restrict(self, x: Vector) -> Vector:
        return x if self.free is None else jnp.where(self.free, x, 0)

    def normal(self, x: Vector, lam: Scalar) -> Vector:
        """G x, where G = A'A + lam M."""
        return self.restrict(self.A.rmv(self.A.mv(x)) + lam * self.M.mv(x))

    def normal_norm(self, lam: Scalar) -> Scalar:
        return 1 + lam * self.m_norm

    def pull(self, x: Vector) -> Vector:
        """Half the gradient of the penalty."""
        return self.M.mv(x) if self.tilt is None else self.M.mv(x) + self.tilt

    def penalty(self, x: Vector, pull: Vector) -> Scalar:
        """Its value, given `pull(x)`."""
        return dot(x, pull) if self.tilt is None or self.level is None else dot(x, pull + self.tilt) + self.level

    def descent(self, x: Vector, lam: Scalar) -> Vector:
        """A'b - G x, the residual of the normal equations."""
        return self.restrict(self.A.rmv(self.b - self.A.mv(x)) - lam * self.pull(x))

    def gradient_norm(self, lam: Scalar) -> Scalar:
        """|A'b|, which that residual is measured against."""
        return nonzero(self.pull_of_data)


def typical_gain(M: Operator, dtype: Any) -> Scalar:
    """An estimate of the root mean square eigenvalue of M; 1 if M is zero."""
    v = scattered(M.in_shape, dtype)
    return nonzero(safe_norm(M.mv(v)) / norm(v))


def balance(A: Operator, M: Operator, dtype: Any) -> Scalar:
    """`System.scale` as a smooth function of A and M, with its true derivative."""
    image = A.mv(scattered(A.in_shape, dtype))
    return nonzero(norm(A.rmv(image)) / nonzero(norm(image))) ** 2 / typical_gain(M, dtype)
