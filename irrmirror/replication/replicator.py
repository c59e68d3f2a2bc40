"""Takes what peers send through the steps of RFC 2769 §7.3. It blocks, and knows no sockets.

Every method can be called again after a database outage. A transaction that was already committed
is then recognised as a copy.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple, TypeGuard

from irrmirror.errors import IrrmirrorError, TemporaryError, UsageError, printable
from irrmirror.key_tracking.enrolment import enrol
from irrmirror.key_tracking.tracker import KeyTracker
from irrmirror.replication.admission import Admission, Dropped, admit
from irrmirror.replication.batches import BATCH_BYTES, BATCH_COUNT, Receipt, Unpacker
from irrmirror.replication.worker import Worker
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.integrity import Integrity
from irrmirror.sources.by_source import BySource
from irrmirror.sources.progress import Progress, survey
from irrmirror.sources.source import Source
from irrmirror.store import Connection, held, presence, sources, unvouched
from irrmirror.store.database import Database
from irrmirror.store.held import Signed
from irrmirror.trust.signing import Signer, SigningError
from irrmirror.wire.envelope import Envelope
from irrmirror.wire.events import Heartbeat, Transmission
from irrmirror.wire.writers import repository_signature

logger = logging.getLogger(__name__)


class _Round(NamedTuple):
    """What has been admitted under one set of keys, and the writer that has applied some of it."""

    writer: Writer
    admission: Admission
    next_in_line: list[Signed]


class Replicator:
    """Admits, holds and applies the transactions of all configured sources."""

    def __init__(
        self, database: Database, open_signer: Callable[[], Signer | None] = lambda: None
    ) -> None:
        """Start with no sources; `configure` adds them.

        `open_signer` returns the signing key that the settings name at the time of the call.
        """
        self.database = database
        self.token = presence.new_token()
        self.sources: BySource[Source] = BySource({})
        self.name = ""
        self.signer: Signer | None = None
        self.worker = Worker()
        self._open_signer = open_signer
        self._batch_size: defaultdict[str, int] = defaultdict(lambda: BATCH_COUNT)

    def configure(self, configured: Mapping[str, Source], name: str, signer: Signer | None) -> None:
        """Set the sources, the node's name and its signing key.

        Call it at the start, and again when the settings change. If it raises, nothing has changed.
        """
        configured = {
            source_name: replace(source, precomputed=self.worker.precomputed)
            for source_name, source in configured.items()
        }
        with self.database.writing() as connection:
            trackers = {} if self.database.is_standby else enrol(connection, configured)
            states = sources.read_all(connection)
            for source_name in trackers:
                if states[source_name].is_local and not configured[source_name].settings.gateway:
                    raise UsageError(
                        f"sources.{source_name}: what we have of it came from a dump, under "
                        "numbers of our own; import the repository's snapshot with --replace"
                    )
        for tracker in trackers.values():
            tracker.report()
        self.ids = {source_name: state.id for source_name, state in states.items()}
        self.sources, self.name, self.signer = BySource(configured, self.sources), name, signer

    def review_keys(self) -> None:
        """End hold-downs, follow the root repository's key lists, and take up a new signing key."""
        now, reviewed = datetime.now(UTC), []
        with self.database.writing() as connection:
            states = sources.read_all(connection)
            for name, source in sorted(self.sources.items()):
                if source.is_replicated:
                    keys = KeyTracker(connection, source, states[name], now)
                    reviewed.append(keys)
                    keys.review()
                    if source.settings.authoritative:
                        with suppress(SigningError):
                            self.signer_for(keys)
        for keys in reviewed:
            keys.report()

    def signer_for(self, keys: KeyTracker) -> Signer:
        """Return the key to sign our transactions with, or raise SigningError if none is trusted.

        `keys roll` changes the key while the node runs. So if the present key is no longer trusted,
        the settings are read again.
        """

        def is_trusted(signer: Signer | None) -> TypeGuard[Signer]:
            fingerprints = (key.fingerprint for key in keys.point.trusted)
            return signer is not None and signer.certificate.fingerprint in fingerprints

        if is_trusted(self.signer):
            return self.signer
        with suppress(IrrmirrorError):
            successor = self._open_signer()
            if is_trusted(successor):
                logger.info("signing with the key %s", successor.certificate.fingerprint)
                self.signer = successor
                return successor
        raise SigningError("node.signing_key is revoked or distrusted; see `irrmirror keys list`")

    def survey(self) -> dict[str, Progress]:
        """Read from the database what each source has and lacks."""
        with self.database.writing() as connection:
            return survey(connection, self.sources)

    def receive(self, messages: Sequence[Transmission | Heartbeat | None]) -> list[Receipt]:
        """Process as many of `messages` as make one batch, and return a receipt for each of those.

        None stands for a message that is to be skipped. The worker starts on those that are left.
        """
        unpacker = Unpacker(self.database, self.sources, self.ids, self.worker.parsed)
        receipts, envelopes_by_source = unpacker.unpack(messages)
        self.worker.read_ahead(messages[len(receipts) :], self.sources)
        for name, envelopes in envelopes_by_source.items():
            for place, receipt in self._commit_each_source(name, envelopes).items():
                receipts[place] = receipt
        return receipts

    def advance(self, name: str) -> bool:
        """Process a batch of a source's held transactions. Returns whether anything changed."""
        try:
            return self._process_held(name, self._batch_size[name])
        except TemporaryError:
            raise
        except Exception:
            logger.exception("%s: a batch failed; taking one transaction at a time", name)
        try:
            return self._process_held(name, 1)
        except TemporaryError:
            raise
        except Exception as error:  # RFC 2769 B.5: it is better to halt than to guess
            with self.database.writing() as connection:
                reason = f"irrmirror itself failed on it: {printable(repr(error))[:300]}"
                sources.change(connection, self.ids[name], halted=reason)
            return True

    def settle(self) -> None:
        """Process held transactions until none can move, for a command without the service."""
        self.review_keys()
        while True:
            ready = [name for name, progress in self.survey().items() if progress.next_is_held]
            if not any(self.advance(name) for name in ready):
                return

    def resume(self, name: str, skip: bool) -> int:
        """Judge again, or skip, the transaction at which a source is halted or waiting.

        Returns the sequence number of that transaction.
        """
        with self.database.writing() as connection:
            sources.lock(connection, self.ids[name])
            writer = self.writer(connection, name)
            why = writer.before.halted or writer.before.waiting
            if why is None:
                raise IrrmirrorError(f"{name} is not halted")
            arrivals = self._next_held(connection, writer, 1)
            if skip and arrivals:
                writer.skip(arrivals[0], why)
            else:
                writer.process(arrivals)
            self.flush(connection, writer)
        return writer.before.sequence + 1

    def note_unobtainable(self, name: str, sequence: int) -> None:
        """Record that no peer has this transaction, so the source needs a newer snapshot."""
        with self.database.writing() as connection:
            sources.change(connection, self.ids[name], unobtainable=sequence)

    def _commit_each_source(
        self, name: str, envelopes: Mapping[int, Envelope]
    ) -> Mapping[int, Receipt]:
        """Take in one source's share of a batch. If applying it fails, only hold it."""
        try:
            return self._commit_arrivals(name, envelopes, may_apply=True)
        except TemporaryError:
            raise
        except Exception:
            # Once they are held, they go through `advance`, which finds the one at fault.
            return self._commit_arrivals(name, envelopes, may_apply=False)

    def _commit_arrivals(
        self, name: str, envelopes: Mapping[int, Envelope], may_apply: bool
    ) -> Mapping[int, Receipt]:
        """Admit transactions, apply those next in line and hold the rest, all in one commit."""
        with self.database.writing() as connection:  # which commits at its end
            # Holding needs no lock, so a long import into one source delays no other.
            has_lock = may_apply and sources.try_lock(connection, self.ids[name])
            rounds = list(self._admit_and_apply(connection, name, envelopes, has_lock))
            receipts: dict[int, Receipt] = {}
            for one_round in rounds:
                receipts |= one_round.admission.receipts
            last = rounds[-1]
            dropped = sum(isinstance(receipt, Dropped) for receipt in receipts.values())
            early = self._hold(connection, last.writer, last.admission, dropped)
        for one_round in rounds:
            one_round.writer.report()
        if early and not last.next_in_line:
            logger.info("%s held: it has come before its turn", early[0].envelope.label)
        return receipts

    def _admit_and_apply(
        self, connection: Connection, name: str, envelopes: Mapping[int, Envelope], has_lock: bool
    ) -> Iterator[_Round]:
        """Admit transactions, and apply those that are next in line.

        That takes one round, unless a transaction changes the repository's keys. The rest is then
        admitted again, by the new keys.
        """
        while True:
            writer = self.writer(connection, name)
            admission = _admit_with_current_keys(connection, self.sources[name], writer, envelopes)
            next_in_line = _unbroken_run_after(writer.sequence, admission.admitted)
            if has_lock:
                self._apply_unless_halted(connection, writer, next_in_line)
            yield _Round(writer, admission, next_in_line)
            if not (writer.entries and writer.keys.events):
                return
            envelopes = _envelopes_after(writer.sequence, envelopes)
            _apply_revocations(writer, admission.forks)

    def _apply_unless_halted(
        self, connection: Connection, writer: Writer, next_in_line: Sequence[Signed]
    ) -> None:
        if next_in_line and not writer.before.halted:
            writer.process(next_in_line, self.worker)
            self.flush(connection, writer)

    def _hold(
        self, connection: Connection, writer: Writer, admission: Admission, dropped: int
    ) -> list[Signed]:
        """Store the transactions that the writer has not reached, and count the `dropped` ones.

        Returns those that are now held. Those signed by a key in its hold-down are stored apart,
        and are not returned.
        """
        settings, source_id = self.sources[writer.before.name].settings, writer.before.id
        limits = settings.max_held, settings.max_held_megabytes << 20
        last_done = writer.dropped_sequence or writer.sequence
        early = [
            arrival for sequence, arrival in admission.admitted.items() if sequence > last_done
        ]
        pending = [
            arrival
            for arrival in admission.unvouched
            if arrival.envelope.label.sequence > writer.sequence
        ]
        if early:
            held.add(connection, source_id, early)
            held.trim(connection, source_id, *limits)
        if pending:
            unvouched.add(connection, source_id, pending, *limits)
        if dropped or early:
            highest_signed = max(admission.admitted, default=0)
            sources.count_arrivals(connection, source_id, dropped, highest_signed)
        _apply_revocations(writer, [*early, *pending, *admission.forks])
        return early

    def _process_held(self, name: str, count: int) -> bool:
        """Process up to `count` held transactions. Returns whether anything changed."""
        with self.database.writing() as connection:
            if not sources.try_lock(connection, self.ids[name]):
                return False
            writer = self.writer(connection, name)
            if writer.before.halted:
                return False
            if writer.before.waiting:
                count = 1
            writer.process(self._next_held(connection, writer, count), self.worker)
            self.flush(connection, writer)
        writer.report()
        # Two sources that wait for each other in turn must not each read far ahead every time.
        self._batch_size[name] = min(2 * len(writer.entries) + 2, BATCH_COUNT)
        waiting = writer.wait.reason if writer.wait else None
        return (
            bool(writer.entries or writer.halted or writer.dropped_sequence)
            or waiting != writer.before.waiting
        )

    def writer(self, connection: Connection, name: str) -> Writer:
        """Return a writer for one source. Take the source's lock before writing with it."""
        now = datetime.now(UTC)
        return Writer(connection, self.sources[name], self.sources, self._countersign, now)

    def _countersign(self, text: bytes, integrity: Integrity) -> bytes:
        """Return our repository-signature for `text`, or nothing if this node has no key."""
        if self.signer is None:
            return b""
        return repository_signature(text, self.name, integrity, self.signer.sign)

    def flush(self, connection: Connection, writer: Writer) -> None:
        """Store a writer's batch, and tell other processes if the log has grown."""
        writer.flush()
        if writer.entries:
            presence.announce(connection, self.token)

    @staticmethod
    def _next_held(connection: Connection, writer: Writer, count: int) -> list[Signed]:
        page = held.page(connection, writer.before.id, writer.sequence + 1, count, BATCH_BYTES)
        return _unbroken_run_after(writer.sequence, page)


def _admit_with_current_keys(
    connection: Connection, source: Source, writer: Writer, envelopes: Mapping[int, Envelope]
) -> Admission:
    # A repository that has no key of its own left may have new ones in the root repository.
    if source.is_replicated and writer.keys.point.is_deleted:
        writer.keys.review()
    return admit(connection, source, writer.before, writer.keys.point, envelopes)


def _apply_revocations(writer: Writer, arrivals: Sequence[Signed]) -> None:
    """Apply the key revocations in transactions that cannot be applied now (RFC 5011 §2.1).

    If a revocation had to wait for its turn, whoever stole the key could block it.
    """
    for arrival in arrivals:
        writer.keys.heed_revocations(arrival)


def _envelopes_after(sequence: int, envelopes: Mapping[int, Envelope]) -> dict[int, Envelope]:
    return {
        place: envelope
        for place, envelope in envelopes.items()
        if envelope.label.sequence > sequence
    }


def _unbroken_run_after(sequence: int, arrivals: Mapping[int, Signed]) -> list[Signed]:
    """Return the transactions that follow `sequence`, in order, up to the first gap."""
    run: list[Signed] = []
    while following := arrivals.get(sequence + len(run) + 1):
        run.append(following)
    return run
