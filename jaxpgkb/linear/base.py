"""What a preconditioner is, and the solves that follow from one.

What rules and error bars ask of G = A'A + lam M. A factorisation answers exactly, and an estimator by solves.

Neither holds derivatives: a method takes those from its arguments. T stands for G^-1 A'A.

What a factorisation is.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax

from ..curves import Curve, Polynomial
from ..plumbing.arrays import LinearMap, Scalar, Vector, White, eps, literal, stop_gradient
from ..plumbing.closures import Hoisted
from ..problem.scaled import System
from ..solution import Code, Outcome
from .cg import cg, linear_solve

_LOOSE_RTOL, _LOOSE_STEPS = 0.03, 30
"""For a solve inside an outer iteration, which makes up for the rest."""


class Preconditioner(eqx.Module):
    """An approximation to G^-1 at any lam. It is prepared once, for a solve, its probes and its derivatives."""

    exact: ClassVar[bool] = False
    """Whether it is G^-1 itself."""

    @abc.abstractmethod
    def at(self, lam: Scalar) -> LinearMap:
        """A positive definite map. The work that depends on lam is done here, and not in each product."""

    def refit(self, system: System) -> "Preconditioner":
        """The same for a system whose weights have changed."""
        return self

    def on_free(self, system: System, lam: Scalar) -> LinearMap:
        """`at`, for the variables that are not held at a bound."""
        inverse = self.at(lam)
        return lambda r: system.restrict(inverse(r))

    def approximate(self, system: System, lam: Scalar, rhs: Vector, rtol: Any, max_steps: Any) -> Vector:
        """G^-1 rhs by one unchecked run of CG."""
        return cg(lambda v: system.normal(v, lam), rhs, self.on_free(system, lam), rtol, max_steps)[0]

    def solve_loosely(self, system: System, lam: Scalar, rhs: Vector) -> Vector:
        return self.approximate(system, lam, rhs, _LOOSE_RTOL, _LOOSE_STEPS)

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: Any, max_steps: Any) -> Vector:
        """What x lacks of the minimiser, given its residual r."""
        return self.approximate(system, lam, r, rtol, max_steps)

    def solve(self, system: System, lam: Scalar, rhs: Vector, rtol: Any) -> Vector:
        """G^-1 rhs, with its derivatives in all three. It is NaN if CG fails."""
        precondition = self.on_free(*stop_gradient((system, lam)))
        return linear_solve(lambda v: system.normal(v, lam), rhs, precondition, rtol, self.exact)


class Given(Preconditioner):
    """One function for every lam, or none."""

    fn: Hoisted | None

    def at(self, lam: Scalar) -> LinearMap:
        return (lambda r: r) if self.fn is None else self.fn


ALL_DIGITS = 0.7
"""The power of eps to which a product with the covariance is solved."""


class Traces(eqx.Module):
    @abc.abstractmethod
    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        """log det G, less that of lam M on its range; and the dimension of M's null space."""

    def nullity(self, system: System) -> Scalar:
        return self.log_determinant(system, system.scale)[1]


class Covariance(eqx.Module):
    """G^-1, as that of a Gaussian."""

    @abc.abstractmethod
    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        """G^-1 v, to nearly all digits."""

    @abc.abstractmethod
    def sample(self, system: System, lam: Scalar, white: White) -> Vector: ...

    @abc.abstractmethod
    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        """Those of G^-1 and of T."""

    def map_samples(self, system: System, sample: Callable[[Any], Vector], keys: Any) -> Vector:
        return jax.vmap(sample)(keys)  # together, they share the work that depends on lam

    def dof_error(self, dof: Scalar) -> Scalar | float:
        """The standard error of the sum of the diagonal of T."""
        return 0.0

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        """What keeps the samples and the diagonals from being right."""
        return literal(Code.SUCCESS)


class Factorisation(Preconditioner, Traces, Covariance):
    """G^-1 at every lam, and so the whole curve."""

    exact: ClassVar[bool] = True
    name: ClassVar[str]
    """What `Solution.engine` says."""

    @abc.abstractmethod
    def curve(self, system: System) -> tuple[Curve, Outcome]:
        """With what the factors show to be wrong with A and M."""

    @abc.abstractmethod
    def minimiser(self, system: System, curve: Any, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        """x; its relative residual and error; and whether G is singular."""

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        """dof about lam, with its derivatives. The coefficients are trace(T (I - T)^j)."""
        raise NotImplementedError

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        return self.solve(system, lam, v, eps(lam) ** ALL_DIGITS)
