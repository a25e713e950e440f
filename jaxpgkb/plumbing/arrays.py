"""Array helpers that stay finite, in value and gradient, at zero and at extreme scales."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, UInt32

from .internals import Tracer, unvmap_any

Shape = tuple[int, ...]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
Square = Inexact[Array, "k k"]
Vector = Inexact[Array, "*shape"]
"""An element of the solution or data space. Images keep their shape."""
LinearMap = Callable[[Vector], Vector]
White = Callable[[Shape], Vector]
"""Gives new white noise at each call."""
T = TypeVar("T")


def eps(x: Any) -> float:
    """The machine epsilon of an array or dtype."""
    return float(jnp.finfo(getattr(x, "dtype", x)).eps)


def rounding_of_zero(x: Any) -> float:
    """Beside the largest, an eigenvalue or singular value below this is taken for zero."""
    return 4 * eps(x)


def is_single(x: Any) -> bool:
    return eps(x) > 1e-10


def real_dtype(x: Any) -> np.dtype:
    return jnp.finfo(getattr(x, "dtype", x)).dtype


def abs2(x: Vector) -> Vector:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def split(z: Vector) -> Vector:
    """The real and imaginary parts, on a new first axis."""
    return jnp.stack([z.real, z.imag])


def join(parts: Vector) -> Vector:
    return lax.complex(parts[0], parts[1])


def dot(x: Vector, y: Vector) -> Scalar:
    """The real part of x^H y."""
    return jnp.vdot(x, y, precision="highest").real


def safe_divisor(x: Vector) -> Vector:
    """x with 1 in place of 0, for use as a divisor."""
    return jnp.where(x == 0, 1, x)


def sqrt(x: Vector) -> Vector:
    """The square root, with value and gradient 0 wherever x <= 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def largest(x: Vector) -> Scalar:
    """The largest entry, with no derivative. x is flattened, since over two short axes LLVM compiles for seconds."""
    return jnp.max(lax.optimization_barrier(lax.stop_gradient(x).ravel()))


def mean(x: Vector) -> Scalar:
    """The mean. x is flattened for the same reason."""
    return jnp.mean(lax.optimization_barrier(x.ravel()))


def magnitude(x: Vector) -> Scalar:
    """The largest entry in size (1 for a zero array), as a constant to divide by."""
    return safe_divisor(largest(jnp.abs(x)))


def overflow_scale(x: Vector) -> Scalar | float:
    """What to divide x by before squaring it. float64 has range to spare, and needs no scaling."""
    return magnitude(x) if is_single(x) else 1.0


def norm(x: Vector) -> Scalar:
    return sqrt(dot(x, x))


def safe_norm(x: Vector) -> Scalar:
    """The 2-norm of an array in the user's units, whose squares might overflow or underflow."""
    scale = overflow_scale(x)
    return scale * norm(x / scale)


def coefficients(rows: Inexact[Array, "k *shape"], x: Vector) -> Inexact[Array, " k"]:
    """The inner product of each row with x."""
    return jnp.tensordot(rows, x.conj(), x.ndim, precision="highest").conj()


def combine(y: Inexact[Array, "*j k"], rows: Inexact[Array, "k *shape"]) -> Vector:
    """The sum of y[i] * rows[i]."""
    return jnp.tensordot(y, rows, 1, precision="highest")


def hashed(shape: Shape, seed: Any) -> UInt32[Array, "*shape"]:
    """Random bits, by the finaliser of MurmurHash3. It compiles far faster than `jax.random`."""
    seed = np.uint32(seed) if isinstance(seed, int) else seed.astype(jnp.uint32)
    h = lax.iota(jnp.uint32, math.prod(shape)) + lax.mul(np.uint32(0x9E3779B9), seed + np.uint32(1))
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        h = lax.mul(lax.bitwise_xor(h, lax.shift_right_logical(h, np.uint32(15))), np.uint32(factor))
    return h.reshape(shape)


def pseudorandom(shape: Shape, dtype: Any, seed: Any = 0) -> Vector:
    """A fixed test vector, with entries of size 0.5 to 1.5."""
    u = (hashed(shape, seed) >> 8).astype(real_dtype(dtype)) / 2**23 - 1
    x = u + jnp.where(u < 0, -0.5, 0.5)
    return x * jnp.exp(1e3j * u) if jnp.issubdtype(dtype, jnp.complexfloating) else x


def select(flag: Flag, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def row(rows: T, k: Any) -> T:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, k, 0, False, allow_negative_indices=False), rows)


def put(a: Any, k: Any, new: Any) -> Array:
    """`a.at[k].set(new)`, without the scatter that is slow to compile."""
    return lax.dynamic_update_index_in_dim(a, jnp.asarray(new).astype(a.dtype), k, 0, allow_negative_indices=False)


def write(rows: T, k: Any, new: T) -> T:
    return jax.tree.map(lambda a, b: put(a, k, b), rows, new)


def blank(rows: T) -> T:
    return jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), rows)


def zeros_from(fn: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like `fn(*args)`, which is not computed."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(lambda: fn(*args)))


def stop_gradient(tree: T) -> T:
    """`tree` with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def directional_derivative(fn: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """That of `fn` along `tangent`, which has None wherever it is zero."""
    moves = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    moving, still = eqx.partition(primal, moves)
    return jax.jvp(lambda m: fn(eqx.combine(m, still)), (moving,), (eqx.filter(tangent, moves),))[1]


def cast(tree: T, dtype: Any) -> T:
    """`tree` with all its floating-point numbers as arrays in the precision of `dtype`."""

    def convert(x: Any) -> Any:
        if not (eqx.is_inexact_array(x) or isinstance(x, float)):
            return x
        return jnp.asarray(x, jnp.result_type(dtype, 1j) if jnp.iscomplexobj(x) else real_dtype(dtype))

    return jax.tree.map(convert, tree)


def when(flag: Flag, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if `flag`, else `otherwise`. Under vmap the work is skipped once no sample needs it."""
    return select(_true_unless_batched(flag), lax.cond(unvmap_any(flag), work, lambda: otherwise), otherwise)


@jax.custom_batching.custom_vmap
def _true_unless_batched(flag: Flag) -> Flag:
    """Lets the compiler drop a selection that only a batch needs."""
    return jnp.bool_(True)


@_true_unless_batched.def_vmap
def _each_sample(size: int, batched: list[bool], flag: Flag) -> tuple[Flag, bool]:
    return flag, batched[0]


@contextlib.contextmanager
def without_debug_checks() -> Iterator[None]:
    """Suspends JAX's debugging checks. Our code broadcasts ranks, and uses NaN for unused rows of a history."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_rank_promotion("allow"):
        yield


def is_concrete(x: Any) -> bool:
    return not isinstance(x, Tracer)
