"""Read and write a picture in any format. Every fault is a ValueError of one line."""

import contextlib
import io
import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from ...plumbing.drafts import draft_of, refuse_read_only
from ..deblur import MOST_CHANNELS
from . import flat, tiff
from .picture import Picture, require_codecs

_SUFFIXES = {
    "TIFF": (".tif", ".tiff"),
    "NumPy": (".npy",),
    "PNG": (".png",),
    "WEBP": (".webp",),
    "JPEG": (".jpg", ".jpeg", ".jfif"),
}


def _cause(error: Exception) -> str:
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
    """If `coloured`, a short last axis of a NumPy array holds colours, as in `deblur`."""
    readers = {b"II": tiff.read, b"MM": tiff.read, b"\x93N": lambda path: _read_array(path, coloured)}
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of damaged metadata
            picture = readers.get(file.read(2), flat.read)(path)
    except Image.DecompressionBombError:
        raise ValueError(f"{path} is too large: over {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels. Crop it.") from None
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, JPEG, WebP, TIFF or NumPy file that we can read. Convert it.") from None
    except Exception as error:  # each codec has classes of its own
        raise ValueError(f"{path} cannot be read: {_cause(error)}.") from None
    if picture.values.dtype.kind not in "iuf" or picture.values.size == 0:
        raise ValueError(
            f"{path} must hold real numbers, but holds {picture.values.dtype}{list(picture.values.shape)}."
        )
    return picture._replace(values=picture.values.astype(picture.values.dtype.newbyteorder("="), copy=False))


def format_for(path: Path, picture: Picture) -> str:
    """The format that `path` names, if it can hold `picture` whole."""
    dtype, able = picture.values.dtype, ["TIFF", "NumPy"]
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
    """A draft to write. A file at `path` stays as it was unless the draft is whole."""
    check_writable(path)
    with _faults_of_writing(path), draft_of(path) as draft:
        yield draft


def write(path: Path, picture: Picture) -> None:
    name = format_for(path, picture)
    with writing(path) as draft:
        draft.write_bytes(_encoded(picture, name))


def unused_name(path: Path) -> Path:
    """`path`, with a number added if that is needed to replace no file."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not os.path.lexists(name))
