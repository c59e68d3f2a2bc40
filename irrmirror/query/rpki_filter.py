"""The RPKI's part in queries: invalid routes are hidden, and ROAs appear as route objects."""

from collections.abc import Collection, Iterable
from itertools import islice

from irrmirror.query.index import SourceIndex, split_route
from irrmirror.rpki.origin_validation import Roa, Roas, State
from irrmirror.rpki.payloads import Kind, Vrp
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import format_prefix, parse_prefix
from irrmirror.rpsl.objects import RpslObject, attribute_text
from irrmirror.rpsl.versions import Version
from irrmirror.settings import PSEUDO_SOURCE
from irrmirror.store import Connection, search

BITS = {"route": 32, "route6": 128}
_MOST_CHANGES = 20_000  # beyond, all is judged afresh

_Table = tuple[str, Integrity]


class RpkiFilter:
    """Validates the origins of routes against one set of ROAs, and caches the results.

    Routes are judged when first asked for, and again only when they or their ROAs change.
    """

    def __init__(self, roas: Roas, excluded: Collection[str]) -> None:
        self.roas = roas
        self.excluded = excluded  # sources whose routes are never hidden from queries
        # For a source, a table and an origin: its prefixes as last seen, and those that pass.
        self._judged: dict[tuple[str, _Table, str], tuple[str, str]] = {}
        self._authorized: dict[tuple[str, str], str] = {}  # for a class and an origin

    def followed_by(
        self, roas: Roas, excluded: Collection[str], connection: Connection
    ) -> "RpkiFilter":
        """Return a filter for new ROAs, which keeps the cached results that still hold.

        `connection` has to see every route that the indexes have.
        """
        if roas is self.roas and excluded == self.excluded:
            return self
        successor = RpkiFilter(roas, excluded)
        changes = list(islice(self.roas.payloads.changes_to(roas.payloads), _MOST_CHANGES))
        if len(changes) < _MOST_CHANGES:
            vrps = [Vrp.of(record) for kind, record, _ in changes if kind in (Kind.IPV4, Kind.IPV6)]
            # Queries add to the caches meanwhile, so each is copied before it is read.
            route_origins = search.origins_within(connection, {vrp.span for vrp in vrps})
            successor._judged = {
                (source, table, origin): result
                for (source, table, origin), result in self._judged.copy().items()
                if origin not in route_origins
            }
            roa_origins = {f"AS{vrp.asn}" for vrp in vrps}
            successor._authorized = {
                (class_name, origin): prefixes
                for (class_name, origin), prefixes in self._authorized.copy().items()
                if origin not in roa_origins
            }
        return successor

    def state(self, source: str, route_key: str) -> State:
        """Return a route's validation state. In an excluded source it is always `not_found`."""
        if source in self.excluded:
            return "not_found"
        prefix, origin = split_route(route_key)
        return self.roas.state(parse_prefix(prefix), int(origin[2:]))

    def passing(self, index: SourceIndex, table: _Table, origin: str) -> str:
        """Return those of an origin's prefixes that are not invalid, with spaces between."""
        if not (listed := index.prefixes[table].get(origin)):
            return ""
        listed_before, passed = self._judged.get((index.name, table, origin), ("", ""))
        if listed is not listed_before:
            asn, known_good = int(origin[2:]), set(passed.split())
            known_bad = set(listed_before.split()) - known_good
            passed = " ".join(
                prefix
                for prefix in listed.split()
                if prefix in known_good
                or (
                    prefix not in known_bad
                    and self.roas.state(parse_prefix(prefix), asn) != "invalid"
                )
            )
            if len(passed) == len(listed):
                passed = listed  # they are equal, so keep only one string in memory
            self._judged[index.name, table, origin] = listed, passed
        return passed

    def authorized(self, class_name: str, origin: str) -> str:
        """Return the prefixes of an origin's ROAs, with spaces between."""
        if not (prefixes := self._authorized.get((class_name, origin), "")):
            roas = self.roas.of_origin(BITS[class_name], int(origin[2:]))
            if prefixes := " ".join(dict.fromkeys(format_prefix(roa.vrp.span) for roa in roas)):
                self._authorized[class_name, origin] = prefixes
        return prefixes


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
