"""log det(A'A + lam M) - log det(lam M), from probes. The second determinant is over the range of M alone.

Its slope in log(lam) is p - dof, where p is the dimension of M's null space, and as lam grows it tends to the log
determinant of A'A on that null space. So it is an integral of dof, which probes estimate with little variance.
Lanczos quadrature on each determinant by itself would need to know the null space, and converge as slowly as CG with
no preconditioner.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..arrays import Scalar, constant, dot, eps, nonzero
from ..model.system import System, balance

_NODES = 12
"""Of the Gauss rule in log(lam). The poles of dof lie pi off the real axis, so this many cover 15 decades to 1%."""
_CEILING = -0.65
"""The power of eps, times the lambda that balances A and M, at which the integral ends. CG still works there."""
_LEAST_SPAN = 100
"""The factor by which that end is above lam at least."""

Fits = Inexact[Array, "probes *n"]


def ceiling(system: System, lam: Scalar | float = 0.0) -> Scalar:
    """The lambda at which whatever is still fitted counts as the null space of M.

    It has its true derivative, so that the gradient is that of the quadrature as computed.
    """
    scale = balance(system.A, system.M, system.b.dtype)
    return jnp.maximum(scale * eps(scale) ** _CEILING, _LEAST_SPAN * lam)


def estimated_nullity(system: System, fits: Fits) -> Scalar:
    """trace(H^2), given the fits of the probes at the `ceiling`. It tends to p faster than dof = trace(H) does."""
    images = jax.vmap(system.A.mv)(fits)
    return dot(images, images) / len(fits)


def estimated_log_determinant(
    system: System, lam: Scalar, trace: Callable[[Scalar], tuple[Scalar, Fits]]
) -> tuple[Scalar, Scalar]:
    """It, and p. `trace` gives dof at a lambda, with its derivatives, and the fits of the probes there."""
    places, weights = (v.astype(lam.dtype) / 2 for v in np.polynomial.legendre.leggauss(_NODES))
    span = jnp.log(ceiling(system, lam) / lam)

    def node(_: Fits, place: Scalar) -> tuple[Fits, Scalar]:
        dof, fits = trace(lam * jnp.exp(span * place))
        return constant(fits), dof

    fits, dofs = lax.scan(node, jnp.zeros_like(jax.eval_shape(trace, lam)[1]), jnp.append(places + 0.5, 1))
    seen = estimated_nullity(system, fits)
    p = dofs[-1] + constant(seen - dofs[-1])  # the two move alike, and the derivative of dof takes no solve
    gain = nonzero(seen) / nonzero(dot(fits, fits) / len(fits))
    # Beyond the ceiling dof - p falls as 1 / lam. The gain of A on the null space is taken to be even.
    return span * dot(weights, dofs[:-1] - p) + (dofs[-1] - p) + p * jnp.log(gain), p
