"""A quadratic penalty from a bank of filters."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...plumbing.arrays import Flag, Shape, Vector, White, abs2, combine, magnitude, safe_divisor, sqrt
from ...plumbing.limits import final
from ..base import Hermitian, Known, transpose
from ..inputs import as_array
from ..structure import Structure
from ..transforms import Transform, along
from .quadratic import checked_weights

_BLANK = 1e-3
"""Taps that hold under this share of a filter's energy count as blank. It fades in, so that training sees no jump."""


@final
class FilterPenalty(Hermitian):
    """x'Mx = the sum over `filters` of |weights| times the squared response, wherever the filter fits.

    The response at i is the sum over j of `filter[j] * x[i + j]`. M is positive semidefinite for any values.

    Args:
        filters: of shape (count, *window).
        shape: that of x.
        weights: of that shape, or with one more leading axis that has an entry per filter.
        overhang: whether the blank margin of a filter, its taps with under 0.1% of its energy, may lie beyond the edge.
            Otherwise a difference that is padded to fill its window would leave the border with no penalty.
    """

    filters: Float[Array, "count *window"]
    weights: Float[Array, "..."] | None
    overhang: bool = eqx.field(static=True)

    def __init__(self, filters: Any, shape: Any, weights: Any = None, overhang: bool = True) -> None:
        super().__init__(shape)
        filters, self.overhang = as_array("filters", filters), bool(overhang)
        self.filters = filters[None] if filters.ndim == len(self.in_shape) else filters
        if self.filters.ndim != len(self.in_shape) + 1 or np.any(np.greater(self._window, self.in_shape)):
            raise ValueError(
                f"filters must have shape (count, *window), with a window that fits in {self.in_shape}, "
                f"but has shape {filters.shape}."
            )
        self.weights = checked_weights(weights, self.in_shape, len(self.filters))

    def structure(self) -> Structure:
        return Structure(semidefinite=True, stencil=self.weights is None)

    @property
    def _window(self) -> Shape:
        return self.filters.shape[1:]

    @property
    def _margins(self) -> list[int]:
        """How far the window may overhang, along each axis."""
        return [self.overhang * (k - 1) for k in self._window]

    @property
    def _places(self) -> Shape:
        return tuple(n - k + 1 + 2 * m for n, k, m in zip(self.in_shape, self._window, self._margins, strict=True))

    def _extended(self, x: Vector) -> Vector:
        return jnp.pad(x, [(m, m) for m in self._margins], "edge") if self.overhang else x

    def _fits(self, axis: int) -> Float[Array, "count ..."]:
        """For each place along this axis: 1 if all that overhangs is blank, and 0 if it is not."""
        k, n, ndim = self._window[axis], self.in_shape[axis], len(self.in_shape)
        energies = abs2(self.filters / magnitude(self.filters))
        energies = jnp.sum(energies, [1 + a for a in range(ndim) if a != axis])
        pixels = np.arange(k)[:, None] + np.arange(1 - k, n)
        outside = combine(energies, jnp.asarray((pixels < 0) | (pixels >= n), energies.dtype))
        fits = jnp.maximum(1 - outside / safe_divisor(_BLANK * jnp.sum(energies, 1, keepdims=True)), 0) ** 2
        return jax.vmap(functools.partial(along, axis, ndim))(fits)

    def _sizes_of_weights(self) -> Float[Array, "count *n"]:
        weights = jnp.ones((), self.filters.real.dtype) if self.weights is None else jnp.abs(self.weights)
        return jnp.broadcast_to(weights, (len(self.filters), *self.in_shape))

    def _strength(self) -> Float[Array, "count *places"]:
        full = jax.vmap(self._extended)(self._sizes_of_weights())
        fits = map(self._fits, range(len(self.in_shape))) if self.overhang else ()
        return functools.reduce(jnp.multiply, fits, full[:, *map(slice, self._places)])

    def _spread(self, filters: Vector, responses: Vector) -> Vector:
        """The transpose of correlating with `filters`."""
        taps = jnp.tensordot(filters, responses, (0, 0), precision="highest")
        margins = ([(i, k - 1 - i) for i, k in zip(j, self._window, strict=True)] for j in np.ndindex(self._window))
        total = functools.reduce(jnp.add, map(jnp.pad, taps.reshape(-1, *self._places), margins))
        return transpose(self._extended, self.in_shape, total)

    def mv(self, x: Vector) -> Vector:
        x = self._extended(x)
        shifted = jnp.stack([lax.slice(x, j, np.add(j, self._places).tolist()) for j in np.ndindex(self._window)])
        responses = combine(self.filters.reshape(len(self.filters), -1), shifted)
        return self._spread(self.filters.conj(), self._strength() * responses)

    def _has_root(self) -> Flag | bool:
        return True

    def _root_product(self, white: White) -> Vector:
        noise = jnp.stack([white(self._places) for _ in self.filters])
        return self._spread(self.filters.conj(), sqrt(self._strength()) * noise)

    def diagonal(self) -> Known:
        return self._spread(abs2(self.filters), self._strength())

    def symbol(self, transform: Transform) -> Known:
        means = jax.vmap(jnp.mean)(self._sizes_of_weights())
        return combine(means, jax.vmap(transform.power)(self.filters.conj()))
