"""The socket in the state folder, on which commands such as `status` ask the node to run them.

Declining is always safe, since the command then does the work itself. So the node never waits for
things to get better: it declines if it is busy, or if its answer could differ from the command's.
"""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from twisted.internet import unix
from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError
from twisted.internet.protocol import Factory
from twisted.internet.task import LoopingCall
from twisted.protocols.basic import LineOnlyReceiver
from twisted.protocols.policies import TimeoutMixin
from twisted.python.failure import Failure

from irrmirror import __version__
from irrmirror.command_socket import NAME, Answer, Request, identity, socket_path
from irrmirror.errors import IrrmirrorError, printable
from irrmirror.net.threads import Reactor, Threads
from irrmirror.query.service import QueryService
from irrmirror.settings import load_settings
from irrmirror.store import presence

logger = logging.getLogger(__name__)

RunCommand = Callable[[Request, QueryService], Answer]

_MOST_AT_ONCE = 4
_KEEP_ALIVE_SECONDS = 0.5
_CLIENT_SECONDS = 60  # to send its request, and again to read the answer


class CommandServer(Factory):
    """Listens on the socket, and runs each command on a thread."""

    noisy = False

    def __init__(self, reactor: Reactor, queries: QueryService, run_command: RunCommand) -> None:
        self.reactor = reactor
        self._queries = queries
        self._run_command = run_command
        self._threads = Threads(reactor, "command", _MOST_AT_ONCE)
        self._running = 0

    def listen(self, state_dir: Path, cleanup: ExitStack) -> None:
        """Open the socket to our own user alone. A node that cannot do so serves without it.

        The caller holds the `ServeLock`, so a socket that is there already is a dead node's.
        """
        cleanup.callback(self._threads.stop, 0.1)
        try:
            path = cleanup.enter_context(socket_path(state_dir))
            path.unlink(missing_ok=True)
            factory: Any = self  # mypy cannot follow zope interfaces
            _Port(os.fsencode(path), factory, mode=0o600, reactor=self.reactor).startListening()
        except (CannotListenError, OSError) as error:
            cause = error.socketError if isinstance(error, CannotListenError) else error
            logger.warning(
                "commands will be slower, as we cannot listen on %s: %s",
                state_dir / NAME,
                cause.strerror or cause,
            )

    def buildProtocol(self, addr: object) -> "_Connection":
        return _Connection(self)

    async def answer(self, line: bytes, on_start: Callable[[], None]) -> bytes:
        """Return the answer to a request, or no bytes to decline it.

        `on_start` is called once the database has answered and the command begins.
        """
        self._running += 1
        try:
            if self._running > _MOST_AT_ONCE:
                raise IrrmirrorError("the node is busy with other commands")
            request = _read_request(line)
            await self._threads.run(partial(self._check, request))
            on_start()
            answer = await self._threads.run(
                lambda: self._run_command(request, self._queries).encode()
            )
        except (IrrmirrorError, OSError) as error:
            logger.debug("declined a command: %s", printable(str(error)))
            return b""
        except Exception:
            logger.exception("a command has failed in the node")
            return b""
        finally:
            self._running -= 1
        logger.debug("answered the command %s", request.arguments[0])
        return answer

    def _check(self, request: Request) -> None:
        """Raise unless the node has the command's settings, and its database. Blocks."""
        settings, database = self._queries.catalog.settings, self._queries.catalog.database
        if request.settings_file != identity(settings.path):
            raise IrrmirrorError("it has another settings file")
        # Equality overlooks the order of the sources, and `repr` leaves secrets out.
        if (in_file := load_settings(settings.path)) != settings or repr(in_file) != repr(settings):
            raise IrrmirrorError("the settings have changed since the node read them")
        with database.reading() as connection:
            # For a moment after a start or an outage, `status` would say that no node runs.
            if presence.running_peers(connection) is None and not database.is_standby:
                raise IrrmirrorError("the database does not know of the node yet")


def _read_request(line: bytes) -> Request:
    try:
        request = Request.decode(line)
    except (RecursionError, TypeError, ValueError):
        raise IrrmirrorError("its request cannot be read") from None
    if request.version != __version__:
        raise IrrmirrorError("it is of another version")
    return request


class _Connection(LineOnlyReceiver, TimeoutMixin):
    """Reads one request, shows that the node is alive while it works, and sends the answer."""

    delimiter = b"\n"
    MAX_LENGTH = 64 << 10
    transport: Any

    def __init__(self, server: CommandServer) -> None:
        self._server = server
        self._has_asked = False
        self._is_open = True
        self._keep_alive = LoopingCall(lambda: self.transport.write(b"\n"))
        self._keep_alive.clock = server.reactor

    def connectionMade(self) -> None:
        self.setTimeout(_CLIENT_SECONDS)

    def connectionLost(self, reason: object = None) -> None:
        self._is_open = False
        self.setTimeout(None)

    def timeoutConnection(self) -> None:
        self.transport.abortConnection()

    def lineReceived(self, line: bytes) -> None:
        if not self._has_asked:
            self._has_asked = True
            Deferred.fromCoroutine(self._answer(line))

    async def _answer(self, line: bytes) -> None:
        self.setTimeout(None)
        answer = await self._server.answer(line, self._start_keep_alive)
        if self._keep_alive.running:
            self._keep_alive.stop()
        if self._is_open:
            self.setTimeout(_CLIENT_SECONDS)
            self.transport.write(answer)
            self.transport.loseConnection()

    def _start_keep_alive(self) -> None:
        self._keep_alive.start(_KEEP_ALIVE_SECONDS)


class _Port(unix.Port):
    """A listening socket, whose file may have been removed by the time that it closes."""

    def connectionLost(self, reason: Failure) -> None:
        with suppress(FileNotFoundError):
            super().connectionLost(reason)
