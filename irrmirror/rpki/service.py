"""The reactor's side of the payloads: has them refreshed, and tells whoever uses them."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from irrmirror.durable import signature
from irrmirror.errors import IrrmirrorError, printable
from irrmirror.net.threads import Reactor, Threads, sleep
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.refreshing import RETRY_SECONDS, Refresher
from irrmirror.rpki.status import FIRST_RUN, Status
from irrmirror.rpki.validation.health import POINT, Health
from irrmirror.rpki.validation.validator import Validator
from irrmirror.rpki.worker import Worker

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_LISTEN_SECONDS = 60  # a thread cannot be cancelled, so it comes back this often
_MAX_LOGGED_LINES = 100  # in one run


class RoaService:
    """Holds the node's current payloads, and calls its observers when they are replaced."""

    def __init__(self, reactor: Reactor) -> None:
        self.roas: Roas | None = None  # None until there have been any
        self.has_looked = False  # whether we have tried to load them, with success or without
        self._reactor = reactor
        self._observers: list[Callable[[], None]] = []
        self._notices: list[str] = []
        self._loaded_version: object = None

    def observe(self, on_change: Callable[[], None]) -> None:
        """Have `on_change` called whenever the payloads are replaced."""
        self._observers.append(on_change)

    def take(self, roas: Roas | None, has_looked: bool = True) -> None:
        """Replace the payloads, and tell the observers."""
        self.roas, self.has_looked = roas, has_looked
        for observer in self._observers:
            observer()

    def is_current(self, refresher: Refresher) -> bool:
        """Whether `roas` are the stored payloads, and no refresh of those is due. Blocks."""
        if refresher.is_due(Status.read(refresher.folder), time.time()):
            return False
        return self._loaded_version == _stored_version(refresher) and bool(self.roas)

    async def keep_current(self, refresher: Refresher, thread: Threads) -> None:
        """Have the stored payloads refreshed when due, and load each new version. Never returns."""
        self._loaded_version = None
        while True:
            # At the start, what is stored comes first, since a fetch may take minutes.
            is_starting = self._loaded_version is None
            is_restoring = is_starting and await thread.run(partial(_restore, refresher))
            went_well = is_restoring or await thread.run(partial(self._refresh, refresher))
            try:
                stored_version = await thread.run(partial(_stored_version, refresher))
                if stored_version != self._loaded_version:
                    self.take(await thread.run(refresher.stored))
                    self._loaded_version = stored_version
                    if self.roas:
                        logger.info("RPKI: %s VRPs", f"{self.roas.payloads.vrps:,}")
            except OSError as error:
                logger.error("RPKI: the payloads cannot be read: %s", error)
                went_well = False
                self.take(None)
            await sleep(self._reactor, _POLL_SECONDS if went_well else RETRY_SECONDS)

    def _refresh(self, refresher: Refresher) -> bool:
        """Run a refresh in a worker process, if one is due. Return False if the worker fails."""
        went_well = True
        if refresher.is_due(Status.read(refresher.folder), time.time()):
            try:
                Worker(refresher.refresh).run()
            except (IrrmirrorError, OSError) as error:
                logger.error("RPKI: the payloads cannot be refreshed: %s", error)
                went_well = False
            self._log_new_notices(refresher)
        return went_well

    def _log_new_notices(self, refresher: Refresher) -> None:
        report = refresher.report()
        is_alarming = report.state in ("stale", "expired")
        prefix = "alarm: " if is_alarming else ""
        for notice in report.notices:
            if notice in self._notices:
                continue
            if notice == FIRST_RUN:
                level = logging.INFO
            elif is_alarming:
                level = logging.ERROR
            else:
                level = logging.WARNING
            logger.log(level, "%sRPKI: %s", prefix, printable(notice))
        self._notices = report.notices


def _restore(refresher: Refresher) -> bool:
    """Make the stored payloads fit to serve. Return whether there are any."""
    status = Status.read(refresher.folder)
    if status.digest and not refresher.is_stored_current(status, time.time()):
        with suppress(IrrmirrorError, OSError):  # the refresh that follows will report it
            Worker(refresher.rebuild).run()
        status = Status.read(refresher.folder)
    return bool(status.vrps) and refresher.is_stored_current(status, time.time())


async def keep_listening(reactor: Reactor, refresher: Refresher, thread: Threads) -> None:
    """Have a Serial Notify from an upstream cache start a refresh. Never returns."""
    while True:
        was_quiet = False
        with suppress(OSError):
            was_quiet = await thread.run(partial(refresher.await_news, _LISTEN_SECONDS))
        await sleep(reactor, 0 if was_quiet else 2)


def _stored_version(refresher: Refresher) -> object:
    """Return a value that changes when the stored payloads do, or when they become overdue."""
    is_overdue = Status.read(refresher.folder).is_overdue(time.time())
    return signature(refresher.folder / "payloads"), is_overdue


async def keep_validating(reactor: Reactor, validator: Validator, thread: Threads) -> None:
    """Run the validator in a worker process whenever that is due. Never returns.

    `RoaService` notices the output by itself, and goes on expiring payloads while a run lasts.
    """
    logged: set[str] = set()
    while True:
        pause = _POLL_SECONDS
        if await thread.run(validator.is_due):
            worker = Worker(validator.refresh)
            try:
                await thread.run(worker.run)
                logged = _log_new_problems(await thread.run(validator.health), logged)
            except (IrrmirrorError, OSError) as error:
                logger.error("RPKI: validation has failed: %s", error)
                pause = RETRY_SECONDS
                with suppress(OSError):
                    await thread.run(partial(validator.record_failure, error))
            finally:  # we may have been cancelled
                worker.stop()
        await sleep(reactor, pause)


def _log_new_problems(health: Health, logged: set[str]) -> set[str]:
    """Log the serious problems of a run that are not in `logged`. Return all, new or not."""
    lines = list(health.faults())
    for repository in health.repositories:
        if repository.error:
            lines.append(f"{repository.uri}: {repository.error}")
        lines += (
            str(problem)
            for problem in repository.problems
            if problem.weight == POINT
            or problem.uri == repository.uri
            or "RFC 9981" in problem.message
        )
    new_lines = [line for line in lines if line not in logged]
    for line in new_lines[:_MAX_LOGGED_LINES]:
        logger.warning("RPKI: %s", printable(line))
    return set(lines)
