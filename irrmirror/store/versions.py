"""Every version of every object, readable as of any sequence number."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    Text,
    and_,
    bindparam,
    exists,
    func,
    select,
    true,
)
from sqlalchemy.dialects.postgresql import ARRAY

from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import Record
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.versions import Version
from irrmirror.store import rows
from irrmirror.store.database import driver_of, fetch
from irrmirror.store.rows import Standing
from irrmirror.store.sources import SourceState
from irrmirror.store.tables import log, snapshots, versions


@dataclass(frozen=True, slots=True)
class NewVersion:
    """A version that is about to be written."""

    record: Record
    sequence: int
    serial: int
    ordinal: int
    integrity: Integrity
    existed: bool
    deleted: bool
    standing: Standing | None = None


@dataclass(frozen=True, slots=True)
class HistoryEntry:
    """One version in an object's history. A deletion has no text."""

    sequence: int
    timestamp: datetime
    from_snapshot: bool
    integrity: str
    text: bytes | None


class Row(NamedTuple):
    """A version just as it is stored."""

    class_name: str
    key: str
    sequence: int
    serial: int | None
    integrity: str
    checksum: int
    block: bytes | None
    refs: list[str] | None
    text: bytes | None
    standing: str | None

    @property
    def id(self) -> ObjectId:
        return ObjectId(self.class_name, self.key)


_ROWS_PER_WRITE = 100
_ROWS = (
    select(*(versions.c[name] for name in Row._fields))
    .where(versions.c.source_id == bindparam("source_id"))
    .execution_options(yield_per=1000)
)
# These two are on every transaction's way. As loops over the keys, they leave the planner no
# choice that could go wrong while a source outgrows its statistics.
_NEWEST = """
    LATERAL (SELECT sequence, integrity, standing, text FROM versions
             WHERE source_id = {id} AND class_name = wanted.class_name AND key = wanted.key
               AND sequence <= %(at)s::numeric {visible} ORDER BY sequence DESC LIMIT 1) AS newest
    WHERE text IS NOT NULL
"""
# A snapshot says what there is, so a marked version that it has left in place counts.
_NOT_MARKED = """
    AND (standing IS DISTINCT FROM 'marked' OR sequence < (
        SELECT max(sequence) FROM snapshots WHERE source_id = {id} AND sequence <= %(at)s::numeric))
"""
_AS_OF = f"""
    SELECT class_name, key, newest.*
    FROM unnest(string_to_array(%(classes)s, ','), string_to_array(%(keys)s, ','))
         AS wanted (class_name, key), {_NEWEST}
"""
_IN_BLOCKS = f"""
    SELECT wanted.*, newest.*
    FROM unnest(%(classes)s::text[], %(blocks)s::bytea[], %(widths)s::integer[])
         AS sought (class_name, blocks, width),
         generate_series(1, length(blocks), width) AS place,
    LATERAL (SELECT block, class_name, key FROM versions
             WHERE source_id = {{id}} AND class_name = sought.class_name
               AND block = substr(blocks, place, width) OFFSET 0) AS wanted, {_NEWEST}
"""

_IDS = (
    select(versions.c.class_name, versions.c.key)
    .where(versions.c.source_id == bindparam("source_id"), versions.c.sequence <= bindparam("at"))
    .distinct()
)
_OF_CLASS = _IDS.where(versions.c.class_name == bindparam("class_name"))
_BETWEEN_BLOCKS = _OF_CLASS.where(versions.c.block.between(bindparam("first"), bindparam("last")))
_REFERRING = _IDS.where(versions.c.refs.overlap(bindparam("references", type_=ARRAY(Text))))
_later = versions.alias("later")
_is_later_version = and_(
    *(_later.c[name] == versions.c[name] for name in ("source_id", "class_name", "key")),
    _later.c.sequence > versions.c.sequence,
)


def as_of(
    connection: Connection,
    source: SourceState,
    ids: Collection[ObjectId],
    at: int,
    with_marked: bool = True,
) -> dict[ObjectId, Version]:
    """Return those of `ids` that existed at sequence number `at`.

    Without `with_marked`, versions that failed transactions wrote are passed over.
    """
    # No object has a key with a comma, which spares us the driver's slow way with arrays.
    wanted = [object_id for object_id in ids if "," not in object_id.key]
    if not wanted:
        return {}
    classes, keys = map(",".join, zip(*wanted, strict=True))
    where = {"classes": classes, "keys": keys, "at": at}
    results = fetch(connection, _for_source(_AS_OF, source.id, with_marked), where)
    return {version.id: version for version in (_version(source, *row) for row in results)}


def in_blocks(
    connection: Connection, source: SourceState, blocks: Mapping[str, Collection[bytes]], at: int
) -> list[tuple[bytes, Version]]:
    """Return each object that lies in one of the blocks listed for its class, with that block.

    It is for verdicts, so marked versions are passed over. A class's blocks have one width.
    """
    wanted = {name: class_blocks for name, class_blocks in blocks.items() if class_blocks}
    if not wanted:
        return []
    where = {
        "classes": list(wanted),
        "blocks": [b"".join(sorted(class_blocks)) for class_blocks in wanted.values()],
        "widths": [len(next(iter(class_blocks))) for class_blocks in wanted.values()],
        "at": at,
    }
    results = fetch(connection, _for_source(_IN_BLOCKS, source.id, with_marked=False), where)
    return [(block, _version(source, *row)) for block, *row in results]


@lru_cache(maxsize=256)
def _for_source(statement: str, source_id: int, with_marked: bool) -> str:
    visible = "" if with_marked else _NOT_MARKED.format(id=source_id)
    return statement.format(id=source_id, visible=visible)


def _version(
    source: SourceState,
    class_name: str,
    key: str,
    sequence: Decimal,
    integrity: str,
    standing: str | None,
    text: bytes,
) -> Version:
    object_id, level = ObjectId(class_name, key), Integrity(integrity)
    is_doubtful = level is not Integrity.AUTHORIZED and standing != Standing.PROTECTED
    return Version(source.name, object_id, RpslObject(text), int(sequence), level, is_doubtful)


def _candidate_ids(
    connection: Connection, statement: Select[str, str], **parameters: object
) -> list[ObjectId]:
    """Return the objects that matched at some time up to `at`.

    The caller has to check whether they still do.
    """
    return sorted(ObjectId(*row) for row in connection.execute(statement, parameters))


def in_block_of(
    connection: Connection, source_id: int, class_name: str, span: Span, at: int
) -> list[ObjectId]:
    """Return the objects that lay in or inside the block of `span` at some time up to `at`."""
    ends = {"first": span.block, "last": span.last_block_within}
    return _candidate_ids(
        connection, _BETWEEN_BLOCKS, source_id=source_id, class_name=class_name, at=at, **ends
    )


def of_class(connection: Connection, source_id: int, class_name: str, at: int) -> list[ObjectId]:
    """Return the objects of a class that existed at some time up to `at`."""
    return _candidate_ids(connection, _OF_CLASS, source_id=source_id, class_name=class_name, at=at)


def referring(
    connection: Connection, source_id: int, references: Collection[str], at: int
) -> list[ObjectId]:
    """Return the objects that had any of these references at some time up to `at`."""
    return _candidate_ids(
        connection, _REFERRING, source_id=source_id, references=list(references), at=at
    )


def classes_of(connection: Connection, source_id: int) -> list[str]:
    """Return the classes of which the source has ever had an object."""
    ours = versions.c.source_id == source_id
    return [
        name
        for name in sorted(CLASSES)
        if connection.scalar(select(exists().where(ours, versions.c.class_name == name)))
    ]


def numbered_after(key: ColumnElement[str], start: str) -> ColumnElement[bool]:
    """Return the condition that a key goes on from `start` with a digit.

    It is written as a range, which the index can serve: `:` is the character after `9`.
    """
    return and_(key >= f"{start}0", key < f"{start}:")


def keys_beginning(
    connection: Connection, source_id: int, classes: Collection[str], start: str
) -> list[str]:
    """Return the keys that go on from `start` with a digit, of all objects past and present."""
    statement = select(versions.c.key).where(
        versions.c.source_id == source_id,
        versions.c.class_name.in_(classes),
        numbered_after(versions.c.key, start),
    )
    return list(connection.scalars(statement.distinct()))


def everything(
    connection: Connection, source_id: int, at: int
) -> Iterator[tuple[str, str, str, str | None, bytes]]:
    """Yield the class, key, integrity, standing and text of each object at `at`, in order."""
    row = versions.c
    statement = (
        select(row.class_name, row.key, row.integrity, row.standing, row.text)
        .where(*_current_conditions(source_id, at))
        .order_by(versions.c.class_name, versions.c.key)
        .execution_options(yield_per=1000)
    )
    yield from connection.execute(statement)


def count_at(connection: Connection, source_id: int, at: int) -> int:
    """Return the number of objects at sequence number `at`."""
    statement = select(func.count()).where(*_current_conditions(source_id, at))
    return connection.execute(statement).scalar_one()


def _current_conditions(source_id: int, at: int) -> tuple[ColumnElement[bool], ...]:
    return (
        versions.c.source_id == source_id,
        versions.c.sequence <= at,
        ~exists().where(_is_later_version, _later.c.sequence <= at),
        versions.c.text.is_not(None),
    )


def all_rows(connection: Connection, source_id: int) -> Iterator[Row]:
    """Yield every version. Those of one object come together, the oldest first."""
    statement = _ROWS.order_by(versions.c.class_name, versions.c.key, versions.c.sequence)
    return map(Row._make, connection.execute(statement, {"source_id": source_id}))


def written(connection: Connection, source_id: int, first: int, last: int) -> Iterator[Row]:
    """Yield the versions that changes wrote from sequence number `first` to `last`."""
    between = versions.c.serial.is_not(None), versions.c.sequence.between(first, last)
    return map(Row._make, connection.execute(_ROWS.where(*between), {"source_id": source_id}))


def append(connection: Connection, source_id: int, new: Sequence[NewVersion]) -> None:
    """Add versions to a source, in one COPY."""
    # A write for each row is slow. With one for all, the server would be idle while we encode.
    groups = (new[start : start + _ROWS_PER_WRITE] for start in range(0, len(new), _ROWS_PER_WRITE))
    data = (b"".join([_encoded_row(source_id, version) for version in group]) for group in groups)
    if new:
        copy_rows(connection, versions.name, data)


def _encoded_row(source_id: int, new: NewVersion) -> bytes:
    sequence = rows.sequence_field(new.sequence)
    return rows.row(
        source_id,
        sequence,
        new.ordinal,
        new.record,
        new.integrity,
        new.serial,
        new.existed,
        new.deleted,
        new.standing,
    )


def copy_rows(
    connection: Connection, table: str, data: Iterable[bytes], freeze: bool = False
) -> int:
    """COPY encoded rows into a table, and return their number.

    `freeze` is for a table that was made in this transaction.
    """
    columns = ", ".join(versions.c.keys())
    with driver_of(connection).cursor() as cursor:
        statement = f"COPY {table} ({columns}) FROM STDIN (FORMAT BINARY, FREEZE {freeze})"
        with cursor.copy(statement) as copy:
            for piece in chain([rows.HEADER], data, [rows.TRAILER]):
                copy.write(piece)
        return int(cursor.rowcount)


def history(
    connection: Connection,
    source_id: int,
    object_id: ObjectId,
    until: int | None = None,
    backwards: bool = False,
) -> Iterator[HistoryEntry]:
    """Yield an object's versions up to the number `until`, the oldest first unless `backwards`."""
    joined = versions
    for table in (log, snapshots):
        same = and_(table.c.source_id == source_id, table.c.sequence == versions.c.sequence)
        joined = joined.outerjoin(table, same)  # type: ignore[assignment]
    statement = (
        select(
            versions.c.sequence,
            func.coalesce(log.c.timestamp, snapshots.c.timestamp),
            snapshots.c.sequence.is_not(None),
            versions.c.integrity,
            versions.c.text,
        )
        .select_from(joined)
        .where(
            versions.c.source_id == source_id,
            versions.c.class_name == object_id.class_name,
            versions.c.key == object_id.key,
            true() if until is None else versions.c.sequence <= until,
        )
        .order_by(versions.c.sequence.desc() if backwards else versions.c.sequence)
        .execution_options(yield_per=20)
    )
    return (HistoryEntry(*row) for row in connection.execute(statement))
