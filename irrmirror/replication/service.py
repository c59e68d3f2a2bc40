"""The reactor's side of replication: one queue, drained in batches by one thread.

Whatever has queued up while a batch was being committed shares the next commit. During an outage
the queue simply waits, and connections stop reading when their share of it is full.
"""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Protocol, TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall

from irrmirror.errors import IrrmirrorError, TemporaryError
from irrmirror.net.threads import Reactor, Threads, sleep, wait_at_most
from irrmirror.replication.batches import BATCH_COUNT, Receipt
from irrmirror.replication.replicator import Replicator
from irrmirror.sources.by_source import BySource
from irrmirror.sources.progress import Progress
from irrmirror.store import log
from irrmirror.store.presence import Listener
from irrmirror.wire.events import Heartbeat, Transmission

logger = logging.getLogger(__name__)

T = TypeVar("T")
Message = Transmission | Heartbeat

_LOOK_AGAIN_SECONDS, _STANDBY_SECONDS = 5, 0.2
_PAGE_COUNT, _PAGE_BYTES = 200, 256 << 10


class Sender(Protocol):
    """What the service needs of the connection that a message came from."""

    sent_bad_frame: bool  # a gzip bomb or the like; its other queued messages are then skipped

    def on_receipt(self, message: Message, receipt: Receipt) -> None: ...


@dataclass(frozen=True, slots=True)
class _StepResult:
    """What one batch on the writer's thread has done."""

    receipts: list[Receipt]
    progress: dict[str, Progress]
    more: bool  # whether held transactions are ready for another step


class ReplicationService:
    """Runs the replicator on the writer's thread, and tells the reactor's side of each commit."""

    def __init__(self, reactor: Reactor, replicator: Replicator) -> None:
        self.replicator = replicator
        self.progress = BySource(replicator.survey())
        self.outage: str | None = None
        self._reactor = reactor
        self._writer = Threads(reactor, "writer", 1)
        self._readers = Threads(reactor, "reader", 4)
        self._observers: list[Callable[[], None]] = []
        self._news_waiters: set[Deferred[None]] = set()
        self._queue: deque[tuple[Message, Sender]] = deque()
        self._taken = 0  # how many messages have ever left the queue
        # Callers of `settled`, each with the value that `_taken` has to reach.
        self._barriers: deque[tuple[int, Deferred[None]]] = deque()
        self._draining = self._stopped = False
        self._look_again = self._retry_waiting = False
        self._timer = LoopingCall(self._on_timer)
        self._timer.clock = reactor
        wake = partial(reactor.callFromThread, self._on_change)
        self._listener = Listener(replicator.database, replicator.token, wake)

    def start(self, as_running_node: bool) -> None:
        """Start the timer. A running node also listens for changes made by other processes."""
        is_standby = self.replicator.database.is_standby  # where nothing can be listened for
        self._timer.start(_STANDBY_SECONDS if is_standby else _LOOK_AGAIN_SECONDS)
        if as_running_node and not is_standby:
            self._listener.start()

    def stop(self) -> None:
        self._stopped = True
        self._listener.stop()
        if self._timer.running:
            self._timer.stop()
        self._writer.stop()
        self._readers.stop(patience=1)

    def observe(self, on_progress: Callable[[], None]) -> None:
        """Call `on_progress` after every commit, when `progress` is new and receipts are given."""
        self._observers.append(on_progress)

    def stop_observing(self, on_progress: Callable[[], None]) -> None:
        self._observers.remove(on_progress)

    async def news(self, seconds: float) -> bool:
        """Wait until some source has moved. Returns False if that took too long."""
        moved: Deferred[None] = Deferred()
        self._news_waiters.add(moved)
        try:
            await wait_at_most(self._reactor, seconds, moved)
        finally:
            self._news_waiters.discard(moved)
        return moved.called

    def submit(self, message: Message, sender: Sender) -> None:
        """Queue a message from a peer. The sender gets a receipt once it has been processed."""
        self._queue.append((message, sender))
        self._wake()

    def settled(self) -> Deferred[None]:
        """Return a Deferred that fires when all messages submitted so far have been processed.

        That includes the held transactions whose turn has come through them.
        """
        barrier: Deferred[None] = Deferred()
        self._barriers.append((self._taken + len(self._queue), barrier))
        self._wake()
        return barrier

    async def write(self, work: Callable[[], T]) -> T:
        """Run `work` on the writer's thread. During an outage, retry it until it succeeds."""
        delay = 0.25
        while True:
            try:
                result = await self._writer.run(partial(self._recover_and_run, work))
            except TemporaryError as error:
                if self.outage is None:
                    logger.error("paused: %s", error)
                self.outage = str(error)
                await sleep(self._reactor, delay)
                delay = min(2 * delay, 5)
            else:
                if self.outage:
                    logger.info("resumed")
                self.outage = None
                return result

    async def read(self, work: Callable[[], T]) -> T:
        """Run `work` on a reader thread. During an outage, retry it until it succeeds."""
        while True:
            try:
                return await self._readers.run(work)
            except TemporaryError:
                self._on_change()  # the writer reports outages, and recovers from them
                await sleep(self._reactor, 0.5)

    def log_page(self, name: str, first: int, last: int) -> list[tuple[int, bytes]]:
        """Return one page of the log from `first` to at most `last`, as sequence numbers and texts.

        It blocks, so call it inside `read`.
        """
        with self.replicator.database.writing() as connection:
            state = self.progress[name].state
            first = max(first, state.pruned + 1)
            return log.texts(connection, state.id, first, last, _PAGE_COUNT, _PAGE_BYTES)

    async def note_unobtainable(self, name: str, sequence: int) -> None:
        """Record that no peer has this transaction, and update `progress`."""
        await self.write(partial(self.replicator.note_unobtainable, name, sequence))
        await self.refresh()

    async def refresh(self) -> None:
        """Take note of what `write` has committed, and let the observers pass it on."""
        self._on_change()
        await self.settled()

    def _recover_and_run(self, work: Callable[[], T]) -> T:
        if self.outage:
            try:
                self.replicator.database.recover()
            except IrrmirrorError as error:
                raise TemporaryError(str(error)) from None
        return work()

    def _on_timer(self) -> None:
        self._retry_waiting = True
        self._on_change()

    def _on_change(self) -> None:
        self._look_again = True
        self._wake()

    def _wake(self) -> None:
        if not self._draining:
            self._draining = True
            # Not at once, so that all the messages in one read from a socket share a batch.
            self._reactor.callLater(0, lambda: Deferred.fromCoroutine(self._drain()))

    async def _drain(self) -> None:
        """Take steps until the queue is empty and no held transaction can move."""
        try:
            while not self._stopped:
                more = False
                if self._queue or self._look_again:
                    more = await self._take_step()
                if more:
                    self._look_again = True
                else:
                    self._release_barriers()
                if not (self._queue or self._look_again):
                    break
        finally:
            self._draining = False

    def _release_barriers(self) -> None:
        while self._barriers and self._barriers[0][0] <= self._taken:
            _, barrier = self._barriers.popleft()
            barrier.callback(None)

    async def _take_step(self) -> bool:
        """Process one batch and hand out its receipts. Returns whether another step is needed."""
        queued = islice(self._queue, 2 * BATCH_COUNT)  # the second batch is for the worker
        messages = [None if sender.sent_bad_frame else message for message, sender in queued]
        work = partial(self._step_on_writer_thread, messages, self._retry_waiting)
        self._look_again = self._retry_waiting = False
        try:
            step = await self.write(work)
        except Exception:  # peers are asked again for whatever this loses
            count = min(len(messages), BATCH_COUNT)
            logger.exception("a batch of %d messages could not be dealt with", count)
            step = _StepResult([None] * count, self.progress, more=False)
        if _positions(step.progress) != _positions(self.progress):
            while self._news_waiters:
                self._news_waiters.pop().callback(None)  # they resume on the next turn
        self.progress = BySource(step.progress, self.progress)
        done = [self._queue.popleft() for _ in step.receipts]
        self._taken += len(done)
        for (message, sender), receipt in zip(done, step.receipts, strict=True):
            sender.on_receipt(message, receipt)
        for observer in list(self._observers):
            observer()
        return step.more

    def _step_on_writer_thread(
        self, messages: list[Message | None], retry_waiting: bool
    ) -> _StepResult:
        """Receive a batch, and then advance each source whose held transactions may be ready."""
        if self.replicator.database.is_standby:
            return _StepResult([], self.replicator.survey(), more=False)
        if retry_waiting:
            self.replicator.review_keys()
        receipts = self.replicator.receive(messages)
        by_source = self.replicator.survey()
        moved = [
            self.replicator.advance(name)
            for name, progress in by_source.items()
            if progress.can_advance or (retry_waiting and progress.state.waiting)
        ]
        if not any(moved):
            return _StepResult(receipts, by_source, more=False)
        by_source = self.replicator.survey()
        more = any(progress.can_advance for progress in by_source.values())
        return _StepResult(receipts, by_source, more)


def _positions(by_source: dict[str, Progress]) -> list[tuple[int, int]]:
    return [(progress.sequence, progress.state.serial) for progress in by_source.values()]
