"""Quadratic penalties: the M in x'Mx."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import Scalar, Shape, Vector, abs2
from ..limits import count, number
from .adapters import as_operator
from .base import Hermitian, Known, Operator, Structure
from .inputs import as_array
from .transforms import Cosine, Transform


def _pad(x: Vector, axis: int, before: int, after: int) -> Vector:
    return jnp.pad(x, [(before, after) if a == axis else (0, 0) for a in range(x.ndim)])


def _weights(weights: Any, shape: Shape, directions: int) -> Float[Array, "..."] | None:
    if weights is None:
        return None
    weights = as_array("weights", weights)
    if weights.shape not in ((), shape, (directions, *shape)) or jnp.iscomplexobj(weights):
        raise ValueError(
            f"weights must be real and of shape {shape} or {(directions, *shape)}, but has shape "
            f"{weights.shape} and dtype {weights.dtype}."
        )
    return weights


class _Semidefinite(Hermitian):
    def __init__(self, shape: Any) -> None:
        super().__init__(shape)

    def structure(self) -> Structure:
        return Structure(semidefinite=True)


class GradientPenalty(Hermitian):
    """x'Mx = the sum over axes of `weights` times the squared forward differences of `order`.

    No difference crosses the edge. `weights` has `shape` (entry i weighs the difference that starts at i),
    or one more leading axis with an entry per direction.
    """

    order: int = eqx.field(static=True)
    weights: Float[Array, "..."] | None

    def __init__(self, shape: Any, order: int = 1, weights: Any = None) -> None:
        super().__init__(shape)
        self.order = count("order", order)
        self.weights = _weights(weights, self.in_shape, len(self.in_shape))

    def structure(self) -> Structure:
        return Structure(semidefinite=self.weights is None)

    def _directions(self) -> list[tuple[int, Any]]:
        """Each axis that has differences, with their weights."""
        axes = [a for a, n in enumerate(self.in_shape) if n > self.order]
        if self.weights is None:
            return [(a, 1.0) for a in axes]
        full = jnp.broadcast_to(self.weights, (len(self.in_shape), *self.in_shape))
        return [(a, lax.slice_in_dim(full[a], 0, -self.order, axis=a)) for a in axes]

    def mv(self, x: Vector) -> Vector:
        k, total = self.order, jnp.zeros_like(x)
        for axis, weights in self._directions():
            total += (-1) ** k * jnp.diff(_pad(weights * jnp.diff(x, k, axis), axis, k, k), k, axis)
        return total

    def diagonal(self) -> Known:
        k, total = self.order, jnp.zeros(self.in_shape)
        for axis, weights in self._directions():
            weights = jnp.broadcast_to(weights, jnp.diff(total, k, axis).shape)
            total += sum(math.comb(k, j) ** 2 * _pad(weights, axis, j, k - j) for j in range(k + 1))
        return total

    def symbol(self, transform: Transform) -> Known:
        second = transform.second_differences()
        return jnp.asarray(sum(jnp.mean(w) * second[a] ** self.order for a, w in self._directions()))


class Laplacian(_Semidefinite):
    """The negative Laplacian with zeros beyond the edge, unscaled: in 2-D, the stencil 4, -1, -1, -1, -1."""

    def __init__(self, shape: Any) -> None:
        super().__init__(shape)

    def mv(self, x: Vector) -> Vector:
        return -jnp.asarray(sum(jnp.diff(_pad(x, axis, 1, 1), 2, axis) for axis in range(x.ndim)))

    def diagonal(self) -> Known:
        return jnp.full(self.in_shape, 2.0 * len(self.in_shape))

    def symbol(self, transform: Transform) -> Known:
        lowest = sum(4 * math.sin(math.pi / (2 * n + 2)) ** 2 for n in self.in_shape)
        return jnp.asarray(sum(map(jnp.asarray, transform.second_differences()))) + lowest


class MaternPenalty(_Semidefinite):
    """The precision of a Matern field: M = (I - length_scale^2 / (2 nu) laplacian)^(nu + d / 2).

    nu is `smoothness` and d the number of axes. `length_scale` is in pixels: one number, or one per axis.
    The edges reflect. Only the sizes of the two parameters count, so M stays positive definite in training.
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

    def symbol(self, transform: Transform) -> Float[Array, "..."]:
        d, nu = len(self.in_shape), jnp.abs(self.smoothness)
        lengths = jnp.broadcast_to(self.length_scale, (d,))
        spread = sum(lengths[a] ** 2 * s for a, s in enumerate(transform.second_differences()))
        return (1 + spread / (2 * nu)) ** (nu + d / 2)

    def mv(self, x: Vector) -> Vector:
        transform = Cosine(self.in_shape)
        return transform.multiplier(self.symbol(transform).astype(x.real.dtype))(x)

    def diagonal(self) -> Known:
        return jnp.full(self.in_shape, jnp.mean(self.symbol(Cosine(self.in_shape))))


class FilterPenalty(_Semidefinite):
    """x'Mx = the sum over `filters` of |weights| times the squared response, wherever the filter fits.

    `filters` has shape (count, *window); the response at i is the sum of filter[j] * x[i + j]. `weights`
    has `shape`, or one more leading axis with an entry per filter. M is positive semidefinite for any values.
    """

    filters: Float[Array, "count *window"]
    weights: Float[Array, "..."] | None

    def __init__(self, filters: Any, shape: Any, weights: Any = None) -> None:
        super().__init__(shape)
        filters = as_array("filters", filters)
        self.filters = filters[None] if filters.ndim == len(self.in_shape) else filters
        if self.filters.ndim != len(self.in_shape) + 1 or min(self._valid) < 1:
            raise ValueError(
                f"filters must have shape (count, *window), with a window that fits in {self.in_shape}, "
                f"but has shape {filters.shape}."
            )
        self.weights = _weights(weights, self.in_shape, len(self.filters))

    @property
    def _valid(self) -> Shape:
        return tuple(n - k + 1 for n, k in zip(self.in_shape, self.filters.shape[1:], strict=True))

    def _window(self, start: Shape) -> tuple[slice, ...]:
        return tuple(slice(i, i + n) for i, n in zip(start, self._valid, strict=True))

    def _strength(self) -> Vector:
        weights = jnp.ones((), self.filters.dtype) if self.weights is None else jnp.abs(self.weights)
        full = jnp.broadcast_to(weights, (len(self.filters), *self.in_shape))
        return full[:, *self._window((0,) * len(self.in_shape))]

    def _spread(self, filters: Vector, responses: Vector) -> Vector:
        """The transpose of correlating with `filters`."""
        taps, total = jnp.tensordot(filters, responses, (0, 0)), jnp.zeros(self.in_shape, responses.dtype)
        for j in np.ndindex(filters.shape[1:]):
            total += jnp.pad(taps[j], [(i, k - 1 - i) for i, k in zip(j, filters.shape[1:], strict=True)])
        return total

    def mv(self, x: Vector) -> Vector:
        shifted = jnp.stack([x[self._window(j)] for j in np.ndindex(self.filters.shape[1:])])
        responses = jnp.tensordot(self.filters.reshape(len(self.filters), -1), shifted, 1)
        return self._spread(self.filters.conj(), self._strength() * responses)

    def diagonal(self) -> Known:
        return self._spread(abs2(self.filters), self._strength())

    def symbol(self, transform: Transform) -> Known:
        mean = jnp.mean(self._strength(), tuple(range(1, self.filters.ndim)))
        return jnp.tensordot(mean, jax.vmap(transform.power)(self.filters.conj()), 1)


class Gram(Hermitian):
    factor: Operator

    def __init__(self, factor: Operator) -> None:
        super().__init__(factor.in_shape)
        self.factor = factor

    def mv(self, x: Vector) -> Vector:
        return self.factor.rmv(self.factor.mv(x))

    def diagonal(self) -> Known:
        return self.factor.gram_diagonal(jnp.ones(self.factor.out_shape))

    def symbol(self, transform: Transform) -> Known:
        return self.factor.gram_symbol(transform)


def gram(L: Any) -> Operator:
    """M = L^H L, the penalty |Lx|^2. L is an operator, or anything that `as_operator` takes."""
    return Gram(as_operator(L))
