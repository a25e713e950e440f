"""What may be exactly true of an operator, and which of those claims survive arithmetic.

A claim picks an algorithm before any value is known, so it must hold whatever values the operator's arrays take. What
depends on a value, such as the sign of a factor, is asked of the operator at run time.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .transforms import Transform


class Structure(NamedTuple):
    """What is exactly true of an operator, from how it was built. The solver chooses an engine by these claims."""

    opaque: bool = False
    """The operator's entries are hidden in a function."""
    dense: bool = False
    """The operator holds a dense matrix."""
    semidefinite: bool = False
    """The operator is Hermitian and positive semidefinite whatever its arrays hold, and so needs no test."""
    flat: bool = False
    """The operator maps every constant array to zero."""
    transforms: frozenset[type[Transform]] = frozenset()
    """The operator is diagonal in these bases, and knows its `eigenvalues` in each."""
    band: tuple[int, int] | None = None
    """For an operator on a signal, the columns of row i reach this far before and after i."""
    order: int | None = None
    """An operator on a signal that is made of `differences` has differences of this order."""
    stencil: bool = False
    """x'Mx sums the same squares wherever they fit, so M's Fourier `symbol` on any larger grid bounds M from above."""
    definite: bool = False
    """The operator, as M, has no null space, however small its least eigenvalue is beside its largest."""
    nullity: int | None = None
    """The dimension of the null space, if the operator knows it and is not zero."""
    convolution: bool = False
    """The operator is a convolution with one kernel, which may be a single tap."""

    @property
    def may_have_empty_rows(self) -> bool:
        return not (self.convolution or self.transforms)

    def scaled(self) -> "Structure":
        """Return the structure of any multiple, by a factor that may be zero, negative or complex."""
        return self._replace(semidefinite=False, definite=False)

    def plus(self, other: "Structure") -> "Structure":
        """Return the structure of the sum of two operators."""
        a, b = self, other
        orders = [] if a.order is None or b.order is None else sorted([a.order, b.order])
        return Structure.of_parts(a, b)._replace(
            semidefinite=a.semidefinite and b.semidefinite,
            flat=a.flat and b.flat,
            definite=(a.definite and b.semidefinite) or (b.definite and a.semidefinite),
            transforms=a.transforms & b.transforms,
            band=a.band and b.band and (max(a.band[0], b.band[0]), max(a.band[1], b.band[1])),
            order=orders[1] if orders and orders[0] == 0 else None,
            stencil=a.stencil and b.stencil,
        )

    def after(self, first: "Structure") -> "Structure":
        """Return the structure of the product that applies `first` and then this operator."""
        a, b = self, first
        band = a.band and b.band and (a.band[0] + b.band[0], a.band[1] + b.band[1])
        return Structure.of_parts(a, b)._replace(flat=b.flat, transforms=a.transforms & b.transforms, band=band)

    def gram(self) -> "Structure":
        """Return the structure of L^H L, if this is the structure of L."""
        return Structure.of_parts(self)._replace(flat=self.flat, transforms=self.transforms, nullity=self.nullity)

    def in_real_form(self) -> "Structure":
        """Return the structure of the same map on real and imaginary parts."""
        return Structure(self.opaque, self.dense, self.semidefinite, self.flat, definite=self.definite)

    @staticmethod
    def of_parts(*parts: "Structure") -> "Structure":
        """Return what is true of any operator that is built from operators with these structures."""
        return Structure(opaque=any(part.opaque for part in parts), dense=any(part.dense for part in parts))


class Differences(NamedTuple):
    """A factored M, for which x'Mx = sum(`weights` * (divided differences of x)^2) + sum(`ridge` * x^2)."""

    order: int
    weights: Float[Array, " n-order"]
    spans: Float[Array, "order n"]
    """The difference of order j + 1 is the change in the difference of order j, divided by row j of this array."""
    ridge: Float[Array, " n"] | None = None

    def times(self, factor: Any) -> "Differences":
        return self._replace(weights=factor * self.weights, ridge=None if self.ridge is None else factor * self.ridge)
