"""A source's versions in the order in which they were made. Each has a serial, as NRTM wants."""

from collections.abc import Collection, Iterator
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select, text

from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.versions import Version
from irrmirror.store.sources import SourceState
from irrmirror.store.tables import versions

_row, _earlier = versions.c, versions.alias("earlier").c
_OF_SOURCE = _row.source_id == bindparam("source_id"), _row.serial.is_not(None)
_last_text = (
    select(_earlier.text)
    .where(
        *(_earlier[name] == _row[name] for name in ("source_id", "class_name", "key")),
        _earlier.sequence < _row.sequence,
    )
    .order_by(_earlier.sequence.desc())
    .limit(1)
    .scalar_subquery()
)
_IN_RANGE = *_OF_SOURCE, _row.serial.between(bindparam("first"), bindparam("last"))
_PAGE = (
    select(
        _row.serial,
        _row.sequence,
        _row.class_name,
        _row.key,
        _row.text.is_(None),
        func.coalesce(_row.text, _last_text),
    )
    .where(*_IN_RANGE)
    .order_by(_row.serial)
)
_SIZES = (
    select(_row.serial, func.octet_length(_row.text))
    .where(*_IN_RANGE)
    .order_by(_row.serial)
    .limit(500)
)
_TOUCHED = (
    select(_row.class_name, _row.key)
    .where(*_OF_SOURCE, _row.sequence > bindparam("after"), _row.sequence <= bindparam("through"))
    .limit(bindparam("most"))
)
_PAGE_BYTES = 256 << 10


class Changed(NamedTuple):
    """One change to one object, as NRTM serves it."""

    serial: int
    sequence: int
    class_name: str
    key: str
    deleted: bool
    text: bytes  # for a deletion, what was deleted


def page(connection: Connection, source_id: int, first: int, last: int) -> list[Changed]:
    """Return the first few changes with serials from `first` to `last`."""
    where = {"source_id": source_id, "first": first, "last": last}
    room = _PAGE_BYTES
    for serial, size in connection.execute(_SIZES, where).all():
        where["last"] = serial
        room -= size or 0
        if room <= 0:
            break
    return [Changed(*row) for row in connection.execute(_PAGE, where)]


def touched(
    connection: Connection, source_id: int, after: int, through: int, most: int
) -> set[ObjectId] | None:
    """Return the objects that changed between two sequence numbers, or None if over `most` did.

    An object counts once for each time that it changed.
    """
    where = {"source_id": source_id, "after": after, "through": through, "most": most + 1}
    rows = connection.execute(_TOUCHED, where).all()
    return None if len(rows) > most else {ObjectId(*row) for row in rows}


def serial_at(connection: Connection, source: SourceState, sequence: int) -> int:
    """Return the serial that the source had reached at `sequence`."""
    if sequence == source.sequence:
        return source.serial
    statement = select(func.max(_row.serial)).where(*_OF_SOURCE, _row.sequence <= sequence)
    return max(connection.scalar(statement, {"source_id": source.id}) or 0, source.kept_after)


class Event(NamedTuple):
    """A transaction or a snapshot, by the objects that it changed."""

    source: str
    sequence: int
    time: datetime  # at which it took effect here
    maintainers: list[str]
    versions: dict[ObjectId, Version]  # for a deletion, what was deleted
    deleted: set[ObjectId]
    is_first: bool = False  # the source begins with it, and its objects are not listed

    def outcome(self) -> dict[ObjectId, Version | None]:
        """Return each object as it is afterwards, with None for a deleted one."""
        return {**self.versions, **dict.fromkeys(self.deleted)}


_EVENTS = text("""
    SELECT sequence, coalesce(log.processed_at, snapshots.imported_at),
           array_to_string(log.maintainers, ','), class_name, key, v.integrity, v.text IS NULL,
           coalesce(v.text, (SELECT text FROM versions
                             WHERE source_id = :id AND class_name = v.class_name AND key = v.key
                               AND sequence < v.sequence ORDER BY sequence DESC LIMIT 1), '')
    FROM versions AS v LEFT JOIN log USING (source_id, sequence)
                       LEFT JOIN snapshots USING (source_id, sequence)
    WHERE source_id = :id AND serial IS NOT NULL AND sequence > :after AND sequence <= :through
      AND class_name = ANY(:classes)
    ORDER BY sequence, serial
""").execution_options(yield_per=2000)
_BEGINNING = text("""
    SELECT sequence, imported_at FROM snapshots
    WHERE source_id = :id AND sequence > :after AND sequence <= :through AND follows IS NULL
""")


def timeline(
    connection: Connection, source: SourceState, after: int, through: int, classes: Collection[str]
) -> Iterator[Event]:
    """Yield, in order, the events between two sequence numbers that changed these classes."""
    where = {"id": source.id, "after": after, "through": through}
    for sequence, time in connection.execute(_BEGINNING, where).all():
        yield Event(source.name, int(sequence), time, [], {}, set(), is_first=True)
    rows = connection.execute(_EVENTS, where | {"classes": list(classes)})
    for (sequence, time, signers), group in groupby(rows, itemgetter(0, 1, 2)):
        maintainers = signers.split(",") if signers else []
        event = Event(source.name, int(sequence), time, maintainers, {}, set())
        for _, _, _, class_name, key, integrity, is_deleted, object_text in group:
            object_id, obj = ObjectId(class_name, key), RpslObject(object_text)
            version = Version(source.name, object_id, obj, event.sequence, Integrity(integrity))
            event.versions[object_id] = version
            if is_deleted:
                event.deleted.add(object_id)
        yield event
