"""Finds the files that make up each source's snapshot."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from irrmirror.errors import IrrmirrorError
from irrmirror.wire.values import REPOSITORY_NAME

_FILE = re.compile(
    rf"({REPOSITORY_NAME.pattern})\.(transaction-label|db|[a-z0-9-]+\.db)(\.gz)?",
    re.IGNORECASE | re.ASCII,
)


class SnapshotError(IrrmirrorError):
    """A snapshot cannot be imported or exported."""


@dataclass(frozen=True, slots=True)
class SnapshotSet:
    """The files in a folder that belong to one source's snapshot."""

    source: str
    parts: dict[str, Path]  # "transaction-label", "db", "route.db" and so on

    @property
    def label(self) -> Path:
        if "transaction-label" not in self.parts:
            raise SnapshotError(f"{self.source}.transaction-label is missing")
        return self.parts["transaction-label"]

    @property
    def data(self) -> list[Path]:
        """The files of objects: X.db, which holds everything, or else those of single classes."""
        if "db" in self.parts:
            return [self.parts["db"]]
        per_class = sorted(path for part, path in self.parts.items() if part.endswith(".db"))
        if not per_class:
            raise SnapshotError(f"{self.source}.db is missing")
        return per_class


def find_sets(folder: Path) -> dict[str, SnapshotSet]:
    """Return the snapshot files in a folder, by source."""
    try:
        paths = sorted(folder.iterdir())  # the plain form of a file comes first, and is preferred
    except OSError as error:
        raise SnapshotError(f"cannot read the folder {folder}: {error.strerror}") from None
    parts_by_source: defaultdict[str, dict[str, Path]] = defaultdict(dict)
    for path in paths:
        if match := _FILE.fullmatch(path.name):
            parts_by_source[match[1].upper()].setdefault(match[2].lower(), path)
    return {source: SnapshotSet(source, parts) for source, parts in parts_by_source.items()}


def signatures_of(path: Path) -> list[Path]:
    """Return the signature files beside a file, whether their names include `.gz` or not."""
    plain = path.name[:-3] if path.name.lower().endswith(".gz") else path.name
    names = dict.fromkeys((f"{path.name}.sig", f"{plain}.sig", f"{plain}.gz.sig"))
    return [path.with_name(name) for name in names if path.with_name(name).is_file()]


def files_of(folder: Path, source: str) -> list[Path]:
    """Return every file of a source's snapshot, in whatever form, with the signatures."""
    matches = ((path, _FILE.fullmatch(path.name.removesuffix(".sig"))) for path in folder.iterdir())
    return [path for path, match in matches if match and match[1] == source]
