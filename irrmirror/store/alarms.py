"""What a person has to look at, and the evidence of forks."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, exists, func, select, update
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store.tables import alarms, forks
from irrmirror.wire.envelope import Envelope

MAX_FORKS = 100  # kept for one source


@dataclass(frozen=True, slots=True)
class Alarm:
    """Something about a source's transaction that the operator should look at."""

    kind: str
    sequence: int
    message: str
    raised_at: datetime


_COLUMNS = select(*(alarms.c[name] for name in Alarm.__slots__))


def raise_alarm(
    connection: Connection, source_id: int, sequence: int, kind: str, message: str
) -> bool:
    """Record an alarm. Return False if it was there already."""
    values = {"source_id": source_id, "sequence": sequence, "kind": kind, "message": message}
    statement = insert(alarms).values(values).on_conflict_do_nothing().returning(alarms.c.kind)
    return connection.scalar(statement) is not None


def unacknowledged(connection: Connection, source_id: int, most: int = 20) -> list[Alarm]:
    statement = _COLUMNS.where(alarms.c.source_id == source_id, alarms.c.acknowledged_at.is_(None))
    rows = connection.execute(statement.order_by(alarms.c.sequence).limit(most))
    return [Alarm(*row) for row in rows]


def about(connection: Connection, source_id: int, sequence: int) -> list[Alarm]:
    """Return the alarms about one sequence number, acknowledged or not."""
    statement = _COLUMNS.where(alarms.c.source_id == source_id, alarms.c.sequence == sequence)
    return [Alarm(*row) for row in connection.execute(statement)]


def is_raised(connection: Connection, source_id: int, kind: str) -> bool:
    """Whether the source has an alarm of this kind that nobody has acknowledged."""
    raised = alarms.c.source_id == source_id, alarms.c.acknowledged_at.is_(None)
    return bool(connection.scalar(select(exists().where(*raised, alarms.c.kind == kind))))


def withdraw(connection: Connection, source_id: int, kind: str) -> None:
    """Delete the source's alarms of this kind."""
    connection.execute(delete(alarms).where(alarms.c.source_id == source_id, alarms.c.kind == kind))


def acknowledge(connection: Connection, source_id: int) -> int:
    """Mark all of the source's alarms as seen. Return how many were new."""
    raised = alarms.c.source_id == source_id, alarms.c.acknowledged_at.is_(None)
    statement = update(alarms).where(*raised).values(acknowledged_at=func.now())
    return connection.execute(statement).rowcount


def keep_fork(connection: Connection, source_id: int, envelope: Envelope) -> None:
    """Keep a conflicting transaction as evidence, unless MAX_FORKS are kept already."""
    if count_forks(connection, source_id) < MAX_FORKS:
        statement = insert(forks).values(
            source_id=source_id,
            sequence=envelope.label.sequence,
            digest=envelope.digest,
            text=envelope.text,
        )
        connection.execute(statement.on_conflict_do_nothing())


def count_forks(connection: Connection, source_id: int) -> int:
    return connection.execute(
        select(func.count()).where(forks.c.source_id == source_id)
    ).scalar_one()


def first_fork(connection: Connection, source_id: int) -> int | None:
    """Return the lowest sequence number for which a fork is kept, if any."""
    lowest = select(func.min(forks.c.sequence)).where(forks.c.source_id == source_id)
    return None if (sequence := connection.scalar(lowest)) is None else int(sequence)


def fork_texts(connection: Connection, source_id: int, sequence: int) -> list[bytes]:
    """Return the conflicting transactions kept for one number, in order of arrival."""
    chosen = forks.c.source_id == source_id, forks.c.sequence == sequence
    return list(
        connection.scalars(select(forks.c.text).where(*chosen).order_by(forks.c.received_at))
    )
