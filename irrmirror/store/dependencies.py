"""What each transaction claimed about other repositories, if its verdict used the claim."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

from sqlalchemy import Connection, Interval, Select, bindparam, insert, select

from irrmirror.store.tables import dependencies, log, sources
from irrmirror.wire.body import Dependency


class StaleClaim(NamedTuple):
    """A claim that a repository stood at `on_sequence`, at a time when it had moved on."""

    source_id: int
    sequence: int
    on_source: str
    on_sequence: int


_STALE = (
    select(*(dependencies.c[name] for name in StaleClaim._fields))
    .join_from(dependencies, sources, sources.c.name == dependencies.c.on_source)
    .where(
        dependencies.c.on_timestamp - bindparam("tolerance", type_=Interval)
        > select(log.c.timestamp)
        .where(log.c.source_id == sources.c.id, log.c.sequence == dependencies.c.on_sequence + 1)
        .scalar_subquery()
    )
    .limit(100)
)


def _within(source: str, sequence: str) -> Select[int, int, str, int]:
    return _STALE.where(
        dependencies.c[source] == bindparam("source"),
        dependencies.c[sequence].between(bindparam("first"), bindparam("last")),
    )


_STALE_BY = _within("source_id", "sequence")
_STALE_ABOUT = _within("on_source", "on_sequence")


def add(connection: Connection, source_id: int, claims: Sequence[tuple[int, Dependency]]) -> None:
    """Store `auth-dependency` claims, each with the number of the transaction that made it."""
    rows = [
        {
            "source_id": source_id,
            "sequence": sequence,
            "on_source": claim.source,
            "on_sequence": claim.sequence,
            "on_timestamp": claim.timestamp,
        }
        for sequence, claim in claims
    ]
    connection.execute(insert(dependencies), rows)


def stale_claims_by(
    connection: Connection, source_id: int, first: int, last: int, tolerance: timedelta
) -> list[StaleClaim]:
    """Return those of these transactions' claims that the logs at hand contradict."""
    where = {"source": source_id, "first": first, "last": last, "tolerance": tolerance}
    return [StaleClaim(*row) for row in connection.execute(_STALE_BY, where)]


def stale_claims_about(
    connection: Connection, source: str, first: int, last: int, tolerance: timedelta
) -> list[StaleClaim]:
    """Return the earlier claims about `source` that these transactions of its own contradict."""
    where = {"source": source, "first": first - 1, "last": last - 1, "tolerance": tolerance}
    return [StaleClaim(*row) for row in connection.execute(_STALE_ABOUT, where)]
