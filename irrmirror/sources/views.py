"""A source at one sequence number, read from the store and remembered.

Verdicts do not see what `on_failure = "mark"` has applied, or a failed transaction could pave the
way for the next. So they are the same whatever that setting says.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime

from irrmirror.authorization.hierarchy import AS_CLASSES, INETNUM_OF
from irrmirror.rpsl import auth
from irrmirror.rpsl.keys import MAX_KEY_LENGTH, ObjectId
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import Record, references
from irrmirror.rpsl.versions import Version, View, names
from irrmirror.store import Connection, summaries, versions
from irrmirror.store.sources import SourceState

_PAGE = 1000
# Classes that one transaction after another consults, and how much text is remembered of each.
_CONSULTED = ("mntner", "key-cert", "repository", *AS_CLASSES, *INETNUM_OF.values())
_MOST_REMEMBERED_BYTES = 4 << 20


@dataclass
class _Shelf:
    """What is known of one class."""

    by_key: dict[str, Version | None] = field(default_factory=dict)
    by_block: dict[bytes, dict[str, None]] = field(default_factory=dict)
    lengths: set[int] = field(default_factory=set)  # of those blocks
    searched: set[bytes] = field(default_factory=set)  # with each block, all that cover it
    size: int = 0

    def add(self, key: str, version: Version | None, block: bytes | None = None) -> None:
        self.by_key[key] = version
        self.size += 50 + (len(version.obj.text) if version else 0)
        if block:
            self.by_block.setdefault(block, {})[key] = None
            self.lengths.add(block[-1])


Memory = defaultdict[str, _Shelf]


class StoredView:
    def __init__(
        self,
        connection: Connection,
        source: SourceState,
        sequence: int,
        memory: Memory | None = None,  # of another view of the same state
        with_marked: bool = False,  # for showing objects by their key
    ) -> None:
        self.sequence = sequence
        self._connection = connection
        self._source = source
        self._with_marked = with_marked
        self._shelves = memory or defaultdict(_Shelf)

    def memory_after(self, changed: Iterable[Record], successor: View) -> Memory:
        """What is worth handing on to a view of `successor`. This view is then used up."""
        shelves = self._shelves
        for class_name in list(shelves):
            is_full = shelves[class_name].size > _MOST_REMEMBERED_BYTES
            if is_full or class_name not in _CONSULTED:
                del shelves[class_name]
        for record in changed:
            if record.obj.class_name in shelves:
                block = record.span.block if record.span else None
                shelves[record.obj.class_name].add(record.key, successor.get(record.id), block)
        return shelves

    def get(self, object_id: ObjectId) -> Version | None:
        known = self._shelves[object_id.class_name].by_key
        if object_id.key not in known:
            self._fetch([object_id])
        return known[object_id.key]

    def covering(self, class_name: str, span: Span) -> list[Version]:
        shelf = self._shelves[class_name]
        if span.block not in shelf.searched:
            self._search({class_name: [span]})
        return self._shelved_over(shelf, span)

    def within(self, class_name: str, span: Span) -> Iterator[Version]:
        ids = versions.in_block_of(
            self._connection, self._source.id, class_name, span, self.sequence
        )
        return (version for version in self._streamed(ids) if span.covers(version.span))

    def referring(self, wanted: Collection[str], /) -> Iterator[Version]:
        ids = versions.referring(self._connection, self._source.id, wanted, self.sequence)
        return (v for v in self._streamed(ids) if not set(references(v.obj)).isdisjoint(wanted))

    def of_class(self, class_name: str) -> Iterator[Version]:
        ids = versions.of_class(self._connection, self._source.id, class_name, self.sequence)
        return self._streamed(ids)

    def last_active(self, maintainer: str) -> datetime | None:
        return summaries.last_active(self._connection, self._source.id, maintainer, self.sequence)

    def prefetch(
        self, records: list[Record], others: list[ObjectId], maintainers: bool, parents: bool
    ) -> None:
        """Read in a few queries most of what checking these objects would ask for one by one."""
        ids = [each.id for each in records]
        self._fetch([*ids, *others, ObjectId("repository", "ROOT")])
        found = self._fetch(ids)
        if parents:
            found += self._parents([each for each in records if not self.get(each.id)])
        if maintainers:
            objects = [record.obj for record in records] + [version.obj for version in found]
            wanted = self._unknown(self._maintainers_of(objects))
            values = (value for each in self._fetch(wanted) for value in each.obj.values("auth"))
            self._fetch(ObjectId("key-cert", name) for name in map(auth.key_name, values) if name)

    def _parents(self, new: list[Record]) -> list[Version]:
        spans: defaultdict[str, list[Span]] = defaultdict(list)
        for obj, key, span, _ in new[:_PAGE]:
            if span and obj.class_name in INETNUM_OF:
                origin = int(key.rpartition("S")[2])
                for class_name in AS_CLASSES:
                    spans[class_name].append(Span(32, origin, origin))
                for class_name in (obj.class_name, INETNUM_OF[obj.class_name]):
                    spans[class_name].append(span)
        return self._search(spans)

    def _maintainers_of(self, objects: list[RpslObject]) -> Iterator[ObjectId]:
        for obj in objects:
            for attribute in ("mnt-by", "mnt-lower"):
                for source, key in names(obj, attribute, self._source.name)[:8]:
                    if source == self._source.name and key.isascii() and key.isprintable():
                        yield ObjectId("mntner", key[:MAX_KEY_LENGTH])

    @staticmethod
    def _shelved_over(shelf: _Shelf, span: Span) -> list[Version]:
        blocks = span.covering_blocks(shelf.lengths)
        keys = sorted(key for block in blocks for key in shelf.by_block.get(block, ()))
        return [each for key in keys if (each := shelf.by_key[key]) and each.span.covers(span)]

    def _search(self, spans: Mapping[str, Iterable[Span]]) -> list[Version]:
        """Shelve all that covers them. Returns what has not been searched for before."""
        wanted: defaultdict[str, set[bytes]] = defaultdict(set)
        for class_name, some in spans.items():
            searched = self._shelves[class_name].searched
            for span in some:
                for block in span.covering_blocks():
                    if block in searched or block in wanted[class_name]:
                        break
                    wanted[class_name].add(block)
        found = versions.in_blocks(self._connection, self._source, wanted, self.sequence)
        for block, version in found:
            self._shelves[version.id.class_name].add(version.id.key, version, block)
        for class_name, blocks in wanted.items():
            self._shelves[class_name].searched |= blocks
            self._shelves[class_name].size += 25 * len(blocks)
        return [version for _, version in found]

    def _unknown(self, ids: Iterable[ObjectId]) -> set[ObjectId]:
        return {each for each in ids if each.key not in self._shelves[each.class_name].by_key}

    def _fetch(self, ids: Iterable[ObjectId]) -> list[Version]:
        wanted = set(ids)
        if unknown := self._unknown(wanted):
            found = self._read(unknown)
            for each in unknown:
                self._shelves[each.class_name].add(each.key, found.get(each))
        return list(filter(None, map(self.get, wanted)))

    def _streamed(self, ids: list[ObjectId]) -> Iterator[Version]:
        """There can be very many, so they are not remembered."""
        for start in range(0, len(ids), _PAGE):
            page = ids[start : start + _PAGE]
            found = self._read(page)
            yield from (found[object_id] for object_id in page if object_id in found)

    def _read(self, ids: Collection[ObjectId]) -> dict[ObjectId, Version]:
        return versions.as_of(self._connection, self._source, ids, self.sequence, self._with_marked)
