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
    """The answers that clients have yet to read. Past the limit, the longest-standing one goes."""

    def __init__(self) -> None:
        self._sizes: dict[WhoisConnection, int] = {}
        self._total = 0

    def add(self, connection: "WhoisConnection", size: int) -> None:
        self._sizes[connection] = self._sizes.get(connection, 0) + size
        self._total += size
        while self._total > MAX_UNREAD_BYTES:
            next(iter(self._sizes)).drop("too many answers are unread, and its is the oldest")

    def remove(self, connection: "WhoisConnection") -> None:
        self._total -= self._sizes.pop(connection, 0)


@implementer(IPushProducer)
class WhoisConnection(GuardedConnection):
    linger_seconds = 60  # the end of an answer may still be on its way

    def __init__(
        self,
        name: str,
        session: Session,
        whois: WhoisService,
        mirroring: Nrtm3Server,
        budget: Budget,
        backlog: Backlog,
    ) -> None:
        super().__init__(budget, name, LineDecoder())
        self._session = session
        self._whois = whois
        self._mirroring = mirroring
        self._backlog = backlog
        self._patience = budget.message_timeout
        self._drained: Deferred[None] | None = None  # set while the client is behind with reading
        self._answered = 0
        self._has_written = False
        self._deadline: Any = None

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self, True)
        self._expect_a_query()

    def is_full(self) -> bool:
        return self.queued > 0

    def wants_input(self) -> bool:
        """Most clients are silent until they are answered, which spares two system calls."""
        return not (self.is_full() and self.buffered_bytes)

    def read_events(self, arrived: int = 0) -> None:
        super().read_events(arrived)
        self._send_now()

    def on_event(self, line: str) -> None:
        self._answered += 1
        if is_for_mirrors(line):
            self._later(self._mirror(line))
        elif not self._answered % _QUERIES_PER_TURN:
            self._later(self._answer_after_others(line))
        elif reply := self._whois.answer_at_once(self._session, line):
            self._write(reply.on_wire())
            if self._drained:
                self._later(self._flush())
            else:
                self._expect_a_query()
        else:
            self._later(self._answer(line))

    def refuse(self, why: str) -> None:
        self.send(Reply.error(why).on_wire())
        super().refuse(why)

    def drop(self, why: str) -> None:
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
        """The connection is lost, which `on_closed` deals with."""

    def _later(self, work: Coroutine[Any, Any, None]) -> None:
        self.enqueued()
        Deferred.fromCoroutine(self._in_its_turn(work))

    async def _in_its_turn(self, work: Coroutine[Any, Any, None]) -> None:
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
        del reply
        self._send_now()
        await self._flush()

    async def _mirror(self, line: str) -> None:
        await sleep(self.reactor, 0)  # lets the other connections have their turn
        self._session.is_persistent |= "-k" in line.split()
        async for piece in self._mirroring.answer(line, self._session.may_mirror):
            self._write(piece)
            await self._flush()
            if not self.is_open:
                return

    def _write(self, data: bytes) -> None:
        self.send(data)
        self._has_written = True
        if self._drained and self.is_open:
            self._clear_deadline()
            seconds = self._patience + len(data) / SLOWEST_BYTES_PER_SECOND
            self._deadline = self.reactor.callLater(seconds, self.drop, "it does not read")
            self._backlog.add(self, len(data))

    def _send_now(self) -> None:
        """Twisted would wait for its next turn. If this fails, so will that, and be dealt with."""
        if self._has_written and self.is_open and not self._drained:
            self._has_written = False
            self.transport.doWrite()

    async def _flush(self) -> None:
        if self._drained and self.is_open:
            await self._drained

    def _expect_a_query(self) -> None:
        if self._session.has_quit or (self._answered and not self._session.is_persistent):
            self.close("it has had its answer")
        elif self._deadline is not None and self._deadline.active():
            self._deadline.reset(self._session.timeout)
        elif self.is_open:
            self._deadline = self.reactor.callLater(self._session.timeout, self._on_idle)

    def _on_idle(self) -> None:
        if not self.queued:  # or the time is counted afresh from the answer
            self.close("it is idle")

    def _clear_deadline(self) -> None:
        if self._deadline is not None and self._deadline.active():
            self._deadline.cancel()
        self._deadline = None
