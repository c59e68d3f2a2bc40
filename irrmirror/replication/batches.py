"""Takes one batch from the messages that peers have sent, and sorts it by source."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from irrmirror.replication.admission import Dropped, Genuine
from irrmirror.replication.parsed import ParsedAhead
from irrmirror.rpsl.errors import RpslError
from irrmirror.sources.source import Source
from irrmirror.store import sources
from irrmirror.store.database import Database
from irrmirror.wire import transfer
from irrmirror.wire.envelope import Envelope, claimed_source
from irrmirror.wire.events import Heartbeat, Transmission
from irrmirror.wire.values import FramingError

BATCH_COUNT = 500
BATCH_BYTES = 8 << 20
HEARTBEAT_CLOCK_SKEW = timedelta(seconds=30)

# What became of one message. A Heartbeat means that it is new and is to be passed on.
# A FramingError means that the connection is to be closed. None calls for no action.
Receipt = Genuine | Dropped | Heartbeat | FramingError | None


@dataclass(frozen=True, slots=True)
class Unpacker:
    """Opens the messages of a batch. It stores heartbeats, and counts unreadable transactions."""

    database: Database
    configured: Mapping[str, Source]
    ids: Mapping[str, int]  # of the sources in the database
    parsed: ParsedAhead

    def unpack(
        self, messages: Sequence[Transmission | Heartbeat | None]
    ) -> tuple[list[Receipt], Mapping[str, Mapping[int, Envelope]]]:
        """Record heartbeats and open transactions, until the batch is full or bad gzip ends it.

        Returns a receipt for each message that was taken, and each source's envelopes by their
        place in the batch. The receipt in an envelope's place is None for now.
        """
        receipts: list[Receipt] = []
        envelopes_by_source: defaultdict[str, dict[int, Envelope]] = defaultdict(dict)
        size = 0
        for place, message in enumerate(messages[:BATCH_COUNT]):
            if not isinstance(message, Transmission):
                is_new_heartbeat = message is not None and self._record_heartbeat(message)
                receipts.append(message if is_new_heartbeat else None)
                continue
            try:
                text = transfer.decode(message)
            except FramingError as error:
                receipts.append(error)
                break
            opened = self._open_envelope(text)
            if isinstance(opened, Envelope):
                envelopes_by_source[opened.label.source][place] = opened
                receipts.append(None)
            else:
                receipts.append(opened)
            size += len(text)
            if size >= BATCH_BYTES:
                break
        return receipts, envelopes_by_source

    def _record_heartbeat(self, heartbeat: Heartbeat) -> bool:
        """Store a heartbeat if it is newer than the last one (§7.3.2). Returns whether it was.

        Anyone can forge a heartbeat. One from the future is ignored, because the real ones would
        all look older than it.
        """
        limit = datetime.now(UTC) + HEARTBEAT_CLOCK_SKEW
        source = self.configured.get(heartbeat.source)
        if not (source and source.is_replicated) or heartbeat.timestamp > limit:
            return False
        with self.database.writing() as connection:
            return sources.record_heartbeat(connection, heartbeat)

    def _open_envelope(self, text: bytes) -> Envelope | Dropped:
        try:
            envelope = self.parsed.open_envelope(text)
        except RpslError as error:
            name = claimed_source(text)
            if name in self.configured:
                with self.database.writing() as connection:
                    sources.count_arrivals(connection, self.ids[name], dropped=1, signed=0)
            return Dropped(f"an unreadable transaction: {error}")
        if envelope.label.source not in self.configured:
            return Dropped(f"{envelope.label}: that is not a configured source", suspect=False)
        return envelope
