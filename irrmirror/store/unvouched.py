"""Transactions under a key that is still in its hold-down.

They are kept apart from `held`, so that they take no number from one under a trusted key.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import ColumnElement, Connection, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store import held, sources
from irrmirror.store.held import Signed
from irrmirror.store.tables import held as held_table
from irrmirror.store.tables import unvouched

_row = unvouched.c


def add(
    connection: Connection, source_id: int, arrivals: Sequence[Signed], count: int, size: int
) -> None:
    """Keep transactions, up to `count` of them and `size` bytes for the source."""
    statement = insert(unvouched).on_conflict_do_nothing()
    connection.execute(statement, held.as_rows(source_id, arrivals))
    held.trim(connection, source_id, count, size, unvouched)
    _recount(connection, source_id)


def release(connection: Connection, source_id: int, through: int) -> None:
    """Delete the transactions up to and including the number `through`."""
    _remove(connection, source_id, _row.sequence <= through)


def keep_only(connection: Connection, source_id: int, signers: Collection[str]) -> None:
    """Delete the transactions that none of these keys has signed."""
    _remove(connection, source_id, _row.signer.not_in(signers))


def admit(connection: Connection, source_id: int, signers: Collection[str]) -> None:
    """Move the transactions that these keys have signed to `held`, now that they are trusted."""
    theirs = _row.signer.in_(signers)
    moved = select(unvouched).where(_row.source_id == source_id, theirs)
    statement = insert(held_table).from_select(unvouched.c.keys(), moved)
    connection.execute(statement.on_conflict_do_nothing())
    _remove(connection, source_id, theirs)


def first_by_signer(connection: Connection, source_id: int) -> dict[str, int]:
    """Return the lowest sequence number that waits under each key."""
    statement = select(_row.signer, func.min(_row.sequence)).where(_row.source_id == source_id)
    rows = connection.execute(statement.group_by(_row.signer).order_by(_row.signer))
    return {signer: int(sequence) for signer, sequence in rows}


def read(connection: Connection, source_id: int, sequence: int) -> tuple[str, bytes] | None:
    """Return the signer and the text of a transaction with this number, if there is one."""
    chosen = _row.source_id == source_id, _row.sequence == sequence
    row = connection.execute(select(_row.signer, _row.text).where(*chosen).limit(1)).first()
    return (row.signer, row.text) if row else None


def _remove(connection: Connection, source_id: int, which: ColumnElement[bool]) -> None:
    if connection.execute(delete(unvouched).where(_row.source_id == source_id, which)).rowcount:
        _recount(connection, source_id)


def _recount(connection: Connection, source_id: int) -> None:
    count = connection.scalar(select(func.count()).where(_row.source_id == source_id))
    sources.change(connection, source_id, unvouched=count)
