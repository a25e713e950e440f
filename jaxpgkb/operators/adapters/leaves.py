"""A pytree of penalties, with one for each leaf of x."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...plumbing.arrays import Flag, Scalar, Shape, Vector, White
from ..base import Hermitian, Known, Operator, both
from ..penalty import Penalty, PenaltySum, as_summand
from ..structure import Structure
from ..trees import TreeShape, is_tree, shape_of


class Leaf(Operator):
    """Takes one array from a ravelled pytree."""

    start: int = eqx.field(static=True)

    def mv(self, x: Vector) -> Vector:
        return lax.slice_in_dim(x, self.start, self.start + self.shape[0]).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return jnp.pad(y.ravel(), (self.start, self.shape[1] - self.start - y.size))

    def gram_diagonal(self, weights: Vector) -> Known:
        return self.rmv(weights)


class OfLeaf(Hermitian):
    """M on one leaf, and zero on the rest. `leaf` may also be a diagonal, which changes the units of x."""

    M: Operator
    leaf: Operator

    def __init__(self, M: Operator, leaf: Operator) -> None:
        super().__init__(leaf.in_shape)
        self.M, self.leaf = M, leaf

    def structure(self) -> Structure:
        own = self.M.structure()
        return Structure(own.opaque, own.dense, own.semidefinite, own.flat)

    def mv(self, x: Vector) -> Vector:
        return self.leaf.rmv(self.M.mv(self.leaf.mv(x)))

    def diagonal(self) -> Known:
        known = self.M.diagonal()
        return None if known is None else self.leaf.gram_diagonal(jnp.broadcast_to(known, self.leaf.out_shape))

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return on is not None and both(self.M._is_definite(), jnp.any(self.leaf.mv(on) != 0))

    def _has_root(self) -> Flag | bool:
        return self.M._has_root()

    def _root_product(self, white: White) -> Vector:
        return self.leaf.rmv(self.M._root_product(white))


def _is_part(M: Any) -> bool:
    return M is None or isinstance(M, Penalty | Operator) or callable(M)


def is_tree_of_penalties(M: Any) -> bool:
    """A nested list of numbers is a matrix, and other libraries' operators are pytrees too."""
    if _is_part(M) or not is_tree(M) or hasattr(M, "mv") or hasattr(M, "shape"):
        return False
    return any(_is_part(part) or getattr(part, "ndim", 0) == 2 for part in jax.tree.leaves(M, _is_part))


class PerLeaf(Penalty):
    parts: Any

    def _paired(self, shape: Shape) -> list[Penalty]:
        if not isinstance(shape, TreeShape):
            raise ValueError("M is a pytree of penalties, but x is one array. Give as_operator a pytree of shapes.")
        return [as_summand(part) for part in shape.leaves_of("M", self.parts)]

    def value(self, x: Any) -> Scalar:
        pairs = zip(self._paired(shape_of(x)), jax.tree.leaves(x), strict=True)
        return functools.reduce(jnp.add, (part.value(leaf) for part, leaf in pairs))

    @property
    def _x_shape(self) -> Shape:
        parts, structure = jax.tree.flatten(self.parts, _is_part)
        shapes = [as_summand(part)._x_shape for part in parts]
        return TreeShape.of(structure, shapes) if all(shapes) else ()

    def _on_shape(self, shape: Any) -> Penalty:
        def fitted(part: Penalty, start: int, own: Shape) -> Penalty:
            own = own or (1,)  # a single number
            return part._on_shape(own)._of_leaf(Leaf((math.prod(shape),), own, start))

        return PenaltySum.of(map(fitted, self._paired(shape), shape.starts, shape.shapes))
