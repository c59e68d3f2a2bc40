"""The RTR listeners, the caches behind them, and the routers that are connected."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred

from irrmirror.durable import signature
from irrmirror.net.gate import Closing, Door, Host
from irrmirror.net.guarded import Budget
from irrmirror.net.threads import Reactor, Threads, sleep, wait_at_most
from irrmirror.query.live import LiveQueries
from irrmirror.query.scope import Scope
from irrmirror.rpki.payloads import Payloads
from irrmirror.rpki.pdus import Error
from irrmirror.rpki.roas import NO_ROAS
from irrmirror.rpki.watching import LiveRoas
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rtr.cache import Cache, new_session
from irrmirror.rtr.connection import RouterConnection
from irrmirror.rtr.registry import RegistryPayloads
from irrmirror.settings import RtrListener, Settings

Content = tuple[tuple[str, ...], str] | None  # sources and least integrity; None for the RPKI


def content_of(listener: RtrListener) -> Content:
    if listener.registry_sources is None:
        return None
    return tuple(listener.registry_sources), listener.min_integrity


def _admission(listeners: Iterable[RtrListener]) -> dict[Path, object]:
    """The files that say who may log in, each with what changes when it does."""
    paths = (path for each in listeners for path in (each.ssh_authorized_keys, each.tls_client_ca))
    return {path: signature(path) for path in paths if path}


class RtrServer:
    def __init__(self, reactor: Reactor, roas: LiveRoas, thread: Threads) -> None:
        self.answers: Counter[str] = Counter()
        self._reactor = reactor
        self._roas = roas
        self._thread = thread
        self._caches: dict[Content, Cache] = {}
        self._routers: dict[RouterConnection, None] = {}
        self._admission: dict[Path, object] = {}
        self._news: Deferred[None] = Deferred()
        roas.observe(self._on_news)
        reactor.addSystemEventTrigger("before", "shutdown", self._say_goodbye)

    def doors(self, settings: Settings) -> list[Door]:
        """Routers whose listener has changed are sent away, and come back under its new rules."""
        listeners = {name: each for name, each in settings.rtr.all.items() if each.listen}
        self._caches = {
            content: self._caches.get(content) or Cache(new_session(settings.node.state_dir))
            for content in dict.fromkeys(map(content_of, listeners.values()))
        }
        before, self._admission = self._admission, _admission(listeners.values())
        for router in self._connected():
            files = router.settings.ssh_authorized_keys, router.settings.tls_client_ca
            if router.cache not in self._caches.values():
                router.end(Error.CACHE_SHUTDOWN, "its listener has been taken away")
            elif router.settings not in listeners.values():
                router.end(Error.CACHE_RESTART, "the settings of its listener have changed")
            elif any(before.get(path) != self._admission[path] for path in files if path):
                router.end(Error.CACHE_RESTART, "it has to show its key again")
        return [self._door(name, each) for name, each in listeners.items()]

    @property
    def contents(self) -> list[Content]:
        return list(self._caches)

    def routers(self) -> list[dict[str, Any]]:
        """Any thread may ask."""
        return [
            {
                "address": each.name,
                "transport": each.settings.transport,
                "data": ",".join(each.settings.registry_sources or ["RPKI"]),
                "version": each.dialect.version,
                "serial": each.serial,
                "current": each.serial is not None and each.serial == each.cache.serial,
            }
            for each in list(self._routers)
            if each.dialect
        ]

    async def keep_current(self, content: Content, queries: LiveQueries | None) -> None:
        """Never returns."""
        cache = self._caches[content]
        if content and queries:
            await self._follow_registry(cache, content, queries)
        while True:
            news = self._news
            await self._publish(cache, lambda: (self._roas.roas or NO_ROAS).payloads)
            while not news.called:
                await wait_at_most(self._reactor, 3600, news)

    async def _follow_registry(
        self, cache: Cache, content: tuple[tuple[str, ...], str], queries: LiveQueries
    ) -> None:
        registry, catalog, seen = RegistryPayloads(), queries.catalog, None
        while True:
            began = self._reactor.seconds()
            if catalog.present is not seen:
                seen = catalog.present
                scope = Scope.of(catalog.settings, content[0], Integrity(content[1]))
                await self._publish(cache, partial(registry.now, catalog, scope))
            # Each look walks all origins, and must not take more than a share of the time.
            await sleep(self._reactor, min(60, 0.5 + 10 * (self._reactor.seconds() - began)))

    async def _publish(self, cache: Cache, payloads: Callable[[], Payloads | None]) -> None:
        cache.publish(await self._thread.run(lambda: cache.successor(payloads())))

    def _connected(self) -> list[RouterConnection]:
        """Not those that have yet to log in over SSH."""
        return [each for each in self._routers if each.transport]

    def _on_news(self) -> None:
        news, self._news = self._news, Deferred()
        news.callback(None)

    def _door(self, table: str, listener: RtrListener) -> Door:
        cache, ssh = self._caches[content_of(listener)], None
        budget = Budget(self._reactor, listener.message_timeout)
        if listener.ssh_host_key:
            from irrmirror.rtr.ssh import SshServer  # slow to import, and often not wanted

            ssh = SshServer(listener, table)

        def admit(host: Host, name: str) -> Closing:
            router = RouterConnection(host, name, listener, cache, budget, self.answers)
            self._routers[router] = None
            router.closed.addBoth(lambda _: self._routers.pop(router))
            return ssh.admit(router) if ssh else router

        whom = "routers wanting registry data" if listener.registry_sources else "routers"
        whom += " over SSH" * bool(ssh)
        return Door("rtr", whom, listener, admit, listener.md5_keys)

    def _say_goodbye(self) -> Awaitable[None] | None:
        """8210bis §8.5. We take it that whoever stops a node means to start it again."""
        for router in self._connected():
            router.end(Error.CACHE_RESTART, "the node is stopping")
        return sleep(self._reactor, 0.1) if self._routers else None
