"""The interface of a minimiser, and the loop that drives any minimiser.

A `Minimiser` improves x at a given lambda, one step at a time. Each step returns an `Iterate`, which holds x and an
estimate of its error. `converge` repeats the step until that estimate meets the tolerance or the `Budget` is spent, and
records each step in a `Log`. A `Descent` runs one minimiser, or two in turn.

The search for lambda needs three more things of this loop.

A loose solve has a small budget. With a first-order method, it also ends when the residual b - A x has stopped
changing, which is long before x has. That is enough for a parameter rule, which sees only the residual.

A perturbed solve has slightly changed data, and repeats the number of steps of the unperturbed solve. The difference of
the two fits gives the degrees of freedom, and is then free of any difference in how far they converged.

The last step of a first-order method is cut to the fraction at which the tolerance is just met. With whole steps, x and
lambda would jump whenever a small change in the problem changed the number of steps.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..plumbing import progress
from ..plumbing.arrays import Flag, Index, Scalar, Vector, clip, dot, eps, literal, norm, safe_divisor, sqrt, where
from ..plumbing.closures import as_constant
from ..problem.scaled import ScaledProblem
from ..solution import Code, History, Outcome
from .accuracy import Tolerance

_SEARCH_STEPS = 10
"""The progress bar takes this many steps to be about half of a search for lambda."""

_LOOSENESS = 10
"""A loose solve ends once the relative change of the residual in a step is under this many times the tolerance on x.
With a larger value, finite differences of the chosen lambda disagree with its derivative."""
_LOOSENESS_IF_QUADRATIC = 2
"""A loose solve with a quadratic M ends at this smaller multiple, since the rule is then more sensitive."""
_LOOSENESS_IF_BLACK_BOX = 4
"""The path of a black box has short steps, so a looser solve would hardly move, and would lag behind its lambda."""
_FAR = 1e6
"""This placeholder is the factor by which x misses its tolerance while the true factor is unknown."""
_LOOSE_BUDGET = 0.045
"""A first-order minimiser takes at most this number, divided by the tolerance on x, of steps in a loose solve. At the
default tolerance that is 15 steps."""
_MOST_STEPS = 100
"""A loose solve takes at most this many steps, before `cold_start_factor`. So does a minimiser that has a
`finisher`."""
_NEGLIGIBLE_STEP_POWER = 0.75
"""A step whose relative length is under this power of eps only confirms x, so the log does not count it."""


class Log(eqx.Module):
    """The count of a solve's steps, its history and its progress bar."""

    steps: Index
    history: History | None
    searching: Flag | None
    """Whether lambda has yet to be found, for the progress bar. This is None if lambda is given."""
    tolerance: Scalar | None
    """The tolerance on x, for the progress bar. This is None if there is no bar."""
    max_steps: int = eqx.field(static=True)

    @staticmethod
    def silent(max_steps: int, steps: int) -> "Log":
        """Return a log that starts at `steps`, and has no history and no progress bar."""
        return Log(literal(steps), None, None, None, max_steps)

    @property
    def steps_left(self) -> Index:
        return self.max_steps - self.steps

    def with_search(self, searching: Flag) -> "Log":
        return self if self.searching is None else dataclasses.replace(self, searching=searching)

    def after(self, counts: Flag, misfit: Scalar, penalty: Scalar, lam: Scalar, x: Any, error: Scalar) -> "Log":
        """The log with one more step, if that step `counts`."""
        steps, history = self.steps + counts, self.history
        if self.tolerance is not None:
            progress.show(steps, self._share(jnp.log(error) / jnp.log(self.tolerance)))
        if history is not None:
            history = history.with_step(steps, counts, History(sqrt(misfit), sqrt(penalty / lam), lam, x))
        return dataclasses.replace(self, steps=steps, history=history)

    def _share(self, digits: Scalar) -> Scalar:
        """Return the share of the progress bar to fill, given the share of the wanted digits that x has.

        The search for lambda has no known length, and is given the first half of the bar.
        """
        digits = clip(digits, 0, 1)
        if self.searching is None:
            return digits
        return where(self.searching, self.steps / (self.steps + _SEARCH_STEPS), 1 + digits) / 2


class Iterate(NamedTuple):
    """An approximation to x, with its residual and its estimated error."""

    x: Vector
    residual: Vector
    """The weighted residual b - A x - C c, where C c is the fit of any covariates."""
    weights: Vector | None
    """The weights of the noise model; None if there is no noise model."""
    change: Scalar
    """The relative length of the last step."""
    accuracy: Tolerance
    """The residual of the normal equations and the estimated error that x has now."""
    converged: Flag
    """Whether more steps are pointless: x is accurate, or at the level of rounding."""
    code: Outcome
    memory: Any = None
    """What the minimiser carries from one lambda to the next."""

    @staticmethod
    def at(problem: ScaledProblem, x: Vector) -> "Iterate":
        """The iterate at x before any step. Its residual is a placeholder."""
        residual, far = jnp.zeros_like(problem.system.b), literal(np.inf, problem.system.unit.dtype)
        weights = None if problem.fidelity.noise is None else jnp.ones_like(residual.real)
        return Iterate(x, residual, weights, far, Tolerance(far, far), literal(False), literal(Code.SUCCESS))

    @property
    def standardised(self) -> Vector:
        """The residual times the weights of the noise model."""
        return self.residual if self.weights is None else self.weights * self.residual

    def moved_to(self, problem: ScaledProblem, x: Vector) -> "Iterate":
        """The iterate with this x, and the residual and weights that follow from it."""
        fitted = problem.fidelity.fit(x)
        return self._replace(x=x, residual=fitted.residual / problem.system.unit, weights=fitted.weights)


class Minimiser(eqx.Module):
    """Improves x at a given lambda."""

    tolerance: Tolerance
    engine: ClassVar[str] = "split"
    """What `Solution.engine` says."""
    cold_start_factor: ClassVar[int] = 1
    """The factor on the iteration budget of the first loose solve on a path, which has no earlier x to start from."""
    first_order: ClassVar[bool] = False
    """Whether the method gains little in a step, and leaves the test of its tolerance to `converge`."""

    def memory(self, problem: ScaledProblem, x: Vector, lam: Scalar) -> Any:
        """Return the first `Iterate.memory`."""
        return None

    def within(self, steps: int) -> "Minimiser":
        """Return this minimiser under an iteration budget. A minimiser whose step is itself a loop bounds that loop."""
        return self

    def to_within(self, error: Scalar) -> "Minimiser":
        """Return this minimiser with its tolerance on the relative error of x raised to `error`, if that is larger."""
        return dataclasses.replace(self, tolerance=self.tolerance._replace(error=jnp.fmax(self.tolerance.error, error)))

    def penalty(self, problem: ScaledProblem, x: Vector, state: Any) -> Scalar:
        """The penalty after the last step, for the history."""
        return problem.penalty(x)

    @abc.abstractmethod
    def begin(self, problem: ScaledProblem, lam: Scalar, x: Vector, near: Flag) -> Any:
        """Return the state that the steps carry at this lambda. `near` says whether x is near a minimiser."""

    @abc.abstractmethod
    def step(self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: Any) -> tuple[Iterate, Any]:
        """Return the next iterate, with its estimated accuracy, and the next state."""

    def checked(self, problem: ScaledProblem, lam: Scalar, last: Iterate, state: Any, budget: "Budget") -> Iterate:
        """Return the `last` iterate, with the code of any fault that the steps could not show."""
        return last


class Budget(NamedTuple):
    """The iteration budget of one solve."""

    length: Any
    """The most steps. For a first-order minimiser this need not be a whole number, and the last step is then a
    fraction."""
    loose: Any = False
    """Whether only the residual has to converge, which is all that a parameter rule needs."""
    is_perturbed: Any = False
    """Whether to ignore the tolerance and log no steps, so as to repeat the `length` of another solve."""
    silent: Any = False
    """Whether to log no steps, even if the solve is unperturbed."""


class _Loop(NamedTuple):
    """What `converge` carries from step to step."""

    iterate: Iterate
    state: Any
    log: Log
    length: Scalar
    """The number of steps so far, which may end in a fraction."""
    excess: Scalar
    """The factor by which the last step missed its tolerance."""


def converge(
    minimiser: Minimiser, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, budget: Budget
) -> tuple[Iterate, Log, Scalar]:
    """The iterate, the log and the number of steps, once x has converged or the budget is spent."""

    def unfinished(run: _Loop) -> Flag:
        return problem.valid & ~run.iterate.converged & (run.length < budget.length)

    def advance(run: _Loop) -> _Loop:
        new, state = minimiser.step(problem, lam, run.iterate, run.state)
        share, excess = literal(1, lam.dtype), run.excess
        if minimiser.first_order:
            new, share, excess = _up_to_tolerance(problem, minimiser.tolerance, run, new, budget)
        counts = jnp.logical_not(budget.is_perturbed) & (new.change > eps(lam) ** _NEGLIGIBLE_STEP_POWER)
        counts = counts if budget.silent is False else counts & ~budget.silent
        residual = new.standardised
        misfit, penalty = dot(residual, residual), lam * minimiser.penalty(problem, new.x, state)
        log = run.log.after(counts, misfit, penalty, lam, new.x, new.accuracy.error)
        return _Loop(new, state, log, run.length + share, excess)

    is_warm = (problem.x0 is not None) | (log.steps > 0)
    state = minimiser.begin(problem, lam, start.x, is_warm)
    zero = literal(0, lam.dtype)
    end = lax.while_loop(unfinished, advance, _Loop(start, state, log, zero, literal(_FAR, lam.dtype)))
    return minimiser.checked(problem, lam, end.iterate, end.state, budget), end.log, end.length


def _up_to_tolerance(
    problem: ScaledProblem, tolerance: Tolerance, run: _Loop, new: Iterate, budget: Budget
) -> tuple[Iterate, Scalar, Scalar]:
    """Apply the stopping test of a first-order minimiser to the step from `run.iterate` to `new`.

    Return the iterate at which the step meets the tolerance, the share of the step that leads there, and the factor by
    which the whole step misses the tolerance.
    """
    old, residual = run.iterate, new.standardised
    residual_change = norm(residual - old.standardised) / safe_divisor(norm(residual))
    excess = new.accuracy.over(tolerance)
    looseness = _LOOSENESS_IF_QUADRATIC if problem.prior is None else _LOOSENESS
    looseness = _LOOSENESS_IF_BLACK_BOX if problem.has_black_box else looseness
    excess = where(budget.loose, jnp.minimum(excess, residual_change / (looseness * tolerance.error)), excess)
    # The first step cannot show a rate of convergence, and a perturbed solve ignores the tolerance.
    may_stop = (run.length > 0) & jnp.logical_not(budget.is_perturbed)
    excess = where(may_stop, jnp.minimum(excess, _FAR), _FAR)

    # The excess is taken to fall linearly along the step:  (1 - share) old excess + share new excess = 1
    share = where(excess > 1, 1, (run.excess - 1) / (run.excess - excess))
    share = jnp.minimum(share, budget.length - run.length)
    x, residual, weights = jax.tree.map(
        lambda before, after: after + (1 - share) * (before - after),
        (old.x, old.residual, old.weights),
        (new.x, new.residual, new.weights),
    )
    converged = new.converged | ~(excess > 1)
    return new._replace(x=x, residual=residual, weights=weights, converged=converged), share, excess


class Descent(eqx.Module):
    """A minimiser, and perhaps a second one that finishes its work."""

    minimiser: Minimiser
    finisher: Minimiser | None = None
    """The minimiser that takes over where `minimiser` has not converged, unless the solve is loose."""
    always_finishes: bool = eqx.field(static=True, default=False)
    """Whether `finisher` runs even where `minimiser` has converged, and in perturbed solves too."""
    finishes_if: Flag | None = None
    """A condition, known only at run time, under which `finisher` runs even where `minimiser` has converged. A solve
    that would stop early sets it if the data have gaps. Unlike `always_finishes`, it keeps the estimated error, and
    does not apply to perturbed solves."""

    def storage(self, m: int, n: int) -> int:
        """Return how many numbers the `Iterate` of a first-order minimiser holds, with ADMM's copies, for m data and n
        unknowns.
        """
        return 3 * m + 4 * n if self.minimiser.first_order else 0

    def start(self, problem: ScaledProblem, x: Vector, lam: Scalar) -> Iterate:
        return Iterate.at(problem, x)._replace(memory=self.minimiser.memory(problem, x, lam))

    def budget(self, log: Log, loose: Any = False) -> Budget:
        """Return the iteration budget of `minimiser`, which leaves steps over for any `finisher`."""
        tolerance = self.minimiser.tolerance
        left = log.steps_left.astype(tolerance.error.dtype)
        full_length = left if self.finisher is None else jnp.minimum(_MOST_STEPS, left // 2)
        if loose is False:
            return Budget(full_length)
        loose_length: Scalar | int = _MOST_STEPS
        if self.minimiser.first_order:
            loose_length = jnp.minimum(_LOOSE_BUDGET / tolerance.error, _MOST_STEPS)
        if (factor := self.minimiser.cold_start_factor) != 1:
            loose_length = where(log.steps == 0, factor * loose_length, loose_length)
        return Budget(where(loose, jnp.minimum(loose_length, left), full_length), loose)

    def run(
        self, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, budget: Budget | None = None
    ) -> tuple[Iterate, Log, Scalar]:
        """Return the iterate at lam, with no derivative; the log; and the number of steps that `minimiser` took."""
        return as_constant(lambda: self._run(problem, lam, start, log, budget))

    def _run(
        self, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, budget: Budget | None
    ) -> tuple[Iterate, Log, Scalar]:
        budget = budget or self.budget(log)
        unknown = literal(np.inf, lam.dtype)
        unconverged = {"converged": literal(False), "accuracy": Tolerance(unknown, unknown)}
        found, log, length = converge(self.minimiser, problem, lam, start._replace(**unconverged), log, budget)
        if self.finisher is None:
            return found, log, length

        if self.always_finishes:
            found = found._replace(**unconverged)
        if self.finishes_if is not None:
            found = found._replace(converged=found.converged & ~self.finishes_if)
        # A perturbed solve is finished only if the unperturbed solve always is.
        skips = budget.loose if self.always_finishes else jnp.logical_or(budget.loose, budget.is_perturbed)
        rest = Budget(where(skips, 0, log.steps_left), is_perturbed=budget.is_perturbed, silent=budget.silent)
        found, log, _ = converge(self.finisher, problem, lam, found, log, rest)
        return found, log, length
