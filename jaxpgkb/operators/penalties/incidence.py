"""Differences along the edges of a graph, which make penalties for an x that lies on no grid."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Array, Inexact, Int

from ...plumbing.arrays import Vector, abs2, is_concrete
from ...plumbing.limits import count, final
from ..base import Known, Operator
from ..inputs import as_array
from ..structure import Structure


@final
class Incidence(Operator):
    """Differences along the edges of a graph: `weights[e] * (x[i] - x[j])` for each row (i, j) of `edges`.

    `gram` of it is smoothness on a mesh, a graph or a ring, and `Sparsity` with it as the transform is blockiness.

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
        edges, size = edges if isinstance(edges, jax.Array) else np.asarray(edges), count("size", size)
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.size == 0 or edges.dtype.kind not in "iu":
            raise ValueError(f"edges must be integers of shape (count, 2), but is {edges.dtype}{list(edges.shape)}.")
        if is_concrete(edges) and not 0 <= np.asarray(edges).min() <= np.asarray(edges).max() < size:
            raise ValueError(
                f"edges must hold indices from 0 to {size - 1}. Count from 0, and drop the edges that lead outside."
            )
        self.in_shape, self.out_shape, self.ends = (size,), (len(edges),), jnp.asarray(edges.T, jnp.int32)
        self.weights = None if weights is None else as_array("weights", weights)
        if self.weights is not None and self.weights.shape not in ((), self.out_shape):
            raise ValueError(f"weights has shape {self.weights.shape}, but there are {len(edges)} edges.")
        known = is_concrete(edges) and is_concrete(self.weights)
        self.components = _components(np.asarray(edges), size, self.weights) if known else None

    def structure(self) -> Structure:
        return Structure(flat=True, nullity=self.components)

    def _spread(self, at_first: Vector, at_second: Vector) -> Vector:
        return jnp.zeros(self.in_shape, at_first.dtype).at[self.ends[0]].add(at_first).at[self.ends[1]].add(at_second)

    def mv(self, x: Vector) -> Vector:
        first, second = (jnp.take(x, end) for end in self.ends)  # a traced index out of range gives NaN
        return first - second if self.weights is None else self.weights * (first - second)

    def rmv(self, y: Vector) -> Vector:
        flux = y if self.weights is None else self.weights.conj() * y
        return self._spread(flux, -flux)

    def gram_diagonal(self, weights: Vector) -> Known:
        squares = weights * (self.ends[0] != self.ends[1]) * (1 if self.weights is None else abs2(self.weights))
        return self._spread(squares, squares)


def _components(edges: np.ndarray, size: int, weights: Any) -> int:
    joined = edges[np.broadcast_to(weights is None or np.asarray(weights) != 0, len(edges))]
    graph = scipy.sparse.coo_matrix((np.ones(len(joined)), joined.T), (size, size))
    return int(scipy.sparse.csgraph.connected_components(graph, directed=False)[0])
