"""One whois client. Its queries are answered in order, and only as fast as it reads."""

import logging
from collections.abc import Coroutine
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from irrmirror.dialect.replies import Reply
from irrmirror.dialect.service import WhoisService
from irrmirror.dialect.session import Session
from irrmirror.net.connections import SLOWEST_BYTES_PER_SECOND, Budget, GuardedConnection
from irrmirror.net.threads import sleep
from irrmirror.query.errors import NotReadyError
from irrmirror.whois.lines import LineDecoder
from irrmirror.whois.nrtm3_server import Nrtm3Server, is_for_mirrors

logger = logging.getLogger(__name__)

MAX_UNREAD_BYTES = 256 << 20
_QUERIES_PER_TURN = 200


class Backlog:
    """Counts the bytes of answers that clients have yet to read.

    Past the limit, the client that has been behind for longest is dropped.
    """

    def __init__(self) -> None:
        self._sizes: dict[WhoisConnection, int] = {}
        self._total = 0

    def add(self, connection: "WhoisConnection", size: int) -> None:
        """Count an unread answer. This may drop connections, including this one."""
        self._sizes[connection] = self._sizes.get(connection, 0) + size
        self._total += size
        while self._total > MAX_UNREAD_BYTES:
            oldest = next(iter(self._sizes))
            oldest.drop("too many answers are unread, and its is the oldest")

    def remove(self, connection: "WhoisConnection") -> None:
        self._total -= self._sizes.pop(connection, 0)


@implementer(IPushProducer)
class WhoisConnection(GuardedConnection):
    """Reads a client's queries and writes their answers, one query at a time.

    Twisted calls `pauseProducing` when the client falls behind with reading, and `resumeProducing`
    when it has caught up. No further query is answered in between.
    """

    linger_seconds = 60  # the end of an answer may still be on its way

    def __init__(
        self,
        name: str,
        session: Session,
        whois: WhoisService,
        nrtm3_server: Nrtm3Server,
        budget: Budget,
        backlog: Backlog,
    ) -> None:
        super().__init__(budget, name, LineDecoder())
        self._session = session
        self._whois = whois
        self._nrtm3_server = nrtm3_server
        self._backlog = backlog
        self._patience = budget.message_timeout
        self._drained: Deferred[None] | None = None  # set while the client is behind with reading
        self._query_count = 0
        self._has_unsent_data = False
        self._deadline: Any = None

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self, True)
        self._expect_a_query()

    def is_full(self) -> bool:
        """Whether a query is still being answered, so that the next one has to wait."""
        return self.queued > 0

    def wants_input(self) -> bool:
        """Whether to go on reading from the socket.

        Reading stops only once more input is waiting. Most clients are silent until they are
        answered, so this spares two system calls.
        """
        return not (self.is_full() and self.buffered_bytes)

    def read_events(self, arrived: int = 0) -> None:
        super().read_events(arrived)
        self._send_now()

    def on_event(self, line: str) -> None:
        """Answer one query: at once if it is quick, or else in the background."""
        self._query_count += 1
        if is_for_mirrors(line):
            self._defer(self._serve_nrtm3(line))
        elif self._query_count % _QUERIES_PER_TURN == 0:  # let other clients have a turn
            self._defer(self._answer_after_others(line))
        elif reply := self._whois.answer_at_once(self._session, line):
            self._write(reply.on_wire())
            if self._drained:
                self._defer(self._wait_until_drained())
            else:
                self._expect_a_query()
        else:
            self._defer(self._answer(line))

    def refuse(self, why: str) -> None:
        """Tell the client what is wrong with its input, and close the connection."""
        self.send(Reply.error(why).on_wire())
        super().refuse(why)

    def drop(self, why: str) -> None:
        """Cut the connection at once, and discard what the client has not read."""
        logger.info("whois client %s is dropped: %s", self.name, why)
        self.close(why)
        self.transport.abortConnection()

    def on_closed(self, why: str) -> None:
        self._clear_deadline()
        self.reactor.callLater(0, self.resumeProducing)
        self._backlog.remove(self)

    def pauseProducing(self) -> None:
        self._drained = self._drained or Deferred()

    def resumeProducing(self) -> None:
        drained, self._drained = self._drained, None
        if drained:
            self._clear_deadline()
            self._backlog.remove(self)
            drained.callback(None)

    def stopProducing(self) -> None:
        """Do nothing. The connection is lost, which `on_closed` deals with."""

    def _defer(self, work: Coroutine[Any, Any, None]) -> None:
        """Start `work`, and take no further query until it has finished."""
        self.enqueued()
        Deferred.fromCoroutine(self._run_deferred(work))

    async def _run_deferred(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Exception:
            logger.exception("a query of %s could not be answered", self.name)
            self.close("irrmirror itself has failed")
        self._expect_a_query()
        self.dequeued()

    async def _answer_after_others(self, line: str) -> None:
        await sleep(self.reactor, 0)
        await self._answer(line)

    async def _answer(self, line: str) -> None:
        try:
            reply = await self._whois.answer(self._session, line, self._patience)
        except NotReadyError as error:
            # bgpq4 takes an `F` for an empty answer, and goes on to print an empty filter.
            if not line.startswith("!"):
                self.send(Reply.error(str(error), ripe=True).on_wire())
            self.close(str(error))
            return
        self._write(reply.on_wire())
        del reply  # it can be large, and the client may be slow to read
        self._send_now()
        await self._wait_until_drained()

    async def _serve_nrtm3(self, line: str) -> None:
        await sleep(self.reactor, 0)  # lets the other connections have their turn
        if "-k" in line.split():
            self._session.is_persistent = True
        async for piece in self._nrtm3_server.answer(line, self._session.may_mirror):
            self._write(piece)
            await self._wait_until_drained()
            if not self.is_open:
                return

    def _write(self, data: bytes) -> None:
        """Send data. If the client is behind with reading, give it a deadline to catch up."""
        self.send(data)
        self._has_unsent_data = True
        if self._drained and self.is_open:
            self._clear_deadline()
            seconds = self._patience + len(data) / SLOWEST_BYTES_PER_SECOND
            self._deadline = self.reactor.callLater(seconds, self.drop, "it does not read")
            self._backlog.add(self, len(data))

    def _send_now(self) -> None:
        """Write to the socket now, where Twisted would wait for its next turn.

        A failure can be ignored here: Twisted's own write will fail too, and deal with it.
        """
        if self._has_unsent_data and self.is_open and not self._drained:
            self._has_unsent_data = False
            self.transport.doWrite()

    async def _wait_until_drained(self) -> None:
        if self._drained and self.is_open:
            await self._drained

    def _expect_a_query(self) -> None:
        """Close the connection if the client is done, or else restart its idle timer."""
        if self._session.has_quit or (self._query_count and not self._session.is_persistent):
            self.close("it has had its answer")
        elif self._deadline is not None and self._deadline.active():
            self._deadline.reset(self._session.timeout)
        elif self.is_open:
            self._deadline = self.reactor.callLater(self._session.timeout, self._on_idle)

    def _on_idle(self) -> None:
        if not self.queued:  # otherwise the timer restarts after the answer
            self.close("it is idle")

    def _clear_deadline(self) -> None:
        if self._deadline is not None and self._deadline.active():
            self._deadline.cancel()
        self._deadline = None
