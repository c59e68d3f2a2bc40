"""Searches for queries. Each is one statement, so it sees one state of every source."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import Span
from irrmirror.store.database import Database, fetch

MAX_OBJECTS = 200_000
MAX_BYTES = 64 << 20

Positions = Mapping[int, int]  # for each source's id, a sequence number


class Found(NamedTuple):
    """One object that a search has found, in the version that counts."""

    source_id: int
    class_name: str
    key: str
    sequence: int
    integrity: str
    text: bytes


class Wanted(NamedTuple):
    """An object that is to be fetched, in its newest version up to the sequence number `at`."""

    source_id: int
    class_name: str
    key: str
    at: int


class TooManyError(Exception):
    """The result has more than MAX_OBJECTS objects, or more than MAX_BYTES of text."""


def _search_sql(met: str, still: str = "true") -> str:
    """Return the SQL of a search.

    The subquery `met` lists the objects of which some version has met a condition. `still` is a
    condition on the version that counts. Past MAX_BYTES, texts come back as NULL.
    """
    return f"""
        SELECT source.id, class_name, key, sequence, integrity,
               CASE WHEN sum(octet_length(text)) OVER (ROWS UNBOUNDED PRECEDING) <= {MAX_BYTES}
                    THEN text END
        FROM unnest(%(ids)s::integer[], %(ats)s::numeric[]) AS source (id, at),
        LATERAL ({met}) AS met (class_name, key),
        LATERAL (SELECT sequence, integrity, refs, text FROM versions
                 WHERE source_id = source.id AND sequence <= source.at
                   AND class_name = met.class_name AND key = met.key
                 ORDER BY sequence DESC LIMIT 1) AS newest
        WHERE text IS NOT NULL AND {still}
        LIMIT {MAX_OBJECTS + 1}
    """


def _by_block_sql(condition: str, joined: str = "") -> str:
    return _search_sql(f"""
        SELECT DISTINCT class_name, key FROM unnest(%(classes)s::text[]) AS class_name {joined},
        LATERAL (SELECT key FROM versions AS v
                 WHERE source_id = source.id AND v.class_name = class_name.class_name
                   AND {condition} OFFSET 0) AS found
    """)


_BY_KEY = _search_sql("SELECT * FROM unnest(%(classes)s::text[], %(keys)s::text[])")
_IN_BLOCKS = _by_block_sql(
    "block = substr(%(blocks)s::bytea, place, %(width)s::integer)",
    ", generate_series(1, length(%(blocks)s::bytea), %(width)s::integer) AS place",
)
_BETWEEN_BLOCKS = _by_block_sql("block BETWEEN %(first)s::bytea AND %(last)s::bytea")
_REFERS = 'refs && ARRAY[%(reference)s::text] COLLATE "C"'
_REFERRING = _search_sql(
    f"SELECT DISTINCT class_name, key FROM versions WHERE source_id = source.id AND {_REFERS}",
    f"{_REFERS} AND class_name = ANY(%(classes)s::text[])",
)

# Its parameters are those of `wanted_arrays`.
NEWEST = f"""
    SELECT id, class_name, key, sequence::text, integrity,
           CASE WHEN sum(octet_length(text)) OVER (ROWS UNBOUNDED PRECEDING) <= {MAX_BYTES}
                THEN text END
    FROM unnest($1::integer[], $2::text[], $3::text[], $4::numeric[])
         AS wanted (id, class_name, key, at),
    LATERAL (SELECT sequence, integrity, text FROM versions
             WHERE source_id = wanted.id AND class_name = wanted.class_name AND key = wanted.key
               AND sequence <= wanted.at ORDER BY sequence DESC LIMIT 1) AS newest
    WHERE text IS NOT NULL
"""
_NEWEST_BY_NAME = re.sub(r"\$(\d)", r"%(\1)s", NEWEST)

_CURRENT = """
    FROM versions AS v
    WHERE source_id = :id AND sequence <= :at AND text IS NOT NULL AND class_name = ANY(:classes)
      AND NOT EXISTS (SELECT FROM versions AS later
                      WHERE later.source_id = :id AND later.serial IS NOT NULL
                        AND later.class_name = v.class_name AND later.key = v.key
                        AND later.sequence > v.sequence AND later.sequence <= :at)
"""
# `inet_send` gives the length as its second byte, and the address from the fifth on.
_BLOCK = """substr(inet_send(split_part(key, 'AS', 1)::inet), 5)
            || substr(inet_send(split_part(key, 'AS', 1)::inet), 2, 1)"""
_ORIGIN = "substr(int8send(split_part(key, 'AS', 2)::bigint), 5)"
_HAS_MEMBER_OF = "strpos(array_to_string(refs, ' '), 'member-of=') > 0"
_ROUTES = text(f"""
    SELECT class_name, integrity, string_agg(coalesce(block, {_BLOCK}) || {_ORIGIN}, '')
    {_CURRENT} GROUP BY 1, 2
""")
_SOME_ROUTES = f"""
    SELECT class_name, integrity, string_agg({_BLOCK} || {_ORIGIN}, ''),
           string_agg(key, ',') FILTER (WHERE {_HAS_MEMBER_OF})
    FROM unnest(string_to_array(%(classes)s, ','), string_to_array(%(keys)s, ','))
         AS wanted (class_name, key)
    LEFT JOIN LATERAL (
        SELECT CASE WHEN text IS NOT NULL THEN integrity END AS integrity, refs FROM versions
        WHERE source_id = {{id}} AND class_name = wanted.class_name AND key = wanted.key
          AND sequence <= %(at)s::numeric ORDER BY sequence DESC LIMIT 1) AS newest ON true
    GROUP BY 1, 2
"""
_TEXTS = text(f"SELECT class_name, key, integrity, text {_CURRENT}").execution_options(
    yield_per=500
)
_CLAIMS = text(f"""
    SELECT class_name, key, integrity, refs {_CURRENT}
       AND {_HAS_MEMBER_OF}
""").execution_options(yield_per=2000)


def _run_search(
    database: Database, sql: str, positions: Positions, classes: Iterable[str], **more: object
) -> list[Found]:
    ids, ats = _array(positions), _array(positions.values())
    return _checked(database.ask(sql, {"ids": ids, "ats": ats, "classes": _array(classes), **more}))


def _checked(rows: list[Any]) -> list[Found]:
    if len(rows) > MAX_OBJECTS or any(row[5] is None for row in rows):  # no text: past MAX_BYTES
        raise TooManyError
    return [Found(row[0], row[1], row[2], int(row[3]), row[4], row[5]) for row in rows]


def _array(values: Iterable[object]) -> str:
    """Write a PostgreSQL array as text, which the driver is slow at.

    Numbers, classes and canonical keys have nothing to escape.
    """
    return "{" + ",".join([f'"{value}"' for value in values]) + "}"


def wanted_arrays(wanted: Sequence[Wanted]) -> list[str]:
    """Return the fields of one or more wanted objects, each field as an array."""
    return [_array(column) for column in zip(*wanted, strict=True)]


def newest(database: Database, wanted: Sequence[Wanted]) -> list[Found]:
    """Return the newest versions of those wanted objects that exist."""
    if not wanted:
        return []
    arrays = dict(zip("1234", wanted_arrays(wanted), strict=True))
    return _checked(database.ask(_NEWEST_BY_NAME, arrays))


def by_key(
    database: Database, positions: Positions, classes: Collection[str], ids: Collection[ObjectId]
) -> list[Found]:
    """Return those of `ids` that are of these classes, from each source that has them."""
    wanted = [object_id for object_id in ids if object_id.class_name in classes]
    keys = _array(object_id.key for object_id in wanted)
    return _run_search(
        database, _BY_KEY, positions, (object_id.class_name for object_id in wanted), keys=keys
    )


def in_blocks(
    database: Database, positions: Positions, classes: Collection[str], blocks: list[bytes]
) -> list[Found]:
    """Return the objects whose block is one of `blocks`. See `Span.block`."""
    where = {"blocks": b"".join(blocks), "width": len(blocks[0])}
    return _run_search(database, _IN_BLOCKS, positions, classes, **where)


def in_block_of(
    database: Database, positions: Positions, classes: Collection[str], span: Span
) -> list[Found]:
    """Return the objects whose block is that of `span`, or lies inside it."""
    ends = {"first": span.block, "last": span.last_block_within}
    return _run_search(database, _BETWEEN_BLOCKS, positions, classes, **ends)


def referring(
    database: Database, positions: Positions, classes: Collection[str], reference: str
) -> list[Found]:
    """Return the objects that have this entry in the inverse index."""
    return _run_search(database, _REFERRING, positions, classes, reference=reference)


class PackedRoutes(NamedTuple):
    """Routes of one class and integrity. Each is its address, a byte of length and its origin."""

    class_name: str
    integrity: str | None  # None for routes that do not exist
    records: bytes


def all_routes(connection: Connection, source_id: int, at: int) -> list[PackedRoutes]:
    """Return a source's routes at `at`."""
    where = {"id": source_id, "at": at, "classes": ["route", "route6"]}
    with _in_one_pass(connection):
        return [PackedRoutes(*row) for row in connection.execute(_ROUTES, where)]


def some_routes(
    connection: Connection, source_id: int, at: int, ids: Collection[ObjectId]
) -> tuple[list[PackedRoutes], list[ObjectId]]:
    """Return how these routes stand at `at`, and those of them that then have a `member-of`."""
    if not ids:
        return [], []
    classes, keys = map(",".join, zip(*sorted(ids), strict=True))  # in the index's order
    where = {"classes": classes, "keys": keys, "at": at}
    rows = fetch(connection, _SOME_ROUTES.format(id=source_id), where)
    claimants = [ObjectId(row[0], key) for row in rows if row[3] for key in row[3].split(",")]
    return [PackedRoutes(*row[:3]) for row in rows], claimants


def texts(
    connection: Connection, source_id: int, at: int, classes: Collection[str]
) -> Iterator[tuple[str, str, str, bytes]]:
    """Yield the class, key, integrity and text of each object of these classes at `at`."""
    where = {"id": source_id, "at": at, "classes": list(classes)}
    yield from connection.execute(_TEXTS, where)


def claiming_membership(
    connection: Connection, source_id: int, at: int, classes: Collection[str]
) -> Iterator[tuple[str, str, str, list[str]]]:
    """Yield the class, key, integrity and references of each object that has a `member-of`."""
    where = {"id": source_id, "at": at, "classes": list(classes)}
    with _in_one_pass(connection):
        yield from connection.execute(_CLAIMS, where)


@contextmanager
def _in_one_pass(connection: Connection) -> Iterator[None]:
    """Make the planner scan the table from start to end.

    For a cursor it would otherwise walk an index, and fetch nearly every row out of order.
    """
    with connection.begin_nested() as savepoint:
        connection.exec_driver_sql("""
            SET LOCAL cursor_tuple_fraction = 1; SET LOCAL work_mem = '48MB';
            SET LOCAL enable_indexscan = off; SET LOCAL enable_nestloop = off;
            SET LOCAL enable_sort = off
        """)
        yield
        savepoint.rollback()  # which undoes these settings
