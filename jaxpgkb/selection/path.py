"""The regularisation path: a grid of lambdas that grows until it surrounds the rule's choice.

A problem that is not quadratic has no curve in closed form. So it is solved at points that are evenly spaced in
log(lam), and a spline through their values, the `PathCurve`, serves the rule as a `Curve`. After each solve,
`LambdaPath.extended` lets the rule choose on that curve, and asks for one more point below or above until the choice
lies well inside the solved range.

The path of a black-box prior is followed only downwards, as `next_move` directs. A trained prior is not convex. Its
best lambda is sharp, and at half of that x can run away, since noise that A has magnified passes for edges. Such an x
stays wrong when lambda is raised again. So if larger lambdas are needed, the path begins again some points higher, from
the first x, and comes down to meet the points that it has. These points are close together, to resolve the minimum. Far
above the minimum some are skipped, and their values are interpolated.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..curves import Spline
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    clip,
    dot,
    entry,
    eps,
    literal,
    magnitude,
    norm,
    pseudorandom,
    safe_divisor,
    safe_norm,
    select,
    where,
)
from ..problem.scaled import ScaledProblem, System, estimated_norm
from ..rules.base import ParameterRule
from ..rules.gcv import MAGNIFYING_GAIN
from ..solution import Code, Outcome
from .points import CORRELATION_OR_SCORE, DOF, LOG_KURTOSIS, MISFIT, PENALTY, PointValues

PATH_STEP = math.log(2.5)
"""Points are this far apart in log(lam). A longer step saves solves. But the spline smooths the points and does not
pass through them, so its bias grows as the square of the step."""
NEWTON_PATH_STEP = math.log(2.2)
"""Points are closer together where Newton's method solves them, since each then costs little."""
_CURVE_CORRELATION_OR_SCORE = CORRELATION_OR_SCORE + 1
"""This column of `PathCurve.logs` holds the residual's correlation, or else the logarithm of the cross-validation
score. It lies one place later than in a point's values, since m - dof is put in after dof."""
_CURVE_LOG_KURTOSIS = LOG_KURTOSIS + 1
"""The kurtosis also lies one place later in `PathCurve.logs` than in a point's values."""
_FIRST = 0.18
"""The first lambda is this multiple of the one that balances A and the penalty on noise as large as x."""
_FIRST_IF_BLACK_BOX = 2.5
"""For a black-box prior, the first lambda is this multiple of |A|^2 over the prior's curvature, times a bound on the
noise's share of the data."""
_AT_AN_END = 1.5
"""A choice within this many grid steps of an end of the solved range counts as lying at that end. The spline itself
ends one step inside."""
_FEWEST_DOF = 0.1
"""The curve takes dof to be at least this, since it interpolates logarithms and a bound can take dof to zero."""
_NEGLIGIBLE = 0.01
"""A penalty that is below this share of one datum's misfit has no more effect, at either end."""
_EXACT = 0.7
"""A residual below this power of eps, relative to |b|, shows that the data have no noise."""
_EXACT_IF_NOT_QUADRATIC = 1e-7
"""If the penalty is not quadratic, a residual below this share of |b| also counts as an exact fit. A closer fit
would change x by far less than its tolerance, and would spend every degree of freedom inside the penalty's rounded
corner."""

FINE_STEP = math.log(1.4)
"""The points of a black-box prior are this far apart in log(lam). With a trained prior, one such step from the best
lambda costs 0.5 dB."""
_RESTART_POINTS = 4
"""The path begins again this many points above its highest."""
_RETREAT = 2.5
"""If the solve at the chosen lambda diverges, lambda is multiplied by this and the solve begins again."""
_HOPELESS = 50
"""A solve that diverges at this many times the first lambda shows a fault in the prior, which no lambda will mend."""
_FAR_ABOVE = 4
"""Above this `_benefit_over_cost`, the minimum is too far away for an interpolated point to move it."""
_FAR_BELOW = 0.6
"""Below this `_benefit_over_cost`, x is about to run away."""


class NoiseResponse(NamedTuple):
    """What A does to one fixed vector of white noise."""

    noise: Vector
    a_norm: Scalar
    """An estimate of the norm of A, started from `noise`."""
    gain: Scalar
    """The noise gain: the share of the power of `noise` that passes through A, whose norm has been scaled to about 1.
    """

    @staticmethod
    def of(system: System) -> "NoiseResponse":
        noise = pseudorandom(system.A.in_shape, system.b.dtype)
        a_norm = estimated_norm(system.A, noise)
        gain = jnp.minimum(norm(system.A.mv(noise)) / norm(noise), 1) ** 2
        return NoiseResponse(noise, a_norm, gain)


def first_lambda(problem: ScaledProblem, response: NoiseResponse) -> Scalar:
    """A lambda that lies above the rule's choice in most problems.

    Every lambda of the path is a fixed multiple of this one, so it has to be smooth and to scale as lambda does.
    """
    system = problem.system
    v, a_norm, gain = response
    if problem.prior is not None and problem.has_black_box:
        # The best lambda grows with the noise. The residual of the first estimate shows the noise, but for the share
        # `gain` that the estimate has fitted, so that share is added. The stiffness is the prior's typical curvature.
        unexplained = safe_norm(system.b - system.A.mv(problem.first_estimate)) / safe_divisor(norm(system.b))
        share = _FIRST_IF_BLACK_BOX * (gain + unexplained)
        return share * (a_norm**2 / problem.prior.stiffness(problem.clip(problem.first_estimate), v))
    # The entries of x are about |b| / (|A| sqrt(n)).
    b_norm = safe_divisor(norm(system.b))
    x = b_norm / (a_norm * v.size**0.5) * v
    return _FIRST * b_norm**2 / safe_divisor(problem.homogeneous().penalty(x))


class PathCurve(Spline):
    """The spline through the points of a path, with the facts about the problem that a rule may ask for.

    `Curve` says what those facts mean. After the four columns of a `Spline`, `logs` has the columns of `PointValues`
    from `CORRELATION_OR_SCORE` on.
    """

    noise_gain: Scalar = 0.0  # type: ignore[assignment]
    quadratic: bool = eqx.field(static=True, default=True)
    black_box: bool = eqx.field(static=True, default=False)
    denoiser: bool = eqx.field(static=True, default=False)
    independent: bool = eqx.field(static=True, default=False)
    robust: bool = eqx.field(static=True, default=False)
    holds_out: Flag | None = None

    @staticmethod
    def through(
        problem: ScaledProblem, path: "LambdaPath", lowest: Scalar, table: Float[Array, "points values"]
    ) -> "PathCurve":
        system, noise = problem.system, problem.fidelity.noise
        values = jnp.maximum(table[:, : DOF + 1], np.array([0, 0, _FEWEST_DOF], table.dtype))
        return PathCurve(
            unit=system.unit,
            size=system.size,
            low=lowest,
            width=path.step * (len(table) - 1),
            logs=jnp.concatenate([Spline.logarithms(system.size, values), table[:, CORRELATION_OR_SCORE:]], 1),
            noise_gain=path.gain,
            quadratic=problem.prior is None,
            black_box=problem.has_black_box,
            denoiser=not problem.has_objective,
            independent=noise is not None and noise.independent,
            robust=problem.fidelity.has_scale,
            holds_out=path.holds_out,
        )

    def held_out(self, lam: Scalar) -> tuple[Flag, Scalar] | None:
        if self.holds_out is None:
            return None
        return self.holds_out, jnp.exp(entry(self.interpolated(lam), _CURVE_CORRELATION_OR_SCORE))

    def kurtosis(self, lam: Scalar) -> Scalar | None:
        if self.logs.shape[1] <= _CURVE_LOG_KURTOSIS:
            return None
        return jnp.exp(entry(self.interpolated(lam), _CURVE_LOG_KURTOSIS))

    def with_correlation(self, lam: Scalar) -> tuple[tuple[Scalar, ...], Scalar]:
        row = self.interpolated(lam)
        return jnp.unstack(jnp.exp(row))[:4], entry(row, _CURVE_CORRELATION_OR_SCORE)


class LambdaPath(NamedTuple):
    """The state of a regularisation path. Point j has the lambda `first` exp(`step` (j - the middle index))."""

    first: Scalar
    step: Scalar
    gain: Scalar
    """The noise gain of A, from `NoiseResponse`."""
    holds_out: Flag | None
    """Whether the points are scored by cross-validation, as they are for few Poisson counts. This is None for other
    noise."""
    table: Float[Array, "points values"]
    """Row j holds the `PointValues` of point j. Rows beyond the solved range repeat the nearest solved row."""
    low: Index
    high: Index
    """The points from `low` to `high`, inclusive, are the solved range. Before the first solve, it holds only the point
    that is about to be solved. For a black-box prior, it may hold points that were skipped or that a restart has yet to
    fill."""
    next: Index
    """The index of the point to solve next; -1 if the path is finished."""
    lam: Scalar
    """The rule's choice on the points so far."""
    code: Outcome
    """The outcome of the rule's choice."""

    @staticmethod
    def start(
        values: int,
        first: Scalar,
        step: float,
        gain: Scalar,
        holds_out: Flag | None,
        reach: float,
        lam: Scalar,
        above: Any,
    ) -> "LambdaPath":
        """An empty path that begins `above` points above lam, with so many `values` for each point.

        The grid ends at `first` times eps^(+-`reach`).
        """
        half, zero = math.ceil(-reach * math.log(eps(lam)) / step), literal(0)
        table = jnp.ones((2 * half + 1, values), lam.dtype)
        path = LambdaPath(first, literal(step, lam.dtype), gain, holds_out, table, zero, zero, zero, lam, zero)
        # The path grows downwards first, and needs three more points there for a cubic.
        j = clip(jnp.rint(path.index_of(lam) + above).astype(jnp.int32), 3, 2 * half)
        return path._replace(low=j, high=j, next=j)

    def lam_at(self, point: Any) -> Scalar:
        return self.first * jnp.exp(self.step * (jnp.asarray(point, self.first.dtype) - len(self.table) // 2))

    def index_of(self, lam: Scalar) -> Scalar:
        return jnp.log(lam / self.first) / self.step + len(self.table) // 2

    def curve(self, problem: ScaledProblem) -> PathCurve:
        return PathCurve.through(problem, self, self.lam_at(0), self.table)

    def may_rise(self, problem: ScaledProblem, top: "_End | None" = None) -> Flag:
        """Whether a point above `high` exists and could change the curve. Pass the `top` end if it is at hand."""
        has_room = self.high < len(self.table) - 1
        if top is None:
            top = _End.of(problem, self.table, self.high, -1)
        return has_room & ~top.exhausted

    def changing(self) -> dict[str, Any]:
        """The fields that `extended` sets."""
        return {name: getattr(self, name) for name in ("table", "low", "high", "next", "lam", "code")}

    def _with_point(self, problem: ScaledProblem, point: PointValues) -> "LambdaPath":
        """The path with `point` in row `next`, and in the rows beyond it if that row is an end of the solved range."""
        j = self.next
        index = np.arange(len(self.table), dtype=np.int32)[:, None]
        low, high = jnp.minimum(self.low, j), jnp.maximum(self.high, j)
        table = where(clip(index, low, high) == j, point, self.table)
        if problem.has_black_box:
            skipped = (j < index) & (index < self.low)
            table = where(skipped, (point + entry(table, self.low)) / 2, table)
        return self._replace(table=table, low=low, high=high)

    def extended(
        self, problem: ScaledProblem, rule: ParameterRule, x: Vector, point: PointValues, margin: float
    ) -> "LambdaPath":
        """The path with the values `point` of the solution x at `next`, a new choice, and a new `next`.

        The path is finished once the choice has `margin` points on each side.
        """
        self = self._with_point(problem, point)
        table, low, high = self.table, self.low, self.high
        curve = self.curve(problem)
        highest = self.lam_at(high - 1)
        lam, code = rule.choose(curve, self.lam_at(low + 1), highest)
        choice = self.index_of(lam)
        bottom, top = _End.of(problem, table, low, 1), _End.of(problem, table, high, -1)

        negligible = max(eps(lam) ** _EXACT, 0 if problem.prior is None else _EXACT_IF_NOT_QUADRATIC)
        exact_fit = bottom.misfit <= negligible**2 * dot(problem.system.b, problem.system.b)
        # A rule warns if its criterion has no minimum inside the range. But an exact fit that uses at most half of the
        # degrees of freedom shows that there is no noise, and the least lambda is then right.
        uses_few_dof = ~(jnp.minimum(bottom.dof, _count_inside_bounds(problem, x)) > problem.system.size / 2)
        least_is_right = (exact_fit & uses_few_dof & (choice < low + _AT_AN_END)) | (top.misfit == 0)
        if self.holds_out is not None:
            # With few Poisson counts, x >= 0 alone may regularise enough, so that no penalty is best.
            least_is_right |= self.holds_out & (choice < low + _AT_AN_END) & (bottom.exhausted | (low == 0))
        code *= ~(least_is_right & (code == Code.FLAT_CRITERION))  # The code of success is 0.

        # The path grows towards the choice. If the rule has found none, it grows wherever the curve can still change.
        may_fall = (low > 0) & ~exact_fit & ~bottom.exhausted
        may_rise = self.may_rise(problem, top)
        near_top, near_bottom = choice > high - margin, choice < low + margin
        undecided = code != Code.SUCCESS
        wants_lower = near_bottom | (undecided & ~(near_top & may_rise))
        # A criterion that still falls at the top has a rival minimum above, which the rule has yet to see.
        wants_higher = near_top | undecided | (rule.slope(curve, highest) < 0)
        too_short = high - low < 3  # A cubic spline needs four points.
        following = where(may_rise & wants_higher, high + 1, -1)
        following = where(too_short | (may_fall & wants_lower), low - 1, following)
        return self._replace(next=following, lam=lam, code=code)


class _End(NamedTuple):
    """The values at one end of the solved range of a path."""

    misfit: Scalar
    dof: Scalar
    exhausted: Flag
    """Whether the penalty is negligible at this end, and falls towards it."""

    @staticmethod
    def of(problem: ScaledProblem, table: Float[Array, "points values"], j: Index, inward: int) -> "_End":
        """The end at point j, whose solved neighbour is point j + `inward`."""
        values = jnp.unstack(entry(table, j))
        inner_penalty = entry(entry(table, j + inward), PENALTY)
        negligible = ~(values[PENALTY] * problem.system.size > _NEGLIGIBLE * values[MISFIT])
        falls_outwards = values[PENALTY] <= inner_penalty
        return _End(values[MISFIT], values[DOF], negligible & falls_outwards)


def _count_inside_bounds(problem: ScaledProblem, x: Vector) -> Scalar | float:
    """Return the number of unknowns strictly inside their bounds, or infinity if there are no bounds.

    This number caps dof in an exact fit. Nothing then presses on the bounds, so dof wrongly counts the unknowns on
    them.
    """
    if problem.bounds is None:
        return math.inf
    room = jnp.minimum(x - problem.bounds[0], problem.bounds[1] - x)
    return jnp.sum(room > eps(x) ** 0.5 * magnitude(x))


class NextMove(NamedTuple):
    """Where the path of a black-box prior goes after a solve."""

    path: LambdaPath
    restarts: Flag
    """Whether the next solve begins at the first x."""
    missing: Index
    """How many points, from `next` downwards, lie between a restart and the older points."""


def next_move(
    old: LambdaPath, extended: LambdaPath, problem: ScaledProblem, missing: Index, on_path: Flag, diverged: Flag
) -> NextMove:
    """What follows a solve, which was `on_path` or else at the rule's choice. `extended` holds that solve's values."""
    diverged &= where(on_path, old.lam_at(old.next), old.lam) < _HOPELESS * old.first
    # A denoiser can diverge where A sees nothing, so slowly that the short solves of the path do not show it.
    retries = diverged & ~on_path
    raised = old._replace(lam=where(retries, _RETREAT * old.lam, old.lam))
    return select(
        on_path, _redirected(extended, problem, old.next, missing, diverged), NextMove(raised, retries, missing)
    )


def _redirected(path: LambdaPath, problem: ScaledProblem, solved: Index, missing: Index, diverged: Flag) -> NextMove:
    """The move after the point `solved`, with any step upwards replaced by a restart from higher up.

    `missing` is the `NextMove.missing` of the move that led to `solved`.
    """
    low, high = path.low, path.high
    ratio = _benefit_over_cost(path, problem)
    higher = jnp.minimum(high + _RESTART_POINTS, len(path.table) - 1)

    # A path that began at or near a runaway is forgotten, since its values mean nothing.
    fits_most_data = (high == low) & (entry(entry(path.table, low), DOF) > problem.system.size / 2)
    fits_most_data &= path.gain < MAGNIFYING_GAIN  # With a mask or in denoising, that is no runaway.
    about_to_run_away = (high == low + 1) & (ratio < _FAR_BELOW)
    forgets = (fits_most_data | about_to_run_away | (diverged & (high == low))) & path.may_rise(problem)

    # Far above the answer, x sticks in local minima and the curve is jagged. So the path extends upwards only
    # if the choice is at its top. Any other request for a higher point ends the path.
    is_filling = missing > 1  # `missing` still counts the point that has just been solved.
    wants_higher = path.next > high
    extends = wants_higher & (path.index_of(path.lam) > high - _AT_AN_END) & ~is_filling & ~forgets

    skips = (path.next == low - 1) & (low > 1) & (high > low) & (ratio > _FAR_ABOVE)
    following = where(wants_higher, -1, path.next - skips)
    following = where(is_filling, solved - 1, following)
    following = where(forgets | extends, higher, following)
    path = path._replace(low=where(forgets, higher, low), high=where(forgets, higher, high), next=following)
    return NextMove(path, forgets | extends, where(extends, higher - high, missing - 1))


def _benefit_over_cost(path: LambdaPath, problem: ScaledProblem) -> Scalar:
    """Return the change in log(misfit) over twice that in log(m - dof), between the lowest two points.

    The ratio is 1 at the minimum of GCV, and larger above it.
    """
    (misfit, _, dof, *_), (misfit_above, _, dof_above, *_) = (
        jnp.unstack(entry(path.table, path.low + offset)) for offset in (0, 1)
    )
    benefit = (misfit_above - misfit) / safe_divisor(misfit_above + misfit)
    cost = 2 * jnp.abs(dof - dof_above) / safe_divisor(2 * problem.system.size - dof - dof_above)
    return jnp.abs(benefit) / safe_divisor(cost)
