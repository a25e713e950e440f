"""From a measured point to a kernel."""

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

_SHORTEST = 7
"""A shorter axis has no room for sky beside the point."""
_MAD = 1.4826
"""The deviation of Gaussian noise over its median absolute value."""
_REFITS = 6
"""Of the plane under the rim, each with less weight on the stars there."""
_SMOOTH = 5
"""A rim that varies this many times more than its noise is smooth. It may be the tail of a kernel."""
_TAIL = 0.07
"""The tail of a kernel that fills its frame varies by over this share of the kernel's height."""
_DETECTED, _CLEAR = 3, 5
"""In deviations of a local mean: what belongs to the point; and the least peak that is no chance of the noise."""
_ROUNDING = 1e-5
"""Of the largest value. A lower peak is none, even with no noise."""
_RAY = 4
"""A pixel that is this many times brighter than all its neighbours is a cosmic ray, unless it is the point."""
_LIT = 0.02
"""The share of the peak above which a tap counts towards the kernel's extent."""
_COMPACT = 0.25
"""A kernel in FFT order keeps less than this share of its second moment after `fftshift`."""
_DOUBTFUL = 0.1
"""The share of the light that may be misplaced without a warning."""


class Cleaned(NamedTuple):
    psf: Vector
    background: Scalar
    noise_std: Scalar
    wrapped: Flag
    """Whether the picture was in FFT order."""
    shift: Int[Array, " axes"]
    doubt: Scalar
    """An estimate of the share of the light that is misplaced."""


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
    """The same, with what was changed."""
    picture = as_array("picture", picture)
    if picture.ndim == 0 or jnp.iscomplexobj(picture):
        raise ValueError(f"picture must be a real array with axes, but is {picture.dtype}{list(picture.shape)}.")
    found = _cleaned(picture)
    if is_concrete(found.psf) and not np.all(np.isfinite(found.psf)):
        raise ValueError("The picture of the point must be finite, and bright on a dark background.")
    if is_concrete(found.doubt) and found.doubt > _DOUBTFUL:
        warnings.warn(
            f"About {min(float(found.doubt), 1):.0%} of the kernel's light may be misplaced, since the point is faint, "
            "crowded or near the edge. Use a brighter one, with sky all round it.",
            stacklevel=3,
        )
    return found


def in_fft_order(psf: Any, xp: Any = jnp) -> Any:
    """Whether its middle is at index 0, and the rest wraps around. `xp` may be NumPy."""
    offsets = [(index - n // 2) * (n > 2) for index, n in zip(np.indices(psf.shape), psf.shape, strict=True)]
    seams = np.any([(offset == 0) & (n > 2) for offset, n in zip(offsets, psf.shape, strict=True)], 0)
    size, axes = xp.abs(psf), tuple(range(psf.ndim))
    before, after = (xp.sum(np.sum(np.square(offsets), 0) * v) for v in (size, xp.fft.fftshift(size)))
    # A streak or a vibration is bright at its ends too. But it crosses the middle, and is not even about index 0.
    in_corners = (xp.max(size * seams) < _LIT * xp.max(size)) & (after < _COMPACT * before)
    even = xp.max(xp.abs(size - xp.roll(xp.flip(size), 1, axes))) < _LIT * (xp.max(size) - xp.min(size))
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
    rim = np.ones(shape, bool)
    rim[tuple(slice(None) if n < _SHORTEST else slice(width(n), n - width(n)) for n in shape)] = False
    return rim


def _deviation(v: Vector) -> Scalar:
    return _MAD * jnp.median(jnp.abs(v))


def _plane(picture: Vector, rim: Bool[np.ndarray, "*n"]) -> Vector:
    """The one that fits the rim, by reweighted least squares."""
    grid = [np.ones(rim.shape), *(i / n - 0.5 for i, n in zip(np.indices(rim.shape), rim.shape, strict=True) if n > 1)]
    basis = np.stack(grid, -1).astype(picture.dtype)
    level = jnp.median(picture[rim])
    values, design = picture[rim] - level, basis[rim]

    def refit(_: Any, c: Vector) -> Vector:
        r = values - jnp.sum(design * c, 1)
        weights = 1 / (1 + (r / safe_divisor(3 * _deviation(r) + eps(r) * magnitude(r))) ** 2)
        with jax.default_matmul_precision("highest"):
            return jnp.linalg.pinv(weights[:, None] * design) @ (weights * values)

    return level + jnp.sum(basis * lax.fori_loop(0, _REFITS, refit, jnp.zeros(len(grid), picture.dtype)), -1)


class _Sky(NamedTuple):
    level: Vector
    noise_std: Scalar
    """Both are zero if the rim is part of the kernel."""
    measured: Flag
    """Whether there is any sky or noise."""
    unexplained: Scalar
    """What else may lie under each pixel."""


def _sky(picture: Vector) -> _Sky:
    rim, zero = _rim(picture.shape, lambda n: max(2, n // 10)), jnp.zeros((), picture.dtype)
    if not rim.any():
        return _Sky(jnp.zeros_like(picture), zero, jnp.bool_(False), zero)
    plane, axis = _plane(picture, rim), int(np.argmax(picture.shape))
    light, least = picture - plane, _ROUNDING * jnp.max(jnp.abs(picture))
    # Neither a smooth tail nor a symmetric one is noise. A fourth difference magnifies its variance 70 times.
    bends: Any = sum(c * jnp.roll(light, shift, axis) for shift, c in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True))
    noise_std = jnp.minimum(_deviation(bends[rim]) / 70**0.5, _deviation((light - jnp.flip(light))[rim]) / 2**0.5)
    scatter, height = _deviation(light[rim]), jnp.max(local_sum(light)) / 3**light.ndim

    # With no noise, a sky is a pedestal under a tail that has died away.
    pedestal = jnp.abs(jnp.mean(plane) + jnp.min(light[rim]))
    on_pedestal = (scatter < _TAIL * height) & (pedestal > scatter + least)
    is_sky, noisy = on_pedestal | (noise_std > scatter / _SMOOTH + least), noise_std > least
    is_clear = height > _CLEAR * noise_std / 3 ** (light.ndim / 2) + least
    unexplained = jnp.where(is_sky, jnp.maximum(scatter - 2 * noise_std, 0), noisy * jnp.abs(jnp.min(picture)))
    # With no clear point, the picture is a rough kernel or all sky.
    unexplained = jnp.where(is_clear, unexplained, noisy * jnp.max(jnp.abs(picture)))
    found = is_sky & is_clear
    return _Sky(found * plane, found * noise_std, is_clear & (is_sky | noisy), unexplained)


def _window(v: Vector, combine: Any) -> Vector:
    return lax.reduce_window(v, np.zeros((), v.dtype), combine, v.ndim * (3,), v.ndim * (1,), "SAME")


def local_sum(v: Vector) -> Vector:
    """Over each entry and its neighbours."""
    return _window(v, lax.add)


def _without_rays(light: Vector, noise_std: Scalar) -> Vector:
    padded, axes = jnp.pad(light, 1), range(light.ndim)
    shifts = (shift for shift in np.ndindex(light.ndim * (3,)) if any(s != 1 for s in shift))
    around = functools.reduce(
        jnp.maximum, (padded[*(slice(s[a], s[a] + light.shape[a]) for a in axes)] for s in shifts)
    )
    sums = local_sum(jnp.minimum(light, around))
    is_ray = (noise_std > 0) & (light > _RAY * (jnp.abs(around) + noise_std)) & (sums < jnp.max(sums) / 2)
    return jnp.where(is_ray, around, light)


def middle(lit: Bool[Array, "*n"], axis: int) -> Scalar:
    """Halfway between the first and the last that are `lit`, counted from the centre."""
    n, seen = lit.shape[axis], jnp.any(lit, tuple(a for a in range(lit.ndim) if a != axis))
    return jnp.float32(jnp.argmax(seen) + n - 1 - jnp.argmax(seen[::-1])) / 2 - n // 2


def _point(light: Vector, noise_std: Scalar) -> Bool[Array, "*n"]:
    """The largest joined region that stands out of the noise, with its neighbours."""
    detected = local_sum(light) > _DETECTED * noise_std * 3 ** (light.ndim / 2)

    def spread(carry: tuple[Any, Flag]) -> tuple[Any, Flag]:
        labels = _window(carry[0], lax.max) * detected
        return labels, jnp.any(labels != carry[0])

    first = jnp.arange(1, light.size + 1, dtype=jnp.int32).reshape(light.shape) * detected
    labels = lax.while_loop(lambda carry: carry[1], spread, (first, jnp.bool_(True)))[0]
    largest = 1 + jnp.argmax(jnp.bincount(labels.ravel(), length=light.size + 1)[1:])
    return local_sum((labels == largest).astype(jnp.int32)) > 0


def _off_centre(light: Vector, axis: int, measured: Flag) -> Int[Array, ""]:
    """By how many pixels it is off. A kernel that was not `measured` may be meant to be off by one, or lopsided."""
    lit, n = light > _LIT * jnp.max(light), light.shape[axis]
    profile, extent = jnp.sum(light * lit, tuple(a for a in range(light.ndim) if a != axis)), middle(lit, axis)
    centroid = jnp.sum(profile * (jnp.arange(n) - n // 2)) / safe_divisor(jnp.sum(profile))
    both = jnp.clip(centroid, jnp.minimum(extent, 0), jnp.maximum(extent, 0))
    offset = jnp.where(measured, centroid, both * (jnp.abs(both) > 1))
    return jnp.round(offset).astype(jnp.int32)


def resampled(psf: Float[np.ndarray, "*n"], ratios: list[float]) -> Float[np.ndarray, "*m"]:
    """On a grid whose steps are `ratios` times as long, about the same centre."""
    for axis, (n, ratio) in enumerate(zip(psf.shape, ratios, strict=True)):
        if ratio != 1:
            # The light between two planes is a difference of its running sum. A monotone cubic keeps that positive.
            reach, edges = int((n // 2 + 0.5) / ratio + 0.5), np.arange(n + 1) - n // 2 - 0.5
            sums = PchipInterpolator(edges, np.insert(np.cumsum(psf, axis), 0, 0, axis), axis)
            psf = np.diff(sums(np.clip(ratio * np.arange(-reach - 0.5, reach + 1), edges[0], edges[-1])), axis=axis)
    return psf
