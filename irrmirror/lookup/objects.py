"""Finds whole objects: by key, by address or number, or by what they refer to."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple

from irrmirror.errors import quoted
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotReadyError, QueryError
from irrmirror.query.index import ROUTES
from irrmirror.query.rpki_filter import RpkiFilter, as_objects, selection_for
from irrmirror.query.scope import Scope
from irrmirror.query.terms import parse_addresses, parse_origin
from irrmirror.routes.selection import Selection
from irrmirror.routes.table import Route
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


class Lookup(NamedTuple):
    """A search that needs nothing more than the texts of some known objects."""

    wanted: list[search.Wanted]
    finish: Callable[[list[search.Found]], list[Version]]  # it does not block


class Finder:
    """Searches for whole objects of some classes, within one query's scope.

    Objects come in the order of the selected sources, and ROAs after them. Making a finder raises
    if the sources are not ready.
    """

    def __init__(self, catalog: Catalog, scope: Scope, classes: Collection[str] = CLASSES) -> None:
        catalog.require_ready(scope)
        self._database = catalog.database
        self._scope = scope
        self._classes = classes
        present = catalog.present
        self._by_name = present.states
        self._states = [present.states[name] for name in scope.sources]
        # For the past, and without a node, one search is quicker than making an index.
        self._routes = present.index.routes if present.index and not scope.pinned else None
        self._rpki_filter = present.rpki_filter_for(scope)
        self._roas = self._rpki_filter.roas if self._rpki_filter and scope.has_roas else NO_ROAS
        self._route_states: dict[str, State] = {}  # by key, as far as they are known

    def rpki_state(self, version: Version) -> State | None:
        """Return a route's validation state, or None where the RPKI does not apply."""
        if not self._rpki_filter or version.id.class_name not in ROUTES:
            return None
        is_roa = version.source not in self._scope.sources
        return None if is_roa else self._state(self._rpki_filter, version.source, version.id.key)

    def anything(self, term: str) -> list[Version]:
        """Return the objects that cover an AS number or addresses, or else those with this key."""
        with suppress(QueryError):
            number = parse_origin(term)
            return self._covering(("as-block", "aut-num"), Span(32, number, number))
        with suppress(QueryError):
            span = parse_addresses(term)
            return self._covering(_ADDRESS_CLASSES[span.bits], span)
        return self.by_key(term)

    def by_key(self, key: str) -> list[Version]:
        """Return the objects with this key, of every class in which it is a valid key."""
        ids = self._ids_for(key)
        public = self._search(search.by_key, self._classes, ids)
        return self._visible_in_order(public + self._private_versions(ids)) + self._roas_for(ids)

    def lookup_by_key(self, key: str) -> Lookup | None:
        """Return `by_key` as a lookup, unless it concerns the past or private objects.

        It is for finding the first object, so it gives ROAs only if it finds nothing else.
        """
        sources = self._scope.settings.sources
        private = {name for state in self._states for name in sources[state.name].private_classes}
        if self._routes is None or not private.isdisjoint(self._classes):
            return None
        ids = self._ids_for(key)
        wanted: list[search.Wanted] = []
        for (class_name, canonical), span in ids.items():
            if span and class_name in ROUTES:
                routes = self._routes.with_prefixes(span.bits, [span.block], self._selection())
                same = (route for route in routes if route.key == canonical)
                wanted += self._wanted(class_name, same)
            else:
                newest = class_name, canonical, MAX_SEQUENCE
                wanted += [search.Wanted(state.id, *newest) for state in self._states]
        return Lookup(wanted, lambda rows: self._versions(rows) or self._roas_for(ids))

    def routes(self, span: Span, how: str) -> list[Version]:
        """Return the routes that match a prefix in the way that the whois flag `how` says.

        `x` is the same prefix, `l` the next less specific, `L` the same and all less specifics,
        and `M` all more specifics.
        """
        if lookup := self.lookup_routes(span, how):
            try:
                return lookup.finish(search.newest(self._database, lookup.wanted))
            except search.TooManyError:
                raise _too_many() from None
        classes = _ADDRESS_CLASSES[span.bits][1:]  # route or route6
        if how == "M":
            routes = self._search(search.in_block_of, classes, span)
        else:
            blocks = [span.block] if how == "x" else list(span.covering_blocks())
            routes = self._search(search.in_blocks, classes, blocks)
        return self._with_roas(routes, span, how)

    def lookup_routes(self, span: Span, how: str) -> Lookup | None:
        """Return `routes` as a lookup, unless it concerns the past."""
        if self._routes is None:
            return None
        class_name, selection = _ADDRESS_CLASSES[span.bits][1], self._selection()
        routes: list[Route] | None
        if class_name not in self._classes:
            routes = []
        elif how == "M":
            routes = self._routes.within(span, selection, search.MAX_OBJECTS)
        elif how == "x":
            routes = self._routes.with_prefixes(span.bits, [span.block], selection)
        else:
            routes = self._routes.covering(span, selection)
        if routes is None:
            raise _too_many()
        wanted = self._wanted(class_name, routes)

        def finish(rows: list[search.Found]) -> list[Version]:
            if len(rows) < len(wanted):
                raise NotReadyError("a source is being replaced")
            return self._with_roas(self._versions(rows), span, how)

        return Lookup(wanted, finish)

    def referring(self, attribute: str, name: str) -> list[Version]:
        """Return the objects whose `attribute` lists `name`: an inverse search."""
        if attribute.lower() not in INDEXED:
            raise QueryError(
                f"Inverse attribute search not supported for {quoted(attribute)}, only supported "
                f"for attributes: {', '.join(sorted(INDEXED))}"
            )
        if not (name.isascii() and name.isprintable() and len(name) <= MAX_KEY_LENGTH):
            return []
        if attribute.lower() == "origin" and is_as_number(name):
            name = f"AS{int(name[2:])}"
        versions = self._search(
            search.referring, CLASSES, reference(attribute.lower(), name.upper())
        )
        if attribute.lower() == "origin":
            with suppress(RpslError):
                asn = parse_as_number(name)
                versions += self._roa_objects(
                    roa for bits in (32, 128) for roa in self._roas.of_origin(bits, asn)
                )
        return versions

    def referral(self, class_name: str) -> str | None:
        """Say where to ask for objects that a repository keeps to itself, if a selected one does.

        See RFC 2769 appendix D.
        """
        for state in self._states:
            source = self._scope.settings.sources[state.name]
            is_mirrored = not (source.is_ordinary or source.authoritative)
            if is_mirrored and class_name in source.private_classes:
                with self._database.reading() as connection:
                    view = StoredView(connection, state, state.sequence)
                    return referral(state.name, class_name, view)
        return None

    def _ids_for(self, key: str) -> dict[ObjectId, Span | None]:
        """Return the ids that a key can stand for, each with its addresses or AS numbers."""
        ids = {}
        for class_name in self._classes:
            with suppress(RpslError):
                canonical, span = parse_key(class_name, key)
                ids[ObjectId(class_name, canonical)] = span
        return ids

    def _roas_for(self, ids: dict[ObjectId, Span | None]) -> list[Version]:
        """Return the ROAs that have one of these ids as route objects."""
        spans = (span for (class_name, _), span in ids.items() if span and class_name in ROUTES)
        exact = (roa for span in spans for roa in self._roas.covering(span) if roa.vrp.span == span)
        return [route for route in self._roa_objects(exact) if route.id in ids]

    def _selection(self) -> Selection:
        rpki_filter = None if self._scope.shows_invalid else self._rpki_filter
        return selection_for(self._scope, rpki_filter, with_roas=False)

    def _wanted(self, class_name: str, routes: Iterable[Route]) -> list[search.Wanted]:
        """Return what has to be fetched for these routes, and note their RPKI states."""
        wanted = []
        for route in routes:
            self._route_states[route.key] = route.state
            state = self._by_name[route.source]
            # As the index has it. A later change may have deleted this route and added another.
            wanted.append(search.Wanted(state.id, class_name, route.key, state.sequence))
        return wanted

    def _with_roas(self, routes: list[Version], span: Span, how: str) -> list[Version]:
        """Add the ROAs to the routes at or around a prefix, and keep those that `how` asks for."""
        roas = self._roas.within(span) if how == "M" else self._roas.covering(span)
        if how == "x":
            roas = (roa for roa in roas if roa.vrp.span == span)
        routes = routes + self._roa_objects(roas)
        if how in ("x", "L"):
            return routes
        others = [route for route in routes if route.span != span]
        if how == "M":
            return others
        nearest = min((route.span.size for route in others), default=0)
        return [route for route in others if route.span.size == nearest]

    def _covering(self, classes: Sequence[str], span: Span) -> list[Version]:
        candidates = self._search(search.in_blocks, classes, list(span.covering_blocks()))
        roas = self._roa_objects(self._roas.covering(span)) if set(classes) & set(ROUTES) else []
        return [version for version in candidates if version.span.covers(span)] + roas

    def _roa_objects(self, roas: Iterable[Roa]) -> list[Version]:
        """Return ROAs as route objects of the pseudo-source.

        They go last in an answer, wherever the pseudo-source stands among the selected sources.
        """
        if self._roas is NO_ROAS:
            return []
        routes = as_objects(roas)
        if len(routes) > search.MAX_OBJECTS:
            raise _too_many()
        return sorted(
            (route for route in routes if route.id.class_name in self._classes),
            key=attrgetter("id"),
        )

    def _search(
        self, method: Callable[..., list[search.Found]], classes: Collection[str], what: Any
    ) -> list[Version]:
        """Run one of the searches in `store.search`, and return what the query may see of it."""
        pinned = self._scope.pinned
        positions = {state.id: pinned.get(state.name, MAX_SEQUENCE) for state in self._states}
        try:
            wanted = [class_name for class_name in classes if class_name in self._classes]
            rows = method(self._database, positions, wanted, what)
        except search.TooManyError:
            raise _too_many() from None
        return self._versions(rows)

    def _versions(self, rows: list[search.Found]) -> list[Version]:
        """Return, in order, what the query may see of the rows from the database."""
        names = {state.id: state.name for state in self._states}
        versions = []
        for source_id, class_name, key, sequence, integrity, text in rows:
            source = names[source_id]
            if class_name in self._private_classes(source):
                continue
            if self._is_hidden_by_rpki(source, class_name, key):
                continue
            object_id, obj = ObjectId(class_name, key), RpslObject(text)
            versions.append(Version(source, object_id, obj, sequence, Integrity(integrity)))
        return self._visible_in_order(versions)

    def _is_hidden_by_rpki(self, source: str, class_name: str, key: str) -> bool:
        if self._rpki_filter is None or class_name not in ROUTES or self._scope.shows_invalid:
            return False
        return self._state(self._rpki_filter, source, key) == "invalid"

    def _state(self, rpki_filter: RpkiFilter, source: str, key: str) -> State:
        if source in rpki_filter.excluded:
            return "not_found"
        if key not in self._route_states:
            self._route_states[key] = rpki_filter.state(source, key)
        return self._route_states[key]

    def _private_classes(self, name: str) -> Collection[str]:
        """Return the classes that a repository of ours keeps out of its log.

        Their objects are found only by key.
        """
        source = self._scope.settings.sources[name]
        return source.private_classes if source.authoritative else ()

    def _private_versions(self, ids: Collection[ObjectId]) -> list[Version]:
        versions: list[Version] = []
        for state in self._states:
            classes = self._private_classes(state.name)
            wanted = [object_id for object_id in ids if object_id.class_name in classes]
            if wanted and state.name not in self._scope.pinned:
                with self._database.reading() as connection:
                    private = PrivateObjects(connection, state, classes)
                    view = StoredView(connection, state, state.sequence)
                    versions += filter(None, [private.get(object_id, view) for object_id in wanted])
        return versions

    def _visible_in_order(self, versions: list[Version]) -> list[Version]:
        visible = (version for version in versions if version.integrity in self._scope.integrities)
        return sorted(
            visible, key=lambda version: (self._scope.sources.index(version.source), version.id)
        )
