"""Works out each source's state, and what its operator should be told."""

from collections.abc import Iterator
from datetime import UTC, datetime

from irrmirror.reports.status import AlarmReport, LastHeartbeat, Position, SourceStatus
from irrmirror.rpsl.times import format_iso, parse_moment
from irrmirror.settings import Settings, SourceSettings
from irrmirror.sources.expiry import liveness_of
from irrmirror.sources.progress import Progress, survey
from irrmirror.sources.upstream import Upstream
from irrmirror.status.keys import key_health
from irrmirror.store import Connection, alarms, held_submissions


def source_statuses(connection: Connection, settings: Settings) -> dict[str, SourceStatus]:
    """Return the status of every configured source."""
    progress = survey(connection, settings.sources)
    return {
        name: _Health(connection, progress[name], table).status()
        for name, table in settings.sources.items()
    }


class _Health:
    """All that the store knows of how one source is doing."""

    def __init__(
        self, connection: Connection, progress: Progress, settings: SourceSettings
    ) -> None:
        self.progress, self.state, self.settings = progress, progress.state, settings
        source_id = self.state.id
        self.liveness = liveness_of(connection, self.state, settings)
        self.forks = alarms.count_forks(connection, source_id)
        self.alarms = alarms.unacknowledged(connection, source_id)
        self.upstream = Upstream.read(connection, source_id) if settings.is_ordinary else None
        self.keys = None
        if not settings.is_ordinary:
            self.keys = key_health(connection, self.state, settings, datetime.now(UTC))
        self.held_submissions = 0
        if settings.authoritative:
            self.held_submissions, _ = held_submissions.count_and_size(connection, source_id)

    def status(self) -> SourceStatus:
        state, waiting_for, heartbeat = self.state, None, None
        if state.awaited_source:
            waiting_for = Position(
                source=state.awaited_source, sequence=state.awaited_sequence or 0
            )
        if last := state.heartbeat:
            heartbeat = LastHeartbeat(sequence=last.sequence, timestamp=last.timestamp)
        status = SourceStatus(
            sequence=state.sequence,
            held=self.progress.held,
            failed=state.failed,
            objects=state.objects,
            dropped=state.dropped,
            forks=self.forks,
            lag=self._lag(),
            state=self._condition(),
            timestamp=state.timestamp,
            last_heard=self.liveness.last_heard,
            expired=self.liveness.is_expired,
            halted=state.halted,
            waiting_for=waiting_for,
            needs_snapshot=self.progress.needs_snapshot,
            heartbeat=heartbeat,
            alarms=[
                AlarmReport(kind=alarm.kind, sequence=alarm.sequence, message=alarm.message)
                for alarm in self.alarms
            ],
            notices=list(self._notices()),
            warnings=self.upstream.warnings if self.upstream else [],
            authoritative=self.settings.authoritative,
            held_submissions=self.held_submissions,
            served_serial=state.serial,
            pruned=state.pruned,
            keys=self.keys.statuses() if self.keys else [],
        )
        if self.upstream:
            _add_upstream(status, self.upstream)
        return status

    def _lag(self) -> int | None:
        """Count the transactions, or serials of the upstream, that we know of and lack."""
        if self.upstream:
            return self.upstream.lag
        newest = max(self.state.highest_signed, self.state.heartbeat_sequence or 0)
        return max(0, newest - self.state.sequence)

    def _condition(self) -> str:
        """Return the one word for its state: the first of these that holds."""
        progress, state, is_expired = self.progress, self.state, self.liveness.is_expired
        upstream = None if is_expired else self.upstream
        if state.halted:
            return "halted"
        if self.keys and self.keys.is_stuck:
            return "needs-key"
        if progress.needs_snapshot:
            return "needs-snapshot"
        if state.waiting or (self.settings.issues and state.unconfirmed):
            return "waiting"
        if upstream and upstream.error:
            return "failing"
        if progress.is_behind or progress.next_is_held or (upstream and upstream.is_behind):
            return "behind"
        if not state.started:
            return "empty"
        return "expired" if is_expired else "current"

    def _notices(self) -> Iterator[str]:
        """Yield what an operator would want to be told, the most urgent first."""
        yield from (f"alarm: {alarm.message}" for alarm in self.alarms)
        yield from self._why_it_is_stuck()
        if self.upstream:
            yield from self._notices_of_registry(self.upstream)
        if self.held_submissions:
            yield f"submissions on hold for an expired repository: {self.held_submissions}"
        if self.liveness.is_expired and self.liveness.last_heard:
            since = format_iso(self.liveness.last_heard)
            yield f"expired: no sign of life since {since} (expire is {self.liveness.expire})"

    def _why_it_is_stuck(self) -> Iterator[str]:
        progress, state, following = self.progress, self.state, self.state.sequence + 1
        if state.halted:
            yield (
                f"halted at {following}: {state.halted}. "
                f"Go on with `irrmirror retry {state.name}` or `irrmirror skip {state.name}`"
            )
        elif state.waiting:
            yield f"{following} waits: {state.waiting}"
        if self.settings.issues and state.unconfirmed:
            yield state.unconfirmed
        if self.keys:
            yield from self.keys.notices()
        if progress.needs_snapshot:
            yield f"no peer has supplied {progress.wanted}; a newer snapshot is needed"
        elif progress.gap_end:
            yield f"{progress.wanted} is missing, and later ones are held"

    def _notices_of_registry(self, upstream: Upstream) -> Iterator[str]:
        if upstream.error:
            yield upstream.error
        yield from upstream.warnings
        if self.state.is_local and upstream.classes != self.settings.keep_classes:
            yield "keep_classes has changed, and no dump has been loaded since"
        if not (self.settings.has_upstream or self.state.is_local):
            yield "it has no keys, so its data is unverified and no transaction is accepted"


def _add_upstream(status: SourceStatus, upstream: Upstream) -> None:
    status.serial, status.newest_serial = upstream.serial, upstream.newest_serial
    status.last_contact = parse_moment(upstream.last_contact) if upstream.last_contact else None
    status.last_change = parse_moment(upstream.last_change) if upstream.last_change else None
    status.error = upstream.error
    status.drift, status.set_aside = upstream.drift, upstream.set_aside
