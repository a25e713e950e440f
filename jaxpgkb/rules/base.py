"""The base classes of the rules, and the search for the lambda that minimises a criterion.

Each solver has its own kind of rule: `ParameterRule` for `Tikhonov`, `StoppingRule` for `SPR`, and `HybridRule` for
`Hybrid`. Subclass one to write a rule of your own.

`minimise` evaluates a criterion and its slope on a grid in log(lam). A cell of the grid holds a local minimum if the
slope crosses zero upwards in it. The cell with the best minimum is covered by a finer grid, and the zero of the slope
is found there by inverse interpolation. Cell i lies just before point i, and one more cell beyond each end of the grid
stands for a minimum at that end.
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
"""The zero of the slope is interpolated through this many points of the finer grid."""

OnGrid = Float[Array, " points"]
OnCells = Bool[Array, " points+1"]
Norms = Float[Array, " max_steps"]


class ScoreAndSlope(NamedTuple):
    """A rule's criterion and its slope at one lambda."""

    value: Scalar | None
    """The value of the criterion may be None, which stands for the integral of the slope."""
    slope: Scalar
    """The slope crosses zero upwards at a lambda that the rule would accept."""
    drag: Scalar | float = 0.0
    """Rival minima are ranked by their values, times the exponential of the integral of `drag` in log(lam)."""


def minimise(
    fn: Callable[[Scalar], ScoreAndSlope], curve: Curve, low: Scalar, high: Scalar, bias: Scalar | None = None
) -> tuple[Scalar, Flag]:
    """Return the lambda of the least local minimum in [low, high], and whether it is a true one inside the range.

    Minima are found as upward zeros of the slope, since comparing values would give half the digits. With `bias`,
    rivals are ranked by their values times lam^-bias. On a curve that is accurate only near its `anchor`, the minimum
    is the first one downhill from there.
    """

    def narrow(interval: tuple[Scalar, Scalar], points: int) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Flag]]:
        """Return the cell of a grid that holds the minimum, the log(lam) of that minimum, and whether it is inside.

        The grid covers `interval`. The interval and the cell are each a start and a width in log(lam).
        """
        start = interval[0]
        step = interval[1] / (points - 1)
        logs = start + step * np.arange(points, dtype=low.dtype)
        scores = jax.vmap(fn)(jnp.exp(logs))
        falling, minima = _minima(scores.slope)
        i, flat = _best_cell(scores, minima, step, bias)
        if curve.anchor is not None:
            i = where(jnp.isnan(curve.anchor), i, _downhill(falling, minima, logs < jnp.log(curve.anchor)))
        inside = (i > 0) & (i < points)
        before = jnp.maximum(i - 1, 0).astype(low.dtype)
        root = start + step * (before + inside * _crossing(scores.slope, before))
        return (start + step * before, step * inside), (root, inside & ~flat)

    def narrow_twice(interval: tuple[Scalar, Scalar], points: int) -> tuple[Scalar, Flag]:
        roots, inside = lax.scan(lambda interval, _: narrow(interval, points), interval, length=2)[1]
        return jnp.exp(entry(roots, 1)), entry(inside, 0)

    whole = jnp.log(low), jnp.log(high) - jnp.log(low)
    if curve.fine_points is None:
        return narrow_twice(whole, curve.points)
    cell, (_, inside) = narrow(whole, curve.points)
    return narrow_twice(cell, curve.fine_points)[0], inside


def _minima(slopes: OnGrid) -> tuple[Bool[Array, " points+2"], OnCells]:
    """Return the points at which the criterion falls, padded at both ends, and the cells that hold a minimum.

    With no slope at all, as for b = 0, the minimum is put at the upper end, where the problem is well conditioned.
    """
    falling = lax.concatenate([np.ones(1, bool), (slopes < 0) | jnp.all(slopes == 0), np.zeros(1, bool)], 0)
    return falling, falling[:-1] & ~falling[1:]


def _best_cell(scores: Any, minima: OnCells, step: Scalar, bias: Scalar | None) -> tuple[Index, Flag]:
    """Return the index of the cell with the best minimum, and whether the criterion is flat."""
    values, slopes, drags = scores
    values = step * (lax.cumsum(slopes) - slopes / 2) if values is None else values
    known = ~jnp.isnan(values)
    most = jnp.max(where(known, values, -np.inf))
    values = where(known, values, np.inf)
    least = jnp.min(values)
    flat = ~(most - least > 100 * eps(values) * jnp.maximum(most, -least))

    # rank = value lam^-bias exp(-integral of drag from lam up)
    drags = where(jnp.isfinite(drags), drags, 0)
    exponents = lax.cumsum(drags, reverse=True) - drags / 2
    if bias is not None:
        exponents += bias * np.arange(len(values), dtype=step.dtype)
    both = jnp.stack([values * jnp.exp(-step * exponents), values])
    # A cell takes the lesser of the values at its two ends.
    both = jnp.concatenate([both[:, :1], jnp.minimum(both[:, :-1], both[:, 1:]), both[:, -1:]], 1)
    ranks, unbiased = jnp.unstack(where(minima, jnp.minimum(both, jnp.finfo(step.dtype).max), np.inf))
    # The upper end is arbitrarily far off, so `bias` and `drag` do not count for it.
    i = lax.argmin(ranks[:-1], 0, np.int32)
    return where(entry(unbiased, len(values)) < entry(unbiased, i), len(values), i), flat


def _downhill(falling: Bool[Array, " points+2"], minima: OnCells, below_anchor: Bool[Array, " points"]) -> Index:
    """Return the index of the first cell with a minimum that lies downhill from the anchor."""
    index = np.arange(len(minima), dtype=np.int32)
    here = jnp.sum(below_anchor, dtype=np.int32)
    above = lax.argmax(minima & (index >= here), 0, np.int32)
    below = jnp.max(index * (minima & (index <= here)))
    return where(entry(falling, here + 1), above, below)


def _crossing(slopes: OnGrid, before: Scalar) -> Scalar:
    """Return the fraction of the cell after point `before` at which the slope is zero, by inverse interpolation."""
    first = clip(before - (_STENCIL // 2 - 1), 0, len(slopes) - _STENCIL)
    f = lax.dynamic_slice_in_dim(slopes, first.astype(np.int32), _STENCIL, allow_negative_indices=False)
    # Lagrange: t(0) = sum over i of t_i prod over j != i of f_j / (f_j - f_i)
    weights = jnp.prod(where(np.eye(_STENCIL, dtype=bool), 1, f / (f - f[:, None])), 1)
    share = dot(weights, first - before + np.arange(_STENCIL, dtype=f.dtype))
    return where(jnp.isnan(share), 0.5, clip(share, 0, 1))


class Rule(eqx.Module):
    """The methods that all kinds of rule share."""

    def valid(self) -> Any:
        """Return whether the rule's numbers make sense. The test is made at run time, since they may be traced."""
        return True

    @property
    def known(self) -> Scalar | None:
        """The lambda that the rule has before it sees any data, or None if lambda has to be chosen."""
        return None

    def in_units_of(self, lam: Scalar) -> Self:
        """Return the rule for a problem whose lambda is counted in multiples of `lam`."""
        return self


class StoppingRule(Rule):
    """A rule that picks the step at which `SPR` stops. Entry k - 1 of each array of norms belongs to step k."""

    def stop(self, residual_norms: Norms, penalty_norms: Norms, step: Index) -> Flag:
        """Return whether to take no further step."""
        return jnp.bool_(False)

    def pick(self, residual_norms: Norms, penalty_norms: Norms, steps: Index) -> tuple[Index, Outcome]:
        """Return the chosen step, out of the `steps` taken, and the outcome."""
        return steps, flag(~self.stop(residual_norms, penalty_norms, steps), Code.STOP_NOT_MET)

    def score(self, residual_norm: Scalar) -> Scalar:
        """Return the value that `Solution.criterion` reports."""
        return residual_norm


class HybridRule(Rule):
    """A rule that sets lambda at each step of `Hybrid`, and says when the steps have converged."""

    @property
    def trusts_exhaustion(self) -> bool:
        """Whether the answer is final once the subspace has stopped growing, though the rule has not stopped."""
        return True

    @abc.abstractmethod
    def start(self, lam: Scalar) -> Any:
        """Return the rule's memory before step 1, as a pytree of floats. `lam` is a first guess."""

    @abc.abstractmethod
    def update(self, memory: Any, problem: Projected) -> tuple[Any, Scalar, Scalar, Flag]:
        """Return the new memory, this step's lambda, the criterion at that lambda, and whether to stop."""


class ParameterRule(Rule):
    """A rule for `Tikhonov`. Lambda is the global minimiser of `criterion`, the one method that a subclass needs."""

    needs_trace: ClassVar[bool] = True
    """Set `needs_trace` to False if the criterion does not use `curve.dof`, to save the cost of that trace."""
    order: ClassVar[int] = 3
    """The gradient needs this many derivatives of x in lambda. Two are enough if the criterion differentiates
    nothing."""
    assumes_white: ClassVar[bool] = False
    """Set `assumes_white` to True to get a caution when the residual is clearly not white noise."""
    thoroughness: ClassVar[int] = 1
    """The total number of entries in the automatic probes is multiplied by this factor."""
    caution: ClassVar[Code] = Code.FLAT_CRITERION
    """The solve reports this outcome when there is no minimum inside the range."""
    _is_likelihood: ClassVar[bool] = False
    """A likelihood has minus the log likelihood per datum as its criterion, and needs the curve's `normalisation`."""
    _takes_several_lambdas: ClassVar[bool] = False
    """A rule with this flag can supply the several lambdas of `Penalties`."""
    _takes_held_out: ClassVar[bool] = False
    """A rule with this flag uses the curve's `held_out`."""

    @abc.abstractmethod
    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        """Return the value to be minimised, at `lam`."""

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        """Return what the search compares: the criterion, or an increasing function of it that cannot overflow."""
        return self.criterion(curve, lam)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        """Return the optimality condition, which crosses zero upwards at the lambda wanted."""
        return log_derivative(lambda lam: self.objective(curve, lam), lam)

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        """Return `objective` and `slope` together, for the search."""
        return ScoreAndSlope(self.objective(curve, lam), self.slope(curve, lam))

    def probe_key(self) -> PRNGKeyArray | None:
        """Return the key for estimating traces, or None for the fixed default."""
        return None

    def probe_count(self) -> int | None:
        """Return the number of probes for estimating traces, or None for the automatic number."""
        return None

    def _parts(self) -> list["ParameterRule"]:
        """Return this rule, and any rule that it holds."""
        return [self]

    def _with_nullity(self, nullity: Scalar) -> Self:
        """Return a copy of a likelihood rule that knows the dimension of M's null space."""
        return eqx.tree_at(lambda rule: rule.nullity, self, nullity)

    def reach(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """Return the range of lambda to search, given the extreme squared generalised singular values."""
        margin = eps(low) ** 0.5
        return low * margin, high / margin

    def bias(self, curve: Curve) -> Scalar | None:
        """Return the power of lambda by which the larger of rival minima of a positive objective is favoured, or
        None."""
        return None

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        """Return the chosen lambda in [low, high], and the outcome."""
        lam, inside = minimise(functools.partial(self.score_and_slope, curve), curve, low, high, self.bias(curve))
        return lam, flag(~inside, self.caution)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        """Return a caution if the data are too few to choose `lam`. The curve must be exact down to `low`."""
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
