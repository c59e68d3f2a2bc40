"""Ends a transfer that is too slow, even if it is never silent."""

import socket
import threading
import time
from contextlib import suppress

from irrmirror.download.rules import DownloadError, Rules, TransferError

_CHECK_SECONDS = 0.1


class Pace:
    """Times one downloader's requests.

    A socket's timeout starts again with each byte. So a thread watches, and shuts the sockets down.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._deadline = time.monotonic() + rules.seconds
        self._overtime = 0.0  # earned so far
        self._sockets: list[socket.socket] = []
        self._began, self._grace, self._received = time.monotonic(), rules.silence_seconds, 0
        self._stopping = threading.Event()
        threading.Thread(target=self._watch, name="pace", daemon=True).start()

    def close(self) -> None:
        self._stopping.set()

    def start(self, grace: float) -> None:
        """Begin to time a request or a body. Nothing has to arrive for `grace` seconds."""
        self._received, self._began, self._grace = 0, time.monotonic(), grace

    def watch(self, *sockets: socket.socket) -> None:
        """Name the sockets to shut down when time is up, in place of the earlier ones."""
        self._sockets = list(sockets)

    def count(self, size: int, earns_overtime: bool) -> None:
        """Note that `size` bytes have arrived. With `earns_overtime`, they extend the deadline."""
        self._received += size
        # A fast start must not pay for a long silence later.
        earned_seconds = self._received / self._rules.slowest_bytes_per_second
        seconds_ahead = self._began + earned_seconds - time.monotonic()
        self._began -= max(0, seconds_ahead)
        if earns_overtime:
            earned = self._overtime + size / self._rules.slowest_bytes_per_second
            self._overtime = min(earned, self._rules.overtime_seconds)

    @property
    def seconds_left(self) -> float:
        return self._deadline + self._overtime - time.monotonic()

    def check(self) -> None:
        """Raise if time is up. Call it after a failure too, since this may be the cause."""
        if self.seconds_left <= 0:
            allowed = self._rules.seconds + self._overtime
            raise DownloadError(f"it has taken more than {allowed:.0f} seconds")
        earned = self._received / self._rules.slowest_bytes_per_second
        if time.monotonic() >= self._began + self._grace + earned:
            raise TransferError("it is silent, or arriving too slowly")

    def _watch(self) -> None:
        while not self._stopping.wait(_CHECK_SECONDS):
            try:
                self.check()
            except DownloadError:
                for connection in self._sockets:
                    # The plain socket's method: that of a TLS socket would break the reader.
                    with suppress(OSError):
                        socket.socket.shutdown(connection, socket.SHUT_RDWR)
