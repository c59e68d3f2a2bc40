"""AS numbers, addresses and prefixes. Whatever could be read in two ways is refused."""

import re
from collections.abc import Iterable, Iterator
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError

_AS_NUMBER = re.compile(r"[Aa][Ss]([0-9]{1,10})")  # real registries have leading zeros
_LENGTHS = {str(length): length for length in range(129)}
_OPERATOR = re.compile(r"([-+])|([0-9]{1,3})(?:-([0-9]{1,3}))?")


class Span(NamedTuple):
    """A run of addresses or AS numbers, both ends included."""

    bits: int
    first: int
    last: int

    def covers(self, other: "Span") -> bool:
        return self.bits == other.bits and self.first <= other.first and other.last <= self.last

    @property
    def length(self) -> int:
        """The length of the longest prefix that holds the whole span."""
        return self.bits - (self.first ^ self.last).bit_length()

    @property
    def size(self) -> int:
        return self.last - self.first + 1

    @property
    def block(self) -> bytes:
        """The longest prefix that holds the whole span, as bytes for the store's index.

        It is the address and then one byte of length, so it sorts just before the prefixes inside
        it.
        """
        bits, first, last = self
        shift = (first ^ last).bit_length()
        return (first >> shift << shift << 8 | bits - shift).to_bytes(bits // 8 + 1)

    @property
    def last_block_within(self) -> bytes:
        """An upper bound: the blocks inside this span's block sort between `block` and this."""
        host_mask = (1 << self.bits - self.length) - 1
        return ((self.first | host_mask) << 8 | 255).to_bytes(self.bits // 8 + 1)

    def covering_blocks(self, lengths: Iterable[int] | None = None) -> Iterator[bytes]:
        """Yield the blocks that anything covering this span can have.

        They come longest first, unless `lengths` says which to yield.
        """
        bits, first, _ = self
        own, width = self.length, bits // 8 + 1
        for length in range(own, -1, -1) if lengths is None else lengths:
            if length <= own:
                yield (first >> bits - length << bits - length + 8 | length).to_bytes(width)


class PrefixRange(NamedTuple):
    """The prefixes inside `span` with lengths from `shortest` to `longest` (RFC 2622 §2)."""

    span: Span
    shortest: int
    longest: int

    def matches(self, other: Span) -> bool:
        """Whether `other` is one of the prefixes in this range."""
        return self.span.covers(other) and self.shortest <= other.length <= self.longest


def is_as_number(text: str) -> bool:
    return _AS_NUMBER.fullmatch(text) is not None


def parse_as_number(text: str) -> int:
    match = _AS_NUMBER.fullmatch(text)
    if match is None or (number := int(match[1])) >= 1 << 32:
        raise RpslError(f"{quoted(text)} is not an AS number from AS0 to AS4294967295")
    return number


def parse_address(text: str, bits: int) -> int:
    try:
        packed = inet_pton(AF_INET if bits == 32 else AF_INET6, text)
    except (OSError, ValueError):
        packed = None
    # Some C libraries let leading zeros through, which others would read as octal.
    if packed is None or (bits == 32 and inet_ntop(AF_INET, packed) != text):
        raise RpslError(f"{quoted(text)} is not an IPv{4 if bits == 32 else 6} address")
    return int.from_bytes(packed)


def format_address(address: int, bits: int) -> str:
    text = inet_ntop(AF_INET if bits == 32 else AF_INET6, address.to_bytes(bits >> 3))
    if bits == 128 and "." in text:  # C libraries disagree on when to use the dotted form
        return f"{text.rpartition(':')[0]}:{address >> 16 & 0xFFFF:x}:{address & 0xFFFF:x}"
    return text


def parse_prefix(text: str, bits: int | None = None) -> Span:
    """Read a prefix. `bits` is 32 to require IPv4, or 128 to require IPv6."""
    bits = bits or (128 if ":" in text else 32)
    address, _, digits = text.partition("/")
    first = parse_address(address.rstrip(" "), bits)
    length = _LENGTHS.get(digits.lstrip(" "))
    if length is None or length > bits:
        raise RpslError(f"{quoted(text)} has no prefix length from 0 to {bits}")
    host_mask = (1 << (bits - length)) - 1
    if first & host_mask:
        raise RpslError(f"{quoted(text)} has bits set beyond its prefix length")
    return Span(bits, first, first | host_mask)


def format_prefix(span: Span) -> str:
    return f"{format_address(span.first, span.bits)}/{span.length}"


def parse_prefix_range(text: str) -> PrefixRange:
    """Read a prefix with an optional range operator: `^+`, `^-`, `^n` or `^n-m`."""
    prefix, caret, operator = text.partition("^")
    span = parse_prefix(prefix)
    if not caret:
        return PrefixRange(span, span.length, span.length)
    match = _OPERATOR.fullmatch(operator)
    if match and match[1]:
        shortest = span.length + 1 if match[1] == "-" else span.length
        return PrefixRange(span, shortest, span.bits)
    if match and span.length <= int(match[2]) <= int(match[3] or match[2]) <= span.bits:
        return PrefixRange(span, int(match[2]), int(match[3] or match[2]))
    raise RpslError(f"{quoted(text)} has no range operator that fits its prefix")


def parse_as_range(text: str) -> Span:
    """Read a range such as `AS64496 - AS64511`."""
    first, _, last = text.partition("-")
    return _ordered(text, 32, parse_as_number(first.strip(" ")), parse_as_number(last.strip(" ")))


def parse_ipv4_range(text: str) -> Span:
    """Read a range such as `192.0.2.0 - 192.0.2.255`, or an IPv4 prefix."""
    first, dash, last = text.partition("-")
    if not dash:
        return parse_prefix(text, 32)
    ends = (parse_address(end.strip(" "), 32) for end in (first, last))
    return _ordered(text, 32, *ends)


def _ordered(text: str, bits: int, first: int, last: int) -> Span:
    if first > last:
        raise RpslError(f"{quoted(text)} ends before it begins")
    return Span(bits, first, last)
