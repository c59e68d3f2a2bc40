"""Keeps the mirror of one registry current: by NRTMv4, by NRTMv3, or by dumps alone."""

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
    """Reports a load in the node's log, with only the first few of its notes."""

    def __init__(self) -> None:
        self._note_count = 0

    def stage(self, description: str, total_bytes: int | None = None) -> None:
        if total_bytes is not None:
            logger.info("%s %d bytes", description, total_bytes)
            self._note_count = 0

    def advance(self, count: int) -> None:
        """Do nothing, since a log needs no progress bar."""

    def note(self, message: str) -> None:
        self._note_count += 1
        if self._note_count <= MOST_LISTED:
            logger.warning("%s", message)


class DumpsOnly:
    """Follows a registry without NRTM, by loading each new dump."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._dumps = Dumps(registry)

    def reload(self, force: bool) -> Loaded | None:
        """Load the dump now, because the operator has asked for it."""
        return self._dumps.reload(force)

    def sync(self) -> None:
        """Load the dump if it has changed. Raise an alarm if its serial has gone back."""
        registry, upstream = self._registry, self._registry.upstream()
        if not upstream.dump_digest or self._dumps.have_other_settings(upstream):
            self._dumps.load()
        elif upstream.serial is None or registry.published_serial() != upstream.serial:
            self._dumps.load(if_changed=True)
        else:
            self._dumps.recheck()
        before, now = upstream.serial, registry.upstream().serial
        if before is not None and now is not None and now < before:
            registry.alarm(f"its dump has gone back from serial {before} to {now}")
        registry.store_state(last_contact=right_now(), error=None, load_error=None)


class Follower:
    """Polls one registry's upstream, with the client that its settings call for."""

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
        """Contact the upstream once, and return what went wrong, if anything. This blocks."""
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
                self.registry.store_state(error=error)
        if error != self._last_error:
            if error:
                logger.warning("%s: %s", name, error)
            else:
                logger.info("%s: %s", name, "in contact again")
        self._last_error = error
        return error

    async def run(
        self,
        reactor: Reactor,
        thread: Threads,
        obstacle: Callable[[], Awaitable[str | None]] | None,
        beat: Callable[[Heartbeat], None],
    ) -> None:
        """Poll for ever, with a pause after each poll.

        Only a gateway has an `obstacle`. A gateway issues transactions, so it does not poll while
        `obstacle` gives a reason to wait. After a good poll it passes a heartbeat to `beat`.
        """
        interval, failures = self.registry.settings.seconds_between_polls, 0
        while True:
            error = await obstacle() if obstacle else None
            error = error or await thread.run(self.poll)
            if obstacle and not error:
                new_heartbeat = await thread.run(self._heartbeat)
                if new_heartbeat:
                    beat(new_heartbeat)
            failures = failures + 1 if error else 0
            await sleep(reactor, max(_pause(interval, failures), self._retry_after))

    def _heartbeat(self) -> Heartbeat | None:
        """Record and return a gateway's next heartbeat, or None if there is none to send.

        One is made only after a good contact, so that the gateway's mirrors notice when its data
        goes stale.
        """
        with suppress(TemporaryError), self.registry.replicator.database.writing() as connection:
            state = sources.read(connection, self.registry.name)
            new_heartbeat = heartbeat(state.name, state.sequence, datetime.now(UTC))
            has_warning = Upstream.read(connection, state.id).warning
            if not has_warning and sources.record_heartbeat(connection, new_heartbeat):
                return new_heartbeat
        return None


def _pause(interval: float, failures: int) -> float:
    """Return the seconds to wait before the next poll.

    After a failure, we try again within a minute. If it lasts, we ask less often than usual.
    """
    if not failures:
        return interval
    growth = 2.0 ** min(max(0, failures - _QUICK_RETRIES), 20)
    longest = max(interval, min(8 * interval, _LONGEST_PAUSE_SECONDS))
    return min(min(interval, _RETRY_SECONDS) * growth, longest)
