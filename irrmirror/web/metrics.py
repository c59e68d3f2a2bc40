"""The Prometheus metrics at `/metrics`, and the readiness check."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from irrmirror.dialect.service import WhoisService
from irrmirror.errors import TemporaryError
from irrmirror.net.listeners import Listeners
from irrmirror.query.errors import NotReadyError
from irrmirror.query.scope import Scope
from irrmirror.query.service import QueryService
from irrmirror.reports.rpki import AnchorStatus, RepositoryStatus, RpkiStatus
from irrmirror.reports.status import PeerStatus, SourceStatus
from irrmirror.rpki.refreshing import Refresher
from irrmirror.web.answers import Answers
from irrmirror.web.routing import Parameters, Response

_Labels = TypeVar("_Labels", bound=str | tuple[str, ...])
_Subject = TypeVar("_Subject")


@dataclass(eq=False)
class Monitoring:
    """Collects every metric anew for each scrape."""

    answers: Answers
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
        """Say whether default queries can be answered.

        Stale data does not count against that, or one dead upstream would take every node out.
        """
        catalog = self.queries.catalog
        if not self.queries.is_indexed:
            raise NotReadyError("the sources are still being indexed")
        catalog.require_ready(Scope.of(catalog.settings))
        catalog.database.check()
        return Response(b"ready\n")

    def collect(self) -> Iterator[Metric]:
        """Yield all metrics. Those that need no database come also while it is down."""
        try:
            status = self.answers.status()
        except TemporaryError:
            status = None
        yield _single("database_up", "1 if it answers.", status is not None)
        if status:
            yield from _of_sources(status.sources)
            yield from _of_peers(status.peers)
        yield from self._of_services()
        if refresher := Refresher.of(self.queries.catalog.settings):
            yield from _of_rpki(refresher.report())

    def _of_services(self) -> Iterator[Metric]:
        # The counters are copied, since the reactor goes on changing them.
        connections = self.listeners.open_connections()
        yield _metric("connections", "Open connections.", ["service"], connections)
        counts, seconds = self.whois.counts.copy(), self.whois.seconds.copy()
        yield _metric("queries_total", "Whois queries.", ["kind", "result"], counts)
        yield _metric("query_seconds_total", "Time until they were answered.", ["kind"], seconds)
        answers = self.rtr_answers.copy()
        yield _metric("rtr_answers_total", "What routers were sent.", ["kind"], answers)
        routers = Counter(
            (str(router.version), str(router.current).lower()) for router in self.answers.routers()
        )
        yield _metric("rtr_routers", "Connected routers.", ["version", "current"], routers)


def _of_sources(sources: Mapping[str, SourceStatus]) -> Iterator[Metric]:
    def metric(name: str, meaning: str, read: Callable[[SourceStatus], float | None]) -> Metric:
        return _for_each("source", sources, f"source_{name}", meaning, read)

    yield metric("sequence", "The last sequence number processed.", lambda s: s.sequence)
    yield metric("objects", "Objects at present.", lambda s: s.objects)
    yield metric(
        "lag", "Transactions or serials known to exist and not processed.", lambda s: s.lag
    )
    yield metric("held", "Transactions that wait for their turn.", lambda s: s.held)
    yield metric("failed_total", "Transactions that failed the re-check.", lambda s: s.failed)
    yield metric(
        "dropped_total", "Transactions dropped as forged or unreadable.", lambda s: s.dropped
    )
    yield metric("forks", "Second transactions signed under a used number.", lambda s: s.forks)
    yield metric("alarms", "Alarms not acknowledged, counted up to 20.", lambda s: len(s.alarms))
    yield metric("keys_trusted", "Keys that are Valid or Missing.", _trusted_keys)
    yield metric("keys_pending", "New keys in their hold-down.", _pending_keys)
    yield metric("expired", "1 if it has been silent for too long.", lambda s: s.expired)
    yield metric(
        "last_heard_timestamp_seconds", "Its last sign of life.", lambda s: _seconds(s.last_heard)
    )
    yield metric(
        "last_change_timestamp_seconds", "Its last change.", lambda s: _seconds(s.timestamp)
    )
    states = {(name, source.state): 1 for name, source in sources.items()}
    yield _metric("source_state", "1 for the state that it is in.", ["source", "state"], states)


def _trusted_keys(source: SourceStatus) -> int | None:
    return len(source.trusted_keys) if source.keys else None


def _pending_keys(source: SourceStatus) -> int | None:
    return sum(key.state == "AddPend" for key in source.keys) if source.keys else None


def _of_peers(peers: list[PeerStatus]) -> Iterator[Metric]:
    is_up = {
        peer.address: peer.state.startswith(("connected", "polled"))
        for peer in peers
        if peer.direction == "out"
    }
    yield _metric("peer_up", "1 if a configured peer is connected, or was polled.", ["peer"], is_up)
    connected = sum(peer.state == "connected" for peer in peers)
    yield _single("peers_connected", "In either direction.", connected)


def _of_rpki(rpki: RpkiStatus) -> Iterator[Metric]:
    kinds = "vrps", "router_keys", "aspas", "expired", "dropped"
    counts = {kind: getattr(rpki, kind) for kind in kinds}
    yield _metric("rpki_payloads", "Those served, and those left out.", ["kind"], counts)
    yield _metric("rpki_state", "1 for the state that it is in.", ["state"], {rpki.state: 1})
    generated, read = _seconds(rpki.generated), _seconds(rpki.last_contact)
    yield _single(
        "rpki_generated_timestamp_seconds", "When the validator made the data.", generated
    )
    yield _single("rpki_last_contact_timestamp_seconds", "When the data was last read.", read)
    if rpki.validation and rpki.validation.finished:
        yield _single("rpki_validation_seconds", "Of the last run.", rpki.validation.seconds)
        yield from _of_anchors(rpki.validation.anchors)
        yield from _of_repositories(rpki.validation.repositories)


def _of_anchors(anchors: list[AnchorStatus]) -> Iterator[Metric]:
    states = {(anchor.name, anchor.state): 1 for anchor in anchors}
    yield _metric("rpki_anchor_state", "1 for its state.", ["anchor", "state"], states)
    vrps = {anchor.name: anchor.vrps for anchor in anchors}
    yield _metric("rpki_anchor_vrps", "Before doubles are merged.", ["anchor"], vrps)


def _of_repositories(repositories: list[RepositoryStatus]) -> Iterator[Metric]:
    by_uri = {repository.uri: repository for repository in repositories}

    def metric(name: str, meaning: str, read: Callable[[RepositoryStatus], float | None]) -> Metric:
        return _for_each("repository", by_uri, f"rpki_repository_{name}", meaning, read)

    states, points, objects = {}, {}, {}
    for uri, repository in by_uri.items():
        states[uri, repository.state] = 1
        points[uri, "all"] = repository.points
        points[uri, "kept"] = repository.points_kept
        points[uri, "lost"] = repository.points_lost
        objects[uri, "valid"] = repository.valid
        objects[uri, "invalid"] = repository.invalid
    by_kind = ["repository", "kind"]
    yield _metric("rpki_repository_state", "1 for its state.", ["repository", "state"], states)
    yield metric("vrps", "Before doubles are merged.", lambda r: r.vrps)
    yield _metric("rpki_repository_points", "Publication points.", by_kind, points)
    yield _metric("rpki_repository_objects", "Files on good manifests.", by_kind, objects)
    yield metric("fetch_seconds", "Of the last fetch.", lambda r: r.seconds)
    yield metric(
        "last_contact_timestamp_seconds",
        "When a fetch last succeeded.",
        lambda r: _seconds(r.last_contact),
    )


def _seconds(moment: datetime | None) -> float | None:
    return int(moment.timestamp()) if moment else None


def _single(name: str, meaning: str, value: float | None) -> Metric:
    return _metric(name, meaning, [], {(): value})


def _for_each(
    label: str,
    subjects: Mapping[str, _Subject],
    name: str,
    meaning: str,
    read: Callable[[_Subject], float | None],
) -> Metric:
    return _metric(name, meaning, [label], {key: read(subjects[key]) for key in subjects})


def _metric(
    name: str, meaning: str, labels: list[str], values: Mapping[_Labels, float | None]
) -> Metric:
    """Make a gauge, or a counter if the name ends in `_total`. A value of None is left out."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"irrmirror_{name}", meaning, labels=labels)
    for key, value in values.items():
        if value is not None:
            family.add_metric([key] if isinstance(key, str) else key, value)
    return family
