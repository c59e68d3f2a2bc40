"""The RTR listeners, the caches behind them, and the routers that are connected."""

import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from twisted.internet.defer import Deferred

from irrmirror.net.connections import Budget
from irrmirror.net.listeners import Closing, Host, ListenerSpec
from irrmirror.net.threads import Reactor, Threads, sleep, wait_at_most
from irrmirror.net.tls import is_certified
from irrmirror.query.scope import Scope
from irrmirror.query.service import QueryService
from irrmirror.reports.status import RouterStatus
from irrmirror.rpki.origin_validation import NO_ROAS
from irrmirror.rpki.payloads import Payloads
from irrmirror.rpki.pdus import Error
from irrmirror.rpki.service import RoaService
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rtr.aspa_trouble import AspaTrouble
from irrmirror.rtr.cache import Cache, Edition
from irrmirror.rtr.connection import RouterConnection
from irrmirror.rtr.registry_payloads import RegistryPayloads
from irrmirror.rtr.sessions import SessionFile
from irrmirror.settings import RtrListener, Settings
from irrmirror.status.rtr_notices import RtrNotices

if TYPE_CHECKING:
    from irrmirror.rtr.ssh import SshServer

logger = logging.getLogger(__name__)

STARTING_SECONDS = 30  # rtrlib waits twice as long for an answer

Content = tuple[tuple[str, ...], str] | None  # sources and least integrity; None for the RPKI


def content_of(listener: RtrListener) -> Content:
    """Return what a listener serves. Listeners with equal content share a cache."""
    if listener.registry_sources is None:
        return None
    return tuple(listener.registry_sources), listener.min_integrity


class _Listener(NamedTuple):
    """A listener's settings, under the name that errors give them, and its SSH server."""

    table: str
    settings: RtrListener
    ssh: "SshServer | None"


class RtrServer:
    """Keeps one cache for each kind of content, and hands each new router to its cache."""

    def __init__(
        self, reactor: Reactor, roas: RoaService, thread: Threads, state_dir: Path
    ) -> None:
        self.answers: Counter[str] = Counter()
        self._reactor = reactor
        self._roas = roas
        self._thread = thread
        self._state_dir = state_dir
        self._notices = RtrNotices(state_dir)
        self._aspa_trouble = AspaTrouble(self._notices)
        self._caches: dict[Content, Cache] = {}
        self._routers: dict[RouterConnection, None] = {}
        self._news: Deferred[None] = Deferred()
        roas.observe(self._on_news)
        reactor.addSystemEventTrigger("before", "shutdown", self._say_goodbye)

    def listener_specs(self, settings: Settings) -> list[ListenerSpec]:
        """Take up new settings. A router stays connected unless they shut it out."""
        listeners = [
            _listener(name, table) for name, table in settings.rtr.all.items() if table.listen
        ]
        contents = dict.fromkeys(content_of(listener.settings) for listener in listeners)
        for gone in self._caches.keys() - contents.keys():
            self._notices.withdraw(str(gone))
        self._caches = {
            content: self._caches.get(content) or self._start(content) for content in contents
        }
        for router in self._connected():
            if router.cache not in self._caches.values():
                router.send_away(Error.CACHE_SHUTDOWN, "its listener has been taken away")
            elif listener := next((new for new in listeners if _admits(new, router)), None):
                router.settings = listener.settings
            else:
                router.send_away(Error.CACHE_RESTART, "its listener no longer admits it as it is")
        return list(map(self._listener_spec, listeners))

    def _start(self, content: Content) -> Cache:
        cache = SessionFile(self._state_dir, content).restore()
        cache.is_starting = True
        self._reactor.callLater(STARTING_SECONDS, _stop_waiting_for_data, cache)
        if content:
            logger.warning(
                "registry_sources = %s is only for routers that keep it in a table of its own, as "
                "BIRD can. Beside the RPKI's it makes invalid the routes that the registry lacks",
                ", ".join(content[0]),
            )
        return cache

    @property
    def contents(self) -> list[Content]:
        return list(self._caches)

    def routers(self) -> list[RouterStatus]:
        """List the routers that have sent a query. Any thread may ask."""
        return [
            RouterStatus(
                address=router.name,
                transport=router.settings.transport,
                data=",".join(router.settings.registry_sources or ["RPKI"]),
                version=router.codec.version,
                serial=router.serial,
                current=router.serial is not None and router.serial == router.cache.serial,
            )
            for router in list(self._routers)
            if router.codec
        ]

    async def keep_current(self, content: Content, queries: QueryService | None) -> None:
        """Publish new payloads in a cache whenever they change, until cancelled."""
        cache = self._caches[content]
        if content and queries:
            await self._follow_registry(cache, content, queries)
        while True:
            news = self._news
            if self._roas.has_looked:
                cache.publish(await self._next_edition(content, cache, self._rpki_payloads))
            while not news.called:
                await wait_at_most(self._reactor, 3600, news)

    def _rpki_payloads(self) -> Payloads:
        return (self._roas.roas or NO_ROAS).payloads

    async def _follow_registry(
        self, cache: Cache, content: tuple[tuple[str, ...], str], queries: QueryService
    ) -> None:
        registry, catalog, seen = RegistryPayloads(), queries.catalog, None
        while True:
            began = self._reactor.seconds()
            if (
                catalog.present is not seen
                and queries.is_indexed
                and not catalog.present.awaits_roas
            ):
                seen = catalog.present
                scope = Scope.of(catalog.settings, content[0], Integrity(content[1]))
                edition = await self._next_edition(
                    content, cache, partial(registry.now, catalog, scope)
                )
                cache.why_no_data = registry.why_none
                cache.publish(edition)
                if edition:
                    self._notices.withdraw(str(content))
                else:
                    subject = f"the listener for {', '.join(content[0])}"
                    self._notices.post(str(content), f"{subject} has no data: {registry.why_none}")
            # Each look reads all routes, and must not take more than a share of the time.
            await sleep(self._reactor, min(60, 0.5 + 10 * (self._reactor.seconds() - began)))

    async def _next_edition(
        self, content: Content, cache: Cache, payloads: Callable[[], Payloads | None]
    ) -> Edition | None:
        """Work out on a thread what has changed, and save it before any router sees it."""

        def work() -> Edition | None:
            edition = cache.successor(payloads())
            if edition and edition.serial != (cache.edition and cache.edition.serial):
                SessionFile(self._state_dir, content).save(cache.first_session, edition)
            return edition

        return await self._thread.run(work)

    def _connected(self) -> list[RouterConnection]:
        """Return the routers, less those that have yet to log in over SSH."""
        return [router for router in self._routers if router.transport]

    def _on_news(self) -> None:
        news, self._news = self._news, Deferred()
        news.callback(None)

    def _listener_spec(self, named: _Listener) -> ListenerSpec:
        _, listener, ssh = named
        cache = self._caches[content_of(listener)]
        budget = Budget(self._reactor, listener.message_timeout)

        def admit(host: Host, name: str) -> Closing:
            router = RouterConnection(
                host, name, listener, cache, budget, self.answers, self._aspa_trouble
            )
            self._routers[router] = None
            router.closed.addBoth(lambda _: self._routers.pop(router))
            return ssh.admit(router) if ssh else router

        whom = "routers wanting registry data" if listener.registry_sources else "routers"
        if ssh:
            whom += " over SSH"
        return ListenerSpec("rtr", whom, listener, admit, listener.md5_keys)

    def _say_goodbye(self) -> Awaitable[None] | None:
        """Send the routers away as the node stops. We take it that it will start again (§8.5)."""
        for router in self._connected():
            router.send_away(Error.CACHE_RESTART, "the node is stopping")
        return sleep(self._reactor, 0.1) if self._routers else None


def _listener(table: str, settings: RtrListener) -> _Listener:
    if not settings.ssh_host_key:
        return _Listener(table, settings, None)
    from irrmirror.rtr.ssh import SshServer  # slow to import, and often not wanted

    return _Listener(table, settings, SshServer(settings, table))


def _admits(listener: _Listener, router: RouterConnection) -> bool:
    """Whether a connected router could have come in by a listener, and be served the same."""
    old, new, codec = router.settings, listener.settings, router.codec
    if not set(old.listen) & set(new.listen) or content_of(old) != content_of(new):
        return False
    if not any(router.host in network for network in new.allow):
        return False
    is_served_alike = codec is None or (
        codec.version <= new.max_version
        and (codec.version < 2 or old.aspa_layout == new.aspa_layout)
    )
    if not is_served_alike or old.transport != new.transport:
        return False
    if _md5_keys(old, router.host) != _md5_keys(new, router.host):
        return False
    if listener.ssh:
        return listener.ssh.admits(router.ssh_key)
    if new.tls_client_ca:
        return is_certified(router.transport, new.tls_client_ca, f"{listener.table}.tls_client_ca")
    return True


def _md5_keys(listener: RtrListener, host: Host) -> list[object]:
    return [key for network, key in listener.md5_keys.items() if host in network]


def _stop_waiting_for_data(cache: Cache) -> None:
    if cache.is_starting:
        cache.publish(None)
