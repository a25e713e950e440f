"""A global search for lambda."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Scalar, eps, is_single

_POINTS = 257


def minimise(
    fn: Callable[[Scalar], tuple[Scalar, Scalar]], low: Scalar, high: Scalar, lean: Scalar | None = None
) -> tuple[Scalar, Flag]:
    """The least of the local minima in [low, high], and whether it is a true one inside the range.

    `fn` gives a value and a slope. Minima are found as upward zeros of the slope, which fixes them to
    working precision; comparing values would give half the digits. With `lean`, rival minima are ranked by
    their values times lam^-lean.
    """
    fractions = jnp.linspace(0, 1, _POINTS, dtype=low.dtype)

    def refine(span: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Flag, Flag]]:
        start, width = span
        values, slopes = jax.vmap(fn)(start * jnp.exp(width * fractions))
        # Interval i lies before point i. The two beyond the ends stand for a minimum at that end.
        # With no slope at all, as for b = 0, the upper end is the well-conditioned one.
        falling = jnp.pad((slopes < 0) | jnp.all(slopes == 0), 1, constant_values=(True, False))
        padded = jnp.pad(jnp.where(jnp.isnan(values), jnp.inf, values), 1, mode="edge")
        depth = jnp.minimum(jnp.minimum(padded[:-1], padded[1:]), jnp.finfo(values.dtype).max)
        minima = jnp.where(falling[:-1] & ~falling[1:], depth, jnp.inf)
        i = jnp.argmin(minima)
        if lean is not None:  # the upper end is arbitrarily far off, so it must win unaided
            i = jnp.where(i < _POINTS, jnp.argmin(minima[:-1] * jnp.exp(-lean * width * fractions)), i)
        inside = (i > 0) & (i < _POINTS)
        flat = ~(jnp.nanmax(values) - jnp.nanmin(values) > 100 * eps(values) * jnp.nanmax(jnp.abs(values)))
        start = start * jnp.exp(width * fractions[jnp.maximum(i - 1, 0)])
        return (start, jnp.where(inside, width / (_POINTS - 1), 0)), (start, inside, flat)

    rounds = 4 if is_single(low) else 7
    _, (found, inside, flat) = lax.scan(refine, (low, jnp.log(high) - jnp.log(low)), length=rounds)
    return found[-1], inside[0] & ~flat[0]
