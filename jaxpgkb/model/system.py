"""The quadratic problem as the engines see it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..operators.base import Operator
from ..plumbing.arrays import Scalar, Vector, dot, norm, pseudorandom, safe_divisor, safe_norm, where
from ..plumbing.limits import require_memory


class System(eqx.Module):
    """Minimise |Ax - b|^2 + lam x'Mx, scaled so that the norm of A and the entries of b are about 1.

    Weights and the prior mean are in A and b already. If `free` is given, the other entries of x are held as
    they are. If there is a `linear_term`, the penalty is x'Mx + 2 x'`linear_term` + `constant_term`.
    """

    A: Operator
    M: Operator
    b: Vector
    unit: Scalar
    """What b was divided by."""
    observed: Bool[Array, "*m"] | None
    """The data that count; None for all."""
    size: Scalar
    """How many there are, less those that covariates use up."""
    rhs_norm: Scalar
    """|A'b|."""
    m_norm: Scalar
    """An estimate of the root mean square eigenvalue of M."""
    masked: bool = eqx.field(static=True, default=False)
    """Whether the user gave weights or a mask, so that the data may have gaps."""
    free: Bool[Array, "*n"] | None = None
    linear_term: Vector | None = None
    constant_term: Scalar | None = None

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
        return dataclasses.replace(self, linear_term=None, constant_term=None)

    def zeros(self) -> Vector:
        return jnp.zeros(self.A.in_shape, self.b.dtype)

    def to_dense(self) -> tuple[Inexact[Array, "m n"], Inexact[Array, "n n"]]:
        """A and M as matrices."""
        (m, n), dtype = self.A.shape, self.b.dtype
        require_memory(f"Direct() on a {m} x {n} problem", 3 * m * n + 6 * n * n, dtype, "Use inner=CG().")
        return self.A.to_dense(dtype), self.M.to_dense(dtype)

    def restrict(self, x: Vector) -> Vector:
        return x if self.free is None else where(self.free, x, 0)

    def normal(self, x: Vector, lam: Scalar) -> Vector:
        """G x, where G = A'A + lam M."""
        return self.restrict(self.A._normal(x) + lam * self.M.mv(x))

    def normal_norm(self, lam: Scalar) -> Scalar:
        return 1 + lam * self.m_norm

    def penalty_gradient(self, x: Vector) -> Vector:
        """M x plus the linear term, which is half the derivative of the penalty."""
        return self.M.mv(x) if self.linear_term is None else self.M.mv(x) + self.linear_term

    def penalty(self, x: Vector, gradient: Vector) -> Scalar:
        """Its value, given `penalty_gradient(x)`."""
        if self.linear_term is None or self.constant_term is None:
            return dot(x, gradient)
        return dot(x, gradient + self.linear_term) + self.constant_term

    def descent(self, x: Vector, lam: Scalar) -> Vector:
        """A'b - G x, the residual of the normal equations."""
        return self.restrict(self.A.rmv(self.b - self.A.mv(x)) - lam * self.penalty_gradient(x))

    @property
    def gradient_norm(self) -> Scalar:
        """|A'b|, which that residual is measured against."""
        return safe_divisor(self.rhs_norm)


def typical_gain(M: Operator, dtype: Any) -> Scalar:
    """An estimate of the root mean square eigenvalue of M; 1 if M is zero."""
    v = pseudorandom(M.in_shape, dtype)
    return safe_divisor(safe_norm(M.mv(v)) / norm(v))


def estimated_norm(A: Operator, v: Vector) -> Scalar:
    """|A|, by one step of the power method from v; 1 if A is zero."""
    image = A.mv(v)
    return safe_divisor(norm(A.rmv(image)) / safe_divisor(norm(image)))


def balance(A: Operator, M: Operator, dtype: Any) -> Scalar:
    """|A|^2 / |M|, from one test vector. Unlike `System.scale`, it has its true derivative."""
    return estimated_norm(A, pseudorandom(A.in_shape, dtype)) ** 2 / typical_gain(M, dtype)
