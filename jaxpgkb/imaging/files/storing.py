"""From a restored array to the values that a file stores.

A file keeps the dtype of its input where that can hold the result. Integers cannot hold a restoration of few counts:
the data are zeros and ones, and their mean of a quarter would round to zero everywhere.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from . import tiff
from .picture import Picture, white_of
from .restoring import UNNAMED, holes_of, observed

Bands = Float[np.ndarray, "*stack rows columns bands"]

# Clipping or rounding may change the light by this share, which is about the accuracy of a camera's calibration.
_MOST_LIGHT_LOST = 0.01
# Rounding may add an error of this share of the result's standard deviation. The error of rounding is about 0.29, so
# a result that varies by fewer than about three levels needs floats.
_MOST_CONTRAST_LOST = 0.1
# Stars may hold nearly all of the light, so the pixels up to this quantile are also judged apart, as the background.
_BACKGROUND_QUANTILE = 0.9


def with_alpha_for(format_name: str, picture: Picture, x: Bands) -> tuple[Picture, Bands]:
    """Divide premultiplied colours by their alpha, unless the format is TIFF, which alone can mark them as such."""
    if picture.alpha is None or not picture.premultiplied or format_name == "TIFF":
        return picture, x
    opacity = picture.values[..., [picture.alpha]] / white_of(picture.values.dtype)
    return picture._replace(premultiplied=False), np.divide(x, opacity, out=x.copy(), where=opacity > 0)


def rounding_loses(picture: Picture, x: Bands, counts: bool) -> bool:
    """Whether the picture's dtype is too coarse for x in any band, channel or time, however bright the others are."""
    dtype = picture.values.dtype
    if dtype == _float_dtype(dtype):
        return False
    apart = [i for i, axis in enumerate(picture.axes) if axis not in "ZYX" + UNNAMED]
    arrays = picture.values[..., picture.bands], x, observed(picture)
    data, x, seen = (np.moveaxis(array, apart, range(len(apart))) for array in arrays)
    for index in np.ndindex(x.shape[: len(apart)]):
        values = data[index][seen[index]]
        # Constant data hold nothing that rounding could lose.
        is_blank = values.size == 0 or values.min() == values.max()
        if not is_blank and _is_too_fine(x[index][seen[index]], dtype, counts):
            return True
    return False


def _is_too_fine(x: Float[np.ndarray, " pixels"], dtype: np.dtype, counts: bool) -> bool:
    error = _rounded(x, dtype) - x
    loses_contrast = bool(np.sqrt(np.mean(error**2)) > _MOST_CONTRAST_LOST * x.std())
    if loses_contrast or not counts:
        return loses_contrast
    loses_light = abs(error.mean()) > _MOST_LIGHT_LOST * x.mean()
    faint = x <= np.quantile(x, _BACKGROUND_QUANTILE)
    # A black background comes out a little above zero, so its loss is measured against one level at least.
    loses_background = abs(error[faint].mean()) > _MOST_LIGHT_LOST * max(x[faint].mean(), 1)
    return bool(loses_light or loses_background)


def _rounded(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest values at the precision of `dtype`. Values beyond its range are not clipped."""
    if dtype.kind != "f":
        return np.rint(x)
    largest = float(np.finfo(dtype).max)
    return np.where(np.abs(x) > largest, x, np.clip(x, -largest, largest).astype(dtype))


def _float_dtype(dtype: np.dtype) -> np.dtype:
    """The smallest of float32 and float64 that is as precise as `dtype`."""
    return np.result_type(dtype, np.float32)


def holds_floats(format_name: str, picture: Picture) -> bool:
    return format_name == "NumPy" or (format_name == "TIFF" and tiff.holds_floats(picture))


def in_floats(picture: Picture, x: Bands) -> Picture:
    """The picture with x in its bands, neither rounded nor clipped."""
    return _with_bands(tiff.for_floats(picture), x, _float_dtype(picture.values.dtype))


def holding(picture: Picture, x: Bands, format_name: str, too_fine: bool) -> Picture:
    """The picture with x in its bands: in its own dtype, unless that would lose x and the format has floats."""
    if format_name == "NumPy":
        return in_floats(picture, x)
    dtype = picture.values.dtype
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    low, high = float(limits.min), float(limits.max)
    rounded = _rounded(x, dtype)
    count_outside = np.sum((rounded < low) | (rounded > high))
    outside = f"{count_outside:,} values lie outside the range of {dtype}"
    outside += f" (they run from {np.nanmin(x):.6g} to {np.nanmax(x):.6g})"
    # A picture of 8 bits is for display, where a lamp that is brighter than white is rightly clipped.
    too_bright = dtype.itemsize > 1 and np.nansum(np.maximum(x - high, 0)) > _MOST_LIGHT_LOST * np.nansum(np.abs(x))
    if (too_fine or too_bright) and holds_floats(format_name, picture):
        cause = outside if too_bright else f"Rounding to {dtype} would lose the result"
        warnings.warn(f"{cause}, so the file is in {_float_dtype(dtype)}.", stacklevel=1)
        return in_floats(picture, x)
    if count_outside:
        warnings.warn(f"{outside}, and are clipped. --output NAME.npy keeps them.", stacklevel=1)
    return _with_bands(picture, np.clip(rounded, low, high), dtype)


def _with_bands(picture: Picture, x: Bands, dtype: np.dtype) -> Picture:
    values = picture.values.astype(dtype)
    values[..., picture.bands] = x
    if picture.missing is not None:
        # A result that has landed on the value for no data would read as a hole.
        false_holes = holes_of(picture._replace(values=values)) & ~holes_of(picture)
        values[..., picture.bands] = np.where(false_holes, _beside(picture.missing, dtype), values[..., picture.bands])
    return picture._replace(values=values)


def _beside(value: float, dtype: np.dtype) -> Any:
    """The next number of this dtype, towards the middle of its range."""
    if dtype.kind == "f":
        return np.nextafter(dtype.type(value), dtype.type(value == 0))
    return np.nan_to_num(value) + (1 if value <= 0 else -1)
