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
    name: str  # in lower case; empty for a line that is no attribute
    raw: bytes  # all that follows the colon, continuation lines included
    text: bytes  # the whole attribute
    line: int  # counted from 1 within the object

    @property
    def value(self) -> str:
        return clean(self.raw)


class RpslObject:
    """The bytes as they came, and their attributes. Values are tidied only when asked for."""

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
        """Every attribute in order. Joined by newlines, their texts are the object's."""
        line = 1
        for text in _split_attributes(self.text):
            head, colon, raw = text.partition(b":")
            yield Attribute(_name(head) if colon else "", raw, text, line)
            line += text.count(b"\n") + 1

    def values(self, name: str) -> list[str]:
        return [clean(raw) for raw in self.raw.get(name, ())]

    def get(self, name: str) -> str | None:
        """The value of an attribute that can have only one."""
        raws = self.raw.get(name)
        if raws is None:
            return None
        value = clean(raws[0])
        if len(raws) > 1 and any(clean(raw).upper() != value.upper() for raw in raws):
            raise RpslError(f"{name} appears more than once, with different values")
        return value

    def require(self, name: str) -> str:
        value = self.get(name)
        if not value:
            raise RpslError(f"{name} is {'missing' if value is None else 'empty'}")
        return value

    def items(self, name: str) -> list[str]:
        """The members of every list that `name` holds."""
        return [item for value in self.values(name) for item in list_items(value)]

    def block(self, name: str) -> bytes:
        """An attribute's lines, for values in which line breaks matter, such as PGP armor."""
        return b"\n".join(block(raw) for raw in self.raw.get(name, ()))


def attribute_text(name: str, value: object) -> bytes:
    """One line, aligned as is customary."""
    return f"{name + ':':<15} {value}".rstrip().encode() + b"\n"


def _name(head: bytes) -> str:
    match = _NAME.fullmatch(head)
    return match[1].decode().lower() if match else ""


def clean(raw: bytes) -> str:
    """A value without comments and continuation marks, and with single spaces."""
    if 0x23 in raw:  # '#'
        raw = _COMMENT.sub(b"", raw)
    return decode(b" ".join(raw.replace(b"\n+", b" ").split()))


def block(raw: bytes) -> bytes:
    return b"\n".join(map(bytes.strip, raw.replace(b"\n+", b"\n").split(b"\n")))


def list_items(value: str) -> list[str]:
    return _list_items(value)


def decode(text: bytes) -> str:
    """Registries mix UTF-8 and Latin-1, so each piece of text is decoded by itself."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
