"""A sorted list of prefixes, together with its text."""

from functools import cached_property

import numpy as np

from irrmirror.routes.keys import Array, in_parts, is_first_of_its_value, mask_of_ranges
from irrmirror.routes.rendering import render

_FEW = 500  # prefixes, for which it does not pay to look for neighbours
_BYTES_PER_PIECE = 1000  # numpy masks so many in the time that Python takes to cut out one piece


class Prefixes:
    """Prefixes of one IP version, sorted by address, each once."""

    def __init__(self, keys: Array, text: bytes | None = None) -> None:
        self.keys = keys
        if text is not None:
            self.text = text

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def text(self) -> bytes:
        """All prefixes, with a space after each. Answers are cut from it, not written anew."""
        return render(self.keys)

    @cached_property
    def offsets(self) -> Array:
        """Where each prefix begins in `text`, and last where the text ends."""
        spaces = np.flatnonzero(np.frombuffer(self.text, np.uint8) == ord(" "))
        return np.concatenate(([0], spaces + 1)).astype(np.uint32)

    def strings(self) -> list[str]:
        """Return the prefixes as a list of strings."""
        return self.text.decode().split()

    def text_at(self, places: Array) -> bytes:
        """Return the text of the prefixes at these places, with a space after each."""
        return self._cut(self.offsets[places], self.offsets[1:][places])

    def at(self, places: Array) -> "Prefixes":
        """Return the prefixes at these places, which have to be sorted and distinct."""
        if len(places) <= _FEW:
            return Prefixes(self.keys[places], self.text_at(places))
        pieces = [self._text_of_sorted(places[part]) for part in in_parts(len(places))]
        return Prefixes(self.keys[places], b"".join(pieces))

    def find(self, keys: Array) -> tuple[Array, Array]:
        """Return the place where each key is or would be, and a mask of those that are there."""
        places = self.keys.searchsorted(keys)
        if not len(self.keys):
            return places, np.zeros(len(keys), bool)
        return places, self.keys.take(places, mode="clip") == keys

    def differences(self, other: "Prefixes") -> tuple["Prefixes", "Prefixes"]:
        """Return the prefixes that only this list has, and those that only `other` has."""
        both = np.concatenate((self.keys, other.keys))
        both.sort(kind="stable")  # which only has to merge two sorted runs
        is_first = is_first_of_its_value(both)
        unshared = both[is_first & np.roll(is_first, -1)]
        _, is_ours = self.find(unshared)
        return Prefixes(unshared[is_ours]), Prefixes(unshared[~is_ours])

    def union(self, other: "Prefixes") -> "Prefixes":
        """Return the prefixes of both. It is quick if `other` has few."""
        _, is_shared = self.find(other.keys)
        added = other.at(np.flatnonzero(~is_shared))
        if not len(added):
            return self
        places = self.keys.searchsorted(added.keys)
        pieces: list[bytes | memoryview] = []
        text, copied = memoryview(self.text), 0
        for offset, prefix in zip(self.offsets[places].tolist(), added.text.split(), strict=True):
            pieces += text[copied:offset], prefix + b" "
            copied = offset
        return Prefixes(
            np.insert(self.keys, places, added.keys), b"".join([*pieces, text[copied:]])
        )

    def _text_of_sorted(self, places: Array) -> bytes | memoryview:
        gaps = np.flatnonzero(np.diff(places) != 1)  # neighbours are cut out in one piece
        starts = self.offsets[places[np.append(0, gaps + 1)]]
        ends = self.offsets[places[np.append(gaps, -1)] + 1]
        around = np.frombuffer(self.text, np.uint8)[starts[0] : ends[-1]]
        if len(starts) * _BYTES_PER_PIECE < len(around):
            return self._cut(starts, ends)
        return around[mask_of_ranges(starts - starts[0], ends - starts[0], len(around))].data

    def _cut(self, starts: Array, ends: Array) -> bytes:
        text, pieces = self.text, zip(starts.tolist(), ends.tolist(), strict=True)
        return b"".join([text[start:end] for start, end in pieces])
