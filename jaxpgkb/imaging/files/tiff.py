"""TIFF, with the stacks of ImageJ and OME, by tifffile."""

import io
import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import flat
from .picture import Picture, Values, require_codecs, upright

_GREY = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE
_IMAGEJ_LAYOUT = "ImageJ", "images", "channels", "slices", "frames", "hyperstack"
_NO_DATA = 42113
_GEOTIFF = 33550, 33922, 34264, 34735, 34736, 34737, _NO_DATA


def _refuse(record: logging.LogRecord) -> bool:
    """tifffile only logs a page that is lost. A damaged tag does no harm."""
    if record.levelno >= logging.WARNING and "TiffTag" not in record.getMessage():
        raise ValueError(f"it is damaged or incomplete: {record.getMessage()}")
    return False


def read(path: Path) -> Picture:
    tifffile.logger().addFilter(_refuse)
    try:
        with tifffile.TiffFile(path) as file:
            return _read(file, path)
    finally:
        tifffile.logger().removeFilter(_refuse)


def _read(file: Any, path: Path) -> Picture:
    series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
    # A stack that was saved plane by plane has a series for each.
    if len({(s.shape, s.dtype, s.keyframe.photometric) for s in series}) != 1 or (len(series) > 1 and file.is_ome):
        raise ValueError(f"it holds {len(series)} separate images; save each to a file of its own")
    page, axes = series[0].keyframe, "I" * (len(series) > 1) + series[0].axes
    is_rgb = page.photometric == PHOTOMETRIC.RGB
    is_rgb |= page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG  # which decodes to RGB
    is_grey = page.photometric in _GREY or (page.photometric == PHOTOMETRIC.PALETTE and file.is_imagej)
    if not (is_rgb or is_grey) or np.min(page.bitspersample) < 8:
        if np.max(page.bitspersample) > 8 or len(file.pages) > 1:
            kind = f"{page.bitspersample}-bit {getattr(page.photometric, 'name', 'unknown')}"
            raise ValueError(f"its pages are {kind}; save them as grey or RGB")
        return flat.read(path)  # Pillow turns palettes and inks into RGB
    if page.compression not in (COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.PACKBITS):
        require_codecs(f"its compression, {getattr(page.compression, 'name', page.compression)},")

    values = np.stack([s.asarray() for s in series]) if len(series) > 1 else series[0].asarray()
    values, axes = (values, axes) if "S" in axes else (values[..., None], axes + "S")
    order = [i for i, axis in enumerate(axes) if axis not in "YXS"] + [*map(axes.index, "YXS")]
    orientation, extras = page.tags.valueof("Orientation", 1), page.extrasamples
    values = upright(values.transpose(order), orientation)
    arguments = _metadata(file, page) | {
        "axes": axes,
        "photometric": PHOTOMETRIC.RGB if is_rgb else page.photometric,
        "extrasamples": extras or None,
        "resolution": page.resolution[:: -1 if orientation in (5, 6, 7, 8) else 1],
        "resolutionunit": page.resolutionunit,
        "compression": None if page.compression == COMPRESSION.NONE else "zlib",
        "extratags": [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in page.tags if tag.code in _GEOTIFF],
    }
    alphas = (values.shape[-1] - len(extras) + i for i, kind in enumerate(extras) if kind != EXTRASAMPLE.UNSPECIFIED)
    picture = Picture(
        values,
        "".join(axes[i] for i in order),
        next(alphas, None),
        page.iccprofile,
        tiff=arguments,
        missing=page.nodata if _NO_DATA in page.tags else None,
        voxel=_voxel(arguments),
    )
    return picture._replace(values=_positive(picture))


def _voxel(arguments: dict[str, Any]) -> tuple[float, float, float]:
    """A cube, unless all three sizes are given in one unit."""
    known, (across, down) = arguments["metadata"], arguments["resolution"]
    if "spacing" in known and "zunit" not in known and "imagej" in arguments:
        sizes = [abs(known["spacing"]) * down, 1, down / across]
    else:
        units = {known.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}
        sizes = [known.get(f"PhysicalSize{axis}", 0) * (len(units) == 1) for axis in "ZYX"]
    return (sizes[0], sizes[1], sizes[2]) if min(sizes) > 0 else (1, 1, 1)


def _positive(picture: Picture) -> Values:
    """Turns WhiteIsZero into its opposite, and back."""
    values = picture.values
    if picture.tiff and picture.tiff["photometric"] == PHOTOMETRIC.MINISWHITE:
        values = values.copy()
        values[..., picture.bands] = (np.negative if values.dtype.kind == "f" else np.invert)(
            values[..., picture.bands]
        )
    return values


def _metadata(file: Any, page: Any) -> dict[str, Any]:
    """The sizes of a voxel and of a step in time, and the names and colours of channels."""
    if file.is_ome:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        kept = {name: v for name, v in pixels.items() if name.startswith(("PhysicalSize", "TimeIncrement"))}
        channels = [{k: v for k, v in c.items() if k != "ID"} for c in np.ravel(pixels.get("Channel", []))]
        return {"ome": True, "metadata": kept | ({"Channel": channels} if channels else {})}
    if file.is_imagej:
        kept = {name: v for name, v in file.imagej_metadata.items() if name not in _IMAGEJ_LAYOUT}
        for name in (name for name in kept if name.endswith("unit")):  # ImageJ's own escapes, since a tag is ASCII
            kept[name] = str(kept[name]).encode("ascii", "backslashreplace").decode().replace("\\x", "\\u00")
        return {"imagej": True, "metadata": kept, "colormap": page.colormap}
    return {"metadata": {k: v for k, v in (file.shaped_metadata or [{}])[0].items() if k not in ("shape", "truncated")}}


def encoded(picture: Picture) -> bytes:
    values, file, bands = _positive(picture), io.BytesIO(), picture.values.shape[-1]
    is_rgb = len(picture.bands) == 3
    extras = [EXTRASAMPLE.UNASSALPHA * (band == picture.alpha) for band in range(3 if is_rgb else 1, bands)]
    arguments = dict(picture.tiff or {"photometric": "rgb" if is_rgb else "minisblack", "extrasamples": extras or None})
    axes = arguments.pop("axes", picture.axes)
    places = [picture.axes.index(axis) if axis in "YXS" else None for axis in axes]
    stack = iter(range(values.ndim))
    values = values.transpose([next(stack) if place is None else place for place in places])
    if bands == 1:
        values, axes = values.squeeze(axes.index("S")), axes.replace("S", "")
    else:
        arguments["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    arguments["metadata"] = arguments.get("metadata", {}) | {"axes": axes}
    tifffile.imwrite(file, values, iccprofile=picture.profile, **arguments)
    return file.getvalue()
