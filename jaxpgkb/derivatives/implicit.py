"""Implicit differentiation: the one rule by which an answer is differentiated, whatever steps found it.

If F(z) = 0 defines z, then dz = -(dF/dz)^-1 dF, where dF is the change in F at a fixed z. `root` applies this rule to a
`Condition` F. It serves x (`Stationarity`), lambda (`Choice`), the ratios of several lambdas, and the fixed point of
Gauss-Newton. The rule is written in terms that can be differentiated again, so higher orders are right too.

The condition on lambda needs the curve near a value lam0, which `expand_objective` gives as a polynomial. Let phi(lam)
be the least value of |Ax - b|^2 + lam x'Mx, let G = A'A + lam0 M, and let d = 1 - lam / lam0. Then

    x'Mx = phi',    |Ax - b|^2 = phi - lam phi'
    x(lam) = sum d^j v_j,    where v_j = (G^-1 lam0 M)^j x(lam0)

The objective is stationary in x, so with the v_j held constant it still has the right first derivatives in A, b and M,
up to the degree of the last v_j. Of the one further coefficient, only the value is used.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..curves import Curve, Expansion, Polynomial, log_derivative
from ..linear.anderson import anderson_solve
from ..linear.base import Given, Preconditioner
from ..linear.cg import damped_solve, linear_solve
from ..plumbing.arrays import (
    Flag,
    Scalar,
    T,
    Vector,
    coefficients,
    combine,
    directional_derivative,
    dot,
    literal,
    safe_divisor,
    solver_settings,
    stop_gradient,
    where,
)
from ..plumbing.closures import Hoisted
from ..problem.scaled import ScaledProblem, System

_LOOSENESS = 5
"""The tolerance of a solve for a derivative is this many times that of the solve for x."""
_LOOSEST = 1e-3
"""No solve for a derivative has a larger relative tolerance than this."""


class Condition(eqx.Module):
    """A function F whose root defines z. The fields of a condition are all that z depends on."""

    @abc.abstractmethod
    def __call__(self, z: Any) -> Any: ...

    @abc.abstractmethod
    def response(self, z: Any, change: Any) -> Any:
        """Return -(dF/dz)^-1 `change`, which is the change in z for this change in F."""


@eqx.filter_custom_jvp
def root(condition: Condition, z: T) -> T:
    """Return z, which must meet the condition, with the derivative that follows from the condition."""
    return z


@root.def_jvp
@solver_settings()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    condition, z = primals[0], root(*primals)
    change = directional_derivative(lambda condition: condition(z), condition, tangents[0])
    return z, condition.response(z, change)


def deferred(fn: Callable[[Any, T], Callable[[Any], T]], inputs: Any, value: T) -> T:
    """Return `value`, with the derivative at `inputs` of the function that `fn(inputs, value)` returns.

    `fn` is traced only if a derivative is asked for, so other solves do not pay for it. It builds a local model about
    `inputs`, and the first derivative is that of the model. A second derivative also follows how the model changes.
    """
    return _deferred(inputs, value, fn=fn)


@eqx.filter_custom_jvp
def _deferred(inputs: Any, value: Any, *, fn: Any) -> Any:
    return value


@_deferred.def_jvp
@solver_settings()
def _deferred_jvp(primals: Any, tangents: Any, *, fn: Any) -> tuple[Any, Any]:
    inputs, value = primals[0], _deferred(*primals, fn=fn)
    return value, directional_derivative(fn(inputs, value), inputs, tangents[0])


class Hessian(eqx.Module):
    """The preconditioner and the tolerance for linear solves with the Hessian at a minimiser."""

    preconditioner: Preconditioner
    tolerance: Scalar
    """The tolerance on the relative residual that the solve for x had."""
    budget: int | None = eqx.field(static=True, default=None)
    """The most iterations of a solve, whose result is then accepted as it stands. None means that it must converge."""

    def rtol(self, looseness: float = _LOOSENESS) -> Scalar:
        """Return the relative tolerance of a linear solve for a derivative."""
        return jnp.minimum(looseness * self.tolerance, _LOOSEST)

    def minimiser(self, problem: ScaledProblem, lam: Scalar, x: Vector) -> Vector:
        """Return x, which minimises the problem at lam, with its derivatives in both."""
        x = stop_gradient(x)
        condition = Stationarity(problem, lam, x, self)
        return condition.placed(root(condition, x))


class Stationarity(Condition):
    """The condition on x: minus half the objective's gradient is zero, on the variables that no bound holds.

    That is A'(b - A x) - lam M(x) x = 0, where M(x) x is half the gradient of the penalty. Its Jacobian is -G, where G
    is half the Hessian.
    """

    problem: ScaledProblem
    lam: Scalar
    found: Vector
    """The minimiser that was found, which shows which variables the bounds hold."""
    hessian: Hessian

    def placed(self, x: Vector) -> Vector:
        """x, with the variables that a bound holds set to that bound."""
        if self.problem.bounds is None:
            return x
        lower, upper = self.problem.bounds
        return where(self.found <= lower, lower, where(self.found >= upper, upper, x))

    def __call__(self, x: Vector, scale: Scalar | None = None) -> Vector:
        return self.problem.descent(self.placed(x), self.lam, scale)

    def _noise_scale(self, x: Vector) -> Scalar | None:
        """Return the scale of the noise at x, if the noise model estimates one."""
        fidelity = self.problem.fidelity
        return fidelity.fit(self.placed(x)).scale if fidelity.has_scale else None

    def response(self, x: Vector, change: Vector) -> Vector:
        """Return G^-1 `change`, by a preconditioned iteration in which each product with G is a derivative of F."""
        model = stop_gradient(self.problem).on_active_set(self.found)
        preconditioner = self.hessian.preconditioner
        if not self.problem.quadratic:
            preconditioner = preconditioner.refit(model)
        precondition = preconditioner.on_free(model, stop_gradient(self.lam))
        scale, scale_gradient = jax.linearize(self._noise_scale, x)
        jacobian = jax.linearize(lambda x: self(x, scale), x)[1]

        def G(v: Vector) -> Vector:
            return -model.restrict(jacobian(v))

        def invert(rhs: Vector) -> Vector:
            rhs = model.restrict(rhs)
            rtol, budget = self.hessian.rtol(), self.hessian.budget
            if preconditioner.exact:
                return model.restrict(linear_solve(G, rhs, precondition, rtol, exact=True))
            if self.problem.has_objective:
                # G is symmetric, but may be singular or indefinite if the penalty is not convex.
                return model.restrict(damped_solve(G, rhs, precondition, rtol, budget))
            # A denoiser's G is not symmetric, so CG does not apply.
            inverse_of_model = Given(Hoisted(precondition, x))
            solve_loosely = functools.partial(inverse_of_model.solve_loosely, model, stop_gradient(self.lam))
            return model.restrict(anderson_solve(lambda v: G(model.restrict(v)), rhs, rtol, solve_loosely, budget))

        dx = invert(change)
        if scale is None:
            return dx
        # G holds the scale s of the noise fixed, since CG needs a symmetric matrix. The part of the Jacobian that acts
        # through s has rank one, so the formula of Sherman and Morrison adds it:
        # dx += u (g'dx) / (s - g'u),  where u = G^-1 s dF/ds, and g is the gradient of s in x
        u = invert(log_derivative(lambda scale: self(x, scale), scale))
        return dx + u * (scale_gradient(dx) / (scale - scale_gradient(u)))


class Choice(Condition):
    """The condition on lambda: the slope of the rule's criterion, on the `curve`, is zero."""

    slope: Callable[[Curve, Scalar], Scalar]
    curve: Curve
    holds: Flag
    """False if lambda is at an end of its range. Lambda then meets no condition, and counts as constant."""

    def __call__(self, lam: Scalar) -> Scalar:
        return self.slope(self.curve, lam)

    def response(self, lam: Scalar, change: Scalar) -> Scalar:
        return change * where(self.holds, -lam / safe_divisor(log_derivative(self, lam)), 0)


def expand_objective(system: System, lam: Scalar, v: Inexact[Array, "terms *n"]) -> Polynomial:
    """Return the coefficients of phi in powers of d, to one degree more than the coefficients v of x."""
    count = len(v)
    first = np.eye(count, dtype=lam.dtype)[0]

    def products(u: Vector, w: Vector) -> Float[Array, "terms terms"]:
        return combine(u.reshape(count, -1).conj(), w.reshape(count, -1).T).real

    # phi = sum over i and j of d^(i+j) (r_i'r_j + lam0 (1 - d) v_i'M v_j), where r_0 = A v_0 - b and r_i = A v_i
    residuals = jax.vmap(system.A.mv)(v) - jnp.tensordot(first, system.b, 0, precision="highest")
    penalties = products(v, lam * jax.vmap(system.M.mv)(v))
    if system.linear_term is not None and system.constant_term is not None:
        # The penalty x'Mx + 2 x't + c adds lam0 (2 v_i't + c), with c in the constant term alone.
        cross = jnp.outer(first, coefficients(v, lam * system.linear_term).real)
        penalties += cross + cross.T + lam * system.constant_term * np.outer(first, first)
    # same[k] picks the pairs with i + j = k, and higher[k] those with i + j + 1 = k.
    powers = np.add.outer(np.arange(count), np.arange(count))
    same, higher = (np.equal.outer(np.arange(count + 1), powers + k).astype(lam.dtype) for k in (0, 1))
    return jnp.sum(same * products(residuals, residuals) + (same - higher) * penalties, (1, 2))


def curve_at(system: System, x: Vector, lam: Scalar, penalty: Scalar | None = None) -> Expansion:
    """Return the misfit and the `penalty` of x, as a curve that holds at lam alone and has no dof.

    The default `penalty` is the system's own.
    """
    residual = system.A.mv(x) - system.b
    penalty = lam * (system.penalty(x, system.penalty_gradient(x)) if penalty is None else penalty)
    # phi = misfit + (1 - d) lam penalty
    objective = jnp.stack([dot(residual, residual) + penalty, -penalty])
    return Expansion(system.unit, system.size, lam, objective, literal([np.nan], lam.dtype))


def own_curve(problem: ScaledProblem, x: Vector, lam: Scalar) -> Expansion:
    """Return the `curve_at` x for a problem that need not be quadratic, with x'(grad R) / 2 as its penalty."""
    return curve_at(problem.weighted_at(x), x, lam, problem.penalty(x))
