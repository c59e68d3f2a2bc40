"""Which prefixes entered or left a filter, and by which transaction.

The log is replayed over the earlier indexes, and the set is expanded again after each transaction
that could matter. So the blame is exact, also where a prefix has several ways in.
"""

from collections import defaultdict
from collections.abc import Sequence
from heapq import merge
from operator import attrgetter
from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.filters.expand import in_order
from irrmirror.filters.expansion import Expander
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
from irrmirror.reports.filters import FilterDiff, PrefixChange
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.rpsl.versions import Version
from irrmirror.store import Connection, changes, sources, versions
from irrmirror.store.changes import Event
from irrmirror.store.sources import SourceState

_MOST_OBJECTS_NAMED = 10


class _Replay:
    """A filter that follows the log, one transaction at a time."""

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
        self._takes_claims = any(visit.entry.by_reference for visit in visits)

    def play(self, event: Event) -> tuple[set[str], list[ObjectId]]:
        """Apply a transaction. Return the prefixes that it moves, and the objects that may have."""
        self._unapplied[event.source].update(event.objects)
        self._positions[event.source] = event.sequence
        relevant = [object_id for object_id in event.objects if self._matters(object_id, event)]
        if not (relevant or event.is_first):
            return set(), []
        self._bring_indexes_up_to_date()
        before = self.prefixes
        self._expand()
        return before ^ self.prefixes, relevant

    def _matters(self, object_id: ObjectId, event: Event) -> bool:
        """Whether a change to this object can change the filter."""
        if object_id.class_name in SETS:
            return object_id.key in self._sets
        if object_id.class_name in ROUTES and split_route(object_id.key)[1] in self._origins:
            return True
        was_claim = object_id in self._indexes[event.source].claims
        return self._takes_claims and (was_claim or object_id in event.claimants)

    def _bring_indexes_up_to_date(self) -> None:
        while self._unapplied:
            source, ids = self._unapplied.popitem()
            index, state, at = self._indexes[source], self.states[source], self._positions[source]
            if index.lineage:
                index = index.changed(at, versions_of(self._connection, state, ids, at))
            else:
                index = index_at(self._connection, state, at, None)
            self._indexes[source] = index


def diff(
    catalog: Catalog, since: Scope, until: Scope, name: str, classes: Sequence[str]
) -> FilterDiff:
    """Return the prefixes that have entered and left a set's filter, each with its cause."""
    catalog.require_ready(since)
    picked = {upper(name.rpartition("::")[0])} & catalog.settings.sources.keys()
    present, indexes, ends = catalog.present, {}, {}
    for source in {*since.sources, *picked}:
        indexes[source] = catalog.index(present, source, since.pinned.get(source))
        ends[source] = until.pinned.get(source, present.states[source].sequence)
    with catalog.database.reading() as connection:
        replay = _Replay(connection, since, name, classes, dict(indexes))
        at_first = replay.prefixes
        timelines = [
            changes.timeline(
                connection, state, indexes[source].sequence, ends[source], INDEXED_CLASSES
            )
            for source, state in replay.states.items()
        ]
        causes: dict[str, _Cause] = {}
        for event in merge(*timelines, key=attrgetter("time")):
            moved, objects = replay.play(event)
            if moved:
                cause = _cause(connection, replay.states[event.source], event, objects)
                causes |= dict.fromkeys(moved, cause)
    if not replay.has_existed:
        raise NotFoundError(f"there was no set {quoted(name)} in that time")
    return FilterDiff(
        entered=[causes[prefix].of(prefix) for prefix in in_order(replay.prefixes - at_first)],
        left=[causes[prefix].of(prefix) for prefix in in_order(at_first - replay.prefixes)],
    )


class _Cause(NamedTuple):
    """A transaction that has moved prefixes into a filter or out of it."""

    event: Event
    objects: list[str]
    maintainers: list[str]

    def of(self, prefix: str) -> PrefixChange:
        return PrefixChange(
            prefix=prefix,
            source=self.event.source,
            sequence=self.event.sequence,
            time=self.event.time,
            objects=self.objects,
            maintainers=self.maintainers,
            authenticated=bool(self.event.maintainers),
        )


def _cause(
    connection: Connection, state: SourceState, event: Event, objects: list[ObjectId]
) -> _Cause:
    named = objects[:_MOST_OBJECTS_NAMED]
    maintainers = event.maintainers or _owners(connection, state, event.sequence, named)
    return _Cause(event, [str(object_id) for object_id in named], maintainers)


def _owners(connection: Connection, state: SourceState, at: int, ids: list[ObjectId]) -> list[str]:
    """Return the objects' `mnt-by`, the best that we have where nobody is known to have signed."""
    latest: dict[ObjectId, Version] = {}
    for sequence in (at - 1, at):  # a deleted one is found only before
        latest |= versions.as_of(connection, state, ids, sequence)
    return sorted({str(name) for version in latest.values() for name in version.names("mnt-by")})
