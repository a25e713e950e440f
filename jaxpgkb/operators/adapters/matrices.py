"""Operators that hold their entries, dense or sparse."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from ...plumbing.arrays import Vector, abs2, coefficients, combine, is_concrete
from ..base import Known, Operator


class Dense(Operator):
    matrix: Inexact[Array, "m n"]

    def __init__(self, matrix: Inexact[Array, "m n"]) -> None:
        self.out_shape, self.in_shape, self.matrix = matrix.shape[:1], matrix.shape[1:], matrix

    def mv(self, x: Vector) -> Vector:
        return coefficients(self.matrix, x.conj()).conj()

    def rmv(self, y: Vector) -> Vector:
        return combine(y.conj(), self.matrix).conj()

    def diagonal(self) -> Known:
        return jnp.diagonal(self.matrix).real

    def gram_diagonal(self, weights: Vector) -> Known:
        return combine(weights, abs2(self.matrix))

    @property
    def stored(self) -> bool:
        return True

    def to_dense(self, dtype: Any = float) -> Inexact[Array, "m n"]:
        return self.matrix.astype(jnp.result_type(self.matrix, dtype))


_WIDTH = 4
"""Entries in a chunk. A wider one wastes more on the padding of short rows."""
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Chunks(NamedTuple):
    """Rows cut into chunks of equal width: gathers are fast in XLA, and only one scatter per chunk is left."""

    columns: Int[Array, "width chunks"]
    rows: Int[Array, " chunks"]

    def multiply(self, values: Inexact[Array, "width chunks"], x: Vector, size: int) -> Vector:
        sums = jnp.asarray(
            sum(v * jnp.asarray(x).at[c].get(**_TRUSTED) for v, c in zip(values, self.columns, strict=True))
        )
        return jnp.zeros(size, sums.dtype).at[self.rows].add(sums, **_TRUSTED)


def _cut(rows: np.ndarray, columns: np.ndarray) -> tuple[_Chunks, np.ndarray]:
    """The chunks, and the entry that fills each slot: one past the last for padding."""
    order = np.lexsort((columns, rows))
    used, starts, lengths = np.unique(rows[order], return_index=True, return_counts=True)
    chunks = -(-lengths // _WIDTH)
    owner = np.repeat(np.arange(len(used)), chunks)
    place = (np.arange(len(owner)) - (np.cumsum(chunks) - chunks)[owner]) * _WIDTH + np.arange(_WIDTH)[:, None]
    entry = order[starts[owner] + np.minimum(place, lengths[owner] - 1)]
    layout = _Chunks(jax.device_put(np.int32(columns[entry])), jax.device_put(np.int32(used[owner])))
    return layout, np.where(place < lengths[owner], entry, len(rows))


def _fill(values: Vector, source: Any) -> Vector:
    if is_concrete(values) and is_concrete(source):  # JAX would compile and keep a program for each pattern
        return jax.device_put(np.append(values, np.zeros((), values.dtype))[np.asarray(source)])
    return jnp.append(values.ravel(), 0)[source]


class Sparse(Operator):
    """A matrix from its entries' `values`, `rows` and `columns`. Repeated entries add up."""

    values: Inexact[Array, "width chunks"]
    layout: _Chunks
    _mirror: tuple[_Chunks, Int[Array, "width mirror_chunks"]] | None = eqx.field(repr=False)
    _mirror_values: Inexact[Array, "width mirror_chunks"] | None = eqx.field(repr=False)

    def __init__(self, values: Vector, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.out_shape, self.in_shape = (int(shape[0]),), (int(shape[1]),)
        self._mirror_values = None
        if not (is_concrete(rows) and is_concrete(columns)):  # a traced pattern cannot be sorted into chunks
            self.values, self.layout, self._mirror = values[None], _Chunks(columns[None], rows), None
            return
        rows, columns = np.asarray(rows), np.asarray(columns)
        self.layout, source = _cut(rows, columns)
        self.values = _fill(values, source)
        mirror, mirror_source = _cut(columns, rows)
        slot = np.empty(len(rows) + 1, np.int32)
        slot[source.ravel()], slot[-1] = np.arange(source.size), source.size
        self._mirror = mirror, jax.device_put(slot[mirror_source])

    def prepared(self) -> Operator:
        # The transposed copy is made per solve, so that `values` stays the one array to differentiate.
        if self._mirror is None:
            return self
        copy = _fill(self.values, self._mirror[1])
        return eqx.tree_at(lambda op: op._mirror_values, self, copy, is_leaf=lambda x: x is None)

    def _scatter(self, values: Inexact[Array, "width chunks"], y: Vector) -> Vector:
        terms = (values * jnp.asarray(y).at[self.layout.rows].get(**_TRUSTED)).ravel()
        return jnp.zeros(self.in_shape, terms.dtype).at[self.layout.columns.ravel()].add(terms, **_TRUSTED)

    def mv(self, x: Vector) -> Vector:
        return self.layout.multiply(self.values, x, self.shape[0])

    def rmv(self, y: Vector) -> Vector:
        if self._mirror is None or self._mirror_values is None:
            return self._scatter(self.values.conj(), y)
        return self._mirror[0].multiply(self._mirror_values.conj(), y, self.shape[1])

    def diagonal(self) -> Known:
        on_diagonal = jnp.where(self.layout.columns == self.layout.rows, self.values.real, 0)
        return self._scatter(on_diagonal, jnp.ones(self.out_shape))

    def gram_diagonal(self, weights: Vector) -> Known:
        return self._scatter(abs2(self.values), weights)
