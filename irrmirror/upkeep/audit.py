"""Judges a source's log again, and compares the outcome with what the database holds.

It goes by induction. The state at each snapshot is compared with that snapshot's inventory. Each
transaction is then judged against stored versions that have been compared already, and what it
would write is compared with what is stored for it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from irrmirror.authorization import RULES_VERSION
from irrmirror.key_tracking.enrolment import rules_of, rules_of_the_past
from irrmirror.key_tracking.key_lists import listed_keys
from irrmirror.replication.admission import origin_signer
from irrmirror.replication.dependencies import Wait
from irrmirror.replication.transaction import Transaction, read_transaction
from irrmirror.replication.verdict import Verdict
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.sources.source import Source
from irrmirror.store import Connection, anchors, inventories, log, snapshots, summaries, versions
from irrmirror.store.log import Entry, Outcome
from irrmirror.store.sources import SourceState
from irrmirror.store.versions import NewVersion, Row
from irrmirror.trust.anchors import State
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.verification import Unverified
from irrmirror.upkeep.audit_report import MOST_FINDINGS, Report
from irrmirror.upkeep.audit_rows import differences, row_faults
from irrmirror.wire.envelope import Envelope, open_envelope

_NO_INVENTORIES: Mapping[int, Path] = {}


class Audit:
    """Audits one source, up to the sequence number `through` or else to its newest."""

    def __init__(
        self,
        connection: Connection,
        configured: Mapping[str, Source],
        state: SourceState,
        through: int | None = None,
    ) -> None:
        self._connection = connection
        self._configured = configured
        self._source = configured[state.name]
        self._state = state
        self._through = state.sequence if through is None else through
        self.report = Report(state.name, self._through)
        self._rule_variants = _under_all_rules(connection, self._source, state.id)
        self._compared: set[int] = set()
        self._previous_rules_version = 1  # the version that the entry before was judged by
        self._read_keys()

    def run(self, kept: Mapping[int, Path], given: Mapping[int, Path] = _NO_INVENTORIES) -> Report:
        """Check the rows, the snapshots and the log, and return the report.

        Both arguments hold inventories by sequence number. `kept` has the node's own, for each
        snapshot and for the point of pruning. One that is `given` takes the place of the node's.
        """
        state, report, baselines = self._state, self.report, {**kept, **given}
        if not state.started:
            return report
        self._check_rows()
        position = state.pruned
        if state.pruned:
            self._compare_with_inventory(state.pruned, baselines)
        for snapshot in snapshots.of_source(self._connection, state.id):
            if (
                state.pruned < snapshot.sequence <= self._through
                or snapshot.sequence == state.pruned == 0
            ):
                self._replay(position, snapshot.follows or position)
                position = snapshot.sequence
                self._compare_with_inventory(position, baselines)
                self._check_nothing_written_between(snapshot.follows or 0, position)
        self._replay(position, self._through)
        for at in sorted(given.keys() - self._compared):
            snapshots.require_known(self._connection, state, at)
            self._compare_with_inventory(at, given)
        return report

    def _check_rows(self) -> None:
        """Check each stored version by itself, and the source's count of objects."""
        state = self._state
        for row, problem in row_faults(self._connection, state):
            self.report.add("versions", row.sequence, row.id, problem)
        count = versions.count_at(self._connection, state.id, state.sequence)
        if count != state.objects:
            problem = f"{count} objects are stored, not {state.objects}"
            self.report.add("sources", state.sequence, None, problem)

    def _check_nothing_written_between(self, after: int, before: int) -> None:
        """Report every version in the stretch of history that a snapshot has jumped over."""
        for row in versions.written(self._connection, self._state.id, after + 1, before - 1):
            if row.sequence > self._state.pruned:
                self.report.add("versions", row.sequence, row.id, "no transaction has written it")

    def _compare_with_inventory(self, at: int, baselines: Mapping[int, Path]) -> None:
        self._compared.add(at)
        if self._source.settings.is_ordinary:
            self.report.caveats["its objects are unsigned, so only their checksums were tested"] = 0
            return
        if at not in baselines or not baselines[at].is_file():
            problem = (
                "its inventory is not in state_dir; name the snapshot's folder with --snapshot"
            )
            self.report.add("snapshots", at, None, problem)
            return
        with baselines[at].open("rb") as expected:
            actual = inventories.lines(self._connection, self._state.id, at)
            listed = [
                difference
                for number, difference in enumerate(differences(expected, actual))
                if number < MOST_FINDINGS
            ]
        object_ids = [object_id for object_id, _ in listed]
        stored = versions.as_of(self._connection, self._state, object_ids, at)
        for object_id, how in listed:
            sequence = stored[object_id].sequence if object_id in stored else at
            self.report.add("versions", sequence, object_id, f"it {how} the snapshot at {at}")

    def _replay(self, after: int, through: int) -> None:
        """Check a stretch of the log, a page at a time, and report the entries that are missing."""
        while after < through:
            entries = log.entries(self._connection, self._state.id, after + 1, through)
            last = entries[-1].sequence if entries else through
            stored: defaultdict[int, dict[ObjectId, Row]] = defaultdict(dict)
            for row in versions.written(self._connection, self._state.id, after + 1, last):
                stored[row.sequence][row.id] = row
            if not entries or entries[0].sequence > after + 1:
                self.report.add("log", after + 1, None, "it is missing")
                after = entries[0].sequence - 1 if entries else through
                continue
            consecutive = [
                entry
                for expected, entry in enumerate(entries, after + 1)
                if entry.sequence == expected
            ]
            if self._source.settings.is_ordinary:
                after = self._check_recorded(consecutive, stored)
            else:
                after = self._judge(consecutive, stored)

    def _check_recorded(
        self, entries: Sequence[Entry], stored: Mapping[int, Mapping[ObjectId, Row]]
    ) -> int:
        """Compare a registry's entries with the stored versions, and return the last one's number.

        Such entries only list their changes, so there is nothing to judge.
        """
        for entry in entries:
            self.report.transactions += 1
            listed = {
                ObjectId(change["class"], change["key"]) for change in entry.details["changes"]
            }
            for object_id in listed ^ stored[entry.sequence].keys():
                problem = (
                    "it is missing" if object_id in listed else "no transaction has written it"
                )
                self.report.add("versions", entry.sequence, object_id, problem)
        return entries[-1].sequence

    def _judge(self, entries: Sequence[Entry], stored: Mapping[int, Mapping[ObjectId, Row]]) -> int:
        """Judge entries again, and return the sequence number of the last one that was looked at.

        It stops at an entry that it cannot confirm. The next call starts from what is stored.
        """
        writer = self._writer_at(entries[0].sequence - 1)
        transactions = [self._read(entry) for entry in entries]
        readable = [transaction for transaction in transactions if transaction]
        writer.prefetch(
            [record for transaction in readable for record in transaction.records],
            [transaction.submission for transaction in readable if transaction.submission],
        )
        for entry, transaction in zip(entries, transactions, strict=True):
            self.report.transactions += 1
            if not (transaction and self._is_signed(transaction.envelope, writer)):
                return entry.sequence
            if not self._judge_entry(entry, transaction, stored[entry.sequence], writer):
                return entry.sequence  # the next is judged by what is stored, and not by our guess
        return entries[-1].sequence

    def _writer_at(self, at: int) -> Writer:
        """Return a writer that stands at a past sequence number, and keeps every class."""
        objects = versions.count_at(self._connection, self._state.id, 0) if at == 0 else 0
        time = summaries.time_of_source(self._connection, self._state.id, at)
        before = replace(self._state, sequence=at, objects=objects, time=time)
        whole = replace(
            self._source, settings=self._source.settings.model_copy(update={"keep_classes": None})
        )
        return Writer(self._connection, whole, self._configured, None, datetime.now(UTC), before)

    def _judge_entry(
        self, entry: Entry, transaction: Transaction, rows: Mapping[ObjectId, Row], writer: Writer
    ) -> bool:
        """Judge one transaction, and compare what it would write with the stored `rows`.

        Return whether we have reached the stored verdict and integrities by ourselves.
        """
        time = self._time_of(entry, transaction, writer)
        first = len(writer.versions)
        verdict, outcome, is_checked = self._verdict(entry, rows, transaction, writer)
        writer.record(transaction, verdict, outcome, None, time)
        written = {version.record.id: version for version in writer.versions[first:]}
        is_current = entry.rules == RULES_VERSION
        for object_id in written.keys() | rows.keys():
            new, row = written.get(object_id), rows.get(object_id)
            if problem := self._fault_of_row(new, row):
                self.report.add("versions", entry.sequence, object_id, problem)
            elif new and row and (new.integrity, new.standing) != (row.integrity, row.standing):
                if is_checked and is_current:
                    wanted = " and ".join(filter(None, (new.integrity, new.standing)))
                    problem = f"its integrity should be {wanted}"
                    self.report.add("versions", entry.sequence, object_id, problem)
                is_checked = False
        return is_checked

    def _fault_of_row(self, new: NewVersion | None, row: Row | None) -> str | None:
        """Return how a stored row differs from the version that should be there, if it does."""
        if new is None:
            return "no transaction has written it"
        if row is None:
            is_kept = all(source.keeps(new.record.obj.class_name) for source in self._rule_variants)
            return "it is missing" if is_kept else None
        if row.text != (None if new.deleted else new.record.obj.text):
            return "it differs from what its transaction says"
        return None

    def _time_of(self, entry: Entry, transaction: Transaction, writer: Writer) -> datetime:
        """Return the time that is stored, having compared it and the version of the rules."""
        stored = entry.time or entry.timestamp
        is_by_labels = entry.rules == RULES_VERSION and entry.outcome != Outcome.SKIPPED
        if is_by_labels and stored != writer.history.time_of(transaction.envelope.label):
            self.report.add("log", entry.sequence, None, "its time is not that of the labels")
        if not self._previous_rules_version <= entry.rules <= RULES_VERSION:
            self.report.add("log", entry.sequence, None, "the version of its rules is wrong")
        self._previous_rules_version = min(entry.rules, RULES_VERSION)
        return stored

    def _read(self, entry: Entry) -> Transaction | None:
        """Parse an entry's text. Report a fault and return None if it is not what was logged."""
        try:
            envelope = open_envelope(entry.text)
        except RpslError as error:
            self.report.add("log", entry.sequence, None, f"its text cannot be read: {error}")
            return None
        label, transaction = envelope.label, read_transaction(envelope, strict=False)
        said = label.source, label.sequence, label.timestamp, envelope.digest
        if said != (self._state.name, entry.sequence, entry.timestamp, entry.digest):
            self.report.add("log", entry.sequence, None, "its text is not the one that was logged")
            return None
        if transaction.submission != entry.submission:
            self.report.add("log", entry.sequence, None, "its digest against replays is wrong")
        return transaction

    def _verdict(
        self, entry: Entry, rows: Mapping[ObjectId, Row], lenient: Transaction, writer: Writer
    ) -> tuple[Verdict, Outcome, bool]:
        """Return a verdict and outcome that fit the entry, and whether we reached them ourselves.

        Each set of rules is tried in turn. If none fits, that is reported, and the verdict is made
        up from what is stored. `lenient` is the transaction as read without strict syntax.
        """
        if entry.outcome == Outcome.SKIPPED:
            self._check_skipped(entry, lenient, writer)
            return Verdict(False, entry.reason), Outcome.SKIPPED, False
        verdicts, near_fit = [], None
        for source in self._rule_variants:
            is_strict = source.settings.syntax == "strict"
            transaction = read_transaction(lenient.envelope, strict=True) if is_strict else lenient
            verdict = replace(writer.checker, source=source).verdict(transaction, writer.is_empty)
            if isinstance(verdict, Wait):
                continue
            verdicts.append(verdict)
            outcome = verdict.outcome(source.settings.on_failure)
            if (outcome, verdict.overall_integrity) != (entry.outcome, entry.integrity):
                continue
            if _explains(verdict, rows):
                if len(verdicts) > 1:
                    self.report.caveats[
                        "verdicts rest on earlier settings, or on a trusted node"
                    ] += 1
                return verdict, outcome, True
            if near_fit is None:
                near_fit = verdict, outcome, True
        if near_fit:
            return near_fit
        if verdicts and not self._depends_on_lost_history(lenient, writer):
            self._report_other_verdict(entry, verdicts[0])
        else:
            self.report.caveats["transactions depend on history that we do not have"] += 1
        if entry.outcome not in (Outcome.APPLIED, Outcome.MARKED):
            return Verdict(False, ""), Outcome.REJECTED, False
        return (
            Verdict(True, "", Integrity.NO_AUTH, writer.checker.changes(lenient)),
            Outcome.APPLIED,
            False,
        )

    def _report_other_verdict(self, entry: Entry, verdict: Verdict) -> None:
        """Report that our verdict is not the logged one. Under earlier rules, that is no fault."""
        how = "passes" if verdict.passed else "fails"
        problem = (
            f"it is logged as {entry.outcome} and {entry.integrity}, and it {how} as "
            f"{verdict.overall_integrity}: {verdict.reason}"
        )
        if entry.rules < RULES_VERSION:
            self.report.note_earlier_rules(entry.sequence, problem)
        else:
            self.report.add("log", entry.sequence, None, problem)

    def _check_skipped(self, entry: Entry, lenient: Transaction, writer: Writer) -> None:
        """Report a skipped transaction as a fault, unless it can have failed or waited."""
        was_early = entry.timestamp > entry.processed_at
        could_wait = lenient.dependencies or was_early or entry.rules < RULES_VERSION
        for source in self._rule_variants:
            transaction = read_transaction(lenient.envelope, source.settings.syntax == "strict")
            verdict = replace(writer.checker, source=source).verdict(transaction, writer.is_empty)
            if could_wait or isinstance(verdict, Wait) or not verdict.passed:
                self.report.caveats[f"transaction {entry.sequence} is logged as skipped"] = 0
                return
        self.report.add("log", entry.sequence, None, "it is logged as skipped, and it passes")

    def _depends_on_lost_history(self, transaction: Transaction, writer: Writer) -> bool:
        """Return whether a repository that it depends on has been replaced, with its past."""
        others = writer.checker.others
        return any(
            others.wait_for(claim) or others.moment(claim.source, claim.sequence).hidden_by
            for claim in transaction.dependencies
        )

    def _read_keys(self) -> None:
        """Collect every form of every key that was ever trusted, and how far each could sign."""
        forms: dict[Certificate, None] = dict.fromkeys(self._source.keys)
        self._last_sequence: dict[str, int] = {}
        for _, sequence, anchor in reversed(anchors.history(self._connection, self._state.id)):
            if anchor.is_trusted:
                forms |= dict.fromkeys(anchor.forms)
            elif anchor.state is State.REVOKED:
                last = anchor.last_sequence or sequence
                self._last_sequence[anchor.fingerprint] = min(
                    last, self._last_sequence.get(anchor.fingerprint, last)
                )
        self._keys = list(forms)
        self._introduced = {key.fingerprint for key in self._source.keys}

    def _is_signed(self, envelope: Envelope, writer: Writer) -> bool:
        """Return whether any set of rules accepts the signature. If none does, report a fault."""
        sequence, problem = envelope.label.sequence, ""
        for source in self._rule_variants:
            if source.settings.authorization == "neighbour":
                if source.vouching(envelope):
                    return True
                problem = "no trusted neighbour has countersigned it"
                continue
            result = origin_signer(envelope, source, self._keys)
            if isinstance(result, Unverified):
                problem = result.reason
            elif sequence > self._last_sequence.get(result.certificate.fingerprint, sequence):
                problem = f"its key {result.certificate.fingerprint} had been revoked"
            else:
                self._note_key_use(result.certificate.fingerprint, writer)
                return True
        self.report.add("log", sequence, None, problem)
        return False

    def _note_key_use(self, fingerprint: str, writer: Writer) -> None:
        """Add a caveat if a key is neither in the settings nor listed by the repository.

        The table of keys is in the database too, so it cannot vouch for itself.
        """
        if fingerprint not in self._introduced and not writer.is_empty:
            listed = listed_keys(writer.view, self._state.name) or ()
            if any(key.fingerprint == fingerprint for key in listed):
                self._introduced.add(fingerprint)
            else:
                self.report.caveats[
                    f"transactions rest on the key {fingerprint}, which is not in the settings and "
                    "was not listed before them"
                ] += 1


def _under_all_rules(connection: Connection, source: Source, source_id: int) -> list[Source]:
    """Return a copy of the source for each set of rules that a stored verdict may rest on.

    Today's rules come first, without trust in any other node and then with it. The rules of the
    past follow.
    """
    past = rules_of_the_past(connection, source_id)
    all_rules = [rules_of(source.settings) | {"trust": []}, rules_of(source.settings), *past]
    return [
        replace(
            source,
            settings=source.settings.model_copy(update=rules),
            trusted={name: keys for name, keys in source.trusted.items() if name in rules["trust"]},
        )
        for index, rules in enumerate(all_rules)
        if rules not in all_rules[:index]
    ]


def _explains(verdict: Verdict, rows: Mapping[ObjectId, Row]) -> bool:
    """Whether a verdict gives each stored version the integrity and standing that it has."""
    last_changes = {change.record.id: index for index, change in enumerate(verdict.changes)}
    return all(
        (verdict.integrity_of(index), verdict.standing_of(index)) == (row.integrity, row.standing)
        for object_id, index in last_changes.items()
        if (row := rows.get(object_id))
    )
