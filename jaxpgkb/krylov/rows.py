"""The vectors of a basis: an array of its own, or one column of bases that are stored together."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..plumbing import arrays
from ..plumbing.arrays import Index, Vector, put


class Written(NamedTuple):
    """The first `length` rows of one column. They are read one by one, since XLA would copy a slice, zeros and all."""

    stored: Inexact[Array, "k columns *shape"]
    column: Index
    length: Index

    def row(self, i: Index) -> Vector:
        shape, corner = self.stored.shape[2:], (self.stored.ndim - 2) * (jnp.zeros_like(i),)
        start = i, self.column.astype(i.dtype), *corner
        return lax.dynamic_slice(self.stored, start, (1, 1, *shape), allow_negative_indices=False).reshape(shape)


Rows = Inexact[Array, "k *shape"] | Written


def coefficients(rows: Rows, x: Vector) -> Inexact[Array, " k"]:
    """The inner product of each row with x."""
    if not isinstance(rows, Written):
        return arrays.coefficients(rows, x)

    def one(i: Index, found: Vector) -> Vector:
        return put(found, i, jnp.vdot(rows.row(i), x, precision="highest"))

    return lax.fori_loop(jnp.int32(0), rows.length, one, jnp.zeros(len(rows.stored), x.dtype))


def combine(y: Inexact[Array, "*j k"], rows: Rows) -> Vector:
    """The sum of y[i] * rows[i]."""
    if not isinstance(rows, Written):
        return arrays.combine(y, rows)
    shape = rows.stored.shape[2:]

    def add(i: Index, total: Vector) -> Vector:
        return total + arrays.row(y.T, i).reshape(y.shape[:-1] + len(shape) * (1,)) * rows.row(i)

    return lax.fori_loop(jnp.int32(0), rows.length, add, jnp.zeros(y.shape[:-1] + shape, rows.stored.dtype))
