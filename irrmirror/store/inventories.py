"""Lists of a source's objects with their digests, kept in files, out of the database's reach.

One is taken from each snapshot while its signature is fresh, and one whenever history is pruned.
An audit starts from them.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection

from irrmirror.durable import private_folder, replacing
from irrmirror.store import notes
from irrmirror.store.database import copied_out
from irrmirror.store.sources import SourceState

_LINES = """
    SELECT class_name, key, integrity, encode(substr(sha256(text), 1, 16), 'hex')
    FROM {table} AS v WHERE text IS NOT NULL AND {condition} ORDER BY class_name, key
"""
_CURRENT = """
    source_id = {id} AND sequence <= {at} AND NOT EXISTS (
        SELECT FROM versions AS later
        WHERE later.source_id = {id} AND later.serial IS NOT NULL
          AND (later.class_name, later.key) = (v.class_name, v.key)
          AND later.sequence > v.sequence AND later.sequence <= {at})
"""


def lines(connection: Connection, source_id: int, at: int) -> Iterator[bytes]:
    """Yield a line for each object at `at`, in order: class, key, integrity and digest.

    There are tabs between the fields.
    """
    return lines_of(connection, "versions", _CURRENT.format(id=source_id, at=at))


def lines_of(connection: Connection, table: str, condition: str = "true") -> Iterator[bytes]:
    """Yield the inventory lines for the rows of `table` that meet an SQL condition."""
    connection.exec_driver_sql("SET LOCAL work_mem = '48MB'")
    return copied_out(connection, f"({_LINES.format(table=table, condition=condition)})")


@dataclass(frozen=True, slots=True)
class Inventories:
    """The inventory files in a state folder. A note in the database says which of them count."""

    state_dir: Path

    @property
    def folder(self) -> Path:
        return self.state_dir / "inventories"

    def take(self, connection: Connection, state: SourceState, at: int) -> None:
        """Write the inventory of a source at `at`. It counts once the caller commits."""
        digest, draft = hashlib.sha256(), private_folder(self.folder) / f"{state.name}.new"
        with replacing(draft) as file:
            file.writelines(lines(connection, state.id, at))
            file.seek(0)
            while piece := file.read(1 << 20):
                digest.update(piece)
        path = draft.replace(self.folder / f"{state.name}.{at}.{digest.hexdigest()[:16]}")
        names = notes.read(connection, state.id, "inventories") | {str(at): path.name}
        needed = {key: name for key, name in names.items() if int(key) >= state.pruned}
        notes.write(connection, state.id, "inventories", needed)

    def paths(self, connection: Connection, state: SourceState) -> dict[int, Path]:
        """Return the files of a source's inventories, by sequence number."""
        names = notes.read(connection, state.id, "inventories")
        return {int(at): self.folder / Path(name).name for at, name in names.items()}

    def tidy(self, connection: Connection, state: SourceState) -> None:
        """Remove the files that no longer count. The caller holds the source's lock."""
        for path in set(self.folder.glob(f"{state.name}.*.*")):
            if path not in self.paths(connection, state).values():
                path.unlink()
