"""What a source's earlier transactions mean for its next one, apart from the objects.

Each fact is read from the log, and for the time before the log from the summary of a snapshot.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import Connection, LargeBinary, any_, bindparam, func, select, union_all, update
from sqlalchemy.dialects.postgresql import ARRAY, insert

from irrmirror.store.tables import dependencies, log, of_source, snapshot_submissions, snapshots


@dataclass(frozen=True, slots=True)
class Summary:
    """What a snapshot says of the transactions before it."""

    time: datetime
    dependencies: dict[str, int] = field(default_factory=dict)  # the last number named of each
    activity: dict[str, datetime] = field(default_factory=dict)  # each maintainer's last
    vouches_for_keys: bool = True  # false if a key that no longer stands wrote the list of keys


class Carried(NamedTuple):
    """A submitted text that the source has carried, and may not carry again."""

    digest: bytes
    sequence: int
    signed_at: datetime


_TIME = func.coalesce(log.c.time, log.c.timestamp)
_DIGESTS = any_(bindparam("digests", type_=ARRAY(LargeBinary)))
_CARRIERS = union_all(
    *(
        select(digest, digest.table.c.sequence).where(of_source(digest.table), digest == _DIGESTS)
        for digest in (log.c.submission, snapshot_submissions.c.digest)
    )
)


def time_at(connection: Connection, source_id: int, sequence: int) -> datetime | None:
    """Return the source's time after a transaction, if its entry or a summary says it."""
    entry = of_source(log, source_id), log.c.sequence == sequence
    logged: datetime | None = connection.scalar(select(_TIME).where(*entry))
    if logged:
        return logged
    summary = of_snapshot(connection, source_id, sequence)
    return summary.time if summary else None


def time_of_source(connection: Connection, source_id: int, sequence: int) -> datetime | None:
    """Return what `time_at` does, or else the time in the label of that number's snapshot."""
    snapshot = snapshots.c.source_id == source_id, snapshots.c.sequence == sequence
    return time_at(connection, source_id, sequence) or connection.scalar(
        select(snapshots.c.timestamp).where(*snapshot)
    )


def signer_at(connection: Connection, source_id: int, sequence: int) -> str | None:
    """Return the key that signed a transaction or snapshot, if we have noted it."""
    signers = (
        select(column).where(
            of_source(column.table, source_id), column.table.c.sequence == sequence
        )
        for column in (log.c.signer, snapshots.c.signed_by)
    )
    return connection.scalar(union_all(*signers))


def carriers(
    connection: Connection, source_id: int, digests: Collection[bytes], at: int
) -> dict[bytes, int]:
    """Return the first transaction that carried each of these submitted texts, if one did."""
    rows = connection.execute(_CARRIERS, {"source_id": source_id, "digests": list(digests)})
    return {digest: sequence for digest, sequence in sorted(rows, reverse=True) if sequence <= at}


def carried_since(
    connection: Connection, source_id: int, at: int, signed_since: datetime
) -> Iterator[Carried]:
    """Yield the submitted texts carried up to `at` that were signed since `signed_since`."""
    # Entries of the first rules do not have the submitter's timestamp.
    signed_at = func.coalesce(log.c.signed_at, _TIME + timedelta(hours=1))
    logged = select(log.c.submission, log.c.sequence, signed_at).where(
        log.c.source_id == source_id,
        log.c.submission.is_not(None),
        log.c.sequence <= at,
        signed_at >= signed_since,
    )
    row = snapshot_submissions.c
    imported = select(row.digest, row.sequence, row.signed_at).where(
        row.source_id == source_id, row.sequence <= at, row.signed_at >= signed_since
    )
    statement = union_all(logged, imported).order_by("sequence")
    return map(Carried._make, connection.execute(statement.execution_options(yield_per=1000)))


def last_dependency(connection: Connection, source_id: int, on_source: str, at: int) -> int:
    """Return the number at which the source last depended on another, or 0."""
    claim = dependencies.c
    latest = (
        select(claim.on_sequence)
        .where(claim.source_id == source_id, claim.on_source == on_source, claim.sequence <= at)
        .order_by(claim.sequence.desc())
        .limit(1)
    )
    imported = (
        summary.dependencies.get(on_source, 0)
        for summary in _imported_summaries(connection, source_id, at)
    )
    return max([connection.scalar(latest) or 0, *imported])


def last_dependencies(connection: Connection, source_id: int, at: int) -> dict[str, int]:
    """Return `last_dependency` for each source that this one has depended on."""
    claim = dependencies.c
    logged = select(claim.on_source).where(claim.source_id == source_id, claim.sequence <= at)
    names = set(connection.scalars(logged.distinct()))
    for summary in _imported_summaries(connection, source_id, at):
        names.update(summary.dependencies)
    return {name: last_dependency(connection, source_id, name, at) for name in sorted(names)}


def last_active(
    connection: Connection, source_id: int, maintainer: str, at: int
) -> datetime | None:
    """Return the time of the last transaction that a maintainer allowed. It scans the log."""
    logged = select(func.max(_TIME)).where(
        log.c.source_id == source_id, log.c.sequence <= at, any_(log.c.maintainers) == maintainer
    )
    imported = (
        summary.activity.get(maintainer)
        for summary in _imported_summaries(connection, source_id, at)
    )
    return max(filter(None, [connection.scalar(logged), *imported]), default=None)


def active_since(
    connection: Connection, source_id: int, at: int, since: datetime
) -> dict[str, datetime]:
    """Return the time of each maintainer's last transaction, for those active since `since`."""
    name = func.unnest(log.c.maintainers).label("name")
    logged = (
        select(name, func.max(_TIME))
        .where(log.c.source_id == source_id, log.c.sequence <= at, since <= _TIME)
        .group_by("name")
    )
    activity = [(maintainer, moment) for maintainer, moment in connection.execute(logged)]
    for summary in _imported_summaries(connection, source_id, at):
        activity += summary.activity.items()
    return {maintainer: moment for maintainer, moment in sorted(activity) if moment >= since}


def add(
    connection: Connection,
    source_id: int,
    sequence: int,
    summary: Summary,
    carried: Iterable[Carried],
) -> None:
    """Keep the summary of the snapshot at `sequence`, which has been added already."""
    content = {
        "time": summary.time.isoformat(),
        "dependencies": summary.dependencies,
        "activity": {name: moment.isoformat() for name, moment in summary.activity.items()},
        "vouches_for_keys": summary.vouches_for_keys,
    }
    snapshot = snapshots.c.source_id == source_id, snapshots.c.sequence == sequence
    connection.execute(update(snapshots).where(*snapshot).values(summary=content))
    rows = ({"source_id": source_id} | submission._asdict() for submission in carried)
    while page := list(islice(rows, 5000)):
        connection.execute(insert(snapshot_submissions).on_conflict_do_nothing(), page)


def of_snapshot(connection: Connection, source_id: int, sequence: int) -> Summary | None:
    """Return the summary of the snapshot at `sequence`, if it came with one."""
    snapshot = snapshots.c.source_id == source_id, snapshots.c.sequence == sequence
    content = connection.scalar(select(snapshots.c.summary).where(*snapshot))
    return _parse_summary(content) if content else None


def _imported_summaries(connection: Connection, source_id: int, at: int) -> list[Summary]:
    reached = snapshots.c.source_id == source_id, snapshots.c.sequence <= at
    contents = connection.scalars(select(snapshots.c.summary).where(*reached))
    return [_parse_summary(content) for content in contents if content]


def _parse_summary(content: dict[str, Any]) -> Summary:
    return Summary(
        datetime.fromisoformat(content["time"]),
        content["dependencies"],
        {name: datetime.fromisoformat(text) for name, text in content["activity"].items()},
        content["vouches_for_keys"],
    )
