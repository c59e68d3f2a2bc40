"""Routes of one IP version as columns, sorted so that they are found by origin and by prefix."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from irrmirror.routes.keys import (
    Array,
    distinct,
    in_parts,
    in_ranges,
    is_first_of_its_value,
    mask_of_ranges,
)
from irrmirror.routes.prefixes import Prefixes
from irrmirror.routes.selection import INTEGRITIES, State

_PLACE_BITS = 31
_PLACE_MASK = (1 << _PLACE_BITS) - 1
_LARGE_SHARE = 16  # for more than one row in so many, a mask is quicker than a list


class Rows(NamedTuple):
    """Routes in no particular order. Each field is a column with one value for each route."""

    keys: Array  # of their prefixes
    origins: Array
    kinds: Array  # see `selection.kind_of`
    states: Array  # see `selection.State`

    @classmethod
    def joined(cls, parts: Iterable["Rows"]) -> "Rows":
        """Return the rows of one or more parts, one part after the other."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, slots=True)
class Segment:
    """Rows that are sorted by origin and then by prefix.

    Each prefix is stored once, in `prefixes`, and a row names it by its *place* there. So places
    sort as their prefixes do. A row is removed by giving it the state REMOVED.
    """

    prefixes: Prefixes
    pairs: Array  # a row's origin in the high bits, and its prefix's place in the low ones
    kinds: Array
    states: Array
    origins: Array  # each once; it is far quicker to search than `pairs`
    origin_starts: Array  # where each origin's rows begin, and last the number of rows
    by_prefix: Array  # the row numbers, in the order of their prefixes
    prefix_starts: Array  # the same for each prefix's rows in `by_prefix`

    @classmethod
    def of(cls, rows: Rows) -> "Segment":
        """Sort and index some rows."""
        order = rows.keys.argsort(kind="stable")
        keys = rows.keys[order]
        is_new_prefix = is_first_of_its_value(keys)
        prefixes = Prefixes(keys[is_new_prefix])
        _ = prefixes.offsets  # worked out now, so that no query has to wait for it
        del keys  # each of these takes tens of megabytes
        pairs = _pair(rows.origins[order], is_new_prefix.cumsum() - 1)
        by_origin = pairs.argsort()
        by_prefix = np.empty(len(pairs), np.int32)
        by_prefix[by_origin] = np.arange(len(pairs), dtype=np.int32)
        order = order[by_origin]
        origins = rows.origins[order]
        is_new_origin = is_first_of_its_value(origins)
        return cls(
            prefixes=prefixes,
            pairs=pairs[by_origin],
            kinds=rows.kinds[order],
            states=rows.states[order],
            origins=origins[is_new_origin],
            origin_starts=_starts(is_new_origin),
            by_prefix=by_prefix,
            prefix_starts=_starts(is_new_prefix),
        )

    def __len__(self) -> int:
        return len(self.pairs)

    def rows(self, numbers: Array) -> Rows:
        """Return the rows with these numbers."""
        pairs = self.pairs[numbers]
        keys, origins = self.prefixes.keys[pairs & _PLACE_MASK], pairs >> _PLACE_BITS
        return Rows(keys, origins.astype(np.uint32), self.kinds[numbers], self.states[numbers])

    def spelled_out(self, numbers: Array) -> Iterator[tuple[str, int, int, int]]:
        """Return the prefix as text, the origin, the kind and the state of each of these rows."""
        pairs = self.pairs[numbers]
        prefixes = self.prefixes.text_at(pairs & _PLACE_MASK).decode().split()
        columns = pairs >> _PLACE_BITS, self.kinds[numbers], self.states[numbers]
        origins, kinds, states = (column.tolist() for column in columns)
        return zip(prefixes, origins, kinds, states, strict=True)

    def remaining(self) -> Rows:
        """Return all rows that are not removed, in the order of their prefixes."""
        return self.rows(self.not_removed(self.by_prefix))

    def not_removed(self, numbers: Array) -> Array:
        """Return those of the row numbers whose rows are not removed."""
        return numbers.compress(self.states[numbers])

    def is_admitted(self, rows: Array | slice, admitted: Array) -> Array:
        """Return a mask of the rows that a query sees. See `selection.admitted_states`."""
        mask: Array = (admitted.take(self.kinds[rows]) & self.states[rows]).astype(bool)
        return mask

    def with_states(self, numbers: Array, states: Array | State) -> "Segment":
        """Return the segment with new states for some rows. All other columns are shared."""
        if not len(numbers):
            return self
        column = self.states.copy()
        column[numbers] = states
        return replace(self, states=column)

    def places_of_origin(self, origin: int, admitted: Array) -> Array:
        """Return the places of one origin's admitted prefixes, sorted and distinct."""
        first = origin << _PLACE_BITS
        rows = slice(*self.pairs.searchsorted((first, first + _PLACE_MASK)).tolist())
        pairs = self.pairs[rows][self.is_admitted(rows, admitted)]
        places: Array = pairs[is_first_of_its_value(pairs)] & _PLACE_MASK
        return places

    def places_of_origins(self, origins: Array, admitted: Array) -> Array:
        """Return the same for many origins, which have to be sorted and distinct."""
        starts = self.origin_starts[self.origins.searchsorted(origins)]
        ends = self.origin_starts[self.origins.searchsorted(origins, "right")]
        if (ends - starts).sum() * _LARGE_SHARE < len(self):
            numbers = in_ranges(starts, ends)
            return distinct(self.pairs[numbers[self.is_admitted(numbers, admitted)]] & _PLACE_MASK)
        is_wanted = mask_of_ranges(starts, ends, len(self))
        is_chosen = np.zeros(len(self.prefixes), bool)
        for rows in in_parts(len(self)):
            pairs = self.pairs[rows][is_wanted[rows] & self.is_admitted(rows, admitted)]
            is_chosen[pairs & _PLACE_MASK] = True
        return np.flatnonzero(is_chosen)

    def with_prefixes(self, keys: Array) -> Array:
        """Return the numbers of the rows that have one of these prefixes."""
        places, is_there = self.prefixes.find(keys)
        places = places[is_there]
        return self._of_places(places, places + 1)

    def between(self, lowest: Array, highest: Array) -> Array:
        """Return the numbers of the rows whose key is in one of these ranges, each once.

        Both ends are included, and the ranges have to be sorted by their lowest keys.
        """
        starts = self.prefixes.keys.searchsorted(lowest)
        ends = np.maximum.accumulate(self.prefixes.keys.searchsorted(highest, "right"))
        starts[1:] = np.maximum(starts[1:], ends[:-1])  # so that none overlaps an earlier one
        return self._of_places(starts, ends)

    def same_as(self, routes: Rows) -> Array:
        """Return the numbers of the rows with the prefix, origin and source of one of `routes`."""
        places, is_there = self.prefixes.find(routes.keys)
        pairs = _pair(routes.origins[is_there], places[is_there])
        starts, ends = self.pairs.searchsorted(pairs), self.pairs.searchsorted(pairs, "right")
        numbers = in_ranges(starts, ends)
        wanted = np.repeat(_source_numbers(routes.kinds[is_there]), ends - starts)
        return numbers.compress(_source_numbers(self.kinds[numbers]) == wanted)

    def of_source(self, source_number: int) -> Array:
        """Return the numbers of one source's rows."""
        return np.flatnonzero(_source_numbers(self.kinds) == source_number)

    def _of_places(self, starts: Array, ends: Array) -> Array:
        return self.by_prefix.take(in_ranges(self.prefix_starts[starts], self.prefix_starts[ends]))


def _pair(origins: Array, places: Array) -> Array:
    pairs: Array = origins.astype(np.int64) << _PLACE_BITS | places
    return pairs


def _source_numbers(kinds: Array) -> Array:
    return kinds // len(INTEGRITIES)


def _starts(is_first: Array) -> Array:
    return np.append(np.flatnonzero(is_first), len(is_first)).astype(np.int32)
