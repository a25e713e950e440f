"""What may be exactly true of an operator."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .transforms import Transform


class Structure(NamedTuple):
    """What is exactly true of an operator, from how it was built. `plan` chooses an engine by it."""

    opaque: bool = False
    """Its entries are hidden in a function."""
    dense: bool = False
    """It holds a dense matrix."""
    semidefinite: bool = False
    """It is Hermitian and positive semidefinite whatever its arrays hold, so that needs no test."""
    flat: bool = False
    """It maps every constant array to zero."""
    transforms: frozenset[type[Transform]] = frozenset()
    """The bases in which it is diagonal. It knows its `eigenvalues` in these."""
    band: tuple[int, int] | None = None
    """On a signal: how far before and after i the columns of row i reach."""
    order: int | None = None
    """On a signal: the order of its `differences`, if it is made of those."""
    stencil: bool = False
    """x'Mx sums the same squares wherever they fit, so its Fourier `symbol` on any larger grid bounds it from above."""
    discretised: bool = False
    """It takes integrals of a continuous object from a grid, and so errs at every edge in that object."""
    definite: bool = False
    """As M, it has no null space, however small its least eigenvalue is beside its largest."""
    nullity: int | None = None
    """The dimension of its null space, if it knows that."""

    @staticmethod
    def of_parts(*parts: "Structure") -> "Structure":
        """What is true of anything that is built from these."""
        return Structure(
            opaque=any(part.opaque for part in parts),
            dense=any(part.dense for part in parts),
            discretised=any(part.discretised for part in parts),
        )


class Differences(NamedTuple):
    """x'Mx = the sum of `weights` times squared divided differences, plus that of `ridge` times x squared."""

    order: int
    weights: Float[Array, " n-order"]
    spans: Float[Array, "order n"]
    """Difference j + 1 is the change in difference j, over row j of these."""
    ridge: Float[Array, " n"] | None = None

    def times(self, factor: Any) -> "Differences":
        return self._replace(weights=factor * self.weights, ridge=None if self.ridge is None else factor * self.ridge)
