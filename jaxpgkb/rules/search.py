"""A global search for lambda."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..plumbing.arrays import Flag, Index, Scalar, eps, safe_divisor
from ..spectral.curve import Curve

_MOST_STEPS = 60
"""Of the root finder. It takes about six, and bisection would need this many."""


class Verdict(NamedTuple):
    """A rule's criterion and its slope at one lambda."""

    value: Scalar | None
    """None stands for the integral of the slope."""
    slope: Scalar
    """It crosses zero upwards at a lambda that the rule would accept."""
    drag: Scalar | float = 0.0
    """Rival minima are ranked by their values, times the exponential of the integral of this in log(lam)."""


def minimise(
    fn: Callable[[Scalar], Verdict], curve: Curve, low: Scalar, high: Scalar, lean: Scalar | None = None
) -> tuple[Scalar, Flag]:
    """The least of the local minima in [low, high], and whether it is a true one inside the range.

    Minima are found as upward zeros of the slope, which fixes them to working precision;
    comparing values would give half the digits. With `lean`, rivals are ranked by their values times lam^-lean.
    On a curve that is true only near its `anchor`, the minimum is the first one downhill from there.
    """
    points = curve.points
    step = (jnp.log(high) - jnp.log(low)) / (points - 1)
    logs = step * jnp.arange(points, dtype=low.dtype)
    values, slopes, drags = jax.vmap(fn)(jnp.exp(jnp.log(low) + logs))
    values = step * (lax.cumsum(slopes) - slopes / 2) if values is None else values
    flat = ~(jnp.nanmax(values) - jnp.nanmin(values) > 100 * eps(values) * jnp.nanmax(jnp.abs(values)))
    drags = jnp.where(jnp.isfinite(drags), drags, 0)
    # rank = value lam^-lean exp(-integral of drag from lam up)
    ranks = values * jnp.exp(
        -step * (lax.cumsum(drags, reverse=True) - drags / 2) - (0 if lean is None else lean * logs)
    )

    # Interval i lies before point i. The two beyond the ends stand for a minimum at that end.
    # With no slope at all, as for b = 0, the upper end is the well-conditioned one.
    falling = jnp.pad((slopes < 0) | jnp.all(slopes == 0), 1, constant_values=(True, False))
    found = falling[:-1] & ~falling[1:]

    def depths(values: Float[Array, " points"]) -> Float[Array, " points+1"]:
        padded = jnp.pad(jnp.where(jnp.isnan(values), jnp.inf, values), 1, mode="edge")
        return jnp.where(found, jnp.minimum(jnp.minimum(padded[:-1], padded[1:]), jnp.finfo(values.dtype).max), jnp.inf)

    # The upper end is arbitrarily far off, so `lean` and `drag` do not count for it.
    i, plain = jnp.argmin(depths(ranks)[:-1]), depths(values)
    i = jnp.where(plain[-1] < plain[i], points, i)
    if curve.anchor is not None:
        here, index = jnp.sum(logs < jnp.log(curve.anchor / low)), jnp.arange(points + 1)
        downhill = jnp.where(
            falling[here + 1], jnp.argmax(found & (index >= here)), jnp.max(found * (index <= here) * index)
        )
        i = jnp.where(jnp.isnan(curve.anchor), i, downhill)
    inside, before = (i > 0) & (i < points), jnp.maximum(i - 1, 0)
    start = jnp.exp(jnp.log(low) + logs[before])
    ends = slopes[before], slopes[jnp.minimum(i, points - 1)]
    return start * jnp.exp(_root(lambda t: fn(start * jnp.exp(t)).slope, step * inside, *ends)), inside & ~flat


class _Bracket(NamedTuple):
    other: Scalar
    at_other: Scalar
    latest: Scalar
    at_latest: Scalar
    steps: Index

    @property
    def secant(self) -> Scalar:
        share = self.at_latest / safe_divisor(self.at_latest - self.at_other)
        return self.latest + jnp.where(jnp.isfinite(share), share, 0.5) * (self.other - self.latest)


def _root(fn: Callable[[Scalar], Scalar], width: Scalar, at_zero: Scalar, at_width: Scalar) -> Scalar:
    """The zero of `fn` in [0, width], by the regula falsi of N. Anderson and A. Bjorck, BIT 13, 1973."""

    def unfinished(b: _Bracket) -> Flag:
        return (jnp.abs(b.secant - b.latest) > eps(width) ** 0.8 * jnp.minimum(b.steps, 1)) & (b.steps < _MOST_STEPS)

    def narrow(b: _Bracket) -> _Bracket:
        # If the same end is kept again, its value is multiplied by 1 - f(t) / f(latest), or by 1/2.
        t, value = b.secant, fn(b.secant)
        crossed, damping = (value < 0) != (b.at_latest < 0), 1 - value / safe_divisor(b.at_latest)
        at_other = jnp.where(crossed, b.at_latest, b.at_other * jnp.where(damping > 0.1, damping, 0.5))
        return _Bracket(jnp.where(crossed, b.latest, b.other), at_other, t, value, b.steps + 1)

    return lax.while_loop(
        unfinished, narrow, _Bracket(jnp.zeros_like(width), at_zero, width, at_width, jnp.int32(0))
    ).secant
