"""The `Penalty` base class, and the sums, multiples and pytrees of penalties.

A solver reaches every kind of penalty R(x) through this interface. A penalty is first *fitted* to the shape of x by
`_on_shape`. Fitting moves factors into the summands, merges the quadratic summands, and turns a pytree of penalties
into a sum over the leaves of x.
"""

import abc
import functools
import math
import operator
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..plumbing.arrays import Flag, Scalar, Shape, Vector, White, where
from ..plumbing.limits import number
from .base import Hermitian, Known, Operator, both
from .inputs import TreeShape, first_shape, is_tree, shape_of
from .structure import Structure


class Penalty(eqx.Module):
    """A penalty R(x), which is x'Mx or takes its place. Penalties support `P + Q` and `c * P`.

    `solve` first fits a penalty to the shape of x. The result is a `Quadratic`, a `Term`, a `BlackBox`, or a
    `PenaltySum` of those; or else `Penalties` or a `LearnedPenalty`, which take several solves.
    """

    _is_learned: ClassVar[bool] = False
    """Whether M has yet to be made from an estimate of x."""
    _adds_operators: ClassVar[bool] = True
    """This flag tells `Operator.__add__` to leave the sum to the penalty."""
    __array_ufunc__ = None  # This setting makes `numpy_scalar * P` reach `__rmul__`.

    @abc.abstractmethod
    def value(self, x: Any) -> Scalar:
        """Return R(x)."""

    def linearize(self, x: Any) -> Operator:
        """Return the quadratic M at x, for which the gradient of R is 2 M x."""
        raise TypeError(f"A {type(self).__name__} has no quadratic M.")

    def scaled_to(self, x: Vector) -> "Penalty":
        """Return this penalty with its defaults filled in from x, which is an estimate of the solution."""
        return self

    def __add__(self, other: Any) -> "Penalty":
        if isinstance(other, int | float):
            if other == 0:  # Python's `sum` begins with 0.
                return self
            raise TypeError("A constant changes no minimiser. For c |x|^2, add c * Identity(shape).")
        return PenaltySum((as_summand(self), as_summand(other)))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Penalty":
        if np.ndim(factor) > 0:
            raise ValueError(
                "A penalty is scaled by one number. For a factor on each pixel, give it weights, as in "
                "TotalVariation(shape, weights=w). To try several numbers, use jax.vmap."
            )
        return Multiple(number("The factor on a penalty", factor, zero=True), as_summand(self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Penalty":
        return self * (1 / divisor)

    @property
    def _is_quadratic(self) -> bool:
        return False

    @property
    def _lambda_shape(self) -> Shape:
        return ()

    @property
    def _x_shape(self) -> Shape:
        """The shape of x that the penalty was built for, or () if the penalty takes any shape."""
        return ()

    def _on_shape(self, shape: Shape) -> "Penalty":
        """Return the penalty fitted to an x of `shape`, or raise if it was built for another shape."""
        return self

    # The methods below are called only on a fitted penalty, which is one that `_on_shape` has returned.

    @property
    def _summands(self) -> tuple["Penalty", ...]:
        return (self,)

    def _structure(self) -> Structure:
        """Return what is exactly true of M(x) at every x."""
        return Structure()

    def _times(self, factor: Scalar) -> "Penalty":
        """Return the penalty `factor` * R(x)."""
        raise NotImplementedError

    def _of_leaf(self, leaf: Operator) -> "Penalty":
        """Return the penalty R(`leaf` x), where `leaf` takes one array from a ravelled pytree, or is a diagonal."""
        raise NotImplementedError

    def _for_complex_data(self, real: bool) -> "Penalty":
        """Return the same penalty on the real and imaginary parts of x, or on x itself if x is `real`."""
        raise NotImplementedError

    def _traced(self, dtype: Any) -> "Penalty":
        """Return the penalty with any user's code traced for an x of `dtype`, so that its closures become leaves."""
        return self

    def _with_one_lambda(self, lam: Vector) -> tuple["Penalty", Scalar]:
        """Return a penalty and a single lambda, whose product equals the product of `lam` and this penalty."""
        return self, lam


@functools.singledispatch
def as_penalty(M: Any) -> Penalty:
    """Return a `Penalty` for anything that `solve` takes as M. `penalties/quadratic.py` registers the other types."""
    raise NotImplementedError


as_penalty.register(Penalty, lambda M: M)


def as_summand(M: Any) -> Penalty:
    """Return M as a `Penalty`, or raise if M is of a kind that cannot be added or scaled."""
    M = as_penalty(M)
    if M._is_learned or M._lambda_shape:
        raise TypeError(
            f"{type(M).__name__} cannot be added, scaled or put in a pytree. Put the sum inside Penalties; for a "
            "LearnedPenalty, use the M that it makes from an image."
        )
    return M


class Multiple(Penalty):
    """A penalty times a number, before fitting."""

    factor: Scalar
    part: Penalty

    def value(self, x: Any) -> Scalar:
        return self.factor * self.part.value(x)

    def linearize(self, x: Any) -> Operator:
        return self.factor * self.part.linearize(x)

    @property
    def _x_shape(self) -> Shape:
        return self.part._x_shape

    def _on_shape(self, shape: Shape) -> Penalty:
        # Training may have made the factor negative. The solve then fails, as for any M that is not finite.
        return self.part._on_shape(shape)._times(where(self.factor >= 0, self.factor, np.nan))


class PenaltySum(Penalty):
    """A sum of penalties."""

    parts: tuple[Penalty, ...]

    @staticmethod
    def of(fitted: Iterable[Penalty]) -> Penalty:
        """Return the sum of penalties that are fitted to one shape, with the quadratic summands merged."""
        parts = [part for penalty in fitted for part in penalty._summands]
        quadratic = [part.linearize(None) for part in parts if part._is_quadratic]
        parts = [part for part in parts if not part._is_quadratic]
        if quadratic:
            parts.append(as_penalty(functools.reduce(operator.add, quadratic)))
        return PenaltySum(tuple(parts)) if len(parts) > 1 else parts[0]

    def value(self, x: Any) -> Scalar:
        return functools.reduce(jnp.add, (part.value(x) for part in self.parts))

    def linearize(self, x: Any) -> Operator:
        return functools.reduce(operator.add, (part.linearize(x) for part in self.parts))

    def scaled_to(self, x: Vector) -> Penalty:
        return PenaltySum(tuple(part.scaled_to(x) for part in self.parts))

    @property
    def _x_shape(self) -> Shape:
        return first_shape(part._x_shape for part in self.parts)

    def _on_shape(self, shape: Shape) -> Penalty:
        return PenaltySum.of(part._on_shape(shape) for part in self.parts)

    @property
    def _summands(self) -> tuple[Penalty, ...]:
        return self.parts

    def _structure(self) -> Structure:
        return Structure(flat=all(part._structure().flat for part in self.parts))

    def _times(self, factor: Scalar) -> Penalty:
        return PenaltySum(tuple(part._times(factor) for part in self.parts))

    def _of_leaf(self, leaf: Operator) -> Penalty:
        return PenaltySum(tuple(part._of_leaf(leaf) for part in self.parts))

    def _for_complex_data(self, real: bool) -> Penalty:
        return PenaltySum(tuple(part._for_complex_data(real) for part in self.parts))

    def _traced(self, dtype: Any) -> Penalty:
        return PenaltySum(tuple(part._traced(dtype) for part in self.parts))


def shape_mismatch(own: Shape, wanted: Shape) -> ValueError:
    """Return the error for a penalty that was built for the shape `own`, where x has the shape `wanted`."""
    return ValueError(f"M acts on arrays of shape {own}, but A on {wanted}. Build both for x's shape.")


class Leaf(Operator):
    """The operator that takes one array from a ravelled pytree, beginning at the index `start`."""

    start: int = eqx.field(static=True)

    def mv(self, x: Vector) -> Vector:
        return lax.slice_in_dim(x, self.start, self.start + self.shape[0]).reshape(self.out_shape)

    def rmv(self, y: Vector) -> Vector:
        return jnp.pad(y.ravel(), (self.start, self.shape[1] - self.start - y.size))

    def gram_diagonal(self, weights: Vector) -> Known:
        return self.rmv(weights)


class OfLeaf(Hermitian):
    """The operator `leaf`' M `leaf`, which is M on one leaf of x and zero on the other leaves.

    `leaf` may also be a diagonal, which changes the units of x.
    """

    M: Operator
    leaf: Operator

    def __init__(self, M: Operator, leaf: Operator) -> None:
        super().__init__(leaf.in_shape)
        self.M, self.leaf = M, leaf

    def structure(self) -> Structure:
        own = self.M.structure()
        return Structure(own.opaque, own.dense, own.semidefinite, own.flat)

    def mv(self, x: Vector) -> Vector:
        return self.leaf.rmv(self.M.mv(self.leaf.mv(x)))

    def diagonal(self) -> Known:
        known = self.M.diagonal()
        return None if known is None else self.leaf.gram_diagonal(jnp.broadcast_to(known, self.leaf.out_shape))

    def _is_definite(self, on: Vector | None = None) -> Flag | bool:
        return on is not None and both(self.M._is_definite(), jnp.any(self.leaf.mv(on) != 0))

    def _has_root(self) -> Flag | bool:
        return self.M._has_root()

    def _root_product(self, white: White) -> Vector:
        return self.leaf.rmv(self.M._root_product(white))


def _is_part(M: Any) -> bool:
    """Return whether M is a leaf in a pytree of penalties."""
    return M is None or isinstance(M, Penalty | Operator) or callable(M)


def is_tree_of_penalties(M: Any) -> bool:
    """Return whether M is a pytree with a penalty for each leaf of x.

    A nested list of numbers is a matrix, and does not count. Nor do other libraries' operators, which are pytrees too.
    """
    if _is_part(M) or not is_tree(M) or hasattr(M, "mv") or hasattr(M, "shape"):
        return False
    return any(_is_part(part) or getattr(part, "ndim", 0) == 2 for part in jax.tree.leaves(M, _is_part))


class PerLeaf(Penalty):
    """A pytree of penalties, with one penalty for each leaf of x."""

    parts: Any

    def _paired(self, shape: Shape) -> list[Penalty]:
        """Return the penalty of each leaf of `shape`, in order."""
        if not isinstance(shape, TreeShape):
            raise ValueError("M is a pytree of penalties, but x is one array. Give as_operator a pytree of shapes.")
        return [as_summand(part) for part in shape.leaves_of("M", self.parts)]

    def value(self, x: Any) -> Scalar:
        pairs = zip(self._paired(shape_of(x)), jax.tree.leaves(x), strict=True)
        return functools.reduce(jnp.add, (part.value(leaf) for part, leaf in pairs))

    @property
    def _x_shape(self) -> Shape:
        parts, structure = jax.tree.flatten(self.parts, _is_part)
        shapes = [as_summand(part)._x_shape for part in parts]
        return TreeShape.of(structure, shapes) if all(shapes) else ()

    def _on_shape(self, shape: Any) -> Penalty:
        def fitted(part: Penalty, start: int, own: Shape) -> Penalty:
            own = own or (1,)  # A leaf that is a single number is treated as a vector of length 1.
            return part._on_shape(own)._of_leaf(Leaf((math.prod(shape),), own, start))

        return PenaltySum.of(map(fitted, self._paired(shape), shape.starts, shape.shapes))
