"""Diagonal, rescaled and stacked operators, and the real forms of complex operators.

The solvers work in real arithmetic. A complex array is held as its *parts*: the real part and the imaginary part,
stacked along a new first axis. A real form is the map between parts that corresponds to a complex map.
"""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..plumbing.arrays import Flag, Shape, Vector, White, join, split, sqrt
from ..plumbing.limits import final
from .base import Hermitian, Known, Operator, Product, all_built_in, conform, plus_known, times_known
from .inputs import first_shape
from .structure import Differences, Structure
from .transforms import Cosine, Fourier, Transform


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
            definite=isinstance(self.values, float) and self.values > 0,
            transforms=frozenset(() if jnp.ndim(self.values) else (Cosine, Fourier)),
            band=(0, 0) if signal else None,
            order=0 if signal else None,
            stencil=jnp.ndim(self.values) == 0,
            convolution=jnp.ndim(self.values) == 0,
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

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return jnp.all(jnp.asarray(self.values) > 0)

    def _has_root(self) -> Flag | bool:
        return jnp.all(jnp.asarray(self.values) >= 0)

    def _root_product(self, white: White) -> Vector:
        return sqrt(jnp.asarray(self.values)) * white(self.in_shape)

    def __matmul__(self, other: Any) -> Any:
        fits = isinstance(other, Operator) and other.out_shape == self.in_shape
        return _RowScaled(self, other) if fits else super().__matmul__(other)


class _RowScaled(Product):
    """The product D A for a diagonal D, which keeps what A knows about A^H A."""

    left: Diagonal

    def __init__(self, left: Diagonal, right: Operator) -> None:
        super().__init__(left, right)

    def gram_diagonal(self, weights: Vector) -> Known:
        return self.right.gram_diagonal(weights * self.left.values**2)

    def gram_symbol(self, transform: Transform) -> Known:
        return times_known(jnp.mean(jnp.square(self.left.values)), self.right.gram_symbol(transform))


@final
class Identity(Diagonal):
    """A for denoising and smoothing: the data are x itself.

    Args:
        shape: the shape of x.
    """

    def __init__(self, shape: Any) -> None:
        super().__init__(shape)


class Congruent(Hermitian):
    """The operator `root` * `op` * `root`, for a number `root` whose square might not fit the dtype."""

    op: Operator
    root: Float[Array, ""]

    def __init__(self, op: Operator, root: Float[Array, ""]) -> None:
        super().__init__(op.in_shape)
        self.op = op
        self.root = root

    def structure(self) -> Structure:
        return self.op.structure()

    def differences(self) -> Differences:
        return self.op.differences().times(self.root).times(self.root)

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.root * (self.root * self.op.eigenvalues(transform))

    def mv(self, x: Vector) -> Vector:
        return self.root * self.op.mv(self.root * x)

    def diagonal(self) -> Known:
        return times_known(self.root, times_known(self.root, self.op.diagonal()))

    def symbol(self, transform: Transform) -> Known:
        return times_known(self.root, times_known(self.root, self.op.symbol(transform)))

    def _ignores_only_constants(self) -> Flag | bool:
        return self.op._ignores_only_constants()

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return self.op._is_definite(on)

    def _has_root(self) -> Flag | bool:
        return self.op._has_root()

    def _root_product(self, white: White) -> Vector:
        return self.root * self.op._root_product(white)


class Stack(Operator):
    """Several operators on one x, whose outputs are flattened and concatenated."""

    ops: tuple[Operator, ...]

    def __init__(self, ops: list[Operator]) -> None:
        self.in_shape = first_shape(op.in_shape for op in ops)
        self.out_shape = (sum(op.shape[0] for op in ops),)
        self.ops = tuple(conform(op, self.in_shape, op.out_shape) for op in ops)

    def _parts(self) -> list[Operator]:
        return list(self.ops)

    def _split(self, y: Vector) -> list[tuple[Operator, Vector]]:
        """Return each operator with its own piece of y."""
        pieces = jnp.split(y, list(itertools.accumulate(op.shape[0] for op in self.ops[:-1])))
        return [(op, piece.reshape(op.out_shape)) for op, piece in zip(self.ops, pieces, strict=True)]

    def mv(self, x: Vector) -> Vector:
        return jnp.concatenate([op.mv(x).ravel() for op in self.ops])

    def rmv(self, y: Vector) -> Vector:
        return functools.reduce(jnp.add, (op.rmv(piece) for op, piece in self._split(y)))

    def gram_diagonal(self, weights: Vector) -> Known:
        return functools.reduce(plus_known, (op.gram_diagonal(piece) for op, piece in self._split(weights)))

    def gram_symbol(self, transform: Transform) -> Known:
        return functools.reduce(plus_known, (op.gram_symbol(transform) for op in self.ops))


class RealForm(Operator):
    """The real form of `op`, which need be linear only over the reals.

    The output is held as parts. The input is held as parts if `splits_input`, and is a real array otherwise.
    """

    op: Operator
    splits_input: bool = eqx.field(static=True)

    def __init__(self, op: Operator, splits_input: bool) -> None:
        self.in_shape = (2, *op.in_shape) if splits_input else op.in_shape
        self.out_shape = (2, *op.out_shape)
        self.op = op
        self.splits_input = splits_input

    @property
    def _is_complex_linear(self) -> bool:
        return all_built_in(self.op) and not self.op.structure().opaque

    def _joined(self, x: Vector) -> Vector:
        """Return x as the complex array that `op` takes."""
        return join(x) if self.splits_input else x + 0j

    def _real(self, x: Vector) -> Vector:
        """Return the adjoint of `_joined`, applied to x."""
        return split(x) if self.splits_input else x.real

    def mv(self, x: Vector) -> Vector:
        return split(self.op.mv(self._joined(x)))

    def rmv(self, y: Vector) -> Vector:
        return self._real(self.op.rmv(join(y))) if self._is_complex_linear else super().rmv(y)

    def _normal(self, x: Vector) -> Vector:
        return self._real(self.op._normal(self._joined(x))) if self._is_complex_linear else super()._normal(x)

    def _sampled(self) -> Bool[Array, "*m"] | None:
        return jax.tree.map(lambda sampled: jnp.stack(2 * [sampled]), self.op._sampled())

    def gram_diagonal(self, weights: Vector) -> Known:
        known = self.op.gram_diagonal(jnp.mean(weights, 0))
        return None if known is None else jnp.broadcast_to(known, self.in_shape)

    def gram_symbol(self, transform: Transform) -> Known:
        return self.op.gram_symbol(type(transform)(self.op.in_shape))


class OfParts(Operator):
    """The real form of an operator that maps a complex x to real data."""

    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape = (2, *op.in_shape), op.out_shape
        self.op = op

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(join(x)).real


class OnParts(Hermitian):
    """The real form of a Hermitian operator, which is a symmetric map on the parts of x."""

    op: Operator

    def __init__(self, op: Operator) -> None:
        super().__init__((2, *op.in_shape))
        self.op = op

    def mv(self, x: Vector) -> Vector:
        return split(self.op.mv(join(x)))

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return self.op._is_definite(None if on is None else join(on))

    def _has_root(self) -> Flag | bool:
        return self.op._has_root()

    def _root_product(self, white: White) -> Vector:
        return split(self.op._root_product(lambda shape: lax.complex(white(shape), white(shape))))

    def diagonal(self) -> Known:
        return self.op.diagonal()

    def symbol(self, transform: Transform) -> Known:
        return self.op.symbol(type(transform)(self.op.in_shape))


class RealPart(Operator):
    """The real part of a Hermitian operator M, which is all that x'Mx depends on when x is real."""

    op: Operator

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x + 0j).real

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return self.op._is_definite(on)

    def _has_root(self) -> Flag | bool:
        return self.op._has_root()

    def _root_product(self, white: White) -> Vector:
        # Re(R R') = Re(R) Re(R)' + Im(R) Im(R)'
        return self.op._root_product(lambda shape: lax.complex(white(shape), white(shape))).real

    def diagonal(self) -> Known:
        return self.op.diagonal()

    def symbol(self, transform: Transform) -> Known:
        return self.op.symbol(transform)
