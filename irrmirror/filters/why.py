"""Finds the ways by which a prefix gets into a set."""

from collections.abc import Iterator

from irrmirror.filters.expand import omissions, root_of, step_of
from irrmirror.filters.expansion import Expander, Leaf, Visit
from irrmirror.query.index import ROUTES, split_route
from irrmirror.query.members import Member
from irrmirror.reports.filters import Step, Ways
from irrmirror.routes.selection import ROAS
from irrmirror.routes.table import Route
from irrmirror.rpsl.numbers import Span, format_prefix, parse_prefix, parse_prefix_range
from irrmirror.settings import PSEUDO_SOURCE

MOST_WAYS = 20


def why(expander: Expander, name: str, span: Span) -> Ways:
    """Return the chains of objects from a set to whatever names the prefix.

    Those that end in a route which the RPKI calls invalid are hidden, and let nothing in.
    """
    root = root_of(expander, name)
    visits = expander.walk(root)
    ways: list[list[Step]] = []
    hidden: list[list[Step]] = []
    for visit, last_step in _last_steps(expander, visits, span):
        is_hidden = last_step.rpki is not None and last_step.rpki.state == "invalid"
        chains = hidden if is_hidden else ways
        if len(chains) < MOST_WAYS:
            chains.append([*_chain_to(visit), last_step])
        if len(ways) == MOST_WAYS:
            break
    return Ways(
        set=step_of(root),
        prefix=format_prefix(span),
        ways=ways,
        hidden=hidden,
        **dict(omissions(expander, name, visits)),
    )


def _chain_to(visit: Visit | None) -> list[Step]:
    steps = []
    while visit:
        steps.append(step_of(visit))
        visit = visit.parent
    return steps[::-1]


def _last_steps(
    expander: Expander, visits: list[Visit], span: Span
) -> Iterator[tuple[Visit, Step]]:
    """Yield each route or listed prefix that admits `span`, with the set that leads to it."""
    routes_by_origin = _covering_routes(expander, span)
    origins = routes_by_origin.keys()
    for visit in visits:
        entry, leaves = visit.entry, []
        if not origins.isdisjoint(entry.as_numbers):
            numbers = (number for number in entry.as_numbers if number in origins)
            leaves += [Leaf(Member("as", f"AS{number}"), visit.operator) for number in numbers]
        if entry.others or entry.by_reference:
            leaves += expander.other_leaves(visit, with_invalid=True)
        for leaf in leaves:
            if leaf.member.kind == "prefix":
                steps = _listed_prefix(expander, visit, leaf, span)
            else:
                routes = routes_by_origin.get(int(leaf.member.name[2:]), [])
                steps = _routes_of_origin(expander, leaf, routes, span)
            for step in steps:
                _add_validity(expander, step)
                yield visit, step


def _covering_routes(expander: Expander, span: Span) -> dict[int, list[Route]]:
    """Return by origin the routes for a prefix and its less specifics, also the invalid ones."""
    selection = expander.selection._replace(hides_invalid_in=())
    routes = expander.routes.covering(span, selection)
    by_origin: dict[int, list[Route]] = {}
    for route in sorted(routes, key=lambda route: selection.sources.index(route.source)):
        by_origin.setdefault(route.origin, []).append(route)
    return by_origin


def _listed_prefix(expander: Expander, visit: Visit, leaf: Leaf, span: Span) -> Iterator[Step]:
    """A route-set lists the prefix itself, or a route has joined it by `member-of`."""
    if not _admits(expander, leaf, leaf.member.name, span):
        return
    class_name, key, integrity = "prefix", leaf.member.name, visit.entry.integrity
    if leaf.claimant:
        class_name, key = _route_class(span), leaf.claimant.key
        integrity = visit.index.claims[leaf.claimant].integrity
    yield Step(
        source=visit.index.name,
        class_name=class_name,
        key=key,
        integrity=integrity,
        listed_as=_listed_as(leaf),
    )


def _routes_of_origin(
    expander: Expander, leaf: Leaf, routes: list[Route], span: Span
) -> Iterator[Step]:
    """A set lists an AS number, whose routes and ROAs may have the prefix."""
    for route in routes:
        if _admits(expander, leaf, route.prefix, span):
            yield Step(
                source=PSEUDO_SOURCE if route.source == ROAS else route.source,
                class_name=_route_class(span),
                key=route.key,
                integrity=route.integrity,
                listed_as=_listed_as(leaf),
            )


def _admits(expander: Expander, leaf: Leaf, prefix: str, span: Span) -> bool:
    """Whether `span` is within `prefix`, once the leaf's range operator has been applied."""
    ranges = expander.ranged([prefix], leaf.operator)
    return any(parse_prefix_range(text).matches(span) for text in ranges)


def _add_validity(expander: Expander, step: Step) -> None:
    """Note what the RPKI says of a route, unless it has no say in that source."""
    rpki_filter = expander.rpki_filter
    if not rpki_filter or step.class_name not in ROUTES:
        return
    if step.source != PSEUDO_SOURCE and step.source not in rpki_filter.excluded:
        prefix, origin = split_route(step.key)
        step.rpki = rpki_filter.roas.validity(parse_prefix(prefix), int(origin[2:]))


def _route_class(span: Span) -> str:
    return "route6" if span.bits == 128 else "route"


def _listed_as(leaf: Leaf) -> str:
    return f"{leaf.member} (by member-of)" if leaf.claimant else str(leaf.member)
