"""The `Operator` base class, and the operators that its arithmetic builds.

An operator is a matrix-free linear map: `mv` applies A, and `rmv` applies the adjoint A^H. Its other methods give two
kinds of knowledge. Exact facts, such as `structure` and `eigenvalues`, choose the algorithm. Approximations, such as
`diagonal` and `symbol`, serve the preconditioners. A *symbol* is a diagonal in the cosine or Fourier basis.

Multiples, sums and products derive both kinds of knowledge from their operands, where they can.
"""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..plumbing.arrays import Flag, LinearMap, Scalar, Shape, Vector, White, abs2, dot, sqrt
from ..plumbing.limits import is_built_in, require_memory
from .inputs import TreeShape, as_array, as_shape, first_shape, map_stack, ravel, ravel_stack, stack_axes, unravel
from .structure import Differences, Structure
from .transforms import Cosine, Fourier, Transform

Known = Float[Array, "..."] | None
"""An array that describes an operator, such as its diagonal, or None if the operator does not know that array."""


class Operator(eqx.Module):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    Supports `A @ x`, `A @ B`, `A + B`, `c * A`, `A.T`, `A.H` and `A.to_dense()`. It is a pytree whose
    arrays can be differentiated. A subclass sets both shapes and defines `mv`.
    """

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    __array_ufunc__ = None  # This setting makes `numpy_scalar * A` reach `__rmul__`.

    @abc.abstractmethod
    def mv(self, x: Vector) -> Vector:
        """Return A x, for x of exactly `in_shape`."""

    def rmv(self, y: Vector) -> Vector:
        """Return A^H y, for y of exactly `out_shape`."""

        # Given the bound method itself, JAX would compare it, and with it the arrays of the operator.
        def product(x: Vector) -> Vector:
            return self.mv(x)

        y = y.astype(jnp.result_type(y, jax.eval_shape(product, jnp.zeros(self.in_shape, y.dtype))))
        _, transpose = jax.vjp(product, jnp.zeros(self.in_shape, y.dtype))
        return transpose(y.conj())[0].conj()

    def _normal(self, x: Vector) -> Vector:
        """Return A^H A x, which a subclass may compute faster than by two products."""
        return self.rmv(self.mv(x))

    def structure(self) -> Structure:
        """Return what is exactly true of the operator. The default claims only what follows from its parts."""
        own = Structure(opaque=not self.explicit, dense=self.stored)
        return Structure.of_parts(own, *(part.structure() for part in self._parts()))

    def differences(self) -> Differences:
        """Return the factored form of an operator whose structure has an `order`."""
        raise NotImplementedError

    def eigenvalues(self, transform: Transform) -> Vector:
        """Return the eigenvalues, shaped to broadcast, of an operator whose structure lists this transform."""
        return jnp.asarray(self.symbol(transform))

    def rim(self) -> Bool[Array, "*m"] | None:
        """Return a mask of the outputs that depend on a guess at what lies beyond the edge of x, or None."""
        rims = [rim for part in self._parts() if part.out_shape == self.out_shape and (rim := part.rim()) is not None]
        return rims[0] if rims else None

    def _sampled(self) -> Bool[Array, "*m"] | None:
        """Return a mask of the measured outputs if the other outputs only fill the array, and otherwise None."""
        return None

    def _is_by_fft(self) -> bool:
        """Return whether FFTs dominate the time of a product, so that more careful compilation would gain little."""
        return bool(self._parts()) and all(part._is_by_fft() for part in self._parts())

    def _kernel(self) -> Vector | None:
        """Return the kernel up to a factor if the operator is a blur, and otherwise None."""
        return None

    def _unknown_boundary_taps(self) -> Known:
        """Return the real kernel of a convolution that keeps only the outputs that x covers fully, or else None."""
        return None

    def _roundings(self) -> list[Flag]:
        """Return a flag for each part built from traced coordinates, which is set if they lost too many digits."""
        return [flag for part in self._parts() for flag in part._roundings()]

    def _ignores_only_constants(self) -> Flag | bool:
        """Return whether the operator, as M, is known to have no null vector other than a constant."""
        return False

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        """Return whether the operator, as M, is known to have no null vector.

        If `on` is given, it is the constant vector of one block of x, and the question is only whether M is known not
        to vanish on that vector. The answer may depend on the signs of the operator's numbers.
        """
        return self.structure().definite

    def _is_indefinite(self) -> Flag | None:
        """Return whether x'Mx < 0 for some x, or None if the operator cannot tell without products."""
        return None

    def _has_root(self) -> Flag | bool:
        """Return whether the operator M knows a factor R with R R' = M, which may depend on its numbers' signs."""
        return False

    def _root_product(self, white: White) -> Vector:
        """Return R e, where e is white noise drawn by `white`, and R is the factor that `_has_root` reports."""
        raise NotImplementedError

    # Only preconditioners ask for the diagonals and symbols below, so an approximation will do.

    def diagonal(self) -> Known:
        """Return the diagonal of a Hermitian operator, or None if it is not known."""
        return None

    def gram_diagonal(self, weights: Vector) -> Known:
        """Return the diagonal of A^H diag(weights) A, or None if it is not known."""
        return None

    def symbol(self, transform: Transform) -> Known:
        """Return the eigenvalues in `transform` of a stationary approximation to a Hermitian operator, or None."""
        return None

    def gram_symbol(self, transform: Transform) -> Known:
        """Return the eigenvalues in `transform` of a stationary approximation to A^H A, or None."""
        symbol = self.eigenvalues(transform) if self._is_diagonal_in(transform) else self.symbol(transform)
        return None if symbol is None else abs2(symbol)

    def _is_diagonal_in(self, transform: Transform) -> bool:
        return type(transform) in self.structure().transforms and transform.shape == self.in_shape

    @property
    def explicit(self) -> bool:
        """Whether the entries are known, rather than hidden in a function."""
        return all(part.explicit for part in self._parts())

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        """The transforms that might suit the operator's edges. With none, the preconditioner is a diagonal."""
        known = {part.bases for part in self._parts()} - {(Cosine, Fourier)}
        return known.pop() if len(known) == 1 else (Cosine, Fourier)

    @property
    def stored(self) -> bool:
        """Whether a dense matrix is held already."""
        return any(part.stored for part in self._parts())

    def prepared(self) -> "Operator":
        """Return the same map, with the work that is common to all products done once."""

        def is_part(x: Any) -> bool:
            return isinstance(x, Operator) and x is not self

        return jax.tree.map(lambda x: x.prepared() if is_part(x) else x, self, is_leaf=is_part)

    def _parts(self) -> list["Operator"]:
        """Return the operators from which this operator is directly built."""
        return [part for part in vars(self).values() if isinstance(part, Operator)]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (m, n) of the matrix."""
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
        """Return the matrix that acts on arrays flattened in C order."""
        m, n = self.shape
        dtype = jnp.result_type(dtype)
        require_memory(f"A dense {m} x {n} matrix", (m + n) * n, dtype, "Use products, A @ x, instead.")
        units = jnp.eye(n, dtype=dtype).reshape(n, *self.in_shape)
        return jax.vmap(self.mv)(units).reshape(n, m).T

    def reshape(self, in_shape: Shape, out_shape: Shape) -> "Operator":
        """Return the same matrix as a map between arrays of other shapes."""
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
        if isinstance(self.in_shape, TreeShape) or isinstance(self.out_shape, TreeShape):
            x = as_array("x", ravel_stack("x", other, self.in_shape))
            axes = stack_axes("x", x.shape, self.in_shape, columns=len(self.in_shape) == 1)
            return unravel(self.out_shape, map_stack(self.mv, axes)(x), axes[0])
        x = as_array("x", other)
        is_flattened = x.shape != self.in_shape and x.shape == (self.shape[1],)
        if is_flattened:
            return self.mv(x.reshape(self.in_shape)).ravel()
        holds_one_vector = len(self.in_shape) == 1 and x.size == self.shape[1]
        is_column = x.shape == (x.size, 1)
        if holds_one_vector and not is_column:
            x = x.reshape(self.in_shape)
        axes = stack_axes("x", x.shape, self.in_shape, columns=len(self.in_shape) == 1)
        return map_stack(self.mv, axes)(x)

    def value(self, x: Any) -> Scalar:
        """Return x'Mx, the value of the operator as a penalty."""
        x = ravel(x) if isinstance(x, dict) else as_array("x", ravel_stack("x", x, self.in_shape))
        if not self.shape[0] == self.shape[1] == x.size:
            raise ValueError(f"x'Mx needs a square M of x's size, but M is {self.shape} and x has shape {x.shape}.")
        return dot(x.ravel(), self.mv(x.reshape(self.in_shape)).ravel())

    def __add__(self, other: Any) -> "Operator":
        if getattr(other, "_adds_operators", False):
            return NotImplemented
        if not isinstance(other, Operator) and np.ndim(other) != 2:
            raise TypeError(
                "Only an operator or a matrix can be added to an operator. For a number c, add c * Identity(shape)."
            )
        return Sum(self, convert(other))

    def __radd__(self, other: Any) -> "Operator":
        return self if isinstance(other, int) and other == 0 else self + other  # Python's `sum` begins with 0.

    def __sub__(self, other: Any) -> "Operator":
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


def all_built_in(op: Operator) -> bool:
    """Return whether no part of `op` is a user's subclass, whose `structure` might be false."""
    return is_built_in(type(op)) and all(map(all_built_in, op._parts()))


@functools.singledispatch
def convert(obj: Any) -> Operator:
    """Return `obj` as an operator. `convert.py` registers the cases of matrices and of other libraries' operators."""
    raise NotImplementedError


convert.register(Operator, lambda op: op)


def transpose(fn: LinearMap, shape: Shape, y: Vector) -> Vector:
    """Return the transpose of a real linear `fn` on arrays of `shape`, applied to y."""
    return jax.linear_transpose(fn, jax.ShapeDtypeStruct(shape, y.dtype))(y)[0]


class Hermitian(Operator):
    """An operator that is its own adjoint, and semidefinite unless it is given negative weights."""

    def __init__(self, shape: Any) -> None:
        self.in_shape = self.out_shape = as_shape(shape)

    def rmv(self, y: Vector) -> Vector:
        return self.mv(y)


def both(a: Flag | bool, b: Flag | bool) -> Flag | bool:
    """Return `a and b`, as a Python bool if the result is known before the program runs."""
    return False if a is False or b is False else a & b


def times_known(factor: Any, known: Known) -> Known:
    """Return `factor * known`, or None if `known` is None."""
    return None if known is None else factor * known


def plus_known(a: Known, b: Known) -> Known:
    """Return a + b, or None if either term is None."""
    return None if a is None or b is None else a + b


class Scaled(Operator):
    """An operator times a number."""

    factor: Inexact[Array, ""]
    op: Operator

    def structure(self) -> Structure:
        return self.op.structure().scaled()

    def differences(self) -> Differences:
        return self.op.differences().times(self.factor.real)

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.factor * self.op.eigenvalues(transform)

    def mv(self, x: Vector) -> Vector:
        return self.factor * self.op.mv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.factor.conj() * self.op.rmv(y)

    def _normal(self, x: Vector) -> Vector:
        # The factor's square might not fit the dtype, so it is applied once on each side.
        return self.factor.conj() * self.op._normal(self.factor * x)

    def diagonal(self) -> Known:
        return times_known(self.factor.real, self.op.diagonal())

    def gram_diagonal(self, weights: Vector) -> Known:
        return times_known(abs2(self.factor), self.op.gram_diagonal(weights))

    def symbol(self, transform: Transform) -> Known:
        return times_known(self.factor.real, self.op.symbol(transform))

    def gram_symbol(self, transform: Transform) -> Known:
        return times_known(abs2(self.factor), self.op.gram_symbol(transform))

    def _sampled(self) -> Bool[Array, "*m"] | None:
        return self.op._sampled()

    def _ignores_only_constants(self) -> Flag | bool:
        return both(self.op._ignores_only_constants(), self.factor.real > 0)

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return both(self.op._is_definite(on), self.factor.real > 0)

    def _kernel(self) -> Vector | None:
        return self.op._kernel()

    def _unknown_boundary_taps(self) -> Known:
        return None if jnp.iscomplexobj(self.factor) else times_known(self.factor, self.op._unknown_boundary_taps())

    def _has_root(self) -> Flag | bool:
        return both(self.op._has_root(), self.factor.real >= 0)

    def _root_product(self, white: White) -> Vector:
        return sqrt(self.factor.real) * self.op._root_product(white)

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.factor * self.op.to_dense(dtype)


class Sum(Operator):
    """The sum of two operators."""

    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        # A flat matrix takes on the shapes of the other term.
        self.in_shape = first_shape([left.in_shape, right.in_shape])
        self.out_shape = first_shape([left.out_shape, right.out_shape])
        self.left, self.right = (conform(op, self.in_shape, self.out_shape) for op in (left, right))

    def structure(self) -> Structure:
        return self.left.structure().plus(self.right.structure())

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return self.left._is_definite(on) | self.right._is_definite(on)

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.left.eigenvalues(transform) + self.right.eigenvalues(transform)

    def differences(self) -> Differences:
        low, high = sorted((self.left.differences(), self.right.differences()), key=lambda d: d.order)
        return high._replace(ridge=sum(v for v in (low.weights, low.ridge, high.ridge) if v is not None))  # type: ignore[arg-type]

    def mv(self, x: Vector) -> Vector:
        return self.left.mv(x) + self.right.mv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.left.rmv(y) + self.right.rmv(y)

    def diagonal(self) -> Known:
        return plus_known(self.left.diagonal(), self.right.diagonal())

    def symbol(self, transform: Transform) -> Known:
        return plus_known(self.left.symbol(transform), self.right.symbol(transform))

    def _has_root(self) -> Flag | bool:
        return both(self.left._has_root(), self.right._has_root())

    def _root_product(self, white: White) -> Vector:
        return self.left._root_product(white) + self.right._root_product(white)


class Product(Operator):
    """The composition that applies `right` and then `left`."""

    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        self.in_shape, self.out_shape = right.in_shape, left.out_shape
        self.left = conform(left, right.out_shape, left.out_shape)
        self.right = right

    def structure(self) -> Structure:
        return self.left.structure().after(self.right.structure())

    def eigenvalues(self, transform: Transform) -> Vector:
        return self.left.eigenvalues(transform) * self.right.eigenvalues(transform)

    def mv(self, x: Vector) -> Vector:
        return self.left.mv(self.right.mv(x))

    def rmv(self, y: Vector) -> Vector:
        return self.right.rmv(self.left.rmv(y))

    def _sampled(self) -> Bool[Array, "*m"] | None:
        return self.left._sampled()

    def gram_symbol(self, transform: Transform) -> Known:
        right = self.right.gram_symbol(transform)
        if right is None or self.right.out_shape != self.in_shape:
            return None
        return times_known(right, self.left.gram_symbol(transform))


class Adjoint(Operator):
    """The conjugate transpose of an operator."""

    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape = op.out_shape, op.in_shape
        self.op = op

    def mv(self, x: Vector) -> Vector:
        return self.op.rmv(x)

    def rmv(self, y: Vector) -> Vector:
        return self.op.mv(y)


class Conjugate(Operator):
    """An operator with every entry conjugated."""

    op: Operator

    def __init__(self, op: Operator) -> None:
        self.in_shape, self.out_shape = op.in_shape, op.out_shape
        self.op = op

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x.conj()).conj()

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(y.conj()).conj()


class Reshaped(Operator):
    """The matrix of `op`, as a map between arrays of other shapes."""

    op: Operator

    def mv(self, x: Vector) -> Vector:
        return self.op.mv(x.reshape(self.op.in_shape)).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(y.reshape(self.op.out_shape)).reshape(self.in_shape)

    def _normal(self, x: Vector) -> Vector:
        return self.op._normal(x.reshape(self.op.in_shape)).reshape(self.in_shape)

    def _sampled(self) -> Bool[Array, "*m"] | None:
        return jax.tree.map(lambda sampled: sampled.reshape(self.out_shape), self.op._sampled())

    def diagonal(self) -> Known:
        known = self.op.diagonal()
        return None if known is None else known.reshape(self.in_shape)

    def gram_diagonal(self, weights: Vector) -> Known:
        known = self.op.gram_diagonal(weights.reshape(self.op.out_shape))
        return None if known is None else known.reshape(self.in_shape)

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.op.to_dense(dtype)

    def _has_root(self) -> Flag | bool:
        return self.op._has_root()

    def _root_product(self, white: White) -> Vector:
        return self.op._root_product(white).reshape(self.in_shape)


def conform(op: Operator, in_shape: Shape, out_shape: Shape) -> Operator:
    """Return `op` reshaped, but only to or from flat vectors, since (4, 6) in place of (6, 4) is a mistake."""
    for have, want in ((op.in_shape, in_shape), (op.out_shape, out_shape)):
        if have != want and len(have) > 1 and len(want) > 1:
            raise ValueError(f"Shapes do not fit: one operator has arrays of {have}, the other of {want}.")
    return op.reshape(in_shape, out_shape)
