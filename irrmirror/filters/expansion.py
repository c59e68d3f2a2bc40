"""From sets and origins to prefixes (RFC 2622 §5)."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from irrmirror.filters.prefix_list import PrefixList
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotReadyError, QueryError
from irrmirror.query.index import ROUTES, split_route
from irrmirror.query.members import Member, Operator, SetEntry
from irrmirror.query.rpki_filter import RpkiFilter, selection_for
from irrmirror.query.scope import Scope
from irrmirror.query.set_index import SETS, SetIndex
from irrmirror.query.terms import parse_origin
from irrmirror.routes.keys import BITS, Array, distinct
from irrmirror.routes.prefixes import Prefixes
from irrmirror.routes.table import RouteTable
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.rpsl.numbers import is_as_number

# Range operators make a set count once for each way in which it is reached. Sets can be written
# so that those ways are beyond counting.
MAX_STEPS_UNDER_OPERATORS = 1_000_000


@dataclass(slots=True, eq=False)
class Visit:
    """A set, as one walk has reached it."""

    index: SetIndex
    id: ObjectId
    entry: SetEntry
    operator: Operator | None = None
    parent: "Visit | None" = None
    listed_as: str = ""


class Leaf(NamedTuple):
    """An AS number or a prefix, with all the operators on the way to it."""

    member: Member
    operator: Operator | None
    claimant: ObjectId | None = None  # if it is a member by its own `member-of`


class Expander:
    """Expands sets into AS numbers and prefixes, for one query.

    `find` a set, `walk` from it to all the sets inside it, and pass those to `as_numbers` or
    `prefixes`. All answers come from one state of the sources, whatever commits meanwhile.
    """

    def __init__(
        self,
        scope: Scope,
        routes: RouteTable,
        index_of: Callable[[str], SetIndex],
        excluded: Collection[str] = (),
        rpki_filter: RpkiFilter | None = None,
    ) -> None:
        self.scope = scope
        self.rpki_filter = rpki_filter
        self.routes = routes
        self.selection = selection_for(scope, rpki_filter)
        self.indexes = [index_of(name) for name in scope.sources]
        self.missing: set[str] = set()  # the names of the sets that were not found
        self._index_of = index_of
        self._excluded = excluded
        self._steps = 0

    @classmethod
    def of(cls, catalog: Catalog, scope: Scope, excluded: Collection[str] = ()) -> "Expander":
        """Return an expander over the catalog's indexes. Raise if they are not ready.

        The sets named in `excluded` are not expanded where they are members.
        """
        catalog.require_ready(scope)
        present = catalog.present
        index = catalog.index(present, scope, scope.sources)

        def index_of(name: str) -> SetIndex:
            if name in scope.sources:
                return index.sources[name]
            if name not in present.states:
                raise NotReadyError(f"{name} is not loaded yet")
            return catalog.index(present, scope, [*scope.sources, name]).sources[name]

        return cls(scope, index.routes, index_of, excluded, present.rpki_filter_for(scope))

    def find(self, name: str, classes: Sequence[str] = SETS) -> Visit | None:
        """Return the set with this name, from the first selected source that has it.

        `SOURCE::NAME` picks any source, selected or not.
        """
        return self._find(upper(name.strip()), classes, is_named=True)

    def find_or_origin(self, name: str) -> Visit | None:
        """Find a set. An AS number will do too, and stands for a set that lists only it."""
        name = upper(name.strip())
        if not is_as_number(name):
            return self.find(name)
        origin = parse_origin(name)
        entry = SetEntry(Integrity.AUTHORIZED, array("I", [origin]))
        return Visit(SetIndex(""), ObjectId("aut-num", f"AS{origin}"), entry)

    def shadowed_by(self, visit: Visit) -> Iterator[tuple[str, SetEntry]]:
        """Yield the sets of the same name that this one hides, in the other selected sources."""
        if "::" in visit.listed_as:  # its source was named, so no other was in question
            return
        class_name, key = visit.id
        for index in self.indexes:
            entry = index.sets.get(class_name, {}).get(key)
            if index is not visit.index and entry and entry.integrity in self.scope.integrities:
                yield index.name, entry

    def listed(self, root: Visit) -> list[str]:
        """Return a set's direct members, sorted, including those that join it by `member-of`."""
        entry, claimed = root.entry, (leaf.member for leaf in self._claimed(root))
        names = {f"AS{number}" for number in entry.as_numbers}
        names.update(entry.sets, map(str, chain(entry.others, claimed)))
        return sorted(names - {root.id.key})

    def walk(self, root: Visit) -> list[Visit]:
        """Return `root` and every set that is inside it, at any depth.

        The walk is breadth first, so that the way to each set is a shortest one.
        """
        visits = [root]
        seen = {(root.index.name, root.id, root.operator)}
        # A member means the same in all sets of one class that are under one operator.
        followed: defaultdict[tuple[str, Operator | None], set[Member]] = defaultdict(set)
        for visit in visits:  # grows as it is walked
            if not (visit.entry.sets or visit.entry.others):
                continue
            already = followed[visit.id.class_name, visit.operator]
            for member in self.member_sets(visit):
                if member in already:
                    continue
                already.add(member)
                if child := self.child(visit, member):
                    key = child.index.name, child.id, child.operator
                    if key not in seen:
                        seen.add(key)
                        visits.append(child)
        return visits

    def origins_of(self, as_set: Visit) -> Array:
        """Return the AS numbers in an as-set at any depth, sorted and distinct.

        It gives what `walk` and `as_numbers` give, in a quarter of the time. No operator applies in
        an as-set and the way in does not matter, so all sets at one depth are taken together.
        """
        level, tried = [as_set.entry], set(self._excluded)
        packed, with_claims = [], [as_set]
        while level:
            packed += [entry.as_numbers for entry in level]
            names = set().union(*[entry.sets for entry in level]) - tried
            tried |= names
            level = []
            for index in self.indexes:
                as_sets = index.sets["as-set"]
                for name in as_sets.keys() & names:
                    if (entry := as_sets[name]).integrity in self.scope.integrities:
                        names.remove(name)
                        level.append(entry)
                        if entry.by_reference:
                            with_claims.append(Visit(index, ObjectId("as-set", name), entry))
            for name in names:  # those that are left are missing, or name their source
                if "::" in name and (visit := self._find(name, ["as-set"])):
                    level.append(visit.entry)
                    with_claims.append(visit)
        claimed = (leaf.member.name for visit in with_claims for leaf in self._claimed(visit))
        return _unpacked([*packed, array("I", [int(name[2:]) for name in claimed])])

    def member_sets(self, visit: Visit) -> list[Member]:
        """Return the members of a set that name other sets."""
        members = list(map(_set_member, visit.entry.sets))
        if visit.entry.others:
            members += [member for member in visit.entry.others if member.kind == "set"]
        self.count_steps(visit.operator, len(members))
        return members

    def child(self, visit: Visit, member: Member) -> Visit | None:
        """Return the set that a member names, unless it is missing or nothing is left of it."""
        applies, operator = _combined_operator(visit, member)
        if not applies or member.name in self._excluded:
            return None
        child = self._find(member.name, ("as-set",) if visit.id.class_name == "as-set" else SETS)
        if child:
            child.operator, child.parent = operator, visit
            child.listed_as = member.name + member.written
        return child

    def other_leaves(self, visit: Visit, with_invalid: bool = False) -> Iterator[Leaf]:
        """Yield a set's direct AS numbers and prefixes, except those in `entry.as_numbers`."""
        for member in visit.entry.others:
            if member.kind != "set" and visit.id.class_name == "route-set":
                applies, operator = _combined_operator(visit, member)
                if applies:
                    yield Leaf(member, operator)
        yield from self._claimed(visit, with_invalid)

    def as_numbers(self, visits: Iterable[Visit]) -> list[int]:
        """Return, sorted, the AS numbers that are direct members of these sets."""
        origins, _ = self._leaves(visits)
        numbers: list[int] = _unpacked(chain.from_iterable(origins.values())).tolist()
        return numbers

    def prefixes(self, visits: Iterable[Visit], classes: Sequence[str] = ROUTES) -> PrefixList:
        """Return the prefixes that these sets list, and those that their AS numbers originate.

        Range operators are applied. `classes` chooses IPv4 (`route`), IPv6 (`route6`) or both.
        """
        origins, listed = self._leaves(visits)
        ranges: set[str] = set()
        for member, operator, _ in listed:
            if ("route6" if ":" in member.name else "route") in classes:
                ranges.update(self.ranged([member.name], operator))
        plain_origins = _unpacked(origins[None])
        for operator in filter(None, origins):
            numbers = _unpacked(origins[operator])
            for class_name in classes:
                prefixes = self.originated(numbers, class_name)
                self.count_steps(operator, len(prefixes))  # before a string is made of each
                ranges.update(filter(None, map(operator.apply, prefixes.strings())))
        return PrefixList([self.originated(plain_origins, name) for name in classes], ranges)

    def prefixes_of(self, as_set: Visit, classes: Sequence[str] = ROUTES) -> PrefixList:
        """Return the prefixes that an as-set stands for. See `origins_of`."""
        origins = self.origins_of(as_set)
        return PrefixList([self.originated(origins, name) for name in classes], set())

    def originated(self, origins: Array | int, class_name: str) -> Prefixes:
        """Return the prefixes of one AS or of several, without the RPKI-invalid ones."""
        return self.routes.originated(BITS[class_name], origins, self.selection)

    def ranged(self, prefixes: list[str], operator: Operator | None) -> Iterable[str]:
        """Return the prefixes with a range operator applied, less those that it leaves empty."""
        self.count_steps(operator, len(prefixes))
        return filter(None, map(operator.apply, prefixes)) if operator else prefixes

    def _find(self, name: str, classes: Sequence[str], is_named: bool = False) -> Visit | None:
        """Look a set up. If it `is_named` in the query, its source need not be selected."""
        allowed = self.scope.settings.sources if is_named else self.scope.sources
        source, qualified, key = name.rpartition("::")
        indexes = self.indexes
        if qualified:
            indexes = [self._index_of(source)] if source in allowed else []
            if is_named and indexes and indexes[0].lineage is None and not self.scope.pinned:
                raise NotReadyError(f"{source} is not loaded yet")
        if len(classes) > 1 and key.rpartition(":")[2].startswith("RS-"):
            # Route-sets come first, so that an as-set of the same name cannot take one's place.
            classes = sorted(classes, key=lambda class_name: class_name != "route-set")
        for class_name in classes:
            for index in indexes:
                entry = index.sets[class_name].get(key)
                if entry and entry.integrity in self.scope.integrities:
                    return Visit(index, ObjectId(class_name, key), entry)
        self.missing.add(name)
        return None

    def _leaves(
        self, visits: Iterable[Visit]
    ) -> tuple[defaultdict[Operator | None, list["array[int]"]], list[Leaf]]:
        """Return the AS numbers in these sets by their operator, and the prefixes in them."""
        origins: defaultdict[Operator | None, list[array[int]]] = defaultdict(list)
        prefixes = []
        for visit in visits:
            entry = visit.entry
            origins[visit.operator].append(entry.as_numbers)
            if visit.operator:
                self.count_steps(visit.operator, len(entry.as_numbers) + len(entry.others))
            if not (entry.others or entry.by_reference):
                continue
            for leaf in self.other_leaves(visit):
                if leaf.member.kind == "as":
                    origins[leaf.operator].append(array("I", [int(leaf.member.name[2:])]))
                else:
                    prefixes.append(leaf)
        return origins, prefixes

    def _claimed(self, visit: Visit, with_invalid: bool = False) -> Iterator[Leaf]:
        """Yield the members that join a set by their own `member-of` (RFC 2622 §5.1 and §5.2).

        Only objects of the set's own source can claim membership.
        """
        admitted, index = visit.entry.by_reference, visit.index
        claimants = index.claimants.get(visit.id, ()) if admitted else ()
        self.count_steps(visit.operator, len(claimants))
        rpki_filter = None if with_invalid else self.rpki_filter
        for claimant in claimants:
            claim = index.claims[claimant]
            is_admitted = "ANY" in admitted or not admitted.isdisjoint(claim.maintainers)
            if not is_admitted or claim.integrity not in self.scope.integrities:
                continue
            if claimant.class_name in ROUTES:
                if rpki_filter and rpki_filter.state(index.name, claimant.key) == "invalid":
                    continue
                member = Member("prefix", split_route(claimant.key)[0])
            else:
                member = Member("as", claimant.key)
            yield Leaf(member, visit.operator, claimant)

    def restart_counting(self) -> None:
        """Forget the work done so far, for an expander that goes on to another state."""
        self._steps = 0

    def count_steps(self, operator: Operator | None, steps: int) -> None:
        """Count the work done under range operators, and raise once it is too much."""
        if operator:
            self._steps += steps
            if self._steps > MAX_STEPS_UNDER_OPERATORS:
                raise QueryError(
                    f"range operators apply to more than {MAX_STEPS_UNDER_OPERATORS:,} members"
                )


@lru_cache(maxsize=1 << 15)
def _set_member(name: str) -> Member:
    return Member("set", name)


def _unpacked(as_numbers: Iterable["array[int]"]) -> Array:
    """Return the AS numbers of many sets in one array, sorted and distinct."""
    return distinct(np.frombuffer(b"".join(as_numbers), np.uintc))


def _combined_operator(visit: Visit, member: Member) -> tuple[bool, Operator | None]:
    """Return whether anything can be left of a member, and the operator that applies to it."""
    if member.operator and visit.id.class_name == "as-set":  # §5.1 allows none there
        return False, None
    if not (visit.operator and member.operator):
        return True, visit.operator or member.operator
    operator = visit.operator.over(member.operator)
    return operator is not None, operator
