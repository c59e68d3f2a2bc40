"""What we send to one peer: the flood, answers to its requests, and heartbeats.

Nothing is queued but positions in the log, so a peer that reads slowly or never costs one page.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from irrmirror.replication.service import ReplicationService
from irrmirror.wire import transfer
from irrmirror.wire.events import (
    CommitRequest,
    CommitResponse,
    Heartbeat,
    Request,
    Response,
    TransferMethod,
)
from irrmirror.wire.values import MAX_SEQUENCE
from irrmirror.wire.writers import write

_MAX_REMEMBERED = 20_000  # beyond that, a peer may get back what it sent


@dataclass(slots=True)
class _Answer:
    """A peer's request, and the sequence numbers that are still to be sent for it."""

    request: Request
    next: int
    last: int


@dataclass(slots=True, eq=False)
class _Cursor:
    """How far one peer has been sent one source's log."""

    source: str
    flooded: int  # the sequence number that the flood has reached
    from_peer: set[int] = field(default_factory=set)  # later ones that the peer itself has sent us
    answers: deque[_Answer] = field(default_factory=deque)
    heartbeat: Heartbeat | None = None  # the last one that the peer is known to have


@implementer(IPushProducer)
class Feed:
    """Sends one peer new transactions and the answers to its requests, a page at a time.

    Twisted pauses it while the socket takes no more data.
    """

    def __init__(
        self,
        service: ReplicationService,
        method: TransferMethod,
        send: Callable[[bytes], None],
        on_idle: Callable[[], None],
    ) -> None:
        self._service = service
        self._method = method
        self._send = send
        self._on_idle = on_idle
        self._cursors: dict[str, _Cursor] = {}
        self._turns: deque[_Cursor] = deque()
        self._heartbeats: deque[Heartbeat] = deque(maxlen=64)
        self._control_messages: deque[Response | CommitRequest | CommitResponse] = deque()
        self._running = self._paused = self._stopped = False

    @property
    def unanswered(self) -> int:
        """How many answers to the peer's requests have yet to be sent."""
        replies = sum(not isinstance(message, CommitRequest) for message in self._control_messages)
        return replies + sum(len(cursor.answers) for cursor in self._turns)

    @property
    def idle(self) -> bool:
        return not (self._running or self._paused)

    def carry(self, names: Iterable[str]) -> None:
        """Set the sources to flood from now on. A new one starts at its present sequence number."""
        progress, known = self._service.progress, self._cursors
        self._cursors = {
            name: known.get(name) or _Cursor(name, progress[name].sequence) for name in names
        }
        self._turns = deque(self._cursors.values())

    def came_from_peer(self, source: str, sequence: int) -> None:
        """Note that the peer has sent us this transaction, so that it is not flooded back."""
        cursor = self._cursors.get(source)
        if cursor and sequence > cursor.flooded and len(cursor.from_peer) < _MAX_REMEMBERED:
            cursor.from_peer.add(sequence)

    def pass_on(self, heartbeat: Heartbeat, is_sender: bool) -> None:
        """Queue a heartbeat for the peer, unless the peer is the one that has sent it."""
        if cursor := self._cursors.get(heartbeat.source):
            cursor.heartbeat = heartbeat
            if not is_sender:
                self._heartbeats.append(heartbeat)

    def say(self, message: Response | CommitRequest | CommitResponse) -> None:
        """Send a meta-object after the next page of the flood, when the peer takes data."""
        if not isinstance(message, CommitRequest) or len(self._control_messages) < _MAX_REMEMBERED:
            self._control_messages.append(message)
        self.wake()

    def answer(self, request: Request) -> None:
        """Queue the requested transactions, and then the response (RFC 2769 §7.3.1)."""
        if request.source not in self._cursors:
            self.say(Response(request))
            return
        end = MAX_SEQUENCE if request.end is None else request.end
        last = min(end, self._service.progress[request.source].sequence)
        self._cursors[request.source].answers.append(_Answer(request, request.begin or 1, last))
        self.wake()

    def wake(self) -> None:
        """Start sending whatever is due, unless the feed is running, paused or stopped."""
        if not (self._running or self._paused or self._stopped):
            self._running = True
            Deferred.fromCoroutine(self._run())

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self.wake()

    def stopProducing(self) -> None:
        self._stopped = True

    async def _run(self) -> None:
        try:
            while not (self._paused or self._stopped):
                # Sources take turns, since the peer may need one to check another.
                busy = next(filter(self._has_work, self._turns), None)
                if busy:
                    self._turns.remove(busy)
                    self._turns.append(busy)
                    await self._serve(busy)
                for waiting in (self._heartbeats, self._control_messages):
                    while waiting:
                        self._send(write(waiting.popleft()))
                if busy is None:
                    break
        finally:
            self._running = False
        if self.idle:
            self._on_idle()

    def _has_work(self, cursor: _Cursor) -> bool:
        """Move the cursor past what the peer has sent us, and return whether anything is due."""
        position = self._service.progress[cursor.source].sequence
        cursor.flooded = min(cursor.flooded, position)  # an operator can replace a source
        while cursor.flooded < position and cursor.flooded + 1 in cursor.from_peer:
            cursor.flooded += 1
            cursor.from_peer.remove(cursor.flooded)
        return bool(cursor.answers) or cursor.flooded < position

    async def _serve(self, cursor: _Cursor) -> None:
        """Send one page of an answer or of the flood, or the response that ends an answer."""
        position = self._service.progress[cursor.source].sequence
        answer = cursor.answers[0] if cursor.answers else None
        if answer and answer.next > answer.last:
            self._finish_answer(cursor, cursor.answers.popleft().request)
        elif answer and (answer.next <= cursor.flooded + 1 or cursor.flooded == position):
            reached = await self._send_page(cursor, answer.next, answer.last, asked_for=True)
            answer.next = reached + 1
        else:  # the flood comes first as far as needed to keep to sequence order
            last = min(answer.next - 1, position) if answer else position
            await self._send_page(cursor, cursor.flooded + 1, last, asked_for=False)

    def _finish_answer(self, cursor: _Cursor, request: Request) -> None:
        """Send the response that ends an answer.

        A peer that has just caught up is first sent the repository's last heartbeat.
        """
        heartbeat = self._service.progress[cursor.source].state.heartbeat
        if request.end is None and heartbeat and heartbeat != cursor.heartbeat:
            cursor.heartbeat = heartbeat
            self._send(write(heartbeat))
        self._send(write(Response(request)))

    async def _send_page(self, cursor: _Cursor, first: int, last: int, asked_for: bool) -> int:
        """Send one page of the log, and return the sequence number that it has reached."""
        page = await self._service.read(partial(self._frames, cursor.source, first, last))
        self._send(
            b"".join(
                frame for sequence, frame in page if asked_for or sequence not in cursor.from_peer
            )
        )
        reached = page[-1][0] if page else last
        if reached > cursor.flooded:
            cursor.flooded = reached
            cursor.from_peer = {sequence for sequence in cursor.from_peer if sequence > reached}
        return reached

    def _frames(self, source: str, first: int, last: int) -> list[tuple[int, bytes]]:
        """Return one page of the log as sequence numbers and frames. It blocks."""
        page = self._service.log_page(source, first, last)
        # An entry has no text if it is from before the source was given a gateway.
        return [
            (sequence, write(transfer.encode(text, self._method)) if text else b"")
            for sequence, text in page
        ]
