"""The RPKI's say in queries: it hides the routes that it calls invalid, and lends its ROAs."""

from collections.abc import Collection, Iterable
from itertools import islice

from irrmirror.query.index import ROUTES, SourceIndex, split_route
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
    """Routes are judged when first asked for, and again only when they or their ROAs change."""

    def __init__(self, roas: Roas, excluded: Collection[str]) -> None:
        self.roas = roas
        self.excluded = excluded  # sources whose routes are never hidden from queries
        # For a source, a table and an origin: its prefixes as last seen, and those that pass.
        self._judged: dict[tuple[str, _Table, str], tuple[str, str]] = {}
        self._authorized: dict[tuple[str, str], str] = {}  # for a class and an origin

    def followed_by(
        self, roas: Roas, excluded: Collection[str], connection: Connection
    ) -> "RpkiFilter":
        """`connection` has to see every route that the indexes have."""
        if roas is self.roas and excluded == self.excluded:
            return self
        successor = RpkiFilter(roas, excluded)
        changes = list(islice(self.roas.payloads.changes_to(roas.payloads), _MOST_CHANGES))
        if len(changes) < _MOST_CHANGES:
            vrps = [Vrp.of(each) for kind, each, _ in changes if kind in (Kind.IPV4, Kind.IPV6)]
            touched = search.origins_within(connection, {each.span for each in vrps})
            successor._judged = {
                k: v for k, v in self._judged.copy().items() if k[2] not in touched
            }
            touched = {f"AS{each.asn}" for each in vrps}
            known = self._authorized.copy().items()
            successor._authorized = {k: v for k, v in known if k[1] not in touched}
        return successor

    def state(self, source: str, route_key: str) -> State:
        if source in self.excluded:
            return "not_found"
        prefix, origin = split_route(route_key)
        return self.roas.state(parse_prefix(prefix), int(origin[2:]))

    def passing(self, index: SourceIndex, table: _Table, origin: str) -> str:
        """Those of an origin's prefixes that are not invalid, with spaces between."""
        if not (listed := index.prefixes[table].get(origin)):
            return ""
        before, passed = self._judged.get((index.name, table, origin), ("", ""))
        if listed is not before:
            asn, good = int(origin[2:]), set(passed.split())
            bad = set(before.split()) - good
            passed = " ".join(
                each
                for each in listed.split()
                if each in good
                or (each not in bad and self.roas.state(parse_prefix(each), asn) != "invalid")
            )
            passed = listed if len(passed) == len(listed) else passed  # one string, not two
            self._judged[index.name, table, origin] = listed, passed
        return passed

    def authorized(self, class_name: str, origin: str) -> str:
        """The prefixes of an origin's ROAs, with spaces between."""
        if not (found := self._authorized.get((class_name, origin), "")):
            roas = self.roas.of_origin(BITS[class_name], int(origin[2:]))
            if found := " ".join(dict.fromkeys(format_prefix(each.vrp.span) for each in roas)):
                self._authorized[class_name, origin] = found
        return found


def as_objects(roas: Iterable[Roa]) -> list[Version]:
    """The pseudo-source's. One more than an answer may have, at most."""
    return [_as_object(each) for each in islice(roas, search.MAX_OBJECTS + 1)]


def _as_object(roa: Roa) -> Version:
    span, max_length, asn = roa.vrp
    class_name, prefix = ROUTES[span.bits == 128], format_prefix(span)
    attributes = {
        class_name: prefix,
        "descr": f"RPKI ROA for {prefix} / AS{asn}",
        "remarks": "Made from a validated ROA. No registry holds this object.",
        "max-length": max_length,
        "origin": f"AS{asn}",
        "source": PSEUDO_SOURCE + f"  # Trust Anchor: {roa.anchor}" * bool(roa.anchor),
    }
    obj = RpslObject(b"".join(map(attribute_text, attributes, attributes.values())))
    object_id = ObjectId(class_name, f"{prefix}AS{asn}")
    return Version(PSEUDO_SOURCE, object_id, obj, 0, Integrity.AUTHORIZED)
