"""Loads a whole source: COPY into a fresh table, indexes afterwards, then one switch.

It all happens inside the caller's transaction, so a failure or a kill leaves nothing behind.
"""

import secrets
from collections.abc import Collection, Iterable, Iterator
from dataclasses import asdict
from decimal import Decimal

from sqlalchemy import Connection, MetaData, delete, func, select, text
from sqlalchemy.schema import CreateIndex, CreateTable

from irrmirror.rpsl.keys import ObjectId
from irrmirror.store import inventories, sources, tables
from irrmirror.store.sources import SourceState
from irrmirror.store.versions import copy_rows

_DROP_SUPERSEDED = """
    DELETE FROM {staged} AS earlier
    USING (SELECT class_name, key, max(ordinal) AS last FROM {staged}
           GROUP BY class_name, key HAVING count(*) > 1) AS repeated
    WHERE (earlier.class_name, earlier.key) = (repeated.class_name, repeated.key)
      AND earlier.ordinal < repeated.last
"""

_DIFFERENCE = """
    CREATE TEMPORARY TABLE {staged}_difference ON COMMIT DROP AS
    SELECT row_number() OVER (ORDER BY new.ordinal, class_name, key) AS place, class_name, key,
           coalesce(new.integrity, old.integrity) AS integrity,
           CASE WHEN old.text IS NULL THEN new.block END AS block, new.refs, new.text,
           new.standing,
           coalesce(new.checksum, length(old.integrity) >> 1) AS checksum,
           octet_length(coalesce(new.text, old.text)) AS length
    FROM {staged} AS new
    FULL JOIN (SELECT DISTINCT ON (class_name, key) class_name, key, integrity, text
               FROM versions WHERE source_id = {source_id}
               ORDER BY class_name DESC, key DESC, sequence DESC) AS old USING (class_name, key)
    WHERE new.text IS DISTINCT FROM old.text
       OR (new.integrity <> old.integrity AND old.text IS NOT NULL)
"""

_LEAVE_OUT = """
    DELETE FROM {staged}_difference WHERE (class_name, key) IN
        (SELECT * FROM unnest(CAST(:class_names AS text[]), CAST(:keys AS text[])))
"""

_APPEND_DIFFERENCE = """
    INSERT INTO versions
          (source_id, ordinal, checksum, sequence, serial,
           class_name, key, integrity, block, refs, text, standing)
    SELECT :source_id, place, checksum, :sequence, :serial + place,
           class_name, key, integrity, block, refs, text, standing
    FROM {staged}_difference
"""


class StagedSource:
    """A source's objects at one sequence number, in a table that is not yet part of the source.

    Fill it with `copy`. Then either `index` it and let it `become_the_source`, or `compare` it with
    the present and `append_difference`.
    """

    def __init__(self, connection: Connection, source_id: int, sequence: int) -> None:
        self._connection = connection
        self._source_id = source_id
        self._classes: set[str] = set()
        self._sequence = sequence
        self._name = f"versions_{source_id}_{secrets.token_hex(4)}"
        self._table = tables.versions_table(self._name, MetaData())
        connection.execute(CreateTable(self._table))
        self.objects = self.changed = 0

    def copy(self, data: Iterable[bytes]) -> None:
        """Add rows, which `rows.row` has encoded."""
        self.objects += copy_rows(self._connection, self._name, data, freeze=True)

    def drop_superseded(self) -> int:
        """Keep only the last of the objects that share a key. Return how many were dropped."""
        dropped = self._connection.execute(
            text(_DROP_SUPERSEDED.format(staged=self._name))
        ).rowcount
        self.objects -= dropped
        return dropped

    def index(self) -> None:
        """Create the indexes, and for a large table the planner's statistics."""
        for index in self._table.indexes:
            self._connection.execute(CreateIndex(index))
        if self.objects > 10_000:  # statistics of a small table would mislead as it grows
            # A small sample will do, since autovacuum soon takes a full one.
            self._connection.execute(text("SET LOCAL default_statistics_target = 20"))
            self._connection.execute(text(f"ANALYZE {self._name}"))

    def inventory(self) -> Iterator[bytes]:
        """Yield the staged objects as the lines of an inventory."""
        return inventories.lines_of(self._connection, self._name)

    def become_the_source(self) -> None:
        """Take the place of whatever versions the source had. Call `index` first."""
        partition = f"versions_{self._source_id}"
        if self._connection.scalar(select(func.to_regclass(partition))):
            self._connection.execute(text(f"DROP TABLE {partition}"))
        self._connection.execute(text(f"ALTER TABLE {self._name} RENAME TO {partition}"))
        attach = f"ATTACH PARTITION {partition} FOR VALUES IN ({self._source_id})"
        self._connection.execute(text(f"ALTER TABLE versions {attach}"))

    def compare(self, left_out: Collection[ObjectId] = ()) -> int:
        """Work out the difference from the present. Return how many objects it deletes.

        Objects in `left_out` are not part of the difference. The staged table is dropped.
        """
        self._connection.execute(
            text(_DIFFERENCE.format(staged=self._name, source_id=self._source_id))
        )
        if left_out:
            class_names, keys = map(list, zip(*left_out, strict=True))
            statement = text(_LEAVE_OUT.format(staged=self._name))
            self._connection.execute(statement, {"class_names": class_names, "keys": keys})
        classes = f"SELECT DISTINCT class_name FROM {self._name}"
        self._classes = set(self._connection.scalars(text(classes)))
        self._connection.execute(text(f"DROP TABLE {self._name}"))
        counts = f"SELECT count(*), count(*) - count(text) FROM {self._name}_difference"
        self.changed, deleted = self._connection.execute(text(counts)).one()
        return int(deleted)

    def emptied_classes(self, more_than: int) -> list[str]:
        """Return the classes that lose `more_than` so many objects, and keep none.

        Call `compare` first.
        """
        deleted = f"""
            SELECT class_name FROM {self._name}_difference WHERE text IS NULL
            GROUP BY class_name HAVING count(*) > :more_than
        """
        shrinking = self._connection.scalars(text(deleted), {"more_than": more_than})
        return sorted(set(shrinking) - self._classes)

    def difference(self) -> Iterator[tuple[ObjectId, bytes | None, int]]:
        """Yield each object that differs, with its text (None for a deletion) and its size.

        Call `compare` first.
        """
        statement = text(
            f"SELECT class_name, key, text, length FROM {self._name}_difference ORDER BY place"
        )
        for class_name, key, new, length in self._connection.execute(
            statement.execution_options(yield_per=200)
        ):
            yield ObjectId(class_name, key), new, length

    def append_difference(self, last_serial: int) -> None:
        """Add a version for each object that differs, all at one sequence number.

        Call `compare` first.
        """
        where = {
            "source_id": self._source_id,
            "sequence": Decimal(self._sequence),
            "serial": last_serial,
        }
        self._connection.execute(text(_APPEND_DIFFERENCE.format(staged=self._name)), where)


def start_empty(connection: Connection, source_id: int) -> None:
    """Give a source an empty partition of `versions`, in place of any that it had."""
    staged = StagedSource(connection, source_id, 0)
    staged.index()
    staged.become_the_source()


def forget_history(connection: Connection, source_id: int) -> None:
    """Delete a source's log, its snapshots and its waiting transactions, and reset its counters.

    Its keys and the evidence of forks stay. So do its versions, which `become_the_source` replaces.
    """
    history = tables.log, tables.dependencies, tables.snapshots, tables.snapshot_submissions
    for table in (*history, tables.held, tables.unvouched):
        connection.execute(delete(table).where(table.c.source_id == source_id))
    note = tables.notes.c
    connection.execute(
        delete(tables.notes).where(note.source_id == source_id, note.topic != "rules")
    )
    counters = "failed", "dropped", "highest_signed", "unvouched", "pruned", "pruned_serial"
    sources.change(connection, source_id, **dict.fromkeys(counters, 0))


def purge(connection: Connection, source: SourceState) -> None:
    """Delete a source's data.

    Its row stays, so that if it returns, its serials go on and its revoked keys stay revoked.
    """
    forget_history(connection, source.id)
    for table in (tables.private_objects, tables.held_submissions, tables.forks, tables.alarms):
        connection.execute(delete(table).where(table.c.source_id == source.id))
    connection.execute(text(f"DROP TABLE IF EXISTS versions_{source.id}"))
    serial = source.serial + 1
    blank = asdict(SourceState(source.name, source.id, serial=serial, base_serial=serial))
    del blank["keys_version"]
    sources.change(connection, blank.pop("id"), **blank)
