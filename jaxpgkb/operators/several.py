"""Several penalties, each with a lambda of its own."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..arrays import Scalar, Vector
from .adapters import as_operator, needs_shape
from .base import Operator
from .learned import LearnedPenalty
from .terms import Features, Sites, Term


class Penalties(eqx.Module):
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
        if sum(isinstance(part, Term) for part in parts) > 1:
            raise ValueError("Penalties takes at most one of TotalVariation, PeronaMalik and Sparsity.")
        self.parts = tuple(part if isinstance(part, Term) or needs_shape(part) else as_operator(part) for part in parts)

    def each(self, fn: Callable[[Any], Any]) -> "Penalties":
        return Penalties(*map(fn, self.parts))

    def weighted(self, lams: Float[Array, " parts"] | list[float]) -> Operator | Term:
        """The one penalty that they make."""
        pairs = list(zip(lams, self.parts, strict=True))
        quadratic = [lam * part for lam, part in pairs if not isinstance(part, Term)]
        rest = functools.reduce(operator.add, quadratic) if quadratic else None
        return next((_Blend(part.in_shape, part, lam, rest) for lam, part in pairs if isinstance(part, Term)), rest)  # type: ignore[return-value,arg-type]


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

    def gram(self, dtype: Any) -> Operator:
        return self.term.gram(dtype)

    def weight(self, size: Sites) -> Sites:
        return self.factor * self.term.weight(size)

    def quadratic(self, weights: Features) -> Operator:
        return self.term.quadratic(weights)

    def completed(self, M: Operator) -> Operator:
        return M if self.rest is None else M + self.rest

    def scaled_to(self, x: Vector) -> Term:
        return _Blend(self.in_shape, self.term.scaled_to(x), self.factor, self.rest)
