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
from irrmirror.rpki.validation.health import POINT, Health, described
from irrmirror.rpki.validation.validator import Validator
from irrmirror.rpki.worker import Worker

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_LISTEN_SECONDS = 60  # a thread cannot be cancelled, so it comes back this often
_MOST_LOGGED = 100  # in one run


class RoaService:
    def __init__(self, reactor: Reactor) -> None:
        self.roas: Roas | None = None  # until there have been any
        self.has_looked = False  # for them, with success or without
        self._reactor = reactor
        self._observers: list[Callable[[], None]] = []
        self._notices: list[str] = []

    def observe(self, on_change: Callable[[], None]) -> None:
        self._observers.append(on_change)

    def take(self, roas: Roas | None, has_looked: bool = True) -> None:
        self.roas, self.has_looked = roas, has_looked
        for observer in self._observers:
            observer()

    async def keep_current(self, refresher: Refresher, thread: Threads) -> None:
        """Never returns."""
        loaded: object = None
        while True:
            # At the start, what is stored comes first, since a fetch may take minutes.
            is_restoring = loaded is None and await thread.run(partial(_restore, refresher))
            went_well = is_restoring or await thread.run(partial(self._refresh, refresher))
            try:
                if (seen := await thread.run(partial(_stored_version, refresher))) != loaded:
                    self.take(await thread.run(refresher.stored))
                    loaded = seen
                    if self.roas:
                        logger.info("RPKI: %s VRPs", f"{self.roas.payloads.vrps:,}")
            except OSError as error:
                logger.error("RPKI: the payloads cannot be read: %s", error)
                went_well = False
                self.take(None)
            await sleep(self._reactor, _LOOK_SECONDS if went_well else RETRY_SECONDS)

    def _refresh(self, refresher: Refresher) -> bool:
        went_well = True
        if refresher.is_due(Status.read(refresher.folder), time.time()):
            try:
                Worker(refresher.refresh).run()
            except (IrrmirrorError, OSError) as error:
                logger.error("RPKI: the payloads cannot be refreshed: %s", error)
                went_well = False
            report = refresher.report()
            is_alarming = report["state"] in ("stale", "expired")
            for notice in (each for each in report["notices"] if each not in self._notices):
                level = logging.ERROR if is_alarming else logging.WARNING
                level = logging.INFO if notice == FIRST_RUN else level
                logger.log(level, "%sRPKI: %s", "alarm: " * is_alarming, printable(notice))
            self._notices = report["notices"]
        return went_well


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
    is_overdue = Status.read(refresher.folder).is_overdue(time.time())
    return signature(refresher.folder / "payloads"), is_overdue


async def keep_validating(reactor: Reactor, validator: Validator, thread: Threads) -> None:
    """Never returns. `LiveRoas` notices the output, and expires payloads while a run lasts."""
    told: set[str] = set()
    while True:
        pause = _LOOK_SECONDS
        if await thread.run(validator.is_due):
            worker = Worker(validator.refresh)
            try:
                await thread.run(worker.run)
                told = _log_news(await thread.run(validator.health), told)
            except (IrrmirrorError, OSError) as error:
                logger.error("RPKI: validation has failed: %s", error)
                pause = RETRY_SECONDS
                with suppress(OSError):
                    await thread.run(partial(validator.record_failure, error))
            finally:  # we may have been cancelled
                worker.stop()
        await sleep(reactor, pause)


def _log_news(health: Health, told: set[str]) -> set[str]:
    lines = list(health.faults())
    for each in health.repositories:
        lines += [f"{each['uri']}: {each['error']}"] * bool(each["error"])
        lines += (
            described(problem)
            for problem in each["problems"]
            if problem["weight"] == POINT
            or problem["uri"] == each["uri"]
            or "RFC 9981" in problem["message"]
        )
    for line in [each for each in lines if each not in told][:_MOST_LOGGED]:
        logger.warning("RPKI: %s", printable(line))
    return set(lines)
