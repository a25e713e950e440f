"""Array helpers that stay finite, in value and gradient, at zero and at extreme scales."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

Shape = tuple[int, ...]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Vector = Inexact[Array, "*shape"]
"""An element of the solution or data space. Images keep their shape."""
LinearMap = Callable[[Vector], Vector]
T = TypeVar("T")


def eps(x: Any) -> float:
    """The machine epsilon of an array or dtype."""
    return float(jnp.finfo(getattr(x, "dtype", x)).eps)


def is_single(x: Any) -> bool:
    return eps(x) > 1e-10


def real_dtype(x: Any) -> np.dtype:
    return jnp.finfo(getattr(x, "dtype", x)).dtype


def abs2(x: Vector) -> Vector:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def dot(x: Vector, y: Vector) -> Scalar:
    """The real part of x^H y."""
    return jnp.vdot(x, y, precision="highest").real


def nonzero(x: Vector) -> Vector:
    """x with 1 in place of 0, for use as a divisor."""
    return jnp.where(x == 0, 1, x)


def sqrt(x: Vector) -> Vector:
    """The square root, with value and gradient 0 wherever x <= 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def magnitude(x: Vector) -> Scalar:
    """The largest entry in size (1 for a zero array), as a constant to divide by."""
    return nonzero(lax.stop_gradient(jnp.max(jnp.abs(x))))


def headroom(x: Vector) -> Scalar | float:
    """What to divide x by before squaring it. float64 has range to spare, and is saved the pass."""
    return magnitude(x) if is_single(x) else 1.0


def norm(x: Vector) -> Scalar:
    """The 2-norm, without overflow or underflow."""
    scale = headroom(x)
    return scale * sqrt(dot(x / scale, x / scale))


def coefficients(rows: Inexact[Array, "k *shape"], x: Vector) -> Inexact[Array, " k"]:
    """The inner product of each row with x."""
    return jnp.tensordot(rows, x.conj(), x.ndim, precision="highest").conj()


def combine(y: Inexact[Array, "*j k"], rows: Inexact[Array, "k *shape"]) -> Vector:
    """The sum of y[i] * rows[i]."""
    return jnp.tensordot(y, rows, 1, precision="highest")


def scattered(shape: Shape, dtype: Any, seed: Any = 0) -> Vector:
    """A fixed test vector, with entries of size 0.5 to 1.5. A hash compiles far faster than `jax.random`."""
    h = lax.iota(jnp.uint32, math.prod(shape)) + jnp.uint32(0x9E3779B9) * (jnp.uint32(seed) + 1)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        h = (h ^ (h >> 15)) * jnp.uint32(factor)
    u = (h >> 8).astype(real_dtype(dtype)).reshape(shape) / 2**23 - 1
    x = u + jnp.where(u < 0, -0.5, 0.5)
    return x * jnp.exp(1e3j * u) if jnp.issubdtype(dtype, jnp.complexfloating) else x


def select(flag: Flag, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def constant(tree: T) -> T:
    """`tree` with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def cast(tree: T, dtype: Any) -> T:
    """`tree` with all its floating-point numbers as arrays in the precision of `dtype`."""

    def convert(x: Any) -> Any:
        if not (eqx.is_inexact_array(x) or isinstance(x, float)):
            return x
        return jnp.asarray(x, jnp.result_type(dtype, 1j) if jnp.iscomplexobj(x) else real_dtype(dtype))

    return jax.tree.map(convert, tree)


def when(flag: Flag, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if `flag`, else `otherwise`. Under vmap the work is skipped once no sample needs it."""
    return select(flag, lax.cond(eqxi.unvmap_any(flag), work, lambda: otherwise), otherwise)


def is_concrete(x: Any) -> bool:
    return not isinstance(x, jax.core.Tracer)
