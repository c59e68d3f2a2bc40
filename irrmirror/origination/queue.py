"""The reactor's side of one repository: its queue of submissions, and those that are held."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from twisted.internet.defer import Deferred

from irrmirror.net.threads import Reactor, Threads, sleep
from irrmirror.origination.originator import Originator, Turn
from irrmirror.origination.passwords import NeedsHashingError
from irrmirror.origination.readiness import Readiness
from irrmirror.origination.submission import Held, Rejected, Result, Submission, redacted
from irrmirror.replication.replicator import BATCH_BYTES
from irrmirror.replication.service import ReplicationService

logger = logging.getLogger(__name__)

_BATCH_COUNT = 200
_REVIEW_SECONDS = 600  # so that a hold also ends by running out


@dataclass(eq=False)
class _Ticket:
    submission: Submission
    on_result: Callable[[Result], None]  # with Held at most once, and then with the outcome
    awaited: str = ""
    told_held: bool = False


class SubmissionQueue:
    def __init__(
        self,
        reactor: Reactor,
        service: ReplicationService,
        originator: Originator,
        hasher: Threads,
        name: str,
        readiness: Readiness,
    ) -> None:
        self._reactor = reactor
        self._service = service
        self._originator = originator
        self._hasher = hasher
        self._name = name
        self._readiness = readiness
        self._queue: dict[_Ticket, None] = {}
        self._hashing: set[object] = set()  # lanes
        self._held: dict[_Ticket, object] = {}  # with what was known of the awaited repository
        self._working = False

    async def run(self) -> None:
        """Never returns."""
        self._service.observe(self._release_held)
        try:
            for submission in await self._service.read(partial(self._originator.held, self._name)):
                self.submit(submission, lambda _: None)
            while True:
                await sleep(self._reactor, _REVIEW_SECONDS)
                self._release_held(regardless=True)
        finally:
            self._service.stop_observing(self._release_held)

    def submit(self, submission: Submission, on_result: Callable[[Result], None]) -> None:
        self._queue[_Ticket(submission, on_result)] = None
        self._wake()

    def _wake(self) -> None:
        if self._queue and not self._working:
            self._working = True
            Deferred.fromCoroutine(self._work())

    def _next_batch(self) -> list[_Ticket]:
        batch: list[_Ticket] = []
        size = 0
        for ticket in self._queue:
            if len(batch) == _BATCH_COUNT or size >= BATCH_BYTES:
                break
            if ticket.submission.lane not in self._hashing:
                batch.append(ticket)
                size += len(ticket.submission.raw)
        return batch

    async def _work(self) -> None:
        try:
            while self._next_batch():
                obstacle = await self._readiness.obstacle()
                batch, known = self._next_batch(), self._knowledge()
                if obstacle:
                    turns: list[Turn] = [
                        Held(self._name, obstacle)
                        if each.submission.is_held
                        else Rejected(f"{obstacle}; try again later")
                        for each in batch
                    ]
                else:
                    turns = await self._decide([ticket.submission for ticket in batch])
                    await self._service.refresh()  # the flood goes out before any confirmation
                for ticket, turn in zip(batch, turns, strict=True):
                    self._conclude(ticket, turn, known)
                self._release_held()
                if not any(turns):  # a command holds the source's lock
                    await sleep(self._reactor, 0.2)
        finally:
            self._working = False

    async def _decide(self, submissions: list[Submission]) -> list[Turn]:
        try:
            return await self._service.write(
                partial(self._originator.process, self._name, submissions)
            )
        except Exception:
            if len(submissions) > 1:  # let the one at fault fail alone
                return [*await self._decide(submissions[:1]), *[None] * (len(submissions) - 1)]
            logger.exception("%s: a submission could not be dealt with", self._name)
            return [Rejected("the repository itself has failed on it; nothing has changed")]

    def _conclude(self, ticket: _Ticket, turn: Turn, known: dict[str, object]) -> None:
        if turn is None:
            return
        if isinstance(turn, NeedsHashingError):
            Deferred.fromCoroutine(self._hash(ticket.submission, turn))
            return
        del self._queue[ticket]
        if isinstance(turn, Rejected):
            logger.info("%s refused a submission: %s", self._name, redacted(turn.reason))
        if isinstance(turn, Held) and ticket.submission.is_held:
            ticket.awaited, self._held[ticket] = turn.awaited, known.get(turn.awaited)
            if ticket.told_held:
                return
            ticket.told_held = True
            logger.info("%s holds a submission: %s", self._name, turn.reason)
        ticket.on_result(turn)

    async def _hash(self, submission: Submission, need: NeedsHashingError) -> None:
        self._hashing.add(submission.lane)
        check = partial(self._originator.passwords.check, submission, need.maintainer, need.hashes)
        try:
            await self._hasher.run(check)
        finally:
            self._hashing.discard(submission.lane)
            self._wake()

    def _knowledge(self) -> dict[str, object]:
        return {
            name: (p.sequence, p.state.known_current_at)
            for name, p in self._service.progress.items()
        }

    def _release_held(self, regardless: bool = False) -> None:
        """Try again each one whose awaited repository has given a sign of life."""
        if self._held:
            known = self._knowledge()
            due = [
                t for t, then in self._held.items() if regardless or known.get(t.awaited) != then
            ]
            for ticket in due:
                del self._held[ticket]
            self._queue = dict.fromkeys(due) | self._queue
            self._wake()
