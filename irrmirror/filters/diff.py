"""Which prefixes entered or left a filter, and by which transaction.

The log is replayed over the earlier indexes, and the set is expanded again after each transaction
that could matter. So the blame is exact, also where a prefix has several ways in.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from heapq import merge
from operator import attrgetter
from typing import Any

from irrmirror.errors import quoted
from irrmirror.filters.expansion import Expander
from irrmirror.filters.why import in_order
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotFoundError
from irrmirror.query.index import (
    INDEXED_CLASSES,
    ROUTES,
    SETS,
    SourceIndex,
    index_at,
    split_route,
    versions_of,
)
from irrmirror.query.scope import Scope
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.rpsl.times import format_iso
from irrmirror.rpsl.versions import Version
from irrmirror.store import Connection, changes, sources, versions
from irrmirror.store.changes import Event
from irrmirror.store.sources import SourceState

_MOST_OBJECTS_NAMED = 10


class _Replay:
    def __init__(
        self,
        connection: Connection,
        scope: Scope,
        name: str,
        classes: Sequence[str],
        indexes: dict[str, SourceIndex],
    ) -> None:
        self._connection = connection
        self._scope, self._name, self._classes = scope, name, classes
        self._indexes = indexes
        self.states = {source: sources.read(connection, source) for source in indexes}
        self._unapplied: defaultdict[str, set[ObjectId]] = defaultdict(set)
        self._positions: dict[str, int] = {}
        self.has_existed = False
        self._expand()

    def _expand(self) -> None:
        expander = Expander(self._scope, self._indexes.__getitem__)
        root = expander.find_or_origin(self._name)
        visits = expander.walk(root) if root else []
        self.has_existed |= root is not None
        self.prefixes = expander.prefixes(visits, self._classes)
        self._sets, self._origins = expander.sought, expander.as_numbers(visits)
        self._takes_claims = any(each.entry.by_reference for each in visits)

    def play(self, event: Event) -> tuple[set[str], list[ObjectId]]:
        """The prefixes that it brought in or took out, and its objects that can have done so."""
        self._unapplied[event.source].update(event.objects)
        self._positions[event.source] = event.sequence
        index = self._indexes[event.source]
        relevant = [each for each in event.objects if self._matters(each, event, index)]
        if not (relevant or event.is_first):
            return set(), []
        while self._unapplied:
            source, ids = self._unapplied.popitem()
            index, state, at = self._indexes[source], self.states[source], self._positions[source]
            self._indexes[source] = (
                index.changed(at, versions_of(self._connection, state, ids, at))
                if index.lineage
                else index_at(self._connection, state, at, None)
            )
        before = self.prefixes
        self._expand()
        return before ^ self.prefixes, relevant

    def _matters(self, each: ObjectId, event: Event, index: SourceIndex) -> bool:
        if each.class_name in SETS:
            return each.key in self._sets
        if each.class_name in ROUTES and split_route(each.key)[1] in self._origins:
            return True
        was_claim = each in index.claims
        return self._takes_claims and (was_claim or each in event.claimants)


def difference(
    catalog: Catalog, since: Scope, until: Scope, name: str, classes: Sequence[str]
) -> dict[str, Any]:
    catalog.require_ready(since)
    named = {upper(name.rpartition("::")[0])} & catalog.settings.sources.keys()
    present, names = catalog.present, {*since.sources, *named}
    indexes = {each: catalog.index(present, each, since.pinned.get(each)) for each in names}
    ends = {each: until.pinned.get(each, present.states[each].sequence) for each in names}
    with catalog.database.reading() as connection:
        replay = _Replay(connection, since, name, classes, dict(indexes))
        start = replay.prefixes
        timelines = [
            changes.timeline(connection, state, indexes[each].sequence, ends[each], INDEXED_CLASSES)
            for each, state in replay.states.items()
        ]
        causes: dict[str, dict[str, Any]] = {}
        for event in merge(*timelines, key=attrgetter("time")):
            flipped, objects = replay.play(event)
            if flipped:
                cause = _cause(connection, replay.states[event.source], event, objects)
                causes |= dict.fromkeys(flipped, cause)
    if not replay.has_existed:
        raise NotFoundError(f"there was no set {quoted(name)} in that time")
    return {
        how: [{"prefix": prefix} | causes[prefix] for prefix in in_order(prefixes)]
        for how, prefixes in (
            ("entered", replay.prefixes - start),
            ("left", start - replay.prefixes),
        )
    }


def _cause(
    connection: Connection, state: SourceState, event: Event, objects: list[ObjectId]
) -> dict[str, Any]:
    named = objects[:_MOST_OBJECTS_NAMED]
    return {
        "source": event.source,
        "sequence": event.sequence,
        "time": format_iso(event.time),
        "objects": list(map(str, named)),
        "maintainers": event.maintainers or _owners(connection, state, event.sequence, named),
        "authenticated": bool(event.maintainers),
    }


def _owners(
    connection: Connection, state: SourceState, at: int, ids: Iterable[ObjectId]
) -> list[str]:
    """Where nobody is known to have signed, `mnt-by` is the best that we have."""
    found: dict[ObjectId, Version] = {}
    for sequence in (at - 1, at):
        found |= versions.as_of(connection, state, list(ids), sequence)
    return sorted({str(name) for each in found.values() for name in each.names("mnt-by")})
