"""From a picture to the arrays that `deblur` takes, and back."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .picture import Picture

Samples = Float[np.ndarray, "samples *space"]
Restore = Callable[[Samples, Bool[np.ndarray, "samples *space"], np.ndarray | None], Samples]
"""Takes images, which of their data were seen, and their kernel."""

_UNNAMED = "QI"
_NAMES = {"Z": "depth", "C": "channel", "T": "time", "S": "band"}
_MOST_LOST = 0.01
"""The share of all the light that may be clipped to keep a deep dtype."""
_JUMP, _FEWEST_AT_EDGE = 5, 20
"""The factor by which data jump at the edge of a blank region, and the fewest data there that can show it."""


def kernels_of(picture: Picture, psf: Picture) -> tuple[np.ndarray, list[int]]:
    """The kernels, on the axes that lie before the picture's rows; and which of those axes each kernel spans."""
    light = psf.values[..., psf.bands].astype(float)
    if psf.alpha is not None:
        light *= psf.values[..., [psf.alpha]]
    light, stack = light.mean(-1), picture.axes[:-3] + "S"
    sizes = [*picture.values.shape[:-3], len(picture.bands)]
    places: list[int] = []
    spanned: list[int] = []
    for axis, n in zip(psf.axes[:-3], light.shape, strict=False):
        free = [i for i in range(len(stack)) if i not in places]
        # An axis with no name is depth if it can be, and otherwise whichever has its length.
        deep = [i for i in free if stack[i] == "Z"] or [i for i in free if stack[i] in _UNNAMED][-1:]
        is_depth = bool(deep) and (axis == "Z" or (axis in _UNNAMED and len(places) == light.ndim - 3))
        alike = [i for i in free if sizes[i] == n and axis != "Z" and stack[i] != "Z"]
        matches = deep if is_depth else [i for i in alike if stack[i] == axis] or alike
        if len(matches) != 1:
            raise ValueError(
                f"The kernel's axes are {_layout(psf)}, and the image's {_layout(picture)}: which "
                f"is its {_NAMES.get(axis, 'first axis')}? Save both with named axes, as ImageJ does."
            )
        places, spanned = places + matches, spanned + matches * is_depth
    rest = [i for i in range(len(stack)) if i not in places]
    light = light.reshape(*light.shape[:-2], *len(rest) * [1], *light.shape[-2:])
    return np.moveaxis(light, range(len(stack)), places + rest), spanned


def _layout(picture: Picture) -> str:
    return ", ".join(f"{axis} {n}" for axis, n in zip(picture.axes, picture.values.shape, strict=True) if n > 1)


def _holes(picture: Picture) -> Bool[np.ndarray, "..."]:
    data = picture.values[..., picture.bands]
    if picture.missing is None:
        return np.zeros(data.shape, bool)
    with np.errstate(over="ignore"):
        return np.isnan(data) | (data == (data.dtype.type if data.dtype.kind == "f" else float)(picture.missing))


def has_blank_zeros(picture: Picture) -> bool:
    """Whether the data jump from their zeros by far more than they vary next to that, as no blurred scene can."""
    data, jumps, beyond = picture.values[..., picture.bands], [], []
    for axis, way in itertools.product(range(data.ndim - 1), (1, -1)):
        v = np.moveaxis(data, axis, 0)[::way]
        at_edge = (v[:-2] == 0) & (v[1:-1] > 0)
        jumps.append(v[1:-1][at_edge].astype(float))
        beyond.append(np.abs(v[2:][at_edge] - jumps[-1]))
    jump, variation = np.concatenate(jumps), np.concatenate(beyond)
    if len(jump) < _FEWEST_AT_EDGE or not np.any(variation > 0):
        return False
    # The lower quartiles are those of the background.
    return bool(np.quantile(jump, 0.25) > _JUMP * max(np.nanquantile(variation, 0.25), variation[variation > 0].min()))


def restored(picture: Picture, psf: Picture | None, restore: Restore) -> Float[np.ndarray, "..."]:
    """Its bands but for alpha. The samples that share a kernel are restored together."""
    data = picture.values[..., picture.bands]
    holes = _holes(picture)
    seen = np.isfinite(data) & ~holes
    if picture.alpha is not None:  # what lies under a transparent pixel is arbitrary
        seen &= picture.values[..., [picture.alpha]] > 0
    kernels, spanned = (np.ones((data.ndim) * (1,)), []) if psf is None else kernels_of(picture, psf)
    x, space = np.empty(data.shape), 2 + len(spanned)
    # Views with the depth, rows and columns last
    views = [np.moveaxis(v, -1, -3) for v in (data, seen, x)]
    *views, kernels = (np.moveaxis(v, spanned, [-3] * len(spanned)) for v in (*views, kernels))
    for index in np.ndindex(kernels.shape[:-space]):
        shared = tuple(slice(None) if n == 1 else i for i, n in zip(index, kernels.shape, strict=False))
        images, observed, result = (v[shared] for v in views)
        images, observed = (v.reshape(-1, *v.shape[-space:]) for v in (images, observed))
        result[...] = restore(images, observed, None if psf is None else kernels[index]).reshape(result.shape)
    return np.where(holes, data, x)


def _beside(value: float, dtype: np.dtype) -> Any:
    """The next number of this dtype, towards the middle of its range."""
    if dtype.kind == "f":
        return np.nextafter(dtype.type(value), dtype.type(value == 0))
    return np.nan_to_num(value) + (1 if value <= 0 else -1)


def holding(picture: Picture, x: Float[np.ndarray, "..."], format_name: str) -> Picture:
    """The picture with x in its bands, in its own dtype if that can hold x."""
    dtype = picture.values.dtype
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    rounded, low, high = x if dtype.kind == "f" else np.rint(x), float(limits.min), float(limits.max)
    outside = f"{np.sum((rounded < low) | (rounded > high)):,} values lie outside the range of {dtype}"
    outside += f" (they run from {x.min():.6g} to {x.max():.6g})"
    lost = np.sum(np.maximum(x - high, 0)) > _MOST_LOST * np.sum(np.abs(x))
    if format_name == "NumPy":
        dtype, rounded = np.result_type(dtype, np.float32), x
    elif lost and format_name == "TIFF" and dtype.itemsize > 1 and (picture.tiff or {}).get("colormap") is None:
        warnings.warn(f"{outside}, so the file is in float32.", stacklevel=1)
        dtype, rounded = np.dtype(np.float32), x
    elif rounded.min() < low or rounded.max() > high:
        warnings.warn(f"{outside}, and are clipped. --output NAME.npy keeps them.", stacklevel=1)
        rounded = np.clip(rounded, low, high)
    values = picture.values.astype(dtype)
    values[..., picture.bands] = rounded
    if picture.missing is not None:  # a value that has landed on it would be a new hole
        new = _holes(picture._replace(values=values)) & ~_holes(picture)
        values[..., picture.bands] = np.where(new, _beside(picture.missing, values.dtype), values[..., picture.bands])
    return picture._replace(values=values)
