"""Lists what a set stands for, and what its expansion has had to leave out."""

from collections.abc import Iterator, Sequence

from irrmirror.errors import quoted
from irrmirror.filters.expansion import Expander, Visit
from irrmirror.query.errors import NotFoundError
from irrmirror.reports.filters import Expansion, IgnoredMember, Omissions, ShadowedSet, Step

# The classes of route for each IP version. None stands for both.
ROUTE_CLASSES = {None: ("route", "route6"), 4: ("route",), 6: ("route6",)}


def expand(expander: Expander, name: str, route_classes: Sequence[str]) -> Expansion:
    """Return a set's AS numbers and prefixes, sorted."""
    root = root_of(expander, name)
    visits = expander.walk(root)
    return Expansion(
        set=step_of(root),
        sequences={index.name: index.sequence for index in expander.indexes if index.lineage},
        as_numbers=[f"AS{number}" for number in expander.as_numbers(visits)],
        prefixes=expander.prefixes(visits, route_classes).strings(),
        **dict(omissions(expander, name, visits)),
    )


def root_of(expander: Expander, name: str) -> Visit:
    """Return the set that a query names, or raise."""
    if root := expander.find_or_origin(name):
        return root
    raise NotFoundError(f"there is no set {quoted(name)} in {', '.join(expander.scope.sources)}")


def step_of(visit: Visit) -> Step:
    """Describe a set, and how its parent lists it."""
    return Step(
        source=visit.index.name or None,
        class_name=visit.id.class_name,
        key=visit.id.key,
        integrity=visit.entry.integrity,
        listed_as=visit.listed_as or None,
    )


def omissions(expander: Expander, name: str, visits: list[Visit]) -> Omissions:
    """Return what the walk has left out: sets that it lacks or hides, and members that it drops."""
    sets = {(visit.index.name, visit.id): visit for visit in visits}.values()
    picks_a_source = "::" in name  # and then the others are hidden on purpose
    shadowed = [
        ShadowedSet(
            key=visit.id.key,
            source=source,
            members=entry.size,
            hidden_by=visit.index.name,
            hidden_by_members=visit.entry.size,
        )
        for visit in sets
        if visit.parent or not picks_a_source
        for source, entry in expander.shadowed_by(visit)
    ]
    ignored = [
        IgnoredMember(set=visit.id.key, source=visit.index.name, member=member)
        for visit in sets
        for member in _ignored_members(visit)
    ]
    return Omissions(missing=sorted(expander.missing), shadowed=shadowed, ignored=ignored)


def _ignored_members(visit: Visit) -> Iterator[str]:
    yield from visit.entry.unreadable
    if visit.id.class_name == "as-set":  # RFC 2622 §5.1 allows neither prefixes nor operators
        yield from map(str, visit.entry.others)
