"""Turns a request's parameters into a report, for the API and the pages alike. It blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from irrmirror.errors import IrrmirrorError, TemporaryError, quoted
from irrmirror.filters.expand import ROUTE_CLASSES, expand
from irrmirror.filters.expansion import Expander
from irrmirror.filters.why import why
from irrmirror.lookup import transactions
from irrmirror.lookup.history import page_of_history
from irrmirror.lookup.objects import Finder
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotFoundError, NotReadyError, QueryError
from irrmirror.query.scope import Scope
from irrmirror.query.terms import parse_addresses, parse_origin
from irrmirror.reports.filters import Expansion, Ways
from irrmirror.reports.objects import History, ObjectList, ObjectReport
from irrmirror.reports.rpki import Validity
from irrmirror.reports.status import NodeStatus, RouterStatus
from irrmirror.reports.transactions import Explanation, VerdictList
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.keys import ObjectId, parse_key, upper
from irrmirror.rpsl.objects import decode
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.versions import Version
from irrmirror.sources.progress import survey
from irrmirror.status.node import node_status
from irrmirror.store import held, log, sources
from irrmirror.web.routing import Parameters, whole_number
from irrmirror.wire.values import MAX_SEQUENCE

USUALLY_LISTED, MOST_LISTED = 50, 1000
_HELD_SHOWN = 5


@dataclass(frozen=True, slots=True)
class Answers:
    """Has a method for each operation in `api`, and a few more for the status page."""

    catalog: Catalog
    routers: Callable[[], list[RouterStatus]]

    def status(self, _: Parameters | None = None) -> NodeStatus:
        """Return what the `status` command does, and what only a running node knows."""
        database = self.catalog.database
        with database.reading() as connection:
            status = node_status(connection, self.catalog.settings)
        status.node.running, status.node.read_only = True, database.is_standby
        status.routers = self.routers()
        return status

    def validity(self, asked: Parameters) -> Validity:
        span, origin = parse_addresses(asked.require("prefix")), asked.require("origin")
        if not (rpki_filter := self.catalog.present.rpki_filter):
            raise NotFoundError("this node has no [rpki]")
        if not rpki_filter.roas.payloads.vrps:
            raise NotReadyError("there is no current RPKI data")
        return rpki_filter.roas.validity(span, parse_origin(origin, bare=True))

    def search(self, asked: Parameters) -> ObjectList:
        term, attribute = asked.require("q"), asked.get("attribute")
        classes = (asked.get("class") or ",".join(CLASSES)).split(",")
        finder = Finder(self.catalog, self.scope(asked), CLASSES.keys() & classes)
        versions = finder.referring(attribute, term) if attribute else finder.anything(term)
        return ObjectList(objects=[_object_report(version, finder) for version in versions])

    def object(self, asked: Parameters, source: str, class_name: str, key: str) -> ObjectReport:
        object_id = _object_id(class_name, key)
        scope = self.scope(Parameters({**asked.values, "sources": self._source(source)}))
        finder = Finder(self.catalog, scope, [object_id.class_name])
        if versions := finder.by_key(key):
            return _object_report(versions[0], finder)
        raise NotFoundError(finder.referral(object_id.class_name) or f"there is no {object_id}")

    def history(self, asked: Parameters, source: str, class_name: str, key: str) -> History:
        name, object_id = self._source(source), _object_id(class_name, key)
        settings = self.catalog.settings.sources[name]
        if settings.authoritative and object_id.class_name in settings.private_classes:
            raise NotFoundError(f"{object_id.class_name} objects are private, and have no history")
        until = asked.number("until", MAX_SEQUENCE)
        with self.catalog.database.reading() as connection:
            return page_of_history(connection, name, object_id, until)

    def expand(self, asked: Parameters, name: str) -> Expansion:
        if (family := asked.number("family", 6)) not in ROUTE_CLASSES:
            raise QueryError("family has to be 4 or 6")
        return expand(self._expander(asked), name, ROUTE_CLASSES[family])

    def why(self, asked: Parameters, name: str) -> Ways:
        return why(self._expander(asked), name, parse_addresses(asked.require("prefix")))

    def verdicts(self, asked: Parameters, source: str) -> VerdictList:
        first, limit = asked.number("from", MAX_SEQUENCE), asked.number("limit", MOST_LISTED)
        count = USUALLY_LISTED if limit is None else limit
        with self.catalog.database.reading() as connection:
            state = sources.read(connection, self._source(source))
            verdicts = transactions.verdicts(
                connection, state, first, count, asked.switch("failed")
            )
        return VerdictList(transactions=verdicts)

    def explain(self, asked: Parameters, source: str, sequence: str) -> Explanation:
        name, number = self._source(source), whole_number(sequence, "sequence", MAX_SEQUENCE)
        with_text = asked.switch("text")
        with self.catalog.database.reading() as connection:
            progress = survey(connection, self.catalog.settings.sources)[name]
            try:
                return transactions.explanation(connection, progress, number, with_text)
            except TemporaryError:
                raise
            except IrrmirrorError as error:
                raise NotFoundError(str(error)) from None

    def held(self) -> list[Explanation]:
        """Return the first few held transactions of each source."""
        with self.catalog.database.reading() as connection:
            return [
                transactions.explanation(connection, progress, sequence, with_text=False)
                for progress in survey(connection, self.catalog.settings.sources).values()
                for sequence in held.first_sequences(connection, progress.state.id, _HELD_SHOWN)
            ]

    def verdict_counts(self, since: datetime, step: timedelta) -> list[tuple[int, str, int]]:
        """Count all sources' transactions, by period and by outcome."""
        with self.catalog.database.reading() as connection:
            ids = [sources.read(connection, name).id for name in self.catalog.settings.sources]
            return log.counts_by_period(connection, ids, since, step)

    def scope(self, asked: Parameters) -> Scope:
        """Return which sources, moment, integrity and RPKI states a request asks to see."""
        settings = self.catalog.settings
        scope = Scope.chosen(settings, asked.get("sources"), asked.get("min_integrity"))
        scope = replace(scope, shows_invalid=asked.switch("with_invalid"))
        moment = asked.get("at")
        return self.catalog.pinned(scope, moment) if moment else scope

    def _expander(self, asked: Parameters) -> Expander:
        return Expander.of(self.catalog, self.scope(asked))

    def _source(self, name: str) -> str:
        if upper(name) not in self.catalog.settings.sources:
            raise NotFoundError(f"there is no source {quoted(name)}")
        return upper(name)


def _object_id(class_name: str, key: str) -> ObjectId:
    return ObjectId(class_name.lower(), parse_key(class_name.lower(), key)[0])


def _object_report(version: Version, finder: Finder) -> ObjectReport:
    return ObjectReport(
        source=version.source,
        class_name=version.id.class_name,
        key=version.id.key,
        sequence=version.sequence,
        integrity=version.integrity,
        rpki_state=finder.rpki_state(version),
        text=decode(masked(version.obj.text)),
    )
