"""Array helpers that stay finite, in value and gradient, at zero and at extreme scales."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float, Inexact, Int, UInt32

from .internals import Tracer, unvmap_any

Shape = tuple[int, ...]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
Square = Inexact[Array, "k k"]
Vector = Inexact[Array, "*shape"]
"""A vector is an element of the solution space or the data space. Images keep their shape."""
LinearMap = Callable[[Vector], Vector]
White = Callable[[Shape], Vector]
"""A source of noise gives new white noise of the given shape at each call."""
T = TypeVar("T")


def eps(x: Any) -> float:
    """Return the machine epsilon of an array or dtype."""
    return float(jnp.finfo(getattr(x, "dtype", x)).eps)


def rounding_of_zero(x: Any) -> float:
    """Return the size, relative to the largest, below which an eigenvalue or singular value is taken for zero."""
    return 4 * eps(x)


def is_single(x: Any) -> bool:
    return eps(x) > 1e-10


def real_dtype(x: Any) -> np.dtype:
    return jnp.finfo(getattr(x, "dtype", x)).dtype


def abs2(x: Vector) -> Vector:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def split(z: Vector) -> Vector:
    """Return the real and imaginary parts, on a new first axis."""
    return jnp.stack([z.real, z.imag])


def join(parts: Vector) -> Vector:
    return lax.complex(parts[0], parts[1])


def dot(x: Vector, y: Vector) -> Scalar:
    """Return the real part of x^H y."""
    return jnp.tensordot(x.conj(), y, x.ndim, precision="highest").real


def where(flag: Any, yes: Any, no: Any) -> Array:
    """Return what `jnp.where` would, in a third of the equations: a number becomes a literal, and nothing is called."""
    if jax.typeof(yes).weak_type and jax.typeof(no).weak_type:  # The result must stay weakly typed too.
        return jnp.where(flag, yes, no)
    dtype = jnp.result_type(yes, no)
    shape = jnp.broadcast_shapes(*map(jnp.shape, (flag, yes, no)))

    def full(v: Any) -> Any:
        v = v.astype(dtype) if isinstance(v, jax.Array) else np.asarray(v, dtype)
        return v if v.shape == shape else jnp.broadcast_to(v, shape)

    return lax.select(flag if jnp.shape(flag) in ((), shape) else jnp.broadcast_to(flag, shape), full(yes), full(no))


def clip(x: Any, low: Any, high: Any) -> Array:
    return jnp.minimum(jnp.maximum(x, low), high)


def safe_divisor(x: Vector) -> Vector:
    """Return x with 1 in place of 0, for use as a divisor."""
    return (x or 1.0) if isinstance(x, float) else where(x == 0, 1, x)


@jax.custom_jvp
def sqrt(x: Vector) -> Vector:
    """Return the square root, with value and gradient 0 wherever x <= 0."""
    return jnp.sqrt(jnp.maximum(x, 0))


@jax.custom_jvp
def _root_of_squares(x: Vector) -> Vector:
    """Return `sqrt(x)` for an x that cannot be negative, which saves an equation in each of a program's many norms."""
    return jnp.sqrt(x)


def _root_change(change: Vector, root: Vector, _: Vector) -> Vector:
    return 0.5 / where(root == 0, np.inf, root) * change


sqrt.defjvps(_root_change)
_root_of_squares.defjvps(_root_change)


@jax.custom_jvp
def rsqrt(x: Vector) -> Vector:
    """Return 1 / sqrt(x), in a form that XLA vectorises on a CPU. XLA's own rsqrt takes eight times as long."""
    x = jnp.minimum(x, jnp.finfo(x.dtype).max)
    return jnp.sqrt(x) / x


@rsqrt.defjvp
def _rsqrt_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
    value = rsqrt(*primals)
    return value, -0.5 * value**3 * tangents[0]


def largest(x: Vector) -> Scalar:
    """Return the largest entry, with no derivative. Unless x is flattened, two short axes take seconds to compile."""
    return jnp.max(lax.optimization_barrier(stop_gradient(x).ravel()))


def mean(x: Vector) -> Scalar:
    """Return the mean. The array is flattened, since LLVM takes seconds to compile a reduction over two short axes."""
    return jnp.sum(lax.optimization_barrier(x.ravel())) / x.size


def magnitude(x: Vector) -> Scalar:
    """Return the largest absolute value (1 for a zero array), as a constant to divide by."""
    return safe_divisor(largest(jnp.abs(x)))


def overflow_scale(x: Vector) -> Scalar | float:
    """Return what to divide x by before squaring it. In float64 there is range to spare, and the result is 1."""
    return magnitude(x) if is_single(x) else 1.0


def norm(x: Vector) -> Scalar:
    return _root_of_squares(dot(x, x))


def safe_norm(x: Vector) -> Scalar:
    """Return the 2-norm of an array in the user's units, whose squares might overflow or underflow."""
    scale = overflow_scale(x)
    return scale * norm(x / scale)


def coefficients(rows: Inexact[Array, "k *shape"], x: Vector) -> Inexact[Array, " k"]:
    """Return the inner product of each row with x."""
    return jnp.tensordot(rows, x.conj(), x.ndim, precision="highest").conj()


def combine(y: Inexact[Array, "*j k"], rows: Inexact[Array, "k *shape"]) -> Vector:
    """Return the sum of y[i] * rows[i]."""
    return jnp.tensordot(y, rows, 1, precision="highest")


def hashed(shape: Shape, seed: Any) -> UInt32[Array, "*shape"]:
    """Return random bits, by the finaliser of MurmurHash3, which compiles far faster than `jax.random`."""
    if isinstance(seed, int):
        offset = np.uint32(0x9E3779B9 * (seed + 1) % 2**32)
    else:
        offset = np.uint32(0x9E3779B9) * (seed.astype(np.uint32) + np.uint32(1))
    h = lax.iota(jnp.uint32, math.prod(shape)) + offset
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        h = lax.mul(lax.bitwise_xor(h, lax.shift_right_logical(h, np.uint32(15))), np.uint32(factor))
    return h.reshape(shape)


def pseudorandom(shape: Shape, dtype: Any, seed: Any = 0) -> Vector:
    """Return a fixed test vector, with entries of size 0.5 to 1.5."""
    u = lax.shift_right_logical(hashed(shape, seed), np.uint32(8)).astype(real_dtype(dtype)) / 2**23 - 1
    x = u + 0.5 * lax.sign(u)
    return x * jnp.exp(1e3j * u) if jnp.issubdtype(dtype, jnp.complexfloating) else x


def literal(value: Any, dtype: Any = None) -> Any:
    """Return a strongly typed constant, by default int32 for an int. Unlike `jnp.asarray`, this traces no equation."""
    return np.asarray(value, dtype or (np.int32 if np.asarray(value).dtype.kind == "i" else None))[()]


def select(flag: Flag, yes: T, no: T) -> T:
    """Return the pytree `yes` if `flag` is true, and otherwise `no`."""
    return jax.tree.map(lambda a, b: where(flag, a, b), yes, no)


def entry(a: Any, k: Any, axis: int = 0) -> Array:
    """Return `a[k]` along `axis`, in fewer equations than indexing.

    The index must not be negative. A traced index beyond the end gives the last entry.
    """
    if isinstance(k, int):
        return lax.index_in_dim(a, k, axis, False)
    return lax.dynamic_index_in_dim(a, k, axis, False, allow_negative_indices=False)


def row(rows: T, k: Any) -> T:
    """Return row k of each array in a pytree."""
    return jax.tree.map(lambda a: entry(a, k), rows)


def put(a: Any, k: Any, new: Any) -> Array:
    """Return `a.at[k].set(new)`, without the scatter that is slow to compile."""
    return lax.dynamic_update_index_in_dim(a, jnp.asarray(new).astype(a.dtype), k, 0, allow_negative_indices=False)


def write(rows: T, k: Any, new: T) -> T:
    """Return the pytree `rows` with row k of each array replaced from `new`."""
    return jax.tree.map(lambda a, b: put(a, k, b), rows, new)


def blank(rows: T) -> T:
    """Return zeros shaped like one row of each array in a pytree."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), rows)


def zeros_from(fn: Callable[..., T], *args: Any) -> T:
    """Return zeros shaped like `fn(*args)`, which is not computed."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(lambda: fn(*args)))


def stop_gradient(tree: T) -> T:
    """Return `tree` with no derivative flowing through its arrays, in one equation however many arrays there are."""
    leaves, structure = jax.tree.flatten(tree)
    moving = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf) and not is_concrete(leaf)]
    for i, leaf in zip(moving, _constant(*(leaves[i] for i in moving)) if moving else (), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(structure, leaves)


def only_derivative(x: Vector) -> Vector:
    """Return zero, with the derivative of x."""
    return x - stop_gradient(x)


@jax.custom_jvp
def _constant(*arrays: Array) -> tuple[Array, ...]:
    return arrays


@functools.partial(_constant.defjvp, symbolic_zeros=True)
def _constant_jvp(primals: Any, _: Any) -> tuple[Any, Any]:
    return _constant(*primals), tuple(zero_from_primal(v, symbolic_zeros=True) for v in primals)


def directional_derivative(fn: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """Return the derivative of `fn` at `primal` along `tangent`, which has None wherever it is zero."""
    moves = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    moving, still = eqx.partition(primal, moves)
    return jax.jvp(lambda m: fn(eqx.combine(m, still)), (moving,), (eqx.filter(tangent, moves),))[1]


def cast(tree: T, dtype: Any) -> T:
    """Return `tree` with all its floating-point numbers as arrays in the precision of `dtype`."""

    def convert(x: Any) -> Any:
        if not (eqx.is_inexact_array(x) or isinstance(x, float)):
            return x
        return jnp.asarray(x, jnp.result_type(dtype, 1j) if jnp.iscomplexobj(x) else real_dtype(dtype))

    return jax.tree.map(convert, tree)


def when(flag: Flag, work: Callable[[], T], otherwise: T) -> T:
    """Return `work()` if `flag`, else `otherwise`. Under vmap the work is skipped once no sample needs it."""
    return select(_true_unless_batched(flag), lax.cond(unvmap_any(flag), work, lambda: otherwise), otherwise)


@jax.custom_batching.custom_vmap
def _true_unless_batched(flag: Flag) -> Flag:
    """Return True, or `flag` under vmap, so that the compiler can drop a selection that only a batch needs."""
    return jnp.bool_(True)


@_true_unless_batched.def_vmap
def _each_sample(size: int, batched: list[bool], flag: Flag) -> tuple[Flag, bool]:
    return flag, batched[0]


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """Apply the settings of JAX under which a solve is traced.

    The debugging checks are off, since the solvers broadcast ranks and use NaN for the unused rows of a history. Matrix
    products have full precision unless the user chose another: CG cannot converge on an A that is rounded to TF32.
    """
    precision = jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_rank_promotion("allow"), precision:
        yield


def is_concrete(x: Any) -> bool:
    return not isinstance(x, Tracer)
