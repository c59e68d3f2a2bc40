"""The RPKI's part in queries: invalid routes are hidden, and ROAs appear as route objects."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from irrmirror.query.index import split_route
from irrmirror.query.scope import Scope
from irrmirror.routes.selection import ROAS, Selection
from irrmirror.rpki.origin_validation import Roa, Roas, State
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import format_prefix, parse_prefix
from irrmirror.rpsl.objects import RpslObject, attribute_text
from irrmirror.rpsl.versions import Version
from irrmirror.settings import PSEUDO_SOURCE
from irrmirror.store import search


@dataclass(frozen=True, slots=True)
class RpkiFilter:
    """One set of ROAs, and the sources whose routes are never hidden from queries."""

    roas: Roas
    excluded: frozenset[str]

    def state(self, source: str, route_key: str) -> State:
        """Return a route's validation state. In an excluded source it is always `not_found`."""
        if source in self.excluded:
            return "not_found"
        prefix, origin = split_route(route_key)
        return self.roas.state(parse_prefix(prefix), int(origin[2:]))


def selection_for(
    scope: Scope, rpki_filter: RpkiFilter | None, with_roas: bool = True
) -> Selection:
    """Return the routes that count in a filter: those of the scope, less the invalid ones."""
    if rpki_filter is None:
        return Selection(scope.sources, scope.integrities)
    sources = (*scope.sources, ROAS) if with_roas and scope.has_roas else scope.sources
    if not rpki_filter.excluded:
        return Selection(sources, scope.integrities, scope.sources)
    checked = tuple(name for name in scope.sources if name not in rpki_filter.excluded)
    return Selection(sources, scope.integrities, checked)


def as_objects(roas: Iterable[Roa]) -> list[Version]:
    """Return ROAs as route objects of the pseudo-source.

    It stops at one more than an answer may have, so that the caller can tell there are too many.
    """
    return [_as_object(roa) for roa in islice(roas, search.MAX_OBJECTS + 1)]


def _as_object(roa: Roa) -> Version:
    span, max_length, asn = roa.vrp
    class_name = "route6" if span.bits == 128 else "route"
    prefix = format_prefix(span)
    comment = f"  # Trust Anchor: {roa.anchor}" if roa.anchor else ""
    attributes = {
        class_name: prefix,
        "descr": f"RPKI ROA for {prefix} / AS{asn}",
        "remarks": "Made from a validated ROA. No registry holds this object.",
        "max-length": max_length,
        "origin": f"AS{asn}",
        "source": PSEUDO_SOURCE + comment,
    }
    obj = RpslObject(b"".join(map(attribute_text, attributes, attributes.values())))
    object_id = ObjectId(class_name, f"{prefix}AS{asn}")
    return Version(PSEUDO_SOURCE, object_id, obj, 0, Integrity.AUTHORIZED)
