"""Quadratic penalties x'Mx: the built-in operators M, and the wrapper that makes any operator a `Penalty`.

`GradientPenalty` is M = the sum over axes of D' diag(weights) D, where D takes forward differences. `Laplacian` is the
same with zeros beyond the edge. `MaternPenalty` is a function of the Laplacian, applied by the cosine transform. `Gram`
is L'L. Beside its product, each gives its diagonal and its symbol to the preconditioners, and a product with a square
root to the sampler.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..operators.algebra import Diagonal, OnParts, RealPart
from ..operators.base import Hermitian, Known, Operator
from ..operators.convert import as_operator, named_operator, needs_shape
from ..operators.functions import ArrayCallable, functions
from ..operators.inputs import as_array, as_axes, shape_of
from ..operators.penalty import OfLeaf, Penalty, PerLeaf, as_penalty, is_tree_of_penalties, shape_mismatch
from ..operators.structure import Differences, Structure
from ..operators.transforms import Cosine, Transform, along
from ..plumbing.arrays import Flag, Scalar, Shape, Vector, White, abs2, is_concrete, literal, sqrt
from ..plumbing.limits import count, final, number


class Quadratic(Penalty):
    """The penalty x'Mx, for an operator M or anything that `as_operator` takes."""

    M: Any
    """The operator. Until `_on_shape` is called, M may be a function, or None for the identity."""

    def value(self, x: Any) -> Scalar:
        return self._on_shape(shape_of(x)).M.value(x)

    def linearize(self, x: Any) -> Operator:
        return self.M

    @property
    def _is_quadratic(self) -> bool:
        return True

    @property
    def _x_shape(self) -> Shape:
        return self.M.in_shape if isinstance(self.M, Operator) else ()

    def _structure(self) -> Structure:
        return self.M.structure()

    def _on_shape(self, shape: Shape) -> "Quadratic":
        M = Diagonal(shape) if self.M is None else named_operator("M", self.M, shape)
        if M.out_shape == ():
            raise ValueError("M is a function that returns one number. To minimise it, pass Regularizer(fn).")
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"M maps {M.in_shape} to {M.out_shape}. To penalise |Lx|^2, pass gram(L).")
        if M.in_shape not in (shape, (math.prod(shape),)):
            raise shape_mismatch(M.in_shape, shape)
        return Quadratic(M.reshape(shape, shape))

    def _times(self, factor: Scalar) -> Penalty:
        return Quadratic(factor * self.M)

    def _of_leaf(self, leaf: Operator) -> Penalty:
        return Quadratic(OfLeaf(self.M, leaf))

    def _for_complex_data(self, real: bool) -> "Quadratic":
        M = self.M
        if not real:
            return Quadratic(OnParts(M))
        if not functions(M) and not any(map(jnp.iscomplexobj, jax.tree.leaves(M))):
            return self
        return Quadratic(RealPart(M.in_shape, M.out_shape, M))


@as_penalty.register(object)
def _from_anything(M: Any) -> Penalty:
    if M is None or needs_shape(M):
        return Quadratic(M)
    if is_tree_of_penalties(M):
        return PerLeaf(M)
    M = named_operator("M", M)
    if M.shape[0] != M.shape[1]:
        raise ValueError(f"M must be square, but is {M.shape[0]} x {M.shape[1]}. To penalise |Lx|^2, pass gram(L).")
    return Quadratic(M)


def _pad(x: Vector, axis: int, before: int, after: int) -> Vector:
    return lax.pad(x, literal(0, x.dtype), [(before, after, 0) if a == axis else (0, 0, 0) for a in range(x.ndim)])


def _over(v: Any, span: Any) -> Any:
    """Return v / span. An even grid has spans of 1.0, for which nothing is traced."""
    return v if isinstance(span, float) else v / span


def real_weights(weights: Any, fits: Callable[[Shape], bool], requirement: str) -> Float[Array, "..."]:
    """The weights as a real array whose shape `fits`. Otherwise the error says "weights must be `requirement`"."""
    weights = as_array("weights", weights)
    if not fits(weights.shape) or jnp.iscomplexobj(weights):
        raise ValueError(f"weights must be {requirement}, but has shape {weights.shape} and dtype {weights.dtype}.")
    return weights


def checked_weights(weights: Any, shape: Shape, directions: int) -> Float[Array, "..."] | None:
    """The weights of a quadratic penalty: one number, or one for each entry of x, each direction, or both."""
    if weights is None:
        return None
    allowed = (), shape, (directions, *shape), (directions, *len(shape) * [1])
    return real_weights(weights, lambda given: given in allowed, f"real and of shape {shape} or {(directions, *shape)}")


def _gaps(spacing: Any, shape: Shape) -> tuple[Float[Array, " gaps"], ...]:
    """The distances between neighbours, along each axis."""
    if not isinstance(spacing, tuple | list) and np.ndim(spacing) == 0:
        spacing = len(shape) * [spacing]
    if len(spacing) != len(shape):
        raise ValueError(
            f"spacing needs one entry for each axis of {shape}: a step, or the coordinates, as in [times]."
        )
    gaps = []
    for entry, n in zip(spacing, shape, strict=True):
        # The coordinates are subtracted in NumPy, since dates in seconds have too many digits for float32.
        entry = entry if isinstance(entry, jax.Array) else np.asarray(entry)
        if entry.shape not in ((), (n,)) or entry.dtype.kind not in "iuf":
            raise ValueError(
                f"spacing needs a step or {n} coordinates, as numbers, but has {entry.dtype}{list(entry.shape)}."
            )
        entry = np.asarray(entry, float) if is_concrete(entry) else entry
        gap = entry[1:] - entry[:-1] if entry.ndim else entry + np.zeros(n - 1, entry.dtype)
        if is_concrete(gap) and not (np.all(np.isfinite(gap)) and (np.all(gap > 0) or np.all(gap < 0))):
            raise ValueError(
                "spacing must be finite and in strict order. Sort the data, and average those that coincide."
            )
        gaps.append(jnp.abs(jnp.asarray(gap, float)))
    return tuple(gaps)


@final
class GradientPenalty(Hermitian):
    """x'Mx = the sum over axes of `weights` times the squared forward differences. None crosses the edge.

    Args:
        shape: that of x.
        order: that of the differences. 2 gives a smoother x.
        weights: of that shape, where entry i weighs the difference that starts at i; or with one more leading axis that
            has an entry per direction.
        spacing: for each axis, a step or the coordinates. The differences then estimate the derivative.
        axes: those along which differences are taken; by default all. `spacing` and the directions in `weights` still
            have an entry for each axis of x.

    Example:
        ```python
        assert pg.GradientPenalty(3).value(jnp.array([0.0, 1.0, 3.0])) == 5
        ```
    """

    order: int = eqx.field(static=True)
    weights: Float[Array, "..."] | None
    gaps: tuple[Float[Array, " gaps"], ...] | None
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, shape: Any, order: int = 1, weights: Any = None, spacing: Any = None, *, axes: Any = None
    ) -> None:
        super().__init__(shape)
        self.axes = tuple(sorted(as_axes(axes, self.in_shape)))
        self.order = count("order", order)
        self.weights = checked_weights(weights, self.in_shape, len(self.in_shape))
        self.gaps = None if spacing is None else _gaps(spacing, self.in_shape)

    def structure(self) -> Structure:
        one_weight = self.weights is None or self.weights.ndim == 0
        uniform = self.order == 1 and self.gaps is None and one_weight
        per_axis = one_weight or (self.weights is not None and self.weights.shape[1:] == len(self.in_shape) * (1,))
        has_known_nullity = self.weights is None and self._joins_all_entries
        return Structure(
            semidefinite=self.weights is None,
            flat=True,
            transforms=frozenset([Cosine] if uniform else []),
            order=self.order if len(self.in_shape) == 1 and self.in_shape[0] > self.order else None,
            stencil=self.gaps is None and per_axis,
            nullity=math.prod(min(self.order, n) for n in self.in_shape) if has_known_nullity else None,
        )

    @property
    def _joins_all_entries(self) -> bool:
        """Whether a chain of differences leads from each entry of x to every other."""
        return all(axis in self.axes or n == 1 for axis, n in enumerate(self.in_shape))

    def _directions(self) -> list[tuple[int, Any]]:
        """Return each axis that has differences, with the weights of those differences."""
        axes = [a for a in self.axes if self.in_shape[a] > self.order]
        if self.weights is None:
            return [(a, 1.0) for a in axes]
        if self.weights.ndim == 0:
            return [(a, self.weights) for a in axes]
        ndim = len(self.in_shape)
        each = jnp.unstack(self.weights) if self.weights.ndim > ndim else ndim * [self.weights]
        return [(a, lax.slice_in_dim(jnp.broadcast_to(each[a], self.in_shape), 0, -self.order, axis=a)) for a in axes]

    def _ignores_only_constants(self) -> Flag | bool:
        if self.order > 1 or not self._joins_all_entries:
            return False
        return jnp.all(jnp.array([jnp.all(weights > 0) for _, weights in self._directions()]))

    def _is_indefinite(self) -> Flag:
        return jnp.any(jnp.array([jnp.any(weights < 0) for _, weights in self._directions()]))

    def _spans(self, axis: int) -> list[Any]:
        """Return the divisor of the differences of each order in turn, which is the mean of the gaps that a difference
        covers.
        """
        if self.gaps is None:
            return self.order * [1.0]
        gaps, n = self.gaps[axis], self.in_shape[axis]
        means = (sum(gaps[i : n - j + i] for i in range(j)) / j for j in range(1, self.order + 1))
        return [along(axis, len(self.in_shape), span) for span in means]

    def transposed_differences(self, flux: Callable[[int, Any], Vector]) -> Any:
        """The sum over the axes of the transposed differences of `flux(axis, weights)`."""
        terms = []
        for axis, weights in self._directions():
            v = flux(axis, weights)
            for span in reversed(self._spans(axis)):
                v = _over(v, span)
                v = _pad(v, axis, 1, 0) - _pad(v, axis, 0, 1)
            terms.append(v)
        return functools.reduce(jnp.add, terms) if terms else 0

    def mv(self, x: Vector) -> Vector:
        def flux(axis: int, weights: Any) -> Vector:
            v = functools.reduce(lambda v, span: _over(jnp.diff(v, axis=axis), span), self._spans(axis), x)
            return v if self.weights is None else weights * v

        has_differences = any(self.in_shape[axis] > self.order for axis in self.axes)
        return self.transposed_differences(flux) if has_differences else jnp.zeros_like(x)

    def _has_root(self) -> Flag | bool:
        return self.weights is None or ~self._is_indefinite()

    def _root_product(self, white: White) -> Vector:
        # R = D' diag(sqrt(weights))
        return self.transposed_differences(
            lambda a, w: sqrt(jnp.asarray(w)) * jnp.delete(white(self.in_shape), slice(self.order), a)
        )

    def differences(self) -> Differences:
        (n,), ((_, weights),) = self.in_shape, self._directions()
        spans = [jnp.pad(span * jnp.ones(n - j - 1), (0, j + 1), "edge") for j, span in enumerate(self._spans(0))]
        return Differences(self.order, weights * jnp.ones(n - self.order), jnp.stack(spans))

    def _strengths(self) -> list[tuple[int, Any]]:
        """Return `_directions`, with weights under which undivided differences approximate the divided ones."""
        return [(a, w / self._spans(a)[-1] ** (2 * self.order)) for a, w in self._directions()]

    def diagonal(self) -> Known:
        # A difference of order k has the taps (-1)^j binomial(k, j).
        k, total = self.order, jnp.zeros(self.in_shape)
        for axis, weights in self._strengths():
            weights = jnp.broadcast_to(weights, jnp.diff(total, k, axis).shape)
            total += sum(math.comb(k, j) ** 2 * _pad(weights, axis, j, k - j) for j in range(k + 1))
        return total

    def symbol(self, transform: Transform) -> Known:
        second = transform.second_differences()
        return jnp.asarray(sum((jnp.mean(w) * second[a] ** self.order for a, w in self._strengths()), 0.0))


@final
class Laplacian(Hermitian):
    """The negative Laplacian with zeros beyond the edge, unscaled: in 2-D, the stencil 4, -1, -1, -1, -1.

    Args:
        shape: that of x.
    """

    def __init__(self, shape: Any) -> None:
        super().__init__(shape)

    def structure(self) -> Structure:
        return Structure(semidefinite=True, definite=True)

    def mv(self, x: Vector) -> Vector:
        return -jnp.asarray(sum(jnp.diff(_pad(x, axis, 1, 1), 2, axis) for axis in range(x.ndim)))

    def _has_root(self) -> Flag | bool:
        return True

    def _root_product(self, white: White) -> Vector:
        # R = D', for differences that include those with the zeros beyond each edge
        shapes = [tuple(n + (a == axis) for a, n in enumerate(self.in_shape)) for axis in range(len(self.in_shape))]
        return jnp.asarray(sum(jnp.diff(white(shape), axis=axis) for axis, shape in enumerate(shapes)))

    def diagonal(self) -> Known:
        return jnp.full(self.in_shape, 2.0 * len(self.in_shape))

    def symbol(self, transform: Transform) -> Known:
        # The zeros beyond the edge lift every eigenvalue by about the lowest one.
        lowest = sum(4 * math.sin(math.pi / (2 * n + 2)) ** 2 for n in self.in_shape)
        return jnp.asarray(sum(map(jnp.asarray, transform.second_differences()))) + lowest


@final
class MaternPenalty(Hermitian):
    """The precision of a Matern field: M = (I - length_scale^2 / (2 nu) laplacian)^(nu + d / 2).

    d is the number of axes, and the edges reflect. Only the sizes of the two parameters count, so M stays positive
    definite in training.

    Args:
        shape: that of x.
        length_scale: in pixels: one number, or one per axis.
        smoothness: nu.
    """

    length_scale: Float[Array, "..."]
    smoothness: Scalar

    def __init__(self, shape: Any, length_scale: Any, smoothness: Any) -> None:
        super().__init__(shape)
        if np.shape(length_scale) not in ((), (len(self.in_shape),)):
            raise ValueError(f"length_scale must be one number, or one for each axis of {self.in_shape}.")
        self.length_scale = (
            as_array("length_scale", length_scale) if np.ndim(length_scale) else number("length_scale", length_scale)
        )
        self.smoothness = number("smoothness", smoothness)

    def structure(self) -> Structure:
        return Structure(semidefinite=True, definite=True, transforms=frozenset([Cosine]))

    def symbol(self, transform: Transform) -> Float[Array, "..."]:
        d, nu = len(self.in_shape), jnp.abs(self.smoothness)
        lengths = jnp.broadcast_to(self.length_scale, (d,))
        spread = sum(lengths[a] ** 2 * s for a, s in enumerate(transform.second_differences()))
        return (1 + spread / (2 * nu)) ** (nu + d / 2)

    def mv(self, x: Vector) -> Vector:
        transform = Cosine(self.in_shape)
        return transform.multiplier(self.symbol(transform).astype(x.real.dtype))(x)

    def _has_root(self) -> Flag | bool:
        return True

    def _root_product(self, white: White) -> Vector:
        transform, e = Cosine(self.in_shape), white(self.in_shape)
        return transform.multiplier(jnp.sqrt(self.symbol(transform)).astype(e.real.dtype))(e)

    def diagonal(self) -> Known:
        return jnp.full(self.in_shape, jnp.mean(self.symbol(Cosine(self.in_shape))))


class Gram(Hermitian):
    """The operator L^H L, where L is the `factor`."""

    factor: Operator

    def __init__(self, factor: Operator) -> None:
        super().__init__(factor.in_shape)
        self.factor = factor

    def structure(self) -> Structure:
        return self.factor.structure().gram()

    def eigenvalues(self, transform: Transform) -> Vector:
        return abs2(self.factor.eigenvalues(transform))

    def mv(self, x: Vector) -> Vector:
        return self.factor.rmv(self.factor.mv(x))

    def _has_root(self) -> Flag | bool:
        return True

    def _root_product(self, white: White) -> Vector:
        return self.factor.rmv(white(self.factor.out_shape))

    def diagonal(self) -> Known:
        return self.factor.gram_diagonal(jnp.ones(self.factor.out_shape))

    def symbol(self, transform: Transform) -> Known:
        return self.factor.gram_symbol(transform)


class _GramOfFunction(Penalty):
    """`gram` of a function, which waits for the shape of x."""

    L: ArrayCallable

    def value(self, x: Any) -> Scalar:
        return self._on_shape(shape_of(x)).value(x)

    def linearize(self, x: Any) -> Operator:
        return self._on_shape(shape_of(x)).linearize(x)

    def _on_shape(self, shape: Shape) -> Penalty:
        return as_penalty(Gram(named_operator("L", self.L.whole(), shape)))


def gram(L: Any) -> Any:
    """M = L^H L, the penalty |Lx|^2.

    Args:
        L: an operator on x, or anything that `as_operator` takes. A bare function gets its shape from A; wrap it in
            `as_operator` to have M as an operator.
    """
    return _GramOfFunction(ArrayCallable(L)) if needs_shape(L) else Gram(as_operator(L))
