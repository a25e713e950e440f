"""The Fourier transform of an image at points off the grid, as in radial or spiral MRI and in interferometry.

The matrix A'A is Toeplitz: its entry for the pixels p and q is t(p - q), where t(d) = sum_j exp(2 pi i k_j . d) / n
over the points k_j. That has two uses.

- A product with A'A is a convolution with t, which takes two FFTs on a grid of twice the size and no interpolation.
- The preconditioner is told the circulant that is nearest to A'A. Its eigenvalues are the density of the points,
  smoothed to the resolution of the grid. That does the work of a density compensation, and leaves the misfit as it is.

Reference: T. F. Chan, SIAM J. Sci. Stat. Comput. 9(4), 1988.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from ...plumbing.arrays import Shape, Vector, abs2, is_concrete
from ...plumbing.limits import final
from ..base import Known, Operator
from ..inputs import as_array, as_shape
from ..transforms import Fourier, Transform, fold
from .fourier_sums import Points, at_points, on_grid

_LARGEST_POINT = 0.5 * (1 + 1e-5)
"""Half a cycle per pixel, with room for the rounding in a user's trajectory."""
_UNIT = (
    "points must be finite and in cycles per pixel, from -0.5 to 0.5. Divide those of sigpy or BART, which are in "
    "cycles per field of view, by the image's shape. Divide radians by 2 pi."
)


def checked_points(points: Any, ndim: int, advice: str = "") -> Points:
    """A user's points in `ndim` dimensions. Traced ones are checked when the program runs."""
    given, points = points, as_array("points", points)
    if not 1 <= ndim <= 3:
        raise ValueError(f"The transform at points takes 1 to 3 dimensions, not {ndim}.")
    points = points[:, None] if points.ndim == ndim == 1 else points
    if points.ndim < 2 or points.shape[-1] != ndim or points.size == 0 or jnp.iscomplexobj(points):
        raise ValueError(
            f"points must be real, of shape (samples, {ndim}), but is {points.dtype}{list(points.shape)}. Its last "
            f"axis holds one coordinate for each axis that is transformed, in the order of those axes. {advice}".strip()
        )
    if not is_concrete(given if hasattr(given, "dtype") else points):
        return eqx.error_if(points, ~jnp.all(jnp.abs(points) <= _LARGEST_POINT), _UNIT)
    largest = np.max(np.abs(np.asarray(given)))
    if not largest <= _LARGEST_POINT:
        raise ValueError(f"{_UNIT} These reach {largest:.4g}.")
    return points


class Toeplitz(eqx.Module):
    """A'A, for one or more sets of points. The leading axes of those broadcast against the leading axes of images."""

    spectrum: Float[Array, "..."]
    """The FFT of t, on a grid of twice the size. It is real, as t is Hermitian wherever a product uses it."""
    grid: Shape = eqx.field(static=True)

    @staticmethod
    def of(points: Points, grid: Shape) -> "Toeplitz":
        axes, lags = tuple(range(-len(grid), 0)), tuple(2 * n for n in grid)
        # t(d) = sum_j exp(2 pi i k_j . d) / n,  with d = 0 moved to the origin
        t = jnp.fft.ifftshift(on_grid(jnp.ones_like(points[..., 0]), points, lags), axes) / math.prod(grid)
        return Toeplitz(jnp.fft.fftn(t, axes=axes).real, grid)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    def __call__(self, images: Inexact[Array, "..."]) -> Complex[Array, "..."]:
        """Each axis is padded only when its turn comes, and cut as soon as it is done, which saves a quarter."""
        for axis, n in zip(self._axes, self.grid, strict=True):
            images = jnp.fft.fft(images, 2 * n, axis)
        images = self.spectrum * images
        for axis, n in zip(self._axes[::-1], self.grid[::-1], strict=True):
            images = lax.slice_in_dim(jnp.fft.ifft(images, axis=axis), 0, n, axis=axis)
        return images

    def symbol(self, maps: Inexact[Array, "coils *n"]) -> Float[Array, "*n"]:
        """The eigenvalues of the nearest circulant, if x is multiplied by each of the `maps` before its transform."""
        axes, lags = self._axes, self.spectrum.shape[-len(self.grid) :]
        # r(d) = the sum over the coils and the pixels q of conj(map(q + d)) map(q) / n
        r = jnp.fft.ifftn(jnp.sum(abs2(jnp.fft.fftn(maps, lags, axes)), 0), axes=axes).conj() / math.prod(self.grid)
        # The circulant's first column sums t(d) r(d) over the lags d that are equal modulo the grid.
        column = jnp.fft.ifftn(self.spectrum, axes=axes) * r
        return jnp.fft.fftn(fold(column, column.shape[: -len(axes)] + self.grid), axes=axes).real


@final
class NUFFT(Operator):
    """The Fourier transform of x at any points: y_j = sum_p x_p exp(-2 pi i points_j . (p - shape // 2)) / sqrt(n).

    The sum is over the n pixels p. At points on the grid, it is the centred unitary DFT of `Sense`. Its relative error
    is about 1e-9 in float64. In float32 it is about 2e-5, and passes 1e-4 on an axis of over 2,000 pixels, as the
    points themselves are rounded. A solve needs no density compensation.

    Args:
        shape: that of x, with 1 to 3 axes.
        points: of shape (samples, ndim), in cycles per pixel, from -0.5 to 0.5. Column i belongs to axis i of x. The
            samples may lie on several axes, such as (spokes, readout), and y then does too. It can be differentiated.

    Example:
        ```python
        A = pg.NUFFT(16, jnp.array([[0.0], [0.1]]))
        assert jnp.abs((A @ jnp.ones(16))[0] - 4) < 1e-4
        ```
    """

    points: Points
    _toeplitz: Toeplitz | None
    """None until a solve prepares it, since it would not follow a change in the points."""

    def __init__(self, shape: Any, points: Any) -> None:
        self.in_shape = as_shape(shape)
        self.points = checked_points(points, len(self.in_shape))
        self.out_shape, self._toeplitz = self.points.shape[:-1], None

    @property
    def _flat_points(self) -> Points:
        return self.points.reshape(-1, len(self.in_shape))

    def mv(self, x: Vector) -> Vector:
        return at_points(x, self._flat_points).reshape(self.out_shape) / self.shape[1] ** 0.5

    def rmv(self, y: Vector) -> Vector:
        return on_grid(y.ravel(), self._flat_points, self.in_shape) / self.shape[1] ** 0.5

    def prepared(self) -> Operator:
        toeplitz = Toeplitz.of(self._flat_points, self.in_shape)
        return eqx.tree_at(lambda A: A._toeplitz, self, toeplitz, is_leaf=lambda v: v is None)

    def _normal(self, x: Vector) -> Vector:
        return super()._normal(x) if self._toeplitz is None else self._toeplitz(x)

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Fourier,)

    def gram_diagonal(self, weights: Vector) -> Known:
        return jnp.full(self.in_shape, jnp.sum(weights) / self.shape[1])

    def gram_symbol(self, transform: Transform) -> Known:
        if transform != Fourier(self.in_shape):
            return None
        toeplitz = self._toeplitz or Toeplitz.of(self._flat_points, self.in_shape)
        return toeplitz.symbol(jnp.ones((1, *self.in_shape), self.points.dtype))
