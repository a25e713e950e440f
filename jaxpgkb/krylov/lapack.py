"""Dense factorisations that are safe under vmap.

Before 0.12, jaxlib's CPU kernels for a batch of matrices wait for the thread pool that they run on. Two of them
at once, from one program or from two devices, hang a machine with two cores. There, samples take turns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.scipy.linalg
import jaxlib
from jax import lax
from jaxtyping import Array, Inexact

from ..arrays import combine, constant


def _in_turn(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, for arguments that carry no derivative."""

    def call(*args: Any) -> Any:
        hangs = tuple(map(int, jaxlib.__version__.split(".")[:2])) < (0, 12) and jax.default_backend() == "cpu"
        return (jax.custom_batching.sequential_vmap(lambda *a: fn(*a)) if hangs else fn)(*args)

    return call


eigh = _in_turn(jax.numpy.linalg.eigh)
svd = _in_turn(functools.partial(jax.numpy.linalg.svd, full_matrices=False))
cholesky = _in_turn(jax.numpy.linalg.cholesky)
cholesky_solve = _in_turn(lambda L, rhs: jax.scipy.linalg.cho_solve((L, True), rhs))


def solve(G: Inexact[Array, "k k"], rhs: Inexact[Array, "k *j"]) -> Inexact[Array, "k *j"]:
    """G^-1 rhs. Unlike an SVD's, its derivative is finite at repeated singular values."""
    factors = _in_turn(jax.scipy.linalg.lu_factor)(constant(G))

    def substitute(trans: int) -> Callable[..., Any]:
        return lambda _, b: _in_turn(functools.partial(jax.scipy.linalg.lu_solve, trans=trans))(factors, b)

    return lax.custom_linear_solve(lambda x: combine(G, x), rhs, substitute(0), substitute(1))
