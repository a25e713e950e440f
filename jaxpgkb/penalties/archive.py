"""The file format of penalties.

Format 2 is a NumPy archive: `header` is JSON with the format, the class and its settings, and the rest are its arrays.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..plumbing.drafts import draft_of

_FORMAT = 2
"""Files are written in this version of the format, and no other version is read."""
_FORMAT_1_PREFIX = b"\x93NUMPY"
"""A file of format 1, which holds arrays alone, begins with these bytes."""


def write_archive(path: Path, description: dict[str, Any], penalty: Any) -> None:
    """Write the `description` and the arrays of `penalty` to a draft, which replaces `path` once complete."""
    header = json.dumps({"format": _FORMAT, "penalty": description})
    arrays: dict[str, Any] = {f"array{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(penalty))}
    with draft_of(path) as draft, draft.open("xb") as file:
        np.savez(file, header=header, **arrays)
        file.flush()
        os.fsync(file.fileno())


def read_archive(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], Any]) -> Any:
    """What `build` makes of the stored description, with the stored arrays in place of its own."""
    with open(path, "rb") as file:
        if file.read(len(_FORMAT_1_PREFIX)) == _FORMAT_1_PREFIX:
            raise ValueError(
                f"{path} holds arrays alone (format 1). Open it with equinox.tree_deserialise_leaves(path, like), "
                "where `like` is built with the original arguments, and save that."
            )
        file.seek(0)
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            if header["format"] == _FORMAT:
                return _filled(build(header["penalty"]), archive)
        except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged, or was not written by save. Restore it from a copy.") from error
    raise ValueError(f"{path} is in format {header['format']}, which needs a later jaxpgkb.")


def _filled(like: Any, archive: Any) -> Any:
    """The pytree `like`, with the arrays of the `archive` as its leaves."""
    blanks, tree = jax.tree.flatten(like)
    arrays = [archive[f"array{i}"] for i in range(len(blanks))]
    if [*map(np.shape, arrays)] != [*map(np.shape, blanks)]:
        raise ValueError("The arrays do not fit the header.")
    return jax.tree.unflatten(
        tree, [float(v) if type(b) is float else jnp.asarray(v) for v, b in zip(arrays, blanks, strict=True)]
    )
