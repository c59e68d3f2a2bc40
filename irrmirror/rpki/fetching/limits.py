"""What one fetch may cost, and where it may go."""

import time
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

from irrmirror.errors import IrrmirrorError

SILENCE_SECONDS = 30


class FetchFailure(IrrmirrorError):
    """It costs one repository one attempt."""


@dataclass(frozen=True)
class Limits:
    seconds: float
    size: int
    objects: int
    object_size: int
    private_networks: tuple[IPv4Network | IPv6Network, ...]  # those that may be reached
    tls_ca: Path | None
    is_strict: bool

    def check_total(self, objects: int, size: int) -> None:
        if objects > self.objects:
            raise FetchFailure(f"it has more than {self.objects:,} objects")
        if size > self.size:
            raise FetchFailure(f"it is larger than {self.size:,} bytes")


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._seconds, self._end = seconds, time.monotonic() + seconds

    def left(self) -> float:
        if (left := self._end - time.monotonic()) <= 0:
            raise FetchFailure(f"it has taken more than {self._seconds:.3g} seconds")
        return left
