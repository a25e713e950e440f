"""The transfer curve between light and a picture's stored values.

A camera blurs light and then encodes it, whereas a test picture is often blurred after its encoding. The data tell
which happened: a part of the picture is deblurred both ways, and the lower GCV score wins.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Bool, Float

from .deblur import deblur

Gamma = float | Literal["srgb"]
Values = Float[np.ndarray, "*space"]

_SRGB_SLOPE = 12.92
"""Below its knee, sRGB (IEC 61966-2-1) stores this multiple of the light."""
_SRGB_KNEE = 0.04045
"""The sRGB curve is straight below this stored value, as a share of white."""
_SRGB_OFFSET = 0.055
"""Above its knee, sRGB has light = ((value + offset) / (1 + offset))^power, with this offset."""
_SRGB_POWER = 2.4
"""Above its knee, the sRGB curve has this power."""
_TRIAL_SIDE = 256
"""An encoding is tried on a part with this side plus two widths of the kernel. A larger part costs more."""
_LEAST_SIDE = 48
"""A picture must exceed the kernel by this many pixels a side to tell two encodings apart."""


class Encoding(NamedTuple):
    """A transfer curve. Light is on the scale of the stored values, so that `white` is its own code."""

    gamma: Gamma
    white: float

    def light(self, values: Values) -> Values:
        """Return the light that the stored `values` encode."""
        v = np.abs(values) / self.white
        if self.gamma != "srgb":
            return np.sign(values) * self.white * v**self.gamma
        curved = ((v + _SRGB_OFFSET) / (1 + _SRGB_OFFSET)) ** _SRGB_POWER
        return np.sign(values) * self.white * np.where(v < _SRGB_KNEE, v / _SRGB_SLOPE, curved)

    def values(self, light: Values) -> Values:
        """Return the stored values that encode `light`."""
        v = np.abs(light) / self.white
        if self.gamma != "srgb":
            return np.sign(light) * self.white * v ** (1 / self.gamma)
        curved = (1 + _SRGB_OFFSET) * v ** (1 / _SRGB_POWER) - _SRGB_OFFSET
        return np.sign(light) * self.white * np.where(v < _SRGB_KNEE / _SRGB_SLOPE, v * _SRGB_SLOPE, curved)

    def weights(self, values: Values) -> Values:
        """Return the weights of the data in units of light: the square root of the slope of value against light.

        The noise is about even in the stored values, which asks for the slope itself. But the penalty is too weak in
        the shadows by as much, and the root gives up to 1 dB more than the slope, and 3 dB more than no weights.
        """
        step = self.white / 255
        rise = (self.light(np.abs(values) + step) - self.light(np.abs(values))) / step
        return np.maximum(rise, 1 / _SRGB_SLOPE) ** -0.5


def in_light(restore: Callable[..., Any], encoding: Encoding, images: Values, seen: Bool[np.ndarray, "*space"]) -> Any:
    """Return `restore(light, weights)` for images that are stored in this `encoding`."""
    if encoding.gamma == 1:
        return restore(images, None if seen.all() else seen)
    weights = np.where(seen, encoding.weights(images), 0)
    return restore(encoding.light(images).astype(images.dtype), weights.astype(images.dtype))


def misfit_of_light(
    encoding: Encoding, image: Values, seen: Bool[np.ndarray, "rows columns"], psf: Values, noise: Any
) -> float:
    """Return GCV if the blur acted on light, over GCV if it acted on the stored values; NaN for too small an image."""
    if min(np.subtract(image.shape, psf.shape)) < _LEAST_SIDE:
        return np.nan
    trial_shape = [min(n, _TRIAL_SIDE + 2 * k) for n, k in zip(image.shape, psf.shape, strict=True)]
    part = _busiest(np.where(seen, image, np.nan), trial_shape)
    image, seen = image[part], seen[part]
    inside = tuple(slice((k - 1) // 2, n - k // 2) for n, k in zip(image.shape, psf.shape, strict=True))
    counted = (seen & (image < encoding.white))[inside]

    def restore(light: Values, weights: Any) -> Any:
        # Both trials get weights, so that they share one compiled program.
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
    """Return the part with the strongest edges, since any encoding is straight over a narrow range of values."""
    edges = np.nan_to_num(np.diff(image, axis=0)[:, :-1] ** 4 + np.diff(image, axis=1)[:-1] ** 4)
    centre = np.unravel_index(np.argmax(scipy.ndimage.uniform_filter(edges, shape, mode="constant")), edges.shape)
    starts = np.clip(np.subtract(centre, np.floor_divide(shape, 2)), 0, np.subtract(image.shape, shape))
    return tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))
