"""The prefixes that a set stands for, sorted by IP version and address."""

from bisect import bisect_left
from typing import NamedTuple

from irrmirror.routes.prefixes import Prefixes
from irrmirror.rpsl.numbers import parse_prefix_range


class PrefixList(NamedTuple):
    """The prefixes of routes, and whatever else a route-set adds. An as-set adds nothing."""

    originated: list[Prefixes]  # for each IP version that was asked for
    listed: set[str]  # prefixes that a route-set lists, and ranges that its operators make

    def text(self) -> bytes:
        """Return the prefixes with spaces between."""
        if self.listed:
            return " ".join(self.strings()).encode()
        pieces = [memoryview(prefixes.text)[:-1] for prefixes in self.originated if prefixes.text]
        return b" ".join(pieces)

    def strings(self) -> list[str]:
        """Return the prefixes as a list of strings."""
        originated = [prefix for prefixes in self.originated for prefix in prefixes.strings()]
        if not self.listed:
            return originated
        if len(self.listed) * 20 > len(originated):  # then searching is slower than sorting
            return in_order(self.listed.union(originated))
        merged, copied = [], 0
        for prefix in in_order(self.listed):
            place = bisect_left(originated, _order(prefix), copied, key=_order)
            merged += originated[copied:place]
            copied = place
            if originated[place : place + 1] != [prefix]:
                merged.append(prefix)
        return merged + originated[copied:]

    def differences(self, other: "PrefixList") -> tuple[list[str], list[str]]:
        """Return, in order, the prefixes that only this list has, and those only `other` has."""
        if self.listed or other.listed:
            ours, theirs = set(self.strings()), set(other.strings())
            return in_order(ours - theirs), in_order(theirs - ours)
        only_ours, only_theirs = [], []
        for own, others in zip(self.originated, other.originated, strict=True):
            lacking_there, lacking_here = own.differences(others)
            only_ours += lacking_there.strings()
            only_theirs += lacking_here.strings()
        return only_ours, only_theirs


def in_order(prefixes: set[str]) -> list[str]:
    """Sort prefixes and ranges by IP version and address, and not as text."""
    return sorted(prefixes, key=_order)


def _order(prefix: str) -> tuple[int, int, int, int, int, str]:
    span, shortest, longest = parse_prefix_range(prefix)
    return span.bits, span.first, span.length, shortest, longest, prefix
