"""Reports of the downloads under way. They are files, so any process can write or read them."""

import json
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from irrmirror.durable import private_folder
from irrmirror.errors import IrrmirrorError

_REPORT_SECONDS = 1  # so a short download costs nothing


class Transfer(NamedTuple):
    """How far one download has come."""

    source: str
    location: str
    received: int
    size: int | None

    def __str__(self) -> str:
        total = f" of {self.size / 2**20:,.1f}" if self.size else ""
        return f"fetching {self.location}: {self.received / 2**20:,.1f}{total} MiB"


class Progress:
    """Reports one source's downloads, one at a time."""

    def __init__(self, state_dir: Path, source: str) -> None:
        self._source = source
        self._path = state_dir / "downloads" / f"{os.getpid()}-{secrets.token_hex(4)}"
        self._reported_at: float | None = None

    def report(self, location: str, received: int, size: int | None) -> None:
        """Write down how far a download has come, at most once a second."""
        now = time.monotonic()
        if self._reported_at is None:
            self._reported_at = now
        elif now - self._reported_at >= _REPORT_SECONDS:
            self._reported_at = now
            with suppress(IrrmirrorError, OSError):  # no download fails for want of a report
                draft = private_folder(self._path.parent) / f".{self._path.name}"
                draft.write_text(json.dumps(Transfer(self._source, location, received, size)))
                draft.replace(self._path)

    def clear(self) -> None:
        """Remove the report, because the download has ended."""
        self._reported_at = None
        with suppress(OSError):
            self._path.unlink()


def under_way(state_dir: Path) -> list[Transfer]:
    """Return the downloads of all running processes, and delete the reports of dead ones."""
    transfers = []
    for path in sorted((state_dir / "downloads").glob("[0-9]*-*")):
        with suppress(OSError, TypeError, ValueError):
            if psutil.pid_exists(int(path.name.partition("-")[0])):
                transfers.append(Transfer(*json.loads(path.read_bytes())))
            else:
                path.unlink()
    return transfers
