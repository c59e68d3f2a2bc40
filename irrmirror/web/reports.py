"""What the API and the pages show, as plain data. All of it blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from irrmirror.errors import IrrmirrorError, TemporaryError, quoted
from irrmirror.filters import why
from irrmirror.filters.expansion import Expander
from irrmirror.lookup import history
from irrmirror.lookup.objects import Finder
from irrmirror.lookup.transactions import explanation, listed
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotFoundError, NotReadyError, QueryError
from irrmirror.query.scope import Scope
from irrmirror.query.terms import parse_addresses, parse_origin
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.keys import ObjectId, parse_key, upper
from irrmirror.rpsl.objects import decode
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.versions import Version
from irrmirror.sources.progress import survey
from irrmirror.status.node_status import whole_status
from irrmirror.store import held, log, sources, versions
from irrmirror.web.routing import Parameters, whole_number
from irrmirror.wire.values import MAX_SEQUENCE

Document = dict[str, Any]

MOST_LISTED = 1000
_HISTORY_COUNT, _HISTORY_BYTES = 100, 16 << 20
_HELD_SHOWN = 5


@dataclass(frozen=True, slots=True)
class Reports:
    catalog: Catalog
    routers: Callable[[], list[Document]]

    def status(self, _: Parameters | None = None) -> Document:
        database = self.catalog.database
        with database.reading() as connection:
            report = whole_status(connection, self.catalog.settings)
        report["node"] |= {"running": True, "read_only": database.is_standby}
        return report | {"routers": self.routers()}

    def validity(self, asked: Parameters) -> Document:
        span, origin = parse_addresses(asked.require("prefix")), asked.require("origin")
        if not (rpki_filter := self.catalog.present.rpki_filter):
            raise NotFoundError("this node has no [rpki]")
        if not rpki_filter.roas.payloads.vrps:
            raise NotReadyError("there is no current RPKI data")
        return rpki_filter.roas.validity(span, parse_origin(origin, bare=True))

    def scope(self, asked: Parameters) -> Scope:
        scope = Scope.chosen(
            self.catalog.settings, asked.get("sources"), asked.get("min_integrity")
        )
        scope = replace(scope, shows_invalid=asked.switch("with_invalid"))
        return self.catalog.pinned(scope, at) if (at := asked.get("at")) else scope

    def search(self, asked: Parameters) -> Document:
        term, classes = asked.require("q"), (asked.get("class") or ",".join(CLASSES)).split(",")
        finder = Finder(self.catalog, self.scope(asked), CLASSES.keys() & classes)
        attribute = asked.get("attribute")
        found = finder.referring(attribute, term) if attribute else finder.anything(term)
        return {"objects": [_version(each, finder) for each in found]}

    def one_object(self, asked: Parameters, source: str, class_name: str, key: str) -> Document:
        object_id = _object_id(class_name, key)
        scope = self.scope(Parameters({**asked.values, "sources": self._source(source)}))
        finder = Finder(self.catalog, scope, [object_id.class_name])
        for found in finder.by_key(key):
            return _version(found, finder)
        raise NotFoundError(finder.referral(object_id.class_name) or f"there is no {object_id}")

    def history(self, asked: Parameters, source: str, class_name: str, key: str) -> Document:
        """The newest versions up to `until`. `earlier` is the `until` that gives those before."""
        name, object_id = self._source(source), _object_id(class_name, key)
        settings = self.catalog.settings.sources[name]
        if settings.authoritative and object_id.class_name in settings.private_classes:
            raise NotFoundError(f"{object_id.class_name} objects are private, and have no history")
        until, entries, size = asked.number("until", MAX_SEQUENCE), [], 0
        with self.catalog.database.reading() as connection:
            source_id = sources.read(connection, name).id
            for entry in versions.history(connection, source_id, object_id, until, backwards=True):
                entries.append(entry)
                size += len(entry.text or b"")
                if is_cut := len(entries) > _HISTORY_COUNT or (
                    entries[1:] and size > _HISTORY_BYTES
                ):
                    break
        if not entries:
            raise NotFoundError(f"{name} has never had {object_id}, as far as our history goes")
        befores = [each.text for each in entries[1:]] + [None] * (not is_cut)
        found = [
            history.as_json(entry, before)
            | {"diff": list(map(decode, history.difference(entry, before)))}
            for entry, before in zip(entries, befores, strict=False)
        ]
        return {
            "source": name,
            "class": object_id.class_name,
            "key": object_id.key,
            "versions": found[::-1],
            "earlier": entries[-1].sequence if is_cut else None,
        }

    def expansion(self, asked: Parameters, name: str) -> Document:
        if (family := asked.number("family", 6)) not in why.FAMILIES:
            raise QueryError("family has to be 4 or 6")
        return why.expansion(self._expander(asked), name, why.FAMILIES[family])

    def why(self, asked: Parameters, name: str) -> Document:
        return why.why(self._expander(asked), name, parse_addresses(asked.require("prefix")))

    def transactions(self, asked: Parameters, source: str) -> Document:
        first, limit = asked.number("from", MAX_SEQUENCE), asked.number("limit", MOST_LISTED)
        with self.catalog.database.reading() as connection:
            state = sources.read(connection, self._source(source))
            found = listed(
                connection, state, first, 50 if limit is None else limit, asked.switch("failed")
            )
        return {"transactions": found}

    def transaction(self, asked: Parameters, source: str, sequence: str) -> Document:
        name, number = self._source(source), whole_number(sequence, "sequence", MAX_SEQUENCE)
        with_text = asked.switch("text")
        with self.catalog.database.reading() as connection:
            progress = survey(connection, self.catalog.settings.sources)[name]
            try:
                return explanation(connection, progress, number, with_text)
            except TemporaryError:
                raise
            except IrrmirrorError as error:
                raise NotFoundError(str(error)) from None

    def held(self) -> list[Document]:
        """The first few of each source."""
        with self.catalog.database.reading() as connection:
            return [
                explanation(connection, each, sequence, with_text=False)
                for each in survey(connection, self.catalog.settings.sources).values()
                for sequence in held.first_sequences(connection, each.state.id, _HELD_SHOWN)
            ]

    def verdict_counts(self, since: datetime, step: timedelta) -> list[tuple[int, str, int]]:
        with self.catalog.database.reading() as connection:
            ids = [sources.read(connection, name).id for name in self.catalog.settings.sources]
            return log.counts_by_period(connection, ids, since, step)

    def _expander(self, asked: Parameters) -> Expander:
        return Expander.of(self.catalog, self.scope(asked))

    def _source(self, name: str) -> str:
        if upper(name) not in self.catalog.settings.sources:
            raise NotFoundError(f"there is no source {quoted(name)}")
        return upper(name)


def _object_id(class_name: str, key: str) -> ObjectId:
    return ObjectId(class_name.lower(), parse_key(class_name.lower(), key)[0])


def _version(version: Version, finder: Finder) -> Document:
    return {
        "source": version.source,
        "class": version.id.class_name,
        "key": version.id.key,
        "sequence": version.sequence,
        "integrity": version.integrity.value,
        "rpki_state": finder.rpki_state(version),
        "text": decode(masked(version.obj.text)),
    }
