"""The interface of every inverse of G = A'A + lam M, and the two simplest."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..model.system import System
from ..plumbing import lapack
from ..plumbing.arrays import (
    Flag,
    LinearMap,
    Scalar,
    Square,
    Vector,
    White,
    combine,
    eps,
    safe_divisor,
    stop_gradient,
    when,
)
from ..plumbing.closures import Hoisted
from ..plumbing.limits import require_memory
from ..spectral.curve import Curve, Polynomial
from ..status import Code, Outcome
from .cg import cg, cg_step_limit, checked_solve, rough_step

_FEW_FREE = 3
"""One unknown in this many. Their factorisation then costs 4% of the whole one."""

Stepper = Callable[[Vector, Vector], tuple[Vector, Vector, Scalar]]
"""Maps (y, r) to a rough dx = G^-1 (A'y + r), to A dx, and to the norm of A dx as its model of G has it."""


class Inverse(eqx.Module):
    """All that can be done with G, at any lam. It is prepared once, and shared by a solve, its probes and its gradient.

    A subclass defines `at`, and the solves follow by preconditioned CG. A `Factorisation` knows the rest exactly;
    `Probed` and `Sampled` estimate it. It holds no derivatives: a method takes those from its arguments.
    """

    exact: ClassVar[bool] = False

    @abc.abstractmethod
    def at(self, lam: Scalar) -> LinearMap:
        """G^-1, or a positive definite approximation to it."""

    def refit(self, system: System) -> "Inverse":
        """The inverse after M has changed."""
        return self

    def fixed_at(self, lam: Scalar, like: Vector) -> "Inverse":
        """The inverse for this lam alone, with the work that depends on lam done once."""
        return Given(Hoisted(self.at(lam), like))

    def on_free(self, system: System, lam: Scalar) -> LinearMap:
        """`at`, for the variables that are not held at a bound."""
        inverse = self.at(lam)
        return jax.jit(lambda r: system.restrict(inverse(r)))

    # Solves.

    def approximate(self, system: System, lam: Scalar, rhs: Vector, rtol: object, max_steps: object) -> Vector:
        """G^-1 rhs by one unchecked run of CG. It is not finite if CG breaks down on an indefinite G."""
        return cg(lambda v: system.normal(v, lam), rhs, self.on_free(system, lam), rtol, max_steps)

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: object, max_steps: object) -> Vector:
        """What x lacks of the minimiser, given its residual r."""
        return self.approximate(system, lam, r, rtol, max_steps)

    def stepper(self, system: System, lam: Scalar) -> Stepper:
        """For the many rough solves of a splitting method."""
        return lambda y, r: rough_step(system, lam, self.at(lam), y, r)

    def solve(
        self, system: System, lam: Scalar, G: LinearMap, rhs: Vector, rtol: object, max_steps: object, strict: Flag
    ) -> tuple[Vector, Flag]:
        """`checked_solve` with G, which is `system.normal` or a Hessian like it. Only G and rhs carry derivatives."""
        precondition, g_norm = self.on_free(system, lam), system.normal_norm(lam)
        return checked_solve(G, rhs, precondition, g_norm, rtol, max_steps, strict, self.exact)

    def times(self, system: System, lam: Scalar, v: Vector, rtol: Scalar | None = None) -> Vector:
        """G^-1 v, by default to nearly all digits. It is NaN if the solve fails."""
        limits = eps(lam) ** 0.7 if rtol is None else rtol, cg_step_limit(v), jnp.bool_(True)
        return self.solve(stop_gradient(system), stop_gradient(lam), lambda x: system.normal(x, lam), v, *limits)[0]

    # Traces and determinants.

    def dof(self, system: System, lam: Scalar) -> Scalar:
        """trace(T), where T = G^-1 A'A."""
        raise NotImplementedError

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        """dof about lam. The coefficients are trace(T (I - T)^j). Call `expanded` first."""
        raise NotImplementedError

    def expanded(self, system: System, lam: Scalar, degree: int) -> "Inverse":
        """With the solves that `dof_series` needs. Its first derivative then takes no more."""
        return self

    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        """log det G, less that of lam M on its range; and the dimension of M's null space."""
        raise NotImplementedError

    def nullity(self, system: System) -> Scalar:
        return self.log_determinant(system, system.scale)[1]

    # G^-1 as a covariance.

    def dof_error(self, dof: Scalar) -> Scalar | float:
        """The standard error of the sum of the resolution that `diagonals` gives."""
        return 0.0

    def sample(self, system: System, lam: Scalar, white: White) -> Vector:
        raise NotImplementedError

    def map_samples(self, system: System, sample: Callable[[Any], Vector], keys: Any) -> Vector:
        return jax.vmap(sample)(keys)  # together, they share the work that depends on lam

    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        """Those of G^-1 and of T."""
        raise NotImplementedError

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        """What keeps the samples and the diagonals from being right."""
        return jnp.int32(Code.SUCCESS)


class Factorisation(Inverse):
    """An inverse that is exact at every lam. It knows the whole curve, and so is all that an exact engine needs."""

    exact: ClassVar[bool] = True
    name: ClassVar[str]
    """What `Solution.engine` says."""

    @abc.abstractmethod
    def curve(self, system: System) -> tuple[Curve, Outcome]:
        """With what the factors show to be wrong with A and M."""

    @abc.abstractmethod
    def minimiser(self, system: System, curve: Any, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        """x; its relative residual and error; and whether G is singular."""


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
        shift = 4 * len(G) ** 0.5 * eps(G) * stop_gradient(jnp.diagonal(G).real)
        return G + jnp.diag(safe_divisor(shift))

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
