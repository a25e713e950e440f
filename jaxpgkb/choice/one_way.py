"""The regularisation path of a black-box prior, which is followed only downwards, and in short steps.

A trained prior is not convex. Its best lambda is sharp, and at half of that x can run away, since noise that A has
magnified passes for edges. Such an x stays wrong when lambda is raised again. So the path never moves up. If it needs
larger lambdas, it begins again some points higher, from the first x, and comes down to meet the points that it has.

Points are close together, to resolve the minimum. Far above it the path skips some, and their values are interpolated.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from ..plumbing.arrays import Flag, Index, Scalar, entry, safe_divisor, select, where
from ..problem.scaled import ScaledProblem
from ..rules.gcv import MAGNIFYING_GAIN
from .ladder import LambdaPath

FINE_STEP = math.log(1.4)
"""The distance between points, in log(lam). With a trained prior, one such step from the best lambda costs 0.5 dB."""
_RESTART_POINTS = 4
"""The path begins again this many points above its highest."""
_RETREAT = 2.5
"""The factor on a chosen lambda at which the solve has diverged."""
_HOPELESS = 50
"""A solve that diverges at this many times the first lambda shows a fault in the prior, which no lambda will mend."""
_FAR_ABOVE = 4
"""Above this `_gain_over_price`, the minimum is too far away for an interpolated point to move it."""
_FAR_BELOW = 0.6
"""Below this `_gain_over_price`, x is about to run away."""


class NextMove(NamedTuple):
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
    """Where to go after the point `solved`, which was the first of those that were `missing`."""
    low, high, ratio = path.low, path.high, _gain_over_price(path, problem)
    higher = jnp.minimum(high + _RESTART_POINTS, len(path.points) - 1)

    # A path that began at or near a runaway is forgotten, since its values mean nothing.
    fits_most_data = (high == low) & (entry(entry(path.points, low), 2) > problem.system.size / 2)
    fits_most_data &= path.gain < MAGNIFYING_GAIN  # With a mask or in denoising, that is no runaway.
    about_to_run_away = (high == low + 1) & (ratio < _FAR_BELOW)
    forgets = (fits_most_data | about_to_run_away | (diverged & (high == low))) & path.may_rise(problem)

    # Far above the answer, x sticks in local minima and the curve is rough. So only a choice at the top leads there.
    is_filling = missing > 1
    wants_higher = path.next > high
    extends = wants_higher & (path.index_of(path.lam) > high - 1.5) & ~is_filling & ~forgets

    skips = (path.next == low - 1) & (low > 1) & (high > low) & (ratio > _FAR_ABOVE)
    following = where(wants_higher, -1, path.next - skips)
    following = where(is_filling, solved - 1, following)
    following = where(forgets | extends, higher, following)
    path = path._replace(low=where(forgets, higher, low), high=where(forgets, higher, high), next=following)
    return NextMove(path, forgets | extends, where(extends, higher - high, missing - 1))


def _gain_over_price(path: LambdaPath, problem: ScaledProblem) -> Scalar:
    """The fall in log(misfit) over twice that in log(m - dof), between the lowest two points. GCV makes it 1."""
    (misfit, _, dof, *_), (misfit_above, _, dof_above, *_) = (
        jnp.unstack(entry(path.points, path.low + offset)) for offset in (0, 1)
    )
    gain = (misfit_above - misfit) / safe_divisor(misfit_above + misfit)
    price = 2 * jnp.abs(dof - dof_above) / safe_divisor(2 * problem.system.size - dof - dof_above)
    return jnp.abs(gain) / safe_divisor(price)
