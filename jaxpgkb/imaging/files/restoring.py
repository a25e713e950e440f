"""From a picture to the arrays that `deblur` takes, and back."""

import warnings
from collections.abc import Callable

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


def restored(picture: Picture, psf: Picture | None, restore: Restore) -> Float[np.ndarray, "..."]:
    """Its bands but for alpha. The samples that share a kernel are restored together."""
    data = picture.values[..., picture.bands]
    seen = np.isfinite(data) & (data != picture.missing)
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
    return np.where(data == picture.missing, data, x)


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
    return picture._replace(values=values)
