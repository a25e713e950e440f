"""Penalties in files.

Format 2 is a NumPy archive: `header` is JSON with the format, the class and its settings, and the rest are its arrays.
"""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .algebra import Identity
from .edges import PeronaMalik, Sparsity, TotalVariation
from .learned import LearnedPenalty
from .penalties import FilterPenalty, GradientPenalty, Laplacian, MaternPenalty
from .several import Penalties

_FORMAT = 2
_FIELDS = {
    FilterPenalty: ("filters", "weights"),
    GradientPenalty: ("order", "weights"),
    Identity: (),
    Laplacian: (),
    MaternPenalty: ("length_scale", "smoothness"),
    PeronaMalik: ("threshold",),
    Sparsity: ("beta",),
    TotalVariation: ("beta",),
}
"""The arguments, besides `shape`, that each class keeps under their own names."""
_CLASSES = {kind.__name__: kind for kind in (*_FIELDS, LearnedPenalty, Penalties)}
_FORMAT_1 = b"\x93NUMPY"
"""How such a file begins."""


def _describe(penalty: Any) -> dict[str, Any]:
    """The class and the arguments of a penalty with the same tree. Arrays stand as their shapes."""
    kind: Any = type(penalty)
    if kind not in _CLASSES.values() or getattr(penalty, "transform", None) is not None:
        raise TypeError(
            f"save takes {', '.join(_CLASSES)}, with no transform, but not this {kind.__name__}. Save its parts, or "
            "use equinox.tree_serialise_leaves."
        )
    if kind is Penalties:
        return {"class": kind.__name__, "parts": [*map(_describe, penalty.parts)]}
    if kind is LearnedPenalty:
        arguments = penalty.arguments()
        return {"class": kind.__name__, "arguments": arguments | {"scale": penalty.scale and float(penalty.scale)}}
    values = {name: getattr(penalty, name) for name in _FIELDS[kind]} | {"shape": penalty.in_shape}
    if getattr(penalty, "gaps", None) is not None:
        values["spacing"] = 1
    if getattr(penalty, "spacing", None) is not None:
        values["spacing"] = penalty.spacing
    arrays = {name: value.shape for name, value in values.items() if hasattr(value, "shape")}
    return {"class": kind.__name__, "arguments": {k: v for k, v in values.items() if k not in arrays}, "arrays": arrays}


def _build(description: dict[str, Any]) -> Any:
    arrays = {name: jnp.ones(shape) for name, shape in description.get("arrays", {}).items()}
    parts = map(_build, description.get("parts", ()))
    return _CLASSES[description["class"]](*parts, **description.get("arguments", {}), **arrays)


def save(path: str | os.PathLike[str], penalty: Any) -> None:
    """Write `penalty`, with all that `load` needs to rebuild it. A failure leaves any file at `path` as it was."""
    path, header = Path(path), json.dumps({"format": _FORMAT, "penalty": _describe(penalty)})
    arrays: dict[str, Any] = {f"array{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(penalty))}
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / "draft"
        with draft.open("wb") as file:
            np.savez(file, header=header, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def load(path: str | os.PathLike[str]) -> Any:
    """The penalty that `save` wrote. Its arrays keep their precision, except that 32-bit mode rounds float64."""
    with open(path, "rb") as file:
        if file.read(len(_FORMAT_1)) == _FORMAT_1:
            raise ValueError(
                f"{path} holds arrays alone (format 1). Open it with equinox.tree_deserialise_leaves(path, like), "
                "where `like` is built with the original arguments, and save that."
            )
        file.seek(0)
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            if header["format"] == _FORMAT:
                return _filled(_build(header["penalty"]), archive)
        except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged, or was not written by save. Restore it from a copy.") from error
    raise ValueError(f"{path} is in format {header['format']}, which needs a later jaxpgkb.")


def _filled(like: Any, archive: Any) -> Any:
    blanks, tree = jax.tree.flatten(like)
    arrays = [archive[f"array{i}"] for i in range(len(blanks))]
    if [*map(np.shape, arrays)] != [*map(np.shape, blanks)]:
        raise ValueError("The arrays do not fit the header.")
    return jax.tree.unflatten(
        tree, [float(v) if type(b) is float else jnp.asarray(v) for v, b in zip(arrays, blanks, strict=True)]
    )
