"""Files that are written whole or not at all."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

_ANY_WRITE_BIT = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
"""A file with none of these mode bits is read-only."""


def refuse_read_only(path: Path) -> None:
    """Raise `PermissionError` for a file that is protected, since a rename would replace it regardless."""
    if not path.exists():
        return
    # The system lets root write to any file, so the mode bits are read as well.
    if not (path.stat().st_mode & _ANY_WRITE_BIT and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "it is read-only; make it writable, or give another name", str(path))


@contextlib.contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield a file to write, which then takes the place and the mode of `path`. A failure leaves `path` as it was."""
    refuse_read_only(path)
    # A symbolic link stays a link, and the file that it names is replaced.
    target = path.resolve()
    # The draft is not in a temporary folder, because on Windows it would keep that folder's owner-only rights.
    draft = target.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
