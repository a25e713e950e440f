"""Factorisations for problems that are small enough to form A and M as matrices.

`Cholesky` factorises G anew for each lam. `DenseGSVD` takes one generalised SVD, which gives x and the curve exactly
for every lambda. An SVD has no safe derivative, so derivatives come from G projected on the fixed basis Z of the SVD.
"""

import itertools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from ..curves import Polynomial
from ..plumbing import lapack
from ..plumbing.arrays import (
    LinearMap,
    Scalar,
    Square,
    Vector,
    White,
    abs2,
    coefficients,
    combine,
    eps,
    literal,
    norm,
    safe_divisor,
    stop_gradient,
    where,
)
from ..problem.checks import check_definite
from ..problem.scaled import System
from ..solution import Code, Outcome, flag, worst
from .base import Factorisation, Preconditioner
from .gsvd import GSVD, Spectrum

_REFINEMENTS = 3
"""The minimiser takes this many steps of iterative refinement. Two steps mend what the factorisation lost, and the
last measures what is left."""


class Cholesky(Preconditioner):
    """The inverse of G on the free variables, by a Cholesky factorisation for each lam."""

    gram: Inexact[Array, "n n"]
    M: Inexact[Array, "n n"]
    free: Bool[Array, " n"] | None
    varying: tuple[bool, bool] = eqx.field(static=True)
    """These flags say whether A, and whether M, will change before a `refit`."""

    def __init__(self, system: System, varying: tuple[bool, bool] = (True, True)) -> None:
        A, self.M = system.to_dense()
        self.gram = combine(A.conj().T, A)
        self.free = None if system.free is None else system.free.ravel()
        self.varying = varying

    def refit(self, system: System) -> "Cholesky":
        """Return the factorisation of a changed system. The compiler drops the work on a matrix that is kept."""
        new = Cholesky(system, self.varying)
        A_varies, M_varies = self.varying
        kept = new.gram if A_varies else self.gram, new.M if M_varies else self.M
        return eqx.tree_at(lambda c: (c.gram, c.M), new, kept)

    def _restricted(self, matrix: Square) -> Square:
        return matrix if self.free is None else matrix * (self.free & self.free[:, None])

    def _matrix(self, lam: Scalar) -> Square:
        G = self._restricted(self.gram + lam * self.M)
        # A shift the size of the factorisation's own rounding lets a singular G through; CG then removes its effect.
        shift = 4 * len(G) ** 0.5 * eps(G) * stop_gradient(jnp.diagonal(G).real)
        return G + jnp.diag(safe_divisor(shift))

    def at(self, lam: Scalar) -> LinearMap:
        factor = lapack.cholesky(self._matrix(lam))
        return lambda r: lapack.cholesky_solve(factor, r.ravel()).reshape(r.shape)

    def dof(self, system: System, lam: Scalar) -> Scalar:
        """Return trace(G^-1 A'A) on the free variables, with its derivatives."""
        moved = Cholesky(system)
        return jnp.trace(lapack.solve(moved._matrix(lam), moved._restricted(moved.gram))).real


class DenseGSVD(Factorisation):
    """The factorisation of G at every lam, by the generalised SVD of the matrices A and M."""

    name: ClassVar[str] = "dense"
    gsvd: GSVD
    """The decomposition is of A and M on the free variables."""
    defect: Outcome

    def __init__(self, system: System) -> None:
        A, M = system.to_dense()
        a = jnp.sum(abs2(A), 0)
        m = jnp.abs(jnp.diagonal(M))
        indefinite = check_definite(M, m + eps(m) ** 0.5 * jnp.max(m))
        # Balance the median column: a few may be larger by many decades, or see the data only by a kernel's tail.
        alpha = safe_divisor(jnp.nan_to_num(jnp.nanmedian(where((a > 0) & (m > 0), a / m, jnp.nan))))
        free = jnp.ones(len(M), bool) if system.free is None else system.free.ravel()
        self.gsvd = GSVD.of(A * free, M * free * free[:, None], alpha)
        self.defect = worst(indefinite, flag(self.gsvd.rank < jnp.sum(free), Code.SHARED_NULL_SPACE))

    def at(self, lam: Scalar) -> LinearMap:
        return self.gsvd.at(lam)

    def curve(self, system: System) -> tuple[Spectrum, Outcome]:
        modes = self.gsvd.modes
        fit = self.gsvd.fit(system.b.ravel())
        size = system.size
        rank = jnp.sum(modes.c > 0, dtype=size.dtype)
        if system.A.shape[0] <= system.A.shape[1]:
            # Centred or repeated rows obey A's own constraints exactly. As data, they would say there is no noise.
            size = where(fit.interpolates & (rank > 0), rank, size)
        return Spectrum.exact(system.unit, size, fit, modes), self.defect

    def minimiser(self, system: System, curve: Spectrum, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        gsvd = self.gsvd
        eigenvalues = gsvd.modes.eigenvalues(lam)
        # Where A sees nothing and lam is tiny, a correction is rounding error over lam. It is measured, but not made.
        resolved = (gsvd.modes.c > 0) | (eigenvalues > eps(lam))

        def refine(x: Vector, _: None) -> tuple[Vector, tuple[Scalar, Scalar]]:
            # x += G^-1 (A'b - G x)
            residual = system.descent(x, lam)
            y = coefficients(gsvd.Z.T, residual.ravel()) / eigenvalues
            return x + gsvd.expand(y * resolved).reshape(x.shape), (norm(residual), norm(gsvd.expand(y)))

        x = self.gsvd.expand(curve.fit.y(lam)).reshape(system.A.in_shape)
        x, (residuals, corrections) = lax.scan(refine, x, length=_REFINEMENTS)
        accuracy = residuals[-1] / system.gradient_norm, corrections[-1] / safe_divisor(norm(x))
        return x, accuracy, literal(Code.SUCCESS)

    def _projected(self, system: System, lam: Scalar) -> tuple[Square, Square, Square]:
        """Return Z, Z'A'AZ and Z'GZ. Z is constant, since an SVD has no safe derivative, but A, M and lam are not."""
        A, M = system.to_dense()
        centre = stop_gradient(lam)
        Z = self.gsvd.Z if system.free is None else self.gsvd.Z * system.free.reshape(-1, 1)
        H, K = combine(A, Z), combine(Z.conj().T, combine(centre * M, Z))
        gram = combine(H.conj().T, H)
        # Z'GZ is this diagonal, but for rounding and the directions that Z leaves out.
        exact = jnp.diag(self.gsvd.modes.eigenvalues(centre))
        return Z, gram, gram + lam / centre * K + stop_gradient(exact - gram - K)

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        _, gram, G = self._projected(system, lam)
        T = lapack.solve(G, gram)
        powers = itertools.accumulate(degree * [T], lambda power, T: power - combine(power, T), initial=T)
        return jnp.stack([jnp.trace(power).real for power in powers])

    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        Z, gram, G = self._projected(system, lam)
        null = self.gsvd.modes.s2 == 0
        # K = lam Z'MZ. G - A'A would lose the small eigenvalues of M, so only the derivative is taken from that.
        K = jnp.diag(self.gsvd.modes.damping(stop_gradient(lam))) + (G - gram - stop_gradient(G - gram))
        # On the null space of M, Z'Z takes the place of K, so that det Z cancels there too.
        prior = where(null | null[:, None], where(null & null[:, None], combine(Z.conj().T, Z), 0), K)
        return lapack.log_determinant(G) - lapack.log_determinant(prior), jnp.sum(null, dtype=lam.dtype)

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        return self.defect

    def _matrix(self, system: System, lam: Scalar) -> Square:
        """Return G^-1 = Z (Z'GZ)^-1 Z'."""
        Z, _, G = self._projected(system, lam)
        return combine(Z, lapack.solve(G, Z.conj().T))

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        return combine(self._matrix(system, lam), v.ravel()).reshape(v.shape)

    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        C = self._matrix(system, lam)
        A = system.to_dense()[0]
        shape = system.A.in_shape
        return jnp.diagonal(C).real.reshape(shape), jnp.sum(combine(A, C).conj() * A, 0).real.reshape(shape)

    def sample(self, system: System, lam: Scalar, white: White) -> Vector:
        """Return S e for the symmetric root S of C = G^-1, which unlike a factor from Z is smooth in A and M."""
        U, sizes, _ = lapack.svd(self.gsvd.Z / jnp.sqrt(self.gsvd.modes.eigenvalues(stop_gradient(lam))))
        C = self._matrix(system, lam)
        e = white(system.A.in_shape)
        # S dS + dS S = dC, in the basis U where S = diag(sizes)
        dS = combine(combine(U.conj().T, C - stop_gradient(C)), U) / safe_divisor(sizes + sizes[:, None])
        return combine(U, combine(jnp.diag(sizes) + dS, combine(U.conj().T, e.ravel()))).reshape(e.shape)
