"""Fetches a few objects for the reactor, without a thread."""

from collections import deque
from collections.abc import Sequence

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReadDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from irrmirror.errors import IrrmirrorError
from irrmirror.net.threads import Reactor, Threads
from irrmirror.store.database import Database
from irrmirror.store.pipeline import Pipeline
from irrmirror.store.search import Found, Wanted

MOST_OBJECTS = 100  # in one request
_MOST_SENT = 32  # unanswered requests; so many fit into the socket's buffer
_PATIENCE = 1.0  # seconds without any answer
_RETRY_AFTER = 1.0


@implementer(IReadDescriptor)
class Fetcher:
    """A short cut to the database, which declines whenever anything is unusual.

    The caller then takes the ordinary way, on a thread, which knows how to wait and to retry.
    """

    def __init__(self, reactor: Reactor, database: Database) -> None:
        self._reactor = reactor
        self._database = database
        self._connector = Threads(reactor, "fetcher", 1)
        self._pipeline: Pipeline | None = None
        self._connects_after = 0.0
        self._waiting: deque[Deferred[list[Found] | None]] = deque()
        self._unsent: deque[Sequence[Wanted]] = deque()  # of the last ones in `_waiting`
        self._answers = 0  # ever received
        self._is_watched = self._is_stopped = False

    def is_ready(self) -> bool:
        """Whether it can take a request now. If it has no connection, it begins to make one."""
        if self._pipeline is None and self._reactor.seconds() >= self._connects_after:
            self._connects_after = float("inf")
            Deferred.fromCoroutine(self._connect())
        return self._pipeline is not None

    async def fetch(self, wanted: Sequence[Wanted]) -> list[Found] | None:
        """Return the newest versions of those objects that exist, or None to decline."""
        if not wanted:
            return []
        if self._pipeline is None or len(wanted) > MOST_OBJECTS:
            return None
        answer: Deferred[list[Found] | None] = Deferred()
        self._waiting.append(answer)
        self._unsent.append(wanted)
        if not self._is_watched:
            self._is_watched = True
            self._reactor.callLater(_PATIENCE, self._check_progress, self._answers)
        self._send_more()
        return await answer

    def stop(self) -> None:
        self._is_stopped = True
        self._disconnect()
        self._connector.stop(0.1)

    def fileno(self) -> int:
        return self._pipeline.fileno() if self._pipeline else -1

    def logPrefix(self) -> str:
        return "fetcher"

    def doRead(self) -> None:
        """Hand out the answers that have arrived."""
        try:
            answers = list(self._pipeline.receive()) if self._pipeline else []
        except IrrmirrorError:
            self._disconnect()
            return
        self._answers += len(answers)
        answered = [(self._waiting.popleft(), rows) for rows in answers]
        self._send_more()
        for request, rows in answered:
            request.callback(rows)

    def connectionLost(self, reason: Failure) -> None:
        self._disconnect()

    def _send_more(self) -> None:
        while self._pipeline and self._unsent:
            if len(self._waiting) - len(self._unsent) >= _MOST_SENT:
                return
            try:
                self._pipeline.send(self._unsent.popleft())
            except IrrmirrorError:
                self._disconnect()

    async def _connect(self) -> None:
        try:
            self._pipeline = await self._connector.run(lambda: Pipeline(self._database))
        except (IrrmirrorError, OSError):
            self._disconnect()
            return
        if self._is_stopped:
            self._disconnect()
        else:
            self._reactor.addReader(self)

    def _check_progress(self, answers_before: int) -> None:
        """Give up on a database that has been silent since the last check."""
        self._is_watched = bool(self._waiting) and self._answers > answers_before
        if self._is_watched:
            self._reactor.callLater(_PATIENCE, self._check_progress, self._answers)
        elif self._waiting:
            self._disconnect()

    def _disconnect(self) -> None:
        if self._pipeline:
            self._reactor.removeReader(self)
            self._pipeline.close()
        self._pipeline = None
        pause = float("inf") if self._is_stopped else _RETRY_AFTER
        self._connects_after = self._reactor.seconds() + pause
        self._unsent.clear()
        waiting, self._waiting = self._waiting, deque()
        for request in waiting:
            request.callback(None)
