"""Appends to one source's log. Entries, versions and the position are written together."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from operator import itemgetter

from irrmirror.authorization.changes import Change
from irrmirror.authorization.overlay import Overlay
from irrmirror.key_tracking.tracker import KeyTracker
from irrmirror.replication.admission import origin_signer
from irrmirror.replication.alarms import AlarmRaiser
from irrmirror.replication.dependencies import OtherRepositories, Wait
from irrmirror.replication.history import History
from irrmirror.replication.recheck import Checker
from irrmirror.replication.transaction import Transaction, read_transaction
from irrmirror.replication.verdict import Verdict, details
from irrmirror.replication.worker import Worker
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.records import Record
from irrmirror.rpsl.times import format_iso
from irrmirror.sources.source import Source
from irrmirror.sources.views import StoredView
from irrmirror.store import (
    Connection,
    bulk,
    dependencies,
    held,
    log,
    sources,
    summaries,
    unvouched,
    versions,
)
from irrmirror.store.held import Signed
from irrmirror.store.log import Entry, Outcome
from irrmirror.store.rows import Standing
from irrmirror.store.sources import SourceState
from irrmirror.store.versions import NewVersion
from irrmirror.trust.gpg import GnupgError
from irrmirror.trust.verification import MOST_AHEAD_OF_CLOCK, Verified
from irrmirror.wire.body import Dependency

logger = logging.getLogger(__name__)

_KEY_CLASSES = ("repository", "key-cert")
Countersigner = Callable[[bytes, Integrity], bytes]


class Writer:
    """Judges a source's next transactions, collects the results in memory, and stores them.

    Call `process` (or `record` or `skip`), then `flush`, and after the commit `report`. A writer
    lives for one database transaction, in which the caller holds the source's lock.
    """

    def __init__(
        self,
        connection: Connection,
        source: Source,
        configured: Mapping[str, Source],
        countersign: Countersigner | None,
        now: datetime,
        before: SourceState | None = None,  # an earlier state, for an audit; it is not flushed
    ) -> None:
        self._connection = connection
        self._source = source
        self._countersign = None if source.settings.issues else countersign
        self.now = now
        self.before = before or sources.read(connection, source.name)
        self.keys = KeyTracker(connection, source, self.before, now)
        self.entries: list[Entry] = []
        # Why `process` has stopped early, if it has.
        self.halted: str | None = None  # the reason why the next transaction has failed
        self.wait: Wait | None = None
        self.dropped_sequence: int | None = (
            None  # its sequence number, if its signature no longer holds
        )
        self._object_count = self.before.objects
        self._serial = self.before.serial
        self.versions: list[NewVersion] = []
        self._dependency_claims: list[tuple[int, Dependency]] = []
        # Whether queries show an object. It is kept only for a source with marked versions.
        self._is_shown: dict[ObjectId, bool] = {}
        state = self.before
        # The last writer's cache of objects is good only if the source has not changed since.
        identity = state.id, state.base_serial, state.sequence, state.serial
        memory = None if before else source.remembered_objects.pop(identity, None)
        self.stored = StoredView(connection, state, state.sequence, memory)
        self.view = Overlay(self.stored)
        others = OtherRepositories(connection, configured)
        self.history = History.stored(connection, state.id, state.sequence, state.time)
        self.checker = Checker(source, self.view, others, self.history)
        self._alarms = AlarmRaiser(connection, state, self.checker, now)

    @property
    def sequence(self) -> int:
        """The sequence number of the last transaction, including those not yet stored."""
        return self.view.sequence

    @property
    def is_empty(self) -> bool:
        """Whether the source has no transactions and no objects yet."""
        return self.sequence == 0 and self._object_count == 0

    @property
    def unwritten_keys(self) -> list[str]:
        """The primary keys of the objects that this batch has changed so far."""
        return [version.record.key for version in self.versions]

    def prefetch(self, records: list[Record], digests: list[bytes]) -> None:
        """Read ahead what verdicts will need: related objects, and earlier uses of these texts."""
        rule_set = self._source.settings.authorization
        self.stored.prefetch(
            records, self.keys.objects, self._source.rechecks, parents=rule_set == "rfc2725"
        )
        connection, state = self._connection, self.before
        self.history.carriers |= summaries.carriers(connection, state.id, digests, state.sequence)

    def is_ahead_of_the_clock(self, time: datetime | None) -> bool:
        """Return whether `time` is further in the future than a clock may be wrong."""
        return time is not None and time > self.now + MOST_AHEAD_OF_CLOCK

    def process(self, arrivals: Sequence[Signed], worker: Worker | None = None) -> None:
        """Judge and record the transactions next in line, until one has to wait or halts."""
        transactions = self._parse_and_prefetch(arrivals, worker)
        for arrival, transaction in zip(arrivals, transactions, strict=True):
            if not self._check_key_and_time(arrival):
                return
            verdict = self._judge(transaction)
            if isinstance(verdict, Wait):
                self.wait = verdict
                return
            if verdict.passed:
                self._alarms.passed(transaction, verdict, arrival.held_since or self.now)
            elif self._source.settings.on_failure == "halt":
                self.halted = verdict.reason
                return
            self.record(transaction, verdict, self.outcome(verdict), arrival.signer)

    def _parse_and_prefetch(
        self, arrivals: Sequence[Signed], worker: Worker | None
    ) -> list[Transaction]:
        strict = self._source.settings.syntax == "strict"
        read = worker.parsed.read_transaction if worker else read_transaction
        transactions = [read(arrival.envelope, strict) for arrival in arrivals]
        records = [record for transaction in transactions for record in transaction.records]
        digests = [transaction.submission for transaction in transactions if transaction.submission]
        self.prefetch(records, digests)
        if worker and self._source.rechecks:
            worker.verify_submitters(transactions, self.stored.cached("key-cert"))
        return transactions

    def _check_key_and_time(self, arrival: Signed) -> bool:
        """Return whether the next transaction may be judged now. If not, drop it or let it wait."""
        sequence = self.sequence + 1
        if arrival.signer and not self.keys.point.signs(arrival.signer, sequence):
            self.keys.sort_held()  # its key has been revoked since it was admitted
            return False
        time = self.history.time_of(arrival.envelope.label)
        if self.is_ahead_of_the_clock(time):
            self.wait = Wait(f"it is dated {format_iso(time)}, which is ahead of our clock")
            self._alarms.ahead_of_the_clock(sequence, time)
            return False
        if not self._is_still_signed(arrival, time):
            self.dropped_sequence = sequence
            return False
        return True

    def _judge(self, transaction: Transaction) -> Verdict | Wait:
        try:
            return self.checker.verdict(transaction, self.is_empty)
        except GnupgError as error:
            return Wait(f"one of its signatures needs gpg: {error}")

    def _is_still_signed(self, arrival: Signed, time: datetime) -> bool:
        """Return whether the signature also holds at `time`, the transaction's time in the log.

        Admission checked it at the time in the label. With an old label, an expired key would pass
        that check.
        """
        envelope, labelled = arrival.envelope, arrival.envelope.label.timestamp
        came_early = arrival.held_since and labelled > arrival.held_since + MOST_AHEAD_OF_CLOCK
        if time == labelled and not came_early:
            return True
        if arrival.signer is None:
            return self._source.vouching(envelope, time) is not None
        keys = self.keys.point.anchors[arrival.signer].forms
        return isinstance(origin_signer(envelope, self._source, keys, time), Verified)

    def skip(self, arrival: Signed, reason: str) -> None:
        """Record the next transaction as skipped, and apply none of it."""
        transaction = read_transaction(arrival.envelope, False)
        time, skipped = self.history.time_of(arrival.envelope.label), Verdict(False, reason)
        if self.is_ahead_of_the_clock(time):  # or all that follows would have to wait for it too
            time = min(self.history.time or self.now, self.now)
        elif self.before.halted:
            # Its dependencies bind later ones, as they do on the mirrors that have rejected it.
            # A fault of our own may be why the source has halted, and must not prevent the skip.
            with suppress(Exception), self._connection.begin_nested():
                verdict = self.checker.verdict(transaction, self.is_empty)
                if isinstance(verdict, Verdict):
                    skipped = replace(skipped, dependencies=verdict.dependencies)
        self.record(transaction, skipped, Outcome.SKIPPED, arrival.signer, time)

    def outcome(self, verdict: Verdict) -> Outcome:
        """Return what this source's `on_failure` setting makes of a verdict."""
        return verdict.outcome(self._source.settings.on_failure)

    def record(
        self,
        transaction: Transaction,
        verdict: Verdict,
        outcome: Outcome,
        signer: str | None,
        time: datetime | None = None,
    ) -> None:
        """Add a transaction to the batch, and apply it if its outcome says so.

        `signer` is the fingerprint of the repository's key that has signed it, if that is known.
        Such a signature also validates the repository's list of keys.
        """
        envelope, label = transaction.envelope, transaction.envelope.label
        sequence, time = label.sequence, time or self.history.time_of(label)
        assert sequence == self.sequence + 1
        if outcome in (Outcome.APPLIED, Outcome.MARKED):
            self._apply(sequence, verdict)
        self.view.sequence = sequence
        if signer:
            touches_keys = any(
                record.obj.class_name in _KEY_CLASSES for record in transaction.records
            )
            self.keys.after(Signed(envelope, signer), self.view, touches_keys)
        maintainers = verdict.maintainers if verdict.passed else []
        self.view.activity.update(dict.fromkeys(maintainers, time))
        self.history.add(sequence, time, transaction.submission, verdict.dependencies)
        self._dependency_claims += [(sequence, claim) for claim in verdict.dependencies]
        countersignature = b""
        if self._countersign:
            countersignature = self._countersign(envelope.text, verdict.countersigned_integrity)
        self.entries.append(
            Entry(
                sequence=sequence,
                timestamp=label.timestamp,
                processed_at=self.now,
                digest=envelope.digest,
                submission=transaction.submission,
                outcome=outcome.value,
                integrity=verdict.overall_integrity.value,
                reason=verdict.reason,
                details=details(transaction, verdict),
                maintainers=maintainers,
                text=envelope.text,
                countersignature=countersignature,
                time=None if time == label.timestamp else time,
                signed_at=transaction.body.timestamp if transaction.body else None,
                signer=signer,
            )
        )

    def _apply(self, sequence: int, verdict: Verdict) -> None:
        """Add one version for each object: what the last of the changes to it leaves."""
        last_changes = {change.record.id: index for index, change in enumerate(verdict.changes)}
        self._look_up_what_is_shown(last_changes)
        for object_id, index in sorted(last_changes.items(), key=itemgetter(1)):
            change = verdict.changes[index]
            # Queries show marked versions, and verdicts do not see them, so these two can differ.
            was_in_view = self.view.get(object_id) is not None
            was_shown = self._is_shown.get(object_id, was_in_view)
            deletes_nothing = change.after is None and not (was_in_view or was_shown)
            if deletes_nothing or not self._source.keeps(object_id.class_name):
                continue
            version = self._add_version(sequence, verdict, index, was_shown)
            self._track_what_is_shown(object_id, version)
            if version.standing is not Standing.MARKED:
                self._update_view(change, version)

    def _add_version(
        self, sequence: int, verdict: Verdict, index: int, was_shown: bool
    ) -> NewVersion:
        """Add to the batch the version that one change leaves, under the next NRTM serial."""
        change = verdict.changes[index]
        self._serial = self.before.serial_for(sequence, self._serial)
        version = NewVersion(
            record=change.record,
            sequence=sequence,
            serial=self._serial,
            ordinal=index,
            integrity=verdict.integrity_of(index),
            existed=was_shown,
            deleted=change.after is None,
            standing=verdict.standing_of(index),
        )
        self.versions.append(version)
        return version

    def _track_what_is_shown(self, object_id: ObjectId, version: NewVersion) -> None:
        """Keep count of the objects that queries show."""
        if version.existed and version.deleted:
            self._object_count -= 1
        elif not version.existed and not version.deleted:
            self._object_count += 1
        if self._has_marked:
            self._is_shown[object_id] = not version.deleted

    def _update_view(self, change: Change, version: NewVersion) -> None:
        """Let the verdicts on later transactions see this change."""
        after = change.after
        if after is not None:
            is_doubtful = version.integrity is not Integrity.AUTHORIZED and version.standing is None
            if (after.integrity, after.is_doubtful) != (version.integrity, is_doubtful):
                after = replace(after, integrity=version.integrity, is_doubtful=is_doubtful)
        self.view.put(change.record, after)

    @cached_property
    def _has_marked(self) -> bool:
        """Whether the objects that are shown can differ from those that verdicts see."""
        return self._source.settings.on_failure == "mark" or (
            self.before.failed > 0 and log.has_marked(self._connection, self.before.id)
        )

    def _look_up_what_is_shown(self, ids: Iterable[ObjectId]) -> None:
        if self._has_marked:
            unknown = [object_id for object_id in ids if object_id not in self._is_shown]
            shown = versions.as_of(self._connection, self.before, unknown, self.before.sequence)
            self._is_shown |= {object_id: object_id in shown for object_id in unknown}

    def flush(self) -> None:
        """Write the batch and the source's new state to the database. The caller commits."""
        connection, source_id = self._connection, self.before.id
        awaited = self.wait.awaited if self.wait else None
        state: dict[str, object] = {
            "halted": self.halted,
            "waiting": self.wait.reason if self.wait else None,
            "awaited_source": awaited.source if awaited else None,
            "awaited_sequence": awaited.sequence if awaited else None,
        }
        if self.entries:
            if not self.before.started:
                bulk.start_empty(connection, source_id)
            log.append(connection, source_id, self.entries)
            versions.append(connection, source_id, self.versions)
            if self._dependency_claims:
                dependencies.add(connection, source_id, self._dependency_claims)
            self._alarms.wrote(self.entries, has_claims=bool(self._dependency_claims))
            state |= {
                "sequence": self.sequence,
                "timestamp": self.entries[-1].timestamp,
                "time": self.history.time,
                "logged_at": self.now,
                "alive_at": min(self.history.time or self.now, self.now),
                "objects": self._object_count,
                "serial": self._serial,
                "failed": self.before.failed + sum(not entry.passed for entry in self.entries),
            }
        held.release(connection, source_id, self.dropped_sequence or self.sequence)
        if self.dropped_sequence:
            sources.count_arrivals(connection, source_id, dropped=1, signed=0)
            state["highest_signed"] = held.highest(connection, source_id)
        if self.before.unvouched:
            unvouched.release(connection, source_id, self.sequence)
        sources.change(connection, source_id, **state)

    def report(self) -> None:
        """Log what was done, and keep the cached objects for the source's next writer.

        Call it once the batch has been committed.
        """
        name, following = self._source.name, self.sequence + 1
        self.keys.report()
        memory = self.stored.memory_after((version.record for version in self.versions), self.view)
        identity = self.before.id, self.before.base_serial, self.sequence, self._serial
        self._source.remembered_objects.clear()
        self._source.remembered_objects[identity] = memory
        for entry in self.entries:
            if not entry.passed:
                logger.warning("%s %d %s: %s", name, entry.sequence, entry.outcome, entry.reason)
            elif len(self.entries) <= 20:
                logger.info("%s %d applied: %s", name, entry.sequence, entry.reason)
        if len(self.entries) > 20:
            logger.info("%s %d to %d processed", name, self.entries[0].sequence, self.sequence)
        if self.dropped_sequence:
            logger.warning(
                "%s %d dropped: its key had expired by its time", name, self.dropped_sequence
            )
        elif self.halted:
            logger.error("%s is halted at %d: %s", name, following, self.halted)
        elif self.wait and self.wait.reason != self.before.waiting:
            logger.info("%s %d held: %s", name, following, self.wait.reason)
