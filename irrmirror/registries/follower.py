"""Keeps one ordinary source current, by whichever means it is configured with."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime

from irrmirror.errors import IrrmirrorError, TemporaryError
from irrmirror.intake.dumps import Loaded
from irrmirror.intake.recorder import OvertakenError
from irrmirror.net.threads import Reactor, Threads, sleep
from irrmirror.registries.dumps import Dumps
from irrmirror.registries.nrtm3_client import Nrtm3Client
from irrmirror.registries.nrtm4_client import Nrtm4Client
from irrmirror.registries.registry import Registry
from irrmirror.sources.upstream import MOST_LISTED, Upstream, right_now
from irrmirror.store import sources
from irrmirror.wire.events import Heartbeat
from irrmirror.wire.writers import heartbeat

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 60
_LONGEST_PAUSE_SECONDS = 3600
_QUICK_RETRIES = 3


class LoggingWatcher:
    def __init__(self) -> None:
        self._notes = 0

    def stage(self, description: str, total_bytes: int | None = None) -> None:
        if total_bytes is not None:
            logger.info("%s %d bytes", description, total_bytes)
            self._notes = 0

    def advance(self, count: int) -> None:
        """A log needs no progress bar."""

    def note(self, message: str) -> None:
        self._notes += 1
        if self._notes <= MOST_LISTED:
            logger.warning("%s", message)


class DumpsOnly:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._dumps = Dumps(registry)

    def reload(self, force: bool) -> Loaded | None:
        return self._dumps.reload(force)

    def sync(self) -> None:
        registry, upstream = self._registry, self._registry.upstream()
        if not upstream.dump_digest or self._dumps.have_other_settings(upstream):
            self._dumps.load()
        elif upstream.serial is None or registry.published_serial() != upstream.serial:
            self._dumps.load(if_changed=True)
        else:
            self._dumps.look_again()
        before, now = upstream.serial, registry.upstream().serial
        if before is not None and now is not None and now < before:
            registry.alarm(f"its dump has gone back from serial {before} to {now}")
        registry.note(last_contact=right_now(), error=None, load_error=None)


class Follower:
    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        settings = registry.settings
        self.client: Nrtm3Client | Nrtm4Client | DumpsOnly = DumpsOnly(registry)
        if settings.nrtm4 and settings.nrtm4_key:
            self.client = Nrtm4Client(registry, settings.nrtm4, settings.nrtm4_key)
        elif settings.nrtm3:
            self.client = Nrtm3Client(registry, settings.nrtm3)
        self._last_error: str | None = None
        self._retry_after = 0.0

    def poll(self) -> str | None:
        """One contact with the upstream. Returns what went wrong, if anything. Blocks."""
        name, error = self.registry.name, None
        self._retry_after = 0
        try:
            self.client.sync()
        except OvertakenError:
            return None
        except (IrrmirrorError, OSError) as failure:
            error = self.registry.with_way_out(failure)
            self._retry_after = min(getattr(failure, "retry_after", 0), _LONGEST_PAUSE_SECONDS)
        except Exception as failure:
            logger.exception("%s: following it has failed", name)
            error = f"irrmirror itself has failed: {type(failure).__name__}"
        if error:
            with suppress(TemporaryError):
                self.registry.note(error=error)
        if error != self._last_error:
            logger.log(
                logging.WARNING if error else logging.INFO,
                "%s: %s",
                name,
                error or "in contact again",
            )
        self._last_error = error
        return error

    async def run(
        self,
        reactor: Reactor,
        thread: Threads,
        obstacle: Callable[[], Awaitable[str | None]] | None,
        beat: Callable[[Heartbeat], None],
    ) -> None:
        """Never returns. A gateway issues transactions, so it has to wait out any `obstacle`."""
        interval, failures = self.registry.settings.seconds_between_polls, 0
        while True:
            error = await obstacle() if obstacle else None
            error = error or await thread.run(self.poll)
            if obstacle and not error and (new := await thread.run(self._heartbeat)):
                beat(new)
            failures = failures + 1 if error else 0
            await sleep(reactor, max(_pause(interval, failures), self._retry_after))

    def _heartbeat(self) -> Heartbeat | None:
        """Only after a good contact, so that the gateway's mirrors notice when it goes stale."""
        with suppress(TemporaryError), self.registry.replicator.database.writing() as connection:
            state = sources.read(connection, self.registry.name)
            new = heartbeat(state.name, state.sequence, datetime.now(UTC))
            if not Upstream.read(connection, state.id).warning and sources.record_heartbeat(
                connection, new
            ):
                return new
        return None


def _pause(interval: float, failures: int) -> float:
    """After a failure, try again within a minute. If it lasts, ask less often than usual."""
    if not failures:
        return interval
    growth = 2.0 ** min(max(0, failures - _QUICK_RETRIES), 20)
    longest = max(interval, min(8 * interval, _LONGEST_PAUSE_SECONDS))
    return min(min(interval, _RETRY_SECONDS) * growth, longest)
