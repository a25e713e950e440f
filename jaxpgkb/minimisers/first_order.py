"""What the two minimisers for a `BlackBox` share: they evaluate it once a step, and watch x to know when to stop."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..linear.base import Given, Preconditioner
from ..plumbing.arrays import Flag, Index, LinearMap, Scalar, Vector, dot, eps, literal, mean, norm, safe_divisor, where
from ..plumbing.closures import Hoisted
from ..problem.scaled import ScaledProblem
from ..solution import Code, flag, worst
from .accuracy import LARGEST_ERROR, Tolerance
from .base import Iterate, Minimiser

_LAG = 6
"""The average of the iterates lags by a share 1 / (1 + this) of the steps."""
_FIRST_HORIZON = 20
"""The first steps miss the slow components of the error. So at step k, the error is at least this many steps over k."""
_EARLY_SHARE = 0.1
"""A solve that stops early goes on to this share of the noise in x. Its edges sharpen slowly, and at the full noise a
photograph was up to 5 dB short of its converged result."""
_ROUNDING = 0.4
"""The power of eps, beside x, below which rounding may be all that moves x, or that makes it vary."""
_PATIENCE = 30
"""The iteration has stagnated once so many steps have not lowered the estimate of the error."""
_SLACK_IF_STAGNANT = 4.5
"""A stagnant iteration ends within this many times the default tolerance. Where A sees little of x and the penalty is
flat, as in the margin of a blurred picture, x can creep for thousands of steps along a nearly level valley."""


class FirstOrderPoint(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector
    """These two are the prior's."""
    descent: Vector

    @staticmethod
    def at(problem: ScaledProblem, lam: Scalar, x: Vector, known: Any = None) -> "FirstOrderPoint":
        """The prior's boxes are evaluated, unless they are `known`."""
        prior, fitted = problem.prior, problem.fidelity.fit(x)
        assert prior is not None
        known, residual = known or prior.evaluate_black_boxes(x), fitted.residual / problem.system.unit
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
        return dataclasses.replace(problem.system, free=self.free(problem)).restrict


class Progress(NamedTuple):
    """The way that x has come of late is about as long as the way it has still to go.

    Single steps of these methods are too erratic to extrapolate.
    """

    average: Vector
    steps: Scalar
    least: Scalar
    idle: Index
    """The least estimate of the error so far, and the steps since then."""

    @staticmethod
    def start(x: Vector) -> "Progress":
        return Progress(x, literal(0, x.dtype), literal(np.inf, x.dtype), literal(0))

    def after(self, x: Vector, error: Scalar) -> "Progress":
        average = self.average + _LAG / (self.steps + 1 + _LAG) * (x - self.average)
        idle = where(error < self.least, 0, self.idle + 1)
        return Progress(average, self.steps + 1, jnp.minimum(error, self.least), idle)


class FirstOrderState(NamedTuple):
    here: FirstOrderPoint
    preconditioner: Given
    """For the quadratic model at the first point."""
    progress: Progress
    past: Any
    """What the method remembers of its last steps."""


class FirstOrder(Minimiser):
    preconditioner: Preconditioner
    strict: bool = eqx.field(static=True)
    """Whether the residual must meet its tolerance, as well as the error."""
    first_order: ClassVar[bool] = True
    cold_start_factor: ClassVar[int] = 4
    """If the first solve were cut short, it would put a false minimum on the curve."""

    def to_within(self, error: Scalar) -> Minimiser:
        return super().to_within(_EARLY_SHARE * error)

    def penalty(self, problem: ScaledProblem, x: Vector, state: FirstOrderState) -> Scalar:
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

    def _judged(
        self,
        problem: ScaledProblem,
        old: Iterate,
        new: FirstOrderPoint,
        step: Vector,
        progress: Progress,
        stalled: Flag | bool,
    ) -> tuple[Iterate, Progress]:
        """The iterate at `new`, which the method reached by proposing this `step`."""
        prior, x = problem.prior, new.x
        assert prior is not None and prior.spread is not None

        def length(v: Vector) -> Scalar:
            return norm(v * (prior.unit / prior.spread))  # type: ignore[operator]

        size = safe_divisor(jnp.maximum(length(x - mean(x)), eps(x) ** _ROUNDING * length(prior.uncentred(x))))
        horizon = jnp.maximum(_FIRST_HORIZON / (progress.steps + 1), 1)
        error = jnp.maximum(length(x - progress.average), horizon * length(step)) / size
        error = where(stalled, length(step) / size, error)  # Steps that reach the minimiser exactly stall too.
        residual = norm(new.restriction(problem)(new.descent)) / problem.system.gradient_norm
        finite = jnp.isfinite(new.value + norm(new.gradient))
        # The entries of b are at most 1, so a larger x would lose them in its own rounding.
        runaway = norm(x) > x.size**0.5 / eps(x)
        code = where(runaway, literal(Code.DIVERGED), flag(~finite, Code.NONFINITE_M))
        accuracy = Tolerance(residual * self.strict, error)
        tolerable = jnp.maximum(eps(x) ** _ROUNDING, 0 if self.strict else _SLACK_IF_STAGNANT * self.tolerance.error)
        stagnant = (progress.idle >= _PATIENCE) & (error < tolerable)
        code = worst(code, flag(stalled & (error > LARGEST_ERROR), Code.NO_CONVERGENCE))
        converged = stagnant | stalled | (code != Code.SUCCESS)
        # The residual is found again, since a product with A is cheap beside the memory to carry it.
        iterate = old.moved_to(problem, x)._replace(change=length(x - old.x) / size, accuracy=accuracy)
        iterate = iterate._replace(code=worst(old.code, code), converged=converged)
        return iterate, progress.after(x, error)
