"""How the last refresh went. It is a file, so that it can be read with or without a node."""

import json
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from irrmirror.durable import replacing
from irrmirror.rpki.validation.health import Health
from irrmirror.rpsl.times import format_iso

FIRST_RUN = "the first validation has not finished yet"

_GRACE_SECONDS = 3600
STALE_SHARE = 0.01  # of payloads that have expired


@dataclass
class Status:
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
        return self.generated_at or self.modified_at or self.read_at

    def is_overdue(self, now: float) -> bool:
        """With a full disk, say, expired payloads cannot be taken out, and so all have to go."""
        return self.next_expiry is not None and self.next_expiry + _GRACE_SECONDS < now

    def as_json(self, max_age: float, now: float, health: Health | None) -> dict[str, Any]:
        """`health` is that of our own validator."""
        count = 0 if self.is_overdue(now) else self.vrps
        dated = self.dated
        is_old = dated is not None and now - dated > max_age
        faults = ([self.error] if self.error else []) + list(health.faults() if health else ())
        expired = self.expired + (health.stale_vrps if health else 0)
        conditions = {
            "empty": self.built_at is None,
            "expired": not count,
            "stale": is_old
            or expired > STALE_SHARE * count
            or (health and health.has_lost_an_anchor),
            "failing": faults,
        }
        notices = list(faults)
        if self.fallback:
            notices.append(f"the payloads come from {self.fallback}")
        if health and not health.finished_at:
            notices.append(FIRST_RUN)
        elif health and not (self.built_at or faults):
            notices.append("what has been validated is taken up by a running node, or by a query")
        if self.built_at and not count:
            notices.append("no payload is left, so routers get none and no route is hidden")
        elif expired:
            notices.append(f"payloads that have expired: {expired:,}")
        if is_old:
            notices.append(f"the newest data is from {_iso(dated)}")
        if self.dropped:
            notices.append(f"payloads dropped as unfit: {self.dropped:,}; {self.reasons[0]}")
        return {
            "state": next((name for name, holds in conditions.items() if holds), "current"),
            "vrps": count,
            "router_keys": self.router_keys,
            "aspas": self.aspas,
            "expired": expired,
            "dropped": self.dropped,
            "generated": _iso(self.generated_at or self.modified_at),
            "last_contact": _iso(self.read_at),
            "error": next(iter(faults), None),
            "notices": notices,
            "validation": health and _of_validation(health),
        }


def _of_validation(health: Health) -> dict[str, Any]:
    return {
        "finished": _iso(health.finished_at or None),
        "seconds": health.seconds,
        "verified": health.verified,
        "anchors": health.anchors,
        "repositories": health.repositories,
    }


def _iso(moment: float | None) -> str | None:
    return None if moment is None else format_iso(datetime.fromtimestamp(moment, UTC))
