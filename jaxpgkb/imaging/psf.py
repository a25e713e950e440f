"""From a measured point to a kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..operators.inputs import as_array
from ..plumbing.arrays import Flag, Scalar, Vector, is_concrete, safe_divisor, stop_gradient

_SHORTEST = 7
"""A shorter axis has no room for sky beside the point."""
_MAD = 1.4826
"""The deviation of Gaussian noise over its median absolute value."""
_FLAT = 2, 0.1
"""A rim is sky if it varies by less than so many deviations of its noise, plus this share of its level. The tail of a
kernel varies by more."""
_DETECTED = 3
"""In deviations of the noise: a local mean above this belongs to the point."""
_CLEAR = 8
"""Likewise: a lower peak is no point on a sky, but a kernel that is rough."""
_LIT = 0.02
"""The share of the peak above which a tap counts towards the kernel's extent."""
_COMPACT = 0.25
"""A kernel is in FFT order if `fftshift` leaves less than this share of its second moment."""


class Cleaned(NamedTuple):
    psf: Vector
    background: Scalar
    noise_std: Scalar
    wrapped: Flag
    """Whether the picture was in FFT order."""
    shift: Int[Array, " axes"]


def clean_psf(picture: Any) -> Vector:
    """A measured point, less its background and the noise around it, centred and scaled to sum to 1.

    The background is that of the rim, so leave some sky around the point. It is moved by whole pixels, and keeps its
    shape. A kernel that is clean already is only scaled.
    """
    return cleaned(picture).psf


def cleaned(picture: Any) -> Cleaned:
    """The same, with what was changed."""
    picture = as_array("picture", picture)
    if picture.ndim == 0 or jnp.iscomplexobj(picture):
        raise ValueError(f"picture must be a real array with axes, but is {picture.dtype}{list(picture.shape)}.")
    found = _cleaned(picture)
    if is_concrete(found.psf) and not np.all(np.isfinite(found.psf)):
        raise ValueError("The picture of the point must be finite, and bright on a dark background.")
    return found


def in_fft_order(psf: Any, xp: Any = jnp) -> Any:
    """Whether its middle is at index 0, and the rest wraps around. `xp` may be NumPy."""
    squares = sum((index - n // 2) ** 2 * (n > 2) for index, n in zip(xp.indices(psf.shape), psf.shape, strict=True))
    size = xp.abs(psf - xp.min(xp.abs(psf)))
    before, after = (xp.sum(squares * v) for v in (size, xp.fft.fftshift(size)))
    return after < xp.where(xp.argmax(size) == 0, 1, _COMPACT) * before


@jax.jit
def _cleaned(picture: Vector) -> Cleaned:
    wrapped = in_fft_order(picture)
    picture = jnp.where(wrapped, jnp.fft.fftshift(picture), picture)
    background, noise_std = _sky(picture)
    light = picture - background
    light = jnp.where(noise_std > 0, _point(*stop_gradient((light, noise_std))) * jnp.maximum(light, 0), light)
    shift = jnp.stack([_off_centre(stop_gradient(light), axis) for axis in range(light.ndim)])
    for axis, n in enumerate(light.shape):
        margins = [(n, n) if a == axis else (0, 0) for a in range(light.ndim)]
        light = lax.dynamic_slice_in_dim(jnp.pad(light, margins), n + shift[axis], n, axis)
    return Cleaned(
        light / jnp.where(jnp.sum(light) > 0, jnp.sum(light), jnp.nan), background, noise_std, wrapped, -shift
    )


def _sky(picture: Vector) -> tuple[Scalar, Scalar]:
    """The level and the noise of the rim; both 0 unless it is flat, and lies well below the peak."""
    inside, zero = np.zeros(picture.shape, bool), jnp.zeros((), picture.dtype)
    widths = [0 if n < _SHORTEST else max(2, n // 10) for n in picture.shape]
    inside[tuple(slice(w, n - w) for w, n in zip(widths, picture.shape, strict=True))] = True
    if inside.all():
        return zero, zero

    def deviation(v: Vector) -> Scalar:
        return _MAD * jnp.median(jnp.abs(v[~inside]))

    # Neither a smooth tail nor a symmetric one is noise.
    axis, level = int(np.argmax(picture.shape)), jnp.median(picture[~inside])
    bends = jnp.roll(picture, 1, axis) - 2 * picture + jnp.roll(picture, -1, axis)
    noise_std = jnp.minimum(deviation(bends) / 6**0.5, deviation(picture - jnp.flip(picture)) / 2**0.5)
    flat = deviation(picture - level) <= _FLAT[0] * noise_std + _FLAT[1] * jnp.abs(level)
    is_sky = flat & (jnp.max(picture) - level > _CLEAR * noise_std + _FLAT[1] * jnp.abs(level))
    return is_sky * level, is_sky * noise_std


def local_sum(v: Vector) -> Vector:
    """Over each entry and its neighbours."""
    return lax.reduce_window(v, jnp.zeros((), v.dtype), lax.add, v.ndim * (3,), v.ndim * (1,), "SAME")


def middle(lit: Bool[Array, "*n"], axis: int) -> Scalar:
    """Halfway between the first and the last that are `lit`, counted from the centre."""
    n, seen = lit.shape[axis], jnp.any(lit, tuple(a for a in range(lit.ndim) if a != axis))
    return jnp.float32(jnp.argmax(seen) + n - 1 - jnp.argmax(seen[::-1])) / 2 - n // 2


def _point(light: Vector, noise_std: Scalar) -> Bool[Array, "*n"]:
    """The pixels that stand out of the noise and are joined to the brightest, with their neighbours."""

    def widened(region: Bool[Array, "*n"]) -> Bool[Array, "*n"]:
        return local_sum(region.astype(jnp.int32)) > 0

    def grow(carry: tuple[Any, Flag]) -> tuple[Any, Flag]:
        larger = widened(carry[0]) & detected
        return larger, jnp.any(larger & ~carry[0])

    sums = local_sum(light)
    detected = sums > _DETECTED * noise_std * 3 ** (light.ndim / 2)
    return widened(lax.while_loop(lambda carry: carry[1], grow, (sums == jnp.max(sums), jnp.bool_(True)))[0])


def _off_centre(light: Vector, axis: int) -> Int[Array, ""]:
    """By how many pixels both the centroid and the middle of the extent are off; 0 if by no more than one."""
    lit, n = light > _LIT * jnp.max(light), light.shape[axis]
    profile, extent = jnp.sum(light * lit, tuple(a for a in range(light.ndim) if a != axis)), middle(lit, axis)
    centroid = jnp.sum(profile * (jnp.arange(n) - n // 2)) / safe_divisor(jnp.sum(profile))
    offset = jnp.clip(centroid, jnp.minimum(extent, 0), jnp.maximum(extent, 0))
    return jnp.where(jnp.abs(offset) > 1, jnp.round(offset), 0).astype(jnp.int32)
