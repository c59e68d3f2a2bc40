"""The commit protocol (RFC 2769 §6.3, §7.4): asking peers for their verdict, and giving ours."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from ipaddress import ip_address

from twisted.internet.defer import Deferred

from irrmirror.errors import quoted
from irrmirror.net.threads import Reactor, wait_at_most
from irrmirror.peering.connection import Connection
from irrmirror.replication.service import ReplicationService
from irrmirror.sources.expiry import liveness_of
from irrmirror.store import alarms, log
from irrmirror.wire.events import CommitRequest, CommitResponse


@dataclass
class _Poll:
    """Our question about one transaction."""

    needed: int
    agreed: set[str] = field(default_factory=set)
    refused: dict[Connection, str] = field(default_factory=dict)
    decided: Deferred[None] = field(default_factory=Deferred)


class CommitProtocol:
    def __init__(
        self, reactor: Reactor, service: ReplicationService, connections: Sequence[Connection]
    ) -> None:
        self._reactor = reactor
        self._service = service
        self._connections = connections
        self._polls: dict[CommitRequest, _Poll] = {}
        # What each peer has asked, and whether it has been told "held" already.
        self._owed: defaultdict[Connection, dict[CommitRequest, bool]] = defaultdict(dict)
        self._answering = self._look_again = False

    async def confirm(self, request: CommitRequest, needed: int, timeout: float) -> str | None:
        """None once `needed` peers have accepted the transaction; otherwise why they have not."""
        poll = self._polls[request] = _Poll(needed)
        for connection in list(self._connections):
            connection.feed.say(request)
        await wait_at_most(self._reactor, timeout, poll.decided)
        del self._polls[request]
        if len(poll.agreed) >= needed:
            return None
        refusals = [
            f"{peer.name} says {quoted(reason, 300)}" for peer, reason in poll.refused.items()
        ]
        return "; ".join([f"{len(poll.agreed)} of {needed} peers have confirmed it", *refusals[:3]])

    def on_connected(self, connection: Connection) -> None:
        for request in self._polls:
            connection.feed.say(request)

    def on_disconnected(self, connection: Connection) -> None:
        self._owed.pop(connection, None)

    def on_response(self, connection: Connection, response: CommitResponse) -> None:
        poll = self._polls.get(response.request)
        if poll is None or poll.decided.called or response.status == "held":
            return
        if response.status == "succeeded":
            poll.agreed.add(_node_behind(connection))
        else:
            poll.refused[connection] = response.reason
        undecided = (
            c
            for c in self._connections
            if c not in poll.refused and _node_behind(c) not in poll.agreed
        )
        if len(poll.agreed) >= poll.needed or (poll.refused and not any(undecided)):
            poll.decided.callback(None)

    def owes(self, connection: Connection) -> int:
        return len(self._owed.get(connection, ()))

    def on_request(self, connection: Connection, request: CommitRequest) -> None:
        if request.source in self._service.progress:
            self._owed[connection].setdefault(request, False)
            self.on_progress()
        else:
            connection.feed.say(CommitResponse(request, "error", "we do not mirror that source"))

    def on_progress(self) -> None:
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
                    for request in sorted(owed.keys() & responses.keys(), key=lambda r: r.sequence):
                        response, told_held = responses[request], owed.pop(request)
                        if response.status == "held":
                            owed[request] = True
                        if not (response.status == "held" and told_held):
                            connection.feed.say(response)
        finally:
            self._answering = False

    def _responses(self, asked: Collection[CommitRequest]) -> dict[CommitRequest, CommitResponse]:
        """For those requests that can be answered by now. Blocks."""
        responses, progress = {}, self._service.progress
        sources = self._service.replicator.sources
        with self._service.replicator.database.reading() as connection:
            for name in {request.source for request in asked}:
                state, requests = progress[name].state, [r for r in asked if r.source == name]
                faults = log.verdicts(connection, state.id, [each.sequence for each in requests])
                awaited = progress.get(state.awaited_source or "")
                stalled = state.awaited_source and (
                    awaited is None
                    or liveness_of(
                        connection, awaited.state, sources[awaited.state.name].settings
                    ).is_expired
                )
                fork = alarms.first_fork(connection, state.id)
                for request in requests:
                    done = request.sequence <= state.sequence
                    if fork is not None and fork <= request.sequence:
                        reason = f"{name} has issued two different transactions {fork}"
                        responses[request] = CommitResponse(request, "error", reason)
                    elif fault := faults.get(request.sequence) if done else state.halted:
                        responses[request] = CommitResponse(request, "error", fault)
                    elif done or stalled:
                        responses[request] = CommitResponse(
                            request, "succeeded" if done else "held"
                        )
        return responses


def _node_behind(connection: Connection) -> str:
    """Peers have no names, so two connections with one host count once, except on loopback."""
    peer = connection.transport.getPeer()
    return (
        connection.name
        if ip_address(peer.host.removeprefix("::ffff:").partition("%")[0]).is_loopback
        else str(peer.host)
    )
