"""The corner of the L-curve, for a continuous lambda and for a sequence of steps.

The L-curve plots log sqrt(x'Mx) against log |Ax - b|. Its corner separates the fits that leave signal in the residual
from those that magnify noise. For a continuous lambda, the corner is the point of greatest curvature.

The steps of `SPR` give only a polygon, whose short segments can turn sharply without being the corner. Adaptive pruning
keeps the 5, 10, 20, ... longest segments, takes two candidates from each pruned curve, and then chooses among all the
candidates.

Reference: P. C. Hansen, T. K. Jensen and G. Rodriguez, J. Comput. Appl. Math. 198, 2007.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..curves import Curve, log_derivative
from ..plumbing.arrays import Index, Scalar, safe_divisor, stop_gradient
from ..plumbing.limits import final
from ..solution import Code, Outcome, flag, worst
from .base import Norms, ParameterRule, ScoreAndSlope, StoppingRule

Points = Float[Array, "k 2"]
Mask = Bool[Array, " k"]

_FEWEST_SEGMENTS = 5
"""The most heavily pruned curve keeps this many segments. Fewer would show less of the curve's shape."""


@final
class LCurve(ParameterRule, StoppingRule):
    """Take the corner of the curve (log |Ax - b|, log sqrt(x'Mx)).

    In `Tikhonov` the corner is the point of greatest curvature, and the criterion is minus the curvature. In `SPR` the
    corner is found among all `max_steps` steps by adaptive pruning.

    Reference: P. C. Hansen, T. K. Jensen and G. Rodriguez, J. Comput. Appl. Math. 198, 2007.
    """

    needs_trace: ClassVar[bool] = False
    caution: ClassVar[Code] = Code.NO_CORNER

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        # With r = lam x'Mx / misfit and g = dlog(misfit) / dlog(lam), the tangent has the slope -1 / r, and the
        # curvature is -2 r (r + 1 - r / g) / (1 + r^2)^(3/2).
        misfit = safe_divisor(curve.misfit(lam))
        ratio = curve.penalty(lam) / misfit
        growth = log_derivative(curve.misfit, lam) / misfit
        return 2 * ratio * (ratio + 1 - ratio / safe_divisor(growth)) / (1 + ratio**2) ** 1.5

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        """Return the score and slope, with rival corners ranked by their curvature over |Ax - b| sqrt(x'Mx).

        A bend far from the origin is then not taken for the corner.
        """
        growth = log_derivative(curve.misfit, lam)
        drag = (growth / safe_divisor(curve.penalty(lam)) - growth / safe_divisor(curve.misfit(lam))) / 2
        return super().score_and_slope(curve, lam)._replace(drag=drag)

    def reach(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        return low, high  # Beyond this range the curve shrinks to a point, whose curvature means nothing.

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        lam, code = super().choose(curve, low, high)
        return lam, worst(code, flag(self.criterion(curve, lam) >= 0, self.caution))

    def pick(self, residual_norms: Norms, penalty_norms: Norms, steps: Index) -> tuple[Index, Outcome]:
        points = jnp.log(stop_gradient(jnp.stack([residual_norms, penalty_norms], 1)))
        usable = (jnp.arange(len(points)) < steps) & jnp.all(jnp.isfinite(points), 1)
        index, found = _corner(jnp.where(usable[:, None], points, 0), usable)
        return jnp.where(found, index + 1, steps).astype(steps.dtype), flag(~found, Code.NO_CORNER)


def _successor(mask: Mask) -> tuple[Array, Mask]:
    """Return, for each index, the next index in `mask`, and whether the index is in `mask` and has such a successor."""
    index = jnp.arange(len(mask))
    later = mask & (index > index[:, None])
    return jnp.argmax(later, 1), mask & jnp.any(later, 1)


def _turn(a: Points, b: Points) -> Float[Array, " k"]:
    """Return the cross product of a and b, which is negative for the clockwise turn that an L makes."""
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _corner(points: Points, usable: Mask) -> tuple[Array, Array]:
    """Return the index of the corner among the `usable` points, and whether any pruned curve has a convex turn."""
    index = jnp.arange(len(points))
    following, exists = _successor(usable)
    segments = points[following] - points
    lengths = jnp.where(exists, jnp.hypot(*segments.T), 0)
    directions = segments / safe_divisor(lengths)[:, None]
    rank = jnp.argsort(jnp.argsort(-lengths))  # The longest segment has rank 0.

    def candidates(count: Array) -> tuple[Mask, Array]:
        """Return a mask of two candidates from the `count` longest segments, and whether those make a convex turn."""
        kept = (lengths > 0) & (rank < count)
        after, paired = _successor(kept)
        turns = jnp.where(paired, _turn(directions, directions[after]), 0)
        # One candidate is the point of the sharpest turn.
        sharpest = following[jnp.argmin(turns)]
        convex = jnp.min(turns) < 0

        # The other candidate is the point nearest to where a flat segment i and a later steep segment j would meet.
        # `flat` and `steep` rank the segments, and `cost` orders the pairs by the worse of their two ranks.
        flat = jnp.argsort(jnp.argsort(jnp.where(kept, jnp.abs(directions[:, 1]), jnp.inf)))
        steep = jnp.sum(kept) - 1 - flat
        cost = (jnp.maximum(flat[:, None], steep) * len(index) + flat[:, None]) * 1.0 + steep / len(index)
        ordered = kept[:, None] & kept & (index[:, None] < index)
        i, j = jnp.unravel_index(jnp.argmin(jnp.where(ordered, cost, jnp.inf)), cost.shape)
        run = (points[i, 1] - points[j, 1]) * segments[j, 0] / safe_divisor(segments[j, 1])
        meeting = points[i].at[0].set(points[j, 0] + run)
        nearest = jnp.argmin(jnp.where(usable, jnp.hypot(*(points - meeting).T), jnp.inf))
        return ((index == sharpest) & convex) | (index == nearest), convex

    counts = _FEWEST_SEGMENTS * 2 ** jnp.arange((len(points) // _FEWEST_SEGMENTS).bit_length() + 1)
    chosen, convex = jax.vmap(candidates)(counts)
    # The first point joins the candidates, so that the earliest true candidate has a segment before it.
    chosen = jnp.any(chosen, 0).at[jnp.argmax(usable)].set(True)
    return _best_candidate(points, chosen, segments, exists), jnp.any(convex)


def _best_candidate(points: Points, chosen: Mask, segments: Points, exists: Mask) -> Array:
    """Return the index of the first convex `chosen` point after which the curve rises more than it advances.

    `segments` lead from each point of the whole curve to the next, where one `exists`.
    """
    index = jnp.arange(len(points))
    after, paired = _successor(chosen)
    onward = points[after] - points
    before = jnp.argmax(jnp.where(chosen & (index < index[:, None]), index + 1, 0), 1)
    rising = paired & (onward[:, 1] >= jnp.abs(onward[:, 0])) & (index > jnp.argmax(chosen))
    bent = rising & (_turn(onward[before], onward) <= 0)
    # If no such point is convex, the last one is taken, or else the last candidate.
    eligible = jnp.where(jnp.any(rising), rising, chosen)
    fallback = jnp.max(jnp.where(eligible, index, 0))
    # On a gentle arc the curve rises after no candidate, and all lie too early. The corner is then the first later step
    # whose own segment rises more than it advances.
    steep = exists & (segments[:, 1] >= jnp.abs(segments[:, 0])) & (index >= fallback)
    fallback = jnp.where(~jnp.any(rising) & jnp.any(steep), jnp.argmax(steep), fallback)
    return jnp.where(jnp.any(bent), jnp.argmax(bent), fallback)
