"""Exports and pruning at intervals, in processes of their own, to keep the node responsive."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.python.failure import Failure

from irrmirror.errors import printable
from irrmirror.net.threads import Reactor, sleep
from irrmirror.node.parts import Part, Plan
from irrmirror.settings import Settings

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 300


class _Command(ProcessProtocol):
    def __init__(self) -> None:
        self.output = b""
        self.succeeded: Deferred[bool] = Deferred()

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        self.output = (self.output + data)[-4096:]

    def processEnded(self, reason: Failure) -> None:
        self.succeeded.callback(getattr(reason.value, "exitCode", None) == 0)


def plans(reactor: Reactor, settings: Settings) -> Iterator[Plan]:
    if export := settings.export:
        # The files' own age is the record, so a restart keeps the rhythm.
        ages = (
            time.time() - each.stat().st_mtime for each in export.dir.glob("*.transaction-label")
        )
        first = max(0, export.interval - max(ages, default=export.interval))
        options = ["--gzip"] * export.gzip + ["--per-class"] * export.per_class
        words = ["snapshot", "export", str(export.dir), *options]
        yield Plan(
            "export",
            export,
            _Job(reactor, settings, "export", words, first, export.interval).start,
        )
    if prune := settings.prune:
        chore = _Job(reactor, settings, "prune", ["prune"], _RETRY_SECONDS, prune.interval)
        yield Plan("prune", prune, chore.start)


@dataclass
class _Job:
    reactor: Reactor
    settings: Settings
    name: str
    words: list[str]
    first_pause: float
    interval: float
    _process: Any = None

    def start(self, part: Part) -> None:
        part.callback(self._stop)
        part.run(self._run())

    async def _run(self) -> None:
        command = [
            sys.executable,
            "-Pm",
            "irrmirror",
            "--config",
            str(self.settings.path),
            *self.words,
        ]
        pause, retry = self.first_pause, _RETRY_SECONDS
        while True:
            await sleep(self.reactor, min(pause, self.interval))
            running = _Command()
            self._process = self.reactor.spawnProcess(running, sys.executable, command, os.environ)
            succeeded = await running.succeeded
            for line in running.output.decode(errors="replace").splitlines():
                level = logging.INFO if succeeded else logging.ERROR
                logger.log(level, "%s: %s", self.name, printable(line))
            pause, retry = (self.interval, _RETRY_SECONDS) if succeeded else (retry, 2 * retry)

    def _stop(self) -> None:
        if self._process:
            with suppress(ProcessExitedAlready):
                self._process.signalProcess("TERM")
                if not self.reactor.running:  # or else the reactor waits for it
                    os.waitpid(self._process.pid, 0)
