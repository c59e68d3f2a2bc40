"""A source at one sequence number, read from the store and cached.

Verdicts do not see what `on_failure = "mark"` has applied. Otherwise a failed transaction could
help the next one to pass. So verdicts are the same whatever that setting says.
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
class _ClassCache:
    """The objects of one class that have been read. None stands for one that does not exist."""

    by_key: dict[str, Version | None] = field(default_factory=dict)
    by_block: dict[bytes, dict[str, None]] = field(default_factory=dict)
    lengths: set[int] = field(default_factory=set)  # the prefix lengths of those blocks
    # The blocks that have been read. If a block is here, so are all blocks that cover it.
    searched: set[bytes] = field(default_factory=set)
    size: int = 0  # an estimate, in bytes

    def add(self, key: str, version: Version | None, block: bytes | None = None) -> None:
        self.by_key[key] = version
        self.size += 50 + (len(version.obj.text) if version else 0)
        if block:
            self.by_block.setdefault(block, {})[key] = None
            self.lengths.add(block[-1])


Memory = defaultdict[str, _ClassCache]


class StoredView:
    """A `View` of one source at one sequence number, which reads the database and caches."""

    def __init__(
        self,
        connection: Connection,
        source: SourceState,
        sequence: int,
        memory: Memory | None = None,  # the cache of another view of the same state
        with_marked: bool = False,  # for showing objects by their key
    ) -> None:
        self.sequence = sequence
        self._connection = connection
        self._source = source
        self._with_marked = with_marked
        self._caches = memory or defaultdict(_ClassCache)

    def memory_after(self, changed: Iterable[Record], successor: View) -> Memory:
        """Return the part of the cache that is worth keeping, updated to match `successor`.

        This view must not be used afterwards.
        """
        caches = self._caches
        for class_name in list(caches):
            is_full = caches[class_name].size > _MOST_REMEMBERED_BYTES
            if is_full or class_name not in _CONSULTED:
                del caches[class_name]
        for record in changed:
            if record.obj.class_name in caches:
                block = record.span.block if record.span else None
                caches[record.obj.class_name].add(record.key, successor.get(record.id), block)
        return caches

    def get(self, object_id: ObjectId) -> Version | None:
        known = self._caches[object_id.class_name].by_key
        if object_id.key not in known:
            self._fetch([object_id])
        return known[object_id.key]

    def covering(self, class_name: str, span: Span) -> list[Version]:
        cache = self._caches[class_name]
        if span.block not in cache.searched:
            self._fetch_covering({class_name: [span]})
        return self._cached_covering(cache, span)

    def within(self, class_name: str, span: Span) -> Iterator[Version]:
        ids = versions.in_block_of(
            self._connection, self._source.id, class_name, span, self.sequence
        )
        return (version for version in self._streamed(ids) if span.covers(version.span))

    def referring(self, wanted: Collection[str], /) -> Iterator[Version]:
        ids = versions.referring(self._connection, self._source.id, wanted, self.sequence)
        return (
            version
            for version in self._streamed(ids)
            if not set(references(version.obj)).isdisjoint(wanted)
        )

    def of_class(self, class_name: str) -> Iterator[Version]:
        ids = versions.of_class(self._connection, self._source.id, class_name, self.sequence)
        return self._streamed(ids)

    def cached(self, class_name: str) -> Iterator[Version]:
        """Yield the objects of a class that have been read so far."""
        return filter(None, self._caches[class_name].by_key.values())

    def last_active(self, maintainer: str) -> datetime | None:
        return summaries.last_active(self._connection, self._source.id, maintainer, self.sequence)

    def prefetch(
        self, records: list[Record], others: list[ObjectId], maintainers: bool, parents: bool
    ) -> None:
        """Read in a few queries most of what checking these objects would ask for one by one."""
        ids = [record.id for record in records]
        self._fetch([*ids, *others, ObjectId("repository", "ROOT")])
        existing = self._fetch(ids)
        if parents:
            existing += self._fetch_parents(
                [record for record in records if not self.get(record.id)]
            )
        if maintainers:
            objects = [record.obj for record in records] + [version.obj for version in existing]
            mntners = self._fetch(self._not_cached(self._maintainers_of(objects)))
            values = (value for mntner in mntners for value in mntner.obj.values("auth"))
            self._fetch(ObjectId("key-cert", name) for name in map(auth.key_name, values) if name)

    def _fetch_parents(self, new: list[Record]) -> list[Version]:
        """Fetch the objects that cover new routes: their AS objects, routes and address blocks."""
        spans: defaultdict[str, list[Span]] = defaultdict(list)
        for obj, key, span, _ in new[:_PAGE]:
            if span and obj.class_name in INETNUM_OF:
                origin = int(key.rpartition("S")[2])
                for class_name in AS_CLASSES:
                    spans[class_name].append(Span(32, origin, origin))
                for class_name in (obj.class_name, INETNUM_OF[obj.class_name]):
                    spans[class_name].append(span)
        return self._fetch_covering(spans)

    def _maintainers_of(self, objects: list[RpslObject]) -> Iterator[ObjectId]:
        for obj in objects:
            for attribute in ("mnt-by", "mnt-lower"):
                for source, key in names(obj, attribute, self._source.name)[:8]:
                    if source == self._source.name and key.isascii() and key.isprintable():
                        yield ObjectId("mntner", key[:MAX_KEY_LENGTH])

    @staticmethod
    def _cached_covering(cache: _ClassCache, span: Span) -> list[Version]:
        keys: list[str] = []
        for block in span.covering_blocks(cache.lengths):
            keys += cache.by_block.get(block, ())
        keys.sort()
        candidates = map(cache.by_key.__getitem__, keys)
        return [version for version in candidates if version and version.span.covers(span)]

    def _fetch_covering(self, spans: Mapping[str, Iterable[Span]]) -> list[Version]:
        """Cache all objects that cover these spans. Returns those in blocks not searched before."""
        wanted: defaultdict[str, set[bytes]] = defaultdict(set)
        for class_name, class_spans in spans.items():
            searched = self._caches[class_name].searched
            for span in class_spans:
                for block in span.covering_blocks():
                    if block in searched or block in wanted[class_name]:
                        break
                    wanted[class_name].add(block)
        rows = versions.in_blocks(self._connection, self._source, wanted, self.sequence)
        for block, version in rows:
            self._caches[version.id.class_name].add(version.id.key, version, block)
        for class_name, blocks in wanted.items():
            self._caches[class_name].searched |= blocks
            self._caches[class_name].size += 25 * len(blocks)
        return [version for _, version in rows]

    def _not_cached(self, ids: Iterable[ObjectId]) -> set[ObjectId]:
        return {
            object_id
            for object_id in ids
            if object_id.key not in self._caches[object_id.class_name].by_key
        }

    def _fetch(self, ids: Iterable[ObjectId]) -> list[Version]:
        """Return those of these objects that exist, reading the ones that are not cached yet."""
        wanted = set(ids)
        if unknown := self._not_cached(wanted):
            stored = self._read(unknown)
            for object_id in unknown:
                self._caches[object_id.class_name].add(object_id.key, stored.get(object_id))
        return list(filter(None, map(self.get, wanted)))

    def _streamed(self, ids: list[ObjectId]) -> Iterator[Version]:
        """Yield these objects page by page. There can be very many, so they are not cached."""
        for start in range(0, len(ids), _PAGE):
            page = ids[start : start + _PAGE]
            stored = self._read(page)
            yield from (stored[object_id] for object_id in page if object_id in stored)

    def _read(self, ids: Collection[ObjectId]) -> dict[ObjectId, Version]:
        return versions.as_of(self._connection, self._source, ids, self.sequence, self._with_marked)
