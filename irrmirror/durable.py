"""Writes a file so that a crash or a full disk leaves the old one or the new one, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkstemp
from typing import BinaryIO

from irrmirror.errors import IrrmirrorError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of `path` if the block ends without an error.

    Only its owner can read it. What root writes goes to the owner of the folder.
    """
    draft = None
    try:
        descriptor, draft = mkstemp(prefix=f".{path.name[:100]}.", dir=path.parent)
        with os.fdopen(descriptor, "w+b") as file:
            give_to_owner(path.parent, descriptor)
            yield file
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise IrrmirrorError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if draft:
            Path(draft).unlink(missing_ok=True)


def private_folder(path: Path) -> Path:
    """Create a folder and its missing parents, closed to other users. Return its path."""
    if not path.is_dir():
        private_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        give_to_owner(path.parent, path)
    return path


def give_to_owner(folder: Path, made: Path | int) -> None:
    """If we are root, give a new file or folder to the owner of `folder`.

    A command run with sudo must not lock the node's own user out.
    """
    if os.geteuid() == 0 and (status := folder.stat()).st_uid != 0:
        os.chown(made, status.st_uid, status.st_gid, follow_symlinks=isinstance(made, int))


def signature(path: Path) -> tuple[int, int, int] | None:
    """Return a value that changes when the file does, or None if it cannot be looked at."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
