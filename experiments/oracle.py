"""A whole problem, solved densely in NumPy and SciPy. Nothing here comes from the package."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize


def _rate(fn: Callable[[float], Any], lam: float) -> Any:
    """The derivative in log(lam), by differences of the fourth order."""
    return np.dot([1, -8, 8, -1], [fn(lam * np.exp(h)) for h in (-0.02, -0.01, 0.01, 0.02)]) / 0.12


class Oracle:
    """Minimise |W (weights * (A x + C c - b))|^2 + lam |L (x - prior_mean)|^2. L'L has this `nullity`."""

    def __init__(
        self,
        A: np.ndarray,
        b: np.ndarray,
        L: np.ndarray,
        nullity: int,
        weights: Any = None,
        whiten: Any = None,
        covariates: Any = None,
        prior_mean: Any = None,
        bounds: Any = None,
        real: bool = False,
    ) -> None:
        (m, self.n), self.bounds = A.shape, bounds
        weights = np.ones(m) if weights is None else weights
        self.rows = np.diag(weights)[weights != 0] if whiten is None else whiten * weights
        self.data = np.count_nonzero(weights)
        self.centre = np.zeros(self.n) if prior_mean is None else prior_mean
        C = np.zeros((m, 0)) if covariates is None else covariates
        self.parts = 1 + any(map(np.iscomplexobj, (A, b)))
        self.in_parts = real and self.parts == 2
        if self.in_parts:
            C, self.data = np.c_[C, 1j * C], 2 * self.data
        self.A, self.b = self.as_data(np.c_[A, C]), self.as_data(b - A @ self.centre)
        self.L, self.nullity = np.pad(L, ((0, 0), (0, C.shape[1]))), nullity + C.shape[1]
        self.log_det_M = 2 * np.sum(np.log(scipy.linalg.svdvals(L)[: self.n - nullity]))
        # The generalised SVD, by the CS decomposition: A Z = U diag(c), and alpha |L z|^2 = s2.
        self.alpha = np.linalg.norm(self.A[:, : self.n]) ** 2 / np.linalg.norm(L) ** 2
        Q, R = np.linalg.qr(np.r_[self.A, self.alpha**0.5 * self.L])
        top = np.pad(Q[: len(self.A)], ((0, max(len(R) - len(self.A), 0)), (0, 0)))
        U, self.c, Vh = np.linalg.svd(top, full_matrices=False)
        self.U, self.Z = U[: len(self.A)], scipy.linalg.solve_triangular(R, Vh.conj().T)
        self.s2 = np.sum(np.abs(Q[len(self.A) :] @ Vh.conj().T) ** 2, 0)
        self.log_det_R = 2 * np.sum(np.log(np.abs(np.diag(R))))

    def as_data(self, y: np.ndarray) -> np.ndarray:
        y = self.rows @ y
        return np.concatenate([y.real, y.imag]) if self.in_parts else y

    def eigenvalues(self, lam: float) -> np.ndarray:
        return self.c**2 + lam / self.alpha * self.s2

    def unknowns(self, lam: float, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x - prior_mean with the coefficients after it, and which of them are free."""
        if self.bounds is None:
            return self.Z @ (self.c * (self.U.conj().T @ b) / self.eigenvalues(lam)), np.ones(len(self.Z), bool)
        return self.least_squares(np.r_[self.A, lam**0.5 * self.L], b)

    def least_squares(self, stacked: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Within the bounds, for data that are b and then zeros."""
        extra, bounds = np.full(len(self.Z) - self.n, np.inf), self.bounds or (-np.inf, np.inf)
        lower, upper = np.r_[bounds[0] - self.centre, -extra], np.r_[bounds[1] - self.centre, extra]
        scale, unit = np.linalg.norm(stacked, axis=0), np.linalg.norm(b)
        limits, rhs = (lower * scale / unit, upper * scale / unit), np.r_[b / unit, np.zeros(len(self.L))]
        found = scipy.optimize.lsq_linear(stacked / scale, rhs, limits, "bvls", tol=1e-15, max_iter=20 * self.n)
        return found.x * unit / scale, found.active_mask == 0

    def values(self, lam: float, b: np.ndarray) -> tuple[float, float, float]:
        """The misfit, the penalty and dof."""
        u, free = self.unknowns(lam, b)
        dof = np.sum(self.c**2 / self.eigenvalues(lam))
        if not free.all():
            dof = np.linalg.norm(np.linalg.qr(np.r_[self.A, lam**0.5 * self.L][:, free])[0][: len(b)]) ** 2
        return np.linalg.norm(self.A @ u - b) ** 2, lam * np.linalg.norm(self.L @ u) ** 2, dof

    def criterion(self, rule: str, lam: float, b: np.ndarray, noise_norm: float) -> float:
        (misfit, penalty, dof), columns = self.values(lam, b), len(self.Z) - self.n
        if rule == "Fixed":
            return misfit + penalty
        if rule == "Discrepancy":
            return misfit**0.5 - 1.001 * noise_norm
        if rule == "GCV":
            return (self.data - columns) * misfit / (self.data - dof) ** 2
        if rule == "default":
            m, dof = self.data - columns, dof - columns
            guard = np.exp(40 * np.arctan(dof / 12) / m) * (1 + (5 / (m - dof)) ** 2) ** 2
            return m * misfit / (m - dof) ** 2 * guard
        parts, count = self.parts / (1 + self.in_parts), self.data - self.nullity
        log_det = np.sum(np.log(self.eigenvalues(lam))) + self.log_det_R
        log_det -= self.log_det_M + (len(self.Z) - self.nullity) * np.log(lam)
        return (
            parts * (count * (1 + np.log(2 * np.pi * (misfit + penalty) / count / parts)) + log_det) / (2 * self.data)
        )

    def default_slope(self, lam: float, b: np.ndarray) -> float:
        """That of `GCV()` on a quadratic problem, by the formulas in docs/method.md."""
        (misfit, penalty, dof), columns = self.values(lam, b), len(self.Z) - self.n
        m, dof = self.data - columns, dof - columns
        growth, _, d = _rate(lambda lam: self.values(lam, b), lam) / np.array([misfit, 1, -1])
        w = 1 / (1 + (20 * dof / m) ** 2 + (dof / 50) ** 2)
        textbook = _rate(lambda lam: np.log(self.criterion("default", lam, b, 0)), lam)
        modified = textbook - 2 * (2 + 6 * w) * d**3 / ((d**2 + 1.5**2) * (m - dof))
        u = 1 / (1 + (60 / dof) ** 4) / (1 + (d * m / (0.55 * dof * (m - dof))) ** 8)
        prior = 2 * (0.55 * w + (1 - w) * (1.2 - 0.35 * u)) * penalty / misfit * d / dof - growth
        return np.clip(prior, modified, textbook) - 4 * u * (4 * d**2 + 1) ** -0.25 * d**3 / (
            (d**2 + 1.5**2) * (m - dof)
        )

    def nearest_choice(self, rule: str, lam: float, b: np.ndarray, noise_norm: float) -> float:
        """The rule's lambda within a factor of 3 of `lam`, or the end of that range."""

        def slope(t: float) -> float:
            if rule == "Discrepancy":
                return self.criterion(rule, lam * np.exp(t), b, noise_norm)
            if rule == "default":
                return self.default_slope(lam * np.exp(t), b)
            return _rate(lambda lam: self.criterion(rule, lam, b, noise_norm), lam * np.exp(t))

        for width in (0.01, 0.2, np.log(3)):
            if slope(-width) <= 0 <= slope(width):
                return lam * np.exp(scipy.optimize.brentq(slope, -width, width, xtol=1e-12))
        return lam * 3.0 ** -np.sign(slope(0))

    def covariance(self, lam: float) -> np.ndarray:
        """That of x, if one datum has the variance 1. It takes no account of bounds."""
        root = self.Z[: self.n] / np.sqrt(self.eigenvalues(lam))
        return root @ root.conj().T / (1 + self.in_parts)

    def condition(self, lam: float) -> float:
        return np.linalg.cond(np.r_[self.A, lam**0.5 * self.L][:, : self.n]) ** 2


class Reweighted(Oracle):
    """The same with weights that depend on x: the fixed point of reweighted least squares that is nearest `start`."""

    beta: float | None = None
    """With one, the penalty is 2 sum sqrt((L x)^2 + beta^2)."""
    noise: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """Gives the weights of the data, from the residual and the data."""
    start: np.ndarray
    """x - prior_mean with the coefficients after it."""

    def _weights(self, u: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the data, and the squared ones of L's rows."""
        of_data = np.ones(len(b)) if self.noise is None else self.noise(b - self.A @ u, b)
        return of_data, np.ones(len(self.L)) if self.beta is None else 1 / np.hypot(self.L @ u, self.beta)

    def unknowns(self, lam: float, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def refit(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            w, v = self._weights(u, b)
            return self.least_squares(np.r_[w[:, None] * self.A, np.sqrt(lam * v)[:, None] * self.L], w * b)

        gains = np.linalg.norm(self.A, axis=0)
        gains[: self.n] = gains[: self.n].max()
        u, unit = self.start, np.linalg.norm(b) / gains
        for _ in range(5):  # Powell's method can stall at a kink, which unaccelerated rounds then pass
            found = scipy.optimize.root(lambda z: refit(unit * z)[0] / unit - z, u / unit, tol=1e-13)
            u = unit * found.x
            if np.linalg.norm(found.fun) < 1e-11 * np.linalg.norm(found.x):
                break
            for _ in range(100):
                u = refit(u)[0]
        return refit(u)

    def values(self, lam: float, b: np.ndarray) -> tuple[float, float, float]:
        u, free = self.unknowns(lam, b)
        w, v = self._weights(u, b)
        curvature = v if self.beta is None else self.beta**2 * v**3
        stacked = np.r_[w[:, None] * self.A, np.sqrt(lam * curvature)[:, None] * self.L]
        dof = np.linalg.norm(np.linalg.qr(stacked[:, free])[0][: len(b)]) ** 2
        return np.linalg.norm(w * (self.A @ u - b)) ** 2, lam * np.sum(v * (self.L @ u) ** 2), dof

    def criterion(self, rule: str, lam: float, b: np.ndarray, noise_norm: float) -> float:
        if rule != "Fixed" or self.beta is None:
            return super().criterion(rule, lam, b, noise_norm)
        # The package has one more site, at the end, with no difference in it.
        differences = np.r_[self.L @ self.unknowns(lam, b)[0], 0]
        return self.values(lam, b)[0] + 2 * lam * np.sum(np.hypot(differences, self.beta))


def students_t(least_scale: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """With 4 degrees of freedom, at a scale that is a smooth median of the residual's size."""

    def weights(r: np.ndarray, _: np.ndarray) -> np.ndarray:
        def excess(log_scale: float) -> float:
            return np.mean(r**2 / (r**2 + 0.3745 * np.exp(2 * log_scale))) - 0.5

        ends = np.log(least_scale), np.log(10 * np.abs(r).max())
        scale = np.exp(scipy.optimize.brentq(excess, *ends, xtol=1e-14)) if excess(ends[0]) > 0 else least_scale
        return 1 / np.sqrt(1 + (r / scale) ** 2 / 4)

    return weights


def counts(gain: float, rest: np.ndarray, given: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The variance is `gain` times the mean. That holds `rest` beside the fit, which has the `given` weights in it."""
    return lambda r, b: 1 / np.sqrt(gain * np.maximum((b - r) / given + rest, 1e-3 * np.mean(b / given + rest)))
