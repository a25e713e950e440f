"""A camera blurs light and then encodes it. A test picture is often blurred after that, and the data tell which."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Bool, Float

from .deblur import deblur

Gamma = float | Literal["srgb"]
Values = Float[np.ndarray, "*space"]

_STEEPEST, _KNEE, _OFFSET, _POWER = 12.92, 0.04045, 0.055, 2.4
"""Those of sRGB (IEC 61966-2-1), which is straight below its knee."""
_TRIAL_SIDE, _LEAST_SIDE = 256, 48
"""The part of a picture that is tried, beside two kernels' widths; and the least that can tell."""


class Encoding(NamedTuple):
    """Light is on the scale of the stored values, so that `white` is its own code."""

    gamma: Gamma
    white: float

    def light(self, values: Values) -> Values:
        v = np.abs(values) / self.white
        if self.gamma != "srgb":
            return np.sign(values) * self.white * v**self.gamma
        return (
            np.sign(values) * self.white * np.where(v < _KNEE, v / _STEEPEST, ((v + _OFFSET) / (1 + _OFFSET)) ** _POWER)
        )

    def values(self, light: Values) -> Values:
        v = np.abs(light) / self.white
        if self.gamma != "srgb":
            return np.sign(light) * self.white * v ** (1 / self.gamma)
        curved = (1 + _OFFSET) * v ** (1 / _POWER) - _OFFSET
        return np.sign(light) * self.white * np.where(v < _KNEE / _STEEPEST, v * _STEEPEST, curved)

    def weights(self, values: Values) -> Values:
        """The root of the curve's slope.

        The noise is about even in the stored values, which asks for the slope itself. But the penalty is too weak in
        the shadows by as much, and the root gives up to 1 dB more than the slope, and 3 dB more than no weights.
        """
        step = self.white / 255
        rise = (self.light(np.abs(values) + step) - self.light(np.abs(values))) / step
        return np.maximum(rise, 1 / _STEEPEST) ** -0.5


def in_light(restore: Callable[..., Any], encoding: Encoding, images: Values, seen: Bool[np.ndarray, "*space"]) -> Any:
    """`restore(light, weights)`, for images that are stored in this `encoding`."""
    if encoding.gamma == 1:
        return restore(images, None if seen.all() else seen)
    weights = np.where(seen, encoding.weights(images), 0)
    return restore(encoding.light(images).astype(images.dtype), weights.astype(images.dtype))


def misfit_of_light(
    encoding: Encoding, image: Values, seen: Bool[np.ndarray, "rows columns"], psf: Values, noise: Any
) -> float:
    """GCV if the blur acted on light, over GCV if it acted on the stored values; NaN for too small an image."""
    if min(np.subtract(image.shape, psf.shape)) < _LEAST_SIDE:
        return np.nan
    part = _busiest(
        np.where(seen, image, np.nan),
        [min(n, _TRIAL_SIDE + 2 * k) for n, k in zip(image.shape, psf.shape, strict=True)],
    )
    image, seen = image[part], seen[part]
    inside = tuple(slice((k - 1) // 2, n - k // 2) for n, k in zip(image.shape, psf.shape, strict=True))
    counted = (seen & (image < encoding.white))[inside]

    def restore(light: Values, weights: Any) -> Any:  # with weights each time, both have one program
        weights = (seen if weights is None else weights).astype(light.dtype)
        return deblur(light, psf, weights=weights, noise=noise, throw=False)

    def gcv(encoding: Encoding) -> float:
        # |encode(A x) - b|^2 / (m - dof)^2
        sol = in_light(restore, encoding, image, seen)
        residual = encoding.values(scipy.signal.fftconvolve(sol.x, psf, "valid")) - image[inside]
        return float(np.sum(residual[counted] ** 2) / (seen.sum() - sol.dof) ** 2)

    stored = gcv(encoding._replace(gamma=1))
    return gcv(encoding) / stored if stored > 0 else np.nan


def _busiest(image: Values, shape: list[int]) -> tuple[slice, ...]:
    """The part with the strongest edges. Over a narrow range of values, any encoding is straight."""
    edges = np.nan_to_num(np.diff(image, axis=0)[:, :-1] ** 4 + np.diff(image, axis=1)[:-1] ** 4)
    centre = np.unravel_index(np.argmax(scipy.ndimage.uniform_filter(edges, shape, mode="constant")), edges.shape)
    starts = np.clip(np.subtract(centre, np.floor_divide(shape, 2)), 0, np.subtract(image.shape, shape))
    return tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))
