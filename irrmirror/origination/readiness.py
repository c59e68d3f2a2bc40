"""Is it safe to issue the next sequence number?

A repository cannot always tell that it has lost transactions. So at every start it first waits for
its peers to say what they have, and it never issues anything while they have what it lacks. After
`restore` it does know, and then silence is not enough: a peer has to confirm its position.
"""

import logging
from collections.abc import Awaitable
from functools import partial
from typing import Protocol

from irrmirror.net.threads import Reactor, sleep
from irrmirror.replication.service import ReplicationService
from irrmirror.store import sources

logger = logging.getLogger(__name__)

FOR_STRANGERS_SECONDS = 3  # how long to wait for peers that have never answered before
_POLL_SECONDS = 0.05


class Peers(Protocol):
    """What `Readiness` needs to know from the node's peering connections."""

    def witnesses(self, source: str) -> int:
        """Count the peers that have told us all that they have of `source`."""

    def next_witness(self) -> Awaitable[None]:
        """Wait until another peer has told us all that it has."""

    def is_confirmed(self, source: str) -> bool:
        """Return whether a peer has had our last transaction, and so knows what followed it."""


class Readiness:
    """Decides whether one repository may issue transactions yet."""

    def __init__(
        self,
        reactor: Reactor,
        service: ReplicationService,
        name: str,
        peers: Peers,
        configured_peers: int | None,  # None if the node has no peering at all
    ) -> None:
        self._reactor = reactor
        self._service = service
        self._name = name
        self._peers = peers
        self._began = reactor.seconds()
        self._configured_peers = configured_peers
        self._catch_up_wait = service.replicator.sources[name].settings.catch_up_wait
        self._startup_wait_is_over = configured_peers is None
        self._ignored_claim: object = None

    async def watch(self) -> None:
        """Wait for the peers at start-up, then keep count of them for the next start.

        It runs until it is cancelled.
        """
        await self._wait_for_peers()
        most = -1
        while True:
            while self._peers.witnesses(self._name) > most:
                most = self._peers.witnesses(self._name)
                await self._service.write(partial(self._store, witnesses=most))
            await self._peers.next_witness()

    async def _wait_for_peers(self) -> None:
        """Wait until the expected peers have said what they have, or the time is up."""
        remembered = self._service.progress[self._name].state.witnesses
        while not self._startup_wait_is_over:
            await sleep(self._reactor, _POLL_SECONDS)
            waited = self._reactor.seconds() - self._began
            answered = self._peers.witnesses(self._name)
            expected = max(remembered, self._configured_peers or 0)
            self._startup_wait_is_over = (
                answered >= expected > 0
                or (answered >= remembered and waited > FOR_STRANGERS_SECONDS)
                or waited > self._catch_up_wait
            )
            if self._startup_wait_is_over and answered < remembered:
                logger.warning(
                    "%s has heard from only %d of its %d peers",
                    self._name,
                    answered,
                    remembered,
                )

    async def obstacle(self) -> str | None:
        """Return why nothing can be issued, or None if it can.

        It first waits for as long as the obstacle may still go away.
        """
        while not self._startup_wait_is_over:
            await sleep(self._reactor, _POLL_SECONDS)
        while self._is_restored and not self._peers.is_confirmed(self._name):
            if (
                self._configured_peers is None
                or self._reactor.seconds() - self._began > self._catch_up_wait
            ):
                return self._service.progress[self._name].state.unconfirmed
            await sleep(self._reactor, _POLL_SECONDS)
        return await self._behind_its_mirrors() or await self._end_restore()

    @property
    def _is_restored(self) -> bool:
        return self._service.progress[self._name].state.restored is not None

    async def _end_restore(self) -> str | None:
        """Clear the mark that `restore` has left, or return why it has to stay."""
        state = self._service.progress[self._name].state
        if state.restored is not None:
            if state.sequence < state.restored:
                return state.unconfirmed
            await self._service.write(partial(self._store, restored=None))
            await self._service.refresh()
            logger.info("a peer has confirmed that %s stands at %d", self._name, state.sequence)
        return None

    async def _behind_its_mirrors(self) -> str | None:
        """Wait while we catch up with our mirrors. Return the reason if we cannot."""
        await self._service.settled()
        position, since = None, 0.0
        while True:
            progress = self._service.progress[self._name]
            proven = progress.is_proven_behind or progress.holding.count > 0
            claim = progress.state.heartbeat_sequence, progress.depended_on
            if not proven and (not progress.is_behind or claim == self._ignored_claim):
                return None
            if progress.sequence != position:
                position, since = progress.sequence, self._reactor.seconds()
            if progress.needs_snapshot or self._reactor.seconds() - since >= self._catch_up_wait:
                if proven:
                    return (
                        f"{self._name} is behind its own mirrors, and lacks {progress.sequence + 1}"
                    )
                # Anyone who may connect can send a heartbeat, which must not stop us for good.
                logger.warning("%s is said to be further on, and no peer can show it", self._name)
                self._ignored_claim = claim
            await sleep(self._reactor, _POLL_SECONDS)

    def _store(self, **values: int | None) -> None:
        replicator = self._service.replicator
        with replicator.database.writing() as connection:
            sources.change(connection, replicator.ids[self._name], **values)
