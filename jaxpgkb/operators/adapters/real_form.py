"""Complex maps as real ones, on real and imaginary parts that are stacked along a first axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...plumbing.arrays import Flag, Vector, White, join, split
from ..base import Hermitian, Known, Operator, all_built_in
from ..transforms import Transform


class RealForm(Operator):
    """`op` from real arrays, or from parts if `splits_input`, to parts. It need only be linear over the reals."""

    op: Operator
    splits_input: bool = eqx.field(static=True)

    def __init__(self, op: Operator, splits_input: bool) -> None:
        self.in_shape, self.out_shape = (2,) * splits_input + op.in_shape, (2, *op.out_shape)
        self.op, self.splits_input = op, splits_input

    @property
    def _is_complex_linear(self) -> bool:
        return all_built_in(self.op) and not self.op.structure().opaque

    def _joined(self, x: Vector) -> Vector:
        return join(x) if self.splits_input else x + 0j

    def _real(self, x: Vector) -> Vector:
        """The adjoint of `_joined`."""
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
    """`op` from parts, if it makes real data of a complex x."""

    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape, self.op = (2, *op.in_shape), op.out_shape, op

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(join(x)).real


class OnParts(Hermitian):
    """A Hermitian `op` on the parts of x, where it is symmetric."""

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
    """A Hermitian `op` on real arrays, where x'Mx sees only its real part."""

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
