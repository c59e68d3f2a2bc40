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
    """All open connections with peers. It passes heartbeats and news of commits on to them."""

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
        # By source, the peers that have answered our request for everything: incoming connections
        # while they are open, and the peers that we have dialled, by address.
        self._witnesses: defaultdict[str, set[Connection]] = defaultdict(set)
        self._dialled_witnesses: defaultdict[str, set[str]] = defaultdict(set)
        self._confirmed: set[str] = set()
        self._awaiting_witness: list[Deferred[None]] = []
        self._requesters: dict[str, GapRequester] = {}
        self.configure(settings)
        service.observe(self._on_progress)

    def configure(self, settings: PeeringSettings) -> None:
        """Take up new settings, and the sources as they now are. Connections stay open."""
        self.settings, self.budget.message_timeout = settings, settings.message_timeout
        known = self._requesters
        self._requesters = {
            name: known.get(name)
            or GapRequester(self.reactor, self.service, name, lambda: self.connections)
            for name, source in self.service.replicator.sources.items()
            if source.is_replicated
        }
        for connection in list(self.connections):
            connection.feed.carry(self._requesters)
            self._request(connection, self._requesters.keys() - known.keys())
        self.on_change()

    def add(self, connection: Connection) -> None:
        """Take in a new connection: start flooding to it, and ask it for all that we lack."""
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
        """Ask a peer for all new transactions of every replicated source."""
        return self._request(connection, self._requesters)

    def _request(self, connection: Connection, names: Iterable[str]) -> list[Deferred[bool]]:
        """Ask a peer for all new transactions of these sources.

        Each request starts at the last transaction that we have, so that a fork shows.
        """

        def note_answer(answered: bool, name: str, last: int | None) -> bool:
            if answered and connection.dialled:
                self._dialled_witnesses[name].add(connection.name)
            elif answered and connection.is_open:
                self._witnesses[name].add(connection)
            if answered and connection.has_shown.get(name, 0) >= (last or 0):
                self._confirmed.add(name)
            waiting, self._awaiting_witness = self._awaiting_witness, []
            for waiter in waiting:
                waiter.callback(None)
            return answered

        by_source = {name: self.service.progress[name] for name in names}
        responses = []
        for name, progress in by_source.items():
            response = connection.request(Request(name, progress.last_known or progress.wanted))
            responses.append(response.addCallback(note_answer, name, progress.last_known))
        return responses

    def is_confirmed(self, source: str) -> bool:
        """Return whether a peer that has answered us had our last transaction of `source`."""
        return source in self._confirmed

    def witnesses(self, source: str) -> int:
        """Return how many peers have told us all that they have of `source`."""
        return len(self._witnesses[source]) + len(self._dialled_witnesses[source])

    def next_witness(self) -> Deferred[None]:
        """Return a Deferred that fires when `witnesses` may have grown."""
        waiter: Deferred[None] = Deferred()
        self._awaiting_witness.append(waiter)
        return waiter

    def heard_of(self, source: str, connection: Connection) -> None:
        """Note that this peer knows the source, so that it is asked first about a gap."""
        if source in self._requesters:
            self._requesters[source].likeliest_peer = connection

    def pass_on(self, heartbeat: Heartbeat, sender: Connection | None = None) -> None:
        """Flood a heartbeat to all peers but its sender. Our own heartbeats have no sender."""
        if sender:
            self.heard_of(heartbeat.source, sender)
        for connection in list(self.connections):
            connection.feed.pass_on(heartbeat, is_sender=connection is sender)
            if sender is None:  # otherwise they are woken once the whole batch has its receipts
                connection.feed.wake()

    def admit(self, host: Host, name: str) -> Connection:
        """Return the connection for a peer that the listener has accepted."""
        compressed = any(host in network for network in self.settings.gzip_for)
        return Connection(self, name, "gzip" if compressed else "plain", dialled=False)

    def _on_progress(self) -> None:
        for connection in list(self.connections):
            connection.feed.wake()
        for requester in self._requesters.values():
            requester.wake()
        self.commits.on_progress()
