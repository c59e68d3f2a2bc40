"""From sets and origins to prefixes (RFC 2622 §5)."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotReadyError, QueryError
from irrmirror.query.index import ROUTES, SETS, SourceIndex, split_route
from irrmirror.query.members import Member, Operator, SetEntry
from irrmirror.query.rpki_filter import RpkiFilter
from irrmirror.query.scope import Scope
from irrmirror.query.terms import parse_origin
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.rpsl.numbers import is_as_number

# Range operators make a set count once for each way in which it is reached. Sets can be written
# so that those ways are beyond counting.
MAX_STEPS_UNDER_OPERATORS = 1_000_000


@dataclass(frozen=True, slots=True, eq=False)
class Visit:
    """A set, as one walk has reached it."""

    index: SourceIndex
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
        index_of: Callable[[str], SourceIndex],
        excluded: Collection[str] = (),
        rpki_filter: RpkiFilter | None = None,
    ) -> None:
        self.scope = scope
        self.rpki_filter = rpki_filter
        self.indexes = [index_of(name) for name in scope.sources]
        self.sought: set[str] = set()  # the names of all sets that were looked for
        self.missing: set[str] = set()  # those of them that were not found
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

        def index_of(name: str) -> SourceIndex:
            return catalog.index(present, name, scope.pinned.get(name))

        return cls(scope, index_of, excluded, present.rpki_filter_for(scope))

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
        origin = f"AS{parse_origin(name)}"
        entry = SetEntry(Integrity.AUTHORIZED, (origin,), (), frozenset())
        return Visit(SourceIndex(""), ObjectId("aut-num", origin), entry)

    def shadowed_by(self, visit: Visit) -> Iterator[tuple[str, SetEntry]]:
        """Yield the sets of the same name that this one hides, in the other selected sources."""
        if "::" in visit.listed_as:  # its source was named, so no other was in question
            return
        for index in self.indexes:
            entry = index.sets.get(visit.id)
            if index is not visit.index and entry and entry.integrity in self.scope.integrities:
                yield index.name, entry

    def listed(self, root: Visit) -> list[str]:
        """Return a set's direct members, sorted, including those that join it by `member-of`."""
        claimed = (leaf.member for leaf in self._claimed(root))
        names = {*root.entry.as_numbers, *map(str, chain(root.entry.others, claimed))}
        return sorted(names - {root.id.key})

    def walk(self, root: Visit) -> list[Visit]:
        """Return `root` and every set that is inside it, at any depth.

        The walk is breadth first, so that the way to each set is a shortest one.
        """
        visits = [root]
        seen = {(root.index.name, root.id, root.operator)}
        for visit in visits:  # grows as it is walked
            member_classes = ("as-set",) if visit.id.class_name == "as-set" else SETS
            self._count_steps(visit.operator, len(visit.entry.others))
            for member in visit.entry.others:
                if member.kind != "set" or member.name in self._excluded:
                    continue
                applies, operator = _combined_operator(visit, member)
                if not applies:
                    continue
                child = self._find(member.name, member_classes)
                if child is None:
                    continue
                key = child.index.name, child.id, operator
                if key not in seen:
                    seen.add(key)
                    visits.append(
                        Visit(child.index, child.id, child.entry, operator, visit, str(member))
                    )
        return visits

    def leaves(self, visit: Visit) -> Iterator[Leaf]:
        """Yield the AS numbers and prefixes directly in a set, including RPKI-invalid routes."""
        yield from (Leaf(Member("as", name), visit.operator) for name in visit.entry.as_numbers)
        yield from self._other_leaves(visit, with_invalid=True)

    def as_numbers(self, visits: Iterable[Visit]) -> set[str]:
        """Return the AS numbers that are direct members of these sets."""
        numbers: set[str] = set()
        for visit in visits:
            numbers.update(visit.entry.as_numbers)
            numbers.update(
                leaf.member.name for leaf in self._other_leaves(visit) if leaf.member.kind == "as"
            )
        return numbers

    def prefixes(self, visits: Iterable[Visit], classes: Sequence[str] = ROUTES) -> set[str]:
        """Return the prefixes that these sets list, and those that their AS numbers originate.

        Range operators are applied. `classes` chooses IPv4 (`route`), IPv6 (`route6`) or both.
        """
        origins: dict[Operator | None, set[str]] = {}
        prefixes: set[str] = set()
        for visit in visits:
            self._count_steps(visit.operator, len(visit.entry.as_numbers))
            origins.setdefault(visit.operator, set()).update(visit.entry.as_numbers)
            for member, operator, _ in self._other_leaves(visit):
                if member.kind == "as":
                    origins.setdefault(operator, set()).add(member.name)
                    continue
                class_name = "route6" if ":" in member.name else "route"
                if class_name in classes:
                    prefixes.update(self.ranged([member.name], operator))
        for operator, names in origins.items():
            prefixes.update(self.ranged(self.originated(names, classes), operator))
        return prefixes

    def originated(self, origins: Collection[str], classes: Sequence[str] = ROUTES) -> list[str]:
        """Return the prefixes that these ASes originate, without the RPKI-invalid ones.

        A prefix comes once for each route object.
        """
        rpki_filter = self.rpki_filter
        # Each reader takes an origin, and returns its prefixes in one string.
        readers: list[Callable[[str], str | None]] = []
        for index in self.indexes:
            for table_key, table in index.prefixes.items():
                class_name, integrity = table_key
                if class_name not in classes or integrity not in self.scope.integrities:
                    continue
                if rpki_filter and index.name not in rpki_filter.excluded:
                    readers.append(partial(rpki_filter.passing, index, table_key))
                else:
                    readers.append(table.get)
        if rpki_filter and self.scope.has_roas:
            readers += [partial(rpki_filter.authorized, class_name) for class_name in classes]
        prefix_lists = chain.from_iterable(map(read, origins) for read in readers)
        return " ".join(filter(None, prefix_lists)).split()

    def ranged(self, prefixes: list[str], operator: Operator | None) -> Iterable[str]:
        """Return the prefixes with a range operator applied, less those that it leaves empty."""
        self._count_steps(operator, len(prefixes))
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
        self.sought.add(key)
        if key.rpartition(":")[2].startswith("RS-"):
            # Route-sets come first, so that an as-set of the same name cannot take one's place.
            classes = sorted(classes, key=lambda class_name: class_name != "route-set")
        for class_name in classes:
            set_id = ObjectId(class_name, key)
            for index in indexes:
                entry = index.sets.get(set_id)
                if entry and entry.integrity in self.scope.integrities:
                    return Visit(index, set_id, entry)
        self.missing.add(name)
        return None

    def _other_leaves(self, visit: Visit, with_invalid: bool = False) -> Iterator[Leaf]:
        """Yield a set's direct AS numbers and prefixes, except those in `entry.as_numbers`."""
        for member in visit.entry.others:
            if member.kind == "as" or (member.kind, visit.id.class_name) == ("prefix", "route-set"):
                applies, operator = _combined_operator(visit, member)
                if applies:
                    yield Leaf(member, operator)
        yield from self._claimed(visit, with_invalid)

    def _claimed(self, visit: Visit, with_invalid: bool = False) -> Iterator[Leaf]:
        """Yield the members that join a set by their own `member-of` (RFC 2622 §5.1 and §5.2).

        Only objects of the set's own source can claim membership.
        """
        admitted, index = visit.entry.by_reference, visit.index
        claimants = index.claimants.get(visit.id, ()) if admitted else ()
        self._count_steps(visit.operator, len(claimants))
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

    def _count_steps(self, operator: Operator | None, steps: int) -> None:
        """Count the work done under range operators, and raise once it is too much."""
        if operator:
            self._steps += steps
            if self._steps > MAX_STEPS_UNDER_OPERATORS:
                raise QueryError(
                    f"range operators apply to more than {MAX_STEPS_UNDER_OPERATORS:,} members"
                )


def _combined_operator(visit: Visit, member: Member) -> tuple[bool, Operator | None]:
    """Return whether anything can be left of a member, and the operator that applies to it."""
    if member.operator and visit.id.class_name == "as-set":  # §5.1 allows none there
        return False, None
    if not (visit.operator and member.operator):
        return True, visit.operator or member.operator
    operator = visit.operator.over(member.operator)
    return operator is not None, operator
