"""All that filters are built from, in memory: each source's sets, and the routes of all.

An index never changes. Its successor shares all that is the same, so a query that holds one is
never disturbed. A past moment is reached in the same way as the next one, and costs as little.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from irrmirror.query.set_index import SETS, SetIndex, lineage_of
from irrmirror.routes.keys import BITS
from irrmirror.routes.table import Edit, RouteTable
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.schema import SET_CLASS_OF
from irrmirror.store import Connection, changes, search, versions
from irrmirror.store.search import PackedRoutes
from irrmirror.store.sources import SourceState

ROUTES = ("route", "route6")
INDEXED_CLASSES = (*SET_CLASS_OF, *SETS)
_MOST_CHANGES = 50_000  # beyond, it is quicker to read the source afresh


class Position(NamedTuple):
    """A source at one sequence number."""

    state: SourceState
    sequence: int

    @property
    def is_empty(self) -> bool:
        """Whether the source had not started by then."""
        return not self.state.started or self.sequence < 0


def split_route(key: str) -> tuple[str, str]:
    """Return the prefix and the origin in a route's key, such as `192.0.2.0/24AS64500`."""
    prefix, _, number = key.partition("AS")
    return prefix, f"AS{number}"


@dataclass(frozen=True, slots=True, eq=False)
class Index:
    """Some sources, each at one sequence number."""

    sources: Mapping[str, SetIndex] = field(default_factory=dict)
    routes: RouteTable = field(default_factory=RouteTable)

    def is_at(self, position: Position) -> bool:
        """Whether the index has this source, at just this sequence number."""
        if (sets := self.sources.get(position.state.name)) is None:
            return False
        if position.is_empty:
            return sets.lineage is None
        return (sets.lineage, sets.sequence) == (lineage_of(position.state), position.sequence)

    def moved(
        self,
        connection: Connection,
        positions: Iterable[Position],
        roas: Roas,
        dropped: Collection[str] = (),
    ) -> "Index":
        """Return the index with some sources at other positions, earlier or later, and with `roas`.

        If few of a source's objects have changed in between, only those are read.
        """
        sources = {name: sets for name, sets in self.sources.items() if name not in dropped}
        edits: list[Edit] = []
        emptied = set(dropped)
        for position in positions:
            if self.is_at(position):
                continue
            state, sequence = position
            if (ids := self._changed_until(connection, position)) is not None:
                near = sources[state.name]
                sources[state.name], routes = _read_changes(connection, position, near, ids)
            elif position.is_empty:
                sources[state.name], routes = SetIndex(state.name), []
            else:
                sources[state.name] = SetIndex.read(connection, state, sequence)
                routes = search.all_routes(connection, state.id, sequence)
            if ids is None:
                emptied.add(state.name)
            edits += [_edit(state.name, packed) for packed in routes]
        return Index(sources, self.routes.changed(edits, emptied, roas))

    def _changed_until(self, connection: Connection, position: Position) -> set[ObjectId] | None:
        """Return the objects that may differ at `position`, or None if it has to be read afresh."""
        state, sequence = position
        near = self.sources.get(state.name)
        if position.is_empty or near is None:
            return None
        if near.lineage != lineage_of(state) or near.sequence < state.pruned:
            return None
        after, through = sorted((near.sequence, sequence))
        return changes.touched(connection, state.id, after, through, _MOST_CHANGES)


def _read_changes(
    connection: Connection, position: Position, near: SetIndex, ids: set[ObjectId]
) -> tuple[SetIndex, list[PackedRoutes]]:
    """Return the source's sets at `position`, and how the routes among `ids` stand there.

    Most changes are to routes, whose text is not needed unless they have a `member-of`.
    """
    state, sequence = position
    route_ids = {object_id for object_id in ids if object_id.class_name in ROUTES}
    routes, wanted = search.some_routes(connection, state.id, sequence, route_ids)
    wanted += near.claims.keys() & route_ids.difference(wanted)
    wanted += [other for other in ids - route_ids if other.class_name in INDEXED_CLASSES]
    objects = dict.fromkeys(wanted) | versions.as_of(connection, state, wanted, sequence)
    return near.changed(sequence, objects), routes


def _edit(source: str, routes: PackedRoutes) -> Edit:
    integrity = Integrity(routes.integrity) if routes.integrity else None
    return Edit(source, BITS[routes.class_name], integrity, routes.records)
