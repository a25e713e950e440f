"""A small pair (H, K) in diagonal form, where each lambda costs O(k). A dense (A, M) is such a pair too."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..arrays import LinearMap, Scalar, Vector, abs2, coefficients, combine, eps, nonzero, norm
from . import lapack
from .basis import Square
from .curve import Curve
from .preconditioners import Preconditioner

Values = Float[Array, "*k"]


class Pencil(Preconditioner):
    """The generalised SVD: H Z = P diag(c) and alpha Z'KZ = diag(s2), with c^2 + s2 = 1.

    Directions in which both H and K vanish, such as padding, are left out of Z; `rank` counts the others.
    """

    Z: Square
    P: Inexact[Array, "m k"]
    c: Values
    s2: Values
    alpha: Scalar
    rank: Scalar

    @staticmethod
    def of(H: Inexact[Array, "m k"], K: Square, alpha: Scalar) -> "Pencil":
        (m, k), rounding = H.shape, 4 * eps(H)
        H, K = (jnp.where(jnp.isfinite(X), X, 0) for X in (H, alpha * K))  # LAPACK may never return on NaN
        # Whiten the sum, scaled to a unit diagonal so that the sizes of the columns do not matter.
        G = jnp.matmul(H.conj().T, H, precision="highest") + K
        root = jnp.sqrt(nonzero(jnp.abs(jnp.diagonal(G))))
        values, vectors = lapack.eigh(G / root / root[:, None])
        kept = values > rounding * values[-1]
        Z = vectors * jnp.where(kept, 1 / jnp.sqrt(jnp.where(kept, values, 1)), 0) / root[:, None]
        P, c, Vh = lapack.svd(jnp.pad(combine(H, Z), [(0, max(k - m, 0)), (0, 0)]))
        Z = combine(Z, Vh.conj().T)
        # 1 - c^2 loses its digits where c is near 1, so there K is asked directly.
        s2 = jnp.where(c < 0.7, 1 - c**2, jnp.sum(Z.conj() * combine(K, Z), 0).real)
        s2 = jnp.where(s2 > rounding * (0.1 + jnp.abs(jnp.diagonal(K)) @ abs2(Z)), s2, 0)
        c = jnp.where(c > rounding * k**0.5 * c[0], c, 0)
        return Pencil(Z, P[:m] * (c > 0), c, jnp.where(c > 0, s2, 1), alpha, jnp.sum(kept, dtype=c.dtype))

    def eigenvalues(self, lam: Scalar) -> Values:
        """The diagonal of Z'(H'H + lam K)Z."""
        return self.c**2 + lam / self.alpha * self.s2

    def inverse(self, lam: Scalar) -> Square:
        return combine(self.Z / self.eigenvalues(lam), self.Z.conj().T)

    def at(self, lam: Scalar) -> LinearMap:
        return lambda r: combine(coefficients(self.Z.T, r.ravel()) / self.eigenvalues(lam), self.Z.T).reshape(r.shape)

    def extremes(self) -> tuple[Scalar, Scalar]:
        """The least and greatest squared generalised singular values that are neither zero nor infinite."""
        finite = (self.c > 0) & (self.s2 > 0)
        squares = self.c**2 / nonzero(self.s2)
        low, high = jnp.min(jnp.where(finite, squares, jnp.inf)), jnp.max(jnp.where(finite, squares, 0))
        return self.alpha * jnp.where(high > 0, low, 1), self.alpha * jnp.where(high > 0, high, 1)


class Trace(NamedTuple):
    """dof(lam) as a weighted sum of filter factors. m - dof is `floor` plus the sum of their complements."""

    c2: Values
    s2: Values
    alpha: Scalar
    weights: Values
    floor: Scalar

    @staticmethod
    def exact(pencil: Pencil, size: Scalar) -> "Trace":
        weights = (pencil.c > 0).astype(size.dtype)
        return Trace(pencil.c**2, pencil.s2, pencil.alpha, weights, jnp.maximum(size - jnp.sum(weights), 0))

    def share(self, lam: Scalar, fitted: bool) -> Scalar:
        damping = lam / self.alpha * self.s2
        return jnp.sum(self.weights * (self.c2 if fitted else damping) / (self.c2 + damping))


class Fit(eqx.Module):
    """One right-hand side in the coordinates of a pencil. x is an offset x0, often zero, plus W Z y."""

    pencil: Pencil
    data: Inexact[Array, " k"]
    floor: Scalar
    """The squared residual that no y can remove."""
    pull: Inexact[Array, " k"]
    """alpha Z'W'M x0."""
    base: Scalar
    """alpha x0'M x0."""

    @staticmethod
    def of(pencil: Pencil, b: Vector, pull: Vector | None = None, base: Scalar | None = None) -> "Fit":
        """b is what x0 leaves of the data, `pull` is W'M x0, and `base` is x0'M x0."""
        data = coefficients(pencil.P.T, b)
        floor = norm(b - combine(data, pencil.P.T)) ** 2
        if pull is None or base is None:
            return Fit(pencil, data, floor, jnp.zeros_like(data), jnp.zeros_like(floor))
        pull = coefficients(pencil.Z.T, pencil.alpha * pull) * (pencil.s2 > 0)
        return Fit(pencil, data, floor, pull, pencil.alpha * base)

    def y(self, lam: Scalar) -> Inexact[Array, " k"]:
        p = self.pencil
        return (p.c * self.data - lam / p.alpha * self.pull) / p.eigenvalues(lam)

    def solution(self, lam: Scalar) -> Inexact[Array, "2 k"]:
        """The coefficients in W of x - x0, and of its drift -dx / dlog(lam)."""
        p, y = self.pencil, self.y(lam)
        drift = lam / p.alpha * (p.s2 * y + self.pull) / p.eigenvalues(lam)
        return combine(jnp.stack([y, drift]), p.Z.T)


class Spectrum(Curve):
    fit: Fit
    trace: Trace

    def misfit(self, lam: Scalar) -> Scalar:
        f, p = self.fit, self.fit.pencil
        return f.floor + jnp.sum(abs2(lam / p.alpha * (p.s2 * f.data + p.c * f.pull) / p.eigenvalues(lam)))

    def penalty(self, lam: Scalar) -> Scalar:
        f, p, y = self.fit, self.fit.pencil, self.fit.y(lam)
        return lam / p.alpha * (f.base + jnp.sum(2 * (f.pull.conj() * y).real + p.s2 * abs2(y)))

    def dof(self, lam: Scalar) -> Scalar:
        return self.trace.share(lam, fitted=True)

    def slack(self, lam: Scalar) -> Scalar:
        return self.trace.floor + self.trace.share(lam, fitted=False)
