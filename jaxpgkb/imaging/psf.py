"""The making of a kernel from a measured picture of a point.

The picture is a blurred point on a sky, with noise and perhaps other stars and cosmic rays. A plane that is fitted
robustly to the rim of the picture estimates the sky, and what remains on the rim estimates the noise. The point is the
largest connected region that stands out of that noise. The point is kept, centred by whole pixels and scaled to sum to
1, and the light that these steps may have misplaced is estimated for a warning.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.interpolate import PchipInterpolator

from ..operators.inputs import as_array
from ..plumbing.arrays import Flag, Scalar, Vector, eps, is_concrete, magnitude, safe_divisor, stop_gradient

_SHORTEST_AXIS = 7
"""An axis that is shorter than this has no room for sky beside the point."""
_STD_OVER_MAD = 1.4826
"""The standard deviation of Gaussian noise is this multiple of its median absolute value."""
_REFITS = 6
"""The plane under the rim is fitted this many times, each time with less weight on the stars there."""
_SMOOTH_RIM_FACTOR = 5
"""A rim that varies this many times more than its noise is smooth, and may be the tail of a kernel."""
_TAIL_SHARE = 0.07
"""The tail of a kernel that fills its frame varies by over this share of the kernel's height."""
_DETECTED_DEVIATIONS = 3
"""A pixel may belong to the point if its local mean exceeds this many standard deviations of such a mean."""
_CLEAR_DEVIATIONS = 5
"""A peak is no chance of the noise if its local mean exceeds this many standard deviations of such a mean."""
_ROUNDING = 1e-5
"""A peak below this share of the largest value counts as rounding, even with no noise."""
_RAY_FACTOR = 4
"""A pixel that is this many times brighter than all its neighbours is a cosmic ray, unless it is the point."""
_LIT_SHARE = 0.02
"""A tap above this share of the peak counts towards the kernel's extent."""
_COMPACT_SHARE = 0.25
"""A kernel in FFT order keeps less than this share of its second moment after `fftshift`."""
_DOUBTFUL_SHARE = 0.1
"""Up to this share of the light may be misplaced without a warning."""


class Cleaned(NamedTuple):
    """A kernel, with a record of how it was made from the picture of a point."""

    psf: Vector
    background: Scalar
    noise_std: Scalar
    wrapped: Flag
    """This flag is True if the picture was in FFT order."""
    shift: Int[Array, " axes"]
    doubt: Scalar
    """About this share of the light may be misplaced."""


def clean_psf(picture: Any) -> Vector:
    """Make a kernel from a picture of a point, such as a star or a bead.

    It subtracts the plane that fits the rim, so leave some sky around the point. It drops the noise, other stars and
    cosmic rays, centres the point by whole pixels, and scales it to sum to 1. A centred kernel with no noise and no
    sky is only scaled. If over a tenth of the light may be misplaced, it warns.

    Args:
        picture: a real array with any number of axes.

    Returns:
        The kernel, of the same shape.
    """
    return cleaned(picture).psf


def cleaned(picture: Any) -> Cleaned:
    """Return the kernel that `clean_psf` makes, with a record of what was changed."""
    picture = as_array("picture", picture)
    if picture.ndim == 0 or jnp.iscomplexobj(picture):
        raise ValueError(f"picture must be a real array with axes, but is {picture.dtype}{list(picture.shape)}.")
    found = _cleaned(picture)
    if is_concrete(found.psf) and not np.all(np.isfinite(found.psf)):
        raise ValueError("The picture of the point must be finite, and bright on a dark background.")
    if is_concrete(found.doubt) and found.doubt > _DOUBTFUL_SHARE:
        warnings.warn(
            f"About {min(float(found.doubt), 1):.0%} of the kernel's light may be misplaced, since the point is faint, "
            "crowded or near the edge. Use a brighter one, with sky all round it.",
            stacklevel=3,
        )
    return found


def in_fft_order(psf: Any, xp: Any = jnp) -> Any:
    """Return whether the kernel's middle is at index 0, with the rest wrapped around. `xp` may be NumPy."""
    offsets = [(index - n // 2) * (n > 2) for index, n in zip(np.indices(psf.shape), psf.shape, strict=True)]
    seams = np.any([(offset == 0) & (n > 2) for offset, n in zip(offsets, psf.shape, strict=True)], 0)
    size = xp.abs(psf)
    axes = tuple(range(psf.ndim))
    before, after = (xp.sum(np.sum(np.square(offsets), 0) * v) for v in (size, xp.fft.fftshift(size)))
    # A streak or a vibration is bright at its ends too. But it crosses the middle, and is not even about index 0.
    in_corners = (xp.max(size * seams) < _LIT_SHARE * xp.max(size)) & (after < _COMPACT_SHARE * before)
    even = xp.max(xp.abs(size - xp.roll(xp.flip(size), 1, axes))) < _LIT_SHARE * (xp.max(size) - xp.min(size))
    return in_corners | (even & (xp.argmax(size) == 0) & (after < before))


@jax.jit
def _cleaned(picture: Vector) -> Cleaned:
    wrapped = in_fft_order(picture)
    picture = jnp.where(wrapped, jnp.fft.fftshift(picture), picture)
    sky, noise_std, measured, unexplained = _sky(picture)
    whole = _without_rays(picture - sky, noise_std)
    kept = (noise_std == 0) | _point(*stop_gradient((whole, noise_std)))
    light = jnp.where(noise_std > 0, kept * jnp.maximum(whole, 0), whole)
    on_edge = jnp.sum(jnp.where(_rim(picture.shape, lambda n: 1), light, 0))
    misplaced = (noise_std + unexplained) * jnp.sum(kept) + jnp.abs(jnp.sum(whole - light)) + measured * 2 * on_edge

    total = jnp.sum(light)
    shift = jnp.stack([_off_centre(stop_gradient(light), axis, measured) for axis in range(light.ndim)])
    for axis, n in enumerate(light.shape):
        margins = [(n, n) if a == axis else (0, 0) for a in range(light.ndim)]
        light = lax.dynamic_slice_in_dim(jnp.pad(light, margins), n + shift[axis], n, axis)
    psf = light / jnp.where(jnp.sum(light) > 0, jnp.sum(light), jnp.nan)
    return Cleaned(psf, jnp.mean(sky), noise_std, wrapped, -shift, (misplaced + total - jnp.sum(light)) / total)


def _rim(shape: tuple[int, ...], width: Any) -> Bool[np.ndarray, "*n"]:
    """Return the mask of a rim that is `width(n)` wide on each axis whose length n leaves room for sky."""
    rim = np.ones(shape, bool)
    rim[tuple(slice(None) if n < _SHORTEST_AXIS else slice(width(n), n - width(n)) for n in shape)] = False
    return rim


def _deviation(v: Vector) -> Scalar:
    """Return a robust estimate of the standard deviation of values that are centred on zero."""
    return _STD_OVER_MAD * jnp.median(jnp.abs(v))


def _plane(picture: Vector, rim: Bool[np.ndarray, "*n"]) -> Vector:
    """Return the plane that fits the picture on its rim, by reweighted least squares."""
    grid = [np.ones(rim.shape), *(i / n - 0.5 for i, n in zip(np.indices(rim.shape), rim.shape, strict=True) if n > 1)]
    basis = np.stack(grid, -1).astype(picture.dtype)
    level = jnp.median(picture[rim])
    values = picture[rim] - level
    design = basis[rim]

    def refit(_: Any, c: Vector) -> Vector:
        r = values - jnp.sum(design * c, 1)
        weights = 1 / (1 + (r / safe_divisor(3 * _deviation(r) + eps(r) * magnitude(r))) ** 2)
        with jax.default_matmul_precision("highest"):
            return jnp.linalg.pinv(weights[:, None] * design) @ (weights * values)

    return level + jnp.sum(basis * lax.fori_loop(0, _REFITS, refit, jnp.zeros(len(grid), picture.dtype)), -1)


class _Sky(NamedTuple):
    """The background of a point. Its `level` and `noise_std` are zero if the rim is part of the kernel."""

    level: Vector
    noise_std: Scalar
    measured: Flag
    """This flag is True if the picture has any sky or noise."""
    unexplained: Scalar
    """This much light, beside the sky and the noise, may lie under each pixel."""


def _sky(picture: Vector) -> _Sky:
    """Return the background of the point, as estimated from the rim of the picture."""
    rim = _rim(picture.shape, lambda n: max(2, n // 10))
    zero = jnp.zeros((), picture.dtype)
    if not rim.any():
        return _Sky(jnp.zeros_like(picture), zero, jnp.bool_(False), zero)
    plane = _plane(picture, rim)
    axis = int(np.argmax(picture.shape))
    light = picture - plane
    least = _ROUNDING * jnp.max(jnp.abs(picture))
    # Neither a smooth tail nor a symmetric one is noise. A fourth difference magnifies the variance of noise 70 times.
    bends: Any = sum(c * jnp.roll(light, shift, axis) for shift, c in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True))
    noise_std = jnp.minimum(_deviation(bends[rim]) / 70**0.5, _deviation((light - jnp.flip(light))[rim]) / 2**0.5)
    scatter = _deviation(light[rim])
    height = jnp.max(local_sum(light)) / 3**light.ndim

    # With no noise, a sky is a pedestal under a tail that has died away.
    pedestal = jnp.abs(jnp.mean(plane) + jnp.min(light[rim]))
    on_pedestal = (scatter < _TAIL_SHARE * height) & (pedestal > scatter + least)
    is_sky = on_pedestal | (noise_std > scatter / _SMOOTH_RIM_FACTOR + least)
    noisy = noise_std > least
    is_clear = height > _CLEAR_DEVIATIONS * noise_std / 3 ** (light.ndim / 2) + least
    unexplained = jnp.where(is_sky, jnp.maximum(scatter - 2 * noise_std, 0), noisy * jnp.abs(jnp.min(picture)))
    # With no clear point, the picture is a jagged kernel or all sky.
    unexplained = jnp.where(is_clear, unexplained, noisy * jnp.max(jnp.abs(picture)))
    found = is_sky & is_clear
    return _Sky(found * plane, found * noise_std, is_clear & (is_sky | noisy), unexplained)


def _window(v: Vector, combine: Any) -> Vector:
    return lax.reduce_window(v, np.zeros((), v.dtype), combine, v.ndim * (3,), v.ndim * (1,), "SAME")


def local_sum(v: Vector) -> Vector:
    """Return the sum of each entry and its neighbours."""
    return _window(v, lax.add)


def _without_rays(light: Vector, noise_std: Scalar) -> Vector:
    """Return the light with each cosmic ray replaced by its brightest neighbour."""
    padded = jnp.pad(light, 1)
    axes = range(light.ndim)
    shifts = (shift for shift in np.ndindex(light.ndim * (3,)) if any(s != 1 for s in shift))
    around = functools.reduce(
        jnp.maximum, (padded[*(slice(s[a], s[a] + light.shape[a]) for a in axes)] for s in shifts)
    )
    sums = local_sum(jnp.minimum(light, around))
    is_ray = (noise_std > 0) & (light > _RAY_FACTOR * (jnp.abs(around) + noise_std)) & (sums < jnp.max(sums) / 2)
    return jnp.where(is_ray, around, light)


def middle(lit: Bool[Array, "*n"], axis: int) -> Scalar:
    """Return the place halfway between the first and last `lit` entries along `axis`, counted from the centre."""
    n = lit.shape[axis]
    seen = jnp.any(lit, tuple(a for a in range(lit.ndim) if a != axis))
    return jnp.float32(jnp.argmax(seen) + n - 1 - jnp.argmax(seen[::-1])) / 2 - n // 2


def _point(light: Vector, noise_std: Scalar) -> Bool[Array, "*n"]:
    """Return the mask of the largest connected region that stands out of the noise, with its neighbours."""
    detected = local_sum(light) > _DETECTED_DEVIATIONS * noise_std * 3 ** (light.ndim / 2)

    def spread(carry: tuple[Any, Flag]) -> tuple[Any, Flag]:
        labels = _window(carry[0], lax.max) * detected
        return labels, jnp.any(labels != carry[0])

    first = jnp.arange(1, light.size + 1, dtype=jnp.int32).reshape(light.shape) * detected
    labels = lax.while_loop(lambda carry: carry[1], spread, (first, jnp.bool_(True)))[0]
    largest = 1 + jnp.argmax(jnp.bincount(labels.ravel(), length=light.size + 1)[1:])
    return local_sum((labels == largest).astype(jnp.int32)) > 0


def _off_centre(light: Vector, axis: int, measured: Flag) -> Int[Array, ""]:
    """Return by how many pixels the point is off centre along `axis`.

    A kernel that was not `measured` may be meant to be off by one, or to be lopsided.
    """
    lit = light > _LIT_SHARE * jnp.max(light)
    n = light.shape[axis]
    profile = jnp.sum(light * lit, tuple(a for a in range(light.ndim) if a != axis))
    extent = middle(lit, axis)
    centroid = jnp.sum(profile * (jnp.arange(n) - n // 2)) / safe_divisor(jnp.sum(profile))
    both = jnp.clip(centroid, jnp.minimum(extent, 0), jnp.maximum(extent, 0))
    offset = jnp.where(measured, centroid, both * (jnp.abs(both) > 1))
    return jnp.round(offset).astype(jnp.int32)


def resampled(psf: Float[np.ndarray, "*n"], ratios: list[float]) -> Float[np.ndarray, "*m"]:
    """Return the kernel on a grid whose steps are `ratios` times as long, about the same centre."""
    for axis, (n, ratio) in enumerate(zip(psf.shape, ratios, strict=True)):
        if ratio != 1:
            # The light between two planes is a difference of its running sum. A monotone cubic keeps that positive.
            reach = int((n // 2 + 0.5) / ratio + 0.5)
            edges = np.arange(n + 1) - n // 2 - 0.5
            sums = PchipInterpolator(edges, np.insert(np.cumsum(psf, axis), 0, 0, axis), axis)
            psf = np.diff(sums(np.clip(ratio * np.arange(-reach - 0.5, reach + 1), edges[0], edges[-1])), axis=axis)
    return psf
