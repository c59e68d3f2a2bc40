"""All that filters are built from, in memory: each source's sets, and the routes of all.

An index never changes. Its successor shares all that is the same, so a query that holds one is
never disturbed. A past moment is reached in the same way as the next one, and costs as little.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from irrmirror.query.set_index import SETS, SetIndex, lineage_of
from irrmirror.routes.keys import BITS
from irrmirror.routes.table import Edit, RouteTable, record_of
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import parse_prefix
from irrmirror.rpsl.schema import SET_CLASS_OF
from irrmirror.rpsl.versions import Version
from irrmirror.store import Connection, changes, search, versions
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
            name = position.state.name
            if (objects := self._changes_until(connection, position)) is not None:
                sources[name] = sources[name].changed(position.sequence, objects)
                edits += _edits(name, objects)
                continue
            emptied.add(name)
            sources[name] = SetIndex(name)
            if not position.is_empty:
                sources[name] = SetIndex.read(connection, *position)
                edits += _all_routes(connection, position)
        return Index(sources, self.routes.changed(edits, emptied, roas))

    def _changes_until(
        self, connection: Connection, position: Position
    ) -> dict[ObjectId, Version | None] | None:
        """Return the objects that differ at `position`, or None if it has to be read afresh."""
        state, sequence = position
        near = self.sources.get(state.name)
        if position.is_empty or near is None:
            return None
        if near.lineage != lineage_of(state) or near.sequence < state.pruned:
            return None
        after, through = sorted((near.sequence, sequence))
        ids = changes.touched(connection, state.id, after, through, _MOST_CHANGES)
        if ids is None:
            return None
        wanted = [object_id for object_id in ids if object_id.class_name in INDEXED_CLASSES]
        return dict.fromkeys(wanted) | versions.as_of(connection, state, wanted, sequence)


def _all_routes(connection: Connection, position: Position) -> Iterator[Edit]:
    state, sequence = position
    for class_name, integrity, records in search.packed_routes(connection, state.id, sequence):
        yield Edit(state.name, BITS[class_name], Integrity(integrity), records)


def _edits(source: str, objects: Mapping[ObjectId, Version | None]) -> Iterator[Edit]:
    """Yield the edits to the route table for the routes among `objects`."""
    records: defaultdict[tuple[int, Integrity | None], list[bytes]] = defaultdict(list)
    for (class_name, key), version in objects.items():
        if bits := BITS.get(class_name):
            prefix, origin = split_route(key)
            record = record_of(parse_prefix(prefix, bits), int(origin[2:]))
            records[bits, version.integrity if version else None].append(record)
    for (bits, integrity), of_one_kind in records.items():
        yield Edit(source, bits, integrity, b"".join(of_one_kind))
