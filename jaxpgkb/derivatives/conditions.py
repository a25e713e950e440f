"""The optimality conditions of x and of lambda."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from ..curves import Curve, log_derivative
from ..linear.anderson import anderson_solve
from ..linear.base import Given, Preconditioner
from ..linear.cg import damped_solve, linear_solve
from ..plumbing.arrays import Flag, Scalar, Vector, safe_divisor, stop_gradient, where
from ..plumbing.closures import Hoisted
from ..problem.scaled import ScaledProblem
from .implicit import Condition, root

_LOOSENESS, _LOOSEST = 5, 1e-3
"""How much looser than the solve for x is one for its derivative; and the largest relative residual of any such."""


class Hessian(eqx.Module):
    """The means to solve with the Hessian at a minimiser."""

    preconditioner: Preconditioner
    tolerance: Scalar
    """The relative residual of the solve for x."""
    budget: int | None = eqx.field(static=True, default=None)
    """The most steps of a solve whose result is accepted as it stands."""

    def rtol(self, looseness: float = _LOOSENESS) -> Scalar:
        return jnp.minimum(looseness * self.tolerance, _LOOSEST)

    def minimiser(self, problem: ScaledProblem, lam: Scalar, x: Vector) -> Vector:
        """x, which minimises the problem at lam, as a function of both."""
        x = stop_gradient(x)
        condition = Stationarity(problem, lam, x, self)
        return condition.placed(root(condition, x))


class Stationarity(Condition):
    """A'(b - A x) - lam M(x) x = 0, on the variables that no bound holds."""

    problem: ScaledProblem
    lam: Scalar
    found: Vector
    """The x that shows which those are."""
    hessian: Hessian

    def placed(self, x: Vector) -> Vector:
        """x with the others tied to their bounds."""
        if self.problem.bounds is None:
            return x
        lower, upper = self.problem.bounds
        return where(self.found <= lower, lower, where(self.found >= upper, upper, x))

    def __call__(self, x: Vector, scale: Scalar | None = None) -> Vector:
        return self.problem.descent(self.placed(x), self.lam, scale)

    def _noise_scale(self, x: Vector) -> Scalar | None:
        fidelity = self.problem.fidelity
        return fidelity.fit(self.placed(x)).scale if fidelity.has_scale else None

    def response(self, x: Vector, change: Vector) -> Vector:
        model, preconditioner = stop_gradient(self.problem).on_active_set(self.found), self.hessian.preconditioner
        if not self.problem.quadratic:
            preconditioner = preconditioner.refit(model)
        precondition = preconditioner.on_free(model, stop_gradient(self.lam))
        scale, scale_gradient = jax.linearize(self._noise_scale, x)
        jacobian = jax.linearize(lambda x: self(x, scale), x)[1]

        def G(v: Vector) -> Vector:
            return -model.restrict(jacobian(v))

        def invert(rhs: Vector) -> Vector:
            rhs, rtol = model.restrict(rhs), self.hessian.rtol()
            budget = self.hessian.budget
            if preconditioner.exact:
                return model.restrict(linear_solve(G, rhs, precondition, rtol, exact=True))
            if self.problem.has_objective:
                return model.restrict(damped_solve(G, rhs, precondition, rtol, budget))
            solve_loosely = functools.partial(
                Given(Hoisted(precondition, x)).solve_loosely, model, stop_gradient(self.lam)
            )
            return model.restrict(anderson_solve(lambda v: G(model.restrict(v)), rhs, rtol, solve_loosely, budget))

        dx = invert(change)
        if scale is None:
            return dx
        # CG needs a symmetric Jacobian. The part through the scale is not, but has rank one: Sherman and Morrison.
        u = invert(log_derivative(lambda scale: self(x, scale), scale))
        return dx + u * (scale_gradient(dx) / (scale - scale_gradient(u)))


class Choice(Condition):
    """The rule's slope is zero at lambda."""

    slope: Callable[[Curve, Scalar], Scalar]
    curve: Curve
    holds: Flag
    """False if lambda is at an end of its range. It then follows no condition, and counts as constant."""

    def __call__(self, lam: Scalar) -> Scalar:
        return self.slope(self.curve, lam)

    def response(self, lam: Scalar, change: Scalar) -> Scalar:
        return change * where(self.holds, -lam / safe_divisor(log_derivative(self, lam)), 0)
