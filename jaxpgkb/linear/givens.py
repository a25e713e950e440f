"""Weighted least squares in a small triangle, by Givens rotations without square roots.

A sum of weighted squares is held as a unit upper triangular matrix U with one weight d for each row. A new row is
rotated against the rows of U in turn, until only its residual is left. Keeping the weights apart avoids square roots.

A number may be an array, for problems that run side by side. The smallest triangles are lists of such numbers, so that
the compiler sees each number, and no work is spent on zeros. Larger triangles are arrays, with loops over the rows.

Reference: W. M. Gentleman, J. Inst. Math. Appl. 12, 1973.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..plumbing.arrays import Scalar, Vector, safe_divisor

Entries = Any
"""Entries are either an array or a list of numbers, in which the integer 0 is a known zero."""

_MOST_LISTED_ROWS = 3
"""A triangle with at most this many rows is held as lists, which skip the zeros but lengthen the program."""


class Row(NamedTuple):
    """The term weight * (entries . (unknowns, -1))^2."""

    entries: Entries
    weight: Scalar


class Triangle(NamedTuple):
    """A sum of `Row` terms, with the weights d.

    U is unit upper triangular, and is followed by any further columns and then by the right-hand side.
    """

    U: Entries
    d: Entries

    @staticmethod
    def of(U: Vector, d: Vector) -> "Triangle":
        return Triangle([list(row) for row in U], list(d)) if 0 < len(d) <= _MOST_LISTED_ROWS else Triangle(U, d)

    def as_arrays(self) -> tuple[Vector, Vector]:
        return jnp.asarray(self.U), jnp.asarray(self.d)

    def with_columns(self, fn: Callable[[list[Any]], list[Any]]) -> "Triangle":
        """Return the triangle after `fn` has mapped the list of its columns to a new list."""
        if isinstance(self.U, list):
            return self._replace(U=[fn(list(row)) for row in self.U])
        return self._replace(U=_stacked(fn(list(jnp.swapaxes(self.U, 0, 1))), 1))

    def inserted(self, index: int, weight: Scalar) -> "Triangle":
        """Return the triangle with a new unknown at `index`, of which only `weight * unknown^2` is known."""
        if isinstance(self.U, list):  # The known zeros and ones of a unit triangle are written as integers again.
            self = self._replace(U=[[*j * [0], 1, *row[j + 1 :]] for j, row in enumerate(self.U)])
        U, d = self.with_columns(lambda columns: [*columns[:index], 0, *columns[index:]])
        row = [int(j == index) for j in range(len(U[0]) if len(d) else U.shape[1])]
        if isinstance(U, list):
            return Triangle([*U[:index], row, *U[index:]], [*d[:index], weight, *d[index:]])
        new = _stacked([*row, weight])[None, :-1]
        return Triangle(
            jnp.concatenate([U[:index], new, U[index:]]), jnp.concatenate([d[:index], weight[None], d[index:]])
        )

    def observe(self, row: Row) -> tuple["Triangle", Row]:
        """Return the triangle with `row` rotated in, and what is left of `row` on the columns after the unknowns."""

        def rotate(row: Row, pivot: Row, j: Any) -> tuple[Row, Row]:
            return _rotate(pivot, row, row.entries[j])[::-1]

        if not isinstance(self.U, list):
            row = row._replace(entries=_stacked([*row.entries, row.weight])[:-1])
        row, new = self._each_row(rotate, row)
        return new, row._replace(entries=row.entries[len(self.d) :])

    def eliminate(self) -> tuple["Triangle", Row]:
        """Return the triangle without its last unknown, and the pivot: the one row that still has that unknown."""
        U, d = self
        last = len(d) - 1
        pivot, rest = Triangle(U[:-1], d[:-1])._each_row(
            lambda pivot, row, _: _rotate(pivot, row, row.entries[last]), Row(U[-1], d[-1]), reverse=True
        )
        entries = [*pivot.entries[:last], *pivot.entries[last + 1 :]]
        return rest.with_columns(lambda columns: columns[:last] + columns[last + 1 :]), Row(entries, pivot.weight)

    def _each_row(self, fn: Callable[[Row, Row, Any], tuple[Row, Row]], carry: Row, reverse: bool = False) -> Any:
        """Return the last carry and the new triangle, from a scan of `fn` over the rows and their indices."""
        if not isinstance(self.U, list):
            rows = Row(*self), jnp.arange(len(self.d), dtype=jnp.uint32)
            carry, new = lax.scan(lambda carry, v: fn(carry, *v), carry, rows, reverse=reverse)
            return carry, Triangle(*new)
        U, d = list(self.U), list(self.d)
        for j in sorted(range(len(d)), reverse=reverse):
            carry, (U[j], d[j]) = fn(carry, Row(U[j], d[j]), j)
        return carry, Triangle(U, d)


def _rotate(pivot: Row, row: Row, entry: Scalar) -> tuple[Row, Row]:
    """Return the pivot and the row after a rotation. Where the pivot has its 1, the row's `entry` becomes 0."""
    if _is_zero(entry):
        return pivot, row
    # With weights d and w, and the entry e:  d' = d + w e^2,  row' = row - e pivot,
    # pivot' = pivot + (w e / d') row',  w' = d w / d'
    total = pivot.weight + row.weight * entry * entry
    share = row.weight / safe_divisor(total)
    left = jax.tree.map(lambda y, x: plus(y, -entry, x), row.entries, pivot.entries)
    return (
        Row(jax.tree.map(lambda y, x: plus(y, share * entry, x), pivot.entries, left), total),
        Row(left, jnp.where(total == 0, row.weight, share * pivot.weight)),
    )


def plus(y: Any, factor: Any, x: Any) -> Any:
    """Return y + factor * x, with no work for a known zero."""
    if _is_zero(x):
        return y
    return factor * x if _is_zero(y) else y + factor * x


def _is_zero(x: Any) -> bool:
    return isinstance(x, int) and x == 0


def _stacked(numbers: list[Any], axis: int = 0) -> Vector:
    return jnp.stack(jnp.broadcast_arrays(*numbers), axis)
