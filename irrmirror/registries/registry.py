"""One ordinary source: its stored state, and the ways to its upstream."""

import hashlib
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from irrmirror.download.downloader import Downloader
from irrmirror.download.progress import Progress
from irrmirror.download.rules import DownloadError, shown
from irrmirror.errors import IrrmirrorError, TemporaryError, quoted
from irrmirror.intake.loading import Watcher
from irrmirror.intake.recorder import OvertakenError, recording
from irrmirror.replication.replicator import Replicator
from irrmirror.settings import SourceSettings
from irrmirror.sources.upstream import Upstream
from irrmirror.store import alarms, sources
from irrmirror.textfile import unmarked

logger = logging.getLogger(__name__)

# A load takes several processes and much of the database's attention.
ONE_LOAD_AT_A_TIME = threading.Lock()

_FREE_ATTEMPTS = 1
_LONGEST_PAUSE_SECONDS = 6 * 3600


class StillRefusedError(IrrmirrorError):
    """A dump that was refused has not changed. Finding that out has cost next to nothing."""


@dataclass(frozen=True, slots=True)
class Registry:
    """One mirrored registry: its settings, its stored state, and its downloads."""

    replicator: Replicator
    name: str
    state_dir: Path
    watcher: Watcher

    @property
    def settings(self) -> SourceSettings:
        return self.replicator.sources[self.name].settings

    def downloader(self) -> Downloader:
        return Downloader(progress=Progress(self.state_dir, self.name))

    def upstream(self) -> Upstream:
        """Read from the database how far we have followed the upstream."""
        with self.replicator.database.writing() as connection:
            return Upstream.read(connection, self.replicator.ids[self.name])

    def store_state(self, **changes: object) -> None:
        """Commit new values for some fields of the `Upstream`, under the source's lock."""
        with recording(self.replicator, self.name) as recorder:
            recorder.upstream = replace(recorder.upstream, **changes)  # type: ignore[arg-type]

    def alarm(self, message: str) -> None:
        """Raise an alarm about the upstream, and log it if it is new."""
        with self.replicator.database.writing() as connection:
            state = sources.read(connection, self.name)
            if alarms.raise_alarm(connection, state.id, state.sequence, "upstream", message):
                logger.error("alarm: %s: %s", self.name, message)

    def published_serial(self) -> int | None:
        """Download the serial of the registry's dump. Return None if the settings name no file."""
        if self.settings.serial is None:
            return None
        with self.downloader() as downloader:
            text = unmarked(downloader.read(self.settings.serial, 4096)).strip()
        if not text.isdigit() or len(text) > 18:
            raise DownloadError(
                f"{shown(self.settings.serial)} holds {quoted(text, 30)}, not a serial"
            )
        return int(text)

    @contextmanager
    def backing_off(self, wanted: object) -> Iterator[None]:
        """Guard a large download, and skip it at more and more polls if it keeps failing alike.

        `wanted` identifies the download, by a serial or a hash. When that or the settings change,
        the count of failures starts again. A poll that is skipped raises the last error.
        """
        attempt, upstream = digest_of((wanted, self.settings)), self.upstream()
        is_same = upstream.failed_load == attempt
        if is_same and upstream.polls_to_skip:
            self.store_state(polls_to_skip=upstream.polls_to_skip - 1)
            raise IrrmirrorError(upstream.load_error)
        if upstream.failed_load and not is_same:
            self.store_state(refused_validators=[])
        try:
            yield
        except (OvertakenError, TemporaryError, StillRefusedError):
            raise
        except IrrmirrorError as error:
            message = self.with_way_out(error)
            is_cheap = isinstance(error, DownloadError) and not error.has_begun
            if is_same and not is_cheap and _are_alike(message, upstream.load_error):
                failures = upstream.load_failures + 1
            else:
                failures = 1
            self.store_state(
                load_error=message,
                failed_load=attempt,
                load_failures=failures,
                polls_to_skip=self._polls_to_skip(failures),
            )
            raise

    def _polls_to_skip(self, failures: int) -> int:
        """Return the pause after so many failures in a row: 0, 1, 3, 7 ... polls, up to a limit."""
        if failures <= _FREE_ATTEMPTS:
            return 0
        polls: int = 2 ** min(failures - _FREE_ATTEMPTS, 6) - 1
        return min(polls, int(_LONGEST_PAUSE_SECONDS / self.settings.seconds_between_polls))

    def with_way_out(self, error: Exception) -> str:
        """Return an error's message for a node's operator, who has typed no command."""
        return str(error).replace("load it with", f"run `irrmirror source reload {self.name}` with")


def digest_of(value: object) -> str:
    """Return a short digest of a value's `repr`, to store in place of the value."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _are_alike(message: str, other: str | None) -> bool:
    """Return whether two messages are the same apart from their numbers."""
    return re.sub(r"[\d,]+", "", message) == re.sub(r"[\d,]+", "", other or "")
