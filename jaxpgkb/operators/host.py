"""SciPy and PyLops operators, which run on the host and are called back from compiled code."""

import contextlib
import copy
import itertools
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..arrays import Vector
from ..internals import Primitive, ShapedArray, ad, batching, mlir
from .base import Operator

T = TypeVar("T")


class _Pinned:
    """An operator that is part of a program, which keeps it alive and is compiled for it alone."""

    def __init__(self, op: Any) -> None:
        self.op = op

    def __hash__(self) -> int:
        return id(self.op)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and other.op is self.op


_on_loan: dict[int, Any] = {}
"""The operators of the eager solves now running, by ticket."""
_tickets = itertools.count()


class Host(Operator):
    """A SciPy or PyLops `LinearOperator`: either `pinned`, or on loan under a `ticket`."""

    is_complex: bool = eqx.field(static=True)
    is_single: bool = eqx.field(static=True)
    """Whether it rounds float64 to float32, so that a solve can do no better."""
    pinned: _Pinned | None = eqx.field(static=True)
    ticket: Int[Array, ""] | None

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
        self.pinned, self.ticket = _Pinned(op), None

    def on_loan(self, ticket: int) -> "Host":
        lent = copy.copy(self)
        vars(lent).update(pinned=None, ticket=np.int32(ticket))
        return lent

    @property
    def explicit(self) -> bool:
        return False

    def _product(self, x: Vector, transposed: bool) -> Vector:
        x, ticket = x + 0j if self.is_complex else x, jnp.int32(0) if self.ticket is None else self.ticket
        sizes = self.shape if transposed else self.shape[::-1]
        return _product.bind(x.ravel(), ticket, how=(self.pinned, self.is_complex), sizes=sizes, transposed=transposed)

    def mv(self, x: Vector) -> Vector:
        return self._product(x, False).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self._product(y.conj(), True).conj().reshape(self.in_shape)


@contextlib.contextmanager
def lent(tree: T, eager: bool) -> Iterator[tuple[T, bool]]:
    """`tree` with tickets for its host operators, so that all of one shape share a program; and whether it has any.

    The caller must finish with them inside the block. A traced call cannot, since it runs later, so it keeps them.
    """
    mine: dict[int, Any] = {}

    def lend(leaf: Any) -> Any:
        if not isinstance(leaf, Host) or leaf.pinned is None:
            return leaf
        ticket = next(_tickets) % 2**31
        mine[ticket] = _on_loan[ticket] = leaf.pinned.op
        return leaf.on_loan(ticket)

    try:
        yield jax.tree.map(lend, tree, is_leaf=lambda x: isinstance(x, Host)) if eager else tree, bool(mine)
    finally:
        for ticket in mine:
            del _on_loan[ticket]


def _call(x: Vector, ticket: Any, *, how: tuple[_Pinned | None, bool], sizes: Any, transposed: bool) -> Vector:
    pinned, is_complex = how

    def product(v: np.ndarray, op: Any) -> np.ndarray:
        v = np.array(v)
        apply = (lambda u: np.conj(op.rmatvec(u.conj()))) if transposed else op.matvec
        if np.iscomplexobj(v) and not is_complex:
            return (apply(v.real.copy()) + 1j * apply(v.imag.copy())).astype(v.dtype).ravel()
        return np.asarray(apply(v), v.dtype).ravel()

    def products(x: Any, ticket: Any) -> np.ndarray:
        return np.apply_along_axis(product, -1, np.asarray(x), _on_loan[int(ticket)] if pinned is None else pinned.op)

    return jax.pure_callback(products, jax.ShapeDtypeStruct((*x.shape[:-1], sizes[1]), x.dtype), x, ticket)


def _transpose(y: Any, x: Any, ticket: Any, *, how: Any, sizes: Any, transposed: bool) -> list[Any]:
    return [_product.bind(ad.instantiate_zeros(y), ticket, how=how, sizes=sizes[::-1], transposed=not transposed), None]


# A bare callback can be neither differentiated nor transposed, so a host product is a linear primitive.
_product = Primitive("jaxpgkb_host_product")
_product.def_impl(_call)
_product.def_abstract_eval(lambda x, _, *, sizes, **params: ShapedArray((*x.shape[:-1], sizes[1]), x.dtype))
mlir.register_lowering(_product, mlir.lower_fun(_call, multiple_results=False))
ad.defjvp(_product, lambda dx, x, ticket, **params: _product.bind(dx, ticket, **params), None)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = lambda args, axes, **params: (
    _product.bind(jnp.moveaxis(args[0], axes[0], 0), args[1], **params),
    0,
)


def rounds_to_single(tree: Any) -> bool:
    return any(
        isinstance(x, Host) and x.is_single for x in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Host))
    )
