"""Operators for data or unknowns that lie on no regular grid.

`Interpolation` samples a grid at scattered points. Each value is a weighted sum over the corners of the point's cell,
and a corner's weight is the product over the axes of t or 1 - t, where t is the point's fractional place in the cell.

`Incidence` takes differences along the edges of a graph, which make penalties for an x on a mesh.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Array, Float, Inexact, Int

from ..plumbing.arrays import Flag, Vector, abs2, eps, is_concrete
from ..plumbing.limits import count, final
from .base import Known, Operator
from .inputs import as_array
from .structure import Structure
from .transforms import Transform

_LARGEST_ROUNDING_SHIFT = 0.005
"""Rounding may move a point by at most this fraction of a cell. The solution x changes by about as much."""


@final
class Interpolation(Operator):
    """From a grid to scattered points, as by SciPy's `RegularGridInterpolator(axes, x)(points)`.

    Coordinates are taken in float64 unless they are traced, so map coordinates keep their digits.

    Args:
        axes: the coordinates along each axis of x, in strict order.
        points: of shape (..., axes); a grid of one axis needs no last axis. They may repeat. One outside the grid is
            refused, or gives NaN if it is traced.
    """

    cells: Int[Array, "*points"]
    """The flat index of the first corner of each point's cell."""
    fractions: Float[Array, "axes *points"]
    """The place of each point in its cell, from 0 to 1 along each axis."""
    rounded: Flag | None
    """Whether the coordinates are too coarse for the cells; None unless they are traced."""

    def __init__(self, axes: Any, points: Any) -> None:
        axes = [_coordinates("axes", axis) for axis in axes]
        if not axes or any(axis.ndim != 1 or len(axis) < 2 for axis in axes):
            raise ValueError("axes must be a list with the coordinates of each axis, two or more of them, as in [t].")
        if isinstance(points, tuple) and len(points) == len(axes) > 1:  # Each coordinate has its own array.
            parts = [_coordinates("points", part) for part in points]
            xp = np if all(map(is_concrete, parts)) else jnp
            points = xp.stack(xp.broadcast_arrays(*parts), -1)
        points = _coordinates("points", points)
        points = points.reshape(-1, len(axes)) if points.ndim == 1 and len(axes) in (1, len(points)) else points
        if points.ndim < 2 or points.shape[-1] != len(axes) or points.size == 0:
            raise ValueError(f"points has shape {points.shape}, but needs a last axis of {len(axes)} coordinates.")
        self.in_shape, self.out_shape = tuple(map(len, axes)), points.shape[:-1]
        cells, fractions, coarse = zip(*(_locate(axis, points[..., a], a) for a, axis in enumerate(axes)), strict=True)
        self.cells = jnp.asarray(sum(cell * stride for cell, stride in zip(cells, self._strides, strict=True)), "int32")
        self.fractions = jnp.stack(fractions)
        known = [flag for flag in coarse if flag is not None]
        self.rounded = functools.reduce(jnp.logical_or, known) if known else None

    def _roundings(self) -> list[Flag]:
        return [] if self.rounded is None else [self.rounded]

    @property
    def _strides(self) -> list[int]:
        return [math.prod(self.in_shape[a + 1 :]) for a in range(len(self.in_shape))]

    def _corners(self) -> Iterator[tuple[Int[Array, "*points"], Float[Array, "*points"]]]:
        """Yield, for each corner of a cell, that corner's flat index and weight for every point."""
        for corner in itertools.product((0, 1), repeat=len(self.in_shape)):
            shares = (t if far else 1 - t for far, t in zip(corner, self.fractions, strict=True))
            yield self.cells + int(np.dot(corner, self._strides)), functools.reduce(jnp.multiply, shares)

    def _spread(self, y: Vector, power: int) -> Vector:
        """Return the transpose of the matrix, with its entries raised to `power`, applied to y."""
        total = jnp.zeros(self.shape[1], jnp.result_type(y, self.fractions))
        for index, weight in self._corners():
            total = total.at[index].add(weight**power * y, mode="promise_in_bounds")
        return total.reshape(self.in_shape)

    def mv(self, x: Vector) -> Vector:
        terms = (weight * jnp.take(x.ravel(), index, mode="clip") for index, weight in self._corners())
        return functools.reduce(jnp.add, terms)

    def rmv(self, y: Vector) -> Vector:
        return self._spread(y, 1)

    def gram_diagonal(self, weights: Vector) -> Known:
        return self._spread(weights, 2)

    def gram_symbol(self, transform: Transform) -> Known:
        # Evenly scattered points give the mass matrix, whose stencil along each axis is (1, 4, 1) / 6.
        masses = (1 - jnp.asarray(second) / 6 for second in transform.second_differences())
        return self.shape[0] / self.shape[1] * functools.reduce(jnp.multiply, masses)


def _coordinates(name: str, value: Any) -> Any:
    """Return coordinates in NumPy's float64 unless they are traced. Map coordinates need more digits than float32."""
    if not all(map(is_concrete, jax.tree.leaves(value))):
        return jnp.asarray(value, float)
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, but has dtype {np.asarray(value).dtype}.")
    return np.asarray(value, float)


def _is_strictly_ordered(axis: Any) -> bool:
    """Return whether the coordinates are finite, and either all rise or all fall."""
    return bool(np.all(np.isfinite(axis)) and abs(np.sign(np.diff(axis)).sum()) == len(axis) - 1)


def _locate(axis: Any, along: Any, number: int) -> tuple[Any, Any, Flag | None]:
    """Return each point's cell on one axis, its place in that cell, and whether the coordinates are too coarse.

    The place is NaN for a traced point outside the grid. The flag is None unless the coordinates are traced.
    """
    if is_concrete(axis) and not _is_strictly_ordered(axis):
        raise ValueError(f"The coordinates of axis {number} must be finite and in strict order.")
    xp: Any = np if is_concrete(axis) and is_concrete(along) else jnp
    # A descending axis is negated, together with the points, so that it ascends.
    axis, along = (v * xp.sign(axis[1] - axis[0]) for v in (axis, along))
    inside = (axis[0] <= along) & (along <= axis[-1])
    if xp is np and not np.all(inside):
        raise ValueError(
            f"{np.sum(~inside)} of the points lie outside the grid along axis {number}, or are NaN; the first is "
            f"point {np.argwhere(~inside)[0].tolist()}. Widen that axis, or drop them."
        )
    cell = xp.clip(xp.searchsorted(axis, along, side="right") - 1, 0, len(axis) - 2)
    widths = xp.diff(axis)[cell]
    coarse = (
        None
        if xp is np
        else jnp.any(eps(jnp.result_type(along, axis)) * jnp.abs(along) > _LARGEST_ROUNDING_SHIFT * widths)
    )
    return cell, xp.where(inside, (along - axis[cell]) / widths, np.nan), coarse


@final
class Incidence(Operator):
    """Differences along the edges of a graph: `weights[e] * (x[i] - x[j])` for each row (i, j) of `edges`.

    Its `gram` favours a smooth x on a mesh, a graph or a ring. As the transform of `Sparsity`, it favours a blocky x.

    Args:
        edges: integers from 0, of shape (count, 2).
        size: the length of x.
        weights: one number, or one for each edge.
    """

    ends: Int[Array, "2 edges"]
    weights: Inexact[Array, "..."] | None
    components: int | None = eqx.field(static=True)
    """The number of connected parts of the graph; None if it is traced."""

    def __init__(self, edges: Any, size: int, weights: Any = None) -> None:
        edges = edges if isinstance(edges, jax.Array) else np.asarray(edges)
        size = count("size", size)
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.size == 0 or edges.dtype.kind not in "iu":
            raise ValueError(f"edges must be integers of shape (count, 2), but is {edges.dtype}{list(edges.shape)}.")
        if is_concrete(edges) and not 0 <= np.asarray(edges).min() <= np.asarray(edges).max() < size:
            raise ValueError(
                f"edges must hold indices from 0 to {size - 1}. Count from 0, and drop the edges that lead outside."
            )
        self.in_shape, self.out_shape = (size,), (len(edges),)
        self.ends = jnp.asarray(edges.T, jnp.int32)
        self.weights = None if weights is None else as_array("weights", weights)
        if self.weights is not None and self.weights.shape not in ((), self.out_shape):
            raise ValueError(f"weights has shape {self.weights.shape}, but there are {len(edges)} edges.")
        known = is_concrete(edges) and is_concrete(self.weights)
        self.components = _components(np.asarray(edges), size, self.weights) if known else None

    def structure(self) -> Structure:
        return Structure(flat=True, nullity=self.components)

    def _spread(self, at_first: Vector, at_second: Vector) -> Vector:
        """Return the sum at each node of the values that the edges give to their first and second ends."""
        return jnp.zeros(self.in_shape, at_first.dtype).at[self.ends[0]].add(at_first).at[self.ends[1]].add(at_second)

    def mv(self, x: Vector) -> Vector:
        first, second = (jnp.take(x, end) for end in self.ends)  # A traced index out of range gives NaN.
        return first - second if self.weights is None else self.weights * (first - second)

    def rmv(self, y: Vector) -> Vector:
        flux = y if self.weights is None else self.weights.conj() * y
        return self._spread(flux, -flux)

    def gram_diagonal(self, weights: Vector) -> Known:
        squares = weights * (self.ends[0] != self.ends[1]) * (1 if self.weights is None else abs2(self.weights))
        return self._spread(squares, squares)


def _components(edges: np.ndarray, size: int, weights: Any) -> int:
    """Return the number of connected components of the graph, without its edges of zero weight."""
    joined = edges[np.broadcast_to(weights is None or np.asarray(weights) != 0, len(edges))]
    graph = scipy.sparse.coo_matrix((np.ones(len(joined)), joined.T), (size, size))
    return int(scipy.sparse.csgraph.connected_components(graph, directed=False)[0])
