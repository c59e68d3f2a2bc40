"""Removes a source's history up to a sequence number (RFC 2769 B.1.2)."""

from collections.abc import Collection, Iterator
from datetime import datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, func, select, text

from irrmirror.store import changes, sources
from irrmirror.store.locks import Lock
from irrmirror.store.sources import SourceState
from irrmirror.store.tables import dependencies, log
from irrmirror.store.tables import sources as source_rows

_SAME_OBJECT = "(later.source_id, later.class_name, later.key) = (v.source_id, v.class_name, v.key)"
# While an object's last version is marked, verdicts read an earlier one, so all of them stay.
_OUTDATED = f"""
    v.source_id = :id AND v.sequence <= :cut AND (
        (v.text IS NULL AND v.class_name <> ALL(:remembered))
        OR EXISTS (SELECT FROM versions AS later
                   WHERE {_SAME_OBJECT} AND later.source_id = :id AND later.serial IS NOT NULL
                     AND later.sequence > v.sequence AND later.sequence <= :cut))
    AND (SELECT standing FROM versions AS later
         WHERE {_SAME_OBJECT} AND later.source_id = :id AND later.sequence <= :cut
         ORDER BY later.sequence DESC LIMIT 1) IS DISTINCT FROM 'marked'
"""
_OLD_VERSIONS = text(f"""
    SELECT sequence, class_name, key, integrity, text FROM versions AS v WHERE {_OUTDATED}
""").execution_options(yield_per=500)
_OLD_ENTRIES = text("""
    SELECT sequence, timestamp, processed_at, outcome, integrity, reason, details,
           text || countersignature AS text
    FROM log WHERE source_id = :id AND sequence > :pruned AND sequence <= :cut ORDER BY sequence
""").execution_options(yield_per=200)
_STEPS = [
    # Only the version that added an object says where it lies, so the survivor inherits that.
    f"""UPDATE versions AS later SET block = v.block FROM versions AS v
        WHERE {_SAME_OBJECT} AND v.source_id = :id AND later.source_id = :id
          AND v.block IS NOT NULL AND v.sequence < later.sequence AND later.sequence <= :cut
          AND later.serial IS NOT NULL AND later.block IS NULL AND later.text IS NOT NULL
          AND later.standing IS DISTINCT FROM 'marked'
          AND NOT EXISTS (SELECT FROM versions AS last
                          WHERE last.source_id = :id AND last.serial IS NOT NULL
                            AND (last.class_name, last.key) = (later.class_name, later.key)
                            AND last.sequence > later.sequence AND last.sequence <= :cut)""",
    f"DELETE FROM versions AS v WHERE {_OUTDATED}",
    # A stub stays while it can show a replay or a fork, or a version takes its date from it.
    """DELETE FROM log WHERE source_id = :id AND sequence < :cut AND digest = ''
       AND NOT EXISTS (SELECT FROM versions AS v WHERE v.source_id = :id
                       AND v.serial IS NOT NULL AND v.sequence = log.sequence)""",
    """UPDATE log SET text = '', countersignature = '', details = '{}',
                      reason = CASE WHEN outcome = 'applied' THEN '' ELSE reason END
       WHERE source_id = :id AND sequence > :pruned AND sequence <= :cut""",
    # The last claim about each repository stays, since the next one must not go back behind it.
    """DELETE FROM dependencies AS claim WHERE source_id = :id AND EXISTS (
           SELECT FROM dependencies AS later
           WHERE later.source_id = :id AND later.on_source = claim.on_source
             AND later.sequence > claim.sequence AND later.sequence <= :cut)""",
]


def take_turn(connection: Connection) -> None:
    """Wait until no other pruning runs, and keep sources from being replaced. Writers go on."""
    connection.execute(select(func.pg_advisory_xact_lock(int(Lock.PRUNING), 0)))
    sources.hold_still(connection)


def first_after(connection: Connection, source: SourceState, moment: datetime) -> int | None:
    """Return the number of the first unpruned transaction that is dated after `moment`."""
    later = log.c.source_id == source.id, log.c.sequence > source.pruned, log.c.timestamp > moment
    first = connection.scalar(select(func.min(log.c.sequence)).where(*later))
    return None if first is None else int(first)


def first_depended_on(connection: Connection, source: SourceState) -> int | None:
    """Return the lowest unpruned number of `source` that an unpruned transaction depends on."""
    claim = dependencies.c
    about = claim.on_source == source.name, claim.on_sequence >= source.pruned
    is_logged = claim.source_id == source_rows.c.id, claim.sequence > source_rows.c.pruned
    first = connection.scalar(select(func.min(claim.on_sequence)).where(*about, *is_logged))
    return None if first is None else int(first)


class Pruning:
    """The removal of one source's history up to the number `cut`."""

    def __init__(
        self, connection: Connection, source: SourceState, cut: int, remembered: Collection[str]
    ) -> None:
        """Prepare it. The names of deleted objects are kept for the `remembered` classes."""
        self._connection = connection
        self._source = source
        self._cut = cut
        numbers = {"pruned": Decimal(source.pruned), "cut": Decimal(cut)}
        self._where = {"id": source.id, "remembered": list(remembered)} | numbers

    def entries(self) -> Iterator[dict[str, Any]]:
        """Yield the log entries whose texts will be removed."""
        return map(dict, self._connection.execute(_OLD_ENTRIES, self._where).mappings())

    def versions(self) -> Iterator[dict[str, Any]]:
        """Yield the versions that will be removed."""
        return map(dict, self._connection.execute(_OLD_VERSIONS, self._where).mappings())

    def carry_out(self) -> None:
        """Remove the history, in the caller's transaction."""
        serial = changes.serial_at(self._connection, self._source, self._cut)
        for step in _STEPS:
            self._connection.execute(text(step), self._where)
        sources.change(self._connection, self._source.id, pruned=self._cut, pruned_serial=serial)
