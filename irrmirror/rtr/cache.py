"""One set of payloads, under a serial number, with the changes that led to it."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

from irrmirror.rpki.payloads import Kind, Payloads
from irrmirror.rpki.pdus import Changes

MAX_SERIALS = 1000
MAX_CHANGES = 100_000  # in all; a router that is further behind is sent everything
_MOST_MERGED = 16  # answers that are remembered

_Step = list[tuple[Kind, bytes, bool]]


@dataclass(frozen=True)
class Edition:
    """It never changes, so a slow router reads on in the one that it began with."""

    serial: int
    payloads: Payloads
    steps: tuple[_Step, ...] = ()  # the last one has led to this edition

    def followed_by(self, payloads: Payloads) -> "Edition":
        """It blocks."""
        step = list(islice(self.payloads.changes_to(payloads), MAX_CHANGES + 1))
        if not step:
            return Edition(self.serial, payloads, self.steps)
        kept, size = [], 0
        for each in reversed([*self.steps, step][-MAX_SERIALS:]):
            if (size := size + len(each)) > MAX_CHANGES:
                break
            kept.append(each)
        return Edition((self.serial + 1) % 2**32, payloads, tuple(reversed(kept)))

    @cached_property
    def _merged(self) -> dict[int, Changes]:
        return {}

    def changes_since(self, serial: int) -> Changes | None:
        """The fewest that there can be (8210bis §5.3), or None if that serial is unknown."""
        if (behind := (self.serial - serial) % 2**32) > len(self.steps):
            return None
        if behind not in self._merged:
            if len(self._merged) >= _MOST_MERGED:
                del self._merged[next(iter(self._merged))]
            self._merged[behind] = _merge(self.steps[len(self.steps) - behind :])
        return self._merged[behind]


def _merge(steps: tuple[_Step, ...]) -> Changes:
    net: dict[Kind, dict[bytes, bool]] = {kind: {} for kind in Kind}
    for step in steps:
        for kind, record, is_added in step:
            if net[kind].pop(record, None) is None:  # or it undoes its last change
                net[kind][record] = is_added
    return {
        kind: (
            sorted(record for record, is_added in each.items() if is_added),
            sorted(record for record, is_added in each.items() if not is_added),
        )
        for kind, each in net.items()
    }


@dataclass(eq=False)
class Cache:
    first_session: int
    edition: Edition | None = None  # the last that had data
    has_data: bool = False
    is_starting: bool = False  # data may be a moment away, and routers are kept waiting for it
    why_no_data: str = "no current data"
    observers: set[Callable[[], None]] = field(default_factory=set)

    @property
    def serial(self) -> int | None:
        return self.edition.serial if self.edition and self.has_data else None

    def session(self, version: int) -> int:
        """8210bis §5.1: one for each version."""
        return (self.first_session + version) % 2**16

    def successor(self, payloads: Payloads | None) -> Edition | None:
        """It blocks. No VRPs are no data, and never an empty table."""
        if not (payloads and payloads.vrps):
            return None
        if self.edition is None:
            return Edition(secrets.randbits(32), payloads)
        return self.edition.followed_by(payloads)

    def publish(self, edition: Edition | None) -> None:
        self.edition, self.has_data = edition or self.edition, edition is not None
        self.is_starting = False
        for observer in list(self.observers):
            observer()
