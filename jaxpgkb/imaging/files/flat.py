"""PNG, JPEG and WebP, by Pillow; and by imagecodecs where Pillow would lose half of 16 bits."""

import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from ..encoding import Gamma
from .picture import Picture, require_codecs, upright

_KEPT = b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs"
_CICP: dict[int, Gamma] = {1: 2.0, 4: 2.2, 5: 2.8, 6: 2.0, 8: 1.0, 13: "srgb", 14: 2.0, 15: 2.0}
"""The transfer curves of ITU-T H.273 that are powers, or near one."""
_SIGNATURE, _HEADER = 8, 33
"""The bytes of a PNG before its first chunk, and before its second."""
_OPTIONS: dict[str, Any] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True, "exact": True}}


def read(path: Path) -> Picture:
    # From memory, since Pillow maps an uncompressed file in a way that mistakes the size of a turned one.
    data = path.read_bytes()
    image: Any = Image.open(io.BytesIO(data), formats=["PNG", "JPEG", "WEBP", "TIFF"])
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:  # a camera's JPEG may carry previews
        raise ValueError(f"it holds {image.n_frames} frames; save each to a file of its own")
    image.load()
    chunks = dict(_chunks(data)) if image.format == "PNG" else {}
    depth = chunks[b"IHDR"][8] if chunks else 8
    if depth == 16 and (image.mode != "I;16" or b"tRNS" in chunks):
        require_codecs("a 16-bit PNG with colour or transparency")
        import imagecodecs

        values = imagecodecs.png_decode(data)
    else:
        plain = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
        if image.mode == "L" and "transparency" in image.info:  # Pillow scales the values to 8 bits, but not the key
            image.info["transparency"] = int.from_bytes(chunks[b"tRNS"]) * 255 // (2**depth - 1)
        values = np.asarray(image if depth == 16 else image.convert(plain))
    values = upright(np.atleast_3d(values), image.getexif().get(ExifTags.Base.Orientation, 1))
    return Picture(
        values,
        alpha=None if values.shape[-1] % 2 else values.shape[-1] - 1,
        profile=None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile"),
        png=tuple((name, chunks[name]) for name in _KEPT if name in chunks),
        gamma=_gamma(image, chunks),
    )


def _gamma(image: Any, chunks: dict[bytes, bytes]) -> Gamma | None:
    if b"cICP" in chunks:
        return _CICP.get(chunks[b"cICP"][1])
    if "srgb" in image.info:
        return "srgb"
    return round(1 / image.info["gamma"], 2) if image.info.get("gamma") else None


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Those of a PNG that come before its pixels."""
    stream = PngImagePlugin.ChunkStream(file := io.BytesIO(data))
    file.seek(_SIGNATURE)
    while (chunk := stream.read())[0] != b"IDAT":
        yield chunk[0], file.read(chunk[2] + 4)[:-4]  # less the checksum


def is_deep(picture: Picture) -> bool:
    """Whether Pillow has no mode for it."""
    return picture.values.dtype == np.uint16 and picture.values.shape[-1] > 1


def encoded(picture: Picture, name: str) -> bytes:
    values, file, chunks = np.ascontiguousarray(picture.values), io.BytesIO(), picture.png
    if is_deep(picture):
        import imagecodecs

        file.write(imagecodecs.png_encode(values))
        chunks += ((b"iCCP", b"ICC Profile\0\0" + zlib.compress(picture.profile)),) if picture.profile else ()
    else:
        image = Image.fromarray(values[..., 0] if values.shape[-1] == 1 else values)
        image.save(file, name, icc_profile=picture.profile, **_OPTIONS.get(name, {}))
    added = io.BytesIO()
    for chunk in chunks if name == "PNG" else ():
        PngImagePlugin.putchunk(added, *chunk)
    return file.getvalue()[:_HEADER] + added.getvalue() + file.getvalue()[_HEADER:]
