"""A set's expansion as plain data, and the ways by which a prefix gets into it."""

from collections.abc import Iterator, Sequence
from typing import Any

from irrmirror.errors import quoted
from irrmirror.filters.expansion import Expander, Leaf, Visit
from irrmirror.query.errors import NotFoundError
from irrmirror.query.index import ROUTES, split_route
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.numbers import Span, format_prefix, parse_prefix, parse_prefix_range
from irrmirror.settings import PSEUDO_SOURCE

FAMILIES = {None: ROUTES, 4: ROUTES[:1], 6: ROUTES[1:]}
MOST_WAYS = 20


def root_of(expander: Expander, name: str) -> Visit:
    if root := expander.find_or_origin(name):
        return root
    raise NotFoundError(f"there is no set {quoted(name)} in {', '.join(expander.scope.sources)}")


def in_order(prefixes: set[str]) -> list[str]:
    return sorted(prefixes, key=parse_prefix_range)


def expansion(expander: Expander, name: str, classes: Sequence[str]) -> dict[str, Any]:
    visits = expander.walk(root := root_of(expander, name))
    return {
        "set": _step(root),
        "sequences": {each.name: each.sequence for each in expander.indexes if each.lineage},
        "as_numbers": sorted(expander.as_numbers(visits), key=lambda each: int(each[2:])),
        "prefixes": in_order(expander.prefixes(visits, classes)),
        **_problems(expander, name, visits),
    }


def why(expander: Expander, name: str, span: Span) -> dict[str, Any]:
    """Each way is a chain of objects, from the set to whatever names the prefix.

    Those that end in a route which the RPKI calls invalid are hidden, and let nothing in.
    """
    visits = expander.walk(root := root_of(expander, name))
    endings = (
        (visit, _judged(expander, ending))
        for visit in visits
        for leaf in expander.leaves(visit)
        for ending in _endings(expander, visit, leaf, span)
    )
    ways: list[list[dict[str, Any]]] = []
    hidden: list[list[dict[str, Any]]] = []
    for visit, ending in endings:
        kept = hidden if ending.get("rpki", {}).get("state") == "invalid" else ways
        if len(kept) < MOST_WAYS:
            kept.append([*_chain(visit), ending])
        if len(ways) == MOST_WAYS:
            break
    return {
        "set": _step(root),
        "prefix": format_prefix(span),
        "ways": ways,
        "hidden": hidden,
        **_problems(expander, name, visits),
    }


def _problems(expander: Expander, name: str, visits: list[Visit]) -> dict[str, Any]:
    """Return what the walk has left out: sets that it lacks or hides, and members that it drops."""
    sets = {(visit.index.name, visit.id): visit for visit in visits}.values()
    shadowed = [
        {
            "key": visit.id.key,
            "source": source,
            "members": entry.size,
            "hidden_by": visit.index.name,
            "hidden_by_members": visit.entry.size,
        }
        for visit in sets
        if visit.parent or "::" not in name
        for source, entry in expander.shadowed_by(visit)
    ]
    ignored = [
        {"set": visit.id.key, "source": visit.index.name, "member": member}
        for visit in sets
        for member in _ignored(visit)
    ]
    return {"missing": sorted(expander.missing), "shadowed": shadowed, "ignored": ignored}


def _ignored(visit: Visit) -> Iterator[str]:
    yield from visit.entry.unreadable
    if visit.id.class_name == "as-set":  # RFC 2622 §5.1 allows neither prefixes nor operators
        yield from (str(m) for m in visit.entry.others if m.kind == "prefix" or m.operator)


def _judged(expander: Expander, ending: dict[str, Any]) -> dict[str, Any]:
    rpki_filter = expander.rpki_filter
    if not rpki_filter or ending["class"] not in ROUTES or ending["source"] in rpki_filter.excluded:
        return ending
    prefix, origin = split_route(ending["key"])
    validity = rpki_filter.roas.validity(parse_prefix(prefix), int(origin[2:]))
    return ending if ending["source"] == PSEUDO_SOURCE else ending | {"rpki": validity}


def _step(visit: Visit) -> dict[str, Any]:
    return {
        "source": visit.index.name or None,
        "class": visit.id.class_name,
        "key": visit.id.key,
        "integrity": visit.entry.integrity.value,
        "listed_as": visit.listed_as or None,
    }


def _chain(visit: Visit | None) -> list[dict[str, Any]]:
    steps = []
    while visit:
        steps.append(_step(visit))
        visit = visit.parent
    return steps[::-1]


def _endings(expander: Expander, visit: Visit, leaf: Leaf, span: Span) -> Iterator[dict[str, Any]]:
    member, class_name = leaf.member, ROUTES[span.bits == 128]
    listed_as = f"{member} (by member-of)" if leaf.claimant else str(member)
    if member.kind == "prefix":
        if any(_admits(each, span) for each in expander.ranged([member.name], leaf.operator)):
            claim = leaf.claimant and visit.index.claims[leaf.claimant]
            yield {
                "source": visit.index.name,
                "class": class_name if claim else "prefix",
                "key": leaf.claimant.key if leaf.claimant else member.name,
                "integrity": (claim or visit.entry).integrity.value,
                "listed_as": listed_as,
            }
        return
    exact = format_prefix(span)
    tables = [
        (
            index.name,
            integrity,
            index.prefixes.get((class_name, integrity), {}).get(member.name, ""),
        )
        for index in expander.indexes
        for integrity in expander.scope.integrities
    ]
    if expander.rpki_filter and expander.scope.has_roas:
        listed = expander.rpki_filter.authorized(class_name, member.name)
        tables.append((PSEUDO_SOURCE, Integrity.AUTHORIZED, listed))
    for source, integrity, listed in tables:
        for prefix in listed.split() if leaf.operator else {exact}.intersection(listed.split()):
            if any(_admits(each, span) for each in expander.ranged([prefix], leaf.operator)):
                yield {
                    "source": source,
                    "class": class_name,
                    "key": prefix + member.name,
                    "integrity": integrity.value,
                    "listed_as": listed_as,
                }


def _admits(prefix_range: str, span: Span) -> bool:
    return parse_prefix_range(prefix_range).matches(span)
