"""A global search for lambda.

The three kinds of rule, one per solver. Subclass one to write a rule of your own.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..curves import Curve, log_derivative
from ..linear.gsvd import Projected
from ..plumbing.arrays import Flag, Index, Scalar, clip, dot, entry, eps, literal, where
from ..solution import Code, Outcome, flag

_STENCIL = 4
"""The points through which the root is interpolated, on a second grid that fills one step of the first."""


OnGrid = Float[Array, " points"]
OnSteps = Bool[Array, " points+1"]


class ScoreAndSlope(NamedTuple):
    """A rule's criterion and its slope at one lambda."""

    value: Scalar | None
    """None stands for the integral of the slope."""
    slope: Scalar
    """It crosses zero upwards at a lambda that the rule would accept."""
    drag: Scalar | float = 0.0
    """Rival minima are ranked by their values, times the exponential of the integral of this in log(lam)."""


def minimise(
    fn: Callable[[Scalar], ScoreAndSlope], curve: Curve, low: Scalar, high: Scalar, bias: Scalar | None = None
) -> tuple[Scalar, Flag]:
    """The least of the local minima in [low, high], and whether it is a true one inside the range.

    Minima are found as upward zeros of the slope, since comparing values would give half the digits. With `bias`,
    rivals are ranked by their values times lam^-lean. On a curve that is true only near its `anchor`, the minimum is
    the first one downhill from there.
    """

    def narrow(interval: tuple[Scalar, Scalar], points: int) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Flag]]:
        """From the start and the width of an interval in log(lam), the step of its grid that holds the minimum."""
        start, step = interval[0], interval[1] / (points - 1)
        logs = start + step * np.arange(points, dtype=low.dtype)
        scores = jax.vmap(fn)(jnp.exp(logs))
        falling, minima = _minima(scores.slope)
        i, flat = _best_step(scores, minima, step, bias)
        if curve.anchor is not None:
            i = where(jnp.isnan(curve.anchor), i, _downhill(falling, minima, logs < jnp.log(curve.anchor)))
        inside, before = (i > 0) & (i < points), jnp.maximum(i - 1, 0).astype(low.dtype)
        root = start + step * (before + inside * _crossing(scores.slope, before))
        return (start + step * before, step * inside), (root, inside & ~flat)

    def twice(interval: tuple[Scalar, Scalar], points: int) -> tuple[Scalar, Flag]:
        roots, inside = lax.scan(lambda interval, _: narrow(interval, points), interval, length=2)[1]
        return jnp.exp(entry(roots, 1)), entry(inside, 0)

    whole = jnp.log(low), jnp.log(high) - jnp.log(low)
    if curve.fine_points is None:
        return twice(whole, curve.points)
    step, (_, inside) = narrow(whole, curve.points)
    return twice(step, curve.fine_points)[0], inside


def _minima(slopes: OnGrid) -> tuple[Bool[Array, " points+2"], OnSteps]:
    """Where the criterion falls; and the steps with a minimum.

    Step i lies before point i. The two beyond the ends stand for a minimum at that end. With no slope at all, as for
    b = 0, the upper end is the well-conditioned one.
    """
    falling = lax.concatenate([np.ones(1, bool), (slopes < 0) | jnp.all(slopes == 0), np.zeros(1, bool)], 0)
    return falling, falling[:-1] & ~falling[1:]


def _best_step(scores: Any, minima: OnSteps, step: Scalar, bias: Scalar | None) -> tuple[Index, Flag]:
    """The step with the least minimum, and whether the criterion is flat."""
    values, slopes, drags = scores
    values = step * (lax.cumsum(slopes) - slopes / 2) if values is None else values
    known = ~jnp.isnan(values)
    most, values = jnp.max(where(known, values, -np.inf)), where(known, values, np.inf)
    least = jnp.min(values)
    flat = ~(most - least > 100 * eps(values) * jnp.maximum(most, -least))

    # rank = value lam^-lean exp(-integral of drag from lam up)
    drags = where(jnp.isfinite(drags), drags, 0)
    exponents = lax.cumsum(drags, reverse=True) - drags / 2
    if bias is not None:
        exponents += bias * np.arange(len(values), dtype=step.dtype)
    both = jnp.stack([values * jnp.exp(-step * exponents), values])
    both = jnp.concatenate([both[:, :1], jnp.minimum(both[:, :-1], both[:, 1:]), both[:, -1:]], 1)
    ranks, plain = jnp.unstack(where(minima, jnp.minimum(both, jnp.finfo(step.dtype).max), np.inf))
    # The upper end is arbitrarily far off, so `bias` and `drag` do not count for it.
    i = lax.argmin(ranks[:-1], 0, np.int32)
    return where(entry(plain, len(values)) < entry(plain, i), len(values), i), flat


def _downhill(falling: Bool[Array, " points+2"], minima: OnSteps, below_anchor: Bool[Array, " points"]) -> Index:
    index, here = np.arange(len(minima), dtype=np.int32), jnp.sum(below_anchor, dtype=np.int32)
    above = lax.argmax(minima & (index >= here), 0, np.int32)
    below = jnp.max(index * (minima & (index <= here)))
    return where(entry(falling, here + 1), above, below)


def _crossing(slopes: OnGrid, before: Scalar) -> Scalar:
    """The share of the step after point `before` at which the slope is zero, by inverse interpolation."""
    first = clip(before - (_STENCIL // 2 - 1), 0, len(slopes) - _STENCIL)
    f = lax.dynamic_slice_in_dim(slopes, first.astype(np.int32), _STENCIL, allow_negative_indices=False)
    # Lagrange: t(0) = sum over i of t_i prod over j != i of f_j / (f_j - f_i)
    weights = jnp.prod(where(np.eye(_STENCIL, dtype=bool), 1, f / (f - f[:, None])), 1)
    share = dot(weights, first - before + np.arange(_STENCIL, dtype=f.dtype))
    return where(jnp.isnan(share), 0.5, clip(share, 0, 1))


Norms = Float[Array, " max_steps"]


class Rule(eqx.Module):
    def valid(self) -> Any:
        """Whether the rule's numbers make sense. Asked at run time, since they may be traced."""
        return True

    @property
    def known(self) -> Scalar | None:
        """Lambda, if the rule has it before it sees any data."""
        return None

    def in_units_of(self, lam: Scalar) -> Self:
        """The rule for a problem whose lambda is counted in multiples of `lam`."""
        return self


class StoppingRule(Rule):
    """For `SPR`: picks a step. Entry k - 1 of each array belongs to step k."""

    def stop(self, residual_norms: Norms, penalty_norms: Norms, step: Index) -> Flag:
        """Whether to take no further step."""
        return jnp.bool_(False)

    def pick(self, residual_norms: Norms, penalty_norms: Norms, steps: Index) -> tuple[Index, Outcome]:
        """The step to return, out of the `steps` taken, and the outcome."""
        return steps, flag(~self.stop(residual_norms, penalty_norms, steps), Code.STOP_NOT_MET)

    def score(self, residual_norm: Scalar) -> Scalar:
        """What `Solution.criterion` reports."""
        return residual_norm


class HybridRule(Rule):
    """For `Hybrid`: sets lambda at each step, and says when it has settled."""

    @property
    def trusts_exhaustion(self) -> bool:
        """Whether the answer is final once the subspace has stopped growing, though the rule has not stopped."""
        return True

    @abc.abstractmethod
    def start(self, lam: Scalar) -> Any:
        """The rule's memory before step 1: a pytree of floats. `lam` is a first guess."""

    @abc.abstractmethod
    def update(self, memory: Any, problem: Projected) -> tuple[Any, Scalar, Scalar, Flag]:
        """The new memory, this step's lambda, the criterion there, and whether to stop."""


class ParameterRule(Rule):
    """For `Tikhonov`: lambda is the global minimiser of `criterion`, the one method that a subclass needs."""

    needs_trace: ClassVar[bool] = True
    """Set to False if the criterion does not use `curve.dof`, to save its cost."""
    order: ClassVar[int] = 3
    """How many derivatives of x in lambda the gradient needs: 2 if the criterion differentiates nothing."""
    assumes_white: ClassVar[bool] = False
    """Set to True for a caution when the residual is plainly not white noise."""
    thoroughness: ClassVar[int] = 1
    """The factor on the data that the automatic probes hold."""
    caution: ClassVar[Code] = Code.FLAT_CRITERION
    """The outcome when there is no minimum inside the range."""
    _is_likelihood: ClassVar[bool] = False
    """Whether the criterion is minus a log likelihood per datum. It then needs the curve's `normalisation`."""
    _takes_several_lambdas: ClassVar[bool] = False
    """Whether it can serve `Penalties`."""
    _takes_held_out: ClassVar[bool] = False
    """Whether it has a use for the curve's `held_out`."""

    @abc.abstractmethod
    def criterion(self, curve: Curve, lam: Scalar) -> Scalar: ...

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        """What the search compares: the criterion, or an increasing function of it that cannot overflow."""
        return self.criterion(curve, lam)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        """The optimality condition: it crosses zero upwards at the lambda wanted."""
        return log_derivative(lambda lam: self.objective(curve, lam), lam)

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        return ScoreAndSlope(self.objective(curve, lam), self.slope(curve, lam))

    def probe_key(self) -> PRNGKeyArray | None:
        """The key for estimating traces; None for the fixed default."""
        return None

    def probe_count(self) -> int | None:
        """How many probes to estimate them from; None for the automatic number."""
        return None

    def _parts(self) -> list["ParameterRule"]:
        """Itself, and any rule that it holds."""
        return [self]

    def _with_nullity(self, nullity: Scalar) -> Self:
        """A likelihood that knows the dimension of M's null space."""
        return eqx.tree_at(lambda rule: rule.nullity, self, nullity)

    def reach(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """The range to search, given the extreme squared generalised singular values."""
        margin = eps(low) ** 0.5
        return low * margin, high / margin

    def bias(self, curve: Curve) -> Scalar | None:
        """How far to favour the larger lambda among rival minima of a positive objective, as a power of lambda."""
        return None

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        lam, inside = minimise(functools.partial(self.score_and_slope, curve), curve, low, high, self.bias(curve))
        return lam, flag(~inside, self.caution)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        """A caution about `lam`, if any. It is called only where the curve is exact all the way down to `low`."""
        return literal(Code.SUCCESS)


class ProbingRule(ParameterRule):
    """A rule with the fields `key` and `probes`, by which the user sets the estimate of a trace."""

    key: eqx.AbstractVar[PRNGKeyArray | None]
    probes: eqx.AbstractVar[int | None]
    assumes_white: ClassVar[bool] = True

    def probe_key(self) -> PRNGKeyArray | None:
        return self.key

    def probe_count(self) -> int | None:
        return self.probes
