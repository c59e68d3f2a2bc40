"""Moves old history out of the database and into an archive (RFC 2769 B.1.2)."""

import gzip
import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from irrmirror.authorization.overrides import HANDLE_KEYS
from irrmirror.durable import private_folder, replacing
from irrmirror.errors import IrrmirrorError
from irrmirror.replication.batches import BATCH_BYTES, BATCH_COUNT
from irrmirror.replication.dependencies import CLOCK_TOLERANCE
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.times import format_iso
from irrmirror.sources.expiry import expire_of
from irrmirror.sources.source import Source
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, held, log, presence, pruning, snapshots, sources
from irrmirror.store.database import Database
from irrmirror.store.inventories import Inventories
from irrmirror.store.sources import SourceState
from irrmirror.upkeep.audit import Audit
from irrmirror.wire.body import read_body
from irrmirror.wire.events import Transmission
from irrmirror.wire.writers import write


@dataclass(frozen=True, slots=True)
class Cut:
    """The stretch of a source's history that pruning removes."""

    after: int  # where history began before
    through: int
    held_back_by: str | None  # why it is less than age alone would allow


@dataclass(frozen=True, slots=True)
class Pruner:
    """Archives and removes the history that is older than `keep`, unless it is still needed."""

    database: Database
    configured: Mapping[str, Source]
    inventories: Inventories
    archive: Path
    keep: timedelta

    def plan(self, name: str) -> Cut:
        """Return what `prune` would remove, and change nothing."""
        with self.database.reading() as connection:
            return self._cut(connection, sources.read(connection, name))

    def prune(self, name: str, audit: bool) -> Cut:
        """Archive and remove a source's old history, and return the stretch that was removed.

        With `audit`, a signed source has to pass an audit up to the cut first.
        """
        with self.database.writing() as connection:
            pruning.take_turn(connection)
            state = sources.read(connection, name)
            cut = self._cut(connection, state)
            if cut.through == cut.after:
                return cut
            is_signed = not self.configured[name].settings.is_ordinary
            if audit and is_signed:
                self._audit(name, cut.through)
            old = pruning.Pruning(connection, state, cut.through, HANDLE_KEYS)
            self._write_archive(old, f"{name}.{cut.after + 1}-{cut.through}")
            if is_signed:
                self.inventories.take(connection, replace(state, pruned=cut.through), cut.through)
            old.carry_out()
            presence.announce(connection)
        with self.database.writing() as connection:
            if sources.try_lock(connection, state.id):
                self.inventories.tidy(connection, state)
        return cut

    def _audit(self, name: str, through: int) -> None:
        """Raise if an audit up to the cut fails. Later audits take the state there as given."""
        with self.database.reading() as connection:
            state = sources.read(connection, name)
            baselines = self.inventories.paths(connection, state)
            if Audit(connection, self.configured, state, through).run(baselines).faults:
                raise IrrmirrorError(
                    f"{name} fails its audit, so nothing is pruned; see `irrmirror audit {name}`"
                )

    def _cut(self, connection: Connection, state: SourceState) -> Cut:
        through = log.sequence_at(connection, state.id, datetime.now(UTC) - self.keep) or 0
        reason = None
        for needed, why in self._needed(connection, state):
            if needed <= through:
                through, reason = needed - 1, why
        if snapshot := snapshots.hiding(connection, state, through):
            through = snapshot.follows or 0
        return Cut(state.pruned, max(through, state.pruned), reason)

    def _needed(self, connection: Connection, state: SourceState) -> Iterator[tuple[int, str]]:
        """Yield each sequence number that another source's re-check or audit may read, and why."""
        claimed = pruning.first_depended_on(connection, state)
        if claimed is not None:
            yield claimed, "a logged transaction of another source depends on it"
        if not self.configured[state.name].is_replicated:
            return
        expire = expire_of(state.name, StoredView(connection, state, state.sequence))
        for name, source in self.configured.items():
            if name == state.name or source.settings.is_ordinary or not source.rechecks:
                continue
            other = sources.read(connection, name)
            for sequence in _held_claims(connection, other, state.name):
                yield sequence, f"a held transaction of {name} depends on it"
            # Its next transaction is no older than this, and may look back by our `expire`.
            if known := other.known_current_at:
                first = pruning.first_after(connection, state, known - 2 * expire - CLOCK_TOLERANCE)
                why = f"{name}, last known current at {format_iso(known)}, may yet depend on it"
                needed = state.sequence if first is None else first - 1
                yield needed, why

    def _write_archive(self, old: pruning.Pruning, stem: str) -> None:
        """Write the entries and versions as JSON lines, and any transactions in wire format."""
        with ExitStack() as files:

            def opened(kind: str) -> gzip.GzipFile:
                file = files.enter_context(
                    replacing(private_folder(self.archive) / f"{stem}.{kind}.gz")
                )
                return files.enter_context(gzip.GzipFile("", "wb", 4, file, 0))

            history, feed = opened("jsonl"), None
            for entry in old.entries():
                if text := entry.pop("text"):
                    if feed is None:
                        feed = opened("transactions")
                    feed.write(write(Transmission("plain", text)))
                history.write(_line("entry", entry))
            history.writelines(_line("version", version) for version in old.versions())


def _held_claims(connection: Connection, holder: SourceState, about: str) -> Iterator[int]:
    """Yield the sequence numbers of the source `about` that `holder`'s held transactions name."""
    numbers = held.first_sequences(connection, holder.id, 2**31)
    page: dict[int, held.Signed] = {}
    for number in numbers:
        if number not in page:
            page = held.page(connection, holder.id, number, BATCH_COUNT, BATCH_BYTES)
        with suppress(RpslError, KeyError):
            claims = read_body(page[number].envelope.body).dependencies
            yield from (claim.sequence for claim in claims if claim.source == about)


def _line(kind: str, fields: dict[str, Any]) -> bytes:
    def plain(value: Any) -> object:
        if isinstance(value, bytes):
            return value.decode("utf-8", "surrogateescape")
        return format_iso(value) if isinstance(value, datetime) else int(value)

    return json.dumps({"type": kind} | fields, default=plain).encode() + b"\n"
