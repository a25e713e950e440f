"""TIFF, with the stacks of ImageJ and OME, by tifffile."""

import io
import logging
import re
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
_ALPHAS = EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA
_MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6, "inch": 25400.0}
_MICRONS |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "\\u00B5m", "micron", "microns", "micrometer"), 1.0)
_LOST = re.compile(
    r"[Mm]issing|corrupted (file|tag list)|page offset|offset to|failed to re(ad \d+ files|shape)|incompletely"
)
"""tifffile logs a page that is lost in one of these ways, and goes on. Its other warnings are about metadata."""


def _refuse(record: logging.LogRecord) -> bool:
    if _LOST.search(message := record.getMessage()) and "TiffTag" not in message:
        raise ValueError(f"it is damaged or incomplete: {message}")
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
        "extrasamples": [kind * (kind in _ALPHAS) for kind in extras] or None,
        "resolution": page.resolution[:: -1 if orientation in (5, 6, 7, 8) else 1],
        "resolutionunit": page.resolutionunit,
        "compression": None if page.compression == COMPRESSION.NONE else "zlib",
        "extratags": [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in page.tags if tag.code in _GEOTIFF],
    }
    alphas = (values.shape[-1] - len(extras) + i for i, kind in enumerate(extras) if kind in _ALPHAS)
    picture = Picture(
        values,
        "".join(axes[i] for i in order),
        next(alphas, None),
        page.iccprofile,
        tiff=arguments,
        missing=_no_data(page),
        **_voxel(arguments),
    )
    return picture._replace(values=_positive(picture))


def _no_data(page: Any) -> float | None:
    """From the tag's own text, since tifffile reports 0 for a number that it cannot cast."""
    try:
        return float(page.tags.valueof(_NO_DATA, "").replace(",", "."))
    except ValueError:
        return None


def _voxel(arguments: dict[str, Any]) -> dict[str, Any]:
    """The `voxel` and `in_microns` of a picture."""
    known, (across, down) = arguments["metadata"], arguments["resolution"]
    if "imagej" in arguments:
        unit = known.get("unit", "pixel")
        units = [known.get("zunit", unit), known.get("yunit", unit), unit]
        # ImageJ leaves out a spacing of 1.
        sizes = [abs(known.get("spacing", 1 if unit in _MICRONS else 0)), down and 1 / down, across and 1 / across]
    else:
        units = [known.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        sizes = [known.get(f"PhysicalSize{axis}", 0) for axis in "ZYX"]
    in_microns = set(units) <= _MICRONS.keys()
    factors = [_MICRONS[unit] if in_microns else len(set(units)) == 1 for unit in units]
    return {
        "voxel": tuple(size * f or np.nan for size, f in zip(sizes, factors, strict=True)),
        "in_microns": in_microns,
    }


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
        # The text may describe the images of other files too, or leave it all to another.
        images = np.ravel(tifffile.xml2dict(file.ome_metadata)["OME"].get("Image", {"Pixels": {}}))
        pixels = images[0]["Pixels"]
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
