"""What one fetch may cost, and where it may go."""

import time
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

from irrmirror.download.rules import DownloadError, Rules

SILENCE_SECONDS = 30
SLOWEST_BYTES_PER_SECOND = 16 << 10


class FetchFailure(DownloadError):
    """One attempt to fetch one repository has failed. The run goes on."""


@dataclass(frozen=True)
class Limits:
    """The time, bytes and objects that one repository may take, and the rules for connecting."""

    seconds: float
    size: int
    objects: int
    object_size: int
    private_networks: tuple[IPv4Network | IPv6Network, ...]  # those that may be reached
    tls_ca: Path | None
    must_verify_tls: bool
    overtime_seconds: float = 0  # for a snapshot that keeps arriving
    fallback_seconds: float = 0  # for which RRDP's last copy serves before rsync is tried

    def download_rules(self) -> Rules:
        """Return the downloader's rules for RRDP, whose addresses come from strangers."""
        return Rules(
            silence_seconds=SILENCE_SECONDS,
            slowest_bytes_per_second=SLOWEST_BYTES_PER_SECOND,
            seconds=self.seconds,
            overtime_seconds=self.overtime_seconds,
            accepts_gzip=True,
            tls_ca=self.tls_ca,
            must_verify_tls=self.must_verify_tls,
            stays_in_origin=True,
            private_networks=self.private_networks,
            is_from_a_stranger=True,
        )

    def check_total(self, objects: int, size: int) -> None:
        """Raise `FetchFailure` if a repository has too many objects or too many bytes."""
        if objects > self.objects:
            raise FetchFailure(f"it has more than {self.objects:,} objects")
        if size > self.size:
            raise FetchFailure(f"it is larger than {self.size:,} bytes")


class Deadline:
    """The moment by which a fetch has to end."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._end = seconds, time.monotonic() + seconds

    def left(self) -> float:
        """Return the seconds that are left. Raise `FetchFailure` if there are none."""
        if (left := self._end - time.monotonic()) <= 0:
            raise FetchFailure(f"it has taken more than {self._seconds:.3g} seconds")
        return left
