"""The quadratic problem as the engines see it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..arrays import Scalar, Vector, nonzero, norm, safe_norm, scattered
from ..operators.base import Operator


class System(eqx.Module):
    """Minimise |Ax - b|^2 + lam x'Mx, scaled so that the norm of A and the entries of b are about 1.

    Weights and the prior mean are in A and b already. If `free` is given, the other entries of x are held at
    `offset`.
    """

    A: Operator
    M: Operator
    b: Vector
    unit: Scalar
    """What b was divided by."""
    observed: Bool[Array, "*m"] | None
    """The data that are not masked; None for all."""
    pull_of_data: Scalar
    """|A'b|."""
    m_norm: Scalar
    """An estimate of the root mean square eigenvalue of M."""
    free: Bool[Array, "*n"] | None = None
    offset: Vector | None = None

    def with_penalty(self, M: Operator) -> "System":
        return dataclasses.replace(self, M=M, m_norm=typical_gain(M, self.b))

    @property
    def size(self) -> Scalar:
        """The number of data that are not masked."""
        return jnp.asarray(self.b.size if self.observed is None else jnp.sum(self.observed), self.unit.dtype)

    @property
    def scale(self) -> Scalar:
        """The lambda at which the two terms are of one size."""
        return 1 / self.m_norm

    def zeros(self) -> Vector:
        return jnp.zeros(self.A.in_shape, self.b.dtype)

    def restrict(self, x: Vector) -> Vector:
        return x if self.free is None else jnp.where(self.free, x, 0)

    def normal(self, x: Vector, lam: Scalar) -> Vector:
        """G x, where G = A'A + lam M."""
        return self.restrict(self.A.rmv(self.A.mv(x)) + lam * self.M.mv(x))

    def normal_norm(self, lam: Scalar) -> Scalar:
        return 1 + lam * self.m_norm

    def descent(self, x: Vector, lam: Scalar) -> Vector:
        """A'b - G x, the residual of the normal equations."""
        return self.restrict(self.A.rmv(self.b - self.A.mv(x)) - lam * self.M.mv(x))

    def gradient_norm(self, lam: Scalar) -> Scalar:
        """|A'b|, plus the pull of the variables that are held: what that residual is measured against."""
        return nonzero(self.pull_of_data + (0 if self.offset is None else norm(self.normal(self.offset, lam))))


def typical_gain(M: Operator, like: Vector) -> Scalar:
    """An estimate of the root mean square eigenvalue of M; 1 if M is zero."""
    v = scattered(M.in_shape, like.dtype)
    return nonzero(safe_norm(M.mv(v)) / norm(v))
