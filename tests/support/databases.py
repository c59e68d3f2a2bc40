"""Many databases, quickly, in one real PostgreSQL."""

import itertools
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import make_conninfo

from irrmirror.store.database import Database
from irrmirror.store.embedded import EmbeddedServer
from irrmirror.store.tables import metadata
from tests.support.site import Site


@contextmanager
def database_maker():
    """Yields a function that makes a database and returns its URL."""
    with tempfile.TemporaryDirectory(prefix="irrmirror-") as folder, ExitStack() as cleanup:
        server = EmbeddedServer(Path(folder))
        cleanup.callback(server.leave)
        where = server.join() | {"host": f"{folder}/postgres/data"}
        admin = cleanup.enter_context(psycopg.connect(**where, autocommit=True))
        admin.execute("ALTER SYSTEM SET fsync = off")  # the tests of crashes have their own servers
        admin.execute("SELECT pg_reload_conf()")
        admin.execute("CREATE DATABASE migrated")
        with Database(make_conninfo(**where | {"dbname": "migrated"}), Path(folder)):
            numbers = itertools.count()

        def create(template="migrated", options=""):
            name = f"test{next(numbers)}"
            admin.execute(
                f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy {options}"
            )
            return make_conninfo(**where | {"dbname": name})

        yield create


class Sites(ExitStack):
    """Makes installations in a folder. At the end their databases go back to the `spare` ones."""

    def __init__(self, folder, new_database, spare):
        super().__init__()
        self.folder, self._new_database, self._spare = folder, new_database, spare
        self._numbers = itertools.count(1)

    def create(self, *repositories, embedded=False, **options):
        url = None
        if not embedded:
            url = self._spare.pop() if self._spare else self._new_database()
            self.callback(lambda: self._spare.append(_emptied(url)))
        site = Site(self.folder / f"mirror{next(self._numbers)}", url, repositories, **options)
        self.callback(site.close)
        return site


def _emptied(url):
    """Emptying a database is many times quicker than making and removing one."""
    partitions = "SELECT inhrelid::regclass FROM pg_inherits WHERE inhparent = 'versions'::regclass"
    with psycopg.connect(url) as connection:
        for (name,) in connection.execute(partitions).fetchall():
            connection.execute(f"DROP TABLE {name}")
        for table in reversed(metadata.sorted_tables):
            connection.execute(f"DELETE FROM {table.name}")
    return url
