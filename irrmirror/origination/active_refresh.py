"""Transactions that a repository issues by itself, with no submitter behind them."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from irrmirror.origination.issuing import require_fit_to_issue
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.transaction import read_transaction
from irrmirror.replication.verdict import Verdict
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.times import format_timestamp
from irrmirror.store import log, sources
from irrmirror.trust.signing import Signer
from irrmirror.wire.envelope import Label, open_envelope
from irrmirror.wire.writers import label_text, meta_object, repository_signature


def refresh_if_due(replicator: Replicator, name: str) -> bool:
    """Issue an empty transaction if the repository has long been idle. Return whether it did.

    Only a new transaction ends a key's hold-down on the mirrors (RFC 5011 §2.3).
    """
    interval = timedelta(seconds=replicator.sources[name].settings.refresh_interval)
    with replicator.database.writing() as connection:
        last = log.last_moved(connection, replicator.ids[name])
        if last is None or abs(datetime.now(UTC) - last) < interval:
            return False
        if not sources.try_lock(connection, replicator.ids[name]):
            return False
        writer = replicator.writer(connection, name)
        issue(writer, replicator.signer_for(writer.keys))
        replicator.flush(connection, writer)
    writer.report()
    return True


def issue(writer: Writer, signer: Signer, objects: Sequence[bytes] = ()) -> None:
    """Sign and record a transaction that has no submitter.

    One with `objects` normally fails authorization, and is logged as failed. Mirrors still read it.
    """
    require_fit_to_issue(writer)
    label = Label(writer.before.name, writer.sequence + 1, writer.now.replace(microsecond=0))
    stamp = meta_object(("timestamp", format_timestamp(label.timestamp)))
    text = b"\n".join([label_text(label), *objects, stamp, meta_object(("signature", "none"))])
    envelope = open_envelope(text + repository_signature(text, label.source, None, signer.sign))
    transaction = read_transaction(envelope, strict=False)
    verdict = writer.checker.verdict(transaction, writer.is_empty)
    assert isinstance(verdict, Verdict)  # it has no dependency to wait for
    writer.record(transaction, verdict, writer.outcome(verdict), signer.certificate.fingerprint)
