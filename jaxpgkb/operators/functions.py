"""Operators known only by their products: JAX functions, and operators that run on the host."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..arrays import Shape, Vector, cast
from ..closures import Hoisted
from .base import Operator
from .transforms import by_parts


class ArrayCallable(eqx.Module):
    """Any callable as a pytree of arrays alone."""

    arrays: Any
    rest: Any = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.arrays, rest = eqx.partition(fn, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves), structure

    def __call__(self, x: Vector) -> Vector:
        fn = eqx.combine(self.arrays, jax.tree.unflatten(self.rest[1], self.rest[0]))
        try:
            return jnp.asarray(fn(x))
        except (TypeError, ValueError):
            if not jnp.iscomplexobj(x):
                raise
            return by_parts(fn, x)  # written for real arrays, with rfft for instance


class Function(Operator):
    """A linear JAX function. Its adjoint is derived unless it is given."""

    fn: ArrayCallable | Hoisted
    adjoint: ArrayCallable | Hoisted | None

    def __init__(self, fn: Callable[..., Any], shape: Shape, adjoint: Callable[..., Any] | None = None) -> None:
        self.fn, self.adjoint = ArrayCallable(fn), None if adjoint is None else ArrayCallable(adjoint)
        self.in_shape = shape
        self.out_shape = self._output().shape

    def _output(self) -> Any:
        try:
            try:
                return jax.eval_shape(lambda x: self.fn(x), jnp.zeros(self.in_shape))
            except TypeError:  # some layers take only the dtype of their weights
                return jax.eval_shape(lambda x: self.fn(x), jnp.zeros(self.in_shape, jnp.float32))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "JAX cannot trace this function. Write it with jax.numpy, or wrap NumPy code in a "
                "scipy.sparse.linalg.LinearOperator."
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The function does not take an array of shape {self.in_shape}. Give the shape of its input: "
                "as_operator(fn, shape)."
            ) from error

    @property
    def explicit(self) -> bool:
        return False

    def mv(self, x: Vector) -> Vector:
        return self.fn(x)

    def rmv(self, y: Vector) -> Vector:
        return super().rmv(y) if self.adjoint is None else self.adjoint(y).reshape(self.in_shape)


def _is_function(x: Any) -> bool:
    return isinstance(x, Function)


def own_arrays(tree: Any) -> list[Vector]:
    """The arrays in `tree` that decide its precision. Single numbers, and functions, follow their input."""
    return [x for x in jax.tree.leaves(tree, is_leaf=_is_function) if eqx.is_inexact_array(x) and x.ndim]


def bind(op: Operator, dtype: Any) -> Operator:
    """`op` in `dtype`'s precision, its functions traced so that the arrays they close over become leaves."""
    return jax.tree.map(lambda x: _trace(x, dtype) if _is_function(x) else cast(x, dtype), op, is_leaf=_is_function)


def _trace(op: Function, dtype: Any) -> Function:
    def trace(fn: Any, shape: Shape) -> Hoisted | None:
        if not isinstance(fn, ArrayCallable):
            return fn
        # A jaxpr remembers its mesh. With none it also runs inside the solve, where all axes are automatic.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return Hoisted(lambda x: fn(x).astype(dtype), jax.ShapeDtypeStruct(shape, dtype), source=fn.rest)

    traced = trace(op.fn, op.in_shape), trace(op.adjoint, op.out_shape)
    return eqx.tree_at(lambda f: (f.fn, f.adjoint), op, traced, is_leaf=lambda x: x is None)


# A bare callback can be neither differentiated nor transposed, so host products are a linear primitive.
_host_product = Primitive("jaxpgkb_host_product")


def _call_host(x: Vector, *, host: "_Identified", transposed: bool) -> Vector:
    def product(v: np.ndarray) -> np.ndarray:
        v = np.array(v)
        apply = (lambda u: np.conj(host.op.rmatvec(u.conj()))) if transposed else host.op.matvec
        if np.iscomplexobj(v) and np.dtype(host.op.dtype).kind != "c":
            return (apply(v.real.copy()) + 1j * apply(v.imag.copy())).astype(v.dtype).ravel()
        return np.asarray(apply(v), v.dtype).ravel()

    result = jax.ShapeDtypeStruct((*x.shape[:-1], host.op.shape[transposed]), x.dtype)
    return jax.pure_callback(functools.partial(np.apply_along_axis, product, -1), result, x)


_host_product.def_impl(_call_host)
_host_product.def_abstract_eval(
    lambda x, *, host, transposed: jax.core.ShapedArray((*x.shape[:-1], host.op.shape[transposed]), x.dtype)
)
mlir.register_lowering(_host_product, mlir.lower_fun(_call_host, multiple_results=False))
ad.deflinear2(
    _host_product, lambda y, _, *, host, transposed: [_host_product.bind(y, host=host, transposed=not transposed)]
)
batching.primitive_batchers[_host_product] = lambda args, axes, **params: (
    _host_product.bind(jnp.moveaxis(args[0], axes[0], 0), **params),
    0,
)


class _Identified:
    """A SciPy or PyLops operator, hashed by identity."""

    def __init__(self, op: Any) -> None:
        self.op = op

    def __hash__(self) -> int:
        return id(self.op)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identified) and other.op is self.op


class Host(Operator):
    """A SciPy or PyLops `LinearOperator`, called back from compiled code."""

    host: _Identified = eqx.field(static=True)

    def __init__(self, op: Any) -> None:
        self.host = _Identified(op)
        self.out_shape = tuple(map(int, getattr(op, "dimsd", op.shape[:1])))
        self.in_shape = tuple(map(int, getattr(op, "dims", op.shape[1:])))

    @property
    def explicit(self) -> bool:
        return False

    def _product(self, x: Vector, transposed: bool) -> Vector:
        x = x + 0j if np.dtype(self.host.op.dtype).kind == "c" else x
        return _host_product.bind(x.ravel(), host=self.host, transposed=transposed)

    def mv(self, x: Vector) -> Vector:
        return self._product(x, False).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self._product(y.conj(), True).conj().reshape(self.in_shape)
