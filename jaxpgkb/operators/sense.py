"""Magnetic resonance imaging with several coils.

Each coil sees x times its own map, and records the Fourier transform of that product: on the grid, under a mask, or at
the points of a trajectory. The axes of x that are not transformed, such as slices or frames, are carried along.

The preconditioner uses the circulant that is nearest to A'A. Its eigenvalues are the density of the samples, blurred
by the spectrum of each map, and averaged over the carried axes.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Shaped

from ..plumbing.arrays import Shape, Vector, abs2
from ..plumbing.limits import final
from .base import Known, Operator
from .inputs import as_array, as_axes
from .nufft import Points, Toeplitz, at_points, checked_points, on_grid
from .transforms import Fourier, Transform, along

_LAYOUT_ADVICE = (
    "coils must have shape (coils, *image), and with no axes given every axis of the image is Fourier transformed. "
    "For slices or frames, pass axes=(-2, -1)."
)
"""Errors about shapes include this explanation of how the axes are read."""


@final
class Sense(Operator):
    """MRI: each coil records the centred unitary Fourier transform of x times its map, under `mask` or at `points`.

    With a mask, pass k-space whole, in the shape (coils, *x.shape). Where the mask is zero, `solve` does not count b
    as data, whatever it holds. With points, b has the shape (coils, samples), and needs no density compensation.

    Args:
        coils: the maps, of shape (coils, *image).
        mask: true where k-space was sampled, with its centre in the middle. Other numbers multiply k-space. With no
            `axes`, it broadcasts to the shape of `coils`. With them it has no axis for the coils, and x has the shape
            that `coils[0]` and the mask broadcast to, so either may change from frame to frame.
        axes: the axes of x that are transformed; by default all, so that maps of (coils, slices, rows, columns) mean a
            3-D scan. For slices that were excited one by one, or for frames, pass `axes=(-2, -1)`.
        points: in place of a mask, as in `NUFFT`. With `axes`, which must then be the last ones, the leading axes of
            the points are carried too: points of (frames, samples, ndim) give a b of (coils, frames, samples).

    Example:
        ```python
        cine = pg.Sense(jnp.ones((4, 16, 16)), jnp.ones((10, 16, 1)), axes=(-2, -1))
        assert cine.in_shape == (10, 16, 16) and cine.out_shape == (4, 10, 16, 16)
        ```

    Reference: K. P. Pruessmann, M. Weiger, M. B. Scheidegger and P. Boesiger, Magn. Reson. Med. 42(5), 1999.
    """

    coils: Inexact[Array, "coils *n"]
    mask: Shaped[Array, "..."] | None
    points: Points | None
    axes: tuple[int, ...] = eqx.field(static=True)
    """The transformed axes, counted from the end so that they serve for x and for the coils' images alike."""
    _toeplitz: Toeplitz | None
    """The Toeplitz matrix of the points, or None until a solve prepares it, as in `NUFFT`."""

    def __init__(self, coils: Any, mask: Any = None, *, axes: Any = None, points: Any = None) -> None:
        if (mask is None) == (points is None):
            raise TypeError("Sense takes a mask, for Cartesian sampling, or points=..., for any other; one of the two.")
        self.coils = as_array("coils", coils)
        self.mask = self.points = self._toeplitz = None
        maps = self.coils.shape
        if 0 in maps or len(maps) not in ((3, 4) if axes is None else range(2, 64)):
            raise ValueError(
                f"{_LAYOUT_ADVICE} They have {maps}. Move the coils to the first axis, which may have length 1."
            )
        if points is None:
            exact = hasattr(mask, "dtype") and mask.dtype.kind in "biu"  # No optimiser trains these dtypes.
            self.mask = jnp.asarray(mask) if exact else as_array("mask", mask)
            self.in_shape = _shape_under_mask(maps, self.mask.shape, axes is None)
            self.axes = tuple(axis - len(self.in_shape) for axis in as_axes(axes, self.in_shape))
            self.out_shape = (maps[0], *self.in_shape)
        else:
            ndim = len(maps) - 1 if axes is None else np.size(axes)
            self.points = checked_points(points, ndim, _LAYOUT_ADVICE)
            self.in_shape = maps[1:] if axes is None else _shape_at_points(maps, self.points.shape, axes)
            self.axes = tuple(range(-ndim, 0))
            samples = self.points.shape[:-1] if axes is None else self.points.shape[-2:-1]
            self.out_shape = (maps[0], *self.in_shape[:-ndim], *samples)

    @property
    def _maps(self) -> Inexact[Array, "coils *n"]:
        """The maps, with as many axes after the first as x has."""
        return jnp.expand_dims(self.coils, range(1, len(self.in_shape) + 2 - self.coils.ndim))

    @property
    def _grid(self) -> Shape:
        """The lengths of the transformed axes."""
        return tuple(self.in_shape[axis] for axis in self.axes)

    @property
    def _carried_axes(self) -> tuple[int, ...]:
        """The axes of x that are not transformed, counted from the end."""
        return tuple(axis for axis in range(-len(self.in_shape), 0) if axis not in self.axes)

    @property
    def _trajectories(self) -> Points:
        """The points of each image, on one axis."""
        assert self.points is not None
        return self.points if self._carried_axes else self.points.reshape(-1, len(self.axes))

    def _phases(self, like: Vector, offset: bool) -> Vector:
        """Return the phases that centre the DFT, in place of shifts that would each copy every coil.

        Without `offset` the phases multiply the image. With `offset` they multiply k-space, and make the DFT unitary.
        """
        # With c = n // 2 and w = exp(-2 pi i / n):  w^((j - c)(k - c)) = w^(-c j) w^(j k) w^(-c (k - c))
        dtype = jnp.result_type(like, self.coils, 1j)
        ndim = len(self.in_shape)
        phases = jnp.asarray(math.prod(self._grid) ** -0.5 if offset else 1, dtype)
        for axis, n in zip(self.axes, self._grid, strict=True):
            turns = n // 2 * (np.arange(n) - offset * (n // 2)) % n / n
            phases *= along(ndim + axis, ndim, np.exp(2j * np.pi * turns).astype(dtype))
        return phases

    def mv(self, x: Vector) -> Vector:
        if self.mask is None:
            sums = at_points(self._maps * (x / math.prod(self._grid) ** 0.5), self._trajectories)
            return sums.reshape(self.out_shape)
        spectra = jnp.fft.fftn(self._maps * (self._phases(x, False) * x), axes=self.axes)
        return self.mask * self._phases(x, True) * spectra

    def rmv(self, y: Vector) -> Vector:
        pixels = math.prod(self._grid)
        if self.mask is None:
            images = on_grid(y.reshape(*y.shape[: 1 + len(self._carried_axes)], -1), self._trajectories, self._grid)
            return jnp.sum(self._maps.conj() * images, 0) / pixels**0.5
        spectra = (self.mask * (pixels * self._phases(y, True))).conj() * y
        return self._phases(y, False).conj() * jnp.sum(self._maps.conj() * jnp.fft.ifftn(spectra, axes=self.axes), 0)

    def prepared(self) -> Operator:
        if self.points is None:
            return self
        toeplitz = Toeplitz.of(self._trajectories, self._grid)
        return eqx.tree_at(lambda A: A._toeplitz, self, toeplitz, is_leaf=lambda v: v is None)

    def _normal(self, x: Vector) -> Vector:
        if self._toeplitz is None:
            return super()._normal(x)
        return jnp.sum(self._maps.conj() * self._toeplitz(self._maps * x), 0)

    def _sampled(self) -> Bool[Array, "*m"] | None:
        return None if self.mask is None else jnp.broadcast_to(self.mask != 0, self.out_shape)

    def _is_by_fft(self) -> bool:
        return self.mask is not None

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Fourier,)

    @property
    def _mask_power(self) -> Vector:
        """The squared modulus of the mask."""
        assert self.mask is not None
        return abs2(self.mask.astype(jnp.result_type(self.mask, self.coils.real)))

    def gram_diagonal(self, weights: Vector) -> Known:
        if self.mask is None:
            totals = jnp.sum(weights.reshape(*weights.shape[: 1 + len(self._carried_axes)], -1), -1)
            shares = jnp.expand_dims(totals, self.axes) / math.prod(self._grid)
        else:
            shares = jnp.mean(weights * self._mask_power, self.axes, keepdims=True)
        return jnp.broadcast_to(jnp.sum(abs2(self._maps) * shares, 0), self.in_shape)

    def gram_symbol(self, transform: Transform) -> Known:
        if transform != Fourier(self.in_shape):
            return None
        maps = jnp.broadcast_to(self._maps, np.broadcast_shapes(self._maps.shape, self._with_grid_only))
        if self.mask is None:
            symbols = (self._toeplitz or Toeplitz.of(self._trajectories, self._grid)).symbol(maps)
        else:
            # symbol = sum over the coils of the correlation of |mask|^2 with |FFT(map)|^2 / n^2
            fft = functools.partial(jnp.fft.fftn, axes=self.axes)
            power = jnp.broadcast_to(self._mask_power, np.broadcast_shapes(self.mask.shape, self._with_grid_only))
            lags = jnp.sum(fft(jnp.fft.ifftshift(power, self.axes)) * fft(abs2(fft(maps))).conj(), 0)
            symbols = jnp.fft.ifftn(lags, axes=self.axes).real / float(math.prod(self._grid)) ** 2
        return jnp.broadcast_to(jnp.mean(symbols, self._carried_axes, keepdims=True), self.in_shape)

    @property
    def _with_grid_only(self) -> Shape:
        """The shape of x, with a length of 1 on each carried axis."""
        return tuple(self.in_shape[axis] if axis in self.axes else 1 for axis in range(-len(self.in_shape), 0))


def _shape_under_mask(maps: Shape, mask: Shape, transforms_all: bool) -> Shape:
    """Return the shape of x for a mask. If every axis of x is transformed, each coil may have its own mask."""
    try:
        joint = np.broadcast_shapes(maps if transforms_all else maps[1:], mask)
    except ValueError:
        joint = None
    if joint is None or 0 in joint or (transforms_all and joint != maps):
        raise ValueError(
            f"The mask must broadcast against one image, but coils has shape {maps} and mask {mask}. Put the coils on "
            f"the first axis, and give a trajectory as points=... . {_LAYOUT_ADVICE if transforms_all else ''}".strip()
        )
    return maps[1:] if transforms_all else joint


def _shape_at_points(maps: Shape, points: Shape, axes: Any) -> Shape:
    """Return the shape of x for points that may change along the carried axes."""
    ndim = points[-1]
    try:
        shape = np.broadcast_shapes(maps[1:], (*points[:-2], *ndim * [1]))
    except ValueError:
        raise ValueError(
            f"With axes, points has the shape (samples, ndim) or (frames, samples, ndim), but {points} does not fit "
            f"coils of shape {maps}. Reshape the spokes of one image onto one axis."
        ) from None
    last = list(range(len(shape) - ndim, len(shape)))
    if len(maps) <= ndim or [axis % len(shape) for axis in np.ravel(axes)] != last:
        raise ValueError(
            f"With points, axes must be the last {ndim} of x, in order, but is {axes}. Transpose the maps."
        )
    as_axes(axes, shape)
    return shape
