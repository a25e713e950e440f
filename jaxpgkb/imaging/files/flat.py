"""The reading and writing of PNG, JPEG and WebP.

Pillow does the work, except that imagecodecs takes the 16-bit PNGs of which Pillow would keep only 8 bits.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from ..encoding import Gamma
from . import exif
from .picture import QUARTER_TURNS, Picture, require_codecs, upright

_KEPT_CHUNKS = b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs"
"""These chunks of a PNG say what its values mean and how large a pixel is, so the output keeps them."""
_CICP: dict[int, Gamma] = {1: 2.0, 4: 2.2, 5: 2.8, 6: 2.0, 8: 1.0, 13: "srgb", 14: 2.0, 15: 2.0}
"""These transfer curves of ITU-T H.273, listed by their codes, are powers or near to powers."""
_SIGNATURE_BYTES = 8
"""A PNG has this many bytes before its first chunk."""
_HEADER_BYTES = 33
"""A PNG has this many bytes before its second chunk."""
_SAVE_OPTIONS: dict[str, Any] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True, "exact": True}}
"""Pillow saves with these options, which favour fidelity over the size of the file."""
_INCHES_PER_METRE = 1 / 0.0254
"""A PNG gives its density per metre, where the other formats give it per inch."""
_MOST_DOTS_PER_METRE = 2**31 - 1
"""A PNG's integers have 31 bits."""
_MOST_JPEG_DPI = 2**16 - 1
"""The header of a JPEG has 16 bits for each density."""
_MOST_JPEG_EXIF_BYTES = 2**16 - 3
"""EXIF must fit in one segment of a JPEG, whose length has 16 bits and counts its own two bytes."""
_JPEG_UNITS_OF_LENGTH = 1, 2
"""The header of a JPEG gives its density per inch or per centimetre with these units, and otherwise only a ratio."""


def read(path: Path) -> Picture:
    # The file is read from memory, since Pillow maps an uncompressed file in a way that mistakes the size
    # of a turned picture.
    data = path.read_bytes()
    image: Any = Image.open(io.BytesIO(data), formats=["PNG", "JPEG", "WEBP", "TIFF"])
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:  # A camera's JPEG may carry previews.
        raise ValueError(f"it holds {image.n_frames} frames; save each to a file of its own")
    image.load()
    chunks = dict(_chunks(data)) if image.format == "PNG" else {}
    values = _decoded(image, data, chunks)
    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    values = upright(np.atleast_3d(values), orientation)
    tags = exif.upright_tags(image.getexif())
    dpi = _dpi_in_header(image)
    if dpi and orientation in QUARTER_TURNS:
        dpi = dpi[::-1]
    if b"pHYs" in chunks and orientation in QUARTER_TURNS:
        across, down, unit = struct.unpack_from(">IIB", chunks[b"pHYs"])
        chunks[b"pHYs"] = struct.pack(">IIB", down, across, unit)
    return Picture(
        values,
        alpha=None if values.shape[-1] % 2 else values.shape[-1] - 1,
        profile=None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile"),
        png=tuple((name, chunks[name]) for name in _KEPT_CHUNKS if name in chunks),
        gamma=_gamma(image, chunks),
        exif=tags,
        dpi=dpi or exif.stated_dpi(tags),
    )


def _decoded(image: Any, data: bytes, chunks: dict[bytes, bytes]) -> np.ndarray:
    """Return the pixels of an open image as grey or RGB, with any alpha, at the file's full depth."""
    depth = chunks[b"IHDR"][8] if chunks else 8
    if depth == 16 and (image.mode != "I;16" or b"tRNS" in chunks):
        require_codecs("a 16-bit PNG with colour or transparency")
        import imagecodecs

        values = imagecodecs.png_decode(data)
    else:
        mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
        if image.mode == "L" and "transparency" in image.info:
            # Pillow scales the values to 8 bits, but not the value that marks transparency.
            image.info["transparency"] = int.from_bytes(chunks[b"tRNS"]) * 255 // (2**depth - 1)
        values = np.asarray(image if depth == 16 else image.convert(mode))
    return values


def _dpi_in_header(image: Any) -> tuple[float, float] | None:
    # For a JPEG whose header has no density, Pillow may report 72 dpi that the file does not state.
    is_stated = image.format == "PNG" or image.info.get("jfif_unit") in _JPEG_UNITS_OF_LENGTH
    dpi = image.info.get("dpi", (0, 0))
    return dpi if is_stated and min(dpi) > 0 else None


def _gamma(image: Any, chunks: dict[bytes, bytes]) -> Gamma | None:
    """Return the transfer curve that the file states outside its profile, if any."""
    if b"cICP" in chunks:
        return _CICP.get(chunks[b"cICP"][1])
    if "srgb" in image.info:
        return "srgb"
    return round(1 / image.info["gamma"], 2) if image.info.get("gamma") else None


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the data of each chunk of a PNG that comes before the pixels."""
    stream = PngImagePlugin.ChunkStream(file := io.BytesIO(data))
    file.seek(_SIGNATURE_BYTES)
    while (chunk := stream.read())[0] != b"IDAT":
        yield chunk[0], file.read(chunk[2] + 4)[:-4]  # The last four bytes are the checksum.


def is_deep(picture: Picture) -> bool:
    """Return whether the picture has several bands of 16 bits, for which Pillow has no mode."""
    return picture.values.dtype == np.uint16 and picture.values.shape[-1] > 1


def encoded(picture: Picture, name: str) -> bytes:
    """Return the bytes of a file that holds the picture in the format `name`."""
    values = np.ascontiguousarray(picture.values)
    file = io.BytesIO()
    if is_deep(picture):
        import imagecodecs

        file.write(imagecodecs.png_encode(values))
    else:
        image = Image.fromarray(values[..., 0] if values.shape[-1] == 1 else values)
        options = {} if name == "PNG" else _SAVE_OPTIONS[name] | _exif_and_dpi(picture, name)
        image.save(file, name, icc_profile=picture.profile, **options)
    added = io.BytesIO()
    for chunk in _added_chunks(picture).items() if name == "PNG" else ():
        PngImagePlugin.putchunk(added, *chunk)
    return file.getvalue()[:_HEADER_BYTES] + added.getvalue() + file.getvalue()[_HEADER_BYTES:]


def _added_chunks(picture: Picture) -> dict[bytes, bytes]:
    """Return the metadata of a PNG, which are added to the encoded file since imagecodecs writes none."""
    chunks = dict(picture.png)
    if picture.profile and is_deep(picture):
        chunks[b"iCCP"] = b"ICC Profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        chunks[b"eXIf"] = exif.encoded(picture.exif).removeprefix(b"Exif\0\0")
    if picture.dpi and max(picture.dpi) * _INCHES_PER_METRE <= _MOST_DOTS_PER_METRE:
        across, down = (round(dots * _INCHES_PER_METRE) for dots in picture.dpi)
        chunks.setdefault(b"pHYs", struct.pack(">IIB", across, down, 1))  # The unit 1 is the metre.
    return chunks


def _exif_and_dpi(picture: Picture, name: str) -> dict[str, Any]:
    """Return Pillow's options for the metadata of a JPEG or a WebP."""
    options: dict[str, Any] = {}
    tags = picture.exif or {}
    if picture.dpi and name == "JPEG" and max(picture.dpi) <= _MOST_JPEG_DPI:
        options["dpi"] = picture.dpi
    elif picture.dpi:  # Only EXIF can hold this resolution.
        tags = tags | exif.resolution_tags(picture.dpi)
    record = exif.encoded(tags) if tags else b""
    if name == "JPEG" and len(record) > _MOST_JPEG_EXIF_BYTES:
        warnings.warn("The EXIF data are too long for a JPEG, and are left out. A PNG keeps them.", stacklevel=1)
        return options
    return options | {"exif": record}
