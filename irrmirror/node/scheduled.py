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
    """One run of a command: the end of its output, and whether it succeeded."""

    def __init__(self) -> None:
        self.output = b""
        self.succeeded: Deferred[bool] = Deferred()

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        self.output = (self.output + data)[-4096:]

    def processEnded(self, reason: Failure) -> None:
        self.succeeded.callback(getattr(reason.value, "exitCode", None) == 0)


def plans(reactor: Reactor, settings: Settings) -> Iterator[Plan]:
    """Yield a plan for `[export]` and one for `[prune]`, where the settings have them."""
    if export := settings.export:
        # The files' age tells when the last export ran, so a restart keeps the schedule.
        labels = export.dir.glob("*.transaction-label")
        ages = (time.time() - label.stat().st_mtime for label in labels)
        first_pause = max(0, export.interval - max(ages, default=export.interval))
        arguments = ["snapshot", "export", str(export.dir)]
        if export.gzip:
            arguments.append("--gzip")
        if export.per_class:
            arguments.append("--per-class")
        job = _Job(reactor, settings, "export", arguments, first_pause, export.interval)
        yield Plan("export", export, job.start)
    if prune := settings.prune:
        job = _Job(reactor, settings, "prune", ["prune"], _RETRY_SECONDS, prune.interval)
        yield Plan("prune", prune, job.start)


@dataclass
class _Job:
    """Runs an irrmirror command at intervals, and logs its output."""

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
            if succeeded:
                pause, retry = self.interval, _RETRY_SECONDS
            else:
                pause, retry = retry, 2 * retry

    def _stop(self) -> None:
        if self._process:
            with suppress(ProcessExitedAlready):
                self._process.signalProcess("TERM")
                if not self.reactor.running:  # a running reactor reaps the process itself
                    os.waitpid(self._process.pid, 0)
