"""Input validation: users' arrays, shapes and pytrees in the form that the solvers expect.

A pytree of arrays is ravelled into one flat vector on entry, so that no engine sees a pytree. A `TreeShape` remembers
how to undo the ravelling. A *stack* is an array of several samples, with extra axes before or after the axes of one
sample.
"""

import contextlib
import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..plumbing.arrays import Shape, Vector
from ..solution import X64_ADVICE

_ROUNDING_WARNING = (
    f"float64 input is rounded to float32, as JAX is in 32-bit mode. To keep it, start with {X64_ADVICE}."
)
"""This warning is given when JAX is about to round a user's float64 array."""


class TreeShape(tuple[int, ...]):
    """The shape (n,) of a ravelled pytree, which remembers the tree and so carries it through operator arithmetic."""

    structure: Any
    shapes: tuple[Shape, ...]

    @staticmethod
    def of(structure: Any, shapes: list[Shape]) -> "TreeShape":
        """Return the shape of a pytree with this `structure`, whose leaves have these `shapes`."""
        new = TreeShape([sum(map(math.prod, shapes))])
        new.structure, new.shapes = structure, tuple(shapes)
        return new

    @property
    def starts(self) -> list[int]:
        """The index in the flat vector at which each leaf begins."""
        return [0, *itertools.accumulate(map(math.prod, self.shapes[:-1]))]

    def leaves_of(self, name: str, tree: Any) -> list[Any]:
        """Return what `tree` has in the place of each leaf. An error mentions the argument's `name`."""
        try:
            return self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a pytree like {self!r}. {error}") from None

    def __repr__(self) -> str:
        return repr(jax.tree.unflatten(self.structure, self.shapes))


def is_tree(value: Any) -> bool:
    """Return whether `value` is a container of arrays, and not an array or a number."""
    return value is not None and not jax.tree_util.all_leaves([value])


def shape_of(tree: Any) -> Shape:
    """Return the shape of an array, or the `TreeShape` of a pytree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return TreeShape.of(structure, [np.shape(leaf) for leaf in leaves]) if is_tree(tree) else np.shape(tree)


def same_shape(a: Shape, b: Shape) -> bool:
    """Return whether two shapes agree, with their trees. `==` compares only the size of a `TreeShape`."""
    return a == b and getattr(a, "__dict__", None) == getattr(b, "__dict__", None)


def first_shape(shapes: Iterable[Shape]) -> Shape:
    """Return the most informative shape: a pytree's is preferred to an image's, and an image's to a vector's."""
    return max(shapes, key=lambda shape: (isinstance(shape, TreeShape), len(shape)))


def ravel(tree: Any) -> Vector:
    """Return a pytree as one vector. An array keeps its shape."""
    if not is_tree(tree):
        return jnp.asarray(tree)
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unravel(shape: Shape, flat: Any, axis: int = 0) -> Any:
    """Return the pytree that lies along this axis of `flat` if `shape` is a `TreeShape`, and otherwise `flat`."""
    if not isinstance(shape, TreeShape) or flat is None:
        return flat
    before, after = flat.shape[:axis], flat.shape[axis + 1 :]
    leaves = [
        flat[*axis * [slice(None)], start : start + math.prod(own)].reshape(before + own + after)
        for start, own in zip(shape.starts, shape.shapes, strict=True)
    ]
    return jax.tree.unflatten(shape.structure, leaves)


def _as_numpy(value: Any) -> np.ndarray:
    """Return `value` as a dense NumPy array."""
    if scipy.sparse.issparse(value):
        return value.toarray()
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "to_numpy"):  # The nullable dtypes of pandas arrive as objects.
        with contextlib.suppress(TypeError, ValueError):
            return value.to_numpy(dtype=float, na_value=np.nan)
    return array


def as_array(name: str, value: Any) -> Vector:
    """Return a floating-point JAX array, from a list or from an array of any dtype, order or endianness."""
    if not isinstance(value, jax.Array):
        if any(map(np.ma.is_masked, jax.tree.leaves(value))):
            raise TypeError(f"{name} is a masked array. Fill it, and pass the mask as zeros in `weights`.")
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return as_array(name, jnp.asarray(value))
        chosen_dtype = isinstance(value, np.ndarray) and value.dtype.kind in "fc"
        value = _as_numpy(value)
        if value.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, but has dtype {value.dtype}.")
        value = value.astype(value.dtype.newbyteorder("=") if value.dtype.kind in "fc" else float, copy=False)
        if chosen_dtype and jax.dtypes.canonicalize_dtype(value.dtype) != value.dtype:
            warnings.warn(_ROUNDING_WARNING, stacklevel=1)  # With one text and one place, Python warns only once.
        value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value.astype(float)
    return value.astype(jnp.float32) if value.dtype.itemsize < 4 else value


def as_shape(shape: Any) -> Shape:
    """Return `shape` as a tuple of positive integers. A `TreeShape` is returned unchanged."""
    if isinstance(shape, TreeShape):
        return shape
    sizes = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    if not sizes or not all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
        raise ValueError(f"shape must be positive whole numbers, such as b.shape, but is {shape!r}.")
    return tuple(int(n) for n in sizes)


def as_axes(axes: Any, shape: Shape) -> tuple[int, ...]:
    """Return `axes` as axes of `shape` counted from 0, in the order given. None means all the axes."""
    ndim = len(shape)
    given = range(ndim) if axes is None else np.ravel(axes).tolist()
    valid = all(type(axis) is int and -ndim <= axis < ndim for axis in given)
    if not (valid and given and len({axis % ndim for axis in given}) == len(given)):
        raise ValueError(f"axes must be one or more different axes of x, whose shape is {shape}, but is {axes!r}.")
    return tuple(axis % ndim for axis in given)


def _is_one_shape(spec: Any) -> bool:
    """Return whether `spec` describes one array, and not a pytree of arrays."""
    sizes = spec if isinstance(spec, tuple | list) else [spec]
    return hasattr(spec, "dtype") or all(isinstance(n, numbers.Number) for n in sizes)


def as_tree_shape(spec: Any) -> Shape:
    """Return the shape of one array, or a `TreeShape` for a pytree of shapes or of `jax.ShapeDtypeStruct`."""
    if _is_one_shape(spec):
        return as_shape(spec.shape if isinstance(spec, jax.ShapeDtypeStruct) else spec)
    leaves, structure = jax.tree.flatten(spec, _is_one_shape)
    if len({leaf.dtype.kind == "c" for leaf in leaves if hasattr(leaf, "dtype")}) > 1:
        raise ValueError("The leaves of x must be all real or all complex. Give a complex one as two real ones.")
    shapes = [leaf.shape if hasattr(leaf, "shape") and not isinstance(leaf, np.integer) else leaf for leaf in leaves]
    if not shapes:
        raise ValueError(f"shape must be a shape, or a pytree of them, but is {spec!r}.")
    return TreeShape.of(structure, [() if shape == () else as_shape(shape) for shape in shapes])


def stack_axes(name: str, have: Shape, want: Shape, columns: bool = False) -> tuple[int, int]:
    """Return how many axes `have` holds before and after one array of shape `want`.

    If several readings fit, `columns` chooses the reading of a matrix product. Without `columns`, that is an error.
    """
    extra = len(have) - len(want)
    fits = [(i, extra - i) for i in range(extra + 1) if have[i : i + len(want)] == want]
    if not fits:
        raise ValueError(f"{name} has shape {have}, but the operator needs {want}, or a stack of such arrays.")
    if len(fits) > 1 and not columns:
        raise ValueError(
            f"{name} has shape {have}, which can be read in several ways as a stack of arrays of shape "
            f"{want}. Choose the axis with jax.vmap."
        )
    return fits[0]


def fit(name: str, value: Any, shape: Shape, stack: tuple[int, int]) -> Vector:
    """Return `value` broadcast to `shape`, which has `stack` axes before and after those of one sample.

    The value may be one number, one sample's array, or a column or flat copy of the whole.
    """
    value = as_array(name, value)
    sample = shape[stack[0] : len(shape) - stack[1]]
    if value.shape == sample:
        value = value.reshape(sample + (1,) * stack[1])
    elif value.size == math.prod(shape) and value.shape[1:] in ((), (1,)):
        value = value.reshape(shape)
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {value.shape}, but must be one number or of shape {shape}.") from None


def fit_tree(shape: Shape, around: tuple[Shape, Shape], name: str, value: Any, default: float) -> Vector:
    """Return `value` fitted to a stack with the axes `around` each sample, as by `fit`.

    A pytree is ravelled, and None stands for the `default`.
    """
    before, after = around

    def fitted(value: Any, own: Shape) -> Vector:
        return fit(name, default if value is None else value, before + own + after, (len(before), len(after)))

    if not (isinstance(shape, TreeShape) and is_tree(value)):
        return fitted(value, tuple(shape))
    leaves = map(fitted, shape.leaves_of(name, value), shape.shapes)
    return jnp.concatenate([leaf.reshape(*before, -1, *after) for leaf in leaves], len(before))


def ravel_stack(name: str, value: Any, shape: Shape) -> Any:
    """Return a pytree of `shape`, or a stack of such pytrees, ravelled. Any other value is returned unchanged."""
    if not (isinstance(shape, TreeShape) and is_tree(value)):
        return value
    leaves = [as_array(name, leaf) for leaf in shape.leaves_of(name, value)]
    leaf, own = max(zip(leaves, shape.shapes, strict=True), key=lambda pair: len(pair[1]))
    before = stack_axes(name, leaf.shape, own)[0]
    around = leaf.shape[:before], leaf.shape[before + len(own) :]
    if [leaf.shape for leaf in leaves] != [around[0] + own + around[1] for own in shape.shapes]:
        raise ValueError(f"{name} has shape {shape_of(value)}, but needs {shape}, or a stack of such pytrees.")
    return fit_tree(shape, around, name, value, 0)


def map_stack(fn: Callable[..., Any], axes: tuple[int, int]) -> Callable[..., Any]:
    """Return `fn` mapped over the leading and trailing `axes` of its arguments. The results keep those axes."""
    for axis in axes[1] * [-1] + axes[0] * [0]:
        fn = jax.vmap(fn, in_axes=axis, out_axes=axis)
    return fn
