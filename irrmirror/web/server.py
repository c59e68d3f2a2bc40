"""Listens for HTTP with the same limits and allow list as every other service."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from twisted.internet.defer import Deferred
from twisted.web.http import HTTPChannel
from twisted.web.server import Request, Site

from irrmirror.dialect.service import WhoisService
from irrmirror.net.listeners import Closing, Host, Listeners, ListenerSpec
from irrmirror.net.threads import Reactor, Threads
from irrmirror.query.service import QueryService
from irrmirror.replication.service import ReplicationService
from irrmirror.reports.status import RouterStatus
from irrmirror.settings import Settings
from irrmirror.web.answers import Answers
from irrmirror.web.api import add_api
from irrmirror.web.events import Events
from irrmirror.web.files import add_files
from irrmirror.web.metrics import Monitoring
from irrmirror.web.pages import Pages
from irrmirror.web.routing import Response, Router, json_error, sent
from irrmirror.web.vrps import Vrps

_HEADERS = {
    "Server": "irrmirror",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class Live(NamedTuple):
    """What only a running node knows."""

    queries: QueryService
    whois: WhoisService
    listeners: Listeners
    routers: Callable[[], list[RouterStatus]]
    rtr_answers: Counter[str]


class _Request(Request):
    """No route takes a body, so none is kept."""

    def gotLength(self, length: int | None) -> None:
        super().gotLength(0)

    def handleContentChunk(self, data: bytes) -> None:
        pass

    def render(self, resrc: Any) -> None:
        for name, value in _HEADERS.items():
            self.setHeader(name, value)
        try:
            b"".join(self.postpath or ()).decode()
        except UnicodeDecodeError:  # for which Klein would log a traceback
            self.write(sent(self, json_error(400, "the path is not UTF-8")))
            self.finish()
        else:
            super().render(resrc)


class _Channel(HTTPChannel):
    def __init__(self) -> None:
        super().__init__()
        self.closed: Deferred[str] = Deferred()

    def connectionLost(self, reason: Any = None) -> None:
        super().connectionLost(reason)
        self.closed.callback("it is closed")


class _Site(Site):
    protocol = _Channel  # type: ignore[assignment]
    noisy = False

    def log(self, request: Any) -> None:
        """There is no access log; a proxy in front can keep one."""


def http_listener(
    reactor: Reactor,
    settings: Settings,
    service: ReplicationService,
    live: Live,
    threads: Threads,
) -> ListenerSpec:
    def admit(host: Host, name: str) -> Closing:
        channel: Any = site.buildProtocol(None)
        return channel  # type: ignore[no-any-return]

    router, answers = Router(live.queries, threads), Answers(live.queries.catalog, live.routers)
    monitoring = Monitoring(answers, live.queries, live.whois, live.listeners, live.rtr_answers)
    add_api(router, answers)
    add_files(router, settings)
    Pages(answers).add_to(router)
    events = Events(service, settings)
    router.add_raw("/v1/events", lambda request: events.respond(request))
    vrps = Vrps(router, live.queries)
    router.add_raw("/v1/vrps", lambda request: vrps.respond(request))
    router.add_raw("/healthz", lambda request: sent(request, Response(b"alive\n")))
    router.add("/readyz", monitoring.readiness)
    router.add("/metrics", monitoring.metrics)
    timeout = settings.http.message_timeout
    site = _Site(router.app.resource(), _Request, timeout=timeout, reactor=reactor)
    return ListenerSpec("http", "HTTP", settings.http, admit)
