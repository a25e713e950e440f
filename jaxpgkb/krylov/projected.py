"""The projected problem, min |H y - beta e_1|^2 + lam y'Ky, in forms that are safe to differentiate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..arrays import Flag, Scalar, abs2, combine, constant, dot, nonzero, sqrt
from . import lapack
from .basis import Index, Square, negligible
from .curve import Curve
from .spectrum import Fit, Pencil, Spectrum, Trace

Coefficients = Inexact[Array, " k"]


class Givens(NamedTuple):
    """The state of Algorithm 2, a row per step, for a Hessenberg H and in the coordinates of W."""

    Q: Square
    """The finished rows of the product of the rotations."""
    q: Square
    """Its open row: orthogonal to every column of H, so that beta |q[0]| is the least residual."""
    p: Square
    y: Square

    @staticmethod
    def start(like: Square) -> "Givens":
        zeros = jnp.zeros_like(like)
        return Givens(zeros, zeros.at[0, 0].set(1), zeros, zeros)

    def update(self, k: Index, h: Coefficients, beta: Scalar) -> tuple["Givens", Flag]:
        """Row k, given column k of H, and whether that column is independent of the others."""
        e_k, q = jnp.zeros_like(h).at[k].set(1), self.q[k - 1]
        theta, rho_bar = combine(h, self.Q.T), jnp.sum(q * h)
        rho = sqrt(abs2(rho_bar) + abs2(h[k]))  # line 3
        c, s = rho_bar / nonzero(rho), h[k] / nonzero(rho)  # line 4
        finished, q = c.conj() * q + s * e_k, c * e_k - s * q
        phi = beta * finished[0]  # line 6
        p = (e_k - combine(theta, self.p)) / nonzero(rho)  # line 8
        return Givens(finished, q, p, self.y[k - 1] + phi * p), ~negligible(rho, jnp.max(jnp.abs(h)))  # line 7


def solve_projected(
    H: Square, K: Square, steps: Index, lam: Scalar, rhs: Inexact[Array, "k *j"]
) -> Inexact[Array, "k *j"]:
    """(H'H + lam K)^-1 rhs on the first `steps` columns."""
    index = jnp.arange(len(H))
    used = (index > 0) & (index <= steps)
    G = jnp.where(used & used[:, None], combine(H.conj().T, H) + lam * K, jnp.eye(len(H), dtype=H.dtype))
    return lapack.solve(G, rhs)


class Projected(Curve):
    """The problem after `steps` steps. Its `size` is steps + 1, and `dof` is that of the projected problem."""

    H: Square
    K: Square
    beta: Scalar
    alpha: Scalar
    steps: Index
    least_residual_norm: Scalar
    """The residual norm at lam = 0."""
    data_count: Scalar
    """m, the size of the whole problem."""

    def _solve(self, lam: Scalar, rhs: Inexact[Array, "k *j"]) -> Inexact[Array, "k *j"]:
        return solve_projected(self.H, self.K, self.steps, lam, rhs)

    def y(self, lam: Scalar) -> Coefficients:
        return self._solve(lam, self.beta * self.H[0].conj())

    def misfit(self, lam: Scalar) -> Scalar:
        return jnp.sum(abs2(combine(self.y(lam), self.H.T).at[0].add(-self.beta)))

    def penalty(self, lam: Scalar) -> Scalar:
        y = self.y(lam)
        return dot(y, combine(y, lam * self.K.T))

    def dof(self, lam: Scalar) -> Scalar:
        return dot(self.H.conj().T, self._solve(lam, self.H.conj().T))

    def spectrum(self) -> Spectrum:
        """The same curve in diagonal form: fast to search, but constant to differentiation."""
        self = constant(self)
        pencil = Pencil.of(self.H, self.K, self.alpha)
        fit = Fit.of(pencil, jnp.zeros_like(self.H[0]).at[0].set(self.beta))
        return Spectrum(self.unit, self.size, fit, Trace.exact(pencil, self.size))

    def follow(self, pencil: Pencil, square: Scalar) -> Scalar:
        """`square`, one of the pencil's squared singular values, with the derivative of a Rayleigh quotient."""
        i = jnp.argmin(jnp.abs(pencil.alpha * pencil.c**2 / nonzero(pencil.s2) / square - 1))
        z = pencil.Z[:, i]
        Hz = combine(z, self.H.T)
        logarithm = jnp.log(nonzero(dot(Hz, Hz))) - jnp.log(nonzero(jnp.abs(dot(z, combine(z, self.K.T)))))
        return square * jnp.exp(logarithm - constant(logarithm))
