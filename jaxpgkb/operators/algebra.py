"""Diagonal operators, and those made from others."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..arrays import Shape, Vector, abs2
from .base import Differences, Hermitian, Known, Operator, Structure
from .transforms import Cosine, Fourier, Transform


def _times(factor: Any, known: Known) -> Known:
    return None if known is None else factor * known


def _plus(a: Known, b: Known) -> Known:
    return None if a is None or b is None else a + b


class Diagonal(Hermitian):
    """Multiplication by real `values`: an array of `shape`, or one number."""

    values: Float[Array, "..."] | float

    def __init__(self, shape: Shape, values: Float[Array, "..."] | float = 1.0) -> None:
        super().__init__(shape)
        self.values = values

    def structure(self) -> Structure:
        signal = len(self.in_shape) == 1
        return Structure(
            semidefinite=isinstance(self.values, float) and self.values >= 0,
            transforms=frozenset(() if jnp.ndim(self.values) else (Cosine, Fourier)),
            band=(0, 0) if signal else None,
            order=0 if signal else None,
            stencil=jnp.ndim(self.values) == 0,
        )

    def differences(self) -> Differences:
        return Differences(0, jnp.broadcast_to(self.values, self.in_shape), jnp.zeros((0, *self.in_shape)))

    def mv(self, x: Vector) -> Vector:
        return self.values * x

    def diagonal(self) -> Known:
        return jnp.broadcast_to(self.values, self.in_shape)

    def gram_diagonal(self, weights: Vector) -> Known:
        return weights * self.values**2

    def symbol(self, transform: Transform) -> Known:
        return jnp.mean(jnp.asarray(self.values))


class Identity(Diagonal):
    """A for denoising and smoothing: the data are x itself, of `shape`."""

    def __init__(self, shape: Any) -> None:
        super().__init__(shape)


class Scaled(Operator):
    factor: Inexact[Array, ""]
    op: Operator

    def structure(self) -> Structure:
        return self.op.structure()._replace(semidefinite=False)

    def differences(self) -> Differences:
        return self.op.differences().times(self.factor.real)

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.factor * self.op.eigenvalues(transform)

    def mv(self, x: Vector) -> Vector:
        return self.factor * self.op.mv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.factor.conj() * self.op.rmv(y)

    def diagonal(self) -> Known:
        return _times(self.factor.real, self.op.diagonal())

    def gram_diagonal(self, weights: Vector) -> Known:
        return _times(abs2(self.factor), self.op.gram_diagonal(weights))

    def symbol(self, transform: Transform) -> Known:
        return _times(self.factor.real, self.op.symbol(transform))

    def gram_symbol(self, transform: Transform) -> Known:
        return _times(abs2(self.factor), self.op.gram_symbol(transform))

    def framed_taps(self) -> Known:
        return None if jnp.iscomplexobj(self.factor) else _times(self.factor, self.op.framed_taps())

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.factor * self.op.to_dense(dtype)


class Congruent(Hermitian):
    """`root` M `root`, for a number `root` whose square might not fit the dtype."""

    op: Operator
    root: Float[Array, ""]

    def __init__(self, op: Operator, root: Float[Array, ""]) -> None:
        super().__init__(op.in_shape)
        self.op, self.root = op, root

    def structure(self) -> Structure:
        return self.op.structure()

    def differences(self) -> Differences:
        return self.op.differences().times(self.root).times(self.root)

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.root * (self.root * self.op.eigenvalues(transform))

    def mv(self, x: Vector) -> Vector:
        return self.root * self.op.mv(self.root * x)

    def diagonal(self) -> Known:
        return _times(self.root, _times(self.root, self.op.diagonal()))

    def symbol(self, transform: Transform) -> Known:
        return _times(self.root, _times(self.root, self.op.symbol(transform)))


class Sum(Operator):
    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        # A flat matrix takes on the shapes of the other term.
        self.in_shape = max(left.in_shape, right.in_shape, key=len)
        self.out_shape = max(left.out_shape, right.out_shape, key=len)
        self.left, self.right = (conform(op, self.in_shape, self.out_shape) for op in (left, right))

    def structure(self) -> Structure:
        a, b = self.left.structure(), self.right.structure()
        orders = [] if a.order is None or b.order is None else sorted([a.order, b.order])
        return (
            super()
            .structure()
            ._replace(
                semidefinite=a.semidefinite and b.semidefinite,
                flat=a.flat and b.flat,
                transforms=a.transforms & b.transforms,
                band=a.band and b.band and (max(a.band[0], b.band[0]), max(a.band[1], b.band[1])),
                order=orders[1] if orders and orders[0] == 0 else None,
                stencil=a.stencil and b.stencil,
            )
        )

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.left.eigenvalues(transform) + self.right.eigenvalues(transform)

    def differences(self) -> Differences:
        low, high = sorted((self.left.differences(), self.right.differences()), key=lambda d: d.order)
        return high._replace(ridge=sum(v for v in (low.weights, low.ridge, high.ridge) if v is not None))  # type: ignore[arg-type]

    def mv(self, x: Vector) -> Vector:
        return self.left.mv(x) + self.right.mv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.left.rmv(y) + self.right.rmv(y)

    def diagonal(self) -> Known:
        return _plus(self.left.diagonal(), self.right.diagonal())

    def symbol(self, transform: Transform) -> Known:
        return _plus(self.left.symbol(transform), self.right.symbol(transform))


class Product(Operator):
    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        self.in_shape, self.out_shape = right.in_shape, left.out_shape
        self.left, self.right = conform(left, right.out_shape, left.out_shape), right

    def structure(self) -> Structure:
        a, b = self.left.structure(), self.right.structure()
        band = a.band and b.band and (a.band[0] + b.band[0], a.band[1] + b.band[1])
        return super().structure()._replace(flat=b.flat, transforms=a.transforms & b.transforms, band=band)

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.left.eigenvalues(transform) * self.right.eigenvalues(transform)

    def mv(self, x: Vector) -> Vector:
        return self.left.mv(self.right.mv(x))

    def rmv(self, y: Vector) -> Vector:
        return self.right.rmv(self.left.rmv(y))

    def gram_diagonal(self, weights: Vector) -> Known:
        if isinstance(self.left, Diagonal):
            return self.right.gram_diagonal(weights * self.left.values**2)
        return None

    def gram_symbol(self, transform: Transform) -> Known:
        right = self.right.gram_symbol(transform)
        if isinstance(self.left, Diagonal):
            return _times(jnp.mean(jnp.square(self.left.values)), right)
        if right is None or self.right.out_shape != self.in_shape:
            return None
        return _times(right, self.left.gram_symbol(transform))


class Adjoint(Operator):
    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape, self.op = op.out_shape, op.in_shape, op

    def mv(self, x: Vector) -> Vector:
        return self.op.rmv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.op.mv(y)


class Conjugate(Operator):
    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape, self.op = op.in_shape, op.out_shape, op

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x.conj()).conj()

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(y.conj()).conj()


class Reshaped(Operator):
    op: Operator

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x.reshape(self.op.in_shape)).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(y.reshape(self.op.out_shape)).reshape(self.in_shape)

    def diagonal(self) -> Known:
        known = self.op.diagonal()
        return None if known is None else known.reshape(self.in_shape)

    def gram_diagonal(self, weights: Vector) -> Known:
        known = self.op.gram_diagonal(weights.reshape(self.op.out_shape))
        return None if known is None else known.reshape(self.in_shape)

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.op.to_dense(dtype)


class Stack(Operator):
    ops: tuple[Operator, ...]

    def __init__(self, ops: list[Operator]) -> None:
        self.in_shape, self.out_shape = max((op.in_shape for op in ops), key=len), (sum(op.shape[0] for op in ops),)
        self.ops = tuple(conform(op, self.in_shape, op.out_shape) for op in ops)

    def _parts(self) -> list[Operator]:
        return list(self.ops)

    def _split(self, y: Vector) -> list[tuple[Operator, Vector]]:
        pieces = jnp.split(y, list(itertools.accumulate(op.shape[0] for op in self.ops[:-1])))
        return [(op, piece.reshape(op.out_shape)) for op, piece in zip(self.ops, pieces, strict=True)]

    def mv(self, x: Vector) -> Vector:
        return jnp.concatenate([op.mv(x).ravel() for op in self.ops])

    def rmv(self, y: Vector) -> Vector:
        return functools.reduce(jnp.add, (op.rmv(piece) for op, piece in self._split(y)))

    def gram_diagonal(self, weights: Vector) -> Known:
        return functools.reduce(_plus, (op.gram_diagonal(piece) for op, piece in self._split(weights)))

    def gram_symbol(self, transform: Transform) -> Known:
        return functools.reduce(_plus, (op.gram_symbol(transform) for op in self.ops))


def conform(op: Operator, in_shape: Shape, out_shape: Shape) -> Operator:
    """Reshape `op`, but only to or from flat vectors: (4, 6) against (6, 4) is a mistake."""
    for have, want in ((op.in_shape, in_shape), (op.out_shape, out_shape)):
        if have != want and len(have) > 1 and len(want) > 1:
            raise ValueError(f"Shapes do not fit: one operator has arrays of {have}, the other of {want}.")
    return op.reshape(in_shape, out_shape)
