"""The interfaces through which solvers, rules and error bars work with G = A'A + lam M.

A `Preconditioner` approximates G^-1, and gives solves by CG. `Traces` gives the log determinant that rules need, and
`Covariance` the samples and diagonals that error bars need. An estimator answers by solves, whereas a `Factorisation`
is all three at once and answers exactly.

None of these objects holds derivatives: a method takes those from its arguments. T stands for G^-1 A'A.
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

_LOOSE_RTOL = 0.03
"""A solve inside an outer iteration stops at this relative residual. The outer iteration makes up for the rest."""
_LOOSE_STEPS = 30
"""A solve inside an outer iteration takes at most this many steps, which bounds the cost of an outer step."""

ALL_DIGITS = 0.7
"""A product with the covariance is solved to eps to this power, which is nearly all the digits."""


class Preconditioner(eqx.Module):
    """An approximation to G^-1 at any lam, prepared once for a solve, its probes and its derivatives."""

    exact: ClassVar[bool] = False
    """This flag says whether the preconditioner is G^-1 itself."""

    @abc.abstractmethod
    def at(self, lam: Scalar) -> LinearMap:
        """Return a positive definite map near G^-1. The work that depends on lam is done here, not in each product."""

    def refit(self, system: System) -> "Preconditioner":
        """Return the preconditioner for a system whose weights have changed."""
        return self

    def on_free(self, system: System, lam: Scalar) -> LinearMap:
        """Return the map of `at`, restricted to the variables that are not held at a bound."""
        inverse = self.at(lam)
        return lambda r: system.restrict(inverse(r))

    def approximate(self, system: System, lam: Scalar, rhs: Vector, rtol: Any, max_steps: Any) -> Vector:
        """Return G^-1 rhs by one unchecked run of CG."""
        return cg(lambda v: system.normal(v, lam), rhs, self.on_free(system, lam), rtol, max_steps)[0]

    def solve_loosely(self, system: System, lam: Scalar, rhs: Vector) -> Vector:
        """Return G^-1 rhs to a loose tolerance, for use inside an outer iteration."""
        return self.approximate(system, lam, rhs, _LOOSE_RTOL, _LOOSE_STEPS)

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: Any, max_steps: Any) -> Vector:
        """Return the step from x to the minimiser, given the residual r of x."""
        return self.approximate(system, lam, r, rtol, max_steps)

    def solve(self, system: System, lam: Scalar, rhs: Vector, rtol: Any) -> Vector:
        """Return G^-1 rhs, with its derivatives in the system, lam and rhs. The result is NaN if CG fails."""
        precondition = self.on_free(*stop_gradient((system, lam)))
        return linear_solve(lambda v: system.normal(v, lam), rhs, precondition, rtol, self.exact)


class Given(Preconditioner):
    """A preconditioner that applies one function at every lam, or the identity if `fn` is None."""

    fn: Hoisted | None

    def at(self, lam: Scalar) -> LinearMap:
        return (lambda r: r) if self.fn is None else self.fn


class Traces(eqx.Module):
    """A source of the log determinant of G, exact or estimated."""

    @abc.abstractmethod
    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        """Return log det G less the log determinant of lam M on its range, and the dimension of M's null space."""

    def nullity(self, system: System) -> Scalar:
        """Return the dimension of the null space of M."""
        return self.log_determinant(system, system.scale)[1]


class Covariance(eqx.Module):
    """G^-1 as the covariance of a Gaussian."""

    @abc.abstractmethod
    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        """Return G^-1 v, to nearly all digits."""

    @abc.abstractmethod
    def sample(self, system: System, lam: Scalar, white: White) -> Vector:
        """Return a sample with mean zero and covariance G^-1, made from the noise that `white` gives."""

    @abc.abstractmethod
    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        """Return the diagonals of G^-1 and of T."""

    def map_samples(self, system: System, sample: Callable[[Any], Vector], keys: Any) -> Vector:
        """Return `sample(key)` for each key. In one batch, the samples share the work that depends on lam."""
        return jax.vmap(sample)(keys)

    def dof_error(self, dof: Scalar) -> Scalar | float:
        """Return the standard error of the sum of the diagonal of T."""
        return 0.0

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        """Return the code of whatever keeps the samples and the diagonals from being right."""
        return literal(Code.SUCCESS)


class Factorisation(Preconditioner, Traces, Covariance):
    """An exact form of G^-1 at every lam, which gives the whole curve."""

    exact: ClassVar[bool] = True
    name: ClassVar[str]
    """`Solution.engine` reports this name."""

    @abc.abstractmethod
    def curve(self, system: System) -> tuple[Curve, Outcome]:
        """Return the curve, and the code of whatever the factors show to be wrong with A and M."""

    @abc.abstractmethod
    def minimiser(self, system: System, curve: Any, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        """Return x, its relative residual and error, and a code that says whether G is singular."""

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        """Return the series of dof about lam, with its derivatives. The coefficients are trace(T (I - T)^j)."""
        raise NotImplementedError

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        return self.solve(system, lam, v, eps(lam) ** ALL_DIGITS)
