"""Raises alarms for what a verdict has to let pass, and an operator should know of.

A verdict is the same on every mirror, so it cannot use this node's clock, the order in which
things have arrived, or unsigned heartbeats. An alarm can.
"""

import logging
from collections.abc import Sequence
from datetime import datetime, timedelta

from irrmirror.authorization import referral
from irrmirror.authorization.changes import Change
from irrmirror.authorization.findings import Allowed
from irrmirror.authorization.hierarchy import POINTER, delegates
from irrmirror.errors import printable
from irrmirror.replication.dependencies import CLOCK_TOLERANCE
from irrmirror.replication.recheck import Checker
from irrmirror.replication.transaction import Transaction
from irrmirror.replication.verdict import Verdict
from irrmirror.rpsl.times import format_iso
from irrmirror.rpsl.versions import Version
from irrmirror.store import Connection, alarms, dependencies, log, snapshots
from irrmirror.store.sources import SourceState
from irrmirror.wire.body import Dependency

logger = logging.getLogger(__name__)

MOST_LAG = timedelta(days=1)
_PAUSE = timedelta(seconds=2)  # a backlog arrives with no pause this long between its batches
_STALE = "stale-dependency"
_UNLESS_CATCHING_UP = "that is harmless if this node has been catching up"


class AlarmRaiser:
    """Looks for suspicious things in one writer's batch. It lives as long as that writer."""

    def __init__(
        self, connection: Connection, before: SourceState, checker: Checker, now: datetime
    ) -> None:
        self._connection = connection
        self._before = before
        self._checker = checker
        self._now = now
        self._has_stale_claim: bool | None = None
        self._positions: dict[tuple[str, datetime], int] = {}

    def ahead_of_the_clock(self, sequence: int, time: datetime) -> None:
        """Raise the alarm for a transaction that is dated in the future."""
        message = f"is dated {format_iso(time)}, ahead of our clock, and is held until then"
        self._raise("future", sequence, f"transaction {sequence} {message}")

    def passed(self, transaction: Transaction, verdict: Verdict, arrived: datetime) -> None:
        """Check a transaction that has passed, and that is not recorded yet."""
        label = transaction.envelope.label
        for index, change in enumerate(verdict.changes):
            finding = verdict.findings[index] if verdict.findings else None
            if isinstance(finding, Allowed):
                self._check_addition(label.sequence, change, finding)
                self._check_override(transaction, change, finding)
        pointers = [change.after for change in verdict.changes if change.record.id == POINTER]
        if pointers:
            self._check_pointer(label.sequence, pointers[-1])
        if verdict.findings and transaction.dependencies:
            self._check_authority_still_stood(transaction, verdict, arrived)

    def wrote(self, entries: Sequence[log.Entry], has_claims: bool) -> None:
        """Check a batch that has been appended to the log."""
        self._check_claims(entries[0].sequence, entries[-1].sequence, has_claims)
        if not self._checker.source.settings.authoritative:
            self._check_heartbeat(entries)
            self._check_lag(entries[-1])

    def _check_addition(self, sequence: int, change: Change, finding: Allowed) -> None:
        """Raise an alarm if an object is added only because its dependency cannot be checked."""
        if finding.is_doubtful and change.before is None:
            self._raise(
                "unchecked",
                sequence,
                f"transaction {sequence} adds {change.record.id}, which our snapshot does not "
                "allow; it passes only because it depends on a number from before that",
            )

    def _check_override(self, transaction: Transaction, change: Change, finding: Allowed) -> None:
        """Raise an alarm if an auth-override is used too soon after we first saw it.

        A repository that has held its time back can let 60 days pass in a second.
        """
        maintainer, label = change.before, transaction.envelope.label
        if not (maintainer and finding.grants and finding.grants[0].role == referral.BY_OVERRIDE):
            return
        imported = snapshots.of_source(self._connection, self._before.id)
        if maintainer.sequence in (snapshot.sequence for snapshot in imported):
            return
        seen = log.processed_at(self._connection, self._before.id, maintainer.sequence) or self._now
        is_used = referral.is_overridden(maintainer, self._checker.history.time_of(label))
        if is_used and self._now - seen < referral.OVERRIDE_PERIOD - 2 * MOST_LAG:
            self._raise(
                "override",
                label.sequence,
                f"transaction {label.sequence} takes over {maintainer.id} by an auth-override "
                f"that we first saw at {format_iso(seen)}; {_UNLESS_CATCHING_UP}",
            )

    def _check_pointer(self, sequence: int, after: Version | None) -> None:
        """Raise an alarm if the ROOT pointer now names another repository."""
        old, new = _repository_named_by(self._checker.own.get(POINTER)), _repository_named_by(after)
        if old != new and self._before.started:
            message = f"transaction {sequence} changes the ROOT pointer from {old} to {new}"
            self._raise("root", sequence, message)

    def _check_authority_still_stood(
        self, transaction: Transaction, verdict: Verdict, arrived: datetime
    ) -> None:
        """Raise an alarm if the transaction would fail by what we had when it arrived.

        With an old label, a repository could use a right that has been taken from it since.
        """
        checker, claims = self._checker, transaction.dependencies
        positions = {claim.source: self._position(claim, arrived) for claim in claims}
        moved_on = [claim for claim in claims if positions[claim.source] > claim.sequence]
        if not moved_on or transaction.body is None or self._is_stale_already():
            return
        label = transaction.envelope.label
        views = {name: checker.others.moment(name, at).view for name, at in positions.items()}
        credentials = checker.source.credentials(transaction.body, checker.history.time_of(label))
        verdict_on_arrival = checker.authorized(
            checker.past_of(views), verdict.changes, credentials, verdict.integrity
        )
        is_unchecked = any(
            isinstance(finding, Allowed) and finding.is_doubtful for finding in verdict.findings
        )
        if not (verdict_on_arrival.passed or is_unchecked):
            self._has_stale_claim, name = True, moved_on[0].source
            self._raise(
                _STALE,
                label.sequence,
                f"transaction {label.sequence} passes by {name} {moved_on[0].sequence}, and would "
                f"fail by {name} {positions[name]}, which we had before it came; "
                f"{_UNLESS_CATCHING_UP}",
            )

    def _position(self, claim: Dependency, moment: datetime) -> int:
        """Return the number at which we had a repository then, or the claimed one if higher."""
        state = self._checker.others.state(claim.source)
        if state.sequence > claim.sequence and (claim.source, moment) not in self._positions:
            at = log.sequence_at(self._connection, state.id, moment)
            self._positions[claim.source, moment] = at or 0
        return max(claim.sequence, self._positions.get((claim.source, moment), 0))

    def _is_stale_already(self) -> bool:
        """Return whether the source already has a stale-dependency alarm.

        One at a time is enough, since a long catching up could raise many.
        """
        if self._has_stale_claim is None:
            self._has_stale_claim = alarms.is_raised(self._connection, self._before.id, _STALE)
        return self._has_stale_claim

    def _check_claims(self, first: int, last: int, has_claims: bool) -> None:
        """Raise an alarm for each dependency, on or by this source, that was out of date.

        That shows only in whichever of the two logs arrives second, so both directions are checked.
        """
        connection, batch = self._connection, (first, last, CLOCK_TOLERANCE)
        stale = dependencies.stale_claims_about(connection, self._before.name, *batch)
        if has_claims:
            stale += dependencies.stale_claims_by(connection, self._before.id, *batch)
        for claim in stale:
            message = (
                f"transaction {claim.sequence} claims that {claim.on_source} stood at "
                f"{claim.on_sequence} at a time when its own log had moved on"
            )
            self._raise(_STALE, claim.sequence, message, claim.source_id)

    def _check_heartbeat(self, entries: Sequence[log.Entry]) -> None:
        """Raise an alarm if a transaction is dated long before a heartbeat that lacked it."""
        heartbeat = self._before.heartbeat
        for entry in entries:
            if heartbeat and entry.sequence == heartbeat.sequence + 1:
                time = entry.time or entry.timestamp
                if heartbeat.timestamp - time > MOST_LAG:
                    self._raise(
                        "backdated",
                        entry.sequence,
                        f"transaction {entry.sequence} is dated {format_iso(time)}, and a "
                        f"heartbeat of {format_iso(heartbeat.timestamp)} did not know of it yet",
                    )

    def _check_lag(self, entry: log.Entry) -> None:
        """Raise or withdraw the alarm for a repository whose time lags far behind our clock.

        If its time stands still, old signatures and old dependencies stay valid.
        """
        before, time = self._before, entry.time or entry.timestamp
        if before.logged_at is None or before.time is None:
            return
        if self._now - time <= MOST_LAG:
            if before.logged_at - before.time > MOST_LAG:
                alarms.withdraw(self._connection, before.id, "lagging")
        elif (
            before.logged_at - time > MOST_LAG
            and self._now - before.logged_at > _PAUSE
            and not alarms.is_raised(self._connection, before.id, "lagging")
        ):
            self._raise(
                "lagging",
                entry.sequence,
                f"{before.name} goes on issuing, and its time is only {format_iso(time)}; "
                f"{_UNLESS_CATCHING_UP}",
            )

    def _raise(self, kind: str, sequence: int, message: str, source_id: int | None = None) -> None:
        if alarms.raise_alarm(
            self._connection, source_id or self._before.id, sequence, kind, message
        ):
            logger.error("alarm: %s", message)


def _repository_named_by(pointer: Version | None) -> str:
    """Return the first repository that a ROOT pointer names, in a form fit for a message."""
    names = delegates(pointer) if pointer else ()
    return printable(next(iter(names), "no repository"))[:100]
