"""The local copy of a repository, whether it came by RRDP or by rsync."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from irrmirror.durable import replacing
from irrmirror.errors import IrrmirrorError

# `Folders` maps the URI of a folder to its `Listing`, which maps the name of a file to its SHA-256
# in hexadecimal, its size, and its offset in the pack. In a copy without a pack, the last number
# is the file's date.
Listing = dict[str, tuple[str, int, int]]
Folders = dict[str, Listing]

_Change = tuple[str, str, tuple[str, int, int] | None]  # folder, name, entry (None: removed)

_FORMAT = 1
_REWRITTEN_BELOW_BYTES = 64 << 10


class DamagedError(IrrmirrorError):
    """The disk has not given back what was written."""


class Place(NamedTuple):
    """Where the bytes of one object are on the disk, and the hash that they must have."""

    path: str
    offset: int
    size: int
    digest: str

    def read(self) -> bytes:
        """Return the object's bytes. Raise `DamagedError` if they are missing or have changed."""
        try:
            with open(self.path, "rb", buffering=0) as file:  # noqa: PTH123 (Path is slow)
                file.seek(self.offset)
                data = file.read(self.size)
        except OSError:
            data = b""
        if hashlib.sha256(data).hexdigest() != self.digest:
            raise DamagedError("its copy in the cache is damaged")
        return data


@dataclass
class Copy:
    """The index of one repository's objects, which are stored in the folder `home`.

    RRDP puts all objects into one file, the pack. rsync leaves a tree of files. The index is stored
    as lines of JSON: first the whole of it, then an amendment for each later fetch.
    """

    home: Path
    folders: Folders = field(default_factory=dict)
    pack: str | None = None
    state: dict[str, Any] = field(default_factory=dict)  # what the transport has to remember

    @classmethod
    def load(cls, home: Path) -> "Copy":
        """Return the stored copy, or an empty one if none can be read."""
        try:
            first, *amendments = (home / "index.json").read_bytes().split(b"\n")
            stored = json.loads(first)
            if stored.pop("format") == _FORMAT:
                copy = cls(home, **stored)
                with suppress(ValueError):  # a crash may have torn the last one
                    for line in amendments:
                        copy._amend(**json.loads(line))
                return copy
        except (AttributeError, KeyError, OSError, TypeError, ValueError):
            pass
        return cls(home)

    def save(self) -> None:
        """Commit a fetch. A large index only gets a further line, with what has changed."""
        index = self.home / "index.json"
        if index.exists() and index.stat().st_size >= _REWRITTEN_BELOW_BYTES and self._append():
            return
        stored = {"format": _FORMAT, "pack": self.pack, "state": self.state}
        with replacing(index) as file:
            file.write(json.dumps(stored | {"folders": self.folders}).encode())

    def _append(self) -> bool:
        """Append the changes to the index. Return False if it has to be written anew instead."""
        index, before = self.home / "index.json", Copy.load(self.home)
        if before.pack != self.pack or not before.folders:
            return False
        changes = list(_differences(before.folders, self.folders))
        line = json.dumps({"state": self.state, "changes": changes}).encode()
        first_line, has_more, amendments = index.read_bytes().partition(b"\n")
        is_torn = bool(has_more) and not _is_json(amendments.rpartition(b"\n")[2])
        if is_torn or len(amendments) + len(line) > len(first_line):
            return False
        with index.open("ab") as file:
            file.write(b"\n" + line)
            file.flush()
            os.fsync(file.fileno())
        return True

    def _amend(self, state: dict[str, Any], changes: list[_Change]) -> None:
        self.state = state
        for folder, name, entry in changes:
            listing = self.folders.setdefault(folder, {})
            if entry:
                listing[name] = entry
            else:
                del listing[name]
                if not listing:
                    del self.folders[folder]

    def totals(self) -> tuple[int, int]:
        """Return the number of objects, and the sum of their sizes."""
        sizes = [entry[1] for listing in self.folders.values() for entry in listing.values()]
        return len(sizes), sum(sizes)

    def place(self, folder: str, name: str) -> Place:
        """Return where an object is stored: in the pack, or in a file of its own."""
        digest, size, offset = self.folders[folder][name]
        if self.pack:
            return Place(f"{self.home}/{self.pack}", offset, size, digest)
        path_in_module = folder.split("/", 4)[4]  # what follows rsync://host/module/
        return Place(f"{self.home}/files/{path_in_module}{name}", 0, size, digest)


def _differences(old: Folders, new: Folders) -> Iterator[_Change]:
    for folder in old.keys() | new.keys():
        before, after = old.get(folder, {}), new.get(folder, {})
        for name, entry in after.items():
            if tuple(before.get(name, ())) != tuple(entry):  # JSON has made lists of them
                yield folder, name, entry
        yield from ((folder, name, None) for name in before.keys() - after.keys())


def _is_json(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True
