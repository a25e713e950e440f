"""The projected problem, min |H y - beta e_1|^2 + lam y'Ky, in forms that are safe to differentiate."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..curves.base import Curve
from ..curves.gsvd import GSVD, Spectrum, Trace
from ..plumbing import lapack
from ..plumbing.arrays import Index, Scalar, Square, abs2, combine, dot, put, safe_divisor, sqrt, stop_gradient, where

Coefficients = Inexact[Array, " k"]


def solve_projected(
    H: Square, K: Square, steps: Index, lam: Scalar, rhs: Inexact[Array, "k *j"]
) -> Inexact[Array, "k *j"]:
    """(H'H + lam K)^-1 rhs on the first `steps` columns."""
    index = jnp.arange(len(H))
    used = (index > 0) & (index <= steps)
    G = where(used & used[:, None], combine(H.conj().T, H) + lam * K, jnp.eye(len(H), dtype=H.dtype))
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
        """(H'H + lam K)^-1 H' beta e_1."""
        return self._solve(lam, self.beta * self.H[0].conj())

    def misfit(self, lam: Scalar) -> Scalar:
        return jnp.sum(abs2(combine(self.y(lam), self.H.T).at[0].add(-self.beta)))

    def penalty(self, lam: Scalar) -> Scalar:
        y = self.y(lam)
        return dot(y, combine(y, lam * self.K.T))

    def seminorm(self, y: Coefficients) -> Scalar:
        """sqrt(x'Mx) for x = W y."""
        return sqrt(dot(y, combine(y, self.K.T)))

    def dof(self, lam: Scalar) -> Scalar:
        return dot(self.H.conj().T, self._solve(lam, self.H.conj().T))

    def gsvd(self) -> GSVD:
        return GSVD.of(*stop_gradient((self.H, self.K, self.alpha)))

    def spectrum(self, gsvd: GSVD | None = None) -> Spectrum:
        """The same curve in diagonal form: fast to search, but constant to differentiation."""
        self, gsvd = stop_gradient(self), gsvd or self.gsvd()
        fit = gsvd.fit(put(jnp.zeros_like(self.H[0]), 0, self.beta))
        return Spectrum(self.unit, self.size, fit, Trace.exact(gsvd.modes, self.size))

    def with_derivative(self, gsvd: GSVD, square: Scalar) -> Scalar:
        """`square`, one of the GSVD's squared singular values, with the derivative of a Rayleigh quotient."""
        i = jnp.argmin(jnp.abs(gsvd.modes.alpha * gsvd.modes.c**2 / safe_divisor(gsvd.modes.s2) / square - 1))
        z = gsvd.Z[:, i]
        Hz = combine(z, self.H.T)
        logarithm = jnp.log(safe_divisor(dot(Hz, Hz))) - jnp.log(safe_divisor(jnp.abs(dot(z, combine(z, self.K.T)))))
        return square * jnp.exp(logarithm - stop_gradient(logarithm))
