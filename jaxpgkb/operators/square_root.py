"""The square root of a semidefinite M that is known only by its products."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import (
    Index,
    LinearMap,
    Scalar,
    Shape,
    Vector,
    eps,
    largest,
    norm,
    pseudorandom,
    safe_divisor,
    sqrt,
    stop_gradient,
)

White = Callable[[Shape], Vector]
"""Gives new white noise at each call."""

_DEGREE = 300
"""Of the series. The error in M is then about 1e-6 of its norm."""
_POWER_STEPS, _SAFETY = 30, 1.25
"""The power method finds the norm from below, and beyond the norm the series diverges."""


def square_root_product(M: LinearMap, diagonal: Vector | None, e: Vector) -> Vector:
    """R e, where R = D S^(1/2), S = D^-1 M D^-1, and D^2 is the `diagonal` of M if that is known."""
    diagonal = stop_gradient(diagonal)
    D = jnp.ones((), e.real.dtype) if diagonal is None else sqrt(diagonal + eps(e) * largest(diagonal))
    D = safe_divisor(D).astype(e.real.dtype)

    def S(v: Vector) -> Vector:
        return M(v / D) / D

    def power_step(_: Index, v: Vector) -> Vector:
        return stop_gradient(S(v / safe_divisor(norm(v))))

    top = _SAFETY * safe_divisor(norm(lax.fori_loop(0, _POWER_STEPS, power_step, pseudorandom(e.shape, e.dtype))))

    # sqrt(s / top) = (2 / pi) (1 + sum_j (-1)^(j+1) 2 / (4 j^2 - 1) T_j(t)), where t = 2 s / top - 1
    def add_term(carry: tuple[Vector, Vector, Vector], weight: Scalar) -> tuple[tuple[Vector, Vector, Vector], None]:
        before, here, total = carry
        # T_{j+1} = 2 t T_j - T_{j-1}
        return (here, 4 * S(here) / top - 2 * here - before, total + weight * here), None

    j = np.arange(1, _DEGREE + 1)
    weights = jnp.asarray((-1.0) ** (j + 1) * 2 / (4 * j**2 - 1), top.dtype)
    return 2 / np.pi * jnp.sqrt(top) * D * lax.scan(add_term, (e, 2 * S(e) / top - e, e), weights)[0][2]
