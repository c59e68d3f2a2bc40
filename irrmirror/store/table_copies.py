"""The whole database as one stream for each table, whatever PostgreSQL it is in.

The tables are found in the catalog and not in `tables`, so that a copy from an older schema can be
put back and then migrated.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from sqlalchemy import Connection, text

from irrmirror.errors import IrrmirrorError
from irrmirror.store.database import copied_out, driver_of, migrate
from irrmirror.store.tables import REVISION, metadata

_PARTITION = re.compile(r"versions_([0-9]{1,9})")
_COLUMNS = text("""
    SELECT attname FROM pg_attribute
    WHERE attrelid = to_regclass(:name) AND attnum > 0 AND NOT attisdropped ORDER BY attnum
""")
_PARTITIONS = text("""
    SELECT relname FROM pg_inherits JOIN pg_class ON oid = inhrelid
    WHERE inhparent = 'versions'::regclass ORDER BY 1
""")
_IDENTITIES = text("""
    SELECT attname, pg_get_serial_sequence(:name, attname) FROM pg_attribute
    WHERE attrelid = to_regclass(:name) AND attidentity <> ''
""")


def layout(connection: Connection) -> dict[str, list[str]]:
    """Return the columns of each table. The tables are in an order in which they can be filled."""
    names = [
        table.name for table in metadata.sorted_tables if table.name not in ("versions", "nodes")
    ]
    names += connection.scalars(_PARTITIONS)
    return {name: list(connection.scalars(_COLUMNS, {"name": name})) for name in names}


def rows(connection: Connection, table: str, columns: list[str]) -> Iterator[bytes]:
    """Yield a table's rows in PostgreSQL's binary COPY format."""
    return copied_out(connection, _target(connection, table, columns), "(FORMAT BINARY)")


def put_back(
    connection: Connection,
    revision: str,
    tables: Mapping[str, list[str]],
    data: Callable[[str], Iterable[bytes]],
) -> None:
    """Replace all tables by a copy made at schema `revision`, and migrate it to the present."""
    ours = ", ".join(["alembic_version", *metadata.tables])
    connection.exec_driver_sql(f"DROP TABLE IF EXISTS {ours} CASCADE")
    migrate(connection, revision)
    for name, columns in tables.items():
        if partition := _PARTITION.fullmatch(name):  # indexed afterwards, which is much quicker
            connection.exec_driver_sql(f"CREATE TABLE {name} (LIKE versions)")
        if list(connection.scalars(_COLUMNS, {"name": name})) != columns:
            raise IrrmirrorError("the backup's tables do not fit its schema revision")
        target = _target(connection, name, columns)
        with (
            driver_of(connection).cursor().copy(f"COPY {target} FROM STDIN (FORMAT BINARY)") as copy
        ):
            for piece in data(name):
                copy.write(piece)
        if partition:
            attach = f"ATTACH PARTITION {name} FOR VALUES IN ({partition[1]})"
            connection.exec_driver_sql(f"ALTER TABLE versions {attach}")
        for column, sequence in connection.execute(_IDENTITIES, {"name": name}).all():
            highest = f"SELECT max({column}) FROM {_target(connection, name)}"
            connection.execute(text(f"SELECT setval(:name, ({highest}))"), {"name": sequence})
    migrate(connection, REVISION)


def _target(connection: Connection, table: str, columns: Iterable[str] = ()) -> str:
    quote = connection.dialect.identifier_preparer.quote_identifier
    listed = ", ".join(map(quote, columns))
    return f"{quote(table)} ({listed})" if listed else quote(table)
