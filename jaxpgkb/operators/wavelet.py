"""The orthogonal discrete wavelet transform.

One level filters each axis with a low-pass and a high-pass filter, periodically, and keeps every second output. The low
half is stored before the high half, so the band that is low along every axis lies in the first corner of the array. The
next level transforms that corner alone. Analysis is the forward transform, and synthesis is its transpose.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pywt
from jax import lax

from ..plumbing.arrays import Shape, Vector, mean
from ..plumbing.limits import count, final
from .base import Known, Operator
from .inputs import as_shape
from .structure import Structure
from .transforms import Transform


@final
class Wavelet(Operator):
    """An orthogonal wavelet transform with periodic edges, in 1, 2 or 3 dimensions.

    The output is laid out as by `pywt.coeffs_to_array` of `pywt.wavedecn(x, name, "periodization", levels)`. A side
    that is no multiple of 2^levels is padded with zeros first. The output is then larger than x, and W'W is still I.

    Args:
        shape: the shape of x.
        name: the name of an orthogonal wavelet in PyWavelets.
        levels: the number of levels; by default, as many as the wavelet's filters fit.
    """

    name: str = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(self, shape: Any, name: str = "db4", levels: int | None = None) -> None:
        self.in_shape = as_shape(shape)
        self.name = name
        if len(self.in_shape) > 3:
            raise ValueError(f"Wavelet takes 1, 2 or 3 dimensions, but shape is {self.in_shape}.")
        if name not in pywt.wavelist(kind="discrete") or name == "dmey" or not pywt.Wavelet(name).orthogonal:
            raise ValueError(
                f'name must be an orthogonal wavelet: "haar", or as "db4", "sym4" or "coif2"; not {name!r}.'
            )
        shortest = min((n for n in self.in_shape if n > 1), default=2)
        self.levels = max(pywt.dwt_max_level(shortest, name), 1) if levels is None else count("levels", levels)
        if self.levels > (most := math.ceil(math.log2(shortest))):
            raise ValueError(f"levels is {levels}, but a side of {shortest} can be halved only {most} times.")
        self.out_shape = tuple(n + (n > 1) * (-n % 2**self.levels) for n in self.in_shape)

    @property
    def _filters(self) -> np.ndarray:
        """The low-pass and high-pass analysis filters, as two rows."""
        wavelet = pywt.Wavelet(self.name)
        return np.array([wavelet.dec_lo, wavelet.dec_hi])

    def _analyse(self, x: Vector) -> Vector:
        """Return one level of the transform along the first axis, with the low half before the high half."""
        # c[f, k] = the sum over j of filters[f, j] x[2k + taps / 2 - j]
        n = len(x)
        taps = self._filters.shape[1]
        index = (np.arange(0, n, 2) + taps // 2 - np.arange(taps)[:, None]) % n
        return _weighted_sums(self._filters, x, index).reshape(x.shape)

    def _synthesise(self, c: Vector) -> Vector:
        """Return the transpose of `_analyse`, applied to the coefficients c."""
        # x[2k + p] = the sum over f and s of filters[f, 2s + taps / 2 - p] c[f, k + s]
        half = len(c) // 2
        taps = self._filters.shape[1]
        shifts = np.arange(-(taps // 4), taps // 4 + 1)
        padded_filters = np.pad(self._filters, [(0, 0), (2, 2)])
        parities = np.arange(2)[:, None]
        weights = padded_filters[:, 2 * shifts + taps // 2 + 2 - parities]
        index = (np.arange(half) + shifts[:, None]) % half
        sums = _weighted_sums(np.concatenate(weights, 1), c, np.concatenate([index, index + half]))
        return sums.swapaxes(0, 1).reshape(c.shape)

    def mv(self, x: Vector) -> Vector:
        x = jnp.pad(x, [(0, m - n) for m, n in zip(self.out_shape, self.in_shape, strict=True)])
        for level in range(self.levels):
            x = _in_corner(self._analyse, x, _low_band(self.out_shape, level))
        return x

    def rmv(self, y: Vector) -> Vector:
        for level in reversed(range(self.levels)):
            y = _in_corner(self._synthesise, y, _low_band(self.out_shape, level))
        return y[*map(slice, self.in_shape)]

    def gram_diagonal(self, weights: Vector) -> Known:
        return jnp.full(self.in_shape, jnp.mean(weights))

    def gram_symbol(self, transform: Transform) -> Known:
        return jnp.ones(())


class WaveletDetails(Operator):
    """The wavelet coefficients that `Sparsity` penalises. They ignore a constant, and K'K is at most the identity.

    Padding would put an edge at the end of x, as high as its offset. So where a level has an odd length, the mean of
    the last two entries takes their place, and their difference is set aside as a detail.
    """

    wavelet: Wavelet

    def __init__(self, wavelet: Wavelet) -> None:
        self.in_shape = self.out_shape = wavelet.in_shape
        self.wavelet = wavelet

    def structure(self) -> Structure:
        return Structure(flat=True, nullity=1)

    def _analyse(self, x: Vector) -> Vector:
        if len(x) % 2 == 0:
            return self.wavelet._analyse(x)
        a, b = x[-2:-1], x[-1:]
        return jnp.concatenate([self.wavelet._analyse(jnp.concatenate([x[:-2], (a + b) / 2])), (a - b) / 2**0.5])

    def _synthesise(self, c: Vector) -> Vector:
        if len(c) % 2 == 0:
            return self.wavelet._synthesise(c)
        x = self.wavelet._synthesise(c[:-1])
        detail = c[-1:] / 2**0.5
        return jnp.concatenate([x[:-1], x[-1:] / 2 + detail, x[-1:] / 2 - detail])

    def _without_constant(self, c: Vector) -> Vector:
        """Return c with the mean of its coarsest band removed from that band."""
        coarse = c[*map(slice, _low_band(self.out_shape, self.wavelet.levels))]
        return lax.dynamic_update_slice(c, coarse - mean(coarse), c.ndim * [0], allow_negative_indices=False)

    def mv(self, x: Vector) -> Vector:
        for level in range(self.wavelet.levels):
            x = _in_corner(self._analyse, x, _low_band(self.out_shape, level))
        return self._without_constant(x)

    def rmv(self, y: Vector) -> Vector:
        y = self._without_constant(y)
        for level in reversed(range(self.wavelet.levels)):
            y = _in_corner(self._synthesise, y, _low_band(self.out_shape, level))
        return y

    def gram_diagonal(self, weights: Vector) -> Known:
        return self.wavelet.gram_diagonal(weights)

    def gram_symbol(self, transform: Transform) -> Known:
        return self.wavelet.gram_symbol(transform)


def _low_band(shape: Shape, levels: int) -> Shape:
    """Return the shape of the low band that remains after this many `levels`."""
    return tuple(max(n >> levels, 1) for n in shape)


def _in_corner(step: Callable[[Vector], Vector], x: Vector, corner: Shape) -> Vector:
    """Return x with `step` applied along each axis of the `corner` that holds the previous level's low band."""
    block = x[*map(slice, corner)]
    for n in corner:
        block = jnp.moveaxis(step(block) if n > 1 else block, 0, -1)
    return lax.dynamic_update_slice(x, block, x.ndim * [0], allow_negative_indices=False)


def _weighted_sums(weights: np.ndarray, x: Vector, index: np.ndarray) -> Vector:
    """Return the array whose entry [f, k] is the sum over j of weights[f, j] x[index[j, k]]."""
    rows = x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.tensordot(weights.astype(x.dtype), rows, 1, precision="highest")
