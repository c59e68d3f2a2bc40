"""Takes what peers send through the steps of RFC 2769 §7.3. It blocks, and knows no sockets.

Every method can be called again after an outage: what was committed is then seen as a copy.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import TypeGuard

from irrmirror.errors import IrrmirrorError, TemporaryError, UsageError, printable
from irrmirror.key_tracking.enrolment import enrol
from irrmirror.key_tracking.tracker import KeyTracker
from irrmirror.replication.admission import Admission, Dropped, Genuine, admit
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity
from irrmirror.sources.by_source import BySource
from irrmirror.sources.progress import Progress, survey
from irrmirror.sources.source import Source
from irrmirror.store import Connection, held, presence, sources, unvouched
from irrmirror.store.database import Database
from irrmirror.store.held import Signed
from irrmirror.trust.signing import Signer, SigningError
from irrmirror.wire import transfer
from irrmirror.wire.envelope import Envelope, claimed_source, open_envelope
from irrmirror.wire.events import Heartbeat, Transmission
from irrmirror.wire.values import FramingError
from irrmirror.wire.writers import repository_signature

logger = logging.getLogger(__name__)

BATCH_COUNT = 500
BATCH_BYTES = 8 << 20
HEARTBEAT_CLOCK_SKEW = timedelta(seconds=30)

# A heartbeat comes back if it is to be passed on; a FramingError if the connection is to be closed.
Receipt = Genuine | Dropped | Heartbeat | FramingError | None


class Replicator:
    def __init__(
        self, database: Database, open_signer: Callable[[], Signer | None] = lambda: None
    ) -> None:
        """`open_signer` gives the key that the settings name at the time of the call."""
        self.database = database
        self.token = presence.new_token()
        self.sources: BySource[Source] = BySource({})
        self.name = ""
        self.signer: Signer | None = None
        self._open_signer = open_signer
        self._stride: defaultdict[str, int] = defaultdict(lambda: BATCH_COUNT)

    def configure(self, configured: Mapping[str, Source], name: str, signer: Signer | None) -> None:
        """At the start, and again when the settings change. If it raises, nothing has changed."""
        with self.database.writing() as connection:
            keys = {} if self.database.is_standby else enrol(connection, configured)
            states = sources.read_all(connection)
            for each in keys:
                if states[each].is_local and not configured[each].settings.gateway:
                    raise UsageError(
                        f"sources.{each}: what we have of it came from a dump, under numbers of "
                        "our own; import the repository's snapshot with --replace"
                    )
        for found in keys.values():
            found.report()
        self.ids = {each: state.id for each, state in states.items()}
        self.sources, self.name, self.signer = BySource(configured, self.sources), name, signer

    def review_keys(self) -> None:
        """End hold-downs, follow the root repository, and take up a key that was rolled to."""
        now, reviewed = datetime.now(UTC), []
        with self.database.writing() as connection:
            states = sources.read_all(connection)
            for name, source in sorted(self.sources.items()):
                if source.is_replicated:
                    reviewed.append(keys := KeyTracker(connection, source, states[name], now))
                    keys.review()
                    if source.settings.authoritative:
                        with suppress(SigningError):
                            self.signer_for(keys)
        for keys in reviewed:
            keys.report()

    def signer_for(self, keys: KeyTracker) -> Signer:
        """The key to issue transactions with. `keys roll` changes it under a running node."""

        def counts(signer: Signer | None) -> TypeGuard[Signer]:
            trusted = (each.fingerprint for each in keys.point.trusted)
            return signer is not None and signer.certificate.fingerprint in trusted

        if counts(self.signer):
            return self.signer
        with suppress(IrrmirrorError):
            if counts(successor := self._open_signer()):
                logger.info("signing with the key %s", successor.certificate.fingerprint)
                self.signer = successor
                return successor
        raise SigningError("node.signing_key is revoked or distrusted; see `irrmirror keys list`")

    def survey(self) -> dict[str, Progress]:
        with self.database.writing() as connection:
            return survey(connection, self.sources)

    def receive(self, messages: Sequence[Transmission | Heartbeat | None]) -> list[Receipt]:
        """Deal with as many of `messages` as make one batch, and return a receipt for each."""
        receipts: list[Receipt] = []
        arrivals: defaultdict[str, dict[int, Envelope]] = defaultdict(dict)
        size = 0
        for index, message in enumerate(messages[:BATCH_COUNT]):
            if not isinstance(message, Transmission):
                receipts.append(message if message and self._is_news(message) else None)
                continue
            try:
                text = transfer.decode(message)
            except FramingError as error:
                return self._with_arrivals([*receipts, error], arrivals)
            opened = self._open(text)
            if isinstance(opened, Envelope):
                arrivals[opened.label.source][index] = opened
            receipts.append(None if isinstance(opened, Envelope) else opened)
            if (size := size + len(text)) >= BATCH_BYTES:
                break
        return self._with_arrivals(receipts, arrivals)

    def advance(self, name: str) -> bool:
        """Process a batch of a source's held transactions. Returns whether anything changed."""
        try:
            return self._advance(name, self._stride[name])
        except TemporaryError:
            raise
        except Exception:
            logger.exception("%s: a batch failed; taking one transaction at a time", name)
        try:
            return self._advance(name, 1)
        except TemporaryError:
            raise
        except Exception as error:  # B.5: better to stall than to guess
            with self.database.writing() as connection:
                reason = f"irrmirror itself failed on it: {printable(repr(error))[:300]}"
                sources.change(connection, self.ids[name], halted=reason)
            return True

    def settle(self) -> None:
        """Process all that can be, for a command that runs without the service."""
        self.review_keys()
        while any(self.advance(name) for name, each in self.survey().items() if each.next_is_held):
            continue

    def resume(self, name: str, skip: bool) -> int:
        """Lift a halt, to judge the transaction again or to pass over it. Returns its number."""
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
        with self.database.writing() as connection:
            sources.change(connection, self.ids[name], unobtainable=sequence)

    def _is_news(self, heartbeat: Heartbeat) -> bool:
        """§7.3.2. Anyone can forge one, and one from the future would silence the real ones."""
        limit = datetime.now(UTC) + HEARTBEAT_CLOCK_SKEW
        source = self.sources.get(heartbeat.source)
        if not (source and source.is_replicated) or heartbeat.timestamp > limit:
            return False
        with self.database.writing() as connection:
            return sources.record_heartbeat(connection, heartbeat)

    def _open(self, text: bytes) -> Envelope | Dropped:
        try:
            envelope = open_envelope(text)
        except RpslError as error:
            if (name := claimed_source(text)) in self.sources:
                with self.database.writing() as connection:
                    sources.count_arrivals(connection, self.ids[name], dropped=1, signed=0)
            return Dropped(f"an unreadable transaction: {error}")
        if envelope.label.source not in self.sources:
            return Dropped(f"{envelope.label}: that is not a configured source", suspect=False)
        return envelope

    def _with_arrivals(
        self, receipts: list[Receipt], arrivals: Mapping[str, Mapping[int, Envelope]]
    ) -> list[Receipt]:
        for name, envelopes in arrivals.items():
            try:
                results = self._take_in(name, envelopes, at_once=True)
            except TemporaryError:
                raise
            except Exception:  # held, they go through `advance`, which finds the one at fault
                results = self._take_in(name, envelopes, at_once=False)
            for place, receipt in results.items():
                receipts[place] = receipt
        return receipts

    def _take_in(
        self, name: str, envelopes: Mapping[int, Envelope], at_once: bool
    ) -> Mapping[int, Receipt]:
        source, source_id = self.sources[name], self.ids[name]
        receipts: dict[int, Receipt] = {}
        writers = []
        with self.database.writing() as connection:
            # Holding needs no lock, so a long import into one source delays no other.
            is_writer = at_once and sources.try_lock(connection, source_id)
            while True:
                writers.append(writer := self.writer(connection, name))
                if source.is_replicated and writer.keys.point.is_deleted:
                    writer.keys.review()
                found = admit(connection, source, writer.before, writer.keys.point, envelopes)
                receipts |= found.receipts
                run = _run_after(writer.sequence, found.admitted)
                if run and is_writer and not writer.before.halted:
                    writer.process(run)
                    self.flush(connection, writer)
                if not (writer.entries and writer.keys.events):
                    break
                # The keys have changed in mid-batch, and what follows is judged by the new ones.
                envelopes = {
                    p: e for p, e in envelopes.items() if e.label.sequence > writer.sequence
                }
                for fork in found.forks:
                    writer.keys.heed_revocations(fork)
            dropped = sum(isinstance(receipt, Dropped) for receipt in receipts.values())
            early = self._hold(connection, writer, found, dropped)
        for each in writers:
            each.report()
        if early and not run:
            logger.info("%s held: it has come before its turn", early[0].envelope.label)
        return receipts

    def _hold(
        self, connection: Connection, writer: Writer, found: Admission, dropped: int
    ) -> list[Signed]:
        settings, source_id = self.sources[writer.before.name].settings, writer.before.id
        limits = settings.max_held, settings.max_held_megabytes << 20
        done = writer.dropped or writer.sequence
        early = [each for sequence, each in found.admitted.items() if sequence > done]
        pending = [
            each for each in found.unvouched if each.envelope.label.sequence > writer.sequence
        ]
        if early:
            held.add(connection, source_id, early)
            held.trim(connection, source_id, *limits)
        if pending:
            unvouched.add(connection, source_id, pending, *limits)
        if dropped or early:
            sources.count_arrivals(connection, source_id, dropped, max(found.admitted, default=0))
        # RFC 5011 §2.1: a revocation does not wait for its turn, which a thief could deny it.
        for arrival in (*early, *pending, *found.forks):
            writer.keys.heed_revocations(arrival)
        return early

    def _advance(self, name: str, count: int) -> bool:
        with self.database.writing() as connection:
            if not sources.try_lock(connection, self.ids[name]):
                return False
            writer = self.writer(connection, name)
            if writer.before.halted:
                return False
            writer.process(
                self._next_held(connection, writer, 1 if writer.before.waiting else count)
            )
            self.flush(connection, writer)
        writer.report()
        # Two sources that wait for each other in turn must not each read far ahead every time.
        self._stride[name] = min(2 * len(writer.entries) + 2, BATCH_COUNT)
        waiting = writer.wait.reason if writer.wait else None
        return (
            bool(writer.entries or writer.halted or writer.dropped)
            or waiting != writer.before.waiting
        )

    def writer(self, connection: Connection, name: str) -> Writer:
        now = datetime.now(UTC)
        return Writer(connection, self.sources[name], self.sources, self._countersign, now)

    def _countersign(self, text: bytes, integrity: Integrity) -> bytes:
        return (
            repository_signature(text, self.name, integrity, self.signer.sign)
            if self.signer
            else b""
        )

    def flush(self, connection: Connection, writer: Writer) -> None:
        writer.flush()
        if writer.entries:
            presence.announce(connection, self.token)

    @staticmethod
    def _next_held(connection: Connection, writer: Writer, count: int) -> list[Signed]:
        page = held.page(connection, writer.before.id, writer.sequence + 1, count, BATCH_BYTES)
        return _run_after(writer.sequence, page)


def _run_after(sequence: int, arrivals: Mapping[int, Signed]) -> list[Signed]:
    run: list[Signed] = []
    while following := arrivals.get(sequence + len(run) + 1):
        run.append(following)
    return run
