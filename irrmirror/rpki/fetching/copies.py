"""A repository as it lies on the disk, whichever way it came."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from irrmirror.durable import replacing
from irrmirror.errors import IrrmirrorError

# By the URI of a folder, then by name: SHA-256 in hexadecimal, size, and where it is in the pack.
# A copy without a pack has a tree of files, and the last number is a file's date.
Listing = dict[str, tuple[str, int, int]]
Folders = dict[str, Listing]

_FORMAT = 1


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
        """An empty one, if there is none that can be read."""
        try:
            stored = json.loads((home / "index.json").read_bytes())
            if stored.pop("format") == _FORMAT:
                return cls(home, **stored)
        except (AttributeError, KeyError, OSError, TypeError, ValueError):
            pass
        return cls(home)

    def save(self) -> None:
        """This is what commits a fetch."""
        stored = {
            "format": _FORMAT,
            "pack": self.pack,
            "state": self.state,
            "folders": self.folders,
        }
        with replacing(self.home / "index.json") as file:
            file.write(json.dumps(stored).encode())

    def totals(self) -> tuple[int, int]:
        sizes = [entry[1] for listing in self.folders.values() for entry in listing.values()]
        return len(sizes), sum(sizes)

    def place(self, folder: str, name: str) -> Place:
        digest, size, offset = self.folders[folder][name]
        if self.pack:
            return Place(f"{self.home}/{self.pack}", offset, size, digest)
        return Place(f"{self.home}/files/{folder.split('/', 4)[4]}{name}", 0, size, digest)
