"""Dense factorisations that are safe under vmap.

On an older jaxlib, two batches at once, from one program or from two devices, hang a machine with two cores. On such a
jaxlib, the samples of a batch are therefore factorised one after another.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Inexact

from .arrays import Scalar, combine, stop_gradient
from .internals import batched_lapack_hangs


def _in_turn(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Return `fn`, made to take a batch one sample at a time where needed. The arguments must carry no derivative."""

    def call(*args: Any) -> Any:
        return (jax.custom_batching.sequential_vmap(lambda *a: fn(*a)) if batched_lapack_hangs() else fn)(*args)

    return call


eigh = _in_turn(jnp.linalg.eigh)
svd = _in_turn(functools.partial(jnp.linalg.svd, full_matrices=False))
cholesky = _in_turn(jnp.linalg.cholesky)
cholesky_solve = _in_turn(lambda L, rhs: jax.scipy.linalg.cho_solve((L, True), rhs))


def solve(G: Inexact[Array, "k k"], rhs: Inexact[Array, "k *j"]) -> Inexact[Array, "k *j"]:
    """Return G^-1 rhs by LU factorisation. Unlike an SVD's, the derivative is finite at repeated singular values."""
    factors = _in_turn(jax.scipy.linalg.lu_factor)(stop_gradient(G))

    def substitute(trans: int) -> Callable[..., Any]:
        return lambda _, b: _in_turn(functools.partial(jax.scipy.linalg.lu_solve, trans=trans))(factors, b)

    return lax.custom_linear_solve(lambda x: combine(G, x), rhs, substitute(0), substitute(1))


@jax.custom_jvp
def log_determinant(G: Inexact[Array, "k k"]) -> Scalar:
    """Return log det G for a positive definite G."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(cholesky(G)).real))


@log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # d log det G = trace(G^-1 dG)
    (G,) = primals
    identity = jnp.eye(len(G), dtype=G.dtype)
    return log_determinant(G), jnp.sum(solve(G, identity).T * tangents[0]).real
