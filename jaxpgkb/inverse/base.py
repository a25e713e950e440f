"""The interface of every way to solve with G = A'A + lam M."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .. import lapack
from ..arrays import Flag, LinearMap, Scalar, Vector, combine, eps, nonzero
from ..closures import Hoisted
from ..limits import require_memory
from ..model.system import System
from .cg import cg, checked_solve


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

    def __init__(self, system: System) -> None:
        A, self.M = dense_pair(system)
        self.gram = combine(A.conj().T, A)

    def at(self, lam: Scalar) -> LinearMap:
        G = self.gram + lam * self.M
        # A shift the size of the factorisation's own rounding lets a singular G through; CG then removes its effect.
        shift = 4 * len(G) ** 0.5 * eps(G) * jnp.diagonal(G).real
        factor = lapack.cholesky(G + jnp.diag(nonzero(shift)))
        return lambda r: lapack.cholesky_solve(factor, r.ravel()).reshape(r.shape)


def dense_pair(system: System) -> tuple[Inexact[Array, "m n"], Inexact[Array, "n n"]]:
    """A and M as matrices."""
    (m, n), dtype = system.A.shape, system.b.dtype
    require_memory(f"Direct() on a {m} x {n} problem", 3 * m * n + 6 * n * n, dtype, "Use inner=CG().")
    return system.A.to_dense(dtype), system.M.to_dense(dtype)
