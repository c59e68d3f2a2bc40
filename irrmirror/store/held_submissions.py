"""Submissions that wait for an expired repository. Their passwords are not kept."""

from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store.tables import held_submissions

_row = held_submissions.c


class HeldSubmission(NamedTuple):
    """A waiting submission. `proofs` are digests of the hashes that its passwords matched."""

    received_at: datetime
    text: bytes
    proofs: Collection[str]


def add(connection: Connection, source_id: int, digest: bytes, held: HeldSubmission) -> None:
    values = held._asdict() | {
        "source_id": source_id,
        "digest": digest,
        "proofs": sorted(held.proofs),
    }
    connection.execute(insert(held_submissions).values(values).on_conflict_do_nothing())


def remove(connection: Connection, source_id: int, digest: bytes) -> None:
    connection.execute(
        delete(held_submissions).where(_row.source_id == source_id, _row.digest == digest)
    )


def of_source(connection: Connection, source_id: int) -> list[HeldSubmission]:
    """Return a source's waiting submissions, the oldest first."""
    statement = select(_row.received_at, _row.text, _row.proofs).where(_row.source_id == source_id)
    return [
        HeldSubmission(*row) for row in connection.execute(statement.order_by(_row.received_at))
    ]


def count_and_size(connection: Connection, source_id: int) -> tuple[int, int]:
    statement = select(func.count(), func.sum(func.octet_length(_row.text))).where(
        _row.source_id == source_id
    )
    count, size = connection.execute(statement).one()
    return count, size or 0
