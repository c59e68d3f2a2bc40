"""A view with changes on top: a transaction's earlier objects, or a batch not yet written."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from heapq import merge
from operator import attrgetter

from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.records import Record, references
from irrmirror.rpsl.versions import Version, View

_by_id = attrgetter("id")


class Overlay:
    """A `View` that answers from the changes put into it, and otherwise from its base."""

    def __init__(self, base: View) -> None:
        self.sequence = base.sequence
        self.activity: dict[str, datetime] = {}
        self._base = base
        self._changed: dict[ObjectId, Version | None] = {}
        self._by_block: defaultdict[str, dict[bytes, list[ObjectId]]] = defaultdict(dict)
        self._sorted_blocks: defaultdict[str, list[bytes]] = defaultdict(list)
        self._lengths: defaultdict[str, set[int]] = defaultdict(set)
        self._by_reference: defaultdict[str, set[ObjectId]] = defaultdict(set)
        self._unindexed: list[Version] = []  # inverse look-ups are rare, so they are indexed late

    def put(self, record: Record, version: Version | None) -> None:
        """Lay a new version of an object over the base. None deletes the object."""
        object_id = record.id
        if record.span and object_id not in self._changed:
            blocks, block = self._by_block[object_id.class_name], record.span.block
            if block not in blocks:
                insort(self._sorted_blocks[object_id.class_name], block)
                self._lengths[object_id.class_name].add(block[-1])
            blocks.setdefault(block, []).append(object_id)
        self._changed[object_id] = version
        if version:
            self._unindexed.append(version)

    def get(self, object_id: ObjectId) -> Version | None:
        if object_id in self._changed:
            return self._changed[object_id]
        return self._base.get(object_id)

    def covering(self, class_name: str, span: Span) -> list[Version]:
        below, blocks = self._base.covering(class_name, span), self._by_block[class_name]
        if not blocks:
            return below
        covering = span.covering_blocks(self._lengths[class_name])
        ids = [object_id for block in covering for object_id in blocks.get(block, ())]
        if not ids:
            return below
        ours = [version for version in self._present(ids) if version.span.covers(span)]
        return list(self._merged(below, ours))

    def within(self, class_name: str, span: Span) -> Iterator[Version]:
        ordered, last = self._sorted_blocks[class_name], span.last_block_within
        inside = ordered[bisect_left(ordered, span.block) : bisect_right(ordered, last)]
        ids = (object_id for block in inside for object_id in self._by_block[class_name][block])
        ours = [version for version in self._present(ids) if span.covers(version.span)]
        return self._merged(self._base.within(class_name, span), ours)

    def referring(self, wanted: Collection[str], /) -> Iterator[Version]:
        while self._unindexed:
            version = self._unindexed.pop()
            for reference in references(version.obj):
                self._by_reference[reference].add(version.id)
        ids = {
            object_id for reference in wanted for object_id in self._by_reference.get(reference, ())
        }
        ours = [
            candidate
            for candidate in self._present(ids)
            if not set(references(candidate.obj)).isdisjoint(wanted)
        ]
        return self._merged(self._base.referring(wanted), ours)

    def of_class(self, class_name: str) -> Iterator[Version]:
        ids = (object_id for object_id in self._changed if object_id.class_name == class_name)
        return self._merged(self._base.of_class(class_name), list(self._present(ids)))

    def last_active(self, maintainer: str) -> datetime | None:
        moments = self.activity.get(maintainer), self._base.last_active(maintainer)
        return max(filter(None, moments), default=None)

    def _present(self, ids: Iterable[ObjectId]) -> Iterator[Version]:
        """Yield the new versions of these changed objects, leaving out the deleted ones."""
        return filter(None, (self._changed[object_id] for object_id in ids))

    def _merged(self, below: Iterable[Version], ours: list[Version]) -> Iterator[Version]:
        """Merge our versions with the base's unchanged ones, in the order of their IDs."""
        unchanged = (version for version in below if version.id not in self._changed)
        return merge(unchanged, sorted(ours, key=_by_id), key=_by_id)
