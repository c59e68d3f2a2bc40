"""Fetches objects by key on a connection that never blocks.

Handing a small query to a thread and back costs more than PostgreSQL needs to answer it. So the
reactor sends such queries itself, without waiting for earlier ones (libpq's pipeline mode).
"""

import os
from collections.abc import Iterator, Sequence

from psycopg import pq
from psycopg.pq.abc import PGresult

from irrmirror.store import search
from irrmirror.store.database import Database, DatabaseUnavailableError, worded_errors
from irrmirror.store.search import Found, Wanted

_NAME = b"newest"


class Pipeline:
    """One connection, whose answers come in the order of the requests.

    Making it blocks, and nothing else does. After any error it has to be closed.
    """

    def __init__(self, database: Database) -> None:
        with worded_errors():
            self._connection = database.connect()
            try:
                self._connection.execute("SET plan_cache_mode = force_generic_plan")
                self._connection.execute("SET application_name = 'irrmirror pipeline'")
                self._connection.commit()
                self._libpq = self._connection.pgconn
                self._libpq.prepare(_NAME, search.NEWEST.encode())
                self._libpq.enter_pipeline_mode()
                # libpq closes its own at an error, before the reactor can stop watching it.
                self._fileno = os.dup(self._libpq.socket)
            except BaseException:
                self._connection.close()
                raise
        self._unanswered = 0
        self._rows: list[Found] | None = None  # of the answer that is coming in

    def fileno(self) -> int:
        return self._fileno

    def close(self) -> None:
        os.close(self._fileno)
        self._connection.close()

    def send(self, wanted: Sequence[Wanted]) -> None:
        """Ask for the newest versions of one or more objects."""
        arrays = [array.encode() for array in search.wanted_arrays(wanted)]
        with worded_errors():
            self._libpq.send_query_prepared(_NAME, arrays, result_format=pq.Format.BINARY)
            self._libpq.pipeline_sync()
            if self._libpq.flush():
                raise DatabaseUnavailableError("the database takes no more requests")
        self._unanswered += 1

    def receive(self) -> Iterator[list[Found] | None]:
        """Yield the answers that have arrived. None stands for one that failed or is too large."""
        with worded_errors():
            self._libpq.consume_input()
            while self._unanswered and not self._libpq.is_busy():
                result = self._libpq.get_result()
                if result is None:  # the end of one statement's results
                    if self._libpq.status != pq.ConnStatus.OK:
                        raise DatabaseUnavailableError("the database has closed the connection")
                elif result.status == pq.ExecStatus.TUPLES_OK:
                    self._rows = _rows_of(result)
                elif result.status == pq.ExecStatus.PIPELINE_SYNC:
                    rows, self._rows = self._rows, None
                    self._unanswered -= 1
                    yield rows
                else:
                    self._rows = None


def _rows_of(result: PGresult) -> list[Found] | None:
    rows = []
    for row in range(result.ntuples):
        values = [result.get_value(row, column) or b"" for column in range(6)]
        source_id, class_name, key, sequence, integrity, text = values
        if not text:
            return None
        names = class_name.decode(), key.decode()
        rows.append(
            Found(int.from_bytes(source_id), *names, int(sequence), integrity.decode(), text)
        )
    return rows
