"""How a running node and the commands beside it hear of each other.

A node holds an advisory lock on a random token for as long as it listens, so the database itself
knows which nodes are alive. Whoever changes a source announces it by NOTIFY.
"""

import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psycopg
from sqlalchemy import Connection, Integer, bindparam, column, delete, func, select, table
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store.database import Database
from irrmirror.store.locks import Lock
from irrmirror.store.tables import nodes

_CHANNEL = "irrmirror"
_NOTIFY = select(func.pg_notify(_CHANNEL, bindparam("token")))
_locks = table("pg_locks", *map(column, ("locktype", "database", "classid", "objid")))
_databases = table("pg_database", column("oid"), column("datname"))
_LIVE_TOKENS = select(_locks.c.objid.cast(Integer)).where(
    _locks.c.locktype == "advisory",
    _locks.c.classid == int(Lock.RUNNING_NODE),
    _locks.c.database == _databases.c.oid,
    _databases.c.datname == func.current_database(),
)


def new_token() -> int:
    """Return a random number by which a node knows its own lock and announcements."""
    return secrets.randbits(31)


def announce(connection: Connection, token: int = -1) -> None:
    """Tell running nodes, once this transaction commits, to look at the sources again."""
    connection.execute(_NOTIFY, {"token": str(token)})


def report_peers(connection: Connection, token: int, peers: list[dict[str, Any]]) -> None:
    """Store a node's peers for `status`, and delete the reports of nodes that have ended."""
    connection.execute(delete(nodes).where(nodes.c.token.not_in(_LIVE_TOKENS)))
    statement = insert(nodes).values(token=token, peers=peers)
    connection.execute(
        statement.on_conflict_do_update(index_elements=["token"], set_={"peers": peers})
    )


def running_peers(connection: Connection) -> list[dict[str, Any]] | None:
    """Return the peers of the running node, or None if no node runs."""
    live = list(connection.scalars(_LIVE_TOKENS))
    reports = connection.scalars(select(nodes.c.peers).where(nodes.c.token.in_(live)))
    return [peer for report in reports for peer in report] if live else None


class Listener(threading.Thread):
    """Calls `on_change`, from this thread, whenever another process may have changed a source."""

    def __init__(self, database: Database, token: int, on_change: Callable[[], None]) -> None:
        super().__init__(name="listener", daemon=True)
        self._database = database
        self._token = token
        self._on_change = on_change
        self._stopping = threading.Event()

    def run(self) -> None:
        while not self._stopping.is_set():
            with suppress(psycopg.Error):  # an outage; the writer reports it
                self._listen()
            self._stopping.wait(0.5)

    def stop(self) -> None:
        self._stopping.set()

    def _listen(self) -> None:
        with self._database.connect() as connection:
            connection.autocommit = True
            key = (int(Lock.RUNNING_NODE), self._token)
            connection.execute("SELECT pg_advisory_lock(%s::int, %s::int)", key)
            connection.execute(f"LISTEN {_CHANNEL}")
            self._on_change()  # for whatever happened while nobody listened
            while not self._stopping.is_set():
                for notice in connection.notifies(timeout=0.5):
                    if notice.payload != str(self._token):
                        self._on_change()
