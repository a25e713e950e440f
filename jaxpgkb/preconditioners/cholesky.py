"""G as a matrix, factorised anew for each lam."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..plumbing import lapack
from ..plumbing.arrays import LinearMap, Scalar, Square, combine, eps, safe_divisor, stop_gradient
from ..problem.scaled import System
from .base import Preconditioner


class Cholesky(Preconditioner):
    gram: Inexact[Array, "n n"]
    M: Inexact[Array, "n n"]
    free: Bool[Array, " n"] | None
    varying: tuple[bool, bool] = eqx.field(static=True)
    """Whether A, and whether M, will change before a `refit`."""

    def __init__(self, system: System, varying: tuple[bool, bool] = (True, True)) -> None:
        A, self.M = system.to_dense()
        self.gram = combine(A.conj().T, A)
        self.free = None if system.free is None else system.free.ravel()
        self.varying = varying

    def refit(self, system: System) -> "Cholesky":
        """The compiler drops the work on whichever matrix is kept."""
        new = Cholesky(system, self.varying)
        kept = new.gram if self.varying[0] else self.gram, new.M if self.varying[1] else self.M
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
        """trace(G^-1 A'A) on the free variables, with its derivatives."""
        moved = Cholesky(system)
        return jnp.trace(lapack.solve(moved._matrix(lam), moved._restricted(moved.gram))).real
