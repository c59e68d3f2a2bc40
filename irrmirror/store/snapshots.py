"""The snapshots that a source was loaded from. Each leaves a stretch of history unknown."""

from dataclasses import asdict, dataclass
from datetime import datetime

from sqlalchemy import Connection, bindparam, insert, select

from irrmirror.errors import IrrmirrorError
from irrmirror.store import summaries
from irrmirror.store.sources import SourceState
from irrmirror.store.tables import snapshots


@dataclass(frozen=True, slots=True)
class Snapshot:
    """An import of a source. `follows` is where the source stood before, if it had started."""

    sequence: int
    timestamp: datetime
    follows: int | None
    signed_by: str | None

    def hides(self, sequence: int) -> bool:
        """Whether the source's state at `sequence` lies in the stretch that we jumped over."""
        return sequence < self.sequence and (self.follows is None or self.follows < sequence)


_OF_SOURCE = (
    select(*(snapshots.c[name] for name in Snapshot.__slots__))
    .where(snapshots.c.source_id == bindparam("source_id"))
    .order_by(snapshots.c.sequence)
)


def add(connection: Connection, source_id: int, snapshot: Snapshot) -> None:
    connection.execute(insert(snapshots).values(source_id=source_id, **asdict(snapshot)))


def of_source(connection: Connection, source_id: int) -> list[Snapshot]:
    """Return a source's snapshots, in order of sequence number."""
    return [Snapshot(*row) for row in connection.execute(_OF_SOURCE, {"source_id": source_id})]


def earliest(connection: Connection, source: SourceState) -> int:
    """Return the first sequence number at which we know a source's objects."""
    first = next(iter(of_source(connection, source.id)), None)
    return max(source.pruned, first.sequence if first and first.follows is None else 0)


def hiding(connection: Connection, source: SourceState, sequence: int) -> Snapshot | None:
    """Return the snapshot that stands in for the source at `sequence`, or None if we know that.

    If that part of history is pruned, the point of pruning is returned as a snapshot.
    """
    known = of_source(connection, source.id)
    if sequence < source.pruned:
        moments = [snapshot.timestamp for snapshot in known if snapshot.sequence == source.pruned]
        moment = summaries.time_at(connection, source.id, source.pruned) or moments[0]
        return Snapshot(source.pruned, moment, None, None)
    return next((snapshot for snapshot in known if snapshot.hides(sequence)), None)


def require_known(connection: Connection, source: SourceState, sequence: int) -> None:
    """Raise unless we know the source's objects at `sequence`."""
    if sequence > source.sequence:
        raise IrrmirrorError(
            f"{source.name} is at {source.sequence}, and has not reached {sequence}"
        )
    if sequence < source.pruned:
        raise IrrmirrorError(
            f"{source.name} at {sequence} is not known: history before {source.pruned} is pruned"
        )
    if snapshot := hiding(connection, source, sequence):
        raise IrrmirrorError(
            f"{source.name} at {sequence} is not known: it is from before our snapshot at "
            f"{snapshot.sequence}"
        )
