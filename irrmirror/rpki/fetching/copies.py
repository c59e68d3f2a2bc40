"""A repository as it lies on the disk, whichever way it came."""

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

# By the URI of a folder, then by name: SHA-256 in hexadecimal, size, and where it is in the pack.
# A copy without a pack has a tree of files, and the last number is a file's date.
Listing = dict[str, tuple[str, int, int]]
Folders = dict[str, Listing]

_Change = tuple[str, str, tuple[str, int, int] | None]

_FORMAT = 1
_REWRITTEN_BELOW_BYTES = 64 << 10


class DamagedError(IrrmirrorError):
    """The disk has not given back what was written."""


class Place(NamedTuple):
    path: str
    offset: int
    size: int
    digest: str

    def read(self) -> bytes:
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
    home: Path
    folders: Folders = field(default_factory=dict)
    pack: str | None = None
    state: dict[str, Any] = field(default_factory=dict)  # the transport's own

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
        """Return False if it is time to write the index anew."""
        index, before = self.home / "index.json", Copy.load(self.home)
        if before.pack != self.pack or not before.folders:
            return False
        changes = list(_differences(before.folders, self.folders))
        line = json.dumps({"state": self.state, "changes": changes}).encode()
        first, has_more, amendments = index.read_bytes().partition(b"\n")
        is_torn = bool(has_more) and not _is_json(amendments.rpartition(b"\n")[2])
        if is_torn or len(amendments) + len(line) > len(first):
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
            elif listing.pop(name) and not listing:
                del self.folders[folder]

    def totals(self) -> tuple[int, int]:
        sizes = [entry[1] for listing in self.folders.values() for entry in listing.values()]
        return len(sizes), sum(sizes)

    def place(self, folder: str, name: str) -> Place:
        digest, size, offset = self.folders[folder][name]
        if self.pack:
            return Place(f"{self.home}/{self.pack}", offset, size, digest)
        return Place(f"{self.home}/files/{folder.split('/', 4)[4]}{name}", 0, size, digest)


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
