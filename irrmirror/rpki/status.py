"""How the last refresh went. It is a file, so that it can be read with or without a node."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from irrmirror.durable import replacing
from irrmirror.reports.rpki import RpkiStatus, ValidationStatus
from irrmirror.rpki.validation.health import Health
from irrmirror.rpsl.times import format_iso

FIRST_RUN = "the first validation has not finished yet"

_GRACE_SECONDS = 3600
STALE_SHARE = 0.01  # of payloads that have expired


@dataclass
class Status:
    """What one refresh of the payloads leaves for the next."""

    inputs: str = ""  # the settings and the files' dates, as last seen
    fetched_at: float = 0  # with success or without
    checked_at: float = 0
    error: str | None = None
    # Of the last good export.
    origin: str | None = None
    digest: str | None = None
    read_at: float | None = None
    generated_at: float | None = None  # as it says itself
    modified_at: float | None = None  # as its file or its server says
    lifetime: float | None = None  # as a cache that it came from says
    location: str | None = None  # a digest, since an address can hold a secret
    validators: dict[str, str] = field(default_factory=dict)
    fallback: str | None = None  # the address, if it is not the first
    slurm: dict[str, str] | None = None  # the last good texts
    # Of what has been made of them.
    basis: str | None = None
    built_at: float | None = None
    next_expiry: float | None = None
    vrps: int = 0
    router_keys: int = 0
    aspas: int = 0
    expired: int = 0
    dropped: int = 0
    reasons: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Status":
        try:
            return cls(**json.loads((folder / "status.json").read_bytes()))
        except (OSError, TypeError, ValueError):  # the next refresh starts afresh
            return cls()

    def write(self, folder: Path) -> None:
        with replacing(folder / "status.json") as file:
            file.write(json.dumps(asdict(self)).encode())

    @property
    def dated(self) -> float | None:
        """The best that we know of when the payloads were made."""
        return self.generated_at or self.modified_at or self.read_at

    def is_overdue(self, now: float) -> bool:
        """Whether expired payloads could not be taken out in time. Then all have to go."""
        return self.next_expiry is not None and self.next_expiry + _GRACE_SECONDS < now

    def report(self, max_age: float, now: float, health: Health | None) -> RpkiStatus:
        """Say how the payloads are. `health` is that of our own validator, if we have one."""
        vrps = 0 if self.is_overdue(now) else self.vrps
        is_old = self.dated is not None and now - self.dated > max_age
        faults, expired = [self.error] if self.error else [], self.expired
        if health:
            faults += health.faults()
            expired += health.stale_vrps
        has_lost_an_anchor = health is not None and health.has_lost_an_anchor
        is_stale = is_old or expired > STALE_SHARE * vrps or has_lost_an_anchor
        report = RpkiStatus(
            state=self._state(vrps, is_stale, bool(faults)),
            vrps=vrps,
            router_keys=self.router_keys,
            aspas=self.aspas,
            expired=expired,
            dropped=self.dropped,
            generated=_time(self.generated_at or self.modified_at),
            last_contact=_time(self.read_at),
            error=faults[0] if faults else None,
            notices=faults,
            validation=_of_validation(health) if health else None,
        )
        report.notices += self._remarks(report, is_old)
        return report

    def _state(self, vrps: int, is_stale: bool, has_faults: bool) -> str:
        if self.built_at is None:
            return "empty"
        if not vrps:
            return "expired"
        if is_stale:
            return "stale"
        return "failing" if has_faults else "current"

    def _remarks(self, report: RpkiStatus, is_old: bool) -> Iterator[str]:
        if self.fallback:
            yield f"the payloads come from {self.fallback}"
        if report.validation and not report.validation.finished:
            yield FIRST_RUN
        elif report.validation and not (self.built_at or report.error):
            yield "what has been validated is taken up by a running node, or by a query"
        if self.built_at and not report.vrps:
            yield "no payload is left, so routers get none and no route is hidden"
        elif report.expired:
            yield f"payloads that have expired: {report.expired:,}"
        if is_old and (dated := _time(self.dated)):
            yield f"the newest data is from {format_iso(dated)}"
        if self.dropped:
            yield f"payloads dropped as unfit: {self.dropped:,}; {self.reasons[0]}"


def _of_validation(health: Health) -> ValidationStatus:
    return ValidationStatus(
        finished=_time(health.finished_at or None),
        seconds=health.seconds,
        verified=health.verified,
        anchors=health.anchors,
        repositories=health.repositories,
    )


def _time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
