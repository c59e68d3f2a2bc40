"""Sorted records of one width, packed into one string. The global table takes 9 MB that way."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

_SAMPLE_EVERY = 16
_BLOCK_RECORDS = 256  # records that are compared at a time


@dataclass(frozen=True)
class Records:
    """A sorted, immutable sequence of records of `width` bytes each."""

    width: int
    data: bytes = b""

    def __len__(self) -> int:
        return len(self.data) // self.width

    def __getitem__(self, place: int) -> bytes:
        return self.data[place * self.width : (place + 1) * self.width]

    def __iter__(self) -> Iterator[bytes]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def _samples(self) -> list[bytes]:
        """Every 16th record, in a list that `bisect` can search at the speed of C."""
        return [self[place] for place in range(0, len(self), _SAMPLE_EVERY)]

    def place_of(self, key: bytes) -> int:
        """Return the index of the first record that is not below `key`."""
        end = bisect_left(self._samples, key) * _SAMPLE_EVERY
        return bisect_left(self, key, max(0, end - _SAMPLE_EVERY + 1), min(end, len(self)))

    def changes_to(self, other: "Records") -> Iterator[tuple[bytes, bool]]:
        """Yield in order each record that only one of the two has, with True if `other` has it."""
        old, new, width = self.data, other.data, self.width
        old_at = new_at = 0
        while old_at < len(old) or new_at < len(new):
            # Most blocks are unchanged, and one comparison skips such a block.
            block = old[old_at : old_at + _BLOCK_RECORDS * width]
            if block and new.startswith(block, new_at):
                old_at, new_at = old_at + len(block), new_at + len(block)
                continue
            for _ in range(_BLOCK_RECORDS):
                old_record, new_record = old[old_at : old_at + width], new[new_at : new_at + width]
                if old_record == new_record:
                    old_at, new_at = old_at + width, new_at + width
                elif not new_record or (old_record and old_record < new_record):
                    old_at += width
                    yield old_record, False
                else:
                    new_at += width
                    yield new_record, True

    def changed(self, added: Collection[bytes], removed: Collection[bytes]) -> "Records":
        """Return new records with some added and some removed.

        None of `added` may be there yet, and all of `removed` have to be.
        """
        result, view, copied = bytearray(), memoryview(self.data), 0
        for record in _in_order(chain(added, removed)):
            at = self.place_of(record) * self.width
            result += view[copied:at]
            if self.data.startswith(record, at):  # it is there, so it is one to remove
                copied = at + self.width
            else:
                result += record
                copied = at
        return Records(self.width, bytes(result + view[copied:]))


def _in_order(records: Iterable[bytes]) -> Iterator[bytes]:
    """Return the records in sorted order.

    They are sorted in groups by their first two bytes, since one sort of a million would keep every
    other thread waiting.
    """
    groups: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for record in records:
        groups[record[:2]].append(record)
    return chain.from_iterable(sorted(groups.pop(start)) for start in sorted(groups))
