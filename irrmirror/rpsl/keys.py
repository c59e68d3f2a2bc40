"""Canonical keys: every way of writing one key gives the same string, and no two keys share one."""

import re
from collections.abc import Callable
from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.rpsl import numbers
from irrmirror.rpsl.errors import RpslError, UnknownClassError
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.schema import CLASSES, Schema

MAX_KEY_LENGTH = 255

# Wider than RFC 2622's <object-name>, as registries are. Spelled out so that it stays ASCII.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+/&@'-]*")
_ROUTE_KEY = re.compile(r"(.*/[0-9]+) ?([Aa][Ss].*)")
ROUTE_BITS = {"ipv4-route": 32, "ipv6-route": 128}

_Key = tuple[str, Span | None]


class ObjectId(NamedTuple):
    """An object's class and canonical key, which name it within a source."""

    class_name: str
    key: str

    def __str__(self) -> str:
        return f"{self.class_name} {self.key}"

    @property
    def in_fields(self) -> str:
        """The id with a route's prefix and origin apart, as in confirmations (RFC 2769 A.1)."""
        is_route = CLASSES[self.class_name].key_kind in ROUTE_BITS
        return f"{self.class_name} {self.key.replace('AS', ' AS') if is_route else self.key}"


def _name(text: str) -> _Key:
    if len(text) > MAX_KEY_LENGTH or not _NAME.fullmatch(text):
        raise RpslError(f"{quoted(text)} is not a name of up to {MAX_KEY_LENGTH} ASCII characters")
    return text.upper(), None


def _dns_name(text: str) -> _Key:
    return _name(text.removesuffix("."))


def _set_name(text: str) -> _Key:
    parts = [_name(part.strip(" "))[0] for part in text[: MAX_KEY_LENGTH + 1].split(":")]
    if len(text) > MAX_KEY_LENGTH or all(map(numbers.is_as_number, parts)):
        raise RpslError(f"{quoted(text)} is not the name of a set")
    return ":".join(parts), None


def _as_number(text: str) -> _Key:
    number = numbers.parse_as_number(text)
    return f"AS{number}", Span(32, number, number)


def _as_range(text: str) -> _Key:
    span = numbers.parse_as_range(text)
    return f"AS{span.first} - AS{span.last}", span


def _ipv4_range(text: str) -> _Key:
    span = numbers.parse_ipv4_range(text)
    return " - ".join(numbers.format_address(end, 32) for end in (span.first, span.last)), span


def _ipv6_prefix(text: str) -> _Key:
    span = numbers.parse_prefix(text, 128)
    return numbers.format_prefix(span), span


def _route(prefix: str, origin: str, bits: int) -> _Key:
    span = numbers.parse_prefix(prefix, bits)
    if bits == 128 or " " in prefix:  # otherwise it has just been found canonical
        prefix = numbers.format_prefix(span)
    return f"{prefix}AS{numbers.parse_as_number(origin)}", span


_READERS: dict[str, Callable[[str], _Key]] = {
    "name": _name,
    "dns-name": _dns_name,
    "set-name": _set_name,
    "as-number": _as_number,
    "as-range": _as_range,
    "ipv4-range": _ipv4_range,
    "ipv6-prefix": _ipv6_prefix,
}


def schema_of(class_name: str) -> Schema:
    """Return the schema of a class, or raise UnknownClassError."""
    schema = CLASSES.get(class_name)
    if schema is None:
        raise UnknownClassError(f"{quoted(class_name)} is not a known class")
    return schema


def key_of(obj: RpslObject) -> _Key:
    """Return an object's key, and the numbers that it stands for if its class has a hierarchy."""
    if not obj.class_name:
        hint = "; is it indented?" if obj.text[:1] in (b" ", b"\t") else ""
        raise RpslError(f"it does not begin with an attribute{hint}")
    schema = schema_of(obj.class_name)
    value = obj.require(schema.key_attribute)
    if bits := ROUTE_BITS.get(schema.key_kind):
        return _route(value, obj.require("origin"), bits)
    return _READERS[schema.key_kind](value)


def parse_key(class_name: str, text: str) -> _Key:
    """Return what `key_of` does, for a key written by itself.

    A route's key is its prefix and origin joined.
    """
    kind = schema_of(class_name).key_kind
    text = text.strip(" ")
    if bits := ROUTE_BITS.get(kind):
        match = _ROUTE_KEY.fullmatch(text[:MAX_KEY_LENGTH])
        if match is None:
            raise RpslError(f"{quoted(text)} is not a prefix and origin, as in 192.0.2.0/24AS64500")
        return _route(match[1], match[2], bits)
    return _READERS[kind](text)


def upper(text: str) -> str:
    """Return ASCII text in upper case, and any other text as it is.

    `str.upper` could turn another alphabet's letter into an ASCII one.
    """
    return text.upper() if text.isascii() else text
