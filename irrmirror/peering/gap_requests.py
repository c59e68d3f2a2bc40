"""Asks for what one source lacks: one peer after another, with back-off between rounds."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from twisted.internet.defer import CancelledError, Deferred

from irrmirror.net.threads import Reactor, sleep, wait_at_most
from irrmirror.peering.connection import Connection
from irrmirror.replication.service import ReplicationService
from irrmirror.sources.progress import Progress
from irrmirror.wire.events import Request

logger = logging.getLogger(__name__)

GRACE_SECONDS = 0.25  # what looks like a gap is often already on its way
PATIENCE_SECONDS = 3
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2, 300
MOST_ASKED_IN_A_ROUND = 20


class GapRequester:
    """Requests one source's missing transactions from peers, for as long as any are missing."""

    def __init__(
        self,
        reactor: Reactor,
        service: ReplicationService,
        source: str,
        connections: Callable[[], Sequence[Connection]],
    ) -> None:
        self.likeliest_peer: Connection | None = None  # who last showed that it knows this source
        self._reactor = reactor
        self._service = service
        self._source = source
        self._connections = connections
        self._running = False
        self._pause: Deferred[None] | None = None
        self._gap_state_at_pause: object = None
        self._round = 0

    @property
    def _progress(self) -> Progress:
        return self._service.progress[self._source]

    @property
    def _gap_state(self) -> object:
        """What is known of the gap. A change in it ends the pause between two rounds."""
        progress = self._progress
        state = progress.state
        return (
            progress.wanted,
            state.heartbeat_sequence,
            state.keys_version,
            progress.should_request,
        )

    def wake(self) -> None:
        """Start requesting if something is missing, and end a pause if the gap has changed."""
        if self._pause and self._gap_state != self._gap_state_at_pause:
            self._pause.cancel()
        if self._progress.should_request and not self._running:
            self._running = True
            Deferred.fromCoroutine(self._run())

    async def _run(self) -> None:
        try:
            while self._still_lacks(self._progress.wanted):
                wanted = self._progress.wanted
                await sleep(self._reactor, GRACE_SECONDS)
                await self._service.settled()
                await self._request_until_received(wanted)
        finally:
            self._running = False

    def _still_lacks(self, wanted: int) -> bool:
        is_source = self._source in self._service.progress
        return is_source and self._progress.should_request and self._progress.wanted == wanted

    async def _request_until_received(self, wanted: int) -> None:
        """Ask in rounds. If peers answer without the transaction, report it as unobtainable."""
        pause, answered_rounds = FIRST_PAUSE_SECONDS, 0
        while self._still_lacks(wanted):
            if await self._ask_peers(wanted):
                answered_rounds += 1
            if not self._still_lacks(wanted):
                return
            # A heartbeat or a dependency can outrun the transaction, so those get a second round.
            enough = 1 if self._progress.is_proven_behind else 2
            is_explained = self._progress.needs_snapshot or self._progress.state.unvouched
            if answered_rounds >= enough and not is_explained:
                logger.error("no peer has %s %d; a newer snapshot is needed", self._source, wanted)
                await self._service.note_unobtainable(self._source, wanted)
            if self._still_lacks(wanted):
                await self._back_off(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    async def _ask_peers(self, wanted: int) -> bool:
        """Ask one peer after another until the transaction comes. Returns whether any answered."""
        answers: list[bool] = []
        for connection in self._peers_to_ask():
            if self._still_lacks(wanted) and connection.is_open:
                request = Request(self._source, wanted, self._progress.gap_end)
                response = connection.request(request).addCallback(answers.append)
                await wait_at_most(self._reactor, PATIENCE_SECONDS, response)
                await self._service.settled()
        return any(answers)

    def _peers_to_ask(self) -> list[Connection]:
        """Return this round's peers, the likeliest first.

        The others take turns at the places that are left.
        """
        connections = list(self._connections())
        turn = self._round * MOST_ASKED_IN_A_ROUND // 2 % max(len(connections), 1)
        self._round += 1
        rotated = connections[turn:] + connections[:turn]
        rotated.sort(
            key=lambda peer: (
                peer is not self.likeliest_peer,
                not peer.dialled,
                not peer.has_answered,
            )
        )
        return rotated[:MOST_ASKED_IN_A_ROUND]

    async def _back_off(self, seconds: float) -> None:
        self._pause, self._gap_state_at_pause = sleep(self._reactor, seconds), self._gap_state
        with suppress(CancelledError):
            await self._pause
        self._pause = None
