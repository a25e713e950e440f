"""Conversion of users' matrices and functions to operators, and checks of the result.

A dense matrix becomes a `Dense`, a sparse matrix a `Sparse`, a JAX function a `Function`, and a SciPy or PyLops
operator a `Host`.

Gathers are fast in XLA, so `Sparse` cuts each row into chunks of a fixed width. A product gathers the entries of x for
each chunk and sums them, which leaves only one scatter for each chunk. The adjoint uses a second layout of the same
kind, for the transposed matrix.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array, Inexact, Int

from ..plumbing.arrays import (
    Shape,
    Vector,
    abs2,
    coefficients,
    combine,
    dot,
    eps,
    is_concrete,
    pseudorandom,
    safe_divisor,
    safe_norm,
)
from .algebra import Stack
from .base import Known, Operator, Reshaped, conform, convert
from .functions import Function, Host, with_handles
from .inputs import TreeShape, as_array, as_tree_shape

_CHUNK_WIDTH = 4
"""A chunk of a sparse row holds this many entries. A wider chunk wastes more on the padding of short rows."""
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""These options tell a gather or a scatter that its indices are valid, so that it does not check them."""


class Dense(Operator):
    """A matrix that is held as a dense array."""

    matrix: Inexact[Array, "m n"]

    def __init__(self, matrix: Inexact[Array, "m n"]) -> None:
        self.out_shape, self.in_shape = matrix.shape[:1], matrix.shape[1:]
        self.matrix = matrix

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


class _Chunks(NamedTuple):
    """The pattern of a sparse matrix whose rows are cut into chunks of equal width."""

    columns: Int[Array, "width chunks"]
    rows: Int[Array, " chunks"]

    def multiply(self, values: Inexact[Array, "width chunks"], x: Vector, size: int) -> Vector:
        """Return the product with x of the matrix that has this pattern, these `values` and `size` rows."""
        sums = jnp.asarray(
            sum(v * jnp.asarray(x).at[c].get(**_IN_BOUNDS) for v, c in zip(values, self.columns, strict=True))
        )
        return jnp.zeros(size, sums.dtype).at[self.rows].add(sums, **_IN_BOUNDS)


def _cut_into_chunks(rows: np.ndarray, columns: np.ndarray) -> tuple[_Chunks, np.ndarray]:
    """Return the chunks, and the index of the entry in each slot. Padding has the index one past the last entry."""
    order = np.lexsort((columns, rows))
    used, starts, lengths = np.unique(rows[order], return_index=True, return_counts=True)
    chunks = -(-lengths // _CHUNK_WIDTH)
    # `owner` is the nonempty row of each chunk, and `place` is the position of each slot within that row.
    owner = np.repeat(np.arange(len(used)), chunks)
    first_chunks = np.cumsum(chunks) - chunks
    chunk_in_row = np.arange(len(owner)) - first_chunks[owner]
    place = chunk_in_row * _CHUNK_WIDTH + np.arange(_CHUNK_WIDTH)[:, None]
    entry = order[starts[owner] + np.minimum(place, lengths[owner] - 1)]
    layout = _Chunks(jax.device_put(np.int32(columns[entry])), jax.device_put(np.int32(used[owner])))
    return layout, np.where(place < lengths[owner], entry, len(rows))


def _fill_slots(values: Vector, source: Any) -> Vector:
    """Return the entries of `values` at the indices `source`, with zero for the index one past the last entry."""
    if is_concrete(values) and is_concrete(source):  # JAX would compile and keep a program for each pattern.
        return jax.device_put(np.append(values, np.zeros((), values.dtype))[np.asarray(source)])
    return jnp.append(values.ravel(), 0)[source]


class Sparse(Operator):
    """A sparse matrix, built from the `values`, `rows` and `columns` of its entries. Repeated entries add up."""

    values: Inexact[Array, "width chunks"]
    layout: _Chunks
    _mirror: tuple[_Chunks, Int[Array, "width mirror_chunks"]] | None = eqx.field(repr=False)
    """The layout of the transpose, with the index in `values` of each slot. A traced pattern has None."""
    _mirror_values: Inexact[Array, "width mirror_chunks"] | None = eqx.field(repr=False)
    """The values in the layout of the transpose, or None until `prepared` has copied them."""

    def __init__(self, values: Vector, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.out_shape, self.in_shape = (int(shape[0]),), (int(shape[1]),)
        self._mirror_values = None
        if not (is_concrete(rows) and is_concrete(columns)):  # A traced pattern cannot be sorted into chunks.
            self.values = values[None]
            self.layout = _Chunks(columns[None], rows)
            self._mirror = None
            return
        rows, columns = np.asarray(rows), np.asarray(columns)
        self.layout, source = _cut_into_chunks(rows, columns)
        self.values = _fill_slots(values, source)
        mirror, mirror_source = _cut_into_chunks(columns, rows)
        slot = np.empty(len(rows) + 1, np.int32)
        slot[source.ravel()] = np.arange(source.size)
        slot[-1] = source.size
        self._mirror = mirror, jax.device_put(slot[mirror_source])

    def prepared(self) -> Operator:
        # The transposed copy is made per solve, so that `values` stays the one array to differentiate.
        if self._mirror is None:
            return self
        copy = _fill_slots(self.values, self._mirror[1])
        return eqx.tree_at(lambda op: op._mirror_values, self, copy, is_leaf=lambda x: x is None)

    def _scatter(self, values: Inexact[Array, "width chunks"], y: Vector) -> Vector:
        """Return the transpose of the matrix with these `values`, applied to y by one scatter for each entry."""
        terms = (values * jnp.asarray(y).at[self.layout.rows].get(**_IN_BOUNDS)).ravel()
        return jnp.zeros(self.in_shape, terms.dtype).at[self.layout.columns.ravel()].add(terms, **_IN_BOUNDS)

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


def _is_lineax(obj: Any) -> bool:
    return hasattr(obj, "mv") and hasattr(obj, "in_structure")


def needs_shape(obj: Any) -> bool:
    """Return whether `obj` is a bare function, which cannot tell the shape of its input."""
    return callable(obj) and not (isinstance(obj, Operator) or hasattr(obj, "matvec") or _is_lineax(obj))


@convert.register(jax_sparse.JAXSparse)
def _from_jax_sparse(matrix: Any) -> Operator:
    if isinstance(matrix, jax_sparse.BCSR):
        matrix = matrix.to_bcoo()
    if isinstance(matrix, jax_sparse.COO):
        return Sparse(as_array("data", matrix.data), matrix.row, matrix.col, matrix.shape)
    if not isinstance(matrix, jax_sparse.BCOO) or matrix.ndim != 2 or matrix.n_sparse != 2:
        raise TypeError("A JAX sparse matrix must be a 2-D COO, BCOO or BCSR without batch or dense axes.")
    with jax.ensure_compile_time_eval():  # A pattern that is known stays known inside jit.
        # BCOO pads with indices that are out of range.
        is_entry = jnp.all(matrix.indices < jnp.array(matrix.shape), axis=1)
        rows, columns = jnp.where(is_entry, (matrix.indices % jnp.array(matrix.shape, jnp.int32)).T, 0)
    return Sparse(
        jnp.where(is_entry, as_array("data", matrix.data), 0), rows, columns, (matrix.shape[0], matrix.shape[1])
    )


@convert.register(object)
def _from_foreign(obj: Any) -> Operator:
    """Return the operator for a lineax, SciPy or PyLops operator, a SciPy sparse matrix, or a dense array."""
    if _is_lineax(obj):
        structure = obj.in_structure()
        if not isinstance(structure, jax.ShapeDtypeStruct):
            raise TypeError("A lineax operator must act on one array, not on a pytree of them.")
        return Function(jax.tree_util.Partial(_apply_lineax, obj), structure.shape)
    if hasattr(obj, "matvec"):
        return Host(obj)
    if scipy.sparse.issparse(obj) and obj.ndim == 2:
        entries = obj.tocoo()
        return Sparse(as_array("data", entries.data), entries.row, entries.col, entries.shape)
    matrix = as_array("the matrix", obj)
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(
            f"A matrix needs rows and columns, but has shape {matrix.shape}. For a diagonal use jnp.diag, for "
            "a blur kernel Convolution."
        )
    return Dense(matrix)


def _apply_lineax(op: Any, x: Any) -> Any:
    dtype = op.in_structure().dtype  # A lineax operator accepts only the dtype that it declares.
    if jnp.iscomplexobj(x) and not jnp.issubdtype(dtype, jnp.complexfloating):
        return op.mv(x.real.astype(dtype)) + 1j * op.mv(x.imag.astype(dtype))
    return op.mv(x.astype(dtype))


def as_operator(obj: Any, shape: Any = None, adjoint: Callable[..., Any] | None = None) -> Operator:
    """Wrap a linear map as an `Operator`. `solve` does this itself when it can tell the shapes.

    A function's dtype follows its input. The arrays that it closes over are differentiated, and may change without
    recompiling. Wrap a sparse matrix once, outside `jit`, since that sorts its entries. A SciPy or PyLops operator is
    called back on the host: gradients pass through it but not into it, and if it rounds to float32, so does the solve.

    Args:
        obj: a dense array; a SciPy or JAX sparse matrix; a linear function or module; a lineax operator on one array;
            or a SciPy or PyLops `LinearOperator`.
        shape: the input's shape. A function needs it, and a matrix then acts on such arrays flattened in C order. It
            may be a dict of shapes, or any pytree of `jax.ShapeDtypeStruct`, and a function may return a pytree.
        adjoint: a function's adjoint, if it should not be derived.

    Example:
        ```python
        integrate = pg.as_operator(jnp.cumsum, 3)
        assert jnp.allclose(integrate.T @ jnp.ones(3), jnp.array([3, 2, 1]))
        ```
    """
    if needs_shape(obj):
        if shape is None:
            raise ValueError("A function needs the shape of its input: as_operator(fn, shape).")
        return Function(obj, as_tree_shape(shape), adjoint)
    if adjoint is not None:
        raise ValueError("`adjoint` is for functions only: this operator knows its own. Leave it out.")
    op = convert(obj)
    if shape is None:
        return op
    shape = as_tree_shape(shape)
    op = conform(op, shape, op.out_shape)
    return Reshaped(shape, op.out_shape, op) if isinstance(shape, TreeShape) else op


def named_operator(name: str, obj: Any, shape: Shape | None = None) -> Operator:
    """Return `as_operator(obj)`, with the argument's `name` in any error. Only a function is given the `shape`."""
    try:
        return as_operator(obj, shape if needs_shape(obj) else None)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from error


def stack(*operators: Any) -> Operator:
    """Return one operator that applies several maps to one x, and joins their flattened outputs in order.

    Args:
        operators: operators or matrices whose inputs have one size.
    """
    if not operators:
        raise ValueError("stack needs at least one operator.")
    return Stack([as_operator(op) for op in operators])


def tolerance(dtype: Any) -> float:
    """Return the relative asymmetry beyond which rounding cannot be the cause."""
    return max(1e-5, 1e4 * eps(dtype))


def result_dtype(op: Operator, dtype: Any) -> Any:
    """Return `dtype`, made complex if `op` maps real arrays to complex ones."""
    with with_handles(op, True) as (op, _):  # Without handles, JAX's caches would keep a host operator alive.
        out = jax.eval_shape(lambda x: op.mv(x), jax.ShapeDtypeStruct(op.in_shape, dtype))
    return jnp.result_type(dtype, 1j) if jnp.iscomplexobj(out) else dtype


def widened(dtype: Any, op: Operator) -> Any:
    """Return `result_dtype`, cached for each type of operator, as tracing a product takes longer than a small solve."""
    if op.structure().opaque:  # A function may close over anything, and should not be kept alive.
        return result_dtype(op, dtype)
    leaves, structure = jax.tree.flatten(op)
    types = (jax.ShapeDtypeStruct(v.shape, v.dtype) if eqx.is_array(v) else v for v in leaves)
    return _widened(dtype, structure, tuple(types))


@functools.lru_cache
def _widened(dtype: Any, structure: Any, leaves: tuple[Any, ...]) -> Any:
    return eqx.filter_eval_shape(result_dtype, jax.tree.unflatten(structure, leaves), dtype)


def check_adjoint(A: Any) -> None:
    """Raise a ValueError unless A is linear and its adjoint satisfies Re y^H (A x) = Re (A^H y)^H x.

    Args:
        A: an operator, or a matrix. Every solve makes a shorter version of this test.
    """
    A = as_operator(A)
    dtype = result_dtype(A, jnp.result_type(float))
    limit = _check_linearity(A, dtype)
    _check_inner_products(A, dtype, limit)


def _check_linearity(A: Operator, dtype: Any) -> float:
    """Raise unless A is finite and linear on test vectors, and return the tolerance for its precision."""
    x, y = pseudorandom(A.in_shape, dtype, 3), pseudorandom(A.in_shape, dtype, 4)
    Ax, Ay = A.mv(x), A.mv(y)
    if not jnp.all(jnp.isfinite(Ax)):
        raise ValueError("A gives non-finite values (NaN or inf). Check the arrays it is built from.")
    limit = tolerance(Ax)
    # A(a x + b y) = a A x + b A y
    if not safe_norm(A.mv(0.7 * x - 2 * y) - (0.7 * Ax - 2 * Ay)) <= limit * (safe_norm(Ax) + safe_norm(Ay)):
        raise ValueError(
            "A is not linear: A(ax + by) differs from a A(x) + b A(y). Move any offset into b, or "
            "pass solve a NonLinear."
        )
    return limit


def _check_inner_products(A: Operator, dtype: Any, limit: float) -> None:
    """Raise unless y'(Ax) and (A'y)'x agree to the relative error `limit` on test vectors."""
    x, y = pseudorandom(A.in_shape, dtype, 1), pseudorandom(A.out_shape, dtype, 2)
    Ax, Ay = A.mv(x), A.rmv(y)
    # The real part of the identity is all of it for a complex-linear A, and all that holds for one like a real FFT.
    error = jnp.abs(dot(y, Ax) - dot(Ay, x)) / safe_divisor(safe_norm(Ax) + safe_norm(Ay))
    if not error <= limit:
        raise ValueError(
            f"The adjoint of A is wrong: y'(Ax) and (A'y)'x differ by {error:.1e} of their typical size. Check "
            "its scale, conjugation and edges, or leave out `adjoint` to have it derived."
        )
