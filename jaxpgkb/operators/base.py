"""The operator type and its algebra."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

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


class Operator(eqx.Module):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    Supports `A @ x`, `A @ B`, `A + B`, `c * A`, `A.T`, `A.H` and `A.to_dense()`. It is a pytree whose
    arrays can be differentiated. A subclass sets both shapes and defines `mv`.
    """

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    __array_ufunc__ = None  # so that `numpy_scalar * A` reaches __rmul__

    @abc.abstractmethod
    def mv(self, x: Vector) -> Vector:
        """A x, for x of exactly `in_shape`."""

    def rmv(self, y: Vector) -> Vector:
        """A^H y, for y of exactly `out_shape`."""
        y = y.astype(jnp.result_type(y, jax.eval_shape(self.mv, jnp.zeros(self.in_shape, y.dtype))))
        _, transpose = jax.vjp(self.mv, jnp.zeros(self.in_shape, y.dtype))
        return transpose(y.conj())[0].conj()

    def structure(self) -> Structure:
        """What is exactly true of it. The default claims only what follows from its parts."""
        return Structure(opaque=not self.explicit, dense=self.stored)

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

    @property
    def explicit(self) -> bool:
        """Whether the entries are known, rather than hidden in a function."""
        return not any(part.structure().opaque for part in self._parts())

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        """The transforms that might suit its edges."""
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
        return Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose, without conjugation."""
        return Conjugate(self.H)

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
        return Reshaped(in_shape, out_shape, self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product(self, other)
        x = as_array("x", other)
        if x.shape != self.in_shape and x.shape == (self.shape[1],):
            return self.mv(x.reshape(self.in_shape)).ravel()
        if len(self.in_shape) == 1 and x.size == self.shape[1] and x.shape != (x.size, 1):
            x = x.reshape(self.in_shape)
        axes = stack_axes("x", x.shape, self.in_shape, columns=len(self.in_shape) == 1)
        return map_stack(self.mv, axes)(x)

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + (-other)

    def __neg__(self) -> "Operator":
        return -1 * self

    def __mul__(self, factor: Any) -> "Operator":
        if isinstance(factor, Operator) or np.ndim(factor) != 0:
            raise TypeError("An operator is scaled by one number. Use A @ x to apply it, A @ B to compose.")
        return Scaled(self.in_shape, self.out_shape, jnp.asarray(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)


def transpose(fn: LinearMap, shape: Shape, y: Vector) -> Vector:
    """The transpose of a real linear `fn` on arrays of `shape`, applied to y."""
    return jax.linear_transpose(fn, jax.ShapeDtypeStruct(shape, y.dtype))(y)[0]


def _times(factor: Any, known: Known) -> Known:
    return None if known is None else factor * known


def _plus(a: Known, b: Known) -> Known:
    return None if a is None or b is None else a + b


class Hermitian(Operator):
    """An operator that is its own adjoint, and semidefinite unless it is given negative weights."""

    def __init__(self, shape: Any) -> None:
        self.in_shape = self.out_shape = as_shape(shape)

    def rmv(self, y: Vector) -> Vector:
        return self.mv(y)


class Diagonal(Hermitian):
    """Multiplication by real `values`: an array of `shape`, or one number."""

    values: Float[Array, "..."] | float

    def __init__(self, shape: Shape, values: Float[Array, "..."] | float = 1.0) -> None:
        super().__init__(shape)
        self.values = values

    def structure(self) -> Structure:
        return Structure(semidefinite=isinstance(self.values, float) and self.values >= 0)

    def mv(self, x: Vector) -> Vector:
        return self.values * x

    def diagonal(self) -> Known:
        return jnp.broadcast_to(self.values, self.in_shape)

    def gram_diagonal(self, weights: Vector) -> Known:
        return weights * self.values**2

    def symbol(self, transform: Transform) -> Known:
        return jnp.mean(jnp.asarray(self.values))


class Identity(Diagonal):
    """A for denoising and smoothing: the data are x itself, of `shape`."""

    def __init__(self, shape: Any) -> None:
        super().__init__(shape)


class Scaled(Operator):
    factor: Inexact[Array, ""]
    op: Operator

    def mv(self, x: Vector) -> Vector:
        return self.factor * self.op.mv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.factor.conj() * self.op.rmv(y)

    def diagonal(self) -> Known:
        return _times(self.factor.real, self.op.diagonal())

    def gram_diagonal(self, weights: Vector) -> Known:
        return _times(abs2(self.factor), self.op.gram_diagonal(weights))

    def symbol(self, transform: Transform) -> Known:
        return _times(self.factor.real, self.op.symbol(transform))

    def gram_symbol(self, transform: Transform) -> Known:
        return _times(abs2(self.factor), self.op.gram_symbol(transform))

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.factor * self.op.to_dense(dtype)


class Congruent(Hermitian):
    """`root` M `root`, for a number `root` whose square might not fit the dtype."""

    op: Operator
    root: Float[Array, ""]

    def __init__(self, op: Operator, root: Float[Array, ""]) -> None:
        super().__init__(op.in_shape)
        self.op, self.root = op, root

    def mv(self, x: Vector) -> Vector:
        return self.root * self.op.mv(self.root * x)

    def diagonal(self) -> Known:
        return _times(self.root, _times(self.root, self.op.diagonal()))

    def symbol(self, transform: Transform) -> Known:
        return _times(self.root, _times(self.root, self.op.symbol(transform)))


class Sum(Operator):
    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        # A flat matrix takes on the shapes of the other term.
        self.in_shape = max(left.in_shape, right.in_shape, key=len)
        self.out_shape = max(left.out_shape, right.out_shape, key=len)
        self.left, self.right = (conform(op, self.in_shape, self.out_shape) for op in (left, right))

    def mv(self, x: Vector) -> Vector:
        return self.left.mv(x) + self.right.mv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.left.rmv(y) + self.right.rmv(y)

    def diagonal(self) -> Known:
        return _plus(self.left.diagonal(), self.right.diagonal())

    def symbol(self, transform: Transform) -> Known:
        return _plus(self.left.symbol(transform), self.right.symbol(transform))


class Product(Operator):
    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        self.in_shape, self.out_shape = right.in_shape, left.out_shape
        self.left, self.right = conform(left, right.out_shape, left.out_shape), right

    def mv(self, x: Vector) -> Vector:
        return self.left.mv(self.right.mv(x))

    def rmv(self, y: Vector) -> Vector:
        return self.right.rmv(self.left.rmv(y))

    def gram_diagonal(self, weights: Vector) -> Known:
        if isinstance(self.left, Diagonal):
            return self.right.gram_diagonal(weights * self.left.values**2)
        return None

    def gram_symbol(self, transform: Transform) -> Known:
        right = self.right.gram_symbol(transform)
        if isinstance(self.left, Diagonal):
            return _times(jnp.mean(jnp.square(self.left.values)), right)
        if right is None or self.right.out_shape != self.in_shape:
            return None
        return _times(right, self.left.gram_symbol(transform))


class Adjoint(Operator):
    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape, self.op = op.out_shape, op.in_shape, op

    def mv(self, x: Vector) -> Vector:
        return self.op.rmv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.op.mv(y)


class Conjugate(Operator):
    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape, self.op = op.in_shape, op.out_shape, op

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x.conj()).conj()

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(y.conj()).conj()


class Reshaped(Operator):
    op: Operator

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x.reshape(self.op.in_shape)).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(y.reshape(self.op.out_shape)).reshape(self.in_shape)

    def diagonal(self) -> Known:
        known = self.op.diagonal()
        return None if known is None else known.reshape(self.in_shape)

    def gram_diagonal(self, weights: Vector) -> Known:
        known = self.op.gram_diagonal(weights.reshape(self.op.out_shape))
        return None if known is None else known.reshape(self.in_shape)

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.op.to_dense(dtype)


def conform(op: Operator, in_shape: Shape, out_shape: Shape) -> Operator:
    """Reshape `op`, but only to or from flat vectors: (4, 6) against (6, 4) is a mistake."""
    for have, want in ((op.in_shape, in_shape), (op.out_shape, out_shape)):
        if have != want and len(have) > 1 and len(want) > 1:
            raise ValueError(f"Shapes do not fit: one operator has arrays of {have}, the other of {want}.")
    return op.reshape(in_shape, out_shape)
