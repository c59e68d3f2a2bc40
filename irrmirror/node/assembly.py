"""Puts the services together, at the start and whenever the settings change."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from twisted.internet.defer import DeferredLock

from irrmirror.dialect.service import WhoisService
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.key_tracking.discovery import discover
from irrmirror.net.listeners import Listeners, ListenerSpec
from irrmirror.net.threads import Reactor, Threads, sleep
from irrmirror.node import scheduled
from irrmirror.node.advice import surprises
from irrmirror.node.parts import Part, Parts, Plan
from irrmirror.node.preflight import check_rpki, preflight
from irrmirror.origination import heartbeats
from irrmirror.origination.originator import Originator
from irrmirror.origination.queue import SubmissionQueue
from irrmirror.origination.readiness import Readiness
from irrmirror.peering.dialing import Dialer
from irrmirror.peering.mesh import Mesh
from irrmirror.peering.peer_status import PeerStatusWriter
from irrmirror.peering.polling import poll_once
from irrmirror.query import late_sources
from irrmirror.query.service import QueryService
from irrmirror.registries.follower import Follower, LoggingWatcher
from irrmirror.registries.nrtm4_publisher import Publisher, keep_doing, signing_key
from irrmirror.registries.registry import Registry
from irrmirror.replication.opening import reconfigure
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.service import ReplicationService
from irrmirror.rpki import upstreams
from irrmirror.rpki.refreshing import Refresher
from irrmirror.rpki.service import RoaService, keep_listening, keep_validating
from irrmirror.rtr.server import Content, RtrServer
from irrmirror.settings import (
    Address,
    MailSettings,
    Nrtm4Settings,
    PeerSettings,
    Settings,
    load_settings,
    remember_discovered,
)
from irrmirror.sources.expiry import liveness_of
from irrmirror.store import sources
from irrmirror.submission.mailer import Mailer
from irrmirror.submission.server import SubmitServer
from irrmirror.whois.server import WhoisServer

logger = logging.getLogger(__name__)

_EXPIRY_CHECK_SECONDS = 10


class Node:
    """Owns all the services of one process, and starts and stops them as the settings say."""

    def __init__(
        self, reactor: Reactor, settings: Settings, replicator: Replicator, cleanup: ExitStack
    ) -> None:
        self.reactor = reactor
        self.settings = settings
        self.replicator = replicator
        self.service = ReplicationService(reactor, replicator)
        cleanup.callback(self.service.stop)
        self.mesh = Mesh(reactor, self.service, settings.peering)
        self.parts = Parts()
        self._cleanup = cleanup
        self._listeners = Listeners(reactor)
        self._settings_lock = DeferredLock()
        self._dialers: list[Dialer] = []
        self._queues: dict[str, SubmissionQueue] = {}
        self._originator = Originator(replicator)
        self._warnings: list[str] = []
        self._thread_pools: dict[str, Threads] = {}
        self._roas = RoaService(reactor)
        self._rtr = RtrServer(reactor, self._roas, self._threads("rtr", 2), settings.node.state_dir)
        self.queries = QueryService(reactor, self.service, self._roas, settings)
        cleanup.callback(self.queries.stop)
        self._whois: WhoisService | None = None  # until a listener needs the indexes
        cleanup.callback(self.parts.arrange, [])

    @property
    def _is_standby(self) -> bool:
        return self.replicator.database.is_standby

    async def start(self) -> None:
        """Start every service and listener that the settings ask for."""
        check_rpki(self.settings)
        if self._is_standby:
            logger.info("the database is a standby, so this node only answers queries")
        else:
            PeerStatusWriter(self.mesh, self._dialers).start()
        async with self._settings_lock:
            await self.service.read(partial(self._remember_sources, self.settings))
            await self._arrange()
        self.service.start(as_running_node=True)
        positions = (
            f"{name} at {progress.sequence}" for name, progress in self.service.progress.items()
        )
        logger.info(
            "%s is serving %s", self.settings.node.name, ", ".join(positions) or "no source"
        )

    async def reload(self) -> bool:
        """Read the settings file again and apply it. Return whether the settings were adopted."""
        async with self._settings_lock:
            before = self.settings
            try:
                settings = await self._threads("settings", 1).run(self._read_settings)
                await self._adopt(settings)
                await self._arrange()
            except IrrmirrorError as error:
                how = "not" if self.settings is before else "only partly"
                for line in str(error).splitlines():
                    logger.error("the settings are %s reloaded: %s", how, line)
            else:
                logger.info("the settings are reloaded")
            return self.settings is not before

    async def poll(self) -> None:
        """Catch up once with every upstream and peer, without listening for anyone."""
        if self._is_standby:
            raise UsageError("the database is a standby; poll on its primary")
        self.service.start(as_running_node=False)
        thread = self._threads("follower", 1)
        followed = [name for name, source in self.settings.sources.items() if source.has_upstream]
        failed = [name for name in followed if await thread.run(self._follower(name).poll)]
        await self.service.refresh()
        if dialers := [Dialer(self.mesh, peer) for peer in self.settings.peering.peers]:
            try:
                await poll_once(self.mesh, dialers)
            finally:
                sources_changed = self.settings.discovery.enabled and await self._discover()
            if sources_changed:
                await poll_once(self.mesh, dialers)
        if failed:
            raise IrrmirrorError(f"could not catch up with {', '.join(failed)}")

    def _read_settings(self) -> Settings:
        """Load the settings file, and raise if this running node cannot use it. Blocks."""
        settings = load_settings(self.settings.path)
        for key in ("state_dir", "database_url"):
            if getattr(settings.node, key) != getattr(self.settings.node, key):
                raise UsageError(f"node.{key}: changing it takes a restart")
        preflight(settings)
        return settings

    async def _adopt(self, settings: Settings) -> None:
        """Switch replication and peering to new settings. `_arrange` does the other services."""
        await self.service.write(partial(reconfigure, self.replicator, settings))
        await self.service.refresh()
        await self.service.read(partial(self._remember_sources, settings))
        self.settings = settings
        self.mesh.configure(settings.peering)

    def _remember_sources(self, settings: Settings) -> None:
        refresher = Refresher.of(settings)
        with self.replicator.database.reading() as connection:
            states = {name: sources.read(connection, name) for name in settings.sources}
        late_sources.remember(settings, states, bool(refresher and refresher.has_had_payloads))

    async def _arrange(self) -> None:
        """Start and stop parts and listeners until they match the settings."""
        already_logged, self._warnings = self._warnings, list(surprises(self.settings))
        for warning in self._warnings:
            if warning not in already_logged and not self._is_standby:
                logger.warning("%s", warning)
        specs = [] if self._is_standby else self._listeners_for_changes()
        specs += self._listeners_for_queries() + self._rtr.listener_specs(self.settings)
        self.parts.arrange(self._plans())
        await self._listeners.arrange(specs)

    def _plans(self) -> Iterator[Plan]:
        """Yield a plan for each part that should be running."""
        settings = self.settings
        yield Plan("expiry", None, lambda part: part.run(self._watch_expiry()))
        if self._whois:  # otherwise the sources are indexed only when a command asks
            yield Plan("indexing", None, lambda part: part.run(self.queries.keep_indexing()))
        if refresher := Refresher.of(settings):
            yield Plan("rpki", refresher, partial(self._watch_rpki, refresher))
        elif self._roas.has_looked:
            self._roas.take(None, has_looked=False)
        for content in self._rtr.contents:
            yield Plan(f"rtr {content}", None, partial(self._feed_routers, content))
        if not self._is_standby:
            yield from self._plans_for_changes()

    def _plans_for_changes(self) -> Iterator[Plan]:
        """Yield the plans for the parts that do not run on a standby."""
        settings = self.settings
        identity = settings.peering.tls_cert, settings.peering.tls_key
        for peer in settings.peering.peers:
            yield Plan(f"peer {peer!r}", identity, partial(self._dial, peer))
        mail = settings.mail
        if mail and mail.smtp:
            yield Plan("mail", mail, partial(self._send_mail, mail, mail.smtp))
        for name, source in settings.sources.items():
            if source.authoritative:
                yield Plan(f"repository {name}", None, partial(self._open_repository, name))
            if source.has_upstream:
                yield Plan(f"follower {name}", source, partial(self._follow, name))
            if nrtm4 := settings.nrtm4:
                basis = nrtm4, source.private_classes
                yield Plan(f"nrtm4 {name}", basis, partial(self._publish_nrtm4, name, nrtm4))
        yield from scheduled.plans(self.reactor, settings)
        if settings.discovery.enabled:
            yield Plan("discovery", None, lambda part: part.run(self._keep_discovering()))

    def _listeners_for_changes(self) -> list[ListenerSpec]:
        settings, confirm = self.settings, self.mesh.commits.confirm
        submissions = SubmitServer(self.reactor, settings, self.service, self._queues, confirm)
        return [
            ListenerSpec("peering", "peers", settings.peering, self.mesh.admit),
            submissions.listener_spec(),
        ]

    def _listeners_for_queries(self) -> list[ListenerSpec]:
        """Return the whois and HTTP listeners."""
        reactor, settings, service = self.reactor, self.settings, self.service
        self.queries.configure(settings)
        if not self._whois and (
            settings.whois.listen
            or settings.whois.views
            or settings.http.listen
            or any(listener.registry_sources for listener in settings.rtr.all.values())
        ):
            self._whois = WhoisService(reactor, self.queries)
            self._cleanup.callback(self._whois.stop)
        if not self._whois:
            return []
        specs = WhoisServer(reactor, settings, service, self._whois).listener_specs()
        if settings.http.listen:
            from irrmirror.web.server import Live, http_listener  # slow to import, often unused

            threads = self._threads("http", 4)
            live = Live(
                self.queries, self._whois, self._listeners, self._rtr.routers, self._rtr.answers
            )
            specs.append(http_listener(reactor, settings, service, live, threads))
        return specs

    def _threads(self, name: str, count: int) -> Threads:
        """Return the thread pool with this name, and make it if there is none.

        Pools outlast a reload, so that a part's work ends before its successor's begins.
        """
        if name not in self._thread_pools:
            self._thread_pools[name] = Threads(self.reactor, name, count)
            self._cleanup.callback(self._thread_pools[name].stop, 0.1)
        return self._thread_pools[name]

    def _watch_rpki(self, refresher: Refresher, part: Part) -> None:
        part.run(self._roas.keep_current(refresher, self._threads("rpki", 1)))
        if any(map(upstreams.is_cache, refresher.settings.vrps)):
            part.run(keep_listening(self.reactor, refresher, self._threads("upstream cache", 4)))
        if validator := refresher.validator:
            part.run(keep_validating(self.reactor, validator, self._threads("validation", 1)))

    def _feed_routers(self, content: Content, part: Part) -> None:
        part.run(self._rtr.keep_current(content, self.queries))

    def _dial(self, peer: PeerSettings, part: Part) -> None:
        dialer = Dialer(self.mesh, peer)
        self._dialers.append(dialer)
        part.callback(self._dialers.remove, dialer)
        part.run(dialer.run())

    def _readiness(self, name: str, part: Part) -> Readiness:
        """Start to watch whether a source that this node signs may issue transactions."""
        peering = self.settings.peering
        peers = len(peering.peers) if peering.peers or peering.listen else None
        readiness = Readiness(self.reactor, self.service, name, self.mesh, peers)
        part.run(readiness.watch())
        return readiness

    def _follower(self, name: str) -> Follower:
        state_dir = self.settings.node.state_dir
        return Follower(Registry(self.replicator, name, state_dir, LoggingWatcher()))

    def _follow(self, name: str, part: Part) -> None:
        is_gateway = self.settings.sources[name].gateway
        obstacle = self._readiness(name, part).obstacle if is_gateway else None
        thread = self._threads(f"follower of {name}", 1)
        part.run(self._follower(name).run(self.reactor, thread, obstacle, self.mesh.pass_on))

    def _publish_nrtm4(self, name: str, settings: Nrtm4Settings, part: Part) -> None:
        path = settings.private_key or self.settings.node.state_dir / "nrtm4-key.pem"
        key = signing_key(path, "nrtm4.private_key")
        next_key = None
        if settings.next_private_key:
            next_key = signing_key(settings.next_private_key, "nrtm4.next_private_key")
        source = self.replicator.sources[name]
        publisher = Publisher(self.replicator.database, source, settings, key, next_key)
        for threads, work in (
            (self._threads("nrtm4 deltas", 2), publisher.publish),
            (self._threads("nrtm4 snapshots", 1), publisher.renew_snapshot),
        ):
            part.run(keep_doing(self.reactor, threads, work, settings.interval))

    def _send_mail(self, mail: MailSettings, server: Address, part: Part) -> None:
        mailer = Mailer(self.replicator.database, mail, server)
        mailer.start()
        part.callback(mailer.stop)
        self._originator.after_letters = mailer.wake
        part.callback(setattr, self._originator, "after_letters", None)

    def _open_repository(self, name: str, part: Part) -> None:
        """Start a repository's queue of submissions, and its heartbeats."""
        reactor, service, readiness = self.reactor, self.service, self._readiness(name, part)
        hasher = self._threads("hasher", 1)
        self._queues[name] = queue = SubmissionQueue(
            reactor, service, self._originator, hasher, name, readiness
        )
        part.callback(self._queues.pop, name)
        part.run(queue.run())
        part.run(heartbeats.beat(reactor, service, name, readiness, self.mesh.pass_on))

    async def _keep_discovering(self) -> None:
        """Look for new sources whenever the root repository or the settings change."""
        seen = None
        while True:
            async with self._settings_lock:
                situation = self.service.progress[self.settings.root or ""].sequence, self.settings
                try:
                    if situation != seen and await self._discover():
                        await self._arrange()
                except IrrmirrorError as error:
                    logger.error("discovery: %s", error)
                seen = situation
            await sleep(self.reactor, 1)

    async def _discover(self) -> bool:
        """Follow the sources that the root repository lists. Return whether they have changed."""

        def look() -> list[str]:
            with self.replicator.database.reading() as connection:
                return discover(connection, self.settings)

        names, before = await self.service.read(look), self.settings.discovered
        if set(names) == before:
            return False
        remember_discovered(self.settings, names)
        await self._adopt(self.settings.with_discovered(names))
        for name in sorted(before ^ set(names)):
            how = "no longer lists %s" if name in before else "lists %s, which we now follow"
            logger.info(f"the root repository {how}", name)
        return True

    async def _watch_expiry(self) -> None:
        """Log each source that expires, and each that recovers. Never returns."""
        expired: set[str] = set()
        while True:
            before, expired = expired, await self.service.read(self._expired_sources)
            for name in sorted(expired - before):
                logger.warning("%s has expired: its repository has been silent too long", name)
            for name in sorted((before - expired) & self.settings.sources.keys()):
                logger.info("%s is no longer expired", name)
            await sleep(self.reactor, _EXPIRY_CHECK_SECONDS)

    def _expired_sources(self) -> set[str]:
        configured, progress = self.settings.sources, self.service.progress
        with self.replicator.database.reading() as connection:
            return {
                name
                for name, source in configured.items()
                if not source.authoritative
                and liveness_of(connection, progress[name].state, source).is_expired
            }
