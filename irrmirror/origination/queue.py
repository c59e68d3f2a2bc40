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
from irrmirror.replication.batches import BATCH_BYTES
from irrmirror.replication.service import ReplicationService

logger = logging.getLogger(__name__)

_BATCH_COUNT = 200
_REVIEW_SECONDS = 600  # so that a hold also ends by running out


@dataclass(eq=False)
class _Ticket:
    """A submission in the queue, with the callback that receives its result."""

    submission: Submission
    on_result: Callable[[Result], None]  # with Held at most once, and then with the outcome
    awaited: str = ""
    told_held: bool = False


class SubmissionQueue:
    """One repository's waiting submissions, which it passes to the originator in batches."""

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
        self._queue: dict[_Ticket, None] = {}  # an ordered set
        self._hashing_lanes: set[object] = set()
        # For each, the position of the awaited repository when the submission was last tried.
        self._held_tickets: dict[_Ticket, object] = {}
        self._working = False

    async def run(self) -> None:
        """Load the submissions that were held before this start, and retry all held ones.

        It runs until it is cancelled.
        """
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
        """Queue a submission. `on_result` gets `Held` at most once, and then the outcome."""
        self._queue[_Ticket(submission, on_result)] = None
        self._wake()

    def _wake(self) -> None:
        if self._queue and not self._working:
            self._working = True
            Deferred.fromCoroutine(self._work())

    def _next_batch(self) -> list[_Ticket]:
        """Return the first tickets, apart from those whose lane waits for a password hash."""
        batch: list[_Ticket] = []
        size = 0
        for ticket in self._queue:
            if len(batch) == _BATCH_COUNT or size >= BATCH_BYTES:
                break
            if ticket.submission.lane not in self._hashing_lanes:
                batch.append(ticket)
                size += len(ticket.submission.raw)
        return batch

    async def _work(self) -> None:
        """Decide batches until no submission is ready."""
        try:
            while self._next_batch():
                obstacle = await self._readiness.obstacle()
                batch, positions = self._next_batch(), self._source_positions()
                if obstacle:
                    turns: list[Turn] = [
                        Held(self._name, obstacle)
                        if ticket.submission.is_held
                        else Rejected(f"{obstacle}; try again later")
                        for ticket in batch
                    ]
                else:
                    turns = await self._decide([ticket.submission for ticket in batch])
                    await self._service.refresh()  # the flood goes out before any confirmation
                for ticket, turn in zip(batch, turns, strict=True):
                    self._handle_turn(ticket, turn, positions)
                self._release_held()
                if not any(turns):  # a command holds the source's lock
                    await sleep(self._reactor, 0.2)
        finally:
            self._working = False

    async def _decide(self, submissions: list[Submission]) -> list[Turn]:
        """Run the originator on the writer thread, and return a turn for each submission."""
        try:
            return await self._service.write(
                partial(self._originator.process, self._name, submissions)
            )
        except Exception:
            if len(submissions) > 1:  # let the one at fault fail alone
                undecided = [None] * (len(submissions) - 1)
                return [*await self._decide(submissions[:1]), *undecided]
            logger.exception("%s: a submission could not be dealt with", self._name)
            return [Rejected("the repository itself has failed on it; nothing has changed")]

    def _handle_turn(self, ticket: _Ticket, turn: Turn, positions: dict[str, object]) -> None:
        """Report a submission's result, hold it, or leave it in the queue for another turn."""
        if turn is None:
            return
        if isinstance(turn, NeedsHashingError):
            Deferred.fromCoroutine(self._hash(ticket.submission, turn))
            return
        del self._queue[ticket]
        if isinstance(turn, Rejected):
            logger.info("%s refused a submission: %s", self._name, redacted(turn.reason))
        if isinstance(turn, Held) and ticket.submission.is_held:
            ticket.awaited = turn.awaited
            self._held_tickets[ticket] = positions.get(turn.awaited)
            if ticket.told_held:
                return
            ticket.told_held = True
            logger.info("%s holds a submission: %s", self._name, turn.reason)
        ticket.on_result(turn)

    async def _hash(self, submission: Submission, need: NeedsHashingError) -> None:
        """Compare a submission's passwords on the hashing thread, while its lane waits."""
        self._hashing_lanes.add(submission.lane)
        check = partial(self._originator.passwords.check, submission, need.maintainer, need.hashes)
        try:
            await self._hasher.run(check)
        finally:
            self._hashing_lanes.discard(submission.lane)
            self._wake()

    def _source_positions(self) -> dict[str, object]:
        """Return each source's sequence number, and when it was last known to be current."""
        return {
            name: (progress.sequence, progress.state.known_current_at)
            for name, progress in self._service.progress.items()
        }

    def _release_held(self, regardless: bool = False) -> None:
        """Queue each held submission whose awaited repository has moved, or all `regardless`."""
        if self._held_tickets:
            positions = self._source_positions()
            due = [
                ticket
                for ticket, old_position in self._held_tickets.items()
                if regardless or positions.get(ticket.awaited) != old_position
            ]
            for ticket in due:
                del self._held_tickets[ticket]
            self._queue = dict.fromkeys(due) | self._queue
            self._wake()
