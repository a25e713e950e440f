"""`Tikhonov`, the default solver, which returns the minimiser itself.

`plan` chooses a strategy, which finds x and lambda with no derivatives. This module then checks the estimated error
against the tolerance, refines x where that estimate is in doubt, and looks for a null space that A and M share.
Last, the derivatives of the optimum are attached.

For a large picture, a pilot solve chooses lambda on a part of the data. A `Pilot` carries its findings to the solve
on all the data.
"""

import dataclasses
import math
import warnings
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..derivatives.optimum import differentiable
from ..linear.base import Factorisation
from ..linear.preconditioners import CG, Direct
from ..minimisers.accuracy import TOLERABLE_SINGLE, Tolerance, check_by_refinement, correction, has_null_vector
from ..minimisers.base import Log
from ..minimisers.newton import not_pressed
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    eps,
    is_concrete,
    literal,
    norm,
    safe_divisor,
    stop_gradient,
    when,
    where,
)
from ..plumbing.limits import final, setting
from ..problem.request import Request
from ..problem.scaled import ScaledProblem
from ..rules.base import ParameterRule
from ..rules.gcv import GCV
from ..selection.points import Counted
from ..selection.strategies import Exact, Found, Strategy
from ..solution import Code, History, Outcome, flag, worst
from .base import Solver
from .plan import is_small, may_share_null_space, needs_refinement_check, plan, preconditioner_for, required
from .result import Answer

_MAX_STEPS = 300
"""The default limit on the steps of a quadratic problem is about ten times what a hard one takes."""
_MAX_STEPS_SPLIT = 3000
"""The default limit on the steps of any other problem is about ten times what a hard one takes."""
_FIRST_LAMBDA = 0.01
"""The first lambda is this fraction of the one that balances A and M. That is above most answers, where the inner
solves are still easy."""
_REFINEMENT_SLACK = 3
"""Iterative refinement may find this many times the error that the user's rtol stands for, since a solve only
estimates its error."""


class Pilot(eqx.Module):
    """What the pilot solve found, in the user's units."""

    lam: Scalar
    noise_std: Scalar
    dof: Scalar
    """An estimate of the degrees of freedom of the fit to all the data."""
    noise_in_x: Scalar | None
    """The root mean square of the noise that passes into x. The solve stops once its error is small beside that noise.
    None leaves the tolerance as it is."""

    def tolerance(self, problem: ScaledProblem) -> Scalar | None:
        """Return the noise in x relative to x, as the minimisers measure their error, or None if it is not known."""
        if self.noise_in_x is None:
            return None
        x = problem.first_estimate
        return stop_gradient(self.noise_in_x / problem.x_unit * x.size**0.5 / safe_divisor(norm(x)))


@final
class Tikhonov(Solver):
    """The default solver: minimise |Ax - b|^2 + lam x'Mx to convergence, with lam chosen for the whole problem.

    Derivatives come from the optimality conditions of x and lam, in forward and reverse mode. `solver(A, b, M, ...)` is
    the same call as `solve`.

    Args:
        rule: `GCV`, `Evidence`, `UPRE`, `Discrepancy`, `LCurve` or `Fixed`.
        rtol: how well the normal equations must hold: by default 1e-6, or 1e-5 in float32. The estimated error in x
            must be small too.
        alpha: the first lambda tried. It changes only the time.
        steps: with `Fixed`, a budget for training: at most so many steps, whose result is accepted. The derivative is
            the implicit one at that result, and its linear solve takes at most as many.
        max_steps: the limit at which a solve fails: by default 300, or 3000 if the problem is not quadratic.
        inner: `CG()` or `Direct()`, to overrule the choice of an engine.
        keep_iterates: whether to keep each x in `history.x`.
        progress: whether to show a bar. It works inside `jit` too.

    Example:
        ```python
        p = pg.problems.shaw(64)
        assert pg.solve(p.A, p.b, p.M, pg.Tikhonov(pg.Fixed(0.5))).lam == 0.5
        ```

    Reference: the pGKB process of H. Li, SIAM J. Sci. Comput. 46(4), 2024, with a moving shift.
    """

    rtol: Any
    checks_by_refinement: bool = eqx.field(static=True, default=True, repr=False)
    """Whether x may be checked by iterative refinement. A loose solve inside another, which is only a step, is not."""
    examines_residual: bool | None = eqx.field(static=True, default=None, repr=False)
    """Whether to give a caution if the residual is not noise. None leaves that to the rule."""
    counted: Counted | None = eqx.field(default=None, repr=False)
    """The data over which a pilot solve takes its sums. If they are given, the solve only chooses lambda."""
    pilot: Pilot | None = eqx.field(default=None, repr=False)
    """What a pilot solve has found."""
    minimises: ClassVar[bool] = True
    economies: ClassVar[str] = "Drop keep_iterates, solve fewer samples at once, use float32, or solve it in tiles."

    def __init__(
        self,
        rule: ParameterRule = GCV(),
        *,
        rtol: Any = None,
        alpha: Any = None,
        steps: int | None = None,
        max_steps: int | None = None,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress, steps)
        self.counted = self.pilot = None
        self.rtol = None if rtol is None else setting("rtol", rtol)
        self.alpha = None if alpha is None else setting("alpha", alpha)
        self._require_rule(ParameterRule, "GCV, Evidence, UPRE, Discrepancy, LCurve or Fixed")
        if self.budgeted and rule.known is None:
            raise ValueError(
                f"steps cannot be combined with {type(rule).__name__}, which needs converged solves to choose lambda. "
                "Write Tikhonov(Fixed(lam), steps=...), or Hybrid(steps=...)."
            )
        if (lam := rule.known) is not None and is_concrete(lam) and not np.any(np.asarray(lam)):
            raise ValueError("Tikhonov needs lam above 0. For plain least squares, use SPR().")

    def admit(self, request: Request) -> None:
        if self.budgeted and request.model is not None:
            raise ValueError("steps cannot be combined with a NonLinear, whose derivative needs convergence. Drop it.")
        if request.black_boxes and self.rule._is_likelihood:
            raise ValueError(
                f"{type(self.rule).__name__} needs the normalising constant of the prior, which a Regularizer or a "
                "Denoiser does not have. Use GCV, the default rule."
            )
        if isinstance(self.inner, CG) and self.inner.has_limits and not request.quadratic:
            advice = "CG's rtol and max_steps apply only to a quadratic problem. Give them to Tikhonov instead."
            warnings.warn(advice, stacklevel=5)
        if request.M._lambda_shape and not self.rule._takes_several_lambdas:
            raise ValueError(f"{type(self.rule).__name__} cannot choose the lambdas of Penalties. Use Evidence or GCV.")

    def valid(self) -> Any:
        lam = self.rule.known
        return super().valid() & (lam is None or lam > 0) & (self.rtol is None or self.rtol > 0)

    @property
    def _may_scale_leaves(self) -> bool:
        # A likelihood is flat on the null space of M in the user's units, and a user's preconditioner acts in those.
        own_preconditioner = isinstance(self.inner, CG) and self.inner.function is not None
        return not (self.rule._is_likelihood or own_preconditioner)

    def _for_estimates(self, rule: ParameterRule, rtol: float | None) -> Solver:
        return Tikhonov(rule, rtol=rtol)._with(checks_by_refinement=rtol is None)

    def _strategy(self, problem: ScaledProblem) -> Strategy:
        """Return the strategy from `plan`, adapted to a pilot solve or to the solve that follows one."""
        self = stop_gradient(self)
        budget = self.max_steps if self.budgeted else None
        problem = problem.without_derivatives()
        strategy = plan(problem, self.rule, self.inner, self.rtol, budget)
        if self.counted is not None:
            return strategy.for_lambda_alone(self.counted)
        tolerance = self._loose_tolerance(problem)
        return strategy if tolerance is None else strategy.to_within(problem, tolerance)

    def _loose_tolerance(self, problem: ScaledProblem) -> Scalar | None:
        return None if self.pilot is None else self.pilot.tolerance(problem)

    def _required(self, problem: ScaledProblem) -> Tolerance:
        """Return the tolerance that success requires of x."""
        usual = required(problem, stop_gradient(self.rtol))
        enough = jnp.inf if self.counted is not None else self._loose_tolerance(problem)
        return usual if enough is None else usual._replace(error=jnp.fmax(usual.error, enough))

    def run(self, problem: ScaledProblem, request: Request) -> Answer:
        """Return x and lambda, which are found and checked with no derivatives, and then given those of the optimum."""
        strategy = self._strategy(problem)
        rule = self.rule
        max_steps = self.max_steps or (_MAX_STEPS if problem.quadratic else _MAX_STEPS_SPLIT)
        problem = self._within_memory(problem, request, strategy.storage(*request.A.shape), max_steps)
        fixed = problem.without_derivatives()
        code = literal(Code.SUCCESS)
        if rule._is_likelihood:
            nullity, code = _nullity(fixed, strategy)
            rule = rule._with_nullity(nullity)

        history = History.empty(max_steps, fixed.first_estimate, self.keep_iterates)
        searching = literal(True) if self.progress and rule.known is None else None
        log = Log(literal(0), history, searching, strategy.tolerance.error if self.progress else None, max_steps)
        found = strategy.run(fixed, stop_gradient(rule), stop_gradient(self._first_lambda(fixed)), log)
        if self.budgeted and not isinstance(strategy, Exact):  # Only a fault in the input, or divergence, counts.
            x, outcome = found.x, flag(found.code > Code.NO_CONVERGENCE, found.code)
        else:
            x, outcome = self._checked(fixed, strategy, found)
            outcome = worst(outcome, self._uniqueness(fixed, request, strategy, found))
        found = stop_gradient(found._replace(x=x, few_data_caution=None))

        optimum, normalisation = differentiable(problem, rule, strategy, found)
        return Answer(
            *optimum[:3],
            code=worst(outcome, code),
            steps=found.log.steps,
            history=found.log.history,
            engine=strategy.name,
            curve=found.curve,
            dof=optimum.dof,
            normalisation=normalisation,
            diagnosed=rule.assumes_white if self.examines_residual is None else self.examines_residual,
        )

    def _first_lambda(self, problem: ScaledProblem) -> Scalar:
        """Return the first lambda to try. NaN leaves the choice to the path following."""
        if self.rule.known is not None:
            return self.rule.known
        lam, earlier = self.alpha, problem.lam0
        if lam is None:
            lam = _FIRST_LAMBDA * problem.system.scale if problem.quadratic else jnp.nan * problem.system.unit
        return lam if earlier is None else where(jnp.isfinite(earlier) & (earlier > 0), earlier, lam)

    def _checked(self, problem: ScaledProblem, strategy: Strategy, found: Found) -> tuple[Vector, Outcome]:
        """Return x, after any check by iterative refinement, and the outcome."""
        rtol = stop_gradient(self.rtol)
        spent = (found.log.steps_left <= 0) & (not isinstance(strategy, Exact))
        x = found.x
        code = _outcome(found, self._required(problem), rtol is not None, problem.system.scale, spent)
        if found.few_data_caution is not None:
            code = where(code == Code.SUCCESS, found.few_data_caution(), code)
        wanted = needs_refinement_check(problem, strategy, found) if self.checks_by_refinement else None
        if not (isinstance(strategy, Exact) or is_small(problem)):
            # lam M is lost in the rounding of A'A. An error where only M acts then leaves no residual to be seen by.
            code = worst(code, flag(found.lam < eps(x) * problem.system.scale, Code.LOW_PRECISION))
        if wanted is None:
            return x, code
        wanted &= (code == Code.SUCCESS) | (code == Code.LOW_PRECISION)
        allowed = 0.0 if rtol is None else _REFINEMENT_SLACK * required(problem, rtol).error
        return when(wanted, lambda: _refined_and_checked(problem, found, code, allowed), (x, code))

    def _uniqueness(self, problem: ScaledProblem, request: Request, strategy: Strategy, found: Found) -> Outcome:
        """Return a caution if A and M share a null space, and otherwise success."""
        shared = literal(False) if problem.level_is_free is None else problem.level_is_free
        if (wanted := may_share_null_space(problem, request, strategy)) is not False:
            free = None if problem.bounds is None else not_pressed(problem, found.x, found.lam)
            system = dataclasses.replace(problem.system, free=free)

            def search() -> Flag:
                preconditioner = preconditioner_for(problem, stop_gradient(self.inner))
                return has_null_vector(system, preconditioner.on_free(system, system.scale))

            shared |= when(wanted & problem.valid, search, literal(False))
        return flag(shared, Code.SHARED_NULL_SPACE)


def _nullity(problem: ScaledProblem, strategy: Strategy) -> tuple[Scalar, Outcome]:
    """Return the dimension of M's null space, and a caution if rounding confused small eigenvalues of M with zeros."""
    system = problem.system
    structure = problem.structures[1]
    traces = strategy.traces(system)
    known = structure.nullity
    if known is None or isinstance(traces, Factorisation):
        nullity = traces.nullity(system)
    else:
        nullity = jnp.full_like(system.unit, known)
    expected = where(system.M._is_definite(), 0, nullity if known is None else literal(known, nullity.dtype))
    return nullity, flag(jnp.abs(nullity - expected) > 0.5, Code.LOW_PRECISION)


def _refined_and_checked(problem: ScaledProblem, found: Found, code: Outcome, allowed: Any) -> tuple[Vector, Outcome]:
    """Return x and the outcome after a step of iterative refinement, which tests the iteration's estimate of its
    error."""
    system = problem.system
    x, lam = found.x, found.lam
    preconditioner = found.local.hessian.preconditioner
    if problem.bounds is not None:
        system = dataclasses.replace(system, free=not_pressed(problem, x, lam))
        preconditioner = preconditioner.refit(system)
    dx, rounding = correction(system, preconditioner.on_free(system, lam), x, lam)
    outcome = check_by_refinement(system, x, lam, problem.clip(x + dx) - x + rounding, is_small(problem), allowed)
    return where(outcome == Code.SUCCESS, problem.clip(x + dx), x), worst(code, outcome)


def _outcome(found: Found, required: Tolerance, rtol_given: bool, scale: Scalar, spent: Flag) -> Outcome:
    """Return the outcome of a solve, from its estimated error and the reason that it stopped.

    A solve that has `spent` its steps was stopped by their limit, however small its last step was.
    """
    met = (found.accuracy.over(required) <= 1) & jnp.logical_not(found.short_of_choice)
    at_floor = found.converged & ~spent
    # Where rounding ends the solve, the residual says nothing of x, and counts only if the user has set rtol.
    tolerable = found.accuracy.error <= jnp.maximum(required.error, TOLERABLE_SINGLE)
    if rtol_given:
        tolerable &= found.accuracy.residual <= required.residual
    # A rule that found no answer drives lambda to where nothing converges; it is the cause to report.
    runaway = (found.code != Code.SUCCESS) & (jnp.abs(jnp.log(found.lam / scale)) > -0.5 * math.log(eps(scale)))
    unfinished = ~(at_floor | (met & ~spent) | runaway)
    return worst(found.code, flag(at_floor & ~tolerable, Code.LOW_PRECISION), flag(unfinished, Code.NO_CONVERGENCE))
