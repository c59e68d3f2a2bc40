"""The transaction log: what arrived, and our verdict on it."""

import json
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, NamedTuple

from psycopg.adapt import PyFormat
from sqlalchemy import (
    Connection,
    any_,
    bindparam,
    exists,
    extract,
    func,
    select,
    union_all,
    update,
)
from sqlalchemy.dialects.postgresql import ARRAY

from irrmirror.authorization import RULES_VERSION
from irrmirror.store.database import driver_of
from irrmirror.store.pages import page_of
from irrmirror.store.rows import text_array
from irrmirror.store.sources import SourceState
from irrmirror.store.tables import Unsigned64, held, log, of_source, snapshots


class Outcome(StrEnum):
    """What was done with a transaction."""

    APPLIED = "applied"
    REJECTED = "rejected"  # failed, and none of it applied
    MARKED = "marked"  # failed, and applied as auth-failed
    SKIPPED = "skipped"  # failed, halted the source, and was passed over by the operator


class Entry(NamedTuple):
    """One transaction in the log, with our verdict. The fields are those of `tables.log`."""

    sequence: int
    timestamp: datetime
    processed_at: datetime
    digest: bytes
    submission: bytes | None
    outcome: str
    integrity: str
    reason: str
    details: dict[str, Any]
    maintainers: list[str]
    text: bytes
    countersignature: bytes
    time: datetime | None = None  # at which it was judged, if that is not its label's timestamp
    signed_at: datetime | None = None  # the submitter's timestamp
    signer: str | None = None
    rules: int = RULES_VERSION

    @property
    def passed(self) -> bool:
        return self.outcome == Outcome.APPLIED


# The fields of an `Entry`, in order, with the type as which the driver is to encode each.
_COPY_TYPES = {
    "sequence": "numeric",
    "timestamp": "timestamptz",
    "processed_at": "timestamptz",
    "digest": "bytea",
    "submission": "bytea",
    "outcome": "text",
    "integrity": "text",
    "reason": "text",
    "details": "text",
    "maintainers": "bytea",
    "text": "bytea",
    "countersignature": "bytea",
    "time": "timestamptz",
    "signed_at": "timestamptz",
    "signer": "text",
    "rules": "int2",
}
_encode_json = json.JSONEncoder(check_circular=False).encode

_OF_SOURCE = of_source(log)
_NUMBERS = any_(bindparam("sequences", type_=ARRAY(Unsigned64)))
_ENTRIES = select(*(column for column in log.c if column.name != "source_id")).where(_OF_SOURCE)
_PAGE = page_of(log, log.c.text.concat(log.c.countersignature))
_DIGESTS = union_all(
    *(
        select(table.c.sequence, table.c.digest).where(
            of_source(table), table.c.sequence == _NUMBERS
        )
        for table in (held, log)
    )
)
_TIMESTAMP = select(log.c.timestamp).where(_OF_SOURCE, log.c.sequence == bindparam("sequence"))
_VERDICTS = select(log.c.sequence, log.c.outcome, log.c.reason).where(
    _OF_SOURCE, log.c.sequence == _NUMBERS
)


def append(connection: Connection, source_id: int, entries: Sequence[Entry]) -> None:
    """Add entries to a source's log, in one COPY."""
    statement = f"COPY log (source_id, {', '.join(_COPY_TYPES)}) FROM STDIN (FORMAT BINARY)"
    cursor = driver_of(connection).cursor()
    # For a named type, the driver would choose its slow encoder of bytes, the one in Python.
    cursor.adapters.register_dumper(None, cursor.adapters.get_dumper(bytes, PyFormat.BINARY))
    with cursor.copy(statement) as copy:
        copy.set_types(["int4", *_COPY_TYPES.values()])
        for entry in entries:
            # Fields 8 and 9 are encoded here, which is quicker than the driver's way.
            details, names = _encode_json(entry.details), text_array(entry.maintainers)
            copy.write_row((source_id, *entry[:8], details, names, *entry[10:]))


def redate(connection: Connection, source_id: int, after: int, moment: datetime) -> None:
    """Set `processed_at` of the entries after the number `after`.

    This is for entries that take long to write: what counts is when they become visible.
    """
    ours = of_source(log, source_id), log.c.sequence > after
    connection.execute(update(log).where(*ours).values(processed_at=moment))


def sequence_at(connection: Connection, source_id: int, moment: datetime) -> int | None:
    """Return where the source stood at `moment` on this node, or None if it had not started."""
    by_entry = (
        select(log.c.sequence)
        .where(of_source(log, source_id), log.c.processed_at <= moment)
        .order_by(log.c.processed_at.desc(), log.c.sequence.desc())
        .limit(1)
    )
    by_snapshot = select(func.max(snapshots.c.sequence)).where(
        snapshots.c.source_id == source_id, snapshots.c.imported_at <= moment
    )
    sequences = (
        connection.execute(statement).scalar_one_or_none() for statement in (by_entry, by_snapshot)
    )
    return max((sequence for sequence in sequences if sequence is not None), default=None)


def read(connection: Connection, source_id: int, sequence: int) -> Entry | None:
    statement = _ENTRIES.where(log.c.sequence == sequence)
    row = connection.execute(statement, {"source_id": source_id}).mappings().first()
    return Entry(**row) if row else None


def entries(connection: Connection, source_id: int, first: int, last: int) -> list[Entry]:
    """Return the first few entries with numbers from `first` to `last`."""
    page = texts(connection, source_id, first, last, 500, 8 << 20)
    statement = _ENTRIES.where(log.c.sequence.between(first, page[-1][0] if page else 0))
    rows = connection.execute(statement.order_by(log.c.sequence), {"source_id": source_id})
    return [Entry(**row) for row in rows.mappings()]


def last_moved(connection: Connection, source_id: int) -> datetime | None:
    """Return when this node last took in a transaction or snapshot of the source."""
    latest = (
        select(func.max(column)).where(column.table.c.source_id == source_id).scalar_subquery()
        for column in (log.c.processed_at, snapshots.c.imported_at)
    )
    moment: datetime | None = connection.scalar(select(func.greatest(*latest)))
    return moment


def listing(
    connection: Connection,
    source: SourceState,
    *,
    first: int | None,
    count: int,
    failed_only: bool,
    with_details: bool = False,
) -> Iterator[dict[str, Any]]:
    """Yield entries without texts: `count` of them from `first`, or else the last `count`."""
    names = ["sequence", "timestamp", "processed_at", "outcome", "integrity", "reason"]
    if with_details:
        names.append("details")
    chosen = select(*(log.c[name] for name in names)).where(
        log.c.source_id == source.id, log.c.sequence > source.pruned
    )
    if failed_only:
        chosen = chosen.where(log.c.outcome != Outcome.APPLIED.value)
    if first is None:
        chosen = chosen.order_by(log.c.sequence.desc())
    else:
        chosen = chosen.where(log.c.sequence >= first).order_by(log.c.sequence)
    page = chosen.limit(count).subquery()
    in_order = select(page).order_by(page.c.sequence).execution_options(yield_per=1000)
    return (dict(row) for row in connection.execute(in_order).mappings())


def counts_by_period(
    connection: Connection, source_ids: Collection[int], since: datetime, step: timedelta
) -> list[tuple[int, str, int]]:
    """Count entries by period and outcome. Return (period's number, outcome, count) for each."""
    period = func.floor(extract("epoch", log.c.processed_at - since) / step.total_seconds())
    statement = (
        select(period.label("period"), log.c.outcome, func.count())
        .where(log.c.source_id.in_(source_ids), log.c.processed_at >= since)
        .group_by("period", log.c.outcome)
    )
    return [
        (int(number), outcome, count) for number, outcome, count in connection.execute(statement)
    ]


def texts(
    connection: Connection, source_id: int, first: int, last: int, count: int, size: int
) -> list[tuple[int, bytes]]:
    """Return one page of what we pass on: each text that arrived, and our countersignature."""
    limits = {"source_id": source_id, "first": first, "last": last, "count": count, "size": size}
    return [(sequence, text) for sequence, text in connection.execute(_PAGE, limits)]


def known_digests(
    connection: Connection, source_id: int, sequences: Collection[int]
) -> dict[int, bytes]:
    """Return the digests of those of `sequences` that are processed or held."""
    rows = connection.execute(_DIGESTS, {"source_id": source_id, "sequences": list(sequences)})
    return {row.sequence: row.digest for row in rows}


def timestamp(connection: Connection, source_id: int, sequence: int) -> datetime | None:
    """Return the timestamp in a transaction's label, or None if it is not in the log."""
    where = {"source_id": source_id, "sequence": sequence}
    return connection.execute(_TIMESTAMP, where).scalar_one_or_none()


def processed_at(connection: Connection, source_id: int, sequence: int) -> datetime | None:
    entry = of_source(log, source_id), log.c.sequence == sequence
    return connection.execute(select(log.c.processed_at).where(*entry)).scalar_one_or_none()


def has_marked(connection: Connection, source_id: int) -> bool:
    """Whether any of the source's transactions failed, and was applied as auth-failed."""
    marked = log.c.outcome != Outcome.APPLIED.value, log.c.outcome == Outcome.MARKED.value
    return bool(connection.scalar(select(exists().where(log.c.source_id == source_id, *marked))))


def verdicts(
    connection: Connection, source_id: int, sequences: Collection[int]
) -> dict[int, str | None]:
    """Return, for those of `sequences` in the log, why each failed, or None if it passed."""
    rows = connection.execute(_VERDICTS, {"source_id": source_id, "sequences": list(sequences)})
    return {row.sequence: None if row.outcome == Outcome.APPLIED else row.reason for row in rows}
