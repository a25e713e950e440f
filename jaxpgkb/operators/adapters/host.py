"""SciPy and PyLops operators, which run on the host and are called back from compiled code."""

import contextlib
import copy
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...plumbing.arrays import T, Vector
from ...plumbing.internals import Primitive, ShapedArray, ad, batching, mlir
from ..base import Operator


class _Pinned:
    """An operator that is part of a program, which keeps it alive and is compiled for it alone."""

    def __init__(self, op: Any) -> None:
        self.op = op

    def __hash__(self) -> int:
        return id(self.op)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and other.op is self.op


_registered: dict[int, Any] = {}
"""The operators of the eager solves now running, by handle."""
_handles = itertools.count()


class Host(Operator):
    """A SciPy or PyLops `LinearOperator`: either `pinned`, or looked up by a `handle`."""

    is_complex: bool = eqx.field(static=True)
    is_single: bool = eqx.field(static=True)
    """Whether it rounds float64 to float32, so that a solve can do no better."""
    pinned: _Pinned | None = eqx.field(static=True)
    handle: Int[Array, ""] | None

    def __init__(self, op: Any) -> None:
        self.out_shape = tuple(map(int, getattr(op, "dimsd", op.shape[:1])))
        self.in_shape = tuple(map(int, getattr(op, "dims", op.shape[1:])))
        # What it declares is often a default that nobody changed, so see what it does.
        y = np.asarray(op.matvec(np.ones(op.shape[1])))
        try:
            op.rmatvec(y)
        except NotImplementedError:
            raise TypeError("This LinearOperator has no rmatvec. Give it one: the solve needs the adjoint.") from None
        self.is_complex = "c" in (np.dtype(op.dtype).kind, y.dtype.kind)
        self.is_single = y.dtype in (np.float32, np.complex64)
        self.pinned, self.handle = _Pinned(op), None

    def by_handle(self, handle: int) -> "Host":
        new = copy.copy(self)
        vars(new).update(pinned=None, handle=np.int32(handle))
        return new

    @property
    def explicit(self) -> bool:
        return False

    def _product(self, x: Vector, transposed: bool) -> Vector:
        x, handle = x + 0j if self.is_complex else x, jnp.int32(0) if self.handle is None else self.handle
        sizes = self.shape if transposed else self.shape[::-1]
        return _product.bind(x.ravel(), handle, how=(self.pinned, self.is_complex), sizes=sizes, transposed=transposed)

    def mv(self, x: Vector) -> Vector:
        return self._product(x, False).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self._product(y.conj(), True).conj().reshape(self.in_shape)


@contextlib.contextmanager
def with_handles(tree: T, eager: bool) -> Iterator[tuple[T, bool]]:
    """`tree` with handles for its host operators, so that all of one shape share a program; and whether it has any.

    The caller must finish with them inside the block. A traced call cannot, since it runs later, so it keeps them.
    """
    mine: dict[int, Any] = {}

    def register(leaf: Any) -> Any:
        if not isinstance(leaf, Host) or leaf.pinned is None:
            return leaf
        handle = next(_handles) % 2**31
        mine[handle] = _registered[handle] = leaf.pinned.op
        return leaf.by_handle(handle)

    try:
        yield jax.tree.map(register, tree, is_leaf=lambda x: isinstance(x, Host)) if eager else tree, bool(mine)
    finally:
        for handle in mine:
            del _registered[handle]


def _call(x: Vector, handle: Any, *, how: tuple[_Pinned | None, bool], sizes: Any, transposed: bool) -> Vector:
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
    return any(
        isinstance(x, Host) and x.is_single for x in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Host))
    )
