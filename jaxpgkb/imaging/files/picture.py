"""What every format is read into."""

import importlib.util
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

Values = Shaped[np.ndarray, "*stack rows columns bands"]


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
    voxel: tuple[float, float, float] = (1, 1, 1)
    """Its depth, height and width, in one unit."""

    @property
    def bands(self) -> list[int]:
        """All but alpha."""
        return [band for band in range(self.values.shape[-1]) if band != self.alpha]


def upright(values: Values, orientation: int) -> Values:
    """Undo an orientation of EXIF and TIFF, from 1 to 8."""
    values = values.swapaxes(-3, -2) if orientation in (5, 6, 7, 8) else values
    return np.flip(values, (-2,) * (orientation in (2, 3, 6, 7)) + (-3,) * (orientation in (3, 4, 7, 8)))


def require_codecs(what: str) -> None:
    if importlib.util.find_spec("imagecodecs") is None:
        raise ValueError(f"{what} needs imagecodecs: pip install imagecodecs")
