"""How an ordinary registry is being followed: where we stand, and how the last contact went."""

from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from typing import Any

from irrmirror.rpsl.times import format_iso
from irrmirror.store import Connection, notes

MOST_LISTED = 100


@dataclass
class Upstream:
    """The state of following one registry. It is stored as a note of its source."""

    serial: int | None = None  # the upstream's own, or the NRTMv4 version
    newest_serial: int | None = None  # that we know the upstream to have
    last_contact: str | None = None  # the time of the last contact that went well
    last_change: str | None = None
    error: str | None = None  # of the last contact
    warning: str | None = None
    failures: int = 0  # in a row, at this serial
    drift: int = 0  # deletions of what we did not have
    set_aside: int = 0
    set_aside_reasons: list[str] = field(default_factory=list)  # of the first or the latest few
    dump_digest: str | None = None
    dump_serial: int | None = None
    has_end_mark: bool = False
    # We may lack changes until a new dump reaches this serial. After a reset it is 0: any will do.
    whole_from: int | None = None
    is_settled: bool = False  # whether that dump has stayed the same under its serial
    classes: list[str] | None = None  # the filter under which it was loaded
    nrtm4: dict[str, Any] = field(default_factory=dict)

    # Of the dump that was loaded last.
    dump_locations: str | None = None  # a digest, since an address can hold a secret
    dump_validators: list[dict[str, str]] = field(default_factory=list)
    dump_modified: float | None = None
    loaded_at: float | None = None
    polls_since_load: int = 0
    last_dump_contact: str | None = None  # at which it was the newest, while NRTM was closed to us

    # Of a dump or a snapshot that is wanted, and cannot be loaded.
    load_error: str | None = None
    failed_load: str | None = None  # what was tried
    load_failures: int = 0
    polls_to_skip: int = 0
    refused_validators: list[dict[str, str]] = field(default_factory=list)

    # Of NRTMv3.
    last_update: list[Any] | None = None  # its serial and a digest, to know the journal again by
    may_have_reset: bool = False
    stream_warning: str | None = None

    @classmethod
    def read(cls, connection: Connection, source_id: int) -> "Upstream":
        stored = notes.read(connection, source_id, "upstream")
        names = [attribute.name for attribute in fields(cls)]
        return cls(**{name: stored[name] for name in names if name in stored})

    def write(self, connection: Connection, source_id: int) -> None:
        notes.write(connection, source_id, "upstream", asdict(self))

    @property
    def lag(self) -> int | None:
        """How many serials we are behind the upstream, or None if that is unknown."""
        if self.serial is None or self.newest_serial is None:
            return None
        return max(0, self.newest_serial - self.serial)

    @property
    def is_behind(self) -> bool:
        return bool(self.lag) or self.whole_from is not None

    @property
    def warnings(self) -> list[str]:
        """Return what needs attention, apart from the `error`."""
        is_in_error = self.load_error and self.load_error in (self.error or "")
        candidates = self.warning, self.stream_warning, None if is_in_error else self.load_error
        return [warning for warning in candidates if warning]

    def forget_failed_load(self) -> None:
        self.load_error = self.failed_load = None
        self.load_failures = self.polls_to_skip = 0
        self.refused_validators = []

    def note_set_aside(self, reason: str) -> None:
        """Count one more object that was set aside, and keep the latest reasons."""
        self.set_aside += 1
        self.set_aside_reasons = [*self.set_aside_reasons[1 - MOST_LISTED :], reason]


def right_now() -> str:
    """Return the present time in the ISO form in which `Upstream` stores times."""
    return format_iso(datetime.now(UTC))
