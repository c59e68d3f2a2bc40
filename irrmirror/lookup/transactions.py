"""Looks up transactions, processed or held, and our verdicts on them."""

from collections.abc import Iterator

from irrmirror.errors import IrrmirrorError
from irrmirror.replication.transaction import read_transaction
from irrmirror.replication.verdict import Verdict, details
from irrmirror.reports.transactions import Explanation, Outcome, TransactionEvent, VerdictReport
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.objects import RpslObject, decode
from irrmirror.rpsl.paragraphs import spans, without_banner
from irrmirror.sources.progress import Progress
from irrmirror.store import Connection, alarms, held, log, unvouched
from irrmirror.store.sources import SourceState
from irrmirror.wire.body import is_password
from irrmirror.wire.envelope import Envelope, open_envelope


def explanation(
    connection: Connection, progress: Progress, sequence: int, with_text: bool
) -> Explanation:
    """Return all that is known of one transaction, or raise and say why we do not have it."""
    source_id = progress.state.id
    report, text = _find(connection, progress, sequence)
    report.alarms = [alarm.message for alarm in alarms.about(connection, source_id, sequence)]
    if with_text:
        report.text = without_secrets(text)
        forks = alarms.fork_texts(connection, source_id, sequence)
        report.forks = [without_secrets(fork) for fork in forks]
    return report


def _find(connection: Connection, progress: Progress, sequence: int) -> tuple[Explanation, bytes]:
    """Look in the log, and then among those that wait."""
    state = progress.state
    if 0 < sequence <= state.pruned:
        raise IrrmirrorError(f"{state.name} {sequence} has been pruned, and is in the archive")
    if entry := log.read(connection, state.id, sequence):
        return _of_logged(state.name, entry), entry.text + entry.countersignature
    if arrival := held.page(connection, state.id, sequence, count=1, size=1).get(sequence):
        outcome, reason = _why_held(progress, sequence)
        return _of_waiting(arrival.envelope, outcome, reason), arrival.envelope.text
    if pending := unvouched.read(connection, state.id, sequence):
        signer, text = pending
        reason = f"its key {signer} is not trusted yet"
        return _of_waiting(open_envelope(text), "held", reason), text
    if sequence <= state.sequence:
        raise IrrmirrorError(f"{state.name} {sequence} is not in our log: a snapshot covers it")
    raise IrrmirrorError(f"{state.name} {sequence} has not arrived; we are at {state.sequence}")


def _of_logged(source: str, entry: log.Entry) -> Explanation:
    columns = {
        name: getattr(entry, name) for name in VerdictReport.model_fields.keys() - {"source"}
    }
    return Explanation(source=source, alarms=[], **columns, **entry.details)


def _of_waiting(envelope: Envelope, outcome: Outcome, reason: str) -> Explanation:
    return Explanation(
        source=envelope.label.source,
        sequence=envelope.label.sequence,
        timestamp=envelope.label.timestamp,
        processed_at=None,
        outcome=outcome,
        integrity=None,
        reason=reason,
        alarms=[],
        **details(read_transaction(envelope, strict=False), Verdict(False, reason)),
    )


def _why_held(progress: Progress, sequence: int) -> tuple[Outcome, str]:
    state, following = progress.state, progress.sequence + 1
    if sequence == following and state.halted:
        return "halted", state.halted
    if sequence == following:
        return "held", state.waiting or "it is next, and has not been processed yet"
    if progress.wanted < sequence:
        return "held", f"it waits for {state.name} {progress.wanted}, which has not arrived"
    why = state.halted or state.waiting or "it is next"
    return "held", f"it waits for {state.name} {following}, which is held too: {why}"


def verdicts(
    connection: Connection, state: SourceState, first: int | None, count: int, failed_only: bool
) -> list[VerdictReport]:
    """Return `count` verdicts from `first` on, or else the last `count`."""
    rows = log.listing(connection, state, first=first, count=count, failed_only=failed_only)
    return [VerdictReport(source=state.name, **row) for row in rows]


def events(
    connection: Connection, state: SourceState, first: int, count: int
) -> list[TransactionEvent]:
    """Return `count` verdicts from `first` on, each with the objects that it changes."""
    rows = log.listing(
        connection, state, first=first, count=count, failed_only=False, with_details=True
    )
    return [
        TransactionEvent(source=state.name, changes=row.pop("details")["changes"], **row)
        for row in rows
    ]


def without_secrets(text: bytes) -> str:
    """Return a transaction with its hashes masked, and any password that its repository left in."""
    return "\n".join(decode(shown).rstrip("\r\n") + "\n" for _, shown in _paragraphs(text))


def has_secrets(text: bytes) -> bool:
    return any(whole != shown for whole, shown in _paragraphs(text))


def _paragraphs(text: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield each paragraph as it is, and as it may be shown."""
    for start, end in spans(text):
        obj = RpslObject(without_banner(text[start:end]) or text[start:end])
        is_exposed = (
            obj.class_name == "signature"
            and is_password(obj)
            and obj.values("signature") != ["none"]
        )
        yield obj.text, b"signature: # Filtered for security" if is_exposed else masked(obj.text)
