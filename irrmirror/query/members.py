"""What a set lists, and the range operators on it (RFC 2622 §2 and §5)."""

import re
from array import array
from collections.abc import Mapping
from contextlib import suppress
from sys import intern
from typing import Literal, NamedTuple

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import upper
from irrmirror.rpsl.numbers import format_prefix, parse_prefix_range
from irrmirror.rpsl.objects import RpslObject

_AS_NUMBER = re.compile(r"AS([0-9]{1,10})")
_USUAL_AS_NUMBER = re.compile(r"AS([0-9]{1,9})").fullmatch
_BARE_ADDRESS = re.compile(r"[0-9]+(?:\.[0-9]+){3}|[0-9A-F]*(?::[0-9A-F]*){2,7}")
_LENGTHS = re.compile(r"([0-9]{1,3})(?:-([0-9]{1,3}))?")
_NAME = re.compile(r"[A-Z0-9_][!-~]{0,300}")


class Operator(NamedTuple):
    """Any number of range operators, one applied to the result of the next.

    It turns a range that starts at length k, if k <= `limit`, into the one from
    max(`floor`, k + `shift`) to `ceiling`. Where the range ended makes no difference.
    """

    floor: int
    shift: int
    limit: int
    ceiling: int

    def over(self, inner: "Operator") -> "Operator | None":
        """Combine two operators, `inner` first. Return None if no prefix can pass both."""
        limit = min(inner.limit, self.limit - inner.shift)
        if inner.floor > self.limit or limit < 0:
            return None
        floor = max(self.floor, inner.floor + self.shift)
        return Operator(floor, self.shift + inner.shift, limit, self.ceiling)

    def apply(self, member: str) -> str | None:
        """Return the range that results for a prefix, or None if it is empty.

        The prefix may have an operator of its own.
        """
        span, start, _ = parse_prefix_range(member)
        shortest, longest = max(self.floor, start + self.shift), min(self.ceiling, span.bits)
        if start > self.limit or shortest > longest:
            return None
        prefix, length = member.partition("^")[0], span.length
        if shortest == longest:
            return prefix if shortest == length else f"{prefix}^{shortest}"
        if longest == span.bits and shortest <= length + 1:
            return f"{prefix}^{'+' if shortest == length else '-'}"
        return f"{prefix}^{shortest}-{longest}"


def for_bgpq(prefix_range: str, longest_by_bits: Mapping[int, int] | None) -> str:
    """Write a range so that bgpq3 and bgpq4 can use it, or return "" if nothing is left of it.

    They drop `^24` in silence, and understand `^24-24`. They also list every prefix of a range,
    which for an open-ended one never ends; `longest_by_bits` says where such a range stops.
    """
    prefix, caret, lengths = prefix_range.partition("^")
    if not caret:
        return prefix
    span, shortest, longest = parse_prefix_range(prefix_range)
    if longest_by_bits and shortest < longest == span.bits and longest_by_bits[span.bits] < longest:
        longest = longest_by_bits[span.bits]
        if longest <= span.length or longest < shortest:
            return prefix if shortest == span.length else ""
    elif not lengths.isdigit():
        return prefix_range
    return f"{prefix}^{shortest}-{longest}"


class Member(NamedTuple):
    """One item in a set's `members` or `mp-members`."""

    kind: Literal["as", "set", "prefix"]
    name: str  # a prefix keeps its operator here
    operator: Operator | None = None
    written: str = ""  # that operator, with its caret

    def __str__(self) -> str:
        return self.name + self.written


class SetEntry(NamedTuple):
    """An as-set or route-set, as the index holds it."""

    integrity: Integrity
    as_numbers: "array[int]"  # packed, since there are very many
    sets: tuple[str, ...] = ()
    others: tuple[Member, ...] = ()  # prefixes, and all members that have an operator
    by_reference: frozenset[str] = frozenset()  # the maintainers in `mbrs-by-ref`
    unreadable: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.as_numbers) + len(self.sets) + len(self.others)


def read_set(obj: RpslObject, integrity: Integrity) -> SetEntry:
    """Return a set's index entry. A member that cannot be read is left out; the others count."""
    as_numbers, sets, others, unreadable = [], [], [], []
    for item in dict.fromkeys(obj.items("members") + obj.items("mp-members")):
        if number := _USUAL_AS_NUMBER(item):  # most members are, so this is worth a short cut
            as_numbers.append(int(number[1]))
        elif (member := _parse_member(upper(item))) is None:
            unreadable.append(item[:100])
        elif member.kind == "as" and not member.operator:
            as_numbers.append(int(member.name[2:]))
        elif member.kind == "set" and not member.operator:
            sets.append(member.name)
        else:
            others.append(member)
    maintainers = frozenset(map(upper, obj.items("mbrs-by-ref"))) or _NOBODY
    members = array("I", as_numbers), tuple(sets), tuple(others)
    return SetEntry(integrity, *members, maintainers, tuple(unreadable))


_NOBODY: frozenset[str] = frozenset()


def _parse_member(text: str) -> Member | None:
    name, caret, lengths = text.partition("^")
    if _BARE_ADDRESS.fullmatch(name):  # not RPSL, but real sets have them, and IRRd takes them
        name += "/128" if ":" in name else "/32"
        text = name + caret + lengths
    if "/" in name:
        with suppress(RpslError):
            return Member("prefix", format_prefix(parse_prefix_range(text).span) + caret + lengths)
        return None
    operator = _operator(lengths) if caret else None
    if (caret and not operator) or not _NAME.fullmatch(name):
        return None
    if number := _AS_NUMBER.fullmatch(name):
        asn = int(number[1])
        if asn >= 1 << 32:
            return None
        return Member("as", intern(f"AS{asn}"), operator, caret + lengths)
    return Member("set", intern(name), operator, caret + lengths)


def _operator(text: str) -> Operator | None:
    """Parse what follows the caret of a range operator. Return None if it is not valid."""
    if text == "+":  # the prefix and its more specifics
        return Operator(floor=0, shift=0, limit=128, ceiling=128)
    if text == "-":  # only its more specifics
        return Operator(floor=0, shift=1, limit=127, ceiling=128)
    if lengths := _LENGTHS.fullmatch(text):
        shortest, longest = int(lengths[1]), int(lengths[2] or lengths[1])
        if shortest <= longest <= 128:
            return Operator(floor=shortest, shift=0, limit=longest, ceiling=longest)
    return None
