"""All routes of one IP version, in a form that is cheap to change."""

import threading
from collections.abc import Collection, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from irrmirror.routes.keys import Array, is_first_of_its_value, keys_from
from irrmirror.routes.prefixes import Prefixes
from irrmirror.routes.segment import Rows, Segment
from irrmirror.routes.selection import State
from irrmirror.routes.validation import validate
from irrmirror.rpki.origin_validation import Family
from irrmirror.rpsl.numbers import Span

MOST_UNSETTLED = 20_000  # rows
_MANY_ORIGINS = 2_000
_large_answers = threading.Semaphore(2)  # each needs tens of megabytes while it is made


class RouteFamily(NamedTuple):
    """A large segment of `settled` rows, and a small one of those that have been added since.

    A change rebuilds only the small one, and marks the rows that it removes from the large one.
    """

    settled: Segment
    recent: Segment

    @classmethod
    def empty(cls, bits: int) -> "RouteFamily":
        """Return a family without routes, for addresses of 32 or 128 bits."""
        columns = (np.zeros(0, dtype) for dtype in (np.uint32, np.uint16, np.uint8))
        segment = Segment.of(Rows(keys_from([], bits), *columns))
        return cls(segment, segment)

    def segments(self) -> Iterator[Segment]:
        """Yield the segments that have rows."""
        return (segment for segment in self if len(segment))

    def without_source(self, source_number: int) -> "RouteFamily":
        """Return the family without the rows of one source."""
        return RouteFamily(
            *(part.with_states(part.of_source(source_number), State.REMOVED) for part in self)
        )

    def without(self, routes: Rows) -> "RouteFamily":
        """Return the family without these routes, whatever their integrity is."""
        return RouteFamily(
            *(part.with_states(part.same_as(routes), State.REMOVED) for part in self)
        )

    def with_added(self, routes: Rows) -> "RouteFamily":
        """Return the family with more rows. Their states have to be set."""
        if len(routes.keys) > MOST_UNSETTLED:
            return self._settled_with([routes])
        return self._replace(recent=Segment.of(Rows.joined([self.recent.remaining(), routes])))

    def needs_settling(self) -> bool:
        """Whether so many rows have been added or removed that it pays to sort all anew."""
        removed = len(self.settled) - int(np.count_nonzero(self.settled.states))
        return removed + len(self.recent) > MOST_UNSETTLED

    def all_settled(self) -> "RouteFamily":
        """Return the same routes in one segment, if that is needed."""
        return self._settled_with([]) if self.needs_settling() else self

    def validated(self, roas: Family, changed: Collection[Span] | None) -> "RouteFamily":
        """Return the family with new states for the routes within `changed`, or else for all."""
        return RouteFamily(*(_validated(segment, roas, changed) for segment in self))

    def originated(self, origins: Array | int, admitted: Array) -> Prefixes:
        """Return the admitted prefixes of one origin, or of several sorted and distinct ones."""
        prefixes = _originated(self.settled, origins, admitted)
        if len(self.recent) and len(recent := _originated(self.recent, origins, admitted)):
            return prefixes.union(recent)
        return prefixes

    def keys_originated(self, origins: Array, admitted: Array) -> Array:
        """Return only the keys of what `originated` gives, which takes half the time."""
        parts = [part.prefixes.keys[part.places_of_origins(origins, admitted)] for part in self]
        keys = np.concatenate(parts)
        keys.sort(kind="stable")  # which only has to merge two sorted runs
        return keys.compress(is_first_of_its_value(keys))

    def _settled_with(self, added: list[Rows]) -> "RouteFamily":
        rows = Rows.joined([self.settled.remaining(), self.recent.remaining(), *added])
        no_rows = Rows(*(column[:0].copy() for column in rows))
        return RouteFamily(Segment.of(rows), Segment.of(no_rows))


def within(segment: Segment, spans: Collection[Span]) -> Array:
    """Return the numbers of the rows for these prefixes, at least one, and for more specifics."""
    in_order = sorted(spans, key=lambda span: span.block)
    bits = in_order[0].bits
    lowest = keys_from((span.block for span in in_order), bits)
    return segment.between(lowest, keys_from((span.last_block_within for span in in_order), bits))


def _validated(segment: Segment, roas: Family, changed: Collection[Span] | None) -> Segment:
    numbers = segment.by_prefix if changed is None else within(segment, changed)
    numbers = segment.not_removed(numbers)
    rows = segment.rows(numbers)
    return segment.with_states(numbers, validate(roas, rows.keys, rows.origins))


def _originated(segment: Segment, origins: Array | int, admitted: Array) -> Prefixes:
    if isinstance(origins, int):
        return segment.prefixes.at(segment.places_of_origin(origins, admitted))
    with _large_answers if len(origins) > _MANY_ORIGINS else nullcontext():
        return segment.prefixes.at(segment.places_of_origins(origins, admitted))
