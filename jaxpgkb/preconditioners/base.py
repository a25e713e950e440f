"""What a preconditioner is, and the solves that follow from one."""

import abc
from typing import Any, ClassVar

import equinox as eqx

from ..krylov.cg import cg, linear_solve
from ..plumbing.arrays import LinearMap, Scalar, Vector, stop_gradient
from ..plumbing.closures import Hoisted
from ..problem.scaled import System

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
