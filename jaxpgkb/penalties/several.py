"""Several penalties, each with a lambda of its own."""

from typing import Any

import jax.numpy as jnp

from ..operators.base import Operator
from ..operators.convert import as_operator, needs_shape
from ..operators.inputs import first_shape
from ..operators.penalty import Penalty, PenaltySum, as_penalty, is_tree_of_penalties
from ..operators.structure import Structure
from ..plumbing.arrays import Scalar, Shape, Vector
from ..plumbing.limits import final
from .learned import LearnedPenalty


@final
class Penalties(Penalty):
    """Several penalties, each with a lambda of its own, so that `Solution.lam` is a vector.

    `Evidence` or `GCV` chooses the lambdas together, and `Fixed` takes a vector. The search takes ten to forty solves
    with their gradients, so keep to about eight parts.

    A lambda that wants to be infinite is an answer: x then lies in that part's null space. The ratio of two lambdas,
    each counted from where its part balances A, goes no further than 2e9 in an exact engine and 2e6 in the others; in
    float32, 1e4 and 600. If the criterion still falls there, the status is `low_precision`.

    Args:
        parts: each is anything that `solve` takes as M, on the same x.
    """

    parts: tuple[Any, ...]

    def __init__(self, *parts: Any) -> None:
        if not parts or any(part is None or isinstance(part, Penalties | LearnedPenalty) for part in parts):
            raise ValueError(
                "Penalties takes one or more penalties, not nested. For |x|^2, give Identity(shape); for a "
                "LearnedPenalty, the M that it makes from an image."
            )
        self.parts = tuple(
            M if isinstance(M, Penalty) or needs_shape(M) or is_tree_of_penalties(M) else as_operator(M) for M in parts
        )

    @property
    def _penalties(self) -> tuple[Penalty, ...]:
        return tuple(map(as_penalty, self.parts))

    def value(self, x: Any) -> Vector:
        """The value of each part at x."""
        return jnp.stack([part.value(x) for part in self._penalties])

    def linearize(self, x: Any) -> Operator:
        return PenaltySum(self._penalties).linearize(x)

    @property
    def _is_quadratic(self) -> bool:
        return all(part._is_quadratic for part in self._penalties)

    @property
    def _lambda_shape(self) -> Shape:
        return (len(self.parts),)

    @property
    def _x_shape(self) -> Shape:
        return first_shape(part._x_shape for part in self._penalties)

    def _on_shape(self, shape: Shape) -> "Penalties":
        return Penalties(*(part._on_shape(shape) for part in self._penalties))

    @property
    def _summands(self) -> tuple[Penalty, ...]:
        return PenaltySum.of(self._penalties)._summands

    def _structure(self) -> Structure:
        return self._with_one_lambda(jnp.ones(len(self.parts)))[0]._structure()

    def _for_complex_data(self, real: bool) -> "Penalties":
        return Penalties(*(part._for_complex_data(real) for part in self._penalties))

    def _traced(self, dtype: Any) -> "Penalties":
        return Penalties(*(part._traced(dtype) for part in self._penalties))

    def _with_one_lambda(self, lam: Vector) -> tuple[Penalty, Scalar]:
        parts = (part._times(factor) for factor, part in zip(lam, self._penalties, strict=True))
        return PenaltySum.of(parts), jnp.ones_like(lam[0])
