"""Noise with the covariance M: R e, where R R' = M and e is white."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..plumbing.arrays import (
    Index,
    LinearMap,
    Scalar,
    Vector,
    White,
    eps,
    largest,
    norm,
    pseudorandom,
    safe_divisor,
    sqrt,
    stop_gradient,
)
from .base import Operator

_DEGREE = 300
"""Of the series for an M that does not know its root."""
SERIES_ERROR = 4e-6
"""What that series adds to the small eigenvalues of M, beside its typical one."""
_POWER_STEPS, _SAFETY = 30, 1.25
"""The power method finds the norm from below, and beyond the norm the series diverges."""


def root_product(M: Operator, white: White, dtype: Any) -> Vector:
    def exact() -> Vector:
        return M._root_product(white).astype(dtype)

    def series() -> Vector:
        return _series(M.mv, M.diagonal(), white(M.in_shape)).astype(dtype)

    known = M._has_root()
    return (exact if known else series)() if isinstance(known, bool) else lax.cond(known, exact, series)


def _series(M: LinearMap, diagonal: Vector | None, e: Vector) -> Vector:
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
