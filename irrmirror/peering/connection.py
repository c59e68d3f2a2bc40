"""One connection with a peer, whichever side opened it. A fault on it affects no other."""

import logging
from collections import deque
from typing import Protocol

from twisted.internet.defer import Deferred

from irrmirror.net.connections import Budget, GuardedConnection
from irrmirror.peering.flooding import Feed
from irrmirror.replication.admission import Dropped, Genuine
from irrmirror.replication.batches import BATCH_COUNT, Receipt
from irrmirror.replication.service import Message, ReplicationService
from irrmirror.wire.events import (
    CommitRequest,
    CommitResponse,
    Event,
    Heartbeat,
    Request,
    Response,
    TransferMethod,
    Transmission,
)
from irrmirror.wire.framing import Decoder
from irrmirror.wire.values import FramingError
from irrmirror.wire.writers import write

logger = logging.getLogger(__name__)

# Three batches: the writer has one, the worker has the next, and the third is being read.
FIRST_WINDOW, WIDEST_WINDOW = 16, 3 * BATCH_COUNT
MAX_QUEUED_BYTES = 4 << 20
MAX_UNANSWERED_REQUESTS = 1000


class CommitHandler(Protocol):
    """What a connection needs of the commit protocol."""

    def on_request(self, connection: "Connection", request: CommitRequest) -> None: ...

    def on_response(self, connection: "Connection", response: CommitResponse) -> None: ...

    def owes(self, connection: "Connection") -> int: ...


class Owner(Protocol):
    """What a connection needs of the mesh that it belongs to."""

    budget: Budget
    service: ReplicationService

    @property
    def commits(self) -> CommitHandler: ...

    def add(self, connection: "Connection") -> None: ...

    def remove(self, connection: "Connection", why: str) -> None: ...

    def heard_of(self, source: str, connection: "Connection") -> None: ...

    def pass_on(self, heartbeat: Heartbeat, sender: "Connection") -> None: ...


class Connection(GuardedConnection):
    """Reads a peer's messages, queues them for replication, and acts on their receipts.

    Its `feed` sends our transactions, heartbeats and answers to the peer.
    """

    def __init__(self, mesh: Owner, name: str, method: TransferMethod, dialled: bool) -> None:
        super().__init__(mesh.budget, name, Decoder())
        self.dialled = dialled
        self.has_answered = self.sent_bad_frame = False
        self.has_shown: dict[str, int] = {}  # the highest genuine transaction of each source
        self.feed = Feed(mesh.service, method, self.send, self.close_if_finished)
        self._mesh = mesh
        self._dropped = 0
        # How many messages the peer may have in the queue. Each message raises this, and a forgery
        # sets it back to 1. So a forger gets one place in each batch, and honest peers the rest.
        self._window = FIRST_WINDOW
        self._awaited: deque[tuple[Request, Deferred[bool]]] = deque()

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self.feed, streaming=True)
        self._mesh.add(self)

    def request(self, request: Request) -> Deferred[bool]:
        """Send a transaction-request, and return a Deferred that says whether it was answered.

        It fires with True once the response and everything before it are processed, and with False
        if no response will come.
        """
        response: Deferred[bool] = Deferred()
        if not self.is_open:
            response.callback(False)
            return response
        if len(self._awaited) >= MAX_UNANSWERED_REQUESTS:
            self._give_up_oldest_request()
        self._awaited.append((request, response))
        self.send(write(request))
        return response

    def is_full(self) -> bool:
        return (
            self.queued >= self._window
            or self.queued_bytes >= MAX_QUEUED_BYTES
            or super().is_full()
        )

    def has_more_to_say(self) -> bool:
        return self.queued > 0 or not self.feed.idle or self._mesh.commits.owes(self) > 0

    def on_closed(self, why: str) -> None:
        self.feed.stopProducing()
        self._mesh.remove(self, why)
        # Responses that have been read are still on their way through the queue.
        self._mesh.service.settled().addCallback(lambda _: self._give_up_waiting())

    def on_event(self, event: Event) -> None:
        """Pass one message from the peer on to replication, the commit protocol or the feed."""
        if isinstance(event, Transmission | Heartbeat):
            self.enqueued(_size(event))
            self._mesh.service.submit(event, self)
        elif isinstance(event, CommitResponse):
            self._mesh.commits.on_response(self, event)
        elif isinstance(event, Request | Response | CommitRequest):
            # It is handled only after the transactions that came before it.
            self.enqueued()
            self._mesh.service.settled().addCallback(lambda _: self._handle_in_turn(event))

    def on_receipt(self, message: Message, receipt: Receipt) -> None:
        """Act on what replication has made of a message, and free its place in the queue."""
        self._window = min(self._window + 1, WIDEST_WINDOW)
        match receipt:
            case Genuine(source, sequence):
                self.has_shown[source] = max(sequence, self.has_shown.get(source, 0))
                self.feed.came_from_peer(source, sequence)
                self._mesh.heard_of(source, self)
            case Heartbeat():
                self._mesh.pass_on(receipt, self)
            case Dropped(reason, suspect):
                if suspect:
                    self._window = 1
                self._dropped += 1
                if self._dropped <= 10 or self._dropped % 1000 == 0:
                    logger.warning("%s: dropped %s (%d so far)", self.name, reason, self._dropped)
            case FramingError():
                self.sent_bad_frame = True
                self.refuse(str(receipt))
        self.dequeued(_size(message))

    def _handle_in_turn(self, event: Request | Response | CommitRequest) -> None:
        if isinstance(event, Response):
            self._on_response(event.request)
        elif self.feed.unanswered + self._mesh.commits.owes(self) >= MAX_UNANSWERED_REQUESTS:
            self.refuse(f"it has more than {MAX_UNANSWERED_REQUESTS} requests outstanding")
        elif isinstance(event, Request):
            self.feed.answer(event)
        elif self.is_open:
            self._mesh.commits.on_request(self, event)
        self.dequeued()

    def _on_response(self, echoed: Request) -> None:
        """Mark the echoed request as answered, or else our oldest request for the same source."""
        same_source = [
            (request, answered)
            for request, answered in self._awaited
            if request.source == echoed.source
        ]
        exact = [(request, answered) for request, answered in same_source if request == echoed]
        matching = exact or same_source
        if matching:
            request, answered = matching[0]
            self.has_answered = True
            self._awaited.remove((request, answered))
            answered.callback(True)

    def _give_up_waiting(self) -> None:
        while self._awaited:
            self._give_up_oldest_request()

    def _give_up_oldest_request(self) -> None:
        _, answered = self._awaited.popleft()
        answered.callback(False)


def _size(message: Message) -> int:
    return len(message.payload if isinstance(message, Transmission) else message.text)
