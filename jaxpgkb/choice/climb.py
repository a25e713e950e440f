"""The rule chooses on a ladder: one solve after another, each from the last, by any minimiser."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..curves.base import Curve, log_derivative
from ..derivatives.conditions import Hessian
from ..estimators.base import Traces
from ..estimators.probes import Probes
from ..minimisers.accuracy import Tolerance
from ..minimisers.base import Iterate
from ..minimisers.descent import Descent
from ..minimisers.log import Log
from ..model.diagnosis import ISOLATED, sharing
from ..model.expansion import own_curve
from ..model.problem import ScaledProblem
from ..model.system import System
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    clip,
    entry,
    eps,
    literal,
    put,
    row,
    safe_divisor,
    select,
    stop_gradient,
    where,
)
from ..preconditioners.base import Preconditioner
from ..rules.base import ParameterRule
from ..status import Code, flag, worst
from .base import Found, Strategy
from .folds import Folds
from .ladder import CHEAP_RUNG, RUNG, Ladder, LadderCurve, first_lambda_and_noise_gain
from .local import CurveOf, Local
from .one_way import FINE_STEP, next_move
from .rungs import Counted, Rung, Rungs, informative_share, is_overdetermined
from .search import polish

_REACH = {False: 1.25, True: 1.0}
"""The power of eps, beside the first rung, at which the ladder ends; by whether the minimiser is gradual."""
_MARGIN, _CHEAP_MARGIN = 1.01, 2.9
"""The rungs wanted on each side of the choice. The spline needs one; cheap ones also step over a ripple."""
_ABOVE_IF_WARM, _ABOVE_IF_FOLDED = 1.5, 2
"""The rungs by which a climb starts above its first lambda. Below the answer, the score of few counts has no slope."""
_SMOOTH_DOF, _SMOOTH_SHARE, _STRIDE = 4, 0.01, 10
"""So many degrees of freedom, and this share of the data, make a smooth fit. It is looked for by such factors."""
_MISSED = 0.05
"""In log(lam), and far above any tolerance. A search that ends with a longer step to take has found no root."""
_NEAR_IDENTITY = 0.5
"""The `noise_gain` above which A can reproduce a spike."""


class _Climb(NamedTuple):
    iterates: Iterate
    log: Log
    ladder: Ladder
    dof: Scalar
    """That of the last solve."""
    done: Flag
    last_lam: Scalar | None = None
    """That of `iterates`; None unless the last solve may start from the rung before."""
    missing: Index | None = None
    """As in `NextMove`; None unless the path is followed one way."""


class Climb(Strategy):
    aim: Tolerance
    rungs: Rungs
    preconditioner: Preconditioner
    """For the Hessian."""
    factorise: Callable[[System], Traces] | None = eqx.field(static=True)
    """For a determinant, if there are no probes."""

    @property
    def name(self) -> str:
        return self.rungs.descent.minimiser.engine

    def storage(self, m: int, n: int) -> int:
        return (self.rungs.columns + 1) * self.rungs.descent.storage(m, n)

    def for_lambda_alone(self, counted: Counted) -> "Climb":
        descent = Descent(self.rungs.descent.minimiser)
        return dataclasses.replace(self, rungs=dataclasses.replace(self.rungs, descent=descent, counted=counted))

    @property
    def _wants_x(self) -> bool:
        """If False, the solve at the rule's choice is as rough as those before it."""
        return self.rungs.counted is None

    def traces(self, system: System) -> Traces:
        if self.factorise is not None:
            return self.factorise(system)
        assert self.rungs.signs is not None
        return Probes(self.rungs.signs, Hessian(self.preconditioner.refit(system), self.aim.residual))

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        end = self._climbed(problem, rule, self._start(problem, lam, log))
        ladder, found, log = end.ladder, row(end.iterates, 0), end.log
        curve, lam, hessian = ladder.curve(problem), ladder.lam, Hessian(self.preconditioner, self.aim.residual)
        if _needs_no_curve(rule):
            rate = log_derivative(lambda lam: rule.slope(curve, lam), lam)
            found, log, lam, missed = self._polished(problem, rule, found, log, ladder, rate)
            code = worst(ladder.code, found.code, flag(missed, rule.caution))
            return Found(found.x, lam, code, found.reached, found.settled, log, _OwnValues(hessian), ladder.next >= 0)
        share = informative_share(problem, found)
        dof = end.dof if self.rungs.signs is None else curve.dof(lam) * share
        return Found(
            x=found.x,
            lam=lam,
            code=worst(ladder.code, found.code),
            reached=found.reached,
            settled=found.settled if self._wants_x else ladder.next < 0,
            log=log,
            local=_FourRungs(hessian, self.rungs, ladder, share, log.max_steps),
            short_of_choice=ladder.next >= 0,
            curve=curve,
            near=curve,
            dof=(dof, problem.system.size - dof) if rule.needs_trace else None,
        )

    @property
    def _folded(self) -> Flag | None:
        return self.rungs.wanted if isinstance(self.rungs, Folds) else None

    def _is_one_way(self, problem: ScaledProblem) -> bool:
        """A rule that needs no dof finds the root of its slope by itself, and so has no use for a fine path."""
        return problem.has_black_box and self.rungs.signs is not None

    def _ladder(self, problem: ScaledProblem, first: Scalar, gain: Scalar, lam: Scalar, above: Any) -> Ladder:
        gradual = self.rungs.descent.minimiser.gradual
        values, step = 4 + is_overdetermined(problem), RUNG if gradual else CHEAP_RUNG
        if self._is_one_way(problem):
            step, above = FINE_STEP, above * (RUNG / FINE_STEP)
        return Ladder.start(values, first, step, gain, self._folded, _REACH[gradual], lam, above)

    def _start(self, problem: ScaledProblem, given: Scalar, log: Log) -> _Climb:
        (first, gain), warm = first_lambda_and_noise_gain(problem), problem.x0 is not None
        lam = where(jnp.isnan(given), first, given)
        if problem.fidelity.noise is not None and problem.prior is None and not warm:
            lam = self._smooth_lambda(problem.system, lam)
        above: Any = _ABOVE_IF_WARM * warm
        if self._folded is not None and not warm:
            above = _ABOVE_IF_FOLDED * self._folded
        ladder = self._ladder(problem, first, gain, lam, above)
        missing = literal(0) if self._is_one_way(problem) else None
        return _Climb(self._first_iterates(problem, lam), log, ladder, lam, literal(False), missing=missing)

    def _first_iterates(self, problem: ScaledProblem, lam: Scalar) -> Iterate:
        return self.rungs.start(problem, self.rungs.first_x(problem), lam)

    def _smooth_lambda(self, system: System, lam: Scalar) -> Scalar:
        """One at which few degrees of freedom are left. Near interpolation, the residual says nothing of the noise."""
        if (factors := self.rungs.factors) is None:
            return lam

        def rough(there: Scalar) -> Flag:
            return (factors.dof(system, there) > _SMOOTH_DOF + _SMOOTH_SHARE * system.size) & (there < lam / eps(lam))

        return lax.while_loop(rough, lambda there: _STRIDE * there, lam)

    def _climbed(self, problem: ScaledProblem, rule: ParameterRule, start: _Climb) -> _Climb:
        noise = problem.fidelity.noise
        # A black box may not be convex, and would then keep the ripples that outliers leave in a least-squares fit.
        if noise is None or not noise.starts_plain or problem.x0 is not None or problem.has_black_box:
            return self._once(problem, rule, start)

        # From a flat x, sharp features would pass for outliers. So turn 0 is least squares, which fits them, and unless
        # A is near the identity cannot fit the outliers. The next starts below its lambda, which smooths them away.
        # But it can fit a few that outweigh all the other data. If there are such, it has the weights of the flat x.
        b = problem.fidelity.b
        weights = where(sharing(b) < ISOLATED, problem.fidelity.noise_weights(b), 1)

        def fit(turn: Index, old: _Climb) -> _Climb:
            ladder = self._ladder(
                problem, old.ladder.first, old.ladder.gain, old.ladder.lam, -old.done.astype(jnp.int32)
            )
            plain = problem.holding(turn == 0, weights)
            return self._once(plain, rule, old._replace(ladder=ladder, done=literal(False)))

        return lax.fori_loop((start.ladder.gain > _NEAR_IDENTITY).astype(jnp.int32), literal(2), fit, start)

    def _once(self, problem: ScaledProblem, rule: ParameterRule, start: _Climb) -> _Climb:
        """Rough solves on the rungs that the ladder asks for, and then an accurate one at the rule's choice."""
        cheap = not (self.rungs.descent.minimiser.gradual or _needs_no_curve(rule))

        def unfinished(climb: _Climb) -> Flag:
            return problem.valid & ~climb.done

        def advance(old: _Climb) -> _Climb:
            ladder, sound = old.ladder, entry(old.iterates.code, 0) == Code.SUCCESS
            on_rung = (ladder.next >= 0) & (old.log.steps_left > 0) & sound
            lam = where(on_rung, ladder.lam_at(ladder.next), ladder.lam)
            # Under vmap this runs for a finished sample too. It takes no steps, or the rest would wait.
            wanted, log = dataclasses.replace(problem, valid=unfinished(old)), old.log.with_search(on_rung)
            rough = on_rung if self._wants_x else literal(True)
            iterates, log, rung, dof, _ = self.rungs.solve(wanted, lam, old.iterates, log, rough, on_rung)
            new = ladder.extended(problem, rule, entry(iterates.x, 0), rung, _CHEAP_MARGIN if cheap else _MARGIN)
            if old.missing is None:
                ladder = ladder._replace(**select(on_rung, new.changing(), ladder.changing()))
                return _from_nearer_rung(old, _Climb(iterates, log, ladder, dof, ~on_rung), lam)

            diverged = (entry(iterates.code, 0) == Code.DIVERGED) & (log.steps_left > 0)
            turn = next_move(ladder, new, problem, old.missing, on_rung, diverged)
            iterates = select(turn.restarts, self._first_iterates(problem, lam), iterates)
            done = ~(on_rung | turn.restarts)
            return _from_nearer_rung(old, _Climb(iterates, log, turn.ladder, dof, done, missing=turn.missing), lam)

        has_active_set = problem.bounds is not None and self.rungs.descent.minimiser.gradual
        if not (has_active_set or self._is_one_way(problem)):
            return lax.while_loop(unfinished, advance, start)
        return lax.while_loop(unfinished, advance, start._replace(last_lam=start.ladder.lam))._replace(last_lam=None)

    def _polished(
        self, problem: ScaledProblem, rule: ParameterRule, found: Iterate, log: Log, ladder: Ladder, rate: Scalar
    ) -> tuple[Iterate, Log, Scalar, Flag]:
        """At the root of the rule's slope, by the secant method. `rate` estimates its derivative in log(lam).

        The last result says whether it missed. If the problem is not convex, the slope may jump across zero.
        """
        descent = self.rungs.descent
        loosely = descent.minimiser.gradual and not descent.always_finishes

        def look(seen: tuple[Iterate, Log, Scalar, Scalar, Scalar], lam: Scalar) -> tuple[Any, Scalar, Scalar]:
            old, log, old_lam, old_slope, rate = seen
            found, log, _ = descent.run(problem, lam, old, log)
            slope = rule.slope(own_curve(problem, found.x, lam), lam)
            # log(lam) -= slope / rate, where the rate is that of the secant, within a factor of 2 of the last
            secant = (slope - old_slope) / safe_divisor(jnp.log(lam / old_lam))
            rate = where(lam == old_lam, rate, clip(secant, rate / 2, 2 * rate))
            move = clip(-slope / safe_divisor(rate), -RUNG, RUNG) * (ladder.code == Code.SUCCESS)
            near_enough = jnp.maximum(self.aim.error if loosely else self.aim.error / 10, found.reached.error)
            return (found, log, lam, slope, rate), lam * jnp.exp(move), near_enough

        start = found, log, ladder.lam, jnp.zeros_like(rate), rate
        (found, log, lam, _, _), following = polish(look, start, ladder.lam)
        return found, log, lam, jnp.abs(jnp.log(following / lam)) > _MISSED


def _from_nearer_rung(old: _Climb, new: _Climb, lam: Scalar) -> _Climb:
    """The last rung lies beyond the choice, and the one before is often nearer.

    ADMM is slow to undo an active set, and a black box may never undo the noise that it has let through.
    """
    if old.last_lam is None:
        return new
    before, after = (jnp.abs(jnp.log(v / new.ladder.lam)) for v in (old.last_lam, lam))
    back = (old.ladder.next >= 0) & (new.ladder.next < 0) & ~new.done & (before < after)
    if new.missing is None:
        return new._replace(iterates=select(back, old.iterates, new.iterates), last_lam=lam)
    # The minimisers of a black box remember nothing but x, so the other vectors of the last rung need not be kept.
    x = where(back, entry(old.iterates.x, 0), entry(new.iterates.x, 0))
    return new._replace(iterates=new.iterates._replace(x=put(new.iterates.x, 0, x)), last_lam=lam)


def _needs_no_curve(rule: ParameterRule) -> bool:
    """Whether one minimiser tells the rule's slope. Its root can then be found exactly."""
    return not rule.needs_trace and rule.order <= 1


class _FourRungs(Local):
    """Near its choice, the spline depends on four rungs. They were rough, so they are solved again."""

    rungs: Rungs
    ladder: Ladder
    share: Scalar | float
    """The `informative_share` at the choice."""
    max_steps: int = eqx.field(static=True)

    def dof(self, problem: ScaledProblem, curve: Curve, lam: Scalar, x: Vector) -> Scalar:
        factors = self.rungs.factors
        return curve.dof(lam) * self.share if factors is None else factors.dof(problem.on_active_set(x), lam)

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        ladder = self.ladder
        lowest = clip(ladder.rung_of(ladder.lam).astype(jnp.int32) - 1, ladder.low, ladder.high - 3)
        start, loose = self.rungs.start(problem, x, lam), self.hessian_for_lambda

        def curve_of(problem: ScaledProblem) -> Curve:
            def solve(iterates: Iterate, lam: Scalar) -> tuple[Iterate, Rung]:
                def attach(problem: ScaledProblem, found: Iterate) -> Iterate:
                    return found.moved_to(problem, loose.minimiser(problem, lam, found.x))

                log = Log.silent(self.max_steps, steps=1)
                solved = self.rungs.solve(problem, lam, iterates, log, rough=False, attach=attach)
                return solved.iterates, solved.rung

            first, gain = first_lambda_and_noise_gain(problem)
            moved = ladder._replace(first=first, gain=gain)
            lams = moved.lam_at(lowest + np.arange(4, dtype=np.int32))
            again = lax.scan(solve, start, lams, reverse=True)[1]
            # The values are the ladder's own, and their derivatives those of the new solves.
            rungs = lax.dynamic_slice_in_dim(ladder.rungs, lowest, 4, allow_negative_indices=False) + (
                again - stop_gradient(again)
            )
            return LadderCurve.through(problem, moved, lams[0], rungs)

        return curve_of


class _OwnCurve(Curve):
    """The values of the minimiser, at its own lambda."""

    problem: ScaledProblem
    x: Vector
    hessian: Hessian

    def _at(self, lam: Scalar) -> Curve:
        x = self.hessian.minimiser(self.problem, lam, self.x)
        return own_curve(self.problem, x, lam)

    def misfit(self, lam: Scalar) -> Scalar:
        return self._at(lam).misfit(lam)

    def penalty(self, lam: Scalar) -> Scalar:
        return self._at(lam).penalty(lam)

    def dof(self, lam: Scalar) -> Scalar:
        return jnp.full_like(lam, jnp.nan)


class _OwnValues(Local):
    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        return lambda problem: _OwnCurve(problem.system.unit, problem.system.size, problem, x, self.hessian)
