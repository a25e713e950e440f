"""The operator type, and what it may know of itself."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..arrays import LinearMap, Shape, Vector, abs2
from ..limits import require_memory
from .inputs import as_array, as_shape, map_stack, stack_axes
from .transforms import Cosine, Fourier, Transform

Known = Float[Array, "..."] | None
"""Something that an operator may know about itself; None if it does not."""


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


class Differences(NamedTuple):
    """x'Mx = the sum of `weights` times squared divided differences, plus that of `ridge` times x squared."""

    order: int
    weights: Float[Array, " n-order"]
    spans: Float[Array, "order n"]
    """Difference j + 1 is the change in difference j, over row j of these."""
    ridge: Float[Array, " n"] | None = None

    def times(self, factor: Any) -> "Differences":
        return self._replace(weights=factor * self.weights, ridge=None if self.ridge is None else factor * self.ridge)


class Operator(eqx.Module):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    Supports `A @ x`, `A @ B`, `A + B`, `c * A`, `A.T`, `A.H` and `A.to_dense()`. It is a pytree whose
    arrays can be differentiated. A subclass sets both shapes and defines `mv`.
    """

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    __array_ufunc__ = None  # so that `numpy_scalar * A` reaches __rmul__

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass with a product of its own does not inherit what its parent knows of another product."""
        super().__init_subclass__(**options)
        for name in ("rmv", "structure", "framed_taps", "to_dense") if "mv" in vars(cls) else ():
            owner: Any = next(base for base in cls.__mro__ if name in vars(base))
            if owner is not cls and not getattr(owner.mv, "__isabstractmethod__", False):
                setattr(cls, name, vars(Operator)[name])

    @abc.abstractmethod
    def mv(self, x: Vector) -> Vector:
        """A x, for x of exactly `in_shape`."""

    def rmv(self, y: Vector) -> Vector:
        """A^H y, for y of exactly `out_shape`."""

        def product(x: Vector) -> Vector:  # JAX would compare a bound method, and with it the arrays of the operator
            return self.mv(x)

        y = y.astype(jnp.result_type(y, jax.eval_shape(product, jnp.zeros(self.in_shape, y.dtype))))
        _, transpose = jax.vjp(product, jnp.zeros(self.in_shape, y.dtype))
        return transpose(y.conj())[0].conj()

    def structure(self) -> Structure:
        """What is exactly true of it. The default claims only what follows from its parts."""
        discretised = any(part.structure().discretised for part in self._parts())
        return Structure(opaque=not self.explicit, dense=self.stored, discretised=discretised)

    def differences(self) -> Differences:
        """The factored form of an operator whose structure has an `order`."""
        raise NotImplementedError

    def eigenvalues(self, transform: Transform) -> Vector:
        """Those of an operator whose structure has this transform, shaped to broadcast."""
        return jnp.asarray(self.symbol(transform))

    def rim(self) -> Bool[Array, "*m"] | None:
        """The outputs that depend on a guess at what lies beyond the edge of x, if there are any."""
        rims = [rim for part in self._parts() if part.out_shape == self.out_shape and (rim := part.rim()) is not None]
        return rims[0] if rims else None

    # What the operator knows of itself. Only preconditioners ask, so an approximation will do.

    def diagonal(self) -> Known:
        """The diagonal of a Hermitian operator."""
        return None

    def gram_diagonal(self, weights: Vector) -> Known:
        """The diagonal of A^H diag(weights) A."""
        return None

    def symbol(self, transform: Transform) -> Known:
        """The eigenvalues, in the basis of `transform`, of a stationary stand-in for a Hermitian operator."""
        return None

    def gram_symbol(self, transform: Transform) -> Known:
        """The same for A^H A."""
        symbol = self.symbol(transform)
        return None if symbol is None else abs2(symbol)

    def framed_taps(self) -> Known:
        """The real taps, if it is a convolution that keeps only the outputs for which x covers them all."""
        return None

    @property
    def explicit(self) -> bool:
        """Whether the entries are known, rather than hidden in a function."""
        return not any(part.structure().opaque for part in self._parts())

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        """The transforms that might suit its edges. With none, the preconditioner is a diagonal."""
        known = {part.bases for part in self._parts()} - {(Cosine, Fourier)}
        return known.pop() if len(known) == 1 else (Cosine, Fourier)

    @property
    def stored(self) -> bool:
        """Whether a dense matrix is held already."""
        return any(part.structure().dense for part in self._parts())

    def prepared(self) -> "Operator":
        """The same map, with the work that is common to all products done once."""

        def is_part(x: Any) -> bool:
            return isinstance(x, Operator) and x is not self

        return jax.tree.map(lambda x: x.prepared() if is_part(x) else x, self, is_leaf=is_part)

    def _parts(self) -> list["Operator"]:
        return [part for part in vars(self).values() if isinstance(part, Operator)]

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the shape of the matrix."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def H(self) -> "Operator":
        """The adjoint (conjugate transpose)."""
        return _algebra().Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose, without conjugation."""
        return _algebra().Conjugate(self.H)

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        """The matrix that acts on arrays flattened in C order."""
        m, n = self.shape
        dtype = jnp.result_type(dtype)
        require_memory(f"A dense {m} x {n} matrix", (m + n) * n, dtype, "Use products, A @ x, instead.")
        units = jnp.eye(n, dtype=dtype).reshape(n, *self.in_shape)
        return jax.vmap(self.mv)(units).reshape(n, m).T

    def reshape(self, in_shape: Shape, out_shape: Shape) -> "Operator":
        """The same matrix, between arrays of other shapes."""
        if (in_shape, out_shape) == (self.in_shape, self.out_shape):
            return self
        if (math.prod(out_shape), math.prod(in_shape)) != self.shape:
            raise ValueError(
                f"Shapes do not fit: one operator maps {self.in_shape} to {self.out_shape}, "
                f"where a map from {in_shape} to {out_shape} is needed."
            )
        return _algebra().Reshaped(in_shape, out_shape, self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return _algebra().Product(self, other)
        x = as_array("x", other)
        if x.shape != self.in_shape and x.shape == (self.shape[1],):
            return self.mv(x.reshape(self.in_shape)).ravel()
        if len(self.in_shape) == 1 and x.size == self.shape[1] and x.shape != (x.size, 1):
            x = x.reshape(self.in_shape)
        axes = stack_axes("x", x.shape, self.in_shape, columns=len(self.in_shape) == 1)
        return map_stack(self.mv, axes)(x)

    def __add__(self, other: Any) -> "Operator":
        from .adapters import as_operator

        if not isinstance(other, Operator):
            if np.ndim(other) != 2:
                raise TypeError(
                    "Only an operator or a matrix can be added to an operator. For a number c, add c * Identity(shape)."
                )
            other = as_operator(other)
        return _algebra().Sum(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + (-other)

    def __neg__(self) -> "Operator":
        return -1 * self

    def __mul__(self, factor: Any) -> "Operator":
        if isinstance(factor, Operator) or np.ndim(factor) != 0:
            raise TypeError("An operator is scaled by one number. Use A @ x to apply it, A @ B to compose.")
        return _algebra().Scaled(self.in_shape, self.out_shape, jnp.asarray(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)


def transpose(fn: LinearMap, shape: Shape, y: Vector) -> Vector:
    """The transpose of a real linear `fn` on arrays of `shape`, applied to y."""
    return jax.linear_transpose(fn, jax.ShapeDtypeStruct(shape, y.dtype))(y)[0]


def _algebra() -> Any:
    """The combinations of operators, which are operators themselves and so cannot be imported first."""
    from . import algebra

    return algebra


class Hermitian(Operator):
    """An operator that is its own adjoint, and semidefinite unless it is given negative weights."""

    def __init__(self, shape: Any) -> None:
        self.in_shape = self.out_shape = as_shape(shape)

    def rmv(self, y: Vector) -> Vector:
        return self.mv(y)
