"""An operator, or anything that `as_operator` takes, as a `Penalty`."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from ...plumbing.arrays import Scalar, Shape
from ..algebra import Diagonal, OnParts, RealPart
from ..base import Operator
from ..convert import named_operator, needs_shape
from ..functions import functions
from ..inputs import shape_of
from ..penalty import OfLeaf, Penalty, PerLeaf, as_penalty, is_tree_of_penalties, shape_mismatch
from ..structure import Structure


class Quadratic(Penalty):
    M: Any
    """An `Operator`. Until `_on_shape`, it may be a function, or None for the identity."""

    def value(self, x: Any) -> Scalar:
        return self._on_shape(shape_of(x)).M.value(x)

    def linearize(self, x: Any) -> Operator:
        return self.M

    @property
    def _is_quadratic(self) -> bool:
        return True

    @property
    def _x_shape(self) -> Shape:
        return self.M.in_shape if isinstance(self.M, Operator) else ()

    def _structure(self) -> Structure:
        return self.M.structure()

    def _on_shape(self, shape: Shape) -> "Quadratic":
        M = Diagonal(shape) if self.M is None else named_operator("M", self.M, shape)
        if M.out_shape == ():
            raise ValueError("M is a function that returns one number. To minimise it, pass Regularizer(fn).")
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"M maps {M.in_shape} to {M.out_shape}. To penalise |Lx|^2, pass gram(L).")
        if M.in_shape not in (shape, (math.prod(shape),)):
            raise shape_mismatch(M.in_shape, shape)
        return Quadratic(M.reshape(shape, shape))

    def _times(self, factor: Scalar) -> Penalty:
        return Quadratic(factor * self.M)

    def _of_leaf(self, leaf: Operator) -> Penalty:
        return Quadratic(OfLeaf(self.M, leaf))

    def _for_complex_data(self, real: bool) -> "Quadratic":
        M = self.M
        if not real:
            return Quadratic(OnParts(M))
        if not functions(M) and not any(map(jnp.iscomplexobj, jax.tree.leaves(M))):
            return self
        return Quadratic(RealPart(M.in_shape, M.out_shape, M))


@as_penalty.register(object)
def _from_anything(M: Any) -> Penalty:
    if M is None or needs_shape(M):
        return Quadratic(M)
    if is_tree_of_penalties(M):
        return PerLeaf(M)
    M = named_operator("M", M)
    if M.shape[0] != M.shape[1]:
        raise ValueError(f"M must be square, but is {M.shape[0]} x {M.shape[1]}. To penalise |Lx|^2, pass gram(L).")
    return Quadratic(M)
