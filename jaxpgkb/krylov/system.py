"""The quadratic problem as the iterations see it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import Scalar, Vector, magnitude, nonzero, norm, scattered
from ..operators.base import Operator


class System(eqx.Module):
    """Minimise |Ax - b|^2 + lam x'Mx. Weights and the prior mean are in A and b already.

    b, and so x, is in multiples of `unit`, which keeps squares within range. If `free` is given, the other
    entries of x are held at `offset`.
    """

    A: Operator
    M: Operator
    b: Vector
    unit: Scalar
    observed: Bool[Array, "*m"]
    a_norm: Scalar
    """An estimate of the largest singular value of A."""
    m_norm: Scalar
    """An estimate of the root mean square eigenvalue of M."""
    free: Bool[Array, "*n"] | None = None
    offset: Vector | None = None

    @staticmethod
    def of(A: Operator, b: Vector, M: Operator, observed: Bool[Array, "*m"]) -> "System":
        def power_step(_: int, v: Vector) -> Vector:
            return A.rmv(A.mv(v / nonzero(norm(v))))

        a_norm = jnp.sqrt(nonzero(norm(lax.fori_loop(0, 3, power_step, scattered(A.in_shape, b.dtype)))))
        unit = magnitude(b)
        return System(A, M, b / unit, unit, observed, a_norm, a_norm).with_penalty(M)

    def with_penalty(self, M: Operator) -> "System":
        v = scattered(M.in_shape, self.b.dtype)
        return dataclasses.replace(self, M=M, m_norm=nonzero(norm(M.mv(v)) / norm(v)))

    @property
    def size(self) -> Scalar:
        """The number of data that are not masked."""
        return jnp.sum(self.observed).astype(self.unit.dtype)

    @property
    def scale(self) -> Scalar:
        """The lambda at which the two terms are of one size."""
        return self.a_norm**2 / self.m_norm

    def zeros(self) -> Vector:
        return jnp.zeros(self.A.in_shape, self.b.dtype)

    def restrict(self, x: Vector) -> Vector:
        return x if self.free is None else jnp.where(self.free, x, 0)

    def normal(self, x: Vector, lam: Scalar) -> Vector:
        """G x, where G = A'A + lam M."""
        return self.restrict(self.A.rmv(self.A.mv(x)) + lam * self.M.mv(x))

    def normal_norm(self, lam: Scalar) -> Scalar:
        return self.a_norm**2 + lam * self.m_norm

    def descent(self, x: Vector, lam: Scalar) -> Vector:
        """A'b - G x, the residual of the normal equations."""
        return self.restrict(self.A.rmv(self.b - self.A.mv(x)) - lam * self.M.mv(x))

    def gradient_norm(self, lam: Scalar) -> Scalar:
        """|A'b|, plus the pull of the variables that are held: what that residual is measured against."""
        held = 0 if self.offset is None else norm(self.normal(self.offset, lam))
        return nonzero(norm(self.A.rmv(self.b)) + held)
