"""A small pair (H, K) in diagonal form, where each lambda costs O(k). A dense (A, M) is such a pair too."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .. import lapack
from ..arrays import LinearMap, Scalar, Square, Vector, abs2, coefficients, combine, dot, eps, nonzero
from ..inverse.base import Inverse
from .curve import Curve

Values = Float[Array, "*k"]
Coordinates = Inexact[Array, "*k"]

_ROUNDING = 4
"""In multiples of eps: below it, an eigenvalue or singular value is taken for zero."""


class Modes(eqx.Module):
    """Generalised singular pairs: H z = c p and alpha z'Kz = s2, with c^2 + s2 = 1."""

    c: Values
    s2: Values
    alpha: Scalar

    def damping(self, lam: Scalar) -> Values:
        return lam / self.alpha * self.s2

    def eigenvalues(self, lam: Scalar) -> Values:
        """z'(H'H + lam K)z."""
        return self.c**2 + self.damping(lam)

    def extremes(self) -> tuple[Scalar, Scalar]:
        """The least and greatest squared generalised singular values that are neither zero nor infinite."""
        finite = (self.c > 0) & (self.s2 > 0)
        squares = self.c**2 / nonzero(self.s2)
        low, high = jnp.min(jnp.where(finite, squares, jnp.inf)), jnp.max(jnp.where(finite, squares, 0))
        return self.alpha * jnp.where(high > 0, low, 1), self.alpha * jnp.where(high > 0, high, 1)


class Pencil(Inverse):
    """The generalised SVD, with the z of its `modes` in the columns of Z and the p in those of P.

    Directions in which both H and K vanish, such as padding, are left out of Z; `rank` counts the others.
    """

    modes: Modes
    Z: Square
    P: Inexact[Array, "m k"]
    rank: Scalar

    @staticmethod
    def of(H: Inexact[Array, "m k"], K: Square, alpha: Scalar) -> "Pencil":
        (m, k), rounding = H.shape, _ROUNDING * eps(H)
        H, K = (jnp.where(jnp.isfinite(X), X, 0) for X in (H, alpha * K))  # LAPACK may never return on NaN
        # Whiten the sum, scaled to a unit diagonal so that the sizes of the columns do not matter.
        G = combine(H.conj().T, H) + K
        root = jnp.sqrt(nonzero(jnp.abs(jnp.diagonal(G))))
        values, vectors = lapack.eigh(G / root / root[:, None])
        kept = values > rounding * values[-1]
        Z = vectors * jnp.where(kept, 1 / jnp.sqrt(jnp.where(kept, values, 1)), 0) / root[:, None]
        P, c, Vh = lapack.svd(jnp.pad(combine(H, Z), [(0, max(k - m, 0)), (0, 0)]))
        Z = combine(Z, Vh.conj().T)
        # 1 - c^2 loses its digits where c is near 1, so there K is asked directly.
        s2 = jnp.where(c**2 < 0.5, 1 - c**2, jnp.sum(Z.conj() * combine(K, Z), 0).real)
        s2 = jnp.where(s2 > rounding * (0.1 + combine(jnp.abs(jnp.diagonal(K)), abs2(Z))), s2, 0)
        c = jnp.where(c > rounding * k**0.5 * c[0], c, 0)
        return Pencil(Modes(c, jnp.where(c > 0, s2, 1), alpha), Z, P[:m] * (c > 0), jnp.sum(kept, dtype=c.dtype))

    @staticmethod
    def blank(m: int, k: int, dtype: Any, alpha: Scalar) -> "Pencil":
        """The pencil of H = 0 and K = 0."""
        c = jnp.zeros(k, alpha.dtype)
        return Pencil(Modes(c, c + 1, alpha), jnp.zeros((k, k), dtype), jnp.zeros((m, k), dtype), c[0])

    def at(self, lam: Scalar) -> LinearMap:
        def solve(r: Vector) -> Vector:
            return self.expand(coefficients(self.Z.T, r.ravel()) / self.modes.eigenvalues(lam)).reshape(r.shape)

        return solve

    def expand(self, y: Coordinates) -> Coordinates:
        """Z y."""
        return combine(y, self.Z.T)

    def fit(self, b: Vector) -> "Fit":
        data = coefficients(self.P.T, b)
        rest = b - combine(data, self.P.T)
        return Fit(self.modes, data, dot(rest, rest))


class Fit(eqx.Module):
    """One right-hand side in the coordinates of a pencil."""

    modes: Modes
    data: Coordinates
    floor: Scalar
    """The squared residual that no y can remove."""

    def y(self, lam: Scalar) -> Coordinates:
        return self.modes.c * self.data / self.modes.eigenvalues(lam)

    def drift(self, lam: Scalar) -> Coordinates:
        """-dy / dlog(lam)."""
        return self.modes.damping(lam) * self.y(lam) / self.modes.eigenvalues(lam)

    def misfit(self, lam: Scalar) -> Scalar:
        return self.floor + jnp.sum(abs2(self.modes.damping(lam) * self.data / self.modes.eigenvalues(lam)))

    def penalty(self, lam: Scalar) -> Scalar:
        return jnp.sum(self.modes.damping(lam) * abs2(self.y(lam)))


class Trace(eqx.Module):
    """dof as a weighted sum of filter factors. m - dof is `floor` plus the sum of their complements."""

    modes: Modes
    weights: Values
    floor: Scalar

    @staticmethod
    def exact(modes: Modes, size: Scalar) -> "Trace":
        weights = (modes.c > 0).astype(size.dtype)
        return Trace(modes, weights, jnp.maximum(size - jnp.sum(weights), 0))

    def dof(self, lam: Scalar) -> Scalar:
        return jnp.sum(self.weights * self.modes.c**2 / self.modes.eigenvalues(lam))

    def slack(self, lam: Scalar) -> Scalar:
        return self.floor + jnp.sum(self.weights * self.modes.damping(lam) / self.modes.eigenvalues(lam))


class Spectrum(Curve):
    """The curve of a `Fit`. Without a `trace`, dof is NaN."""

    fit: Fit
    trace: Trace | None
    built_at: Scalar | None = None

    @property
    def anchor(self) -> Scalar | None:
        return self.built_at

    def misfit(self, lam: Scalar) -> Scalar:
        return self.fit.misfit(lam)

    def penalty(self, lam: Scalar) -> Scalar:
        return self.fit.penalty(lam)

    def dof(self, lam: Scalar) -> Scalar:
        return jnp.nan * lam if self.trace is None else self.trace.dof(lam)

    def slack(self, lam: Scalar) -> Scalar:
        return jnp.nan * lam if self.trace is None else self.trace.slack(lam)
