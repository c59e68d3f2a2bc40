"""The commit protocol (RFC 2769 §6.3, §7.4): asking peers for their verdict, and giving ours."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from ipaddress import ip_address
from operator import attrgetter

from twisted.internet.defer import Deferred

from irrmirror.errors import quoted
from irrmirror.net.threads import Reactor, wait_at_most
from irrmirror.peering.connection import Connection
from irrmirror.replication.service import ReplicationService
from irrmirror.sources.expiry import liveness_of
from irrmirror.sources.progress import Progress
from irrmirror.sources.source import Source
from irrmirror.store import Connection as DatabaseConnection
from irrmirror.store import alarms, log
from irrmirror.store.sources import SourceState
from irrmirror.wire.events import CommitRequest, CommitResponse


@dataclass
class _Vote:
    """The peers' answers so far to our commit-request for one transaction."""

    needed: int
    agreed: set[str] = field(default_factory=set)
    refused: dict[Connection, str] = field(default_factory=dict)
    decided: Deferred[None] = field(default_factory=Deferred)


class CommitProtocol:
    """Sends our commit-requests and counts the answers, and answers those of our peers."""

    def __init__(
        self, reactor: Reactor, service: ReplicationService, connections: Sequence[Connection]
    ) -> None:
        self._reactor = reactor
        self._service = service
        self._connections = connections
        self._votes: dict[CommitRequest, _Vote] = {}
        # What each peer has asked, and whether it has been told "held" already.
        self._owed: defaultdict[Connection, dict[CommitRequest, bool]] = defaultdict(dict)
        self._answering = self._look_again = False

    async def confirm(self, request: CommitRequest, needed: int, timeout: float) -> str | None:
        """Ask all peers for their verdict on a transaction, and wait up to `timeout` seconds.

        Returns None once `needed` peers have accepted it, and otherwise why they have not.
        """
        vote = self._votes[request] = _Vote(needed)
        for connection in list(self._connections):
            connection.feed.say(request)
        await wait_at_most(self._reactor, timeout, vote.decided)
        del self._votes[request]
        if len(vote.agreed) >= needed:
            return None
        refusals = [
            f"{peer.name} says {quoted(reason, 300)}" for peer, reason in vote.refused.items()
        ]
        return "; ".join([f"{len(vote.agreed)} of {needed} peers have confirmed it", *refusals[:3]])

    def on_connected(self, connection: Connection) -> None:
        """Send a new peer the requests that are still open."""
        for request in self._votes:
            connection.feed.say(request)

    def on_disconnected(self, connection: Connection) -> None:
        self._owed.pop(connection, None)

    def on_response(self, connection: Connection, response: CommitResponse) -> None:
        """Count a peer's answer.

        The wait ends when enough peers agree, or when one has refused and all have answered.
        """
        vote = self._votes.get(response.request)
        if vote is None or vote.decided.called or response.status == "held":
            return
        if response.status == "succeeded":
            vote.agreed.add(_peer_identity(connection))
        else:
            vote.refused[connection] = response.reason
        undecided = (
            peer
            for peer in self._connections
            if peer not in vote.refused and _peer_identity(peer) not in vote.agreed
        )
        if len(vote.agreed) >= vote.needed or (vote.refused and not any(undecided)):
            vote.decided.callback(None)

    def owes(self, connection: Connection) -> int:
        """Return how many of this peer's requests still need our final answer."""
        return len(self._owed.get(connection, ()))

    def on_request(self, connection: Connection, request: CommitRequest) -> None:
        """Take a peer's request, to be answered as soon as we have a verdict."""
        if request.source in self._service.progress:
            self._owed[connection].setdefault(request, False)
            self.on_progress()
        else:
            connection.feed.say(CommitResponse(request, "error", "we do not mirror that source"))

    def on_progress(self) -> None:
        """Look again at the open requests, since a commit may have decided some of them."""
        self._look_again = any(self._owed.values())
        if self._look_again and not self._answering:
            self._answering = True
            Deferred.fromCoroutine(self._answer())

    async def _answer(self) -> None:
        try:
            while self._look_again:
                self._look_again = False
                asked = {request for owed in self._owed.values() for request in owed}
                responses = await self._service.read(partial(self._responses, asked))
                for connection, owed in list(self._owed.items()):
                    _send_responses(connection, owed, responses)
        finally:
            self._answering = False

    def _responses(self, asked: Collection[CommitRequest]) -> dict[CommitRequest, CommitResponse]:
        """Return the responses to those requests that can be answered by now. It blocks."""
        responses, progress = {}, self._service.progress
        sources = self._service.replicator.sources
        with self._service.replicator.database.reading() as database:
            for name in {request.source for request in asked}:
                state = progress[name].state
                requests = [request for request in asked if request.source == name]
                sequences = [request.sequence for request in requests]
                faults = log.verdicts(database, state.id, sequences)
                is_stalled = _is_stalled(database, state, progress, sources)
                first_fork = alarms.first_fork(database, state.id)
                for request in requests:
                    fault = faults.get(request.sequence)
                    response = _response_to(request, state, fault, first_fork, is_stalled)
                    if response is not None:
                        responses[request] = response
        return responses


def _is_stalled(
    database: DatabaseConnection,
    state: SourceState,
    progress: Mapping[str, Progress],
    sources: Mapping[str, Source],
) -> bool:
    """Return whether a source waits for a repository that we do not mirror, or that has expired."""
    if not state.awaited_source:
        return False
    awaited = progress.get(state.awaited_source)
    if awaited is None:
        return True
    return liveness_of(database, awaited.state, sources[awaited.state.name].settings).is_expired


def _response_to(
    request: CommitRequest,
    state: SourceState,
    fault: str | None,
    first_fork: int | None,
    is_stalled: bool,
) -> CommitResponse | None:
    """Return our answer to one request, or None if it has to wait.

    `fault` is why the transaction has failed, if it is in our log and has.
    """
    if first_fork is not None and first_fork <= request.sequence:
        reason = f"{request.source} has issued two different transactions {first_fork}"
        return CommitResponse(request, "error", reason)
    if request.sequence <= state.sequence:
        if fault:
            return CommitResponse(request, "error", fault)
        return CommitResponse(request, "succeeded")
    if state.halted:
        return CommitResponse(request, "error", state.halted)
    if is_stalled:
        return CommitResponse(request, "held")
    return None


def _send_responses(
    connection: Connection,
    owed: dict[CommitRequest, bool],
    responses: Mapping[CommitRequest, CommitResponse],
) -> None:
    """Answer one peer in sequence order. "held" is said only once, and leaves the request open."""
    for request in sorted(owed.keys() & responses.keys(), key=attrgetter("sequence")):
        response, was_told_held = responses[request], owed.pop(request)
        is_held = response.status == "held"
        if is_held:
            owed[request] = True
        if not (is_held and was_told_held):
            connection.feed.say(response)


def _peer_identity(connection: Connection) -> str:
    """Return the name under which a peer's agreement is counted.

    Peers have no names, so two connections with one host count once, except on loopback.
    """
    peer = connection.transport.getPeer()
    address = ip_address(peer.host.removeprefix("::ffff:").partition("%")[0])
    return connection.name if address.is_loopback else str(peer.host)
