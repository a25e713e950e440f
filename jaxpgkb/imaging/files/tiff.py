"""The reading and writing of TIFF, with the stacks of ImageJ and OME, by tifffile."""

import io
import logging
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import exif, flat
from .picture import QUARTER_TURNS, Picture, Values, require_codecs, upright

_GREY = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE
"""These photometric interpretations have one grey sample in a pixel."""
_IMAGEJ_LAYOUT = "ImageJ", "images", "channels", "slices", "frames", "hyperstack"
"""These entries of ImageJ's metadata describe the layout of a stack, which tifffile writes anew."""
_NO_DATA = 42113
"""GDAL keeps the value of a missing datum in this tag."""
_GDAL_METADATA = 42112
"""GDAL keeps the scale, offset, unit and name of each band in this tag, as XML."""
_GDAL_STATISTICS = re.compile(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')
"""GDAL also keeps the least, greatest and mean values there, which a restoration makes false."""
_CALIBRATION = _GDAL_METADATA, _NO_DATA
"""These tags say what a stored value means."""
_RPC = 50844
"""This tag holds the rational polynomial coefficients of a satellite's camera."""
_GEOREFERENCE = 33550, 33922, 34264, 34735, 34736, 34737, _RPC
"""These tags say where on the ground a pixel lies."""
_HEADER_BYTES = 8
"""A TIFF's header has this length. tifffile discards a tag that points to any smaller offset."""
_ALPHAS = EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA
"""These kinds of extra sample are transparency, which is not restored."""
_MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6, "inch": 25400.0}
_MICRONS |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "\\u00B5m", "micron", "microns", "micrometer"), 1.0)
"""Each unit of length that a file may name is this many microns."""
_LOST = re.compile(
    r"[Mm]issing|corrupted (file|tag list)|page offset|offset to|failed to re(ad \d+ files|shape)|incompletely"
)
"""tifffile logs a page that is lost in one of these ways, and goes on. Its other warnings are about metadata."""


def _refuse_lost_pages(record: logging.LogRecord) -> bool:
    """Raise a ValueError if tifffile logs a lost page, and silence every other record of its log."""
    if _LOST.search(message := record.getMessage()) and "TiffTag" not in message:
        raise ValueError(f"it is damaged or incomplete: {message}")
    return False


def read(path: Path) -> Picture:
    tifffile.logger().addFilter(_refuse_lost_pages)
    try:
        with tifffile.TiffFile(path) as file:
            return _read(file, path)
    finally:
        tifffile.logger().removeFilter(_refuse_lost_pages)


def _read(file: Any, path: Path) -> Picture:
    series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
    # A stack that was saved plane by plane has a series for each.
    if len({(s.shape, s.dtype, s.keyframe.photometric) for s in series}) != 1 or (len(series) > 1 and file.is_ome):
        raise ValueError(f"it holds {len(series)} separate images; save each to a file of its own")
    page = series[0].keyframe
    axes = "I" * (len(series) > 1) + series[0].axes
    is_rgb = page.photometric == PHOTOMETRIC.RGB
    # A JPEG page in YCbCr decodes to RGB.
    is_rgb |= page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    is_grey = page.photometric in _GREY or (page.photometric == PHOTOMETRIC.PALETTE and file.is_imagej)
    if not (is_rgb or is_grey) or np.min(page.bitspersample) < 8:
        if np.max(page.bitspersample) > 8 or len(file.pages) > 1:
            kind = f"{page.bitspersample}-bit {getattr(page.photometric, 'name', 'unknown')}"
            raise ValueError(f"its pages are {kind}; save them as grey or RGB")
        # Pillow turns palettes and inks into RGB, to which a calibration of the stored values does not apply.
        georeference = {"extratags": _copied(page, _GEOREFERENCE)}
        return flat.read(path)._replace(tiff=georeference, exif=_exif(file, page), dpi=_dpi(page))
    if page.compression not in (COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.PACKBITS):
        require_codecs(f"its compression, {getattr(page.compression, 'name', page.compression)},")

    values = np.stack([s.asarray() for s in series]) if len(series) > 1 else series[0].asarray()
    values, axes = (values, axes) if "S" in axes else (values[..., None], axes + "S")
    order = [i for i, axis in enumerate(axes) if axis not in "YXS"] + [*map(axes.index, "YXS")]
    orientation = page.tags.valueof("Orientation", 1)
    extras = page.extrasamples
    values = upright(values.transpose(order), orientation)
    arguments = _write_arguments(file, page, axes, is_rgb)
    alphas = (values.shape[-1] - len(extras) + i for i, kind in enumerate(extras) if kind in _ALPHAS)
    picture = Picture(
        values,
        "".join(axes[i] for i in order),
        next(alphas, None),
        page.iccprofile,
        tiff=arguments,
        missing=_no_data(page),
        premultiplied=next((kind for kind in extras if kind in _ALPHAS), None) == EXTRASAMPLE.ASSOCALPHA,
        exif=_exif(file, page),
        dpi=_dpi(page),
        **_voxel(arguments),
    )
    return picture._replace(values=_positive(picture))


def _write_arguments(file: Any, page: Any, axes: str, is_rgb: bool) -> dict[str, Any]:
    """Return the arguments with which `tifffile.imwrite` makes a file like this one."""
    extras = page.extrasamples
    return _metadata(file, page) | {
        "axes": axes,
        "photometric": PHOTOMETRIC.RGB if is_rgb else page.photometric,
        "extrasamples": [kind * (kind in _ALPHAS) for kind in extras] or None,
        "resolution": _upright_resolution(page),
        "resolutionunit": page.resolutionunit,
        "compression": None if page.compression == COMPRESSION.NONE else "zlib",
        "extratags": _copied(page, _GEOREFERENCE + _CALIBRATION),
    }


def _copied(page: Any, codes: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Return the page's tags with these codes, as the `extratags` of tifffile."""
    copies = []
    for tag in (tag for tag in page.tags if tag.code in codes):
        value = tag.value
        if isinstance(value, str):  # tifffile writes text that is not ASCII only if it is given as bytes.
            value = _GDAL_STATISTICS.sub("", value).encode()
        copies.append((tag.code, tag.dtype, tag.count, value, True))
    return copies


def _exif(file: Any, page: Any) -> exif.Tags:
    if file.is_bigtiff:  # EXIF is defined for offsets of 32 bits only.
        return {}
    record = Image.Exif()
    record.endian = file.byteorder
    record.load_from_fp(file.filehandle, page.offset)
    return {tag: value for tag, value in exif.upright_tags(record).items() if tag in exif.CREDITS + exif.DIRECTORIES}


def _upright_resolution(page: Any) -> tuple[float, float]:
    is_turned = page.tags.valueof("Orientation", 1) in QUARTER_TURNS
    return page.resolution[::-1] if is_turned else page.resolution


def _dpi(page: Any) -> tuple[float, float] | None:
    if "XResolution" not in page.tags:  # tifffile then reports 1 dot per inch.
        return None
    return exif.stated_dpi(exif.resolution_tags(_upright_resolution(page), page.resolutionunit))


def _no_data(page: Any) -> float | None:
    """Return the value of a missing datum from the tag's text, since tifffile reports 0 for one that it cannot cast."""
    try:
        return float(page.tags.valueof(_NO_DATA, "").replace(",", "."))
    except ValueError:
        return None


def _voxel(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the fields `voxel` and `in_microns` of a picture."""
    known = arguments["metadata"]
    across, down = arguments["resolution"]
    if "imagej" in arguments:
        unit = known.get("unit", "pixel")
        units = [known.get("zunit", unit), known.get("yunit", unit), unit]
        # ImageJ leaves out a spacing of 1.
        sizes = [abs(known.get("spacing", 1 if unit in _MICRONS else 0)), down and 1 / down, across and 1 / across]
    else:
        units = [known.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        sizes = [float(known.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX"]
    in_microns = set(units) <= _MICRONS.keys()
    factors = [_MICRONS[unit] if in_microns else len(set(units)) == 1 for unit in units]
    return {
        "voxel": tuple(size * f or np.nan for size, f in zip(sizes, factors, strict=True)),
        "in_microns": in_microns,
    }


def _is_negative(arguments: dict[str, Any]) -> bool:
    """Return whether a larger stored value means less light.

    ImageJ and GDAL measure the stored values as they are. To them WhiteIsZero only inverts the display.
    """
    is_calibrated = any(code in _CALIBRATION for code, *_ in arguments.get("extratags", ()))
    only_for_display = "imagej" in arguments or is_calibrated
    return arguments.get("photometric") == PHOTOMETRIC.MINISWHITE and not only_for_display


def _positive(picture: Picture) -> Values:
    """Return the values, inverted if the file stores a negative. The inversion is its own inverse."""
    values = picture.values
    if _is_negative(picture.tiff or {}):
        values = values.copy()
        invert = np.negative if values.dtype.kind == "f" else np.invert
        values[..., picture.bands] = invert(values[..., picture.bands])
    return values


def _metadata(file: Any, page: Any) -> dict[str, Any]:
    """Return the sizes of a voxel and of a step in time, and the names and colours of channels, for tifffile."""
    if file.is_ome:
        return {"ome": True, "metadata": _ome_metadata(file.ome_metadata)}
    if file.is_imagej:
        kept = {name: v for name, v in file.imagej_metadata.items() if name not in _IMAGEJ_LAYOUT}
        for name in (name for name in kept if name.endswith("unit")):
            # A tag is ASCII, so the unit is written with ImageJ's own escapes.
            kept[name] = str(kept[name]).encode("ascii", "backslashreplace").decode().replace("\\x", "\\u00")
        return {"imagej": True, "metadata": kept, "colormap": page.colormap}
    return {"metadata": {k: v for k, v in (file.shaped_metadata or [{}])[0].items() if k not in ("shape", "truncated")}}


def _ome_metadata(xml: str) -> dict[str, Any]:
    """Return the sizes and channels in OME's XML. Every value stays text, since a name may look like a number."""
    # The XML may describe the images of other files too, or leave all description to another file.
    pixels = ElementTree.fromstring(xml).find("{*}Image/{*}Pixels")
    if pixels is None:
        return {}
    kept = {name: text for name, text in pixels.items() if name.startswith(("PhysicalSize", "TimeIncrement"))}
    channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
    return {**kept, "Channel": channels} if channels else kept


def holds_floats(picture: Picture) -> bool:
    """Return whether a TIFF of this picture can hold floats. ImageJ's RGB has 8 bits only."""
    return "imagej" not in (picture.tiff or {}) or picture.values.shape[-1] == 1


def for_floats(picture: Picture) -> Picture:
    """Return the picture with tags that stay true when its integers become floats."""
    arguments = picture.tiff or {}
    # Floats cannot index a palette, and have no greatest value from which a negative could be subtracted.
    needs_integers = arguments.get("photometric") == PHOTOMETRIC.PALETTE or _is_negative(arguments)
    return picture._replace(tiff=arguments | {"photometric": PHOTOMETRIC.MINISBLACK}) if needs_integers else picture


def encoded(picture: Picture) -> bytes:
    """Return the bytes of a TIFF that holds the picture and its metadata."""
    values = _positive(picture)
    file = io.BytesIO()
    bands = picture.values.shape[-1]
    is_rgb = len(picture.bands) == 3
    extras = [EXTRASAMPLE.UNASSALPHA * (band == picture.alpha) for band in range(3 if is_rgb else 1, bands)]
    arguments: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack", "extrasamples": extras or None}
    if picture.dpi:
        arguments |= {"resolution": picture.dpi, "resolutionunit": exif.INCH}
    arguments |= picture.tiff or {}
    axes = arguments.pop("axes", picture.axes)
    places = [picture.axes.index(axis) if axis in "YXS" else None for axis in axes]
    stack = iter(range(values.ndim))
    values = values.transpose([next(stack) if place is None else place for place in places])
    if bands == 1:
        values, axes = values.squeeze(axes.index("S")), axes.replace("S", "")
    else:
        arguments["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    arguments["metadata"] = arguments.get("metadata", {}) | {"axes": axes}
    tags = picture.exif or {}
    if caption := tags.get(exif.Tag.ImageDescription):  # tifffile's own metadata would take the caption's tag.
        arguments |= {"description": caption, "metadata": None}
    arguments["extratags"] = [*arguments.get("extratags", ()), *_exif_entries(tags)]
    tifffile.imwrite(file, values, byteorder="<", iccprofile=picture.profile, **arguments)
    for group in exif.DIRECTORIES:
        if tags.get(group):
            _append_directory(file, group, tags[group])
    return file.getvalue()


def _exif_entries(tags: exif.Tags) -> list[tuple[Any, ...]]:
    """Return the `extratags` for EXIF. Each pointer to a directory is a placeholder for `_append_directory` to set."""
    texts = [(int(tag), "s", 0, tags[tag], True) for tag in exif.CREDITS if isinstance(tags.get(tag), str | bytes)]
    # tifffile takes these pointers by name only.
    pointers = [
        (tifffile.TIFF.TAGS[group], "I", 1, _HEADER_BYTES, True) for group in exif.DIRECTORIES if tags.get(group)
    ]
    return [*texts, *pointers]


def _append_directory(file: io.BytesIO, group: int, tags: exif.Tags) -> None:
    """Add a directory of EXIF to the end of a TIFF, since tifffile writes none."""
    end = file.seek(0, io.SEEK_END)
    file.write(b"\0" * (end % 2))  # A directory must start at an even offset.
    offset = file.tell()
    file.write(exif.encoded_directory(tags, group, offset))
    file.seek(0)
    with tifffile.TiffFile(file) as written:
        written.pages.first.tags[group].overwrite(offset)
