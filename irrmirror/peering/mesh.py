"""All of this node's connections, and what passes between them."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable

from twisted.internet.defer import Deferred

from irrmirror.net.connections import Budget
from irrmirror.net.listeners import Host
from irrmirror.net.threads import Reactor
from irrmirror.peering.commit_protocol import CommitProtocol
from irrmirror.peering.connection import Connection
from irrmirror.peering.gap_requests import GapRequester
from irrmirror.replication.service import ReplicationService
from irrmirror.settings import PeeringSettings
from irrmirror.wire.events import Heartbeat, Request

logger = logging.getLogger(__name__)


class Mesh:
    def __init__(
        self, reactor: Reactor, service: ReplicationService, settings: PeeringSettings
    ) -> None:
        self.reactor = reactor
        self.service = service
        self.budget = Budget(reactor, settings.message_timeout)
        self.connections: list[Connection] = []
        self.commits = CommitProtocol(reactor, service, self.connections)
        self.on_change: Callable[[], None] = lambda: None
        self.first_requests: dict[Connection, list[Deferred[bool]]] = {}
        self._witnesses: defaultdict[str, set[Connection]] = defaultdict(set)
        self._polled: defaultdict[str, set[str]] = defaultdict(set)
        self._confirmed: set[str] = set()
        self._awaiting_witness: list[Deferred[None]] = []
        self._requesters: dict[str, GapRequester] = {}
        self.configure(settings)
        service.observe(self._on_progress)

    def configure(self, settings: PeeringSettings) -> None:
        """Also takes up the sources as they now are. Connections stay."""
        self.settings, self.budget.message_timeout = settings, settings.message_timeout
        known = self._requesters
        self._requesters = {
            name: known.get(name)
            or GapRequester(self.reactor, self.service, name, lambda: self.connections)
            for name, each in self.service.replicator.sources.items()
            if each.is_replicated
        }
        for connection in list(self.connections):
            connection.feed.carry(self._requesters)
            self._request(connection, self._requesters.keys() - known.keys())
        self.on_change()

    def add(self, connection: Connection) -> None:
        logger.info("%s connected", connection.name)
        self.connections.append(connection)
        connection.feed.carry(self._requesters)
        self.first_requests[connection] = self.request_everything(connection)
        self.commits.on_connected(connection)
        self.on_change()

    def remove(self, connection: Connection, why: str) -> None:
        logger.info("%s disconnected: %s", connection.name, why)
        self.connections.remove(connection)
        del self.first_requests[connection]
        for witnesses in self._witnesses.values():
            witnesses.discard(connection)
        self.commits.on_disconnected(connection)
        self.on_change()

    def request_everything(self, connection: Connection) -> list[Deferred[bool]]:
        return self._request(connection, self._requesters)

    def _request(self, connection: Connection, names: Iterable[str]) -> list[Deferred[bool]]:
        """Ask from the last transaction that we have, so that a fork shows."""

        def note(answered: bool, name: str, last: int | None) -> bool:
            if answered and connection.dialled:
                self._polled[name].add(connection.name)
            elif answered and connection.is_open:
                self._witnesses[name].add(connection)
            if answered and connection.has_shown.get(name, 0) >= (last or 0):
                self._confirmed.add(name)
            waiting, self._awaiting_witness = self._awaiting_witness, []
            for each in waiting:
                each.callback(None)
            return answered

        progress = {name: self.service.progress[name] for name in names}
        return [
            connection.request(Request(name, each.last_known or each.wanted)).addCallback(
                note, name, each.last_known
            )
            for name, each in progress.items()
        ]

    def is_confirmed(self, source: str) -> bool:
        return source in self._confirmed

    def witnesses(self, source: str) -> int:
        """How many peers have told us all that they have of `source`."""
        return len(self._witnesses[source]) + len(self._polled[source])

    def next_witness(self) -> Deferred[None]:
        self._awaiting_witness.append(event := Deferred[None]())
        return event

    def heard_of(self, source: str, connection: Connection) -> None:
        if source in self._requesters:
            self._requesters[source].informant = connection

    def pass_on(self, heartbeat: Heartbeat, sender: Connection | None = None) -> None:
        if sender:
            self.heard_of(heartbeat.source, sender)
        for connection in list(self.connections):
            connection.feed.pass_on(heartbeat, is_sender=connection is sender)
            if sender is None:  # otherwise they are woken once the whole batch has its receipts
                connection.feed.wake()

    def admit(self, host: Host, name: str) -> Connection:
        compressed = any(host in network for network in self.settings.gzip_for)
        return Connection(self, name, "gzip" if compressed else "plain", dialled=False)

    def _on_progress(self) -> None:
        for connection in list(self.connections):
            connection.feed.wake()
        for requester in self._requesters.values():
            requester.wake()
        self.commits.on_progress()
