"""Penalties in files: how each class is described, and rebuilt from that."""

import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from ..operators.algebra import Identity
from .archive import read_archive, write_archive
from .edges import PeronaMalik, Sparsity, TotalVariation
from .learned import FilterPenalty, LearnedPenalty
from .quadratic import GradientPenalty, Laplacian, MaternPenalty
from .ridge import RidgeNetwork
from .several import Penalties

_FIELDS = {
    FilterPenalty: ("filters", "weights", "overhang"),
    GradientPenalty: ("order", "weights", "axes"),
    Identity: (),
    Laplacian: (),
    MaternPenalty: ("length_scale", "smoothness"),
    PeronaMalik: ("threshold",),
    Sparsity: ("beta",),
    TotalVariation: ("beta", "weights", "axes"),
}
"""The arguments, besides `shape`, that each class keeps under their own names."""
_CLASSES = {kind.__name__: kind for kind in (*_FIELDS, LearnedPenalty, Penalties, RidgeNetwork)}
"""A stored penalty names its class, which must be one of these."""


def _describe(penalty: Any) -> dict[str, Any]:
    """The class and the arguments that build a penalty with the same tree. Arrays are given by their shapes."""
    kind: Any = type(penalty)
    if kind not in _CLASSES.values() or getattr(penalty, "transform", None) is not None:
        raise TypeError(
            f"save takes {', '.join(_CLASSES)}, with no transform, but not this {kind.__name__}. Save its parts, or "
            "use equinox.tree_serialise_leaves."
        )
    if kind is Penalties:
        return {"class": kind.__name__, "parts": [*map(_describe, penalty.parts)]}
    if kind in (LearnedPenalty, RidgeNetwork):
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
    """A penalty that fits the `description`, with placeholders for its arrays."""
    arrays = {name: jnp.ones(shape) for name, shape in description.get("arrays", {}).items()}
    parts = map(_build, description.get("parts", ()))
    return _CLASSES[description["class"]](*parts, **description.get("arguments", {}), **arrays)


def save(path: str | os.PathLike[str], penalty: Any) -> None:
    """Write a penalty to one file, with all that `load` needs to rebuild it.

    Args:
        path: the file. A failure leaves any file there as it was, and one that is read-only is refused.
        penalty: a built-in one, or `Penalties` of them; but not `gram`, a sum, a multiple, or `Sparsity` with a
            transform. Store the network of a `Regularizer` or a `Denoiser` with its own library.
    """
    write_archive(Path(path), _describe(penalty), penalty)


def load(path: str | os.PathLike[str]) -> Any:
    """The penalty that `save` wrote. Its arrays keep their precision, except that 32-bit mode rounds float64.

    Args:
        path: the file.
    """
    return read_archive(path, _build)
