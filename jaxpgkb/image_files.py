"""Image files, read upright and written at their own depth. Every fault is a ValueError of one line."""

import io
import struct
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped
from PIL import Image, ImageOps, PngImagePlugin, TiffImagePlugin

Pixels = Shaped[np.ndarray, "rows columns channels"]
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}


class Picture(NamedTuple):
    colours: Pixels
    """One channel or three, in the file's own dtype."""
    alpha: Pixels | None
    profile: bytes | None
    """The ICC profile."""


def read(path: Path) -> Picture:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of damaged metadata
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            return _read(path)
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise ValueError(f"{path} is too large: over {Image.MAX_IMAGE_PIXELS:,} pixels. Crop it.") from None
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, JPEG or TIFF image of a kind that Pillow reads. Convert it.") from None
    except (OSError, SyntaxError, ValueError, EOFError, TypeError) as error:  # Pillow raises them all
        raise ValueError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _read(path: Path) -> Picture:
    # From memory, since Pillow maps an uncompressed file in a way that mistakes the size of a turned one.
    data = path.read_bytes()
    image: Any = Image.open(io.BytesIO(data), formats=sorted(set(_FORMATS.values())))
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:  # a camera's JPEG may carry previews
        raise ValueError(f"it holds {image.n_frames} frames; save each to a file of its own")
    profile = None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")
    layout = image.tile[0].args if isinstance(image.tile[0].args, str) else image.tile[0].args[0]
    deep = ";16" in layout or (image.format == "TIFF" and 16 in image.tag_v2.get(TiffImagePlugin.BITSPERSAMPLE, ()))
    if deep and len(image.getbands()) > 1:
        pixels = _deep_colours(data, layout)
    else:
        pixels = np.atleast_3d(np.asarray(_plain(ImageOps.exif_transpose(image))))
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))
    if pixels.shape[-1] % 2:
        return Picture(pixels, None, profile)
    return Picture(pixels[..., :-1], pixels[..., -1:], profile)


def _plain(image: Image.Image) -> Image.Image:
    """The image with a number for each channel: no palette, inks or transparent key."""
    if image.mode.startswith(("I", "F")):
        return image
    grey = image.mode in ("1", "L", "LA")
    return image.convert(("L" if grey else "RGB") + "A" * image.has_transparency_data)


def _deep_colours(data: bytes, layout: str) -> Pixels:
    """Several channels of 16 bits. Pillow keeps the high bytes alone; told the other byte order, the low ones."""

    def decode(layout: str) -> np.ndarray:
        image: Any = Image.open(io.BytesIO(data))
        if image.format == "TIFF" and image.tag_v2.get(TiffImagePlugin.PLANAR_CONFIGURATION, 1) != 1:
            raise ValueError("its 16-bit channels are stored as separate planes; save them interleaved")
        image.tile = [t._replace(args=layout if isinstance(t.args, str) else (layout, *t.args[1:])) for t in image.tile]
        return np.asarray(ImageOps.exif_transpose(image), np.uint16)

    if layout == "LA;16B":
        both = decode("RGBA")
        return both[..., ::2] << 8 | both[..., 1::2]
    if not layout.startswith(("RGB;", "RGBA;", "RGBX;")) and ";" in layout:
        raise ValueError("its 16-bit colours are inks or premultiplied; save them as RGB")
    little = layout.endswith("L") or (layout.endswith("N") and sys.byteorder == "little")
    return decode(layout) << 8 | decode(layout[:-1] + ("B" if little else "L"))


def format_for(path: Path, picture: Picture) -> str:
    """The format that `path` names, if it can hold `picture` whole."""
    dtype, name = picture.colours.dtype, _FORMATS.get(path.suffix.lower())
    able = ["TIFF"]
    if dtype.kind == "u":
        able += ["PNG", "JPEG"] if dtype == np.uint8 and picture.alpha is None else ["PNG"]
    if name is None or name not in able:
        suffixes = ", ".join(suffix for suffix in _FORMATS if _FORMATS[suffix] in able)
        raise ValueError(f"{path} cannot hold this image whole. End its name with one of {suffixes}.")
    return name


def write(path: Path, picture: Picture) -> None:
    name, file = format_for(path, picture), io.BytesIO()
    pixels = picture.colours if picture.alpha is None else np.concatenate([picture.colours, picture.alpha], -1)
    if pixels.dtype == np.uint16 and pixels.shape[-1] > 1:  # which Pillow has no mode for
        (_write_deep_png if name == "PNG" else _write_deep_tiff)(file, pixels, picture.profile)
    else:
        options = {"quality": 95, "subsampling": 0} if name == "JPEG" else {}
        image = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
        image.save(file, name, icc_profile=picture.profile, **options)
    try:
        path.write_bytes(file.getvalue())
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}.") from None


def _write_deep_png(file: io.BytesIO, pixels: Pixels, profile: bytes | None) -> None:
    rows, columns, channels = pixels.shape
    colour_type = {2: 4, 3: 2, 4: 6}[channels]
    file.write(b"\x89PNG\r\n\x1a\n")
    PngImagePlugin.putchunk(file, b"IHDR", struct.pack(">IIBBxxx", columns, rows, 16, colour_type))
    if profile:
        PngImagePlugin.putchunk(file, b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile))
    PngImagePlugin.putchunk(file, b"IDAT", zlib.compress(b"".join(b"\0" + r.astype(">u2").tobytes() for r in pixels)))
    PngImagePlugin.putchunk(file, b"IEND")


def _write_deep_tiff(file: io.BytesIO, pixels: Pixels, profile: bytes | None) -> None:
    (rows, columns, channels), tiff = pixels.shape, TiffImagePlugin
    tags = tiff.ImageFileDirectory_v2()
    tags[tiff.IMAGEWIDTH], tags[tiff.IMAGELENGTH], tags[tiff.ROWSPERSTRIP] = columns, rows, rows
    tags[tiff.SAMPLESPERPIXEL], tags[tiff.BITSPERSAMPLE] = channels, channels * (16,)
    tags[tiff.COMPRESSION], tags[tiff.PHOTOMETRIC_INTERPRETATION] = 1, 2 if channels > 2 else 1  # none; RGB or grey
    tags[tiff.STRIPOFFSETS], tags[tiff.STRIPBYTECOUNTS] = 0, pixels.nbytes  # Pillow counts from the end of the tags
    if channels % 2 == 0:
        tags[tiff.EXTRASAMPLES] = 2  # alpha, not premultiplied
    if profile:
        tags[tiff.ICCPROFILE] = profile
    tags.save(file)
    file.write(pixels.astype("<u2").tobytes())
