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
_MAX_REMEMBERED_ANSWERS = 16  # to Serial Queries, for each edition

# The changes from one serial to the next: each record, and whether it is added or removed.
_Step = list[tuple[Kind, bytes, bool]]


@dataclass(frozen=True)
class Edition:
    """The payloads under one serial, with the changes of the serials before it.

    An edition never changes, so a slow router can read on in the one that it began with.
    """

    serial: int
    payloads: Payloads
    steps: tuple[_Step, ...] = ()  # the last one has led to this edition

    def followed_by(self, payloads: Payloads) -> "Edition":
        """Return the edition for new payloads, with the next serial if they differ. It blocks.

        The oldest steps are dropped, to stay within `MAX_SERIALS` and `MAX_CHANGES`.
        """
        new_step = list(islice(self.payloads.changes_to(payloads), MAX_CHANGES + 1))
        if not new_step:
            return Edition(self.serial, payloads, self.steps)
        kept, size = [], 0
        for step in reversed([*self.steps, new_step][-MAX_SERIALS:]):
            size += len(step)
            if size > MAX_CHANGES:
                break
            kept.append(step)
        return Edition((self.serial + 1) % 2**32, payloads, tuple(reversed(kept)))

    @cached_property
    def _merged(self) -> dict[int, Changes]:
        """The answers that have been worked out, by how many serials a router is behind."""
        return {}

    def changes_since(self, serial: int) -> Changes | None:
        """Return the changes since a router's serial, or None if that serial is unknown.

        They are the fewest that there can be (8210bis §5.3).
        """
        behind = (self.serial - serial) % 2**32
        if behind > len(self.steps):
            return None
        if behind not in self._merged:
            if len(self._merged) >= _MAX_REMEMBERED_ANSWERS:
                oldest = next(iter(self._merged))
                del self._merged[oldest]
            self._merged[behind] = _merge(self.steps[len(self.steps) - behind :])
        return self._merged[behind]


def _merge(steps: tuple[_Step, ...]) -> Changes:
    """Return the net changes of several steps."""
    net: dict[Kind, dict[bytes, bool]] = {kind: {} for kind in Kind}
    for step in steps:
        for kind, record, is_added in step:
            if record in net[kind]:  # this change undoes the last one
                del net[kind][record]
            else:
                net[kind][record] = is_added
    return {
        kind: (
            sorted(record for record, is_added in changes.items() if is_added),
            sorted(record for record, is_added in changes.items() if not is_added),
        )
        for kind, changes in net.items()
    }


@dataclass(eq=False)
class Cache:
    """What routers are served from: a session, and its current edition.

    The `observers` are called whenever an edition, or the lack of one, is published.
    """

    first_session: int  # the Session ID for version 0
    edition: Edition | None = None  # the last that had data
    has_data: bool = False
    is_starting: bool = False  # data may be a moment away, and routers are kept waiting for it
    why_no_data: str = "no current data"
    observers: set[Callable[[], None]] = field(default_factory=set)

    @property
    def serial(self) -> int | None:
        """The current serial, or None while there is no data."""
        return self.edition.serial if self.edition and self.has_data else None

    def session(self, version: int) -> int:
        """Return the Session ID for a protocol version. Each has its own (8210bis §5.1)."""
        return (self.first_session + version) % 2**16

    def successor(self, payloads: Payloads | None) -> Edition | None:
        """Return the edition that would serve `payloads`, without publishing it. It blocks.

        Without any VRP, return None: routers are told that there is no data, and are never sent an
        empty table.
        """
        if not (payloads and payloads.vrps):
            return None
        if self.edition is None:
            return Edition(secrets.randbits(32), payloads)
        return self.edition.followed_by(payloads)

    def publish(self, edition: Edition | None) -> None:
        """Serve `edition` from now on, or no data if it is None, and tell the observers."""
        self.edition, self.has_data = edition or self.edition, edition is not None
        self.is_starting = False
        for observer in list(self.observers):
            observer()
