"""G where one fast transform diagonalises both A and M."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import LinearMap, Scalar, Vector, nonzero
from ..model.system import System
from ..operators.transforms import Transform
from .base import Inverse


class Diagonalised(Inverse):
    transform: Transform = eqx.field(static=True)
    gram: Float[Array, "*n"]
    """The eigenvalues of A'A."""
    penalty: Float[Array, "*n"]
    """Those of M."""

    def __init__(self, system: System, transform: Transform) -> None:
        def whole(symbol: Vector | None) -> Vector:
            return jnp.broadcast_to(symbol, transform.shape).astype(system.unit.dtype)  # type: ignore[arg-type]

        self.transform = transform
        self.gram, self.penalty = whole(system.A.gram_symbol(transform)), whole(system.M.symbol(transform))

    def at(self, lam: Scalar) -> LinearMap:
        return self.transform.multiplier(1 / nonzero(self.gram + lam * self.penalty))
