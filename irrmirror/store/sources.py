"""Where each source stands, and the lock that gives it one writer."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, bindparam, func, or_, select, update
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store.locks import Lock
from irrmirror.store.tables import Unsigned64, sources
from irrmirror.wire.events import Heartbeat


@dataclass(frozen=True, slots=True)
class SourceState:
    """A row of `tables.sources`. The defaults are those of a source that has no row yet."""

    name: str
    id: int = 0
    sequence: int = 0
    timestamp: datetime | None = None
    alive_at: datetime | None = None
    objects: int = 0
    failed: int = 0
    dropped: int = 0
    highest_signed: int = 0
    unobtainable: int | None = None
    halted: str | None = None
    waiting: str | None = None
    awaited_source: str | None = None
    awaited_sequence: int | None = None
    heartbeat_sequence: int | None = None
    heartbeat_timestamp: datetime | None = None
    heartbeat_text: bytes | None = None
    serial: int = 0
    base_serial: int = 0
    is_local: bool = False
    keys_version: int = 0
    unvouched: int = 0
    pruned: int = 0
    pruned_serial: int = 0
    witnesses: int = 0
    time: datetime | None = None
    logged_at: datetime | None = None
    restored: int | None = None

    def serial_for(self, wished: int | None, last: int | None = None) -> int:
        """Return the next serial to serve, after `last` or else after the present one.

        That is `wished`, the source's own number, as long as it lies ahead and is below 2**31.
        """
        following = (self.serial if last is None else last) + 1
        return wished if wished and following < wished < 2**31 else following

    @property
    def kept_after(self) -> int:
        """The serial after which we have every change."""
        return max(self.base_serial, self.pruned_serial)

    @property
    def started(self) -> bool:
        """Whether the source has been loaded, or has had its first transaction."""
        return self.timestamp is not None

    @property
    def unconfirmed(self) -> str | None:
        """Why a source that this node issues must not go on yet, if it has been restored."""
        if self.restored is None:
            return None
        return (
            f"{self.name} has been restored from a backup, and issues nothing until a mirror has "
            "confirmed its position, or its operator runs "
            f"`irrmirror repository confirm {self.name}`"
        )

    @property
    def known_current_at(self) -> datetime | None:
        """The last moment at which the repository is known to have stood where we stand."""
        beat = self.heartbeat_timestamp if self.heartbeat_sequence == self.sequence else None
        return max(filter(None, (self.alive_at, beat)), default=None)

    @property
    def heartbeat(self) -> Heartbeat | None:
        """The last heartbeat that was kept, if any."""
        if self.heartbeat_timestamp is None or self.heartbeat_text is None:
            return None
        sequence = self.heartbeat_sequence or 0
        return Heartbeat(self.name, sequence, self.heartbeat_timestamp, self.heartbeat_text)


_ALL = select(sources)
_ONE = _ALL.where(sources.c.name == bindparam("name"))
_TRY_LOCK = select(func.pg_try_advisory_xact_lock(int(Lock.SOURCE_WRITER), bindparam("id")))
_UPDATE = update(sources).where(sources.c.id == bindparam("source_id"))
_COUNT = _UPDATE.values(
    dropped=sources.c.dropped + bindparam("more_dropped"),
    highest_signed=func.greatest(sources.c.highest_signed, bindparam("signed", type_=Unsigned64)),
)


def register(connection: Connection, names: Iterable[str]) -> None:
    """Add a row for each of these sources that has none."""
    for name in sorted(set(names) - read_all(connection).keys()):
        connection.execute(insert(sources).values(name=name).on_conflict_do_nothing())


def read(connection: Connection, name: str) -> SourceState:
    """Return a source's state. One without a row gets the defaults."""
    row = connection.execute(_ONE, {"name": name}).mappings().first()
    return SourceState(**row) if row else SourceState(name)


def read_all(connection: Connection) -> dict[str, SourceState]:
    return {row["name"]: SourceState(**row) for row in connection.execute(_ALL).mappings()}


def hold_still(connection: Connection) -> None:
    """Keep every source's versions from being replaced until the transaction ends.

    Call it first in a transaction. A consistent view does not extend to a replaced partition.
    """
    connection.exec_driver_sql("LOCK TABLE versions IN ACCESS SHARE MODE")


def try_lock(connection: Connection, source_id: int) -> bool:
    """Become the source's writer until the transaction ends. Return False if it has one."""
    return bool(connection.scalar(_TRY_LOCK, {"id": source_id}))


def lock(connection: Connection, source_id: int) -> None:
    """Become the source's writer until the transaction ends, waiting if it has one."""
    connection.execute(select(func.pg_advisory_xact_lock(int(Lock.SOURCE_WRITER), source_id)))


def lock_keys(connection: Connection, source_id: int) -> int:
    """Become the only one to change the source's keys. Return their version."""
    statement = select(sources.c.keys_version).where(sources.c.id == source_id)
    return int(connection.execute(statement.with_for_update(key_share=True)).scalar_one())


def unblock(connection: Connection, source_id: int) -> None:
    """Clear every reason for which the source is halted or waiting."""
    reasons = "halted", "waiting", "awaited_source", "awaited_sequence", "unobtainable"
    change(connection, source_id, **dict.fromkeys(reasons))


def change(connection: Connection, source_id: int, **values: object) -> None:
    """Set columns of the source's row."""
    connection.execute(_UPDATE, {"source_id": source_id, **values})


def count_arrivals(connection: Connection, source_id: int, dropped: int, signed: int) -> None:
    """Add to the count of dropped transactions, and raise `highest_signed` to `signed`."""
    connection.execute(_COUNT, {"source_id": source_id, "more_dropped": dropped, "signed": signed})


def record_heartbeat(connection: Connection, heartbeat: Heartbeat) -> bool:
    """Keep a heartbeat if it is newer than the last. Return whether it was."""
    last = sources.c.heartbeat_timestamp
    statement = (
        update(sources)
        .where(sources.c.name == heartbeat.source, or_(last.is_(None), last < heartbeat.timestamp))
        .values(
            heartbeat_sequence=heartbeat.sequence,
            heartbeat_timestamp=heartbeat.timestamp,
            heartbeat_text=heartbeat.text,
        )
    )
    return connection.execute(statement).rowcount > 0
