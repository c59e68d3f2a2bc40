"""All that is known of one transaction, processed or held, as plain data."""

from collections.abc import Iterator
from typing import Any

from irrmirror.errors import IrrmirrorError
from irrmirror.replication.transaction import read_transaction
from irrmirror.replication.verdict import Verdict, details
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.objects import RpslObject, decode
from irrmirror.rpsl.paragraphs import spans, without_banner
from irrmirror.rpsl.times import format_iso
from irrmirror.sources.progress import Progress
from irrmirror.store import Connection, alarms, held, log, unvouched
from irrmirror.store.sources import SourceState
from irrmirror.wire.body import is_password
from irrmirror.wire.envelope import Envelope, open_envelope


def explanation(
    connection: Connection, progress: Progress, sequence: int, with_text: bool
) -> dict[str, Any]:
    state = progress.state
    if 0 < sequence <= state.pruned:
        raise IrrmirrorError(f"{state.name} {sequence} has been pruned, and is in the archive")
    if entry := log.read(connection, state.id, sequence):
        text = entry.text + entry.countersignature
        found = {
            "outcome": entry.outcome,
            "reason": entry.reason,
            "integrity": entry.integrity,
            "timestamp": format_iso(entry.timestamp),
            "processed_at": format_iso(entry.processed_at),
        } | entry.details
    elif arrival := held.page(connection, state.id, sequence, count=1, size=1).get(sequence):
        text, found = arrival.envelope.text, _held(progress, arrival.envelope)
    elif pending := unvouched.read(connection, state.id, sequence):
        text, reason = pending[1], f"its key {pending[0]} is not trusted yet"
        found = _waiting("held", reason, open_envelope(text))
    elif sequence <= state.sequence:
        raise IrrmirrorError(f"{state.name} {sequence} is not in our log: a snapshot covers it")
    else:
        raise IrrmirrorError(f"{state.name} {sequence} has not arrived; we are at {state.sequence}")
    found["alarms"] = [alarm.message for alarm in alarms.about(connection, state.id, sequence)]
    if with_text:
        found["text"] = without_secrets(text)
        found["forks"] = list(
            map(without_secrets, alarms.fork_texts(connection, state.id, sequence))
        )
    return {"source": state.name, "sequence": sequence} | found


def listed(
    connection: Connection,
    state: SourceState,
    first: int | None,
    count: int,
    failed_only: bool,
    with_changes: bool = False,
) -> list[dict[str, Any]]:
    """Verdicts in brief: `count` of them from `first`, or else the last `count`."""
    entries = []
    for entry in log.listing(
        connection,
        state,
        first=first,
        count=count,
        failed_only=failed_only,
        with_details=with_changes,
    ):
        if with_changes:
            entry["changes"] = [
                {name: change[name] for name in ("operation", "class", "key")}
                for change in entry.pop("details")["changes"]
            ]
        times = {key: format_iso(entry[key]) for key in ("timestamp", "processed_at")}
        entries.append({"source": state.name} | entry | times)
    return entries


def _held(progress: Progress, envelope: Envelope) -> dict[str, Any]:
    state = progress.state
    following = state.sequence + 1
    is_next = envelope.label.sequence == following
    if is_next:
        reason = state.halted or state.waiting or "it is next, and has not been processed yet"
    elif progress.wanted < envelope.label.sequence:
        reason = f"it waits for {state.name} {progress.wanted}, which has not arrived"
    else:
        why = state.halted or state.waiting or "it is next"
        reason = f"it waits for {state.name} {following}, which is held too: {why}"
    return _waiting("halted" if is_next and state.halted else "held", reason, envelope)


def _waiting(outcome: str, reason: str, envelope: Envelope) -> dict[str, Any]:
    return {
        "outcome": outcome,
        "reason": reason,
        "integrity": None,
        "timestamp": format_iso(envelope.label.timestamp),
        "processed_at": None,
    } | details(read_transaction(envelope, strict=False), Verdict(False, reason))


def without_secrets(text: bytes) -> str:
    """A transaction with its hashes masked, and any password that its repository left in."""
    return "\n".join(decode(shown).rstrip("\r\n") + "\n" for _, shown in _paragraphs(text))


def has_secrets(text: bytes) -> bool:
    return any(whole != shown for whole, shown in _paragraphs(text))


def _paragraphs(text: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each as it is, and as it may be shown."""
    for start, end in spans(text):
        obj = RpslObject(without_banner(text[start:end]) or text[start:end])
        exposed = (
            obj.class_name == "signature"
            and is_password(obj)
            and obj.values("signature") != ["none"]
        )
        yield obj.text, b"signature: # Filtered for security" if exposed else masked(obj.text)
