"""A connection that cannot claim more than its share of time and memory."""

import logging
import socket
from contextlib import suppress
from typing import Any
from typing import Protocol as Interface

from OpenSSL import SSL
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IHalfCloseableProtocol, IHandshakeListener
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from irrmirror.errors import printable
from irrmirror.net.threads import Reactor
from irrmirror.wire.values import FramingError

logger = logging.getLogger(__name__)

SLOWEST_BYTES_PER_SECOND = 16 << 10
CONGESTED_BYTES = 64 << 20
MAX_RECEIVED_BYTES = 256 << 20  # read on all of a service's connections, and not yet dealt with
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


class Decoding(Interface):
    """What a connection needs of the decoder that turns its bytes into events."""

    @property
    def buffered(self) -> int: ...

    @property
    def mid_message(self) -> bool: ...

    def feed(self, data: bytes) -> None: ...

    def finish(self) -> None: ...

    def discard(self) -> None: ...

    def next_event(self) -> Any: ...


class Budget:
    """Limits the memory that a service's connections use together for received data."""

    def __init__(self, reactor: Reactor, message_timeout: float) -> None:
        self.reactor = reactor
        self.message_timeout = message_timeout
        self._claims: dict[GuardedConnection, int] = {}
        self._total = 0

    @property
    def is_congested(self) -> bool:
        """Whether so much is waiting that connections with queued messages should stop reading."""
        return self._total > CONGESTED_BYTES

    def account(self, connection: "GuardedConnection") -> None:
        """Update what a connection uses.

        If the total is over the limit, close the connection that has the largest unfinished
        message.
        """
        size = connection.buffered_bytes + connection.queued_bytes
        self._total += size - self._claims.pop(connection, 0)
        if size:
            self._claims[connection] = size
        if self._total > MAX_RECEIVED_BYTES and connection.buffered_bytes:
            largest = max(self._claims, key=lambda claimant: claimant.buffered_bytes)
            largest.close("too much is arriving at once, and its unfinished message is the largest")


@implementer(IHalfCloseableProtocol, IHandshakeListener)
class GuardedConnection(Protocol):
    """A connection that reads events for as long as it is not full, and times out slow messages.

    Subclasses say what to do with the events.
    """

    transport: Any
    linger_seconds = 5  # for what is left to write, once it is closed

    def __init__(self, budget: Budget, name: str, decoder: Decoding) -> None:
        self.name = name
        self.is_open = True
        self.closed: Deferred[str] = Deferred()
        self.queued = self.queued_bytes = 0
        self.reactor = budget.reactor
        self._budget = budget
        self._decoder = decoder
        self._reading = True
        self.peer_has_finished = self._in_tls_handshake = False
        self._timer: Any = None
        self._why_closed = ""

    def on_event(self, event: Any) -> None:
        """Handle one message. If it is left for later, call `enqueued` now and `dequeued` then."""

    def on_closed(self, why: str) -> None:
        """Clean up. This is called once, as soon as nothing more will be read or written."""

    def is_full(self) -> bool:
        """Return whether to stop decoding events until some queued ones are done."""
        return self.queued > 0 and self._budget.is_congested

    def wants_input(self) -> bool:
        """Return whether to keep reading from the socket."""
        return not self.is_full()

    def has_more_to_say(self) -> bool:
        """Return whether the peer is still owed an answer, so the connection has to stay open."""
        return self.queued > 0

    @property
    def buffered_bytes(self) -> int:
        return self._decoder.buffered

    def connectionMade(self) -> None:
        tcp = getattr(self.transport, "transport", self.transport)  # beneath TLS, if there is any
        self._in_tls_handshake = tcp is not self.transport
        with suppress(OSError):  # the peer may be gone already
            tcp.setTcpNoDelay(True)
            tcp.setTcpKeepAlive(True)
            for name, value in _KEEPALIVE.items():
                if option := getattr(socket, name, None):
                    tcp.getHandle().setsockopt(socket.IPPROTO_TCP, option, value)
        self._update_message_timer(0)

    def handshakeCompleted(self) -> None:
        self._in_tls_handshake = False
        if self.is_open:
            self._cancel_timer()

    def dataReceived(self, data: bytes) -> None:
        if self.is_open:
            self._decoder.feed(data)
            self.read_events(len(data))

    def readConnectionLost(self) -> None:
        """Read the last events of a peer that has stopped sending. It still gets its answers."""
        self.peer_has_finished = True
        self._decoder.finish()
        self.read_events()

    def writeConnectionLost(self) -> None:
        self.close("it no longer takes data")

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self._in_tls_handshake or isinstance(reason.value, SSL.Error):
            self._mark_closed(f"TLS failed: {printable(str(reason.value))}")
        else:
            self._mark_closed("the peer closed the connection")
        self._cancel_timer()
        self.closed.callback(self._why_closed)

    def send(self, data: bytes) -> None:
        if self.is_open and data:
            self.transport.write(data)

    def close(self, why: str) -> None:
        """Close the connection. What is left to write gets `linger_seconds` to go out."""
        if self.is_open:
            self._mark_closed(why)
            self.transport.unregisterProducer()
            self.transport.loseConnection()
            self._cancel_timer()
            self._timer = self.reactor.callLater(
                self.linger_seconds, self.transport.abortConnection
            )

    def refuse(self, why: str) -> None:
        """Log that the peer has sent bad input, and close the connection."""
        if self.is_open:
            logger.warning("%s sent bad input: %s", self.name, why)
            self.close(why)

    def close_if_finished(self) -> None:
        """Close the connection if the peer has stopped sending and has had all its answers."""
        if self.peer_has_finished and not self.has_more_to_say():
            self.close("the peer closed the connection")

    def enqueued(self, size: int = 0) -> None:
        """Count a message of `size` bytes that now waits to be processed."""
        self.queued += 1
        self.queued_bytes += size

    def dequeued(self, size: int = 0) -> None:
        """Count a queued message as done, and go on reading if that was paused."""
        self.queued -= 1
        self.queued_bytes -= size
        self._budget.account(self)
        if self.peer_has_finished or not self._reading:
            self.read_events()

    def read_events(self, arrived: int = 0) -> None:
        """Hand complete messages to `on_event` while there is room, then pause or resume reading.

        `arrived` is the number of bytes that have just come in.
        """
        try:
            while self.is_open and not self.is_full():
                event = self._decoder.next_event()
                if not event:
                    break
                self._cancel_timer()
                self.on_event(event)
        except FramingError as error:
            self.refuse(str(error))
        if self.is_open:
            self._set_reading(self.wants_input())
            self._update_message_timer(arrived)
            self._budget.account(self)
            if self._reading:
                self.close_if_finished()

    def _mark_closed(self, why: str) -> None:
        if self.is_open:
            self.is_open, self._why_closed = False, why
            self._decoder.discard()
            self._budget.account(self)
            self.on_closed(why)

    def _set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self.peer_has_finished:
            if reading:
                self.transport.resumeProducing()
            else:
                self.transport.pauseProducing()
        self._reading = reading

    def _update_message_timer(self, arrived: int) -> None:
        """Start, extend or cancel the timer that refuses a message that arrives too slowly.

        A message has `message_timeout` to arrive, and more for as long as it keeps up speed.
        """
        timeout = self._budget.message_timeout
        if not (self._reading and (self._decoder.mid_message or self._in_tls_handshake)):
            self._cancel_timer()
        elif self._timer is None:
            why = "a message is arriving too slowly (see message_timeout)"
            self._timer = self.reactor.callLater(timeout, self.refuse, why)
        else:
            left = self._timer.getTime() - self.reactor.seconds()
            self._timer.reset(max(0, min(timeout, left + arrived / SLOWEST_BYTES_PER_SECOND)))

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
        self._timer = None
