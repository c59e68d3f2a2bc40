"""Ends a transfer that is too slow, even if it is never silent."""

import socket
import threading
import time
from contextlib import suppress

from irrmirror.download.rules import DownloadError, Rules, TransferError

_LOOK_SECONDS = 0.1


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
        """Begin a new stretch, in which nothing has to arrive for `grace` seconds."""
        self._received, self._began, self._grace = 0, time.monotonic(), grace

    def watch(self, *sockets: socket.socket) -> None:
        self._sockets = list(sockets)

    def count(self, size: int, earns_overtime: bool) -> None:
        self._received += size
        # A fast start must not pay for a long silence later.
        ahead = (
            self._began + self._received / self._rules.slowest_bytes_per_second - time.monotonic()
        )
        self._began -= max(0, ahead)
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
        while not self._stopping.wait(_LOOK_SECONDS):
            try:
                self.check()
            except DownloadError:
                for connection in self._sockets:
                    with suppress(OSError):  # not TLS's own method, which the reader would trip on
                        socket.socket.shutdown(connection, socket.SHUT_RDWR)
