"""Transactions whose origin signature holds, and whose turn has not come."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection, Table, and_, bindparam, delete, func, or_, select
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store.pages import page_of
from irrmirror.store.tables import Unsigned64, held
from irrmirror.wire.envelope import Envelope, open_envelope


class Signed(NamedTuple):
    """A transaction whose signature has been accepted."""

    envelope: Envelope
    signer: str | None = None  # the fingerprint of the repository's key, if that was checked
    held_since: datetime | None = None


@dataclass(frozen=True, slots=True)
class Holding:
    """How many transactions a source holds, and where the first gap among them is."""

    count: int = 0
    first: int | None = None
    run_end: int | None = None  # where the unbroken run from `first` ends
    resumes: int | None = None  # the next one held after that


_OF_SOURCE = held.c.source_id == bindparam("source_id")
_PAGE = page_of(held, held.c.text).add_columns(held.c.signer, held.c.received_at)
_new = insert(held)
_ADD = _new.on_conflict_do_update(
    index_elements=list(held.primary_key),
    set_={"text": _new.excluded.text, "signer": _new.excluded.signer},
    where=held.c.digest == _new.excluded.digest,
)
_RELEASE = delete(held).where(_OF_SOURCE, held.c.sequence <= bindparam("through"))
_following = func.lead(held.c.sequence, type_=Unsigned64).over(
    partition_by=held.c.source_id, order_by=held.c.sequence
)
_steps = select(held.c.source_id, held.c.sequence, _following.label("following")).subquery()
_breaks = _steps.c.following.is_distinct_from(_steps.c.sequence + 1)
_SUMMARY = select(
    _steps.c.source_id,
    func.count(),
    func.min(_steps.c.sequence),
    func.min(_steps.c.sequence).filter(_breaks),
    func.min(_steps.c.following).filter(_breaks),
).group_by(_steps.c.source_id)


def add(connection: Connection, source_id: int, arrivals: Sequence[Signed]) -> None:
    """Hold transactions. Where a different one holds the number already, that one stays."""
    connection.execute(_ADD, as_rows(source_id, arrivals))


def as_rows(source_id: int, arrivals: Sequence[Signed]) -> list[dict[str, object]]:
    """Return transactions as rows for the table `held` or `unvouched`."""
    return [
        {
            "source_id": source_id,
            "sequence": envelope.label.sequence,
            "digest": envelope.digest,
            "text": envelope.text,
            "signer": signer,
            "received_at": datetime.now(UTC),
        }
        for envelope, signer, _ in arrivals
    ]


def trim(connection: Connection, source_id: int, count: int, size: int, table: Table = held) -> int:
    """Keep at most `count` transactions and `size` bytes. Return how many were deleted.

    Those that are furthest from their turn go first.
    """
    row = table.c
    ranked = (
        select(
            row.sequence,
            func.row_number().over(order_by=row.sequence).label("place"),
            func.sum(func.octet_length(row.text)).over(order_by=row.sequence).label("size"),
        )
        .where(row.source_id == source_id)
        .subquery()
    )
    over = or_(ranked.c.place > count, ranked.c.size > size)
    first_over = select(func.min(ranked.c.sequence)).where(over).scalar_subquery()
    statement = delete(table).where(row.source_id == source_id, row.sequence >= first_over)
    return connection.execute(statement).rowcount


def page(
    connection: Connection, source_id: int, first: int, count: int, size: int
) -> dict[int, Signed]:
    """Return those held of the `count` numbers from `first`, up to about `size` bytes."""
    last = first + count - 1
    limits = {"source_id": source_id, "first": first, "last": last, "count": count, "size": size}
    rows = connection.execute(_PAGE, limits)
    return {
        row.sequence: Signed(open_envelope(row.text), row.signer, row.received_at) for row in rows
    }


def disown(
    connection: Connection, source_id: int, trusted: Collection[str], last: Mapping[str, int]
) -> int | None:
    """Keep only what `trusted` keys have signed, and others up to their `last` number.

    Return the lowest number that was deleted.
    """
    row = held.c
    in_time = (and_(row.signer == signer, row.sequence <= at) for signer, at in last.items())
    kept = or_(row.signer.is_(None), row.signer.in_(trusted), *in_time)
    statement = delete(held).where(row.source_id == source_id, ~kept).returning(row.sequence)
    return min(connection.scalars(statement), default=None)


def highest(connection: Connection, source_id: int) -> int:
    """Return the highest sequence number that is held, or 0."""
    statement = select(func.max(held.c.sequence)).where(held.c.source_id == source_id)
    return int(connection.scalar(statement) or 0)


def release(connection: Connection, source_id: int, through: int) -> None:
    """Delete the held transactions up to and including the number `through`."""
    connection.execute(_RELEASE, {"source_id": source_id, "through": through})


def summary(connection: Connection) -> dict[int, Holding]:
    """Return what each source holds, by source id. Those that hold nothing are left out."""
    return {source_id: Holding(*rest) for source_id, *rest in connection.execute(_SUMMARY)}


def first_sequences(connection: Connection, source_id: int, count: int) -> list[int]:
    ours = select(held.c.sequence).where(held.c.source_id == source_id)
    return list(connection.scalars(ours.order_by(held.c.sequence).limit(count)))
