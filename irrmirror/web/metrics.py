"""For monitoring: Prometheus metrics, and the two health checks."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from irrmirror.dialect.service import WhoisService
from irrmirror.errors import TemporaryError
from irrmirror.net.listeners import Listeners
from irrmirror.query.errors import NotReadyError
from irrmirror.query.scope import Scope
from irrmirror.query.service import QueryService
from irrmirror.rpki.refreshing import Refresher
from irrmirror.rpsl.times import parse_moment
from irrmirror.web.reports import Document, Reports
from irrmirror.web.routing import Parameters, Response


def _time(text: str | None) -> float | None:
    return parse_moment(text).timestamp() if text else None


def _keys(source: Document, *states: str) -> int | None:
    return sum(key["state"] in states for key in source["keys"]) if source["keys"] else None


_Reading = Callable[[Document], Any]
_OF_SOURCES: dict[str, tuple[str, _Reading]] = {
    "sequence": ("The last sequence number processed.", lambda s: s["sequence"]),
    "objects": ("Objects at present.", lambda s: s["objects"]),
    "lag": ("Transactions or serials known to exist and not processed.", lambda s: s["lag"]),
    "held": ("Transactions that wait for their turn.", lambda s: s["held"]),
    "failed_total": ("Transactions that failed the re-check.", lambda s: s["failed"]),
    "dropped_total": ("Transactions dropped as forged or unreadable.", lambda s: s["dropped"]),
    "forks": ("Second transactions signed under a used number.", lambda s: s["forks"]),
    "alarms": ("Alarms not acknowledged, counted up to 20.", lambda s: len(s["alarms"])),
    "keys_trusted": ("Keys that are Valid or Missing.", lambda s: _keys(s, "Valid", "Missing")),
    "keys_pending": ("New keys in their hold-down.", lambda s: _keys(s, "AddPend")),
    "expired": ("1 if it has been silent for too long.", lambda s: s["expired"]),
    "last_heard_timestamp_seconds": ("Its last sign of life.", lambda s: _time(s["last_heard"])),
    "last_change_timestamp_seconds": ("Its last change.", lambda s: _time(s["timestamp"])),
}


@dataclass(eq=False)
class Monitoring:
    reports: Reports
    queries: QueryService
    whois: WhoisService
    listeners: Listeners
    rtr_answers: Counter[str]

    def __post_init__(self) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def metrics(self, _: Parameters) -> Response:
        return Response(generate_latest(self._registry), "text/plain; version=0.0.4; charset=utf-8")

    def readiness(self, _: Parameters) -> Response:
        """Stale data does not count against it, or one dead upstream would take every node out."""
        catalog = self.queries.catalog
        if not self.queries.is_indexed:
            raise NotReadyError("the sources are still being indexed")
        catalog.require_ready(Scope.of(catalog.settings))
        catalog.database.check()
        return Response(b"ready\n")

    def collect(self) -> Iterator[Metric]:
        try:
            status = self.reports.status()
        except TemporaryError:
            status = None
        yield GaugeMetricFamily("irrmirror_database_up", "1 if it answers.", status is not None)
        yield from _of_status(status) if status else ()
        yield _family(
            "connections",
            "Open connections.",
            ["service"],
            {(name,): count for name, count in self.listeners.open_connections().items()},
        )
        yield _family(
            "queries_total", "Whois queries.", ["kind", "result"], self.whois.counts.copy()
        )
        seconds = {(kind,): each for kind, each in self.whois.seconds.copy().items()}
        yield _family("query_seconds_total", "Time until they were answered.", ["kind"], seconds)
        answers = {(kind,): count for kind, count in self.rtr_answers.copy().items()}
        yield _family("rtr_answers_total", "What routers were sent.", ["kind"], answers)
        routers = Counter(
            (str(each["version"]), str(each["current"]).lower()) for each in self.reports.routers()
        )
        yield _family("rtr_routers", "Connected routers.", ["version", "current"], routers)
        if refresher := Refresher.of(self.queries.catalog.settings):
            yield from _of_rpki(refresher.report())


def _of_status(status: Document) -> Iterator[Metric]:
    sources, peers = status["sources"], status["peers"]
    for name, (meaning, read) in _OF_SOURCES.items():
        values = {(source,): read(each) for source, each in sources.items()}
        yield _family(f"source_{name}", meaning, ["source"], values)
    states = {(source, each["state"]): 1 for source, each in sources.items()}
    yield _family("source_state", "1 for the state that it is in.", ["source", "state"], states)
    dialled = {(p["address"],): p["state"] for p in peers if p["direction"] == "out"}
    is_up = {peer: state.startswith(("connected", "polled")) for peer, state in dialled.items()}
    yield _family("peer_up", "1 if a configured peer is connected, or was polled.", ["peer"], is_up)
    connected = sum(each["state"] == "connected" for each in peers)
    yield GaugeMetricFamily("irrmirror_peers_connected", "In either direction.", connected)


def _of_rpki(rpki: Document) -> Iterator[Metric]:
    counts = {
        (kind,): rpki[kind] for kind in ("vrps", "router_keys", "aspas", "expired", "dropped")
    }
    yield _family("rpki_payloads", "Those served, and those left out.", ["kind"], counts)
    yield _family("rpki_state", "1 for the state that it is in.", ["state"], {(rpki["state"],): 1})
    for name, meaning in (
        ("generated", "When the validator made the data."),
        ("last_contact", "When the data was last read."),
    ):
        yield _family(f"rpki_{name}_timestamp_seconds", meaning, [], {(): _time(rpki[name])})
    if (validation := rpki["validation"]) and validation["finished"]:
        yield from _of_validation(validation)


def _of_validation(validation: Document) -> Iterator[Metric]:
    anchors, repositories = validation["anchors"], validation["repositories"]
    yield _family("rpki_validation_seconds", "Of the last run.", [], {(): validation["seconds"]})
    for label, key, listed in (("anchor", "name", anchors), ("repository", "uri", repositories)):
        states = {(each[key], each["state"]): 1 for each in listed}
        yield _family(f"rpki_{label}_state", "1 for its state.", [label, "state"], states)
        vrps = {(each[key],): each["vrps"] for each in listed}
        yield _family(f"rpki_{label}_vrps", "Before doubles are merged.", [label], vrps)
    for name, meaning, kinds in (
        (
            "points",
            "Publication points.",
            {"all": "points", "kept": "points_kept", "lost": "points_lost"},
        ),
        ("objects", "Files on good manifests.", {"valid": "valid", "invalid": "invalid"}),
    ):
        counts = {(e["uri"], kind): e[key] for e in repositories for kind, key in kinds.items()}
        yield _family(f"rpki_repository_{name}", meaning, ["repository", "kind"], counts)
    seconds = {(each["uri"],): each["seconds"] for each in repositories}
    yield _family("rpki_repository_fetch_seconds", "Of the last fetch.", ["repository"], seconds)
    times = {(each["uri"],): _time(each["last_contact"]) for each in repositories}
    name = "rpki_repository_last_contact_timestamp_seconds"
    yield _family(name, "When a fetch last succeeded.", ["repository"], times)


def _family(name: str, meaning: str, labels: list[str], values: Mapping[Any, Any]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"irrmirror_{name}", meaning, labels=labels)
    for key, value in values.items():
        if value is not None:
            family.add_metric(key, value)
    return family
