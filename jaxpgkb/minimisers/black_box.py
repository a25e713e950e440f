"""Minimisers for a black-box prior, which is known only by evaluating it.

A step evaluates the prior about once. Single steps of these methods are too erratic to extrapolate, so the error of x
is estimated by its distance from a lagging average of the iterates: the way that x has come of late is about as long as
the way it has still to go. Errors are relative to the variation of x about its mean. `converge` tests the estimate, and
a minimiser itself stops only if it stagnates, stalls or fails.

`LBFGS` is limited-memory BFGS, for a penalty R with a value and a gradient. Its first inverse Hessian is a
preconditioner for A'A + lam M, where M is a quadratic surrogate for R. Variables that press against their bounds are
held, and the line of search is clipped to the bounds.

`Equilibrium` finds the x at which a `Denoiser` D balances the data, where there may be no objective to descend. That x
is a fixed point of the map S, whose iteration is accelerated by Anderson's method:

    S(x) = x + G^-1 (A'(b - A x) - lam (x - D(x))),    where G = A'A + lam I

References: J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 7.2; Y. Romano, M. Elad and
P. Milanfar, SIAM J. Imaging Sci. 10(4), 2017.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linear.anderson import Anderson
from ..linear.base import Given, Preconditioner
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Vector,
    clip,
    dot,
    entry,
    eps,
    literal,
    mean,
    norm,
    pseudorandom,
    put,
    safe_divisor,
    when,
    where,
)
from ..plumbing.closures import Hoisted
from ..problem.scaled import ScaledProblem
from ..solution import Code, Outcome, flag, worst
from .accuracy import LARGEST_ERROR, Tolerance
from .base import Budget, Iterate, Minimiser

_LAG = 6
"""Step k moves the average of the iterates a share of this over (k + this) towards x. So with a value of 6, the average
lags x by a seventh of the steps."""
_FIRST_HORIZON = 20
"""The first steps miss the slow components of the error. So at step k, the error is taken to be at least the length of
the step times this number over k."""
_SHARE_OF_NOISE = 0.1
"""A solve that stops early goes on to this share of the noise in x. Its edges sharpen slowly, and at the full noise a
photograph was up to 5 dB short of its converged result."""
_ROUNDING = 0.4
"""Rounding alone may move x by this power of eps times its norm. So no variation of x is taken to be smaller, and a
stagnant iteration with such an error has converged."""
_PATIENCE = 30
"""The iteration has stagnated once this many steps have not lowered the estimate of the error. It then ends if that
error is tolerable, and otherwise goes on until its budget is spent."""
_SLACK_IF_STAGNANT = 4.5
"""A stagnant iteration ends within this many times the default tolerance. Where A sees little of x and the penalty is
flat, as in the margin of a blurred picture, x can creep for thousands of steps along a nearly level valley."""

_LBFGS_DEPTH = 3
"""L-BFGS remembers this many steps. Each takes two vectors, and more of them save few evaluations."""
_SUFFICIENT = 1e-4
"""A step must lower the objective by this share of the fall that its slope predicts, which is Armijo's condition."""
_LEAST_FACTOR = 0.1
"""The line search shortens a failed step to no less than this share, since its parabola may be far off."""
_LARGEST_FACTOR = 0.5
"""The line search shortens a failed step to no more than this share, so that it ends after a few tries."""
_MOST_TRIES = 20
"""The line search gives up after this many evaluations."""
_LENGTHENING = 2
"""After a step along which the objective did not curve upwards, the next is longer by this factor, since no curvature
gives it a length."""
_VALUE_ROUNDING = 30
"""The rounding error of the penalty's value is taken to be this many times eps times that value, since it is a long
sum."""
_UNBALANCED = 0.1
"""At a minimiser the gradients of the misfit and of R cancel. If this share of R's gradient is left over at the end, R
is tested for a corner."""
_SHORT_STEP = 1e-3
"""The test for a corner takes a step along white noise of this share of the spread of x: about the tolerance."""
_LONG_STEP = 1e-2
"""The test for a corner compares the short step with one of this share of the spread of x."""
_CORNER = 0.5
"""R has a corner if the short step changes its gradient by more than this share of what the long step does. The share
is a tenth for a smooth R, and near 1 where the gradient jumps."""
_FAR = 3
"""If x ends this many times the norm of the first estimate away from that estimate, R is tested for concavity, which
would have pushed x there."""
_ANDERSON_DEPTH = 5
"""Anderson's method remembers this many steps, which trades memory against the speed of convergence."""
_DRIFT = 2
"""The iteration has diverged if the residual is this many times as long as the data, and the last step still led away
from a fixed point."""


class FirstOrderPoint(NamedTuple):
    """An x, with the prior and the direction of steepest descent evaluated there."""

    x: Vector
    value: Scalar
    """The value of the prior."""
    gradient: Vector
    """Half the gradient of the prior, as M x is of x'Mx."""
    descent: Vector
    """Minus half the gradient of the whole objective."""

    @staticmethod
    def at(problem: ScaledProblem, lam: Scalar, x: Vector, known: Any = None) -> "FirstOrderPoint":
        """Return the point at x. `known` may hold the evaluations of the black-box priors there, which are costly."""
        prior, fitted = problem.prior, problem.fidelity.fit(x)
        assert prior is not None
        known = known or prior.evaluate_black_boxes(x)
        residual = fitted.residual / problem.system.unit  # `fit` gives the residual in the user's units.
        gradient = prior.gradient(x, known)
        # A'W^2 (b - A x - C c) - lam gradient
        descent = problem.fidelity.A.rmv(residual if fitted.weights is None else fitted.weights**2 * residual)
        return FirstOrderPoint(x, prior.value(x, known), gradient, descent - lam * gradient)

    def free(self, problem: ScaledProblem) -> Any:
        """The variables that do not press against a bound; None if there are no bounds."""
        if problem.bounds is None:
            return None
        lower, upper = problem.bounds
        return ((self.x > lower) | (self.descent > 0)) & ((self.x < upper) | (self.descent < 0))

    def restriction(self, problem: ScaledProblem) -> LinearMap:
        """Return the map that zeroes the variables that press against a bound."""
        return dataclasses.replace(problem.system, free=self.free(problem)).restrict


class Progress(NamedTuple):
    """The record from which the error of x is estimated, and stagnation is detected."""

    average: Vector
    """The lagging average of the iterates."""
    steps: Scalar
    least: Scalar
    """The least estimate of the error so far."""
    idle: Index
    """The number of steps since `least` last fell."""

    @staticmethod
    def start(x: Vector) -> "Progress":
        return Progress(x, literal(0, x.dtype), literal(np.inf, x.dtype), literal(0))

    def after(self, x: Vector, error: Scalar) -> "Progress":
        average = self.average + _LAG / (self.steps + 1 + _LAG) * (x - self.average)
        idle = where(error < self.least, 0, self.idle + 1)
        return Progress(average, self.steps + 1, jnp.minimum(error, self.least), idle)


class FirstOrderState(NamedTuple):
    """What a `FirstOrder` minimiser carries from step to step."""

    here: FirstOrderPoint
    preconditioner: Given
    """The preconditioner for the quadratic model at the first point."""
    progress: Progress
    past: Any
    """What the method remembers of its last steps."""


class FirstOrder(Minimiser):
    """The start and the estimate of the error that `LBFGS` and `Equilibrium` share."""

    preconditioner: Preconditioner
    strict: bool = eqx.field(static=True)
    """Whether the residual must meet its tolerance, as well as the error."""
    first_order: ClassVar[bool] = True
    cold_start_factor: ClassVar[int] = 4
    """If the first solve of a path were cut short, it would put a false minimum on the curve of the rule's score."""

    def to_within(self, error: Scalar) -> Minimiser:
        return super().to_within(_SHARE_OF_NOISE * error)

    def penalty(self, problem: ScaledProblem, x: Vector, state: FirstOrderState) -> Scalar:
        """Return |x'gradient|, which is x'Mx for a quadratic prior, and unlike the value has no arbitrary constant."""
        return jnp.abs(dot(state.here.x, state.here.gradient))

    @abc.abstractmethod
    def _no_past(self, x: Vector) -> Any:
        """The first `FirstOrderState.past`."""

    def begin(self, problem: ScaledProblem, lam: Scalar, x: Vector, near: Flag) -> FirstOrderState:
        assert problem.prior is not None
        known = problem.prior.evaluate_black_boxes(x)
        preconditioner = self.preconditioner.refit(problem.lagged_model(x, known))
        here = FirstOrderPoint.at(problem, lam, x, known)
        return FirstOrderState(here, Given(Hoisted(preconditioner.at(lam), x)), Progress.start(x), self._no_past(x))

    def _with_estimated_error(
        self,
        problem: ScaledProblem,
        old: Iterate,
        new: FirstOrderPoint,
        step: Vector,
        progress: Progress,
        stalled: Flag | bool,
    ) -> tuple[Iterate, Progress]:
        """Return the iterate at `new`, with its estimated error and its outcome, and the progress after it.

        `step` is what the method proposed, before any line search or acceleration. `stalled` says that the method can
        find no better point.
        """
        prior, x = problem.prior, new.x
        assert prior is not None and prior.spread is not None

        def length(v: Vector) -> Scalar:
            """Return the norm of v, with each entry in units of its spread."""
            return norm(v * (prior.unit / prior.spread))  # type: ignore[operator]

        variation = length(x - mean(x))
        size = safe_divisor(jnp.maximum(variation, eps(x) ** _ROUNDING * length(prior.uncentred(x))))
        horizon = jnp.maximum(_FIRST_HORIZON / (progress.steps + 1), 1)
        error = jnp.maximum(length(x - progress.average), horizon * length(step)) / size
        # A method also stalls at the exact minimiser. The length of its step tells that case from a failure.
        error = where(stalled, length(step) / size, error)
        residual = norm(new.restriction(problem)(new.descent)) / problem.system.gradient_norm

        finite = jnp.isfinite(new.value + norm(new.gradient))
        # The entries of b are at most 1, so a larger x than this would lose them in its own rounding.
        runaway = norm(x) > x.size**0.5 / eps(x)
        code = where(runaway, literal(Code.DIVERGED), flag(~finite, Code.NONFINITE_M))
        accuracy = Tolerance(residual * self.strict, error)
        tolerable = jnp.maximum(eps(x) ** _ROUNDING, 0 if self.strict else _SLACK_IF_STAGNANT * self.tolerance.error)
        stagnant = (progress.idle >= _PATIENCE) & (error < tolerable)
        code = worst(code, flag(stalled & (error > LARGEST_ERROR), Code.NO_CONVERGENCE))
        converged = stagnant | stalled | (code != Code.SUCCESS)

        # The residual is found again, since a product with A costs little beside the memory to carry it.
        iterate = old.moved_to(problem, x)._replace(change=length(x - old.x) / size, accuracy=accuracy)
        iterate = iterate._replace(code=worst(old.code, code), converged=converged)
        return iterate, progress.after(x, error)


class _Pairs(NamedTuple):
    """The last few changes s in x, and y in half the gradient of the objective. Pair k is in row k modulo the depth."""

    s: Float[Array, "depth *n"]
    y: Float[Array, "depth *n"]
    rho: Float[Array, " depth"]
    """1 / s'y; or 0, to leave a pair out."""
    gamma: Scalar
    """The factor on the preconditioner."""
    made: Index
    """The number of pairs so far."""

    def direction(self, descent: Vector, precondition: LinearMap) -> Vector:
        """Return the inverse Hessian times `descent`, by the two loops of Nocedal and Wright's Algorithm 7.4."""

        def backward(q: Vector, i: Index) -> tuple[Vector, Scalar]:
            # alpha = rho s'q;  q -= alpha y
            alpha = entry(self.rho, i) * dot(entry(self.s, i), q)
            return q - alpha * entry(self.y, i), alpha

        def forward(r: Vector, pair: tuple[Index, Scalar]) -> tuple[Vector, None]:
            # r += (alpha - rho y'r) s
            i, alpha = pair
            return r + (alpha - entry(self.rho, i) * dot(entry(self.y, i), r)) * entry(self.s, i), None

        oldest_first = (self.made + literal(range(_LBFGS_DEPTH))) % _LBFGS_DEPTH
        q, alphas = lax.scan(backward, descent, oldest_first, reverse=True)
        return lax.scan(forward, self.gamma * precondition(q), (oldest_first, alphas))[0]

    def after(self, s: Vector, y: Vector, precondition: LinearMap) -> "_Pairs":
        curvature, i = dot(s, y), self.made % _LBFGS_DEPTH
        convex = curvature > 0
        # gamma = s'y / y'P y
        gamma = where(convex, curvature / dot(y, precondition(y)), _LENGTHENING * self.gamma)
        rho = put(self.rho, i, where(convex, 1 / curvature, 0))
        return _Pairs(put(self.s, i, s), put(self.y, i, y), rho, gamma, self.made + 1)


class LBFGS(FirstOrder):
    """Limited-memory BFGS with a backtracking line search, for a `Regularizer`."""

    budgeted: bool = eqx.field(static=True, default=False)
    """Whether the user has fixed the number of steps, so that x is accepted as it stands."""
    engine: ClassVar[str] = "lbfgs"

    def within(self, steps: int) -> "LBFGS":
        return dataclasses.replace(self, budgeted=True)

    def _no_past(self, x: Vector) -> _Pairs:
        rows = jnp.zeros((_LBFGS_DEPTH, *x.shape), x.dtype)
        return _Pairs(rows, rows, jnp.zeros(_LBFGS_DEPTH, x.dtype), jnp.ones((), x.dtype), literal(0))

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: FirstOrderState
    ) -> tuple[Iterate, FirstOrderState]:
        here = state.here
        restrict = here.restriction(problem)
        precondition = state.preconditioner.at(lam)
        direction = restrict(state.past.direction(restrict(here.descent), precondition))
        there, found = _line_search(problem, lam, here, direction)
        pairs = state.past.after(there.x - here.x, restrict(here.descent - there.descent), precondition)
        # A failed search clears the pairs, so that the next step is by the preconditioner alone. If that step fails
        # too, the method has stalled.
        stalled = ~found & ~jnp.any(state.past.rho != 0)
        pairs = pairs._replace(rho=pairs.rho * found, gamma=where(found, pairs.gamma, 1))
        new, progress = self._with_estimated_error(problem, old, there, direction, state.progress, stalled)
        return new, FirstOrderState(there, state.preconditioner, progress, pairs)

    def checked(
        self, problem: ScaledProblem, lam: Scalar, last: Iterate, state: FirstOrderState, budget: Budget
    ) -> Iterate:
        """Return the `last` iterate, with a fault if the steps came to rest at a point that is no minimiser.

        That happens at a corner of R, and far from the data where an R of the wrong sign balances the misfit.
        """
        if self.budgeted:
            return last
        here, estimate = state.here, problem.first_estimate
        unbalanced = norm(here.restriction(problem)(here.descent)) > _UNBALANCED * lam * norm(here.gradient)
        far = norm(here.x - estimate) > _FAR * norm(estimate)
        final = problem.valid & last.converged & ~jnp.logical_or(budget.loose, budget.is_perturbed)

        def examine() -> Outcome:
            short, long = _responses(problem, here)
            corner = unbalanced & (norm(short) > _CORNER * norm(long))
            concave = far & (dot(pseudorandom(long.shape, long.dtype), long) < 0)
            return worst(flag(corner, Code.NOT_SMOOTH), flag(concave, Code.DIVERGED))

        fault = when(final & (unbalanced | far), examine, literal(Code.SUCCESS))
        return last._replace(code=worst(last.code, fault))


def _responses(problem: ScaledProblem, here: FirstOrderPoint) -> tuple[Vector, ...]:
    """The changes in the gradient of R, for a short and a long step along white noise."""
    prior = problem.prior
    assert prior is not None and prior.spread is not None
    noise = prior.spread / prior.unit * pseudorandom(here.x.shape, here.x.dtype)
    lengths = literal([_SHORT_STEP, _LONG_STEP], here.x.dtype)
    return jnp.unstack(lax.map(lambda t: prior.gradient(here.x + t * noise) - here.gradient, lengths))


class _Attempt(NamedTuple):
    """What the line search carries from one evaluation to the next."""

    point: FirstOrderPoint
    accepted: Flag
    next_length: Scalar
    tries: Index


def _line_search(
    problem: ScaledProblem, lam: Scalar, here: FirstOrderPoint, direction: Vector
) -> tuple[FirstOrderPoint, Flag]:
    """Return a point on the clipped path that is better than `here` and True, or else `here` and False."""

    def attempt(last: _Attempt) -> _Attempt:
        t = last.next_length * (last.tries < _MOST_TRIES - 1)  # The last try returns to `here`.
        there = FirstOrderPoint.at(problem, lam, problem.clip(here.x + where(t > 0, t * direction, 0)))
        fall = 2 * dot(here.descent, there.x - here.x)
        change = _change(lam, here, there)
        # The next length minimises the parabola that has the slope -fall at 0, and the value `change` at 1.
        factor = clip(jnp.nan_to_num(fall / (2 * (change + fall))), _LEAST_FACTOR, _LARGEST_FACTOR)
        accepted = (fall > 0) & (change <= -_SUFFICIENT * fall)
        return _Attempt(there, accepted, t * factor, last.tries + 1)

    start = _Attempt(here, literal(False), jnp.ones_like(lam), literal(0))
    end = lax.while_loop(lambda last: ~last.accepted & (last.tries < _MOST_TRIES), attempt, start)
    return end.point, end.accepted


def _change(lam: Scalar, here: FirstOrderPoint, there: FirstOrderPoint) -> Scalar:
    """Return the change in the objective from `here` to `there`.

    Near the minimiser, a difference of two values is all rounding error, so the change comes from the gradients, by the
    trapezoid rule. The penalty's part is then clipped to what its values allow, within their rounding error.
    """
    s = there.x - here.x
    whole = -dot(s, here.descent + there.descent)
    of_penalty = lam * dot(s, here.gradient + there.gradient)
    exact = lam * (there.value - here.value)
    rounding = lam * _VALUE_ROUNDING * eps(lam) * jnp.abs(here.value)
    return whole + (clip(of_penalty, exact - rounding, exact + rounding) - of_penalty)


class Equilibrium(FirstOrder):
    """The fixed-point iteration with Anderson's acceleration, for a `Denoiser`."""

    engine: ClassVar[str] = "anderson"

    def _no_past(self, x: Vector) -> Anderson:
        return Anderson.empty(_ANDERSON_DEPTH, x)

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: FirstOrderState
    ) -> tuple[Iterate, FirstOrderState]:
        here = state.here
        model = dataclasses.replace(problem.lagged_model(here.x), free=here.free(problem))
        # image = S(x), clipped to the bounds
        correction = state.preconditioner.solve_loosely(model, lam, model.restrict(here.descent))
        image = problem.clip(here.x + correction)
        step = image - here.x
        there = FirstOrderPoint.at(problem, lam, problem.clip(state.past.mixed(image, step)))
        # Anderson's method would converge even to a fixed point that repels. So where the curvature along the step is
        # not positive, it forgets its past, and the unaccelerated steps lead away.
        attracts = dot(there.x - here.x, here.descent - there.descent) > 0
        new, progress = self._with_estimated_error(problem, old, there, step, state.progress, stalled=False)
        drifts = ~attracts & (norm(new.residual) > _DRIFT * norm(problem.fidelity.b))
        code = worst(new.code, flag(drifts, Code.DIVERGED))
        new = new._replace(code=code, converged=new.converged | (code == Code.DIVERGED))
        return new, FirstOrderState(there, state.preconditioner, progress, state.past.after(image, step, attracts))
