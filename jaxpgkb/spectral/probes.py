"""Hutchinson's estimate of dof: for random signs z, z'(z - A x_z) has the mean m - dof, where x_z fits z like data.

Reference: D. A. Girard, Numer. Math. 56, 1989.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray

from ..arrays import Scalar, Shape, abs2, hashed
from .pencil import Fit, Modes, Trace

_FIRST_SEED = 16
"""Smaller seeds are taken by the test vectors of the checks and the preconditioner."""


class Probes(NamedTuple):
    z: Inexact[Array, "probes *m"]
    x: Inexact[Array, "probes *n"]


def draw_probes(
    count: int, shape: Shape, dtype: Any, observed: Bool[Array, "*m"] | None, key: PRNGKeyArray | None
) -> Inexact[Array, "probes *m"]:
    """Random signs, with zeros where a datum is masked."""
    seed = _FIRST_SEED if key is None else jax.random.bits(key, dtype=jnp.uint32)
    signs = jnp.where(hashed((count, *shape), seed) >> 31, 1, -1)
    return (signs if observed is None else signs * observed).astype(dtype)


def estimated_trace(fits: Fit, surplus: Scalar | float = 0.0) -> Trace:
    """The mean over the probes, given their fits. `surplus` is how many more signs each has than there are data."""
    modes = Modes(fits.modes.c, fits.modes.s2, fits.modes.alpha[:, None])
    return Trace(modes, abs2(fits.data) / len(fits.floor), jnp.mean(fits.floor) - surplus)
