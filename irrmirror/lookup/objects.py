"""Finds whole objects: by key, by address or number, or by what they refer to."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

from irrmirror.errors import quoted
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import QueryError
from irrmirror.query.index import ROUTES
from irrmirror.query.rpki_filter import as_objects
from irrmirror.query.scope import Scope
from irrmirror.query.terms import parse_addresses, parse_origin
from irrmirror.rpki.origin_validation import NO_ROAS, Roa, State
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import MAX_KEY_LENGTH, ObjectId, parse_key
from irrmirror.rpsl.numbers import Span, is_as_number, parse_as_number
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import reference
from irrmirror.rpsl.schema import CLASSES, INDEXED
from irrmirror.rpsl.versions import Version
from irrmirror.sources.private_objects import PrivateObjects, referral
from irrmirror.sources.views import StoredView
from irrmirror.store import search
from irrmirror.wire.values import MAX_SEQUENCE

_ADDRESS_CLASSES = {32: ("inetnum", "route"), 128: ("inet6num", "route6")}


def _too_many() -> QueryError:
    return QueryError(
        f"the answer has more than {search.MAX_OBJECTS:,} objects or "
        f"{search.MAX_BYTES >> 20} MiB; ask for less, or fetch a dump"
    )


class Finder:
    def __init__(self, catalog: Catalog, scope: Scope, classes: Collection[str] = CLASSES) -> None:
        catalog.require_ready(scope)
        self._database = catalog.database
        self._scope = scope
        self._classes = classes
        present = catalog.present
        self._states = [present.states[name] for name in scope.sources]
        self._rpki_filter = present.rpki_filter_for(scope)
        self._roas = self._rpki_filter.roas if self._rpki_filter and scope.has_roas else NO_ROAS

    def rpki_state(self, version: Version) -> State | None:
        """None where the RPKI has no say."""
        if not self._rpki_filter or version.id.class_name not in ROUTES:
            return None
        is_roa = version.source not in self._scope.sources
        return None if is_roa else self._rpki_filter.state(version.source, version.id.key)

    def anything(self, term: str) -> list[Version]:
        """What covers an AS number or addresses, or else what has this key."""
        with suppress(QueryError):
            number = parse_origin(term)
            return self._covering(("as-block", "aut-num"), Span(32, number, number))
        with suppress(QueryError):
            span = parse_addresses(term)
            return self._covering(_ADDRESS_CLASSES[span.bits], span)
        return self.by_key(term)

    def by_key(self, key: str) -> list[Version]:
        ids, roas = set(), []
        for class_name in self._classes:
            with suppress(RpslError):
                canonical, span = parse_key(class_name, key)
                ids.add(ObjectId(class_name, canonical))
                if span and class_name in ROUTES:
                    roas += [
                        each for each in self._pseudo(self._roas.covering(span)) if each.id in ids
                    ]
        found = self._search(search.by_key, self._classes, ids)
        return self._in_order(found + self._private(ids)) + roas

    def routes(self, span: Span, how: str) -> list[Version]:
        """`how` is a flag: x the same, l the next less specific, L all such, M more specific."""
        classes = _ADDRESS_CLASSES[span.bits][1:]
        if how == "x":
            roas = self._pseudo(e for e in self._roas.covering(span) if e.vrp.span == span)
            return self._search(search.in_blocks, classes, [span.block]) + roas
        if how == "M":
            found = self._search(search.in_block_of, classes, span)
            return [v for v in found + self._pseudo(self._roas.within(span)) if v.span != span]
        found = self._covering(classes, span)
        if how == "L":
            return found
        nearest = min((each.span.size for each in found if each.span != span), default=0)
        return [each for each in found if each.span.size == nearest]

    def referring(self, attribute: str, name: str) -> list[Version]:
        if attribute.lower() not in INDEXED:
            raise QueryError(
                f"Inverse attribute search not supported for {quoted(attribute)}, only supported "
                f"for attributes: {', '.join(sorted(INDEXED))}"
            )
        if not (name.isascii() and name.isprintable() and len(name) <= MAX_KEY_LENGTH):
            return []
        if attribute.lower() == "origin" and is_as_number(name):
            name = f"AS{int(name[2:])}"
        found = self._search(search.referring, CLASSES, reference(attribute.lower(), name.upper()))
        if attribute.lower() == "origin":
            with suppress(RpslError):
                asn = parse_as_number(name)
                found += self._pseudo(
                    e for bits in (32, 128) for e in self._roas.of_origin(bits, asn)
                )
        return found

    def referral(self, class_name: str) -> str | None:
        """Where to ask for an object that a repository keeps to itself (RFC 2769 appendix D)."""
        for state in self._states:
            source = self._scope.settings.sources[state.name]
            is_mirrored = not (source.is_ordinary or source.authoritative)
            if is_mirrored and class_name in source.private_classes:
                with self._database.reading() as connection:
                    view = StoredView(connection, state, state.sequence)
                    return referral(state.name, class_name, view)
        return None

    def _covering(self, classes: Sequence[str], span: Span) -> list[Version]:
        found = self._search(search.in_blocks, classes, list(span.covering_blocks()))
        roas = self._pseudo(self._roas.covering(span)) if set(classes) & set(ROUTES) else []
        return [each for each in found if each.span.covers(span)] + roas

    def _pseudo(self, roas: Iterable[Roa]) -> list[Version]:
        """Last of all, wherever the pseudo-source stands among those selected."""
        if self._roas is NO_ROAS:
            return []
        if len(found := as_objects(roas)) > search.MAX_OBJECTS:
            raise _too_many()
        return sorted((v for v in found if v.id.class_name in self._classes), key=attrgetter("id"))

    def _search(
        self, method: Callable[..., list[search.Found]], classes: Collection[str], what: Any
    ) -> list[Version]:
        pinned, names = self._scope.pinned, {each.id: each.name for each in self._states}
        positions = {each.id: pinned.get(each.name, MAX_SEQUENCE) for each in self._states}
        try:
            wanted = [each for each in classes if each in self._classes]
            rows = method(self._database, positions, wanted, what)
        except search.TooManyError:
            raise _too_many() from None
        return self._in_order(
            [
                Version(names[source], ObjectId(name, key), RpslObject(text), at, Integrity(level))
                for source, name, key, at, level, text in rows
                if name not in self._kept_apart(names[source])
                and not self._hides(names[source], name, key)
            ]
        )

    def _hides(self, source: str, class_name: str, key: str) -> bool:
        rpki_filter = (
            self._rpki_filter if class_name in ROUTES and not self._scope.shows_invalid else None
        )
        return rpki_filter is not None and rpki_filter.state(source, key) == "invalid"

    def _kept_apart(self, name: str) -> Collection[str]:
        """A repository's private objects are outside its log, and are found only by key."""
        source = self._scope.settings.sources[name]
        return source.private_classes if source.authoritative else ()

    def _private(self, ids: Collection[ObjectId]) -> list[Version]:
        found: list[Version] = []
        for state in self._states:
            classes = self._kept_apart(state.name)
            wanted = [each for each in ids if each.class_name in classes]
            if wanted and state.name not in self._scope.pinned:
                with self._database.reading() as connection:
                    private = PrivateObjects(connection, state, classes)
                    view = StoredView(connection, state, state.sequence)
                    found += filter(None, [private.get(each, view) for each in wanted])
        return found

    def _in_order(self, found: list[Version]) -> list[Version]:
        visible = (each for each in found if each.integrity in self._scope.integrities)
        return sorted(visible, key=lambda each: (self._scope.sources.index(each.source), each.id))
