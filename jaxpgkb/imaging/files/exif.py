"""EXIF, the camera's record of a photograph, by Pillow.

The record is held as a dict from tag numbers to values. The directories of the exposure and of the GPS are dicts within
it. A picture is turned upright when it is read, so the record is changed to describe the upright picture. The thumbnail
is left out, since it shows the picture before its restoration.
"""

import struct
from typing import Any

from PIL import ExifTags, Image, TiffImagePlugin

from .picture import QUARTER_TURNS

Tags = dict[int, Any]
Tag = ExifTags.Base

DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo
"""These tags point to the directories of the exposure and of the GPS."""
CREDITS = Tag.Make, Tag.Model, Tag.DateTime, Tag.Artist, Tag.Copyright
"""The main directory of a TIFF also holds the layout of its pixels, so only these tags pass to or from it."""
INCH = 2
"""EXIF and TIFF number their units alike: 2 is the inch, which is the default, and 3 is the centimetre."""
_UNITS_PER_INCH = {INCH: 1.0, 3: 2.54}
"""An inch is this many of each unit, by the unit's number."""

_STORAGE = {
    Tag.Orientation,
    Tag.ImageWidth,
    Tag.ImageLength,
    Tag.BitsPerSample,
    Tag.Compression,
    Tag.PhotometricInterpretation,
    Tag.SamplesPerPixel,
    Tag.PlanarConfiguration,
    Tag.YCbCrSubSampling,
    Tag.RowsPerStrip,
    Tag.StripOffsets,
    Tag.StripByteCounts,
    Tag.SubIFDs,
    Tag.JpegIFOffset,
    Tag.JpegIFByteCount,
}
"""These tags say how the old file stored its pixels or its thumbnail, and would be false of the new file."""
_PLACES = {0x9214, 0xA214}
"""The subject's place is given in the stored rows and columns, as SubjectArea (0x9214) or SubjectLocation (0xA214)."""
_ACROSS_AND_DOWN = {
    Tag.XResolution: Tag.YResolution,
    Tag.ExifImageWidth: Tag.ExifImageHeight,
    Tag.FocalPlaneXResolution: Tag.FocalPlaneYResolution,
}
"""A quarter turn exchanges the tags of each of these pairs."""
_TRANSPOSED: dict[int, int] = {a: b for pair in _ACROSS_AND_DOWN.items() for a, b in (pair, pair[::-1])}


def upright_tags(record: Image.Exif) -> Tags:
    """Return the tags that are true of the picture once it is upright."""
    orientation = record.get(Tag.Orientation, 1)
    stale = _STORAGE if orientation == 1 else _STORAGE | _PLACES
    renamed = _TRANSPOSED if orientation in QUARTER_TURNS else {}

    def kept(directory: Any, group: int | None) -> Tags:
        tags: Tags = {}
        for tag in set(directory) - stale:
            try:
                is_directory = tag in (*DIRECTORIES, ExifTags.IFD.Interop)
                value = kept(record.get_ifd(tag), tag) if is_directory else _as_stored(directory[tag])
                encoded_directory({tag: value}, group)
            except (struct.error, ArithmeticError, AttributeError, LookupError, OSError, TypeError, ValueError):
                continue  # Cameras write tags of the wrong type, and one such tag must not cost the user the others.
            tags[renamed.get(tag, tag)] = value
        return tags

    return kept(record, None)


def _as_stored(value: Any) -> Any:
    """Return text that is not ASCII as its stored bytes, since Pillow reads Latin-1 but writes only ASCII."""
    return value.encode("latin-1") if isinstance(value, str) and not value.isascii() else value


def stated_dpi(tags: Tags) -> tuple[float, float] | None:
    """Return the dots per inch across and down, if the tags give both in a unit of length."""
    factor = _UNITS_PER_INCH.get(tags.get(Tag.ResolutionUnit, INCH), 0)
    across, down = (factor * float(tags.get(tag, 0)) for tag in (Tag.XResolution, Tag.YResolution))
    return (across, down) if across > 0 and down > 0 else None


def resolution_tags(dots: tuple[float, float], unit: int = INCH) -> Tags:
    return {Tag.XResolution: dots[0], Tag.YResolution: dots[1], Tag.ResolutionUnit: unit}


def encoded(tags: Tags) -> bytes:
    """Return the bytes of the whole record, as a JPEG holds them."""
    record = Image.Exif()
    record.update(tags)
    return record.tobytes()


def encoded_directory(tags: Tags, group: int | None, offset: int = 0) -> bytes:
    """Return the bytes of one directory at `offset` in a little-endian TIFF. The tag `group` points to it."""
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=group)
    directory.update(tags)
    return directory.tobytes(offset)
