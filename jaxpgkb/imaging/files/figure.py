"""The file of the demonstration's figure.

A user who forgets IMAGE runs the demonstration by mistake, and --output may then name a picture of their own. So the
figure is signed in its metadata, and a file without that signature is not the demonstration's to replace.
"""

import io
from pathlib import Path
from typing import Any

from PIL import ExifTags

from . import exif, formats

_SIGNATURE = "The demonstration of jaxpgkb"
_DOTS_PER_INCH = 110
# Matplotlib writes metadata to these formats itself.
_SIGNED_AS_CREATOR = ".png", ".pdf", ".svg", ".eps", ".ps"
# Matplotlib leaves these formats to Pillow, which writes EXIF.
_SIGNED_IN_EXIF = ".jpg", ".jpeg", ".tif", ".tiff", ".webp"


def check_suffix(path: Path) -> None:
    suffixes = _SIGNED_AS_CREATOR + _SIGNED_IN_EXIF
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} cannot hold a figure. End its name with one of {', '.join(suffixes)}.")


def is_signed(path: Path) -> bool:
    return _SIGNATURE.encode() in path.read_bytes()


def write(path: Path, figure: Any) -> None:
    suffix = path.suffix.lower()
    signature: dict[str, Any] = {"metadata": {"Creator": _SIGNATURE}}
    if suffix in _SIGNED_IN_EXIF:
        signature = {"pil_kwargs": {"exif": exif.encoded({ExifTags.Base.Software: _SIGNATURE})}}
    file = io.BytesIO()
    figure.savefig(file, format=suffix.removeprefix("."), dpi=_DOTS_PER_INCH, **signature)
    with formats.writing(path) as draft:
        draft.write_bytes(file.getvalue())
