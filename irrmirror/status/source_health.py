"""Each source's condition, as `status` reports it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from irrmirror import __version__
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import Settings, SourceSettings
from irrmirror.sources.expiry import Liveness, liveness_of
from irrmirror.sources.progress import Progress, survey
from irrmirror.sources.upstream import Upstream
from irrmirror.status.key_health import KeyHealth, key_health
from irrmirror.store import Connection, alarms, held_submissions, presence
from irrmirror.store.alarms import Alarm

_UPSTREAM_KEYS = (
    "serial",
    "newest_serial",
    "last_contact",
    "last_change",
    "error",
    "drift",
    "set_aside",
)


@dataclass(frozen=True, slots=True)
class Health:
    progress: Progress
    liveness: Liveness
    forks: int
    alarms: list[Alarm]
    settings: SourceSettings
    upstream: Upstream | None
    held_submissions: int
    keys: KeyHealth | None

    @property
    def last_heard(self) -> datetime | None:
        return self.liveness.last_heard

    @property
    def expired(self) -> bool:
        return self.liveness.is_expired

    @property
    def lag(self) -> int | None:
        """How many transactions, or serials of the upstream, we know of and have not processed."""
        if self.upstream:
            return self.upstream.lag
        state = self.progress.state
        return max(0, max(state.highest_signed, state.heartbeat_sequence or 0) - state.sequence)

    @property
    def condition(self) -> str:
        progress, state = self.progress, self.progress.state
        conditions = {
            "halted": state.halted,
            "needs-key": self.keys and self.keys.is_stuck,
            "needs-snapshot": progress.needs_snapshot,
            "waiting": state.waiting or (self.settings.issues and state.unconfirmed),
            "failing": self.upstream and self.upstream.error and not self.expired,
            "behind": progress.is_behind
            or progress.next_is_held
            or (self.upstream and self.upstream.is_behind and not self.expired),
            "empty": not state.started,
            "expired": self.expired,
        }
        return next((name for name, holds in conditions.items() if holds), "current")

    def notices(self) -> list[str]:
        """What an operator would want to be told, most urgent first."""
        progress, state = self.progress, self.progress.state
        following = state.sequence + 1
        notices = [f"alarm: {alarm.message}" for alarm in self.alarms]
        if state.halted:
            notices.append(
                f"halted at {following}: {state.halted}. "
                f"Go on with `irrmirror retry {state.name}` or `irrmirror skip {state.name}`"
            )
        elif state.waiting:
            notices.append(f"{following} waits: {state.waiting}")
        if self.settings.issues and state.unconfirmed:
            notices.append(state.unconfirmed)
        notices += self.keys.notices() if self.keys else ()
        if progress.needs_snapshot:
            notices.append(f"no peer has supplied {progress.wanted}; a newer snapshot is needed")
        elif progress.gap_end:
            notices.append(f"{progress.wanted} is missing, and later ones are held")
        if self.upstream:
            notices += filter(None, (self.upstream.error, *self.upstream.warnings))
            if state.is_local and self.upstream.classes != self.settings.keep_classes:
                notices.append("keep_classes has changed, and no dump has been loaded since")
        if self.settings.is_ordinary and not (self.settings.has_upstream or state.is_local):
            notices.append(
                "it has no keys, so its data is unverified and no transaction is accepted"
            )
        if self.held_submissions:
            notices.append(
                f"submissions on hold for an expired repository: {self.held_submissions}"
            )
        if self.expired and self.last_heard:
            since = format_iso(self.last_heard)
            notices.append(
                f"expired: no sign of life since {since} (expire is {self.liveness.expire})"
            )
        return notices

    def as_json(self) -> dict[str, Any]:
        state, heartbeat = self.progress.state, self.progress.state.heartbeat
        awaited = {"source": state.awaited_source, "sequence": state.awaited_sequence}
        return {
            "sequence": state.sequence,
            "held": self.progress.held,
            "failed": state.failed,
            "objects": state.objects,
            "dropped": state.dropped,
            "forks": self.forks,
            "lag": self.lag,
            "state": self.condition,
            "timestamp": state.timestamp and format_iso(state.timestamp),
            "last_heard": self.last_heard and format_iso(self.last_heard),
            "expired": self.expired,
            "halted": state.halted,
            "waiting_for": awaited if state.awaited_source else None,
            "needs_snapshot": self.progress.needs_snapshot,
            "heartbeat": heartbeat
            and {"sequence": heartbeat.sequence, "timestamp": format_iso(heartbeat.timestamp)},
            "alarms": [
                {"kind": alarm.kind, "sequence": alarm.sequence, "message": alarm.message}
                for alarm in self.alarms
            ],
            "notices": self.notices(),
            "warnings": self.upstream.warnings if self.upstream else [],
            "authoritative": self.settings.authoritative,
            "held_submissions": self.held_submissions,
            "served_serial": state.serial,
            "pruned": state.pruned,
            "keys": self.keys.as_json() if self.keys else [],
        } | {name: getattr(self.upstream, name) for name in _UPSTREAM_KEYS if self.upstream}


def health_of(connection: Connection, progress: Progress, settings: SourceSettings) -> Health:
    state = progress.state
    upstream = Upstream.read(connection, state.id) if settings.is_ordinary else None
    liveness = liveness_of(connection, state, settings)
    forks, raised = (
        alarms.count_forks(connection, state.id),
        alarms.unacknowledged(connection, state.id),
    )
    on_hold = (
        held_submissions.count_and_size(connection, state.id)[0] if settings.authoritative else 0
    )
    now = datetime.now(UTC)
    keys = None if settings.is_ordinary else key_health(connection, state, settings, now)
    return Health(progress, liveness, forks, raised, settings, upstream, on_hold, keys)


def status_report(connection: Connection, settings: Settings) -> dict[str, Any]:
    progress, peers = survey(connection, settings.sources), presence.running_peers(connection)
    healths = {
        name: health_of(connection, progress[name], each) for name, each in settings.sources.items()
    }
    return {
        "node": {"name": settings.node.name, "version": __version__, "running": peers is not None},
        "sources": {name: health.as_json() for name, health in healths.items()},
        "peers": peers or [],
    }
