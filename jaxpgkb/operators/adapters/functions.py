"""JAX functions as operators."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...plumbing.arrays import Shape, T, Vector, cast
from ...plumbing.closures import Hoisted, is_module, refuse_training_mode, traced_for_loops, without_mesh
from ...plumbing.limits import require_memory
from ..base import Operator
from ..transforms import by_parts
from ..trees import TreeShape, ravel, shape_of, unravel


class ArrayCallable(eqx.Module):
    """Any callable as a pytree of arrays alone. An nnx module is held as it is, so that updates in place reach it."""

    arrays: Any
    rest: Any = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    """That of its argument, which matters only if that is a pytree."""

    def __init__(self, fn: Callable[..., Any], shape: Shape = ()) -> None:
        self.shape = shape
        self.arrays, rest = eqx.partition(fn, lambda v: eqx.is_array(v) or is_module(v), is_leaf=is_module)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves), structure

    def whole(self) -> Callable[..., Any]:
        return eqx.combine(self.arrays, jax.tree.unflatten(self.rest[1], self.rest[0]), is_leaf=is_module)

    def on_tree(self, x: Vector) -> Any:
        """Its result as it stands, for a ravelled argument."""
        return self.whole()(unravel(self.shape, x))

    def __call__(self, x: Vector) -> Vector:
        try:
            return ravel(self.result(x))
        except (TypeError, ValueError):
            if not jnp.iscomplexobj(x):
                raise
            return by_parts(lambda x: ravel(self.result(x)), x)  # written for real arrays, with rfft for instance

    def result(self, x: Vector) -> Any:
        """An array or a pytree. Between plain arrays, a sequence that can be stacked is an array."""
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
        fn: Any = self.fn
        size, default = math.prod(self.in_shape), jnp.result_type(float)
        require_memory(f"An x of shape {self.in_shape}", size, np.float32, "Use a coarser grid.", jax.device_count())
        try:
            try:
                return jax.eval_shape(lambda x: fn.result(x), jax.ShapeDtypeStruct(self.in_shape, default))
            except (TypeError, ValueError):  # some layers, and what jax.linearize returns, take only one dtype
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
        """Whether it gives complex arrays but takes none, like `rfft`."""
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
    return list(filter(_is_function, jax.tree.leaves(tree, is_leaf=_is_function)))


def own_arrays(tree: Any) -> list[Vector]:
    """The arrays in `tree` that decide its precision. Single numbers, and functions, follow their input."""
    return [x for x in jax.tree.leaves(tree, is_leaf=_is_function) if eqx.is_inexact_array(x) and x.ndim]


def bind(op: T, dtype: Any) -> T:
    """`op` in `dtype`'s precision, its functions traced so that the arrays they close over become leaves."""
    return jax.tree.map(lambda x: _trace(x, dtype) if _is_function(x) else cast(x, dtype), op, is_leaf=_is_function)


def _trace(op: Function, dtype: Any) -> Function:
    def trace(fn: Any, shape: Shape) -> Hoisted | None:
        if not isinstance(fn, ArrayCallable):
            return fn
        refuse_training_mode(fn)
        with without_mesh():
            return traced_for_loops(lambda x: fn(x).astype(dtype), jax.ShapeDtypeStruct(shape, dtype), source=fn.rest)

    traced = trace(op.fn, op.in_shape), trace(op.adjoint, op.out_shape)
    return eqx.tree_at(lambda f: (f.fn, f.adjoint), op, traced, is_leaf=lambda x: x is None)
