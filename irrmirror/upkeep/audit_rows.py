"""The part of an audit that needs no log: is each stored object what it was when it was written?"""

from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import read_record, references
from irrmirror.store import Connection, rows, snapshots, versions
from irrmirror.store.sources import SourceState
from irrmirror.store.versions import Row


def row_faults(connection: Connection, state: SourceState) -> Iterator[tuple[Row, str]]:
    """All that is derived from an object's text has to follow from it."""
    first = next((each.sequence for each in snapshots.of_source(connection, state.id)), None)
    earlier: Row | None = None
    for row in versions.all_rows(connection, state.id):
        existed = earlier is not None and earlier.id == row.id and earlier.text is not None
        if row.sequence > state.sequence or (row.serial is None and row.sequence != first):
            yield row, "no transaction or snapshot has written it"
        elif row.checksum != rows.checksum(row.integrity, row.text or b""):
            yield row, "its text or its integrity has been altered"
        elif row.text is not None and (fault := _derived_fault(row, row.text, state, existed)):
            yield row, fault
        earlier = row


def _derived_fault(row: Row, text: bytes, state: SourceState, existed: bool) -> str | None:
    try:
        record = read_record(RpslObject(text), state.name)
    except RpslError as error:
        return f"it cannot be read: {error}"
    if record.id != row.id:
        return f"it holds {record.id}"
    block = record.span.block if record.span and not existed else None
    if row.refs != references(record.obj) or row.block != block:
        return "it is indexed under other names or addresses than its own"
    return None


def differences(
    expected: Iterable[bytes], stored: Iterable[bytes]
) -> Iterator[tuple[ObjectId, str]]:
    """Between two inventories."""

    def marked(lines: Iterable[bytes], side: int) -> Iterator[tuple[list[bytes], int, list[bytes]]]:
        fields = (line.rstrip().split(b"\t") for line in lines)
        return ((each[:2], side, each[2:]) for each in fields)

    for key, group in groupby(merge(marked(expected, 0), marked(stored, 1)), lambda each: each[0]):
        sides = {side: content for _, side, content in group}
        if sides.get(0) != sides.get(1):
            class_name, _, name = b" ".join(key).decode("latin-1").partition(" ")
            how = (
                "differs from"
                if len(sides) == 2
                else "is not in"
                if 1 in sides
                else "is missing, and is in"
            )
            yield ObjectId(class_name, name.replace("\\\\", "\\")), how
