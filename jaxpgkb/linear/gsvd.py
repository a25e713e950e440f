"""The small problem min |H y - b|^2 + lam y'Ky, and its generalised singular value decomposition (GSVD).

The GSVD finds directions z in which H'H and K are both diagonal. Each direction is a mode, of which the solution keeps
the share f = c^2 / (c^2 + lam s2 / alpha), its filter factor. The misfit, the penalty and dof are then sums over the k
modes, so each lambda costs O(k). The pair (H, K) is either a dense (A, M) or its projection by pGKB, where b = beta
e_1.

An SVD has no safe derivative. So `Projected` also gives the projected problem by linear solves, which are safe to
differentiate.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..curves import Curve
from ..plumbing import lapack
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Square,
    Vector,
    abs2,
    coefficients,
    combine,
    dot,
    eps,
    put,
    rounding_of_zero,
    safe_divisor,
    sqrt,
    stop_gradient,
    where,
)

PerMode = Float[Array, "*k"]
Coordinates = Inexact[Array, "*k"]

Coefficients = Inexact[Array, " k"]

_FINE_POINTS = 17
"""The finer grids of a search on a whole factorisation have this many points. Each point costs a sum over all the
modes, and the samples of a stack share only the points of the first grid."""
_ROUNDING = 30
"""A residual below this multiple of eps |b| is taken for rounding error."""


class Modes(eqx.Module):
    """Generalised singular pairs: H z = c p and alpha z'Kz = s2, with c^2 + s2 = 1."""

    c: PerMode
    s2: PerMode
    alpha: Scalar

    def damping(self, lam: Scalar) -> PerMode:
        return lam / self.alpha * self.s2

    def eigenvalues(self, lam: Scalar) -> PerMode:
        """Return z'(H'H + lam K)z for each mode."""
        return self.c**2 + self.damping(lam)

    def filters(self, lam: Scalar) -> tuple[PerMode, PerMode]:
        """Return the filter factors f, and 1 - f."""
        seen, damping = self.c**2, self.damping(lam)
        total = seen + damping
        return seen / total, damping / total

    def extremes(self) -> tuple[Scalar, Scalar]:
        """Return the least and greatest squared generalised singular values that are neither zero nor infinite."""
        finite = (self.c > 0) & (self.s2 > 0)
        squares = self.c**2 / safe_divisor(self.s2)
        low, high = jnp.min(where(finite, squares, jnp.inf)), jnp.max(where(finite, squares, 0))
        return self.alpha * where(high > 0, low, 1), self.alpha * where(high > 0, high, 1)


class GSVD(eqx.Module):
    """The generalised SVD, with the z of its `modes` in the columns of Z and the p in those of P.

    Directions in which both H and K vanish, such as padding, are left out of Z; `rank` counts the others.
    """

    modes: Modes
    Z: Square
    P: Inexact[Array, "m k"]
    rank: Scalar

    @staticmethod
    def of(H: Inexact[Array, "m k"], K: Square, alpha: Scalar) -> "GSVD":
        """Return the decomposition of the pair (H, alpha K), where alpha balances the two."""
        m, k = H.shape
        rounding = rounding_of_zero(H)
        H, K = (where(jnp.isfinite(X), X, 0) for X in (H, alpha * K))  # LAPACK may never return on a NaN.
        # Z'(H'H + K)Z = I. The sum is scaled to a unit diagonal, so that the sizes of the columns do not matter.
        G = combine(H.conj().T, H) + K
        root = jnp.sqrt(safe_divisor(jnp.abs(jnp.diagonal(G))))
        values, vectors = lapack.eigh(G / root / root[:, None])
        kept = values > rounding * values[-1]
        Z = vectors * where(kept, 1 / jnp.sqrt(where(kept, values, 1)), 0) / root[:, None]
        # H Z = P diag(c) V', and Z V is the answer.
        P, c, Vh = lapack.svd(jnp.pad(combine(H, Z), [(0, max(k - m, 0)), (0, 0)]))
        Z = combine(Z, Vh.conj().T)
        # 1 - c^2 loses its digits where c is near 1, so there s2 is computed as z'Kz.
        s2 = where(c**2 < 0.5, 1 - c**2, jnp.sum(Z.conj() * combine(K, Z), 0).real)
        s2 = where(s2 > rounding * (0.1 + combine(jnp.abs(jnp.diagonal(K)), abs2(Z))), s2, 0)
        c = where(c > rounding * k**0.5 * c[0], c, 0)
        return GSVD(Modes(c, where(c > 0, s2, 1), alpha), Z, P[:m] * (c > 0), jnp.sum(kept, dtype=c.dtype))

    def at(self, lam: Scalar) -> LinearMap:
        """Return the map r -> (H'H + lam K)^-1 r."""

        def solve(r: Vector) -> Vector:
            return self.expand(coefficients(self.Z.T, r.ravel()) / self.modes.eigenvalues(lam)).reshape(r.shape)

        return solve

    def expand(self, y: Coordinates) -> Coordinates:
        """Return Z y."""
        return combine(y, self.Z.T)

    def fit(self, b: Vector) -> "Fit":
        """Return the data b in the coordinates of the modes."""
        data = coefficients(self.P.T, b)
        rest = b - combine(data, self.P.T)
        return Fit(self.modes, data, dot(rest, rest))


class Fit(eqx.Module):
    """One right-hand side in the coordinates of a `GSVD`."""

    modes: Modes
    data: Coordinates
    floor: Scalar
    """The floor is the squared residual that no y can remove."""

    @property
    def interpolates(self) -> Flag:
        """Whether the floor is only rounding."""
        return self.floor <= (_ROUNDING * eps(self.floor)) ** 2 * dot(self.data, self.data)

    def y(self, lam: Scalar) -> Coordinates:
        """Return the minimiser, in the coordinates of the modes."""
        return self.modes.c * self.data / self.modes.eigenvalues(lam)

    def terms(self, lam: Scalar) -> tuple[Scalar, Scalar]:
        """Return the misfit and the penalty."""
        kept, lost = self.modes.filters(lam)
        power = abs2(self.data)
        return self.floor + dot(power, lost * lost), dot(power, lost * kept)


class Trace(eqx.Module):
    """The degrees of freedom as a weighted sum of filter factors f. Then m - dof = floor + sum of weights (1 - f)."""

    modes: Modes
    weights: PerMode
    floor: Scalar

    @staticmethod
    def exact(modes: Modes, size: Scalar) -> "Trace":
        weights = (modes.c > 0).astype(size.dtype)
        return Trace(modes, weights, jnp.maximum(size - jnp.sum(weights), 0))

    @staticmethod
    def estimated(probes: Fit, surplus: Scalar | float = 0.0) -> "Trace":
        """Return the mean over the fits of probes. `surplus` is how many more signs a probe has than there are data."""
        modes = Modes(probes.modes.c, probes.modes.s2, probes.modes.alpha[:, None])
        return Trace(modes, abs2(probes.data) / len(probes.floor), jnp.mean(probes.floor) - surplus)

    def terms(self, lam: Scalar) -> tuple[Scalar, Scalar]:
        """Return dof and m - dof."""
        kept, lost = self.modes.filters(lam)
        return jnp.sum(self.weights * kept), self.floor + jnp.sum(self.weights * lost)


class Spectrum(Curve):
    """The curve of a `Fit`. Without a `trace`, dof is NaN."""

    fit: Fit
    trace: Trace | None
    accurate_near: Scalar | None = None

    @staticmethod
    def exact(unit: Scalar, size: Scalar, fit: Fit, modes: Modes) -> "Spectrum":
        """Return the spectrum of `fit`, with the exact trace of these `modes`."""
        trace = Trace.exact(modes, size)
        # With no data to spare, misfit and m - dof vanish together. Rounding in one would give GCV a false minimum.
        floor = where((trace.floor == 0) & fit.interpolates, 0, fit.floor)
        return Spectrum(unit, size, Fit(fit.modes, fit.data, floor), trace)

    @property
    def anchor(self) -> Scalar | None:
        return self.accurate_near

    @property
    def fine_points(self) -> int | None:
        return _FINE_POINTS if self.accurate_near is None else None

    def extremes(self) -> tuple[Scalar, Scalar]:
        return self.fit.modes.extremes()

    def searchable(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """Return the range of lambda to search, extended downwards if the problem is well posed with data to spare.

        The best lambda of such a problem falls with the noise without limit.
        """
        least, most = self.extremes()
        spare = 0 if self.trace is None else self.trace.floor
        well_posed = (spare >= 1) & (least > eps(low) * most) & (low < least)
        return where(well_posed, least * eps(low) ** 2, low), high

    def misfit(self, lam: Scalar) -> Scalar:
        return self.fit.terms(lam)[0]

    def penalty(self, lam: Scalar) -> Scalar:
        return self.fit.terms(lam)[1]

    def dof(self, lam: Scalar) -> Scalar:
        return jnp.nan * lam if self.trace is None else self.trace.terms(lam)[0]

    def residual_dof(self, lam: Scalar) -> Scalar:
        return jnp.nan * lam if self.trace is None else self.trace.terms(lam)[1]

    def quantities(self, lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        return super().quantities(lam) if self.trace is None else (*self.fit.terms(lam), *self.trace.terms(lam))


def solve_projected(
    H: Square, K: Square, steps: Index, lam: Scalar, rhs: Inexact[Array, "k *j"]
) -> Inexact[Array, "k *j"]:
    """Return (H'H + lam K)^-1 rhs on columns 1 to `steps`. The identity takes the place of the other columns."""
    index = jnp.arange(len(H))
    used = (index > 0) & (index <= steps)
    G = where(used & used[:, None], combine(H.conj().T, H) + lam * K, jnp.eye(len(H), dtype=H.dtype))
    return lapack.solve(G, rhs)


class Projected(Curve):
    """The projected problem after `steps` steps, whose `size` is steps + 1 and whose `dof` is its own."""

    H: Square
    K: Square
    beta: Scalar
    alpha: Scalar
    steps: Index
    least_residual_norm: Scalar
    """This is the residual norm at lam = 0."""
    data_count: Scalar
    """The whole problem has this many data, m."""

    def _solve(self, lam: Scalar, rhs: Inexact[Array, "k *j"]) -> Inexact[Array, "k *j"]:
        return solve_projected(self.H, self.K, self.steps, lam, rhs)

    def y(self, lam: Scalar) -> Coefficients:
        """Return the minimiser (H'H + lam K)^-1 H' beta e_1."""
        return self._solve(lam, self.beta * self.H[0].conj())

    def misfit(self, lam: Scalar) -> Scalar:
        return jnp.sum(abs2(combine(self.y(lam), self.H.T).at[0].add(-self.beta)))

    def penalty(self, lam: Scalar) -> Scalar:
        y = self.y(lam)
        return dot(y, combine(y, lam * self.K.T))

    def seminorm(self, y: Coefficients) -> Scalar:
        """Return sqrt(x'Mx) for x = W y."""
        return sqrt(dot(y, combine(y, self.K.T)))

    def dof(self, lam: Scalar) -> Scalar:
        return dot(self.H.conj().T, self._solve(lam, self.H.conj().T))

    def gsvd(self) -> GSVD:
        return GSVD.of(*stop_gradient((self.H, self.K, self.alpha)))

    def spectrum(self, gsvd: GSVD | None = None) -> Spectrum:
        """Return this curve in diagonal form, which is fast to search but has no derivatives."""
        constant = stop_gradient(self)
        gsvd = gsvd or self.gsvd()
        fit = gsvd.fit(put(jnp.zeros_like(constant.H[0]), 0, constant.beta))
        return Spectrum(constant.unit, constant.size, fit, Trace.exact(gsvd.modes, constant.size))

    def with_derivative(self, gsvd: GSVD, square: Scalar) -> Scalar:
        """Return `square`, one of the GSVD's squared singular values, with the derivative of a Rayleigh quotient."""
        i = jnp.argmin(jnp.abs(gsvd.modes.alpha * gsvd.modes.c**2 / safe_divisor(gsvd.modes.s2) / square - 1))
        z = gsvd.Z[:, i]
        Hz = combine(z, self.H.T)
        logarithm = jnp.log(safe_divisor(dot(Hz, Hz))) - jnp.log(safe_divisor(jnp.abs(dot(z, combine(z, self.K.T)))))
        return square * jnp.exp(logarithm - stop_gradient(logarithm))
