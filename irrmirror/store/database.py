"""Opens the database, brings its schema up to date, and words its failures."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, create_engine, func, select, text
from sqlalchemy.exc import DBAPIError

from irrmirror.errors import IrrmirrorError, TemporaryError, UsageError, printable
from irrmirror.shipped import shipped
from irrmirror.store.embedded import EmbeddedServer
from irrmirror.store.locks import Lock
from irrmirror.store.tables import REVISION

_DEFAULTS = {
    "application_name": "irrmirror",
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
    "tcp_user_timeout": "60000",
}
_SESSION = """
    SET jit = off; SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET random_page_cost = 1.1;
    -- A commit that a crash could undo would let a repository use a sequence number twice.
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""


class DatabaseUnavailableError(TemporaryError):
    """The server is down, unreachable, read-only or out of space."""


class Database:
    """The connections to PostgreSQL. Without a URL, it uses the embedded server.

    Entering it starts that server if necessary, and migrates the schema.
    """

    def __init__(self, url: str | None, state_dir: Path) -> None:
        self.is_standby = False
        self._embedded = None if url else EmbeddedServer(state_dir)
        self._parameters = _DEFAULTS | (_parse_url(url) if url else {})
        # With no limit on overflow, the pool never keeps a caller waiting; threads are the limit.
        self._engine = create_engine(
            "postgresql+psycopg://", creator=self.connect, hide_parameters=True, max_overflow=-1
        )
        self._idle_connections: list[psycopg.Connection[Any]] = []  # for `ask`

    def __enter__(self) -> Self:
        try:
            if self._embedded:
                self._parameters |= self._embedded.join()
            self._migrate()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.dispose()
        while self._idle_connections:
            self._idle_connections.pop().close()
        if self._embedded:
            self._embedded.leave()

    def connect(self) -> psycopg.Connection[Any]:
        """Open a connection of the driver's own, outside the pool."""
        parameters: dict[str, Any] = self._parameters | {"client_encoding": "utf8"}
        connection = psycopg.connect(**parameters)
        connection.execute(_SESSION)
        connection.commit()
        return connection

    def recover(self) -> None:
        """Try to end an outage, by starting the embedded server again if that is what we use."""
        if self._embedded:
            self._embedded.ensure_running()

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Open a transaction, which is committed at the end of the block."""
        with worded_errors(), self._engine.begin() as connection:
            yield connection

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Open a transaction for reading. It sees one state, whatever commits meanwhile."""
        with worded_errors(), self._engine.connect() as connection:
            # A standby would refuse the connection's return to read-write.
            options: dict[str, Any] = {} if self.is_standby else {"postgresql_readonly": True}
            yield connection.execution_options(isolation_level="REPEATABLE READ", **options)

    def ask(self, sql: str, parameters: Mapping[str, object]) -> list[Any]:
        """Run one statement by itself, and return its rows.

        It is planned only once, and needs no round trips to begin and end a transaction.
        """
        with worded_errors():
            try:
                connection = self._idle_connections.pop()
            except IndexError:
                connection = self.connect()
                connection.autocommit = True
                connection.execute("SET plan_cache_mode = force_generic_plan")
            try:
                return connection.execute(sql, parameters, prepare=True, binary=True).fetchall()
            finally:
                if not connection.closed:
                    self._idle_connections.append(connection)

    def check(self) -> None:
        """Raise unless the database answers."""
        self.ask("SELECT 1", {})

    def _migrate(self) -> None:
        with self.writing() as connection:
            self.is_standby = bool(connection.scalar(select(func.pg_is_in_recovery())))
            if _revision(connection) == REVISION:
                return
            if self.is_standby:
                raise IrrmirrorError("this standby's primary has to run the same irrmirror first")
            encoding = connection.scalar(text("SHOW server_encoding"))
            if encoding not in ("UTF8", "SQL_ASCII"):
                raise IrrmirrorError(f"the database's encoding is {encoding}; create it as UTF8")
            connection.execute(select(func.pg_advisory_xact_lock(int(Lock.MIGRATION), 0)))
            migrate(connection, REVISION)


def driver_of(connection: Connection) -> psycopg.Connection[Any]:
    """Return the psycopg connection underneath. COPY needs it, since SQLAlchemy has no COPY."""
    driver = connection.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    return driver


def fetch(connection: Connection, sql: str, parameters: Mapping[str, object]) -> list[Any]:
    """Run a statement on the driver directly, and return its rows.

    This is for the few statements that are so frequent that SQLAlchemy's own work would show.
    """
    try:
        return driver_of(connection).execute(sql, parameters, binary=True).fetchall()
    except psycopg.OperationalError:
        connection.invalidate()
        raise


def copied_out(connection: Connection, what: str, options: str = "") -> Iterator[bytes]:
    """Yield the rows of a COPY. The connection can do nothing else until the last is read."""
    with driver_of(connection).cursor().copy(f"COPY {what} TO STDOUT {options}") as copy:
        yield from map(bytes, copy)


def server_time(connection: Connection) -> datetime:
    now: datetime = connection.execute(select(func.clock_timestamp())).scalar_one()
    return now


def migrate(connection: Connection, revision: str) -> None:
    """Upgrade the schema to `revision`."""
    # Imported here because Alembic is slow to load, and most commands find nothing to do.
    from alembic.command import upgrade
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", os.fspath(shipped("migrations")).replace("%", "%%"))
    try:
        upgrade(config, revision)
    except CommandError:
        raise IrrmirrorError(
            f"the database is at schema revision {_revision(connection)}, which this version does "
            "not know; it belongs to a newer irrmirror or to another program"
        ) from None


def _revision(connection: Connection) -> str | None:
    if connection.scalar(select(func.to_regclass("alembic_version"))) is None:
        return None
    return str(connection.scalar(text("SELECT max(version_num) FROM alembic_version")))


def _parse_url(url: str) -> dict[str, Any]:
    try:
        return conninfo_to_dict(re.sub(r"^postgresql\+\w+:", "postgresql:", url))
    except (psycopg.Error, ValueError):  # its message would quote the password
        raise UsageError(
            "node.database_url: should be of the form postgresql://user:password@host/database"
        ) from None


@contextmanager
def worded_errors() -> Iterator[None]:
    """Turn the driver's errors into ours, with a message for the operator."""
    try:
        yield
    except (DBAPIError, psycopg.Error) as wrapped:
        error = wrapped.orig if isinstance(wrapped, DBAPIError) else wrapped
        cause = printable(str(error).strip().partition("\n")[0])
        if _is_outage(error):
            raise DatabaseUnavailableError(f"the database is unavailable: {cause}") from None
        if isinstance(error, psycopg.errors.InsufficientPrivilege):
            cause += "; the role in node.database_url has to own the database"
        raise IrrmirrorError(f"the database refused a statement: {cause}") from None


def _is_outage(error: BaseException | None) -> bool:
    if isinstance(error, psycopg.OperationalError):
        return not (error.sqlstate or "").startswith("54")  # a limit that retrying will not lift
    return isinstance(error, psycopg.InterfaceError | psycopg.errors.ReadOnlySqlTransaction)
