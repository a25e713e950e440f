"""A picture in memory, whatever its format, and its passage to and from the arrays that `deblur` takes."""

import importlib.util
import io
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped
from PIL import Image, ImageCms

from ..encoding import Gamma

Values = Shaped[np.ndarray, "*stack rows columns bands"]
Samples = Float[np.ndarray, "samples *space"]
Restore = Callable[[Samples, Bool[np.ndarray, "samples *space"], np.ndarray | None], Samples]
"""A `Restore` takes images, the mask of their observed data and their kernel, and returns the restored images."""

QUARTER_TURNS = 5, 6, 7, 8
"""These orientations of EXIF and TIFF exchange the rows with the columns."""

_MID_GREY = 128
"""A colour profile is probed at this 8-bit value."""
_SRGB_LIGHTNESS = 136, 137, 138
"""`_MID_GREY` has one of these CIE lightnesses, in 255ths, in sRGB or at a gamma of 2.2."""

UNNAMED = "QI"
"""tifffile gives these letters to axes whose meaning is not known."""
_AXIS_NAMES = {"Z": "depth", "C": "channel", "T": "time", "S": "band"}
"""Messages call the axes by these names."""
_JUMP_FACTOR = 5
"""At the edge of a blank region, the data jump by over this many times their variation next to the edge."""
_FEWEST_AT_EDGE = 20
"""At least this many data must lie at the edge of a blank region to show the jump."""


class Picture(NamedTuple):
    """The values in a file, with the metadata that are needed to interpret them and to write them back."""

    values: Values
    """The values are upright, in the file's own dtype, and larger where brighter."""
    axes: str = "YXS"
    """Each axis has a letter, as in tifffile: Z is depth, C a channel, T time, S a band, and Q or I is not known."""
    alpha: int | None = None
    """The band with this index holds the opacity."""
    profile: bytes | None = None
    """These bytes are the ICC profile."""
    png: tuple[tuple[bytes, bytes], ...] = ()
    """These chunks of a PNG say what its values mean."""
    tiff: dict[str, Any] | None = None
    """These arguments of `tifffile.imwrite` say what the values of a TIFF mean."""
    missing: float | None = None
    """This value stands for a missing datum."""
    voxel: tuple[float, ...] = (np.nan, np.nan, np.nan)
    """A voxel has this depth, height and width, in one unit. A size that the file does not state is NaN."""
    in_microns: bool = False
    gamma: Gamma | None = None
    """The file states this transfer curve, apart from any curve in the profile."""
    premultiplied: bool = False
    """This flag is True if the colours are stored times their alpha."""
    exif: dict[int, Any] | None = None
    """These tags are the camera's record, as it applies to the upright picture."""
    dpi: tuple[float, float] | None = None
    """The picture has this many dots per inch, across and down."""

    @property
    def bands(self) -> list[int]:
        """The indices of all the bands but alpha."""
        return [band for band in range(self.values.shape[-1]) if band != self.alpha]


def white_of(dtype: np.dtype) -> float:
    """Return the value of white, which is also that of an opaque alpha."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def stated_gamma(picture: Picture) -> Gamma | None:
    """Return the picture's transfer curve. For a profile, that is sRGB or the power that matches it at mid grey."""
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(picture.profile or b""))
        grey = Image.new("L", (1, 1), _MID_GREY).convert("RGB" if len(picture.bands) == 3 else "L")
        lab: Any = ImageCms.profileToProfile(grey, profile, ImageCms.createProfile("LAB"), outputMode="LAB")
    except (OSError, ImageCms.PyCMSError):
        return picture.gamma
    lightness = lab.getpixel((0, 0))[0]
    power = 3 * np.log((lightness / 2.55 + 16) / 116) / np.log(_MID_GREY / 255)
    return "srgb" if lightness in _SRGB_LIGHTNESS else round(float(power), 1)


def upright(values: Values, orientation: int) -> Values:
    """Undo an orientation of EXIF and TIFF, from 1 to 8."""
    values = values.swapaxes(-3, -2) if orientation in QUARTER_TURNS else values
    return np.flip(values, (-2,) * (orientation in (2, 3, 6, 7)) + (-3,) * (orientation in (3, 4, 7, 8)))


def require_codecs(what: str) -> None:
    if importlib.util.find_spec("imagecodecs") is None:
        raise ValueError(f"{what} needs imagecodecs: pip install imagecodecs")


def kernels_of(picture: Picture, psf: Picture) -> tuple[np.ndarray, list[int]]:
    """Return the kernels, arranged on the picture's stack axes, and the list of those axes that each kernel spans."""
    light = psf.values[..., psf.bands].astype(float)
    if psf.alpha is not None and not psf.premultiplied:
        light *= psf.values[..., [psf.alpha]]
    light = light.mean(-1)
    stack = picture.axes[:-3] + "S"
    sizes = [*picture.values.shape[:-3], len(picture.bands)]
    places: list[int] = []
    spanned: list[int] = []
    for axis, n in zip(psf.axes[:-3], light.shape, strict=False):
        free = [i for i in range(len(stack)) if i not in places]
        # An axis with no name is depth if it can be, and otherwise whichever has its length.
        deep = [i for i in free if stack[i] == "Z"] or [i for i in free if stack[i] in UNNAMED][-1:]
        is_depth = bool(deep) and (axis == "Z" or (axis in UNNAMED and len(places) == light.ndim - 3))
        alike = [i for i in free if sizes[i] == n and axis != "Z" and stack[i] != "Z"]
        matches = deep if is_depth else [i for i in alike if stack[i] == axis] or alike
        if len(matches) != 1:
            raise ValueError(
                f"The kernel's axes are {_described_axes(psf)}, and the image's {_described_axes(picture)}: which "
                f"is its {_AXIS_NAMES.get(axis, 'first axis')}? Save both with named axes, as ImageJ does."
            )
        places = places + matches
        spanned = spanned + matches * is_depth
    rest = [i for i in range(len(stack)) if i not in places]
    light = light.reshape(*light.shape[:-2], *len(rest) * [1], *light.shape[-2:])
    return np.moveaxis(light, range(len(stack)), places + rest), spanned


def _described_axes(picture: Picture) -> str:
    return ", ".join(f"{axis} {n}" for axis, n in zip(picture.axes, picture.values.shape, strict=True) if n > 1)


def holes_of(picture: Picture) -> Bool[np.ndarray, "..."]:
    """Return the mask of the values that the picture marks as missing."""
    data = picture.values[..., picture.bands]
    if picture.missing is None:
        return np.zeros(data.shape, bool)
    with np.errstate(over="ignore"):
        return np.isnan(data) | (data == (data.dtype.type if data.dtype.kind == "f" else float)(picture.missing))


def observed(picture: Picture) -> Bool[np.ndarray, "..."]:
    """Return the mask of the values in the picture's bands that are data."""
    seen = np.isfinite(picture.values[..., picture.bands]) & ~holes_of(picture)
    if picture.alpha is not None:  # The colour under a transparent pixel is arbitrary.
        seen &= picture.values[..., [picture.alpha]] > 0
    return seen


def has_blank_zeros(picture: Picture) -> bool:
    """Return whether the data jump from their zeros by far more than they vary nearby, as no blurred scene can."""
    data = picture.values[..., picture.bands]
    jumps, beyond = [], []
    for axis, way in itertools.product(range(data.ndim - 1), (1, -1)):
        v = np.moveaxis(data, axis, 0)[::way]
        at_edge = (v[:-2] == 0) & (v[1:-1] > 0)
        jumps.append(v[1:-1][at_edge].astype(float))
        beyond.append(np.abs(v[2:][at_edge] - jumps[-1]))
    jump, variation = np.concatenate(jumps), np.concatenate(beyond)
    if len(jump) < _FEWEST_AT_EDGE or not np.any(variation > 0):
        return False
    # The lower quartiles are those of the background.
    return bool(
        np.quantile(jump, 0.25) > _JUMP_FACTOR * max(np.nanquantile(variation, 0.25), variation[variation > 0].min())
    )


def restored(picture: Picture, psf: Picture | None, restore: Restore) -> Float[np.ndarray, "..."]:
    """Return the restored bands, without alpha. The samples that share a kernel are restored together."""
    data = picture.values[..., picture.bands]
    seen = observed(picture)
    kernels, spanned = (np.ones((data.ndim) * (1,)), []) if psf is None else kernels_of(picture, psf)
    x = np.empty(data.shape)
    space = 2 + len(spanned)
    # These views have the depth, rows and columns as their last axes.
    views = [np.moveaxis(v, -1, -3) for v in (data, seen, x)]
    *views, kernels = (np.moveaxis(v, spanned, [-3] * len(spanned)) for v in (*views, kernels))
    for index in np.ndindex(kernels.shape[:-space]):
        shared = tuple(slice(None) if n == 1 else i for i, n in zip(index, kernels.shape, strict=False))
        images, mask, result = (v[shared] for v in views)
        images, mask = (v.reshape(-1, *v.shape[-space:]) for v in (images, mask))
        result[...] = restore(images, mask, None if psf is None else kernels[index]).reshape(result.shape)
    unchanged = holes_of(picture)
    # A premultiplied colour shows even where its alpha is zero.
    if picture.alpha is not None and picture.premultiplied:
        unchanged |= picture.values[..., [picture.alpha]] == 0
    return np.where(unchanged, data, x)
