"""Runs a node on the reactor: signals, limits, and what systemd wants to hear."""

import logging
import os
import resource
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ReactorNotRunning
from twisted.logger import STDLibLogObserver, globalLogBeginner
from twisted.python.failure import Failure

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.net.threads import Reactor
from irrmirror.node.assembly import Node
from irrmirror.node.command_server import CommandServer, RunCommand
from irrmirror.node.memory import keep_memory_low
from irrmirror.node.parts import Task
from irrmirror.replication.opening import open_replicator
from irrmirror.settings import Settings
from irrmirror.store.serve_lock import ServeLock

logger = logging.getLogger(__name__)

# How long a busy thread may keep the others waiting. The reactor waits so long after each system
# call, which with Python's usual 5 ms would slow a small query to tens of milliseconds.
_SECONDS_PER_TURN = 0.0005


def serve(
    settings: Settings, on_reload: Callable[[Settings], None], run_command: RunCommand
) -> None:
    """Run a node until a signal stops it. After each reload, call `on_reload`.

    `run_command` is called on a thread for each command that asks the node.
    """
    _raise_open_file_limit()
    keep_memory_low()
    sys.setswitchinterval(_SECONDS_PER_TURN)
    # A SIGHUP that arrives during the start is noted, and acted on afterwards.
    early_hang_ups: list[object] = []
    signal.signal(signal.SIGHUP, lambda *_: early_hang_ups.append(None))
    state_dir = settings.node.state_dir
    with ServeLock(state_dir) as lock, _open_node(settings) as node, ExitStack() as cleanup:

        async def reload() -> None:
            if await node.reload():
                on_reload(node.settings)

        def on_hang_up(*_: object) -> None:
            node.reactor.callFromThread(lambda: Deferred.fromCoroutine(reload()))

        async def main() -> None:
            await node.start()
            CommandServer(node.reactor, node.queries, run_command).listen(state_dir, cleanup)
            lock.has_started()
            signal.signal(signal.SIGHUP, on_hang_up)
            _tell_systemd("READY=1")
            if early_hang_ups:
                await reload()
            await node.parts.failed

        _run(node.reactor, main)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        _tell_systemd("STOPPING=1")
    logger.info("stopped")


def poll(settings: Settings) -> None:
    """Catch up once with every upstream and peer, and return."""
    if not (
        settings.peering.peers or any(source.has_upstream for source in settings.sources.values())
    ):
        raise UsageError("peering.peers: there is no peer to poll, and no source has an upstream")
    with _open_node(settings) as node:
        if not _run(node.reactor, node.poll):
            raise IrrmirrorError("interrupted; what had arrived is kept")


@contextmanager
def _open_node(settings: Settings) -> Iterator[Node]:
    from twisted.internet import reactor  # importing it installs it

    observer: Any = STDLibLogObserver()
    globalLogBeginner.beginLoggingTo([observer], redirectStandardIO=False)
    with open_replicator(settings) as replicator, ExitStack() as cleanup:
        yield Node(reactor, settings, replicator, cleanup)


def _run(reactor: Reactor, main: Callable[[], Task]) -> bool:
    """Run `main` to its end and return True, or until a signal and return False."""
    results: list[Failure | None] = []

    def finish(result: Failure | None) -> None:
        results.append(result)
        with suppress(ReactorNotRunning):
            reactor.stop()

    reactor.callWhenRunning(lambda: Deferred.fromCoroutine(main()).addBoth(finish))
    reactor.run()
    if results and results[0]:
        results[0].raiseException()
    return bool(results)


def _raise_open_file_limit() -> None:
    """Allow more than the usual 1,024 open files, which are too few for `max_connections`."""
    with suppress(ValueError, OSError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))


def _tell_systemd(message: str) -> None:
    """Send a message to the service manager, if there is one. See sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        if address.startswith("@"):  # a socket in the abstract namespace
            address = "\0" + address[1:]
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(message.encode(), address)
