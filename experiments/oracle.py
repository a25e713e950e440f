"""A whole problem, solved densely in NumPy and SciPy. Nothing here comes from the package."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize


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
        extra = np.full(len(self.Z) - self.n, np.inf)
        lower, upper = np.r_[self.bounds[0] - self.centre, -extra], np.r_[self.bounds[1] - self.centre, extra]
        stacked = np.r_[self.A, lam**0.5 * self.L]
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
        parts, count = self.parts / (1 + self.in_parts), self.data - self.nullity
        log_det = np.sum(np.log(self.eigenvalues(lam))) + self.log_det_R
        log_det -= self.log_det_M + (len(self.Z) - self.nullity) * np.log(lam)
        return (
            parts * (count * (1 + np.log(2 * np.pi * (misfit + penalty) / count / parts)) + log_det) / (2 * self.data)
        )

    def nearest_choice(self, rule: str, lam: float, b: np.ndarray, noise_norm: float) -> float:
        """The rule's lambda within a factor of 3 of `lam`, or the end of that range."""

        def slope(t: float) -> float:
            if rule == "Discrepancy":
                return self.criterion(rule, lam * np.exp(t), b, noise_norm)
            values = [self.criterion(rule, lam * np.exp(t + h), b, noise_norm) for h in (-0.02, -0.01, 0.01, 0.02)]
            return np.dot([1, -8, 8, -1], values)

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
