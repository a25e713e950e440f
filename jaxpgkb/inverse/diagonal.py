"""G where one fast transform diagonalises both A and M."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import LinearMap, Scalar, Vector, abs2, cast, nonzero
from ..model.system import System
from ..operators.transforms import Transform
from .base import Inverse


class Diagonalised(Inverse):
    transform: Transform = eqx.field(static=True)
    gains: Vector
    """The eigenvalues of A."""
    penalty: Float[Array, "*n"]
    """Those of M."""

    def __init__(self, system: System, transform: Transform) -> None:
        gains, penalty = (op.eigenvalues(transform) for op in (system.A, system.M))
        gains, penalty = cast((gains, penalty.real), system.b.dtype)
        self.gains, self.penalty = (jnp.broadcast_to(v, transform.shape) for v in (gains, penalty))
        self.transform = transform

    @property
    def gram(self) -> Float[Array, "*n"]:
        return abs2(self.gains)

    def fit(self, b: Vector, lam: Scalar) -> Vector:
        """G^-1 A'b in one filter, so that the rounding of A'b is not magnified."""
        return self.transform.multiplier(self.gains.conj() / nonzero(self.gram + lam * self.penalty))(b)

    def at(self, lam: Scalar) -> LinearMap:
        return self.transform.multiplier(1 / nonzero(self.gram + lam * self.penalty))
