"""The schema. Any change here needs a migration, and a new `REVISION`."""

from decimal import Decimal
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    DateTime,
    Dialect,
    ForeignKey,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Numeric,
    SmallInteger,
    Table,
    Text,
    TypeDecorator,
    bindparam,
    func,
    literal,
    select,
)
from sqlalchemy.dialects.postgresql import ARRAY

REVISION = "0002"


class Unsigned64(TypeDecorator[int]):
    """PostgreSQL's bigint is signed, and sequence numbers are not."""

    impl = Numeric(20, 0)
    cache_ok = True

    def process_result_value(self, value: Decimal | None, dialect: Dialect) -> int | None:
        return None if value is None else int(value)


Moment = DateTime(timezone=True)
Name = Text(collation="C")
metadata = MetaData()


def _source_key() -> Column[int]:
    return Column("source_id", ForeignKey("sources.id", ondelete="CASCADE"), primary_key=True)


def of_source(table: Table, source_id: int | None = None) -> ColumnElement[bool]:
    """Return the condition that a row is this source's, or else that of the parameter `source_id`.

    The subquery hides the number from the planner. If its statistics are older than the source, it
    would expect no rows, take any index that begins with `source_id`, and read the whole log.
    """
    number = bindparam("source_id", type_=Integer) if source_id is None else literal(source_id)
    return table.c.source_id == select(number).scalar_subquery()


def _entry_key() -> tuple[Column[int], ...]:
    return _source_key(), Column("sequence", Unsigned64, primary_key=True, autoincrement=False)


sources = Table(
    "sources",
    metadata,
    Column("id", Integer, Identity(), primary_key=True),
    Column("name", Name, nullable=False, unique=True),
    Column("sequence", Unsigned64, nullable=False, server_default="0"),
    Column("timestamp", Moment),  # of the last label; NULL until a snapshot or transaction 1
    Column("alive_at", Moment),  # the same, but never later than we learned of it
    Column("objects", BigInteger, nullable=False, server_default="0"),
    Column("failed", BigInteger, nullable=False, server_default="0"),
    Column("dropped", BigInteger, nullable=False, server_default="0"),
    Column("highest_signed", Unsigned64, nullable=False, server_default="0"),
    Column("unobtainable", Unsigned64),  # the last number that no peer could supply
    Column("halted", Text),  # why
    Column("waiting", Text),  # why the next transaction cannot be judged yet
    Column("awaited_source", Name),
    Column("awaited_sequence", Unsigned64),
    Column("heartbeat_sequence", Unsigned64),
    Column("heartbeat_timestamp", Moment),
    Column("heartbeat_text", LargeBinary),
    Column("serial", BigInteger, nullable=False, server_default="0"),  # of the last change
    Column("base_serial", BigInteger, nullable=False, server_default="0"),  # changes are kept after
    Column("is_local", Boolean, nullable=False, server_default="false"),  # its numbers are our own
    Column("keys_version", BigInteger, nullable=False, server_default="0"),  # its last key event
    Column("unvouched", Integer, nullable=False, server_default="0"),
    Column("pruned", Unsigned64, nullable=False, server_default="0"),  # history begins here
    Column("pruned_serial", BigInteger, nullable=False, server_default="0"),
    Column("witnesses", Integer, nullable=False, server_default="0"),  # see `origination.readiness`
    Column("time", Moment),  # the latest of its labels
    Column("logged_at", Moment),  # when `sequence` was processed; NULL if a snapshot brought it
    Column("restored", Unsigned64),  # until a restore is confirmed: the last number that we knew
)

snapshots = Table(
    "snapshots",
    metadata,
    *_entry_key(),
    Column("timestamp", Moment, nullable=False),
    Column("follows", Unsigned64),  # where the source stood before; history between is unknown
    Column("signed_by", Text),
    Column("imported_at", Moment, nullable=False, server_default=func.clock_timestamp()),
    Column("summary", JSON),  # see `summaries`; NULL if the snapshot had none
)

snapshot_submissions = Table(
    "snapshot_submissions",
    metadata,
    _source_key(),
    Column("digest", LargeBinary, primary_key=True),
    Column("sequence", Unsigned64, nullable=False),
    Column("signed_at", Moment, nullable=False),
)

log = Table(
    "log",
    metadata,
    *_entry_key(),
    Column("timestamp", Moment, nullable=False),
    Column("processed_at", Moment, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Column("submission", LargeBinary),  # the digest by which a replay is known
    Column("outcome", Text, nullable=False),
    Column("integrity", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("details", JSON, nullable=False),
    Column("maintainers", ARRAY(Name), nullable=False),  # who allowed it, if it passed
    Column("text", LargeBinary, nullable=False),
    Column("countersignature", LargeBinary, nullable=False),
    Column("time", Moment),  # at which it was judged; NULL if that is its label's
    Column("signed_at", Moment),  # the submitter's timestamp
    Column("signer", Name),  # the repository's key
    Column("rules", SmallInteger, nullable=False, server_default="1"),  # their version
    Index("log_by_submission", "source_id", "submission"),
    Index("log_by_time", "source_id", "processed_at", "sequence"),
)
Index(
    "log_of_failures", log.c.source_id, log.c.sequence, postgresql_where=log.c.outcome != "applied"
)

dependencies = Table(
    "dependencies",
    metadata,
    *_entry_key(),
    Column("on_source", Name, primary_key=True),
    Column("on_sequence", Unsigned64, nullable=False),
    Column("on_timestamp", Moment, nullable=False),
    Index("dependencies_by_target", "on_source", "on_sequence", "on_timestamp"),
    Index("dependencies_in_order", "source_id", "on_source", "sequence"),
)

held = Table(
    "held",
    metadata,
    *_entry_key(),
    Column("digest", LargeBinary, nullable=False),
    Column("received_at", Moment, nullable=False, server_default=func.now()),
    Column("text", LargeBinary, nullable=False),
    Column("signer", Name),  # NULL where only a neighbour's signature is checked
)

unvouched = Table(
    "unvouched",
    metadata,
    *_entry_key(),
    Column("digest", LargeBinary, nullable=False),
    Column("received_at", Moment, nullable=False, server_default=func.now()),
    Column("text", LargeBinary, nullable=False),
    Column("signer", Name, primary_key=True),
)

key_events = Table(
    "key_events",
    metadata,
    _source_key(),
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("at", Moment, nullable=False),
    Column("sequence", Unsigned64, nullable=False),
    Column("fingerprint", Name, nullable=False),
    Column("state", Text, nullable=False),  # this and the rest as in `Anchor`
    Column("basis", Text, nullable=False),
    Column("since", Moment, nullable=False),
    Column("why", Text, nullable=False),
    Column("certificate", LargeBinary, nullable=False),
    Column("offered", LargeBinary),
    Column("vouchers", ARRAY(Name), nullable=False),
    Column("absent_since", Moment),
    Column("last_sequence", Unsigned64, nullable=False),
)

forks = Table(
    "forks",
    metadata,
    *_entry_key(),
    Column("digest", LargeBinary, primary_key=True),
    Column("received_at", Moment, nullable=False, server_default=func.now()),
    Column("text", LargeBinary, nullable=False),
)

alarms = Table(
    "alarms",
    metadata,
    *_entry_key(),
    Column("kind", Text, primary_key=True),
    Column("message", Text, nullable=False),
    Column("raised_at", Moment, nullable=False, server_default=func.now()),
    Column("acknowledged_at", Moment),
)

private_objects = Table(
    "private_objects",
    metadata,
    _source_key(),
    Column("class_name", Name, primary_key=True),
    Column("key", Name, primary_key=True),
    Column("refs", ARRAY(Name)),
    Column("text", LargeBinary),  # NULL once deleted, so that a handle is never given out twice
    Index("private_objects_by_reference", "refs", postgresql_using="gin"),
)

private_submissions = Table(
    "private_submissions",
    metadata,
    _source_key(),
    Column("digest", LargeBinary, primary_key=True),
    Column("accepted_at", Moment, nullable=False, server_default=func.now()),
)

held_submissions = Table(
    "held_submissions",
    metadata,
    _source_key(),
    Column("digest", LargeBinary, primary_key=True),
    Column("received_at", Moment, nullable=False),
    Column("text", LargeBinary, nullable=False),  # without its passwords
    Column("proofs", JSON, nullable=False),  # digests of the hashes that they matched
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("queued_at", Moment, nullable=False, server_default=func.now()),
    Column("recipient", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("body", LargeBinary, nullable=False),
)

# What the edges remember of a source between runs, one JSON document for each purpose.
notes = Table(
    "notes",
    metadata,
    _source_key(),
    Column("topic", Text, primary_key=True),
    Column("content", JSON, nullable=False),
)

nodes = Table(
    "nodes",
    metadata,
    Column("token", Integer, primary_key=True, autoincrement=False),  # see `presence`
    Column("peers", JSON, nullable=False),
)


def versions_table(name: str, owner: MetaData, **options: Any) -> Table:
    """Define `versions`, or a table like it that can become one of its partitions.

    An object at N is its row with the highest sequence up to N. Only pruning alters rows.
    """
    table = Table(
        name,
        owner,
        Column("source_id", Integer, nullable=False),
        Column("ordinal", Integer, nullable=False),  # its place in the transaction or file
        Column("checksum", Integer, nullable=False),  # see `rows.checksum`
        Column("sequence", Unsigned64, nullable=False),
        Column("serial", BigInteger),  # counts the changes; NULL in what the source began with
        Column("class_name", Name, nullable=False),
        Column("key", Name, nullable=False),
        Column("integrity", Text, nullable=False),
        Column("block", LargeBinary),  # see `Span.block`
        Column("refs", ARRAY(Name)),
        Column("text", LargeBinary),  # NULL for a deletion
        Column("standing", Text),  # see `rows.Standing`
        **options,
    )
    row = table.c
    Index(f"{name}_by_key", row.class_name, row.key, row.sequence, row.source_id, unique=True)
    Index(f"{name}_by_block", row.class_name, row.block, postgresql_where=row.block.is_not(None))
    Index(
        f"{name}_by_reference",
        row.refs,
        postgresql_using="gin",
        postgresql_with={"fastupdate": "off"},
    )
    Index(f"{name}_by_serial", row.serial, postgresql_where=row.serial.is_not(None))
    Index(f"{name}_by_sequence", row.sequence, postgresql_where=row.serial.is_not(None))
    return table


versions = versions_table("versions", metadata, postgresql_partition_by="LIST (source_id)")
