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

_EXPECTED, _STORED = 0, 1


def row_faults(connection: Connection, state: SourceState) -> Iterator[tuple[Row, str]]:
    """Yield each stored version that is wrong in itself, with what is wrong.

    All that is derived from an object's text has to follow from it.
    """
    imported = snapshots.of_source(connection, state.id)
    first_snapshot = imported[0].sequence if imported else None
    earlier: Row | None = None
    for row in versions.all_rows(connection, state.id):
        existed = earlier is not None and earlier.id == row.id and earlier.text is not None
        if row.sequence > state.sequence or (row.serial is None and row.sequence != first_snapshot):
            yield row, "no transaction or snapshot has written it"
        elif row.checksum != rows.checksum(row.integrity, row.text or b""):
            yield row, "its text or its integrity has been altered"
        elif row.text is not None:
            fault = _derived_fault(row, row.text, state, existed)
            if fault:
                yield row, fault
        earlier = row


def _derived_fault(row: Row, text: bytes, state: SourceState, existed: bool) -> str | None:
    """Return what is wrong with the key or the indexed columns of a row, if anything is."""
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
    """Yield each object in which two sorted inventories differ, with words that say how."""

    def marked(lines: Iterable[bytes], side: int) -> Iterator[tuple[list[bytes], int, list[bytes]]]:
        """Yield each line as its class and key, its side, and its other fields."""
        for line in lines:
            fields = line.rstrip().split(b"\t")
            yield fields[:2], side, fields[2:]

    merged = merge(marked(expected, _EXPECTED), marked(stored, _STORED))
    for key, group in groupby(merged, lambda line: line[0]):
        sides = {side: content for _, side, content in group}
        if sides.get(_EXPECTED) != sides.get(_STORED):
            class_name, _, name = b" ".join(key).decode("latin-1").partition(" ")
            if _EXPECTED not in sides:
                how = "is not in"
            elif _STORED not in sides:
                how = "is missing, and is in"
            else:
                how = "differs from"
            yield ObjectId(class_name, name.replace("\\\\", "\\")), how
