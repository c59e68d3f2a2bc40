"""Rows of `versions` in PostgreSQL's binary COPY format.

Written out by hand so that worker processes can do it, and because the driver's own encoding of
arrays takes longer than reading the object does.
"""

from collections.abc import Sequence
from enum import StrEnum
from struct import Struct, pack
from zlib import crc32

from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.records import Record, references

HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
TRAILER = b"\xff\xff"

_COLUMNS, _TEXT_TYPE = 12, 25
_NULL = pack("!i", -1)
_length = Struct("!i").pack
_bigint = Struct("!iq").pack
_head = Struct("!hiiiiiI").pack
_dimensions = Struct("!iiiii").pack


class Standing(StrEnum):
    """What verdicts have to know of a version, where its integrity does not tell it."""

    PROTECTED = "protected"  # not `authorized`, but not doubtful, so RFC 2769 §5.3 does not apply
    MARKED = "marked"  # its transaction failed; it is shown, and no verdict sees it


_ENUM_FIELDS = {word: _length(len(word)) + word.encode() for word in (*Integrity, *Standing)}


def sequence_field(sequence: int) -> bytes:
    """Encode a sequence number as a `numeric` field.

    That is its digits in base 10,000, after their count and the weight of the first.
    """
    digits = [sequence // 10_000**power % 10_000 for power in (4, 3, 2, 1, 0)]
    return pack("!ihhhh5h", 18, 5, 4, 0, 0, *digits)


def text_array(items: Sequence[str]) -> bytes:
    """Encode the value of a `text[]` field, without the field's length."""
    elements = [_length(len(item)) + item for item in map(str.encode, items)]
    return _dimensions(1, 0, _TEXT_TYPE, len(items), 1) + b"".join(elements)


def checksum(integrity: str, text: bytes) -> int:
    """Return a row's checksum, by which an audit finds damage even where nothing is signed."""
    return crc32(text, len(integrity)) >> 1  # the names of the integrities differ in length


def row(
    source_id: int,
    sequence: bytes,
    ordinal: int,
    record: Record,
    integrity: Integrity,
    serial: int | None = None,
    existed: bool = False,
    deleted: bool = False,
    standing: Standing | None = None,
) -> bytes:
    """Encode one version as a row. `sequence` comes from `sequence_field`.

    Each field is its length and then its bytes, in the order of the table's columns.
    """
    obj, span = record.obj, record.span
    class_name, key = obj.class_name.encode(), record.key.encode()
    # Only the version that adds an object has one, so a search by block meets each object once.
    block = span.block if span and not existed else b""
    fields = [
        _head(
            _COLUMNS, 4, source_id, 4, ordinal, 4, checksum(integrity, b"" if deleted else obj.text)
        ),
        sequence,
        _NULL if serial is None else _bigint(8, serial),
        _length(len(class_name)),
        class_name,
        _length(len(key)),
        key,
        _ENUM_FIELDS[integrity],
        _length(len(block)) if block else _NULL,
        block,
    ]
    if deleted:
        fields += (_NULL, _NULL)
    else:
        array = text_array(references(obj))
        fields += (_length(len(array)), array, _length(len(obj.text)), obj.text)
    fields.append(_ENUM_FIELDS[standing] if standing else _NULL)
    return b"".join(fields)
