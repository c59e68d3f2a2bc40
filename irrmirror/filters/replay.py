"""Replays transactions over a filter, and tells which prefixes each one moves in or out.

Only some prefixes are *watched*: those by which the filter's first and last state differ. So the
work follows the changes, however large the filter is.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import repeat

from irrmirror.filters.expansion import Expander
from irrmirror.filters.reach import Reach, Reached
from irrmirror.query.index import ROUTES, Index, split_route
from irrmirror.query.members import Operator
from irrmirror.query.scope import Scope
from irrmirror.query.set_index import SETS, SetIndex
from irrmirror.routes.keys import BITS
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import parse_prefix
from irrmirror.rpsl.versions import Version
from irrmirror.store.changes import Event


class Replay:
    """A set's filter, as far as the watched prefixes go, from `index` on."""

    def __init__(self, index: Index, scope: Scope, name: str, watched: Collection[str]) -> None:
        self._scope = scope
        self._indexes = {source: sets.copy() for source, sets in index.sources.items()}
        expander = Expander(scope, index.routes, self._indexes.__getitem__)
        self._reach = Reach(expander, name)
        self.has_existed = self._reach.exists
        # A range such as 192.0.2.0/24^+ comes from the routes for 192.0.2.0/24.
        self._prefixes = {prefix.partition("^")[0] for prefix in watched}
        # For each origin and each of those prefixes: the sources that have such a route.
        self._routes: defaultdict[int, dict[str, set[str]]] = defaultdict(dict)
        spans = sorted(map(parse_prefix, self._prefixes))  # in order, they are found more quickly
        for bits in BITS.values():
            blocks = [span.block for span in spans if span.bits == bits]
            for route in index.routes.with_prefixes(bits, blocks, expander.selection):
                self._routes[route.origin].setdefault(route.prefix, set()).add(route.source)
        self._ways_in: Counter[str] = Counter()
        for operator, leaves in self._reach.leaves.items():
            for leaf in leaves:
                if leaf in self._routes or isinstance(leaf, str):
                    self._ways_in.update(self._let_in_by((leaf, operator)))

    def inside(self) -> set[str]:
        """Return those of the watched prefixes that are in the filter, and maybe some others."""
        return {prefix for prefix, count in self._ways_in.items() if count}

    def play(self, event: Event) -> tuple[list[str], list[ObjectId]]:
        """Apply a transaction. Return the prefixes that it moves, and the objects that may have."""
        index, outcome = self._indexes[event.source], event.outcome()
        if not any(map(self._may_move_watched, repeat(index), outcome, outcome.values())):
            return [], []
        relevant = [
            object_id
            for object_id in event.versions
            if self._matters(index, object_id, outcome[object_id])
        ]
        balance: Counter[str] = Counter()  # of the ways in
        if event.source in self._scope.sources:
            for object_id, version in outcome.items():
                if object_id.class_name in ROUTES:
                    self._change_route(event.source, object_id.key, version, balance)
        if keys := _edit_sets(index, outcome):
            entered, left = self._reach.update(keys)
            self.has_existed |= self._reach.exists
            for leaf in entered:
                balance.update(self._let_in_by(leaf))
            for leaf in left:
                balance.subtract(self._let_in_by(leaf))
        moved = []
        for prefix, change in balance.items():
            before = self._ways_in[prefix]
            self._ways_in[prefix] = before + change
            if bool(before) != bool(before + change):
                moved.append(prefix)
        return moved, relevant

    def _may_move_watched(
        self, index: SetIndex, object_id: ObjectId, version: Version | None
    ) -> bool:
        """Whether a change is to a set, to a claim, or to a route for a watched prefix."""
        class_name, key = object_id
        is_watched = class_name in ROUTES and key.partition("AS")[0] in self._prefixes
        return is_watched or class_name in SETS or index.affects_claims(object_id, version)

    def _matters(self, index: SetIndex, object_id: ObjectId, version: Version | None) -> bool:
        """Whether a change to this object can change the filter."""
        class_name, key = object_id
        if class_name in SETS:
            return self._reach.seeks(key)
        if class_name in ROUTES and self._reach.operators_over(int(split_route(key)[1][2:])):
            return True
        return self._reach.sets_taking_claims > 0 and index.affects_claims(object_id, version)

    def _change_route(
        self, source: str, key: str, version: Version | None, balance: Counter[str]
    ) -> None:
        prefix, origin_name = split_route(key)
        if prefix not in self._prefixes:
            return
        origin = int(origin_name[2:])
        sources = self._routes[origin].pop(prefix, set())
        was_there = bool(sources)
        if version and version.integrity in self._scope.integrities:
            sources.add(source)
        else:
            sources.discard(source)
        if sources:
            self._routes[origin][prefix] = sources
        if bool(sources) == was_there:
            return
        for operator in self._reach.operators_over(origin):
            if result := _applied(operator, prefix):
                balance[result] += 1 if sources else -1

    def _let_in_by(self, leaf: Reached) -> Iterator[str]:
        """Yield the watched prefixes that an AS number or a listed prefix lets in."""
        name, operator = leaf
        prefixes: Collection[str] = ()
        if isinstance(name, int):
            prefixes = self._routes.get(name, ())
        elif name.partition("^")[0] in self._prefixes:
            prefixes = [name]
        return filter(None, (_applied(operator, prefix) for prefix in prefixes))


def _edit_sets(index: SetIndex, objects: Mapping[ObjectId, Version | None]) -> set[str]:
    """Apply changes to a source's sets and claims. Return the names of the sets affected."""
    if all(
        object_id.class_name not in SETS and not index.affects_claims(object_id, version)
        for object_id, version in objects.items()
    ):
        return set()

    def claimed() -> set[str]:
        claims = filter(None, map(index.claims.get, objects))
        return {set_id.key for claim in claims for set_id in claim.sets}

    keys = claimed()
    index.edit(objects)
    return keys | claimed() | {key for class_name, key in objects if class_name in SETS}


def _applied(operator: Operator | None, prefix: str) -> str | None:
    return operator.apply(prefix) if operator else prefix
