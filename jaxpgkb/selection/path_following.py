"""Path following: the strategy that chooses lambda for a problem that is not quadratic.

The problem is solved to a loose tolerance at one point of a grid in log(lam) after another, each from the x before, by
any minimiser. The rule chooses on a spline through those points, and the `LambdaPath` then names the next point to
solve. When it names none, or the iteration budget is spent, or a solve fails, one accurate solve follows at the rule's
choice.

Three kinds of problem vary this. With Poisson data of few counts, each point is scored by cross-validation, on data
that were held out of its solve (`points.py`). With a model of outliers, the path may be followed twice, first by least
squares. With a black-box prior, which is any `Regularizer` or `Denoiser`, and a rule that needs dof, the path is
followed only downwards (`path.py`).

Near the choice, the rule's spline depends on four points, and a derivative solves those again (`_FourPoints`). A rule
whose slope follows from x alone, such as the discrepancy principle, needs the spline only for a first guess. Its root
is then found by the secant method, and differentiated through x (`_OwnValues`).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..curves import Curve, log_derivative
from ..derivatives.implicit import Hessian, own_curve
from ..derivatives.local import CurveOf, Local
from ..linear.base import Preconditioner, Traces
from ..linear.probes import Probes
from ..minimisers.accuracy import Tolerance
from ..minimisers.base import Descent, Iterate, Log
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
from ..problem.checks import ISOLATED, sharing
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..solution import Code, flag, worst
from .path import FINE_STEP, NEWTON_PATH_STEP, PATH_STEP, LambdaPath, NoiseResponse, PathCurve, first_lambda, next_move
from .points import LOG_KURTOSIS, Counted, Folds, PointSolver, PointValues, informative_share, is_overdetermined
from .strategies import Found, Strategy, polish

_REACH_IF_NEWTON = 1.25
"""With Newton's method, the grid of lambdas ends at the first lambda times eps to plus or minus this power."""
_REACH_IF_FIRST_ORDER = 1.0
"""With a first-order minimiser, the grid of lambdas ends at this smaller power of eps."""
_MARGIN = 1.01
"""The choice should lie this many grid steps inside each end of the solved range. The spline is defined from one step
inside, and a choice that is stuck at that limit must not pass."""
_WIDE_MARGIN = 2.9
"""Where points cost little, the choice should lie this many grid steps inside, so that the path steps over a ripple in
the score."""
_ABOVE_IF_WARM = 1.5
"""A warm start is near the answer. So its path starts this many grid steps higher, and surrounds the answer on the way
down."""
_ABOVE_IF_FEW_COUNTS = 2
"""With few Poisson counts, the cross-validation score is flat for every lambda below the best one. So the path starts
this many grid steps above its first lambda."""
_SMOOTH_DOF = 4
"""A fit counts as smooth if its dof is at most this, plus `_SMOOTH_SHARE` of the number of data."""
_SMOOTH_SHARE = 0.01
"""Each datum adds this much to the dof that a smooth fit may have."""
_STRIDE = 10
"""The search for a smooth fit raises lambda by this factor at a time. A larger one takes fewer tries but overshoots."""
_MISSED = 0.05
"""A secant search that ends with a longer step than this still to take, in log(lam), has found no root. The value is
far above any tolerance."""
_TIGHTER_FOR_LAMBDA = 10
"""Where Newton's method makes x accurate, the secant search divides the tolerance on x by this to get its own."""
_NEAR_IDENTITY = 0.5
"""If A passes more than this share of the power of white noise, it is so near the identity that x can fit a lone
outlier."""


class _PathState(NamedTuple):
    """What the loop along the path carries from one solve to the next."""

    iterates: Iterate
    log: Log
    path: LambdaPath
    dof: Scalar
    """The degrees of freedom of the last solve."""
    done: Flag
    last_lam: Scalar | None = None
    """The lambda of `iterates`; None unless the final solve may start from the last point but one."""
    missing: Index | None = None
    """For a black-box prior, the number of points still to solve before a restart from higher up meets the older
    points. This is None for every other prior, whose path never restarts."""


class PathFollowing(Strategy):
    """The strategy that lets the rule choose lambda on a regularisation path."""

    tolerance: Tolerance
    points: PointSolver
    preconditioner: Preconditioner
    """The preconditioner for solves with the Hessian."""
    factorise: Callable[[System], Traces] | None = eqx.field(static=True)
    """Factorises a system for its determinant; None if probes estimate the determinant."""

    @property
    def name(self) -> str:
        return self.points.descent.minimiser.engine

    def storage(self, m: int, n: int) -> int:
        return (self.points.columns + 1) * self.points.descent.storage(m, n)

    def for_lambda_alone(self, counted: Counted) -> "PathFollowing":
        descent = Descent(self.points.descent.minimiser)
        return dataclasses.replace(self, points=dataclasses.replace(self.points, descent=descent, counted=counted))

    @property
    def _wants_x(self) -> bool:
        """Whether x is wanted as well as lambda. If not, the solve at the rule's choice is loose too.

        Only `for_lambda_alone` sets `counted`, for the pilot solve on a sample of a large picture.
        """
        return self.points.counted is None

    def traces(self, system: System) -> Traces:
        if self.factorise is not None:
            return self.factorise(system)
        assert self.points.signs is not None
        return Probes(self.points.signs, Hessian(self.preconditioner.refit(system), self.tolerance.residual))

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        end = self._followed(problem, rule, self._start(problem, lam, log))
        path, found, log = end.path, row(end.iterates, 0), end.log
        curve = path.curve(problem)
        lam = path.lam
        hessian = Hessian(self.preconditioner, self.tolerance.residual)
        if _needs_no_curve(rule):
            rate = log_derivative(lambda lam: rule.slope(curve, lam), lam)
            found, log, lam, missed = self._polished(problem, rule, found, log, path, rate)
            code = worst(path.code, found.code, flag(missed, rule.caution))
            return Found(found.x, lam, code, found.accuracy, found.converged, log, _OwnValues(hessian), path.next >= 0)
        share = informative_share(problem, found)
        dof = end.dof if self.points.signs is None else curve.dof(lam) * share
        return Found(
            x=found.x,
            lam=lam,
            code=worst(path.code, found.code),
            accuracy=found.accuracy,
            converged=found.converged if self._wants_x else path.next < 0,
            log=log,
            local=_FourPoints(hessian, self.points, path, share, log.max_steps),
            short_of_choice=path.next >= 0,
            curve=curve,
            near=curve,
            dof=(dof, problem.system.size - dof) if rule.needs_trace else None,
        )

    @property
    def _holds_out(self) -> Flag | None:
        """Whether the points are scored by cross-validation. This is None unless the data are Poisson counts."""
        return self.points.wanted if isinstance(self.points, Folds) else None

    def _is_one_way(self, problem: ScaledProblem) -> bool:
        """Return whether the path is followed only downwards and in short steps, as it is for a black-box prior.

        With such a prior, dof always comes from probes. So if there are no probes the rule needs no dof, finds the root
        of its slope by itself, and has no use for such a path.
        """
        return problem.has_black_box and self.points.signs is not None

    def _new_path(self, problem: ScaledProblem, first: Scalar, gain: Scalar, lam: Scalar, above: Any) -> LambdaPath:
        """Return an empty path on the grid about `first`, which starts `above` grid steps above lam."""
        first_order = self.points.descent.minimiser.first_order
        values = LOG_KURTOSIS + 1 if is_overdetermined(problem) else LOG_KURTOSIS
        reach = _REACH_IF_FIRST_ORDER if first_order else _REACH_IF_NEWTON
        step = PATH_STEP if first_order else NEWTON_PATH_STEP
        if self._is_one_way(problem):
            step, above = FINE_STEP, above * (PATH_STEP / FINE_STEP)
        return LambdaPath.start(values, first, step, gain, self._holds_out, reach, lam, above)

    def _start(self, problem: ScaledProblem, given: Scalar, log: Log) -> _PathState:
        """Return the state before the first solve. The path starts near the `given` lambda, unless that is NaN."""
        response = NoiseResponse.of(problem.system)
        first = first_lambda(problem, response)
        warm = problem.x0 is not None
        lam = where(jnp.isnan(given), first, given)
        if problem.fidelity.noise is not None and problem.prior is None and not warm:
            lam = self._smooth_lambda(problem.system, lam)
        above: Any = _ABOVE_IF_WARM * warm
        if self._holds_out is not None and not warm:
            above = _ABOVE_IF_FEW_COUNTS * self._holds_out
        path = self._new_path(problem, first, response.gain, lam, above)
        missing = literal(0) if self._is_one_way(problem) else None
        # No solve has given a dof yet, so lam stands in for it, as a number of the right type.
        return _PathState(self._first_iterates(problem, lam), log, path, dof=lam, done=literal(False), missing=missing)

    def _first_iterates(self, problem: ScaledProblem, lam: Scalar) -> Iterate:
        return self.points.start(problem, self.points.first_x(problem), lam)

    def _smooth_lambda(self, system: System, lam: Scalar) -> Scalar:
        """lam, raised until few degrees of freedom are left if the Hessian is factorised.

        Near interpolation, the residual says nothing of the noise.
        """
        if (factors := self.points.factors) is None:
            return lam

        def has_many_dof(there: Scalar) -> Flag:
            return (factors.dof(system, there) > _SMOOTH_DOF + _SMOOTH_SHARE * system.size) & (there < lam / eps(lam))

        return lax.while_loop(has_many_dof, lambda there: _STRIDE * there, lam)

    def _followed(self, problem: ScaledProblem, rule: ParameterRule, start: _PathState) -> _PathState:
        """Return the state at the end of the path, which for a model of outliers may be followed twice.

        From a flat x, sharp features would pass for outliers. So pass 0 is by least squares, which fits those features
        but not the outliers, and pass 1 starts from its x with the true noise model. If A is near the identity, least
        squares would fit the outliers too, so pass 0 is left out.
        """
        noise = problem.fidelity.noise
        # A black box may not be convex, and would then keep the ripples that outliers leave in a least-squares fit.
        if noise is None or not noise.starts_with_least_squares or problem.x0 is not None or problem.has_black_box:
            return self._follow_once(problem, rule, start)

        # Least squares would still fit a few lone outliers that outweigh all the other data. If b has such peaks,
        # pass 0 weighs the data as the noise model does at the flat x.
        b = problem.fidelity.b
        has_lone_peaks = sharing(b) < ISOLATED
        fixed_weights = where(has_lone_peaks, problem.fidelity.noise_weights(b), 1)

        def one_pass(number: Index, old: _PathState) -> _PathState:
            # Outliers make least squares choose too large a lambda. So after pass 0, the path starts one point lower.
            follows_pass_0 = old.done
            above = -follows_pass_0.astype(jnp.int32)
            path = self._new_path(problem, old.path.first, old.path.gain, old.path.lam, above)
            of_this_pass = problem.holding(number == 0, fixed_weights)  # Only pass 0 has fixed weights.
            return self._follow_once(of_this_pass, rule, old._replace(path=path, done=literal(False)))

        first_pass = (start.path.gain > _NEAR_IDENTITY).astype(jnp.int32)
        return lax.fori_loop(first_pass, literal(2), one_pass, start)

    def _follow_once(self, problem: ScaledProblem, rule: ParameterRule, start: _PathState) -> _PathState:
        """The state after loose solves at the points that the path asks for, and a final one at the rule's choice."""
        wide = not (self.points.descent.minimiser.first_order or _needs_no_curve(rule))

        def unfinished(state: _PathState) -> Flag:
            return problem.valid & ~state.done

        def advance(old: _PathState) -> _PathState:
            path = old.path
            sound = entry(old.iterates.code, 0) == Code.SUCCESS
            on_path = (path.next >= 0) & (old.log.steps_left > 0) & sound
            lam = where(on_path, path.lam_at(path.next), path.lam)
            # Under vmap a finished sample runs this too. It must take no steps, or the other samples would wait.
            wanted = dataclasses.replace(problem, valid=unfinished(old))
            log = old.log.with_search(on_path)
            loose = on_path if self._wants_x else literal(True)
            iterates, log, point, dof, _ = self.points.solve(wanted, lam, old.iterates, log, loose, on_path)
            new = path.extended(problem, rule, entry(iterates.x, 0), point, _WIDE_MARGIN if wide else _MARGIN)
            if old.missing is None:
                path = path._replace(**select(on_path, new.changing(), path.changing()))
                return _from_nearer_point(old, _PathState(iterates, log, path, dof, ~on_path), lam)

            # The prior is a black box, whose path restarts from the first x where any other path would step upwards.
            diverged = (entry(iterates.code, 0) == Code.DIVERGED) & (log.steps_left > 0)
            move = next_move(path, new, problem, old.missing, on_path, diverged)
            iterates = select(move.restarts, self._first_iterates(problem, lam), iterates)
            done = ~(on_path | move.restarts)
            return _from_nearer_point(old, _PathState(iterates, log, move.path, dof, done, missing=move.missing), lam)

        # Setting `last_lam` lets the final solve start from the last point but one. See `_from_nearer_point`.
        has_active_set = problem.bounds is not None and self.points.descent.minimiser.first_order
        if not (has_active_set or self._is_one_way(problem)):
            return lax.while_loop(unfinished, advance, start)
        return lax.while_loop(unfinished, advance, start._replace(last_lam=start.path.lam))._replace(last_lam=None)

    def _polished(
        self, problem: ScaledProblem, rule: ParameterRule, found: Iterate, log: Log, path: LambdaPath, rate: Scalar
    ) -> tuple[Iterate, Log, Scalar, Flag]:
        """The iterate, the log and lambda at the root of the rule's slope, and whether that root was missed.

        The secant method finds the root, and `rate` estimates the slope's derivative in log(lam). If the problem is not
        convex, the slope may jump across zero.
        """
        descent = self.points.descent
        loosely = descent.minimiser.first_order and not descent.always_finishes

        def secant_step(seen: tuple[Iterate, Log, Scalar, Scalar, Scalar], lam: Scalar) -> tuple[Any, Scalar, Scalar]:
            old, log, old_lam, old_slope, rate = seen
            found, log, _ = descent.run(problem, lam, old, log)
            slope = rule.slope(own_curve(problem, found.x, lam), lam)
            # log(lam) -= slope / rate, where the rate is that of the secant, within a factor of 2 of the last
            secant = (slope - old_slope) / safe_divisor(jnp.log(lam / old_lam))
            rate = where(lam == old_lam, rate, clip(secant, rate / 2, 2 * rate))
            move = clip(-slope / safe_divisor(rate), -PATH_STEP, PATH_STEP) * (path.code == Code.SUCCESS)
            tolerance = self.tolerance.error if loosely else self.tolerance.error / _TIGHTER_FOR_LAMBDA
            near_enough = jnp.maximum(tolerance, found.accuracy.error)
            return (found, log, lam, slope, rate), lam * jnp.exp(move), near_enough

        start = found, log, path.lam, jnp.zeros_like(rate), rate
        (found, log, lam, _, _), following = polish(secant_step, start, path.lam)
        return found, log, lam, jnp.abs(jnp.log(following / lam)) > _MISSED


def _from_nearer_point(old: _PathState, new: _PathState, lam: Scalar) -> _PathState:
    """The `new` state, set to start the final solve from whichever of the last two points is nearer the choice.

    The last point lies beyond the choice, so the one before is often nearer. The start matters because ADMM is slow to
    undo an active set, and a black-box prior may never undo the noise that it has let through.
    """
    if old.last_lam is None:
        return new
    before, after = (jnp.abs(jnp.log(v / new.path.lam)) for v in (old.last_lam, lam))
    back = (old.path.next >= 0) & (new.path.next < 0) & ~new.done & (before < after)
    if new.missing is None:
        return new._replace(iterates=select(back, old.iterates, new.iterates), last_lam=lam)
    # The minimisers for a black-box prior remember nothing but x, so only x is taken from the earlier point.
    x = where(back, entry(old.iterates.x, 0), entry(new.iterates.x, 0))
    return new._replace(iterates=new.iterates._replace(x=put(new.iterates.x, 0, x)), last_lam=lam)


def _needs_no_curve(rule: ParameterRule) -> bool:
    """Whether x at one lambda gives the rule's slope there, so that the slope's root can be found exactly."""
    return not rule.needs_trace and rule.order <= 1


class _FourPoints(Local):
    """The curve near the choice, from the spline's four points there. Their solves were loose, so they are repeated."""

    points: PointSolver
    path: LambdaPath
    share: Scalar | float
    """The `informative_share` at the choice."""
    max_steps: int = eqx.field(static=True)

    def dof(self, problem: ScaledProblem, curve: Curve, lam: Scalar, x: Vector) -> Scalar:
        factors = self.points.factors
        return curve.dof(lam) * self.share if factors is None else factors.dof(problem.on_active_set(x), lam)

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        path = self.path
        lowest = clip(path.index_of(path.lam).astype(jnp.int32) - 1, path.low, path.high - 3)
        start, hessian = self.points.start(problem, x, lam), self.hessian_for_lambda

        def curve_of(problem: ScaledProblem) -> Curve:
            def solve(iterates: Iterate, lam: Scalar) -> tuple[Iterate, PointValues]:
                def attach(problem: ScaledProblem, found: Iterate) -> Iterate:
                    return found.moved_to(problem, hessian.minimiser(problem, lam, found.x))

                log = Log.silent(self.max_steps, steps=1)
                solved = self.points.solve(problem, lam, iterates, log, loose=False, attach=attach)
                return solved.iterates, solved.point

            response = NoiseResponse.of(problem.system)
            moved = path._replace(first=first_lambda(problem, response), gain=response.gain)
            lams = moved.lam_at(lowest + np.arange(4, dtype=np.int32))
            again = lax.scan(solve, start, lams, reverse=True)[1]
            # The values are those of the path, and their derivatives those of the new solves.
            table = lax.dynamic_slice_in_dim(path.table, lowest, 4, allow_negative_indices=False)
            table = table + (again - stop_gradient(again))
            return PathCurve.through(problem, moved, lams[0], table)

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
    """The curve near the choice, for a rule whose slope follows from x alone."""

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        return lambda problem: _OwnCurve(problem.system.unit, problem.system.size, problem, x, self.hessian)
