"""Which prefixes entered or left a filter, and by which transaction.

The set is expanded twice, for the start and the end. The transactions in between are then replayed
for the prefixes that differ. So the blame is exact, also where a prefix has several ways in.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from heapq import merge
from operator import attrgetter
from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.filters.expansion import Expander
from irrmirror.filters.prefix_list import PrefixList
from irrmirror.filters.replay import Replay
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotFoundError, NotReadyError
from irrmirror.query.index import INDEXED_CLASSES, Index, Position
from irrmirror.query.scope import Scope
from irrmirror.query.set_index import lineage_of
from irrmirror.reports.filters import FilterDiff, PrefixChange
from irrmirror.routes.keys import BITS
from irrmirror.routes.prefixes import Prefixes
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.store import Connection, changes, sources
from irrmirror.store.changes import Event
from irrmirror.store.sources import SourceState

_MOST_OBJECTS_NAMED = 10


class _Cause(NamedTuple):
    """A transaction that has moved prefixes, and those of its objects that may have."""

    event: Event
    objects: list[str]
    maintainers: list[str]

    @classmethod
    def of(cls, event: Event, objects: list[ObjectId]) -> "_Cause":
        """Name the signers, or the objects' `mnt-by` where nobody is known to have signed."""
        named = objects[:_MOST_OBJECTS_NAMED]
        versions = (event.versions[object_id] for object_id in named)
        maintainers = event.maintainers or sorted(
            {str(name) for version in versions for name in version.names("mnt-by")}
        )
        without_texts = event._replace(versions={})
        return cls(without_texts, [str(object_id) for object_id in named], maintainers)

    def report(self, prefix: str) -> PrefixChange:
        return PrefixChange(
            prefix=prefix,
            source=self.event.source,
            sequence=self.event.sequence,
            time=self.event.time,
            objects=self.objects,
            maintainers=self.maintainers,
            authenticated=bool(self.event.maintainers),
        )


def diff(
    catalog: Catalog, since: Scope, until: Scope, name: str, classes: Sequence[str]
) -> FilterDiff:
    """Return the prefixes that have entered and left a set's filter, each with its cause."""
    catalog.require_ready(since)
    present = catalog.present
    picked = {upper(name.strip().rpartition("::")[0])} & present.states.keys()
    names = [*since.sources, *picked.difference(since.sources)]
    last = catalog.index(present, until, names)
    # A source for which no start is given has no changes.
    first = catalog.index(present, replace(since, pinned={**until.pinned, **since.pinned}), names)
    before, after = (_filter_in(index, since, name, classes) for index in (first, last))
    entered, left = after.differences(before)
    states = [present.states[source] for source in names]
    with catalog.database.reading() as connection:
        sources.hold_still(connection)
        period = _Period(connection, states, first, last)
        causes = period.causes(since, name, {*entered, *left})
    return FilterDiff(
        entered=[causes[prefix].report(prefix) for prefix in entered],
        left=[causes[prefix].report(prefix) for prefix in left],
    )


def _filter_in(index: Index, scope: Scope, name: str, classes: Sequence[str]) -> PrefixList:
    expander = Expander(scope, index.routes, index.sources.__getitem__)
    root = expander.find_or_origin(name)
    if root is None or root.id.class_name != "as-set":
        return expander.prefixes(expander.walk(root) if root else [], classes)
    origins, selection = expander.origins_of(root), expander.selection
    keys = (index.routes.keys_originated(BITS[route], origins, selection) for route in classes)
    return PrefixList(list(map(Prefixes, keys)), set())


class _Period(NamedTuple):
    """The history of some sources, from one index to another."""

    connection: Connection
    states: list[SourceState]
    first: Index
    last: Index

    def causes(self, scope: Scope, name: str, watched: Collection[str]) -> dict[str, _Cause]:
        """Return for each watched prefix the last transaction that moved it."""
        replay = Replay(self.first, scope, name, watched)
        has_existed = False
        sequences: dict[str, int] = {}  # of the sources that have moved so far
        causes: dict[str, _Cause] = {}
        for event in self._events():
            sequences[event.source] = event.sequence
            moved: Collection[str]
            if event.is_first:  # a whole source arrives, so the replay begins anew
                has_existed |= replay.has_existed
                before, replay = replay, Replay(self._index_at(sequences), scope, name, watched)
                moved, objects = before.inside() ^ replay.inside(), list[ObjectId]()
            else:
                moved, objects = replay.play(event)
            if moved:
                causes |= dict.fromkeys(moved, _Cause.of(event, objects))
        if not (has_existed or replay.has_existed):
            raise NotFoundError(f"there was no set {quoted(name)} in that time")
        return causes

    def _events(self) -> Iterator[Event]:
        """Return the events of all sources, in the order in which they took effect here."""
        timelines = []
        for state in self.states:
            after, through = (
                index.sources[state.name].sequence for index in (self.first, self.last)
            )
            if after >= through:
                continue
            now = sources.read(self.connection, state.name)
            if lineage_of(now) != lineage_of(state) or 0 <= after < now.pruned:
                raise NotReadyError(f"the history of {state.name} has just been cut")
            timelines.append(
                changes.timeline(self.connection, state, after, through, INDEXED_CLASSES)
            )
        return merge(*timelines, key=attrgetter("time"))

    def _index_at(self, sequences: dict[str, int]) -> Index:
        moved = (state for state in self.states if state.name in sequences)
        positions = [Position(state, sequences[state.name]) for state in moved]
        return self.first.moved(self.connection, positions, self.first.routes.roas)
