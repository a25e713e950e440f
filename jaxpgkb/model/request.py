"""A user's arguments, checked for shape and made into operators and arrays of one dtype."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import Shape, Vector, cast
from ..operators.adapters import as_operator, needs_shape, result_dtype
from ..operators.base import Diagonal, Operator
from ..operators.functions import bind, own_arrays
from ..operators.inputs import as_array, fit, map_stack, stack_axes
from ..operators.terms import Term


class Arrays(eqx.Module):
    """The arguments that have an entry per sample of a stack."""

    b: Vector
    weights: Vector | None
    prior_mean: Vector | None
    bounds: tuple[Vector, Vector] | None


class Request(eqx.Module):
    A: Operator
    M: Operator | Term
    arrays: Arrays
    stack: tuple[int, int] = eqx.field(static=True)
    """How many axes of b lie before and after those of one sample."""

    @property
    def quadratic(self) -> bool:
        return isinstance(self.M, Operator) and self.arrays.bounds is None

    def map(self, fn: Callable[[Arrays], Any]) -> Any:
        return map_stack(fn, self.stack)(self.arrays)


def _named(name: str, obj: Any, shape: Shape | None = None) -> Operator:
    try:
        return as_operator(obj, shape if needs_shape(obj) else None)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from error


def _operators(A: Any, b: Vector, M: Any, prior_mean: Any) -> tuple[Operator, Operator | Term]:
    """A and M on arrays of one shape: A's input, or M's if A acts on flat vectors."""
    if not (M is None or isinstance(M, Term) or needs_shape(M)):
        M = _named("M", M)
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"M must be square, but is {M.shape[0]} x {M.shape[1]}. To penalise |Lx|^2, pass gram(L).")
    shape = M.in_shape if isinstance(M, Operator | Term) else np.shape(prior_mean)
    if needs_shape(A) and (not shape or shape == (b.size,)):
        shape = b.shape[:1] if b.shape[1:] == (1,) else b.shape
    A = _named("A", A, shape)

    if M is None:
        return A, Diagonal(A.in_shape)
    if needs_shape(M):
        M = _named("M", M, A.in_shape)
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"M maps {M.in_shape} to {M.out_shape}. To penalise |Lx|^2, pass gram(L).")
    shape = A.in_shape if len(M.in_shape) == 1 and not isinstance(M, Term) else M.in_shape
    if math.prod(M.in_shape) != A.shape[1] or (len(A.in_shape) > 1 and shape != A.in_shape):
        raise ValueError(f"M acts on arrays of shape {M.in_shape}, but A on {A.in_shape}. Build both for x's shape.")
    return A.reshape(shape, A.out_shape), M if isinstance(M, Term) else M.reshape(shape, shape)


def _real(name: str, value: Vector) -> Vector:
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be real, but is complex.")
    return value


def read(A: Any, b: Any, M: Any, weights: Any = None, prior_mean: Any = None, bounds: Any = None) -> Request:
    b = as_array("b", b)
    A, M = _operators(A, b, M, prior_mean)
    if b.size == A.shape[0] and b.shape[1:] in ((), (1,)):  # flat, or a column
        b = b.reshape(A.out_shape)
    elif b.size == A.shape[0] and len(A.out_shape) == 1:  # an image, for a plain matrix
        A = A.reshape(A.in_shape, b.shape)
    if b.shape == 2 * A.out_shape and len(A.out_shape) == 1:
        raise ValueError(f"b is {b.shape}: its samples could be rows or columns. Choose the axis with jax.vmap.")
    stack = before, _ = stack_axes("b", b.shape, A.out_shape)
    x_shape = b.shape[:before] + A.in_shape + b.shape[before + len(A.out_shape) :]

    if weights is not None:
        weights = _real("weights", fit("weights", weights, b.shape, stack))
    if prior_mean is not None:
        prior_mean = fit("prior_mean", prior_mean, x_shape, stack)

    dtype = jnp.result_type(b, *own_arrays((A, M)), *([] if prior_mean is None else [prior_mean]))
    for op in (A, M):
        dtype = result_dtype(op, dtype) if isinstance(op, Operator) else dtype

    if bounds is not None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError("bounds must be a pair (lower, upper), with None for no bound: (0, None) is x >= 0.")
        if bounds[0] is None and bounds[1] is None:
            bounds = None
        elif jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError("bounds need a real x, but A, b or M is complex. Split it into real and imaginary parts.")
        else:
            sides = zip(bounds, (-jnp.inf, jnp.inf), strict=True)
            bounds = tuple(_real("bounds", fit("bounds", end if v is None else v, x_shape, stack)) for v, end in sides)

    A, M = bind(A, dtype), bind(M, dtype) if isinstance(M, Operator) else cast(M, dtype)
    return Request(A, M, cast(Arrays(b.astype(dtype), weights, prior_mean, bounds), dtype), stack)
