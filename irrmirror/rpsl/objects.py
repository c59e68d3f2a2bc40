"""One paragraph of attributes (RFC 2622 §2): an RPSL object or a meta-object of RFC 2769."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.schema import ATTRIBUTES

# A comment line does not interrupt the attribute that it stands in.
_split_attributes = re.compile(rb"\n(?=[^ \t+#\r\n])").split
_NAME = re.compile(rb"([A-Za-z][\w-]{0,62})[ \t]*")
_COMMENT = re.compile(rb"#[^\n]*")
_KNOWN_NAMES = {name.encode(): name for name in ATTRIBUTES}
# Lists are pasted from web pages, with their no-break and zero-width spaces.
_list_items = re.compile("[^, \u00a0\u2000-\u200b\u202f\u3000\ufeff]+").findall


class Attribute(NamedTuple):
    """One attribute of an object, with its continuation lines."""

    name: str  # in lower case; empty for a line that is no attribute
    raw: bytes  # all that follows the colon, continuation lines included
    text: bytes  # the whole attribute
    line: int  # counted from 1 within the object

    @property
    def value(self) -> str:
        return clean(self.raw)


class RpslObject:
    """An object's bytes as they came, and its attributes. Values are tidied on demand."""

    __slots__ = ("class_name", "raw", "text")

    def __init__(self, text: bytes) -> None:
        self.text = text
        self.raw: dict[str, list[bytes]] = {}
        raw = self.raw
        for attribute in _split_attributes(text):
            head, colon, value = attribute.partition(b":")
            name = (_KNOWN_NAMES.get(head) or _name(head)) if colon else ""
            if name in raw:
                raw[name].append(value)
            else:
                raw[name] = [value]
        self.class_name = next(iter(raw))

    def __contains__(self, name: str) -> bool:
        return name in self.raw

    def __repr__(self) -> str:
        return f"RpslObject({self.text[:60]!r})"

    def attributes(self) -> Iterator[Attribute]:
        """Yield every attribute in order. Joined by newlines, their texts are the object's."""
        line = 1
        for text in _split_attributes(self.text):
            head, colon, raw = text.partition(b":")
            yield Attribute(_name(head) if colon else "", raw, text, line)
            line += text.count(b"\n") + 1

    def values(self, name: str) -> list[str]:
        """Return the tidied value of each attribute with this name."""
        return list(map(clean, self.raw.get(name, ())))

    def get(self, name: str) -> str | None:
        """Return the value of a single-valued attribute, or None. Raise if it has several."""
        raws = self.raw.get(name)
        if raws is None:
            return None
        value = clean(raws[0])
        if len(raws) > 1 and any(clean(raw).upper() != value.upper() for raw in raws):
            raise RpslError(f"{name} appears more than once, with different values")
        return value

    def require(self, name: str) -> str:
        """Return what `get` does, but raise if the attribute is missing or empty."""
        value = self.get(name)
        if not value:
            raise RpslError(f"{name} is {'missing' if value is None else 'empty'}")
        return value

    def items(self, name: str) -> list[str]:
        """Return the items of the lists in all attributes with this name."""
        return [item for value in self.values(name) for item in list_items(value)]

    def block(self, name: str) -> bytes:
        """Return an attribute's lines, for values in which line breaks matter, as in PGP armor."""
        return b"\n".join(map(block, self.raw.get(name, ())))


def attribute_text(name: str, value: object) -> bytes:
    """Return an attribute as one line, with its value in the customary column."""
    return f"{name + ':':<15} {value}".rstrip().encode() + b"\n"


def _name(head: bytes) -> str:
    match = _NAME.fullmatch(head)
    return match[1].decode().lower() if match else ""


def clean(raw: bytes) -> str:
    """Return a value without comments and continuation marks, and with single spaces."""
    if 0x23 in raw:  # '#'
        raw = _COMMENT.sub(b"", raw)
    return decode(b" ".join(raw.replace(b"\n+", b" ").split()))


def block(raw: bytes) -> bytes:
    """Return a value with its line breaks, and without continuation marks or indentation."""
    return b"\n".join(map(bytes.strip, raw.replace(b"\n+", b"\n").split(b"\n")))


def list_items(value: str) -> list[str]:
    """Split a value at its commas and spaces."""
    return _list_items(value)


def decode(text: bytes) -> str:
    """Decode text as UTF-8, or else as Latin-1. Registries mix the two."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
