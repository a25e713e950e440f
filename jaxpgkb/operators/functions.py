"""Operators that are defined by a user's code.

A `Function` wraps a linear JAX function. Before a solve, `bind` traces the function, so that the arrays that it closes
over become leaves of the operator, and can be differentiated.

A `Host` wraps a SciPy or PyLops operator, which compiled code calls back on the host. A bare callback can be neither
differentiated nor transposed, so the product is a linear JAX primitive. The operator is either *pinned* into the
program, or looked up at run time by an integer *handle*, which lets operators of one shape share a program.
"""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..plumbing.arrays import Shape, T, Vector, cast
from ..plumbing.closures import Hoisted, is_module, refuse_training_mode, traced_for_loops, without_mesh
from ..plumbing.internals import Primitive, ShapedArray, ad, batching, mlir
from ..plumbing.limits import require_memory
from .base import Operator
from .inputs import TreeShape, ravel, shape_of, unravel
from .transforms import by_parts

_registered: dict[int, Any] = {}
"""This table maps a handle to its host operator, for the eager solves that are running."""
_handles = itertools.count()
"""This counter supplies fresh handles."""


class ArrayCallable(eqx.Module):
    """Any callable as a pytree of arrays alone. An nnx module is held whole, so that updates in place reach it."""

    arrays: Any
    rest: Any = eqx.field(static=True)
    """The leaves of the callable that are not arrays, and their tree structure."""
    shape: Shape = eqx.field(static=True)
    """The shape of the argument, which matters only if the argument is a pytree."""

    def __init__(self, fn: Callable[..., Any], shape: Shape = ()) -> None:
        self.shape = shape
        self.arrays, rest = eqx.partition(fn, lambda v: eqx.is_array(v) or is_module(v), is_leaf=is_module)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves), structure

    def whole(self) -> Callable[..., Any]:
        """Return the original callable."""
        return eqx.combine(self.arrays, jax.tree.unflatten(self.rest[1], self.rest[0]), is_leaf=is_module)

    def on_tree(self, x: Vector) -> Any:
        """Return the callable's result, unchanged, for a ravelled argument."""
        return self.whole()(unravel(self.shape, x))

    def __call__(self, x: Vector) -> Vector:
        try:
            return ravel(self.result(x))
        except (TypeError, ValueError):
            if not jnp.iscomplexobj(x):
                raise
            # The function may be written for real arrays, with rfft for instance.
            return by_parts(lambda x: ravel(self.result(x)), x)

    def result(self, x: Vector) -> Any:
        """Return the result as an array or a pytree. If x is one array, a sequence of equal shapes is stacked."""
        found = self.on_tree(x)
        stacks = type(found) in (list, tuple) and not isinstance(self.shape, TreeShape)
        stacks = stacks and len({np.shape(leaf) for leaf in jax.tree.leaves(found)}) == 1
        return jnp.asarray(found) if stacks else found


class Function(Operator):
    """A linear JAX function. Its adjoint is derived unless it is given."""

    fn: ArrayCallable | Hoisted
    adjoint: ArrayCallable | Hoisted | None
    _call: ClassVar[str] = "as_operator(fn, shape)"
    _for_numpy: ClassVar[str] = "wrap NumPy code in a scipy.sparse.linalg.LinearOperator"

    def __init__(self, fn: Callable[..., Any], shape: Shape, adjoint: Callable[..., Any] | None = None) -> None:
        self.fn, self.in_shape = ArrayCallable(fn, shape), shape
        self.out_shape = shape_of(self._output())
        self.adjoint = None if adjoint is None else ArrayCallable(adjoint, self.out_shape)

    def _output(self) -> Any:
        """Return the shape and dtype of the result, or raise an error that says why the function cannot be traced."""
        fn: Any = self.fn
        size, default = math.prod(self.in_shape), jnp.result_type(float)
        require_memory(f"An x of shape {self.in_shape}", size, np.float32, "Use a coarser grid.", jax.device_count())
        try:
            try:
                return jax.eval_shape(lambda x: fn.result(x), jax.ShapeDtypeStruct(self.in_shape, default))
            except (TypeError, ValueError):  # Some layers, and what jax.linearize returns, take only one dtype.
                return jax.eval_shape(lambda x: fn.result(x), jax.ShapeDtypeStruct(self.in_shape, np.float32))
        except jax.errors.JAXTypeError as error:
            message = f"JAX cannot trace this function. Write it with jax.numpy, or {self._for_numpy}."
            raise TypeError(message) from error
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The function does not take an array of shape {self.in_shape}. Give the shape of its input: "
                f"{self._call}."
            ) from error

    def only_real(self) -> bool:
        """Return whether the function gives complex arrays but takes none, like `rfft`."""
        if not isinstance(self.fn, ArrayCallable):
            return False
        dtype = jnp.result_type(*(leaf.dtype for leaf in jax.tree.leaves(self._output())))
        if dtype.kind != "c":
            return False
        try:
            jax.eval_shape(lambda x: self.fn.on_tree(x), jax.ShapeDtypeStruct(self.in_shape, dtype))  # type: ignore[union-attr]
        except (TypeError, ValueError):
            return True
        return False

    @property
    def explicit(self) -> bool:
        return False

    def mv(self, x: Vector) -> Vector:
        return self.fn(x)

    def rmv(self, y: Vector) -> Vector:
        return super().rmv(y) if self.adjoint is None else self.adjoint(y).reshape(self.in_shape)


def _is_function(x: Any) -> bool:
    return isinstance(x, Function)


def functions(tree: Any) -> list[Function]:
    """Return every `Function` in `tree`."""
    return list(filter(_is_function, jax.tree.leaves(tree, is_leaf=_is_function)))


def own_arrays(tree: Any) -> list[Vector]:
    """Return the arrays in `tree` that decide its precision. Single numbers and functions follow their input."""
    return [x for x in jax.tree.leaves(tree, is_leaf=_is_function) if eqx.is_inexact_array(x) and x.ndim]


def bind(op: T, dtype: Any) -> T:
    """Return `op` in the precision of `dtype`, with its functions traced so that their closures become leaves."""
    return jax.tree.map(lambda x: _trace(x, dtype) if _is_function(x) else cast(x, dtype), op, is_leaf=_is_function)


def _trace(op: Function, dtype: Any) -> Function:
    """Return `op` with its function and its adjoint traced for arrays of `dtype`."""

    def trace(fn: Any, shape: Shape) -> Hoisted | None:
        if not isinstance(fn, ArrayCallable):
            return fn
        refuse_training_mode(fn)
        with without_mesh():
            return traced_for_loops(lambda x: fn(x).astype(dtype), jax.ShapeDtypeStruct(shape, dtype), source=fn.rest)

    traced = trace(op.fn, op.in_shape), trace(op.adjoint, op.out_shape)
    return eqx.tree_at(lambda f: (f.fn, f.adjoint), op, traced, is_leaf=lambda x: x is None)


class _Pinned:
    """A host operator as a static part of a program, which keeps the operator alive and serves no other."""

    def __init__(self, op: Any) -> None:
        self.op = op

    def __hash__(self) -> int:
        return id(self.op)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and other.op is self.op


class Host(Operator):
    """A SciPy or PyLops `LinearOperator`: either `pinned`, or looked up by a `handle`."""

    is_complex: bool = eqx.field(static=True)
    is_single: bool = eqx.field(static=True)
    """Whether the operator rounds float64 to float32, so that a solve can do no better."""
    pinned: _Pinned | None = eqx.field(static=True)
    handle: Int[Array, ""] | None

    def __init__(self, op: Any) -> None:
        self.out_shape = tuple(map(int, getattr(op, "dimsd", op.shape[:1])))
        self.in_shape = tuple(map(int, getattr(op, "dims", op.shape[1:])))
        # The declared dtype is often a default that nobody changed, so a trial product finds the true dtype.
        y = np.asarray(op.matvec(np.ones(op.shape[1])))
        try:
            op.rmatvec(y)
        except NotImplementedError:
            raise TypeError("This LinearOperator has no rmatvec. Give it one: the solve needs the adjoint.") from None
        self.is_complex = "c" in (np.dtype(op.dtype).kind, y.dtype.kind)
        self.is_single = y.dtype in (np.float32, np.complex64)
        self.pinned = _Pinned(op)
        self.handle = None

    def by_handle(self, handle: int) -> "Host":
        """Return a copy that finds its operator by `handle`, and is not pinned."""
        new = copy.copy(self)
        vars(new).update(pinned=None, handle=np.int32(handle))
        return new

    @property
    def explicit(self) -> bool:
        return False

    def _product(self, x: Vector, transposed: bool) -> Vector:
        """Return A x, or with `transposed` the unconjugated transpose of A times x, as a flat vector."""
        x = x + 0j if self.is_complex else x
        handle = jnp.int32(0) if self.handle is None else self.handle
        sizes = self.shape if transposed else self.shape[::-1]
        return _product.bind(x.ravel(), handle, how=(self.pinned, self.is_complex), sizes=sizes, transposed=transposed)

    def mv(self, x: Vector) -> Vector:
        return self._product(x, False).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self._product(y.conj(), True).conj().reshape(self.in_shape)


@contextlib.contextmanager
def with_handles(tree: T, eager: bool) -> Iterator[tuple[T, bool]]:
    """Yield `tree` with handles for its host operators, and whether any handle was issued.

    Handles let all the operators of one shape share a program, but are valid only inside the block. A traced call runs
    later, so unless the call is `eager` the operators stay pinned.
    """
    registered_here: dict[int, Any] = {}

    def register(leaf: Any) -> Any:
        if not isinstance(leaf, Host) or leaf.pinned is None:
            return leaf
        handle = next(_handles) % 2**31
        registered_here[handle] = _registered[handle] = leaf.pinned.op
        return leaf.by_handle(handle)

    try:
        yield (
            jax.tree.map(register, tree, is_leaf=lambda x: isinstance(x, Host)) if eager else tree,
            bool(registered_here),
        )
    finally:
        for handle in registered_here:
            del _registered[handle]


def _call(x: Vector, handle: Any, *, how: tuple[_Pinned | None, bool], sizes: Any, transposed: bool) -> Vector:
    """Return the host operator's product with each vector along the last axis of x, by a callback."""
    pinned, is_complex = how

    def product(v: np.ndarray, op: Any) -> np.ndarray:
        v = np.array(v)
        apply = (lambda u: np.conj(op.rmatvec(u.conj()))) if transposed else op.matvec
        if np.iscomplexobj(v) and not is_complex:
            return (apply(v.real.copy()) + 1j * apply(v.imag.copy())).astype(v.dtype).ravel()
        return np.asarray(apply(v), v.dtype).ravel()

    def products(x: Any, handle: Any) -> np.ndarray:
        return np.apply_along_axis(
            product, -1, np.asarray(x), _registered[int(handle)] if pinned is None else pinned.op
        )

    return jax.pure_callback(products, jax.ShapeDtypeStruct((*x.shape[:-1], sizes[1]), x.dtype), x, handle)


def _transpose(y: Any, x: Any, handle: Any, *, how: Any, sizes: Any, transposed: bool) -> list[Any]:
    """Return the cotangents of a host product's arguments. This function is the primitive's transpose rule."""
    return [_product.bind(ad.instantiate_zeros(y), handle, how=how, sizes=sizes[::-1], transposed=not transposed), None]


# A bare callback can be neither differentiated nor transposed, so a host product is a linear primitive.
_product = Primitive("jaxpgkb_host_product")
_product.def_impl(_call)
_product.def_abstract_eval(lambda x, _, *, sizes, **params: ShapedArray((*x.shape[:-1], sizes[1]), x.dtype))
mlir.register_lowering(_product, mlir.lower_fun(_call, multiple_results=False))
ad.defjvp(_product, lambda dx, x, handle, **params: _product.bind(dx, handle, **params), None)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = lambda args, axes, **params: (
    _product.bind(jnp.moveaxis(args[0], axes[0], 0), args[1], **params),
    0,
)


def rounds_to_single(tree: Any) -> bool:
    """Return whether any host operator in `tree` rounds float64 to float32."""
    return any(
        isinstance(x, Host) and x.is_single for x in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Host))
    )
