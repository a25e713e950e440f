"""The same deblurring problems in PyLops, set up as well as we know how."""

from typing import Any

import numpy as np
import pylops
import scipy.optimize

import jaxpgkb as pg

from .comparisons import fft_blur


class Deblur:
    def __init__(self, A: pg.Convolution, b: Any) -> None:
        self.b, self.shape = np.ravel(b), A.in_shape
        # Faster than PyLops's own Convolve2D, which transforms the kernel at every product.
        blur = fft_blur(np.asarray(A.psf), self.shape)
        self.A = pylops.FunctionOperator(blur, blur, A.shape[1])
        if A.boundary == "unknown":
            self.A = pylops.Pad(A.out_shape, A.margins).H @ self.A
        self.differences = [pylops.FirstDerivative(self.shape, axis=a, kind="forward") for a in (0, 1)]

    def lsqr(self, lam: float, tolerance: float, start: np.ndarray | None = None) -> np.ndarray:
        x, *_ = pylops.optimization.leastsquares.regularized_inversion(
            self.A,
            self.b,
            self.differences,
            x0=start,
            epsRs=2 * [lam**0.5],
            atol=tolerance,
            btol=tolerance,
            iter_lim=5000,
        )
        return x

    def brent(self, target: float, lam: float, tolerance: float) -> np.ndarray:
        """The discrepancy principle to 0.1% in lambda, from a bracket of a decade each way, with warm starts."""
        latest = [None]

        def gap(t: float) -> float:
            latest[0] = self.lsqr(np.exp(t), tolerance, latest[0])
            return np.log(np.linalg.norm(self.A @ latest[0] - self.b) / target)

        scipy.optimize.brentq(gap, np.log(lam / 10), np.log(lam * 10), xtol=1e-3)
        return latest[0]

    def split_bregman(self, lam: float, coupling: float, inner: int, outer: int, callback: object = None) -> np.ndarray:
        """Minimise |Ax - b|^2 / 2 + lam (|Dx|_1 + |Dy|_1). PyLops thresholds at epsRL1s and couples by epsRL1s / mu."""
        threshold = lam / coupling
        x, *_ = pylops.optimization.sparsity.splitbregman(
            self.A,
            self.b,
            self.differences,
            niter_outer=outer,
            niter_inner=1,
            mu=threshold / coupling,
            epsRL1s=2 * [threshold],
            tol=0,
            callback=callback,
            iter_lim=inner,
        )
        return x.reshape(self.shape)
