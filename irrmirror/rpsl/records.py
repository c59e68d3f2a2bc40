"""An object with all that the store files it under. To have a record is to pass lenient syntax."""

from functools import lru_cache
from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.rpsl import auth
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity, claimed_integrity
from irrmirror.rpsl.keys import MAX_KEY_LENGTH, ObjectId, key_of, upper
from irrmirror.rpsl.numbers import Span, is_as_number
from irrmirror.rpsl.objects import RpslObject, clean, list_items
from irrmirror.rpsl.schema import INDEXED


class Record(NamedTuple):
    """An object with its canonical key, and its numbers if its class has a hierarchy."""

    obj: RpslObject
    key: str
    span: Span | None
    integrity: Integrity  # what the object says of itself

    @property
    def id(self) -> ObjectId:
        return ObjectId(self.obj.class_name, self.key)


def read_record(obj: RpslObject, source: str) -> Record:
    """Return an object's record. Raise if it has no valid key, or names another source."""
    key, span = key_of(obj)
    for raw in obj.raw.get("source", ()):
        if raw.strip() != source.encode():  # most match as they are, and need no cleaning
            named = clean(raw)
            if upper(named) != source:
                raise RpslError(f"its source is {quoted(named)}, not {source}")
    if "integrity" in obj.raw:
        return Record(obj, key, span, claimed_integrity(obj.values("integrity")))
    return Record(obj, key, span, Integrity.AUTHORIZED)


def reference(attribute: str, name: str) -> str:
    """Return the entry in the inverse index for objects whose `attribute` lists `name`."""
    return f"{attribute}={name}"


def references(obj: RpslObject) -> list[str]:
    """Return an object's entries in the inverse index, such as `mnt-by=EXAMPLE-MNT`."""
    entries: list[str] = []
    for attribute, raws in obj.raw.items():
        if attribute in INDEXED:
            for raw in raws:
                read = _cached_references if len(raw) < 100 else _references
                entries += read(attribute, raw)
    return entries


def _references(attribute: str, raw: bytes) -> list[str]:
    value = clean(raw)
    if attribute == "auth":  # never a hash
        contact = auth.contact(value)
        value = contact[1] if contact else auth.key_name(value) or ""
    elif attribute == "origin" and is_as_number(value):
        value = f"AS{int(value[2:])}"
    elif attribute == "mnt-routes":
        value = value.partition("{")[0]
    return [
        reference(attribute, name.upper())
        for name in list_items(value)
        if len(name) <= MAX_KEY_LENGTH and name.isascii() and name.isprintable()
    ]


# The same maintainers and origins come up again and again in a dump.
_cached_references = lru_cache(maxsize=1 << 17)(_references)
