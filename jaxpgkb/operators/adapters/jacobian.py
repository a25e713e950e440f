"""The Jacobian of a JAX function, as a map that JAX can transpose, whichever modes of differentiation it has."""

import jax
import jax.numpy as jnp

from ...plumbing.arrays import LinearMap, Vector, combine, join, split
from ...plumbing.limits import require_memory
from ...plumbing.rewriting import NO_SUCH_MODE


def linearised(f: LinearMap, x: Vector) -> LinearMap:
    """v -> J(x) v. A `while_loop` has forward mode alone, and a `custom_vjp` reverse mode alone."""
    for products in (_by_forward_mode, _by_reverse_mode):
        try:
            J = products(f, x)
            jax.eval_shape(lambda v, J=J: (pair := jax.vjp(J, v))[1](pair[0]), x)
            return J
        except NO_SUCH_MODE:
            continue
    return _by_entries(f, x)


def _by_forward_mode(f: LinearMap, x: Vector) -> LinearMap:
    return jax.linearize(f, x)[1]


def _by_reverse_mode(f: LinearMap, x: Vector) -> LinearMap:
    y, pullback = jax.vjp(f, x)
    transposed = jax.linear_transpose(lambda y: pullback(y)[0], y)
    return lambda v: transposed(v)[0]


def _by_entries(f: LinearMap, x: Vector) -> LinearMap:
    """For a derivative that cannot be transposed, such as that of an adaptive ODE solver."""
    into, back = (split, join) if jnp.iscomplexobj(x) else (lambda v: v, lambda v: v)
    parts, y = into(x), jax.eval_shape(lambda x: into(f(x)), x)
    remedy = "Give f both modes of differentiation: write a while_loop as a scan, or a custom_vjp as a custom_jvp."
    require_memory(f"The {y.size} x {parts.size} Jacobian of f", y.size * parts.size, parts.dtype, remedy)
    try:
        J = jax.jacrev(lambda v: into(f(back(v))))(parts)
    except NO_SUCH_MODE:
        J = jax.jacfwd(lambda v: into(f(back(v))))(parts)
    return lambda v: back(combine(J.reshape(*y.shape, -1), into(v).ravel()))
