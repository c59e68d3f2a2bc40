"""Reads the prefixes and AS numbers that people and clients type into queries."""

import re
from contextlib import suppress
from ipaddress import IPv4Network

from irrmirror.errors import quoted
from irrmirror.query.errors import QueryError
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.numbers import Span, parse_prefix

_ORIGIN = re.compile(r"[Aa][Ss]([0-9]{1,10})")
_SHORT_PREFIX = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,3}){0,2})/([0-9]{1,2})")


def parse_addresses(text: str) -> Span:
    """Read a prefix or one address. As in IRRd, `192.0.2/24` may leave out zeros at its end."""
    if short := _SHORT_PREFIX.fullmatch(text):
        padded = short[1] + ".0" * (3 - short[1].count("."))
        with suppress(ValueError):
            text = str(IPv4Network(f"{padded}/{short[2]}", strict=False))
    try:
        return parse_prefix(text if "/" in text else f"{text}/{128 if ':' in text else 32}")
    except RpslError as error:
        raise QueryError(f"Invalid input for route search: {error}") from None


def parse_origin(text: str, bare: bool = False) -> int:
    """Read an AS number such as `AS64500`. With `bare`, the letters AS can be left out."""
    number = _ORIGIN.fullmatch(f"AS{text}" if bare and text.isdigit() else text.strip())
    if number is None or int(number[1]) >= 1 << 32:
        raise QueryError(f"Invalid AS number {quoted(text)}")
    return int(number[1])
