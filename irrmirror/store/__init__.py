"""All SQL, and the embedded server.

Most modules are functions of a connection, so callers decide what commits together.

`database` opens and migrates, `tables` is the schema, and `locks` names the advisory locks. Without
a database URL, `embedded` runs a PostgreSQL of our own, which `programs` finds and `unroot` starts
for root.

Each source is a row in `sources`, an append-only `log`, and the `versions` of objects that its
entries and `snapshots` made. `rows` encodes versions, `bulk` loads a whole source, `changes` reads
versions by serial, and `search` finds them for queries. `summaries` and `dependencies` hold what a
verdict needs from earlier transactions, `anchors` the states of keys, and `alarms` what a person
has to look at. Transactions that wait are `held` or `unvouched`; `pages` reads held and logged ones
in batches.

A repository also has `private` objects, `held_submissions` and an `outbox`. `notes` and
`serial_gaps` keep small facts about a source. `pruning`, `inventories` and `table_copies` serve
pruning, audits and backups. `presence` lets a running node and commands hear of each other, and
`serve_lock` allows one node for each state folder.
"""

from typing import TYPE_CHECKING

__all__ = ["Connection"]

if TYPE_CHECKING:
    from sqlalchemy import Connection
else:

    def __getattr__(name: str) -> type:
        """Import SQLAlchemy only when it is needed. An import's workers use nothing but `rows`."""
        if name != "Connection":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from sqlalchemy import Connection

        return Connection
