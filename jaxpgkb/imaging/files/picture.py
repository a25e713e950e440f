"""What every format is read into."""

import importlib.util
import io
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped
from PIL import Image, ImageCms

from ..encoding import Gamma

Values = Shaped[np.ndarray, "*stack rows columns bands"]

# These orientations of EXIF and TIFF exchange the rows with the columns.
QUARTER_TURNS = 5, 6, 7, 8

_MID_GREY = 128
_SRGB_LIGHTNESS = 136, 137, 138
"""CIE lightness, in 255ths, of that value in sRGB or at a gamma of 2.2."""


class Picture(NamedTuple):
    values: Values
    """Upright, in the file's own dtype, and larger where brighter."""
    axes: str = "YXS"
    """A letter for each, as in tifffile: Z is depth, C a channel, T time, S a band, and Q or I is not known."""
    alpha: int | None = None
    """The band that holds it."""
    profile: bytes | None = None
    """The ICC profile."""
    png: tuple[tuple[bytes, bytes], ...] = ()
    """The chunks of a PNG that say what its values mean."""
    tiff: dict[str, Any] | None = None
    """The arguments of `tifffile.imwrite` that do so for a TIFF."""
    missing: float | None = None
    """The value that stands for no datum."""
    voxel: tuple[float, ...] = (np.nan, np.nan, np.nan)
    """Its depth, height and width in one unit; NaN if the file does not say."""
    in_microns: bool = False
    gamma: Gamma | None = None
    """The transfer curve that the file states, apart from any in the profile."""
    premultiplied: bool = False
    """Whether the colours are stored times their alpha."""
    exif: dict[int, Any] | None = None
    """The camera's record, as it applies to the upright picture."""
    dpi: tuple[float, float] | None = None
    """The dots per inch, across and down."""

    @property
    def bands(self) -> list[int]:
        """All but alpha."""
        return [band for band in range(self.values.shape[-1]) if band != self.alpha]


def white_of(dtype: np.dtype) -> float:
    """The value of white, and of an opaque alpha."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def stated_gamma(picture: Picture) -> Gamma | None:
    """For a profile, the power that gives mid grey its lightness."""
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
