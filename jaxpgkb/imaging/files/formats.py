"""The reading and writing of the command's files, in any format. Every fault is a ValueError of one line.

An output keeps the dtype of its input where that dtype can hold the result. Integers cannot hold a restoration of few
counts: the data are zeros and ones, and their mean of a quarter would round to zero everywhere.

A user who forgets IMAGE runs the demonstration by mistake, and --output may then name a picture of their own. So the
demonstration's figure is signed in its metadata, and the demonstration does not replace an --output without that
signature.
"""

import contextlib
import io
import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from PIL import ExifTags, Image

from ...plumbing.drafts import draft_of, refuse_read_only
from ..deblur import MOST_CHANNELS
from . import exif, flat, tiff
from .picture import UNNAMED, Picture, holes_of, observed, require_codecs, white_of

Bands = Float[np.ndarray, "*stack rows columns bands"]

_SUFFIXES = {
    "TIFF": (".tif", ".tiff"),
    "NumPy": (".npy",),
    "PNG": (".png",),
    "WEBP": (".webp",),
    "JPEG": (".jpg", ".jpeg", ".jfif"),
}
"""A file name selects a format by one of these suffixes. Messages suggest the first suffix of each format."""

_MOST_LIGHT_LOST = 0.01
"""Clipping or rounding may change the light by this share, which is about the accuracy of a camera's calibration."""
_MOST_CONTRAST_LOST = 0.1
"""Rounding may add an error of this share of the result's standard deviation. The error of rounding is about 0.29, so a
result that varies by fewer than about three levels needs floats."""
_BACKGROUND_QUANTILE = 0.9
"""Stars may hold nearly all of the light, so the pixels up to this quantile are also checked apart, as the background.
"""

_SIGNATURE = "The demonstration of jaxpgkb"
"""This text in a file's metadata marks the file as a figure of the demonstration."""
_DOTS_PER_INCH = 110
"""The demonstration's figure has this resolution, which trades detail against the size of the file."""
_SIGNED_AS_CREATOR = ".png", ".pdf", ".svg", ".eps", ".ps"
"""Matplotlib writes metadata to these formats itself."""
_SIGNED_IN_EXIF = ".jpg", ".jpeg", ".tif", ".tiff", ".webp"
"""Matplotlib leaves these formats to Pillow, which writes EXIF."""


def _cause(error: Exception) -> str:
    """Return the cause of an error as one line of text."""
    if isinstance(error, LookupError):
        return f"its metadata lack the entry {error}"
    return " ".join(str(getattr(error, "strerror", None) or error or type(error).__name__).split())


def _read_array(path: Path, coloured: bool) -> Picture:
    values = np.load(path)
    if values.ndim < 2:
        raise ValueError(f"it has shape {values.shape}, and a picture has two axes or more")
    values = values if coloured and values.ndim > 2 and values.shape[-1] <= MOST_CHANNELS else values[..., None]
    return Picture(values.astype(np.uint8) if values.dtype == bool else values, (values.ndim - 3) * "Q" + "YXS")


def read(path: Path, coloured: bool = True) -> Picture:
    """Return the picture in a file. If `coloured`, a short last axis of a NumPy array holds colours, as in `deblur`."""
    readers = {b"II": tiff.read, b"MM": tiff.read, b"\x93N": lambda path: _read_array(path, coloured)}
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The readers warn of damaged metadata.
            picture = readers.get(file.read(2), flat.read)(path)
    except Image.DecompressionBombError:
        raise ValueError(f"{path} is too large: over {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels. Crop it.") from None
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, JPEG, WebP, TIFF or NumPy file that we can read. Convert it.") from None
    except Exception as error:  # Each codec has classes of its own.
        raise ValueError(f"{path} cannot be read: {_cause(error)}.") from None
    if picture.values.dtype.kind not in "iuf" or picture.values.size == 0:
        raise ValueError(
            f"{path} must hold real numbers, but holds {picture.values.dtype}{list(picture.values.shape)}."
        )
    return picture._replace(values=picture.values.astype(picture.values.dtype.newbyteorder("="), copy=False))


def format_for(path: Path, picture: Picture) -> str:
    """Return the format that `path` names, or raise a ValueError if that format cannot hold `picture` whole."""
    dtype = picture.values.dtype
    able = ["TIFF", "NumPy"]
    last_is_alpha = picture.alpha == picture.values.shape[-1] - 1
    if picture.axes == "YXS" and len(picture.bands) in (1, 3) and (picture.alpha is None or last_is_alpha):
        able += ["PNG"] * (dtype in (np.uint8, np.uint16)) + ["WEBP"] * (dtype == np.uint8)
        able += ["JPEG"] * (dtype == np.uint8 and picture.alpha is None)
    name = next((name for name in able if path.suffix.lower() in _SUFFIXES[name]), None)
    if name is None:
        suffixes = ", ".join(_SUFFIXES[name][0] for name in able)
        raise ValueError(f"{path} cannot hold this image whole. End its name with one of {suffixes}.")
    if name == "PNG" and flat.is_deep(picture):
        require_codecs(f"{path}, a 16-bit PNG with colour or transparency,")
    return name


def _encoded(picture: Picture, name: str) -> bytes:
    if name != "NumPy":
        return tiff.encoded(picture) if name == "TIFF" else flat.encoded(picture, name)
    np.save(file := io.BytesIO(), picture.values[..., 0] if picture.values.shape[-1] == 1 else picture.values)
    return file.getvalue()


@contextlib.contextmanager
def _faults_of_writing(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each codec has classes of its own.
        raise ValueError(f"{path} cannot be written: {_cause(error)}.") from None


def check_writable(path: Path) -> None:
    """Refuse an output that cannot or must not be written, so that the user need not wait for a solve to learn it."""
    with _faults_of_writing(path):
        folder = path.resolve().parent
        if not folder.is_dir():
            raise OSError(f"there is no folder {folder}; make it, or give another --output")
        if not os.access(folder, os.W_OK):
            raise OSError("its folder is read-only; give another --output")
        if path.exists() and not path.is_file():
            raise OSError("it is not a plain file; give another --output")
        refuse_read_only(path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft to write. A file at `path` stays as it was unless the draft is whole."""
    check_writable(path)
    with _faults_of_writing(path), draft_of(path) as draft:
        yield draft


def write(path: Path, picture: Picture) -> None:
    name = format_for(path, picture)
    with writing(path) as draft:
        draft.write_bytes(_encoded(picture, name))


def unused_name(path: Path) -> Path:
    """Return `path`, with a number added if a file of that name exists."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not os.path.lexists(name))


def with_alpha_for(format_name: str, picture: Picture, x: Bands) -> tuple[Picture, Bands]:
    """Divide premultiplied colours by their alpha, unless the format is TIFF, which alone can mark them as such."""
    if picture.alpha is None or not picture.premultiplied or format_name == "TIFF":
        return picture, x
    opacity = picture.values[..., [picture.alpha]] / white_of(picture.values.dtype)
    return picture._replace(premultiplied=False), np.divide(x, opacity, out=x.copy(), where=opacity > 0)


def rounding_loses(picture: Picture, x: Bands, counts: bool) -> bool:
    """Return whether the picture's dtype is too coarse for x in any one band, channel or time."""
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
    """Return whether rounding x to `dtype` loses contrast or, for `counts`, changes the amount of light."""
    error = _rounded(x, dtype) - x
    loses_contrast = bool(np.sqrt(np.mean(error**2)) > _MOST_CONTRAST_LOST * x.std())
    if loses_contrast or not counts:
        return loses_contrast
    loses_light = abs(error.mean()) > _MOST_LIGHT_LOST * x.mean()
    background = x <= np.quantile(x, _BACKGROUND_QUANTILE)
    # A black background comes out a little above zero, so its loss is measured against one level at least.
    loses_background = abs(error[background].mean()) > _MOST_LIGHT_LOST * max(x[background].mean(), 1)
    return bool(loses_light or loses_background)


def _rounded(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the nearest values at the precision of `dtype`. Values beyond its range are not clipped."""
    if dtype.kind != "f":
        return np.rint(x)
    largest = float(np.finfo(dtype).max)
    return np.where(np.abs(x) > largest, x, np.clip(x, -largest, largest).astype(dtype))


def _float_dtype(dtype: np.dtype) -> np.dtype:
    """Return the smaller of float32 and float64 that is as precise as `dtype`."""
    return np.result_type(dtype, np.float32)


def holds_floats(format_name: str, picture: Picture) -> bool:
    return format_name == "NumPy" or (format_name == "TIFF" and tiff.holds_floats(picture))


def in_floats(picture: Picture, x: Bands) -> Picture:
    """Return the picture with x in its bands, neither rounded nor clipped."""
    return _with_bands(tiff.for_floats(picture), x, _float_dtype(picture.values.dtype))


def holding(picture: Picture, x: Bands, format_name: str, too_fine: bool) -> Picture:
    """Return the picture with x in its bands, in its own dtype unless that would lose x and the format has floats."""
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
    """Return the number of this dtype that is next to `value`, towards the middle of the dtype's range."""
    if dtype.kind == "f":
        return np.nextafter(dtype.type(value), dtype.type(value == 0))
    return np.nan_to_num(value) + (1 if value <= 0 else -1)


def check_figure_suffix(path: Path) -> None:
    suffixes = _SIGNED_AS_CREATOR + _SIGNED_IN_EXIF
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} cannot hold a figure. End its name with one of {', '.join(suffixes)}.")


def is_signed(path: Path) -> bool:
    return _SIGNATURE.encode() in path.read_bytes()


def write_figure(path: Path, figure: Any) -> None:
    suffix = path.suffix.lower()
    signature: dict[str, Any] = {"metadata": {"Creator": _SIGNATURE}}
    if suffix in _SIGNED_IN_EXIF:
        signature = {"pil_kwargs": {"exif": exif.encoded({ExifTags.Base.Software: _SIGNATURE})}}
    file = io.BytesIO()
    figure.savefig(file, format=suffix.removeprefix("."), dpi=_DOTS_PER_INCH, **signature)
    with writing(path) as draft:
        draft.write_bytes(file.getvalue())
