"""Every step that a repository's keys have taken. A key's state is its last row."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, insert, select
from sqlalchemy.dialects.postgresql import distinct_on

from irrmirror.store import sources
from irrmirror.store.tables import key_events
from irrmirror.trust.anchors import Anchor, Basis, State
from irrmirror.trust.certificates import read_certificate

_row = key_events.c


class KeyEvent(NamedTuple):
    """One step of one key: when it was taken, and the key's state afterwards."""

    at: datetime
    sequence: int  # where the source stood
    anchor: Anchor


def current(connection: Connection, source_id: int) -> dict[str, Anchor]:
    """Return the present state of each key, by fingerprint, the oldest first.

    Keys that have fallen back to Start by themselves are left out.
    """
    last = (
        select(key_events)
        .where(_row.source_id == source_id)
        .ext(distinct_on(_row.fingerprint))
        .order_by(_row.fingerprint, _row.id.desc())
        .subquery()
    )
    matters = (last.c.state != State.START.value) | (last.c.basis == Basis.OPERATOR.value)
    rows = connection.execute(select(last).where(matters).order_by(last.c.since, last.c.id))
    return {row.fingerprint: _anchor(row) for row in rows}


def history(connection: Connection, source_id: int) -> list[KeyEvent]:
    statement = select(key_events).where(_row.source_id == source_id).order_by(_row.id)
    return [KeyEvent(row.at, row.sequence, _anchor(row)) for row in connection.execute(statement)]


def append(connection: Connection, source_id: int, events: Sequence[KeyEvent]) -> None:
    """Store the events, and make the last of them the source's `keys_version`."""
    rows = [
        {
            "source_id": source_id,
            "at": at,
            "sequence": sequence,
            "fingerprint": anchor.fingerprint,
            "state": anchor.state.value,
            "basis": anchor.basis.value,
            "since": anchor.since,
            "why": anchor.why,
            "certificate": anchor.certificate.binary,
            "offered": anchor.offered and anchor.offered.binary,
            "vouchers": sorted(anchor.vouchers),
            "absent_since": anchor.absent_since,
            "last_sequence": anchor.last_sequence,
        }
        for at, sequence, anchor in events
    ]
    statement = insert(key_events).returning(_row.id, sort_by_parameter_order=True)
    sources.change(connection, source_id, keys_version=max(connection.scalars(statement, rows)))


def _anchor(row: Row[Any]) -> Anchor:
    return Anchor(
        read_certificate(row.certificate),
        State(row.state),
        Basis(row.basis),
        row.since,
        row.why,
        row.offered and read_certificate(row.offered),
        frozenset(row.vouchers),
        row.absent_since,
        row.last_sequence,
    )
