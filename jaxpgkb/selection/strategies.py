"""The interface of a strategy, which finds x and lambda together, and the two simplest strategies.

`Exact` has a factorisation, and so the exact curve of a quadratic problem. Its `search` lets the rule choose on a
coarse curve over the whole range, and then on local models until the choice lies where the model is exact. `Known` is
given lambda, and only runs a minimiser.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..curves import Curve
from ..derivatives.implicit import Hessian
from ..derivatives.local import Local, Series, Swept
from ..linear.banded import ExactBanded
from ..linear.base import Factorisation, Preconditioner, Traces
from ..linear.dense import DenseGSVD
from ..minimisers.accuracy import Tolerance, rounding_floor
from ..minimisers.base import Descent, Iterate, Log
from ..operators.base import all_built_in
from ..plumbing.arrays import Flag, Index, Scalar, T, Vector, clip, literal, norm, where, zeros_from
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..solution import Code, Outcome, flag, worst
from .path import NoiseResponse, first_lambda
from .points import Counted

_MOST_REFINEMENTS = 20
"""`polish` makes at most this many local models. It needs one to three on a table, and a few more by the secant
method."""
_FALSE_CLAIM = 100
"""A residual of this many times what rounding leaves shows that the factors are not those of the true products."""
_FEW_DATA = 2048
"""Up to this many data, the rule is asked whether they can tell noise from signal."""
_STRIDE = 10
"""With bounds, Newton's method approaches a small lambda by this factor at a time, since an active set changes
slowly."""


class Found(NamedTuple):
    """x and lambda, with no derivatives."""

    x: Vector
    lam: Scalar
    code: Outcome
    """The rule's outcome, or a fault that the iteration met."""
    accuracy: Tolerance
    converged: Flag
    """Whether more steps at this lambda are pointless."""
    log: Log
    local: Local
    """All that the derivatives need."""
    short_of_choice: Flag | bool = False
    """Whether lambda is not yet where the rule wants it."""
    curve: Curve | None = None
    """The curve on which the rule chose, over the whole range of lambda. The solution keeps it for plots."""
    near: Curve | None = None
    """A curve that is accurate at lambda, from which the criterion is taken. It may be `curve` itself. Without one, the
    criterion follows from x alone."""
    dof: tuple[Scalar, Scalar] | None = None
    """dof and m - dof, if they were found."""
    few_data_caution: Callable[[], Outcome] | None = None
    """A function that returns any caution that the rule adds to a success."""


class Strategy(eqx.Module):
    """A way to find x and lambda. `solvers.plan` makes one for each problem."""

    tolerance: eqx.AbstractVar[Tolerance]

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What `Solution.engine` says."""

    @abc.abstractmethod
    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        """The x and lambda of the problem. `lam` is the known lambda, or the first to try."""

    def within(self, steps: int) -> "Strategy":
        """This strategy for a known lambda, held to a budget of steps in the solve and in its derivative."""
        return self

    def to_within(self, problem: ScaledProblem, error: Scalar) -> "Strategy":
        """This strategy for a known lambda, content with this relative `error` in x. Derivatives stay as exact."""
        return self

    def for_lambda_alone(self, counted: Counted) -> "Strategy":
        """This strategy with sums over the `counted` data, and with x solved no further than the rule needs."""
        return self

    def traces(self, system: System) -> Traces:
        """The means to find the log determinant of the system, for a rule that is a likelihood."""
        raise NotImplementedError

    def storage(self, m: int, n: int) -> int:
        """How many numbers the strategy holds beside a few vectors."""
        return 0


def search(rule: ParameterRule, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome, Curve]:
    """The rule's lambda in this range, its outcome, and a curve that is exact there and quick to evaluate."""
    coarse = curve.coarse(low, high)
    lam, code = rule.choose(coarse, low, high)
    if coarse is curve:
        return lam, code, curve
    refined = jax.jit(
        lambda lam: curve.refined(lam, rule.order, jnp.log(high) - jnp.log(low))
    )  # Under jit it is traced only once.

    def refine(_: Curve, lam: Scalar) -> tuple[Curve, Scalar, Scalar]:
        model, window, exact_within = refined(lam)
        choice = rule.choose(model, lam * jnp.exp(-window), lam * jnp.exp(window))[0]
        return model, where(code == Code.SUCCESS, clip(choice, low, high), lam), exact_within

    model, lam = polish(refine, zeros_from(refined, lam)[0], lam)
    # Where the criterion is nearly flat, the coarse curve can show a minimum that the true one lacks.
    at_an_end = (code == Code.SUCCESS) & ((lam <= low) | (lam >= high))
    return lam, where(at_an_end, literal(rule.caution), code), model


def polish(refine: Callable[[T, Scalar], tuple[T, Scalar, Scalar]], seen: T, lam: Scalar) -> tuple[T, Scalar]:
    """Move lambda to the choice on a local model, until that lies where the model is exact.

    `refine(seen, lam)` gives the model about lam, the choice on it, and the distance in log(lam) that is near enough.
    """

    def advance(carry: tuple[T, Scalar, Flag, Index]) -> tuple[T, Scalar, Flag, Index]:
        seen, lam, _, count = carry
        seen, choice, near_enough = refine(seen, lam)
        return seen, choice, jnp.abs(jnp.log(choice / lam)) > near_enough, count + 1

    def unfinished(carry: tuple[T, Scalar, Flag, Index]) -> Flag:
        _, _, has_moved, count = carry
        return has_moved & (count < _MOST_REFINEMENTS)

    return lax.while_loop(unfinished, advance, (seen, lam, literal(True), literal(0)))[:2]


class Exact(Strategy):
    """The strategy that takes x, and the curve for the rule, from a factorisation of a quadratic problem."""

    tolerance: Tolerance
    factors: Factorisation

    @property
    def name(self) -> str:
        return self.factors.name

    def traces(self, system: System) -> Traces:
        return self.factors

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        system, factors, few_data_caution = problem.system, self.factors, None
        curve, defect = factors.curve(system)
        swept = isinstance(factors, ExactBanded)
        if rule.known is None:
            low, high = curve.searchable(*rule.reach(*curve.extremes()))
            lam, code, near = search(rule, curve, low, high)
            if min(system.A.shape) <= _FEW_DATA and not swept:  # A banded check would sweep for each lambda.
                few_data_caution = functools.partial(rule.few_data_caution, curve, lam, low)
        else:
            code, near = defect, curve.at(lam)
        x, accuracy, singular = factors.minimiser(system, curve, lam)
        code, accuracy = worst(code, defect, singular, self._false_structure(system, x, lam)), Tolerance(*accuracy)

        misfit, penalty, dof, residual_dof = near.quantities(lam)
        hessian = Hessian(factors, self.tolerance.residual)
        return Found(
            x=x,
            lam=lam,
            code=code,
            accuracy=accuracy,
            converged=literal(True),
            log=log.after(literal(True), misfit, penalty, lam, x, accuracy.error),
            local=Swept(hessian, factors) if isinstance(factors, ExactBanded) else Series(hessian, curve.size, factors),
            curve=curve.summary(),
            near=near,
            dof=(dof, residual_dof),
            few_data_caution=few_data_caution,
        )

    def _false_structure(self, system: System, x: Vector, lam: Scalar) -> Outcome:
        """Factors that rest on a user's `structure` are checked by true products."""
        if isinstance(self.factors, DenseGSVD) or (all_built_in(system.A) and all_built_in(system.M)):
            return literal(Code.SUCCESS)
        floor = rounding_floor(system, lam, norm(system.b), norm(x))
        return flag(norm(system.descent(x, lam)) > _FALSE_CLAIM * floor, Code.WRONG_STRUCTURE)


class Known(Strategy):
    """The strategy for a lambda that is given, which runs a minimiser at that lambda."""

    tolerance: Tolerance
    descent: Descent
    preconditioner: Preconditioner
    budget: int | None = eqx.field(static=True, default=None)

    @property
    def name(self) -> str:
        return self.descent.minimiser.engine

    def storage(self, m: int, n: int) -> int:
        return self.descent.storage(m, n)

    def within(self, steps: int) -> "Known":
        return Known(self.tolerance, Descent(self.descent.minimiser.within(steps)), self.preconditioner, steps)

    def to_within(self, problem: ScaledProblem, error: Scalar) -> "Known":
        if problem.prior is None and not problem.quadratic:
            # This is a stage of a `LearnedPenalty`, with bounds or a noise model. It starts within the noise in x
            # already, so ADMM would stop before the new weights had taken effect.
            return self
        observed, descent = problem.fidelity.observed, self.descent
        if not problem.fidelity.masked:
            return dataclasses.replace(self, descent=Descent(descent.minimiser.to_within(error)))
        # In a gap in the data x moves slowly, so short steps do not show that it has arrived.
        has_gaps = ~jnp.all(observed)  # type: ignore[arg-type]
        minimiser = descent.minimiser.to_within(where(has_gaps, 0, error))
        return dataclasses.replace(self, descent=Descent(minimiser, descent.finisher, finishes_if=has_gaps))

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        start = self.descent.start(problem, problem.start(), lam)
        if problem.bounds is None or problem.x0 is not None or self.descent.minimiser.first_order or self.budget:
            end, log, _ = self.descent.run(problem, lam, start, log)
        else:
            end, log = self._by_continuation(problem, lam, start, log)
        local = Local(Hessian(self.preconditioner, self.tolerance.residual, self.budget))
        return Found(end.x, lam, end.code, end.accuracy, end.converged, log, local)

    def _by_continuation(self, problem: ScaledProblem, goal: Scalar, start: Iterate, log: Log) -> tuple[Iterate, Log]:
        """The iterate and the log at the lambda `goal`, after solves at lambdas that fall towards it."""

        def advance(carry: tuple[Iterate, Log, Scalar]) -> tuple[Iterate, Log, Scalar]:
            iterate, log, last_lam = carry
            lam = jnp.maximum(last_lam / _STRIDE, goal)
            iterate, log, _ = self.descent.run(problem, lam, iterate, log)
            return iterate, log, lam

        above = jnp.maximum(first_lambda(problem, NoiseResponse.of(problem.system)), _STRIDE * goal)
        return lax.while_loop(lambda carry: problem.valid & (carry[2] > goal), advance, (start, log, above))[:2]
