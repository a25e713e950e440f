"""The interface of every way to solve with G = A'A + lam M."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .. import lapack
from ..arrays import Flag, LinearMap, Scalar, Square, Vector, combine, constant, eps, nonzero, when
from ..closures import Hoisted
from ..limits import require_memory
from ..model.system import System
from .cg import cg, checked_solve, rough_step

_FEW_FREE = 3
"""One unknown in this many. Their factorisation then costs 4% of the whole one."""

Stepper = Callable[[Vector, Vector], tuple[Vector, Vector, Scalar]]
"""Maps (y, r) to a rough dx = G^-1 (A'y + r), to A dx, and to the norm of A dx as its model of G has it."""


class Inverse(eqx.Module):
    """How to solve with G at any lam. It is prepared once, and shared by the solve, its probes and its gradient.

    A subclass defines `at`. If that is exact, the CG around it is a step of iterative refinement.
    """

    @abc.abstractmethod
    def at(self, lam: Scalar) -> LinearMap:
        """G^-1, or a positive definite approximation to it."""

    def refit(self, system: System) -> "Inverse":
        """The inverse after M has changed."""
        return self

    def fixed_at(self, lam: Scalar, like: Vector) -> "Inverse":
        """The inverse for this lam alone, with the work that depends on lam done once."""
        inverse = self.at(lam)
        return Given(Hoisted(inverse, like))

    def approximate(self, system: System, lam: Scalar, rhs: Vector, rtol: object, max_steps: object) -> Vector:
        """G^-1 rhs by one unchecked run of CG. It is not finite if CG breaks down on an indefinite G."""
        return cg(lambda v: system.normal(v, lam), rhs, self.on_free(system, lam), rtol, max_steps)

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: object, max_steps: object) -> Vector:
        """What x lacks of the minimiser, given its residual r."""
        return self.approximate(system, lam, r, rtol, max_steps)

    def stepper(self, system: System, lam: Scalar) -> Stepper:
        """For the many rough solves of a splitting method."""
        return lambda y, r: rough_step(system, lam, self.at(lam), y, r)

    def dof(self, system: System, lam: Scalar) -> Scalar:
        """trace(G^-1 A'A), with its derivatives in `system` and lam. Only a factorisation has it."""
        raise NotImplementedError

    def solve(
        self, system: System, lam: Scalar, G: LinearMap, rhs: Vector, rtol: object, max_steps: object, strict: Flag
    ) -> tuple[Vector, Flag]:
        """`checked_solve` with G, which is `system.normal` or a Hessian like it. Only G and rhs carry derivatives."""
        return checked_solve(G, rhs, self.on_free(system, lam), system.normal_norm(lam), rtol, max_steps, strict)

    def on_free(self, system: System, lam: Scalar) -> LinearMap:
        """`at`, for the variables that are not held at a bound."""
        inverse = self.at(lam)
        return jax.jit(lambda r: system.restrict(inverse(r)))


class Given(Inverse):
    """A user's preconditioner, or none."""

    fn: Hoisted | None

    def at(self, lam: Scalar) -> LinearMap:
        return (lambda r: r) if self.fn is None else self.fn


class Cholesky(Inverse):
    """A dense factorisation, made anew for each lam."""

    gram: Inexact[Array, "n n"]
    M: Inexact[Array, "n n"]
    free: Bool[Array, " n"] | None
    varying: tuple[bool, bool] = eqx.field(static=True)
    """Whether A, and whether M, will change before a `refit`."""

    def __init__(self, system: System, varying: tuple[bool, bool] = (True, True)) -> None:
        A, self.M = dense_pair(system)
        self.gram, self.varying = combine(A.conj().T, A), varying
        self.free = None if system.free is None else system.free.ravel()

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
        shift = 4 * len(G) ** 0.5 * eps(G) * constant(jnp.diagonal(G).real)
        return G + jnp.diag(nonzero(shift))

    def at(self, lam: Scalar) -> LinearMap:
        if self.free is None:
            factor = lapack.cholesky(self._matrix(lam))
            return lambda r: lapack.cholesky_solve(factor, r.ravel()).reshape(r.shape)
        # An active set takes most steps where few unknowns are free. Gathered, those factorise far faster.
        kept = jnp.argsort(~self.free)[: -(-len(self.free) // _FEW_FREE)]
        part = jax.tree.map(lambda v: v[jnp.ix_(*v.ndim * [kept])], self)
        few, small = jnp.sum(self.free) <= len(kept), lapack.cholesky(part._matrix(lam))
        large = when(~few, lambda: lapack.cholesky(self._matrix(lam)), self.gram)

        def solve(r: Vector) -> Vector:
            gathered = r.at[kept].set(lapack.cholesky_solve(small, r[kept]))
            return when(~few, lambda: lapack.cholesky_solve(large, r), gathered)

        return lambda r: solve(r.ravel()).reshape(r.shape)

    def dof(self, system: System, lam: Scalar) -> Scalar:
        moved = Cholesky(system)
        return jnp.trace(lapack.solve(moved._matrix(lam), moved._restricted(moved.gram))).real


def dense_pair(system: System) -> tuple[Inexact[Array, "m n"], Inexact[Array, "n n"]]:
    """A and M as matrices."""
    (m, n), dtype = system.A.shape, system.b.dtype
    require_memory(f"Direct() on a {m} x {n} problem", 3 * m * n + 6 * n * n, dtype, "Use inner=CG().")
    return system.A.to_dense(dtype), system.M.to_dense(dtype)
