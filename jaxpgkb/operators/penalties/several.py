"""Several penalties, each with a lambda of its own."""

import functools
import operator
from typing import Any

import jax.numpy as jnp

from ...plumbing.arrays import Scalar, Shape, Vector
from ...plumbing.final import final
from ..adapters.convert import as_operator, needs_shape
from ..adapters.quadratic import as_penalty
from ..base import Operator
from ..penalty import Penalty
from ..structure import Structure
from ..terms import Features, Sites, Term
from .learned import LearnedPenalty


@final
class Penalties(Penalty):
    """lam[0] x'M1 x + lam[1] x'M2 x + ..., for `Evidence` or `GCV` to choose the lambdas together, or `Fixed` to give.

    Each M is anything that `solve` takes, and one of them may be `TotalVariation` or its like. A lambda that wants to
    be infinite, or zero, stops where the dtype can tell no difference.
    """

    parts: tuple[Any, ...]

    def __init__(self, *parts: Any) -> None:
        if not parts or any(part is None or isinstance(part, Penalties | LearnedPenalty) for part in parts):
            raise ValueError(
                "Penalties takes one or more penalties, not nested. For |x|^2, give Identity(shape); for a "
                "LearnedPenalty, the M that it makes from an image."
            )
        self.parts = tuple(M if isinstance(M, Penalty) or needs_shape(M) else as_operator(M) for M in parts)
        if sum(not M._is_quadratic for M in self._penalties) > 1:
            raise ValueError("Penalties takes at most one of TotalVariation, PeronaMalik and Sparsity.")

    @property
    def _penalties(self) -> list[Any]:
        return [as_penalty(part) for part in self.parts]

    def weighted(self, lams: Any) -> Any:
        """The one operator or `Term` that they make."""
        pairs = list(zip(lams, self._penalties, strict=True))
        quadratic = [lam * part.M for lam, part in pairs if part._is_quadratic]
        rest = functools.reduce(operator.add, quadratic) if quadratic else None
        return next((_Blend(part.in_shape, part, lam, rest) for lam, part in pairs if not part._is_quadratic), rest)

    @property
    def _sum(self) -> Penalty:
        return as_penalty(self.weighted(len(self.parts) * [1.0]))

    @property
    def _is_quadratic(self) -> bool:
        return all(part._is_quadratic for part in self._penalties)

    @property
    def _lambda_shape(self) -> Shape:
        return (len(self.parts),)

    @property
    def _x_shape(self) -> Shape:
        return max((part._x_shape for part in self._penalties), key=len)

    def _structure(self) -> Structure:
        return self._sum._structure()

    def _on_shape(self, shape: Shape) -> "Penalties":
        return Penalties(*(part._on_shape(shape) for part in self._penalties))

    def _for_complex_data(self, real: bool) -> "Penalties":
        if not self._is_quadratic:
            raise ValueError("With complex data, Penalties takes only quadratic penalties.")
        return Penalties(*(part._for_complex_data(real) for part in self._penalties))

    def _with_one_lambda(self, lam: Vector) -> tuple[Penalty, Scalar]:
        return as_penalty(self.weighted(lam)), jnp.ones_like(lam[0])

    def linearize(self, x: Any) -> Operator:
        return self._sum.linearize(x)


class _Blend(Term):
    """`factor` times `term`, plus a quadratic `rest`."""

    term: Term
    factor: Scalar
    rest: Operator | None

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.term.flat and (self.rest is None or self.rest.structure().flat)

    def features(self, x: Vector) -> Features:
        return self.term.features(x)

    def adjoint(self, flux: Features) -> Vector:
        return self.term.adjoint(flux)

    def _gram(self, dtype: Any) -> Operator:
        return self.term._gram(dtype)

    def weight(self, size: Sites) -> Sites:
        return self.factor * self.term.weight(size)

    def quadratic(self, weights: Features) -> Operator:
        return self.term.quadratic(weights)

    @property
    def _rest(self) -> Operator | None:
        return self.rest

    def scaled_to(self, x: Vector) -> Term:
        return _Blend(self.in_shape, self.term.scaled_to(x), self.factor, self.rest)
