"""Loads every snapshot in a folder, in one database transaction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from irrmirror.intake.files import scratch_folder, unpack
from irrmirror.intake.loading import Watcher, stage_files
from irrmirror.key_tracking.enrolment import enrol
from irrmirror.key_tracking.tracker import KeyTracker
from irrmirror.rpsl.dump import Tally
from irrmirror.rpsl.integrity import Integrity
from irrmirror.snapshot.checking import CheckedSet, check_set
from irrmirror.snapshot.sets import SnapshotError, find_sets
from irrmirror.sources.source import Source
from irrmirror.sources.views import StoredView
from irrmirror.store import (
    Connection,
    bulk,
    held,
    presence,
    snapshots,
    sources,
    summaries,
    unvouched,
)
from irrmirror.store.bulk import StagedSource
from irrmirror.store.database import Database
from irrmirror.store.inventories import Inventories
from irrmirror.store.snapshots import Snapshot
from irrmirror.store.sources import SourceState
from irrmirror.wire.envelope import Label


@dataclass(frozen=True, slots=True)
class Imported:
    """What an import has done for one source."""

    source: str
    sequence: int
    signed_by: str | None
    objects: int
    superseded: int = 0
    tally: Tally | None = None  # None if the source was at this snapshot already


@dataclass(frozen=True, slots=True)
class Import:
    """Loads snapshots into the database, with the options that the operator has chosen."""

    database: Database
    sources: Mapping[str, Source]
    state_dir: Path
    watcher: Watcher
    unsigned: bool = False
    replace: bool = False

    def run(self, folder: Path) -> list[Imported]:
        """Verify and load the snapshot of every configured source in a folder: all, or none."""
        with scratch_folder(self.state_dir) as scratch:
            return self._load(self._checked_sets(folder, scratch))

    def inventories(self, folder: Path, scratch: Path) -> dict[str, dict[int, Path]]:
        """Verify and read the snapshots as for an import, but only to list their objects.

        Return the file with each list, by source and sequence number.
        """
        paths = {}
        for checked in self._checked_sets(folder, scratch, for_audit=True):
            source, at = checked.source, checked.label.sequence
            with self.database.writing() as connection, (scratch / source.name).open("wb") as file:
                staged, *_ = stage_files(connection, source, 0, at, checked.files, self.watcher)
                file.writelines(staged.inventory())
                connection.rollback()
            paths[source.name] = {at: scratch / source.name}
        return paths

    def seed(
        self, name: str, dumps: Sequence[Path], at_most: Integrity, founding: bytes = b""
    ) -> Imported:
        """Start a repository from an ordinary dump, and from its own `founding` objects.

        That counts as a snapshot at 1, not 0, or a mirror that skipped it would take the next
        transaction for one that seeds an empty repository.
        """
        with self.database.writing() as connection:
            enrol(connection, self.sources)
            if sources.read(connection, name).started:
                raise SnapshotError(
                    f"{name} has data already; from then on it changes by submissions"
                )
        with scratch_folder(self.state_dir) as scratch:
            self.watcher.stage(f"{name}: unpacking")
            files = [(unpack(path, scratch), at_most) for path in dumps]
            if founding:
                (scratch / "founding").write_bytes(founding)
                files.append((unpack(scratch / "founding", scratch), Integrity.AUTHORIZED))
            label = Label(name, 1, datetime.now(UTC).replace(microsecond=0))
            return self._load([CheckedSet(self.sources[name], label, files, None)])[0]

    def _load(self, checked_sets: list[CheckedSet]) -> list[Imported]:
        """Stage all the snapshots, and then switch to them, in one database transaction."""
        with self.database.writing() as connection:
            states = [self._lock(connection, checked) for checked in checked_sets]
            staged = [
                self._stage(connection, checked, state)
                for checked, state in zip(checked_sets, states, strict=True)
            ]
            # Only now is anything touched that a running node could have to wait for.
            for checked, state, (table, _) in zip(checked_sets, states, staged, strict=True):
                if table:
                    self._switch(connection, checked, state, table)
            for checked, state, (table, _) in zip(checked_sets, states, staged, strict=True):
                if table and checked.source.is_replicated:
                    self._record_inventory_and_keys(connection, checked, state)
            presence.announce(connection)
        with self.database.writing() as connection:
            for state in states:
                if sources.try_lock(connection, state.id):
                    Inventories(self.state_dir).tidy(connection, state)
        return [result for _, result in staged]

    def _checked_sets(
        self, folder: Path, scratch: Path, for_audit: bool = False
    ) -> list[CheckedSet]:
        """Find and verify the snapshots of the configured sources in a folder.

        A revoked key cannot vouch for a new import. It can for the audit of an old one.
        """
        with self.database.writing() as connection:
            trusted = {
                name: keys.point.signers_of(1) if for_audit else keys.point.trusted
                for name, keys in enrol(connection, self.sources).items()
            }
        checked = []
        for name, snapshot_set in sorted(find_sets(folder).items()):
            if name in self.sources:
                if name not in trusted:
                    self.watcher.note(f"sources.{name} has no keys, so nothing is verified")
                self.watcher.stage(f"{name}: verifying")
                source, keys = self.sources[name], trusted.get(name, ())
                checked.append(check_set(snapshot_set, source, keys, scratch, self.unsigned))
            else:
                self.watcher.note(f"{name} is not a configured source, so its files are left alone")
        if not checked:
            wanted = ", ".join(f"{name}.transaction-label" for name in self.sources)
            raise SnapshotError(
                f"{folder} holds no snapshot of a configured source "
                f"({f'looked for {wanted}' if wanted else 'none is configured'})"
            )
        return checked

    def _lock(self, connection: Connection, checked: CheckedSet) -> SourceState:
        """Lock a source and return its state. Raise if this snapshot must not replace that."""
        name, sequence = checked.source.name, checked.label.sequence
        self.watcher.stage(f"{name}: waiting for its writer")
        sources.lock(connection, sources.read(connection, name).id)
        state = sources.read(connection, name)
        if sequence < state.sequence and checked.source.settings.authoritative:
            raise SnapshotError(
                f"{name} has issued {state.sequence}, and must not go back to {sequence}"
            )
        if state.is_local and not self.replace:
            raise SnapshotError(
                f"{name} has been loaded from a dump; --replace discards that, and its history"
            )
        unverified = [
            snapshot
            for snapshot in snapshots.of_source(connection, state.id)
            if not snapshot.signed_by
        ]
        if (
            checked.signed_by
            and not self.replace
            and any(snapshot.sequence == sequence == state.sequence for snapshot in unverified)
        ):
            raise SnapshotError(
                f"{name} is at {sequence} already, from a snapshot that was not verified; "
                "--replace puts this one in its place"
            )
        if sequence < state.sequence and not self.replace:
            raise SnapshotError(
                f"the snapshot of {name} is at {sequence}, and we are already at {state.sequence}; "
                "--replace discards what we have, history included, and imports it all the same"
            )
        return state

    def _starts_afresh(self, state: SourceState) -> bool:
        return self.replace or not state.started

    def _stage(
        self, connection: Connection, checked: CheckedSet, state: SourceState
    ) -> tuple[StagedSource | None, Imported]:
        """Read a snapshot into a staged table. There is none if the source is at it already."""
        source, label = checked.source, checked.label
        result = partial(Imported, source.name, label.sequence, checked.signed_by)
        if label.sequence == state.sequence and not self._starts_afresh(state):
            return None, result(state.objects)
        staged, tally, superseded = stage_files(
            connection, source, state.id, label.sequence, checked.files, self.watcher
        )
        if self._starts_afresh(state):
            staged.index()
        else:
            staged.compare()
            staged.append_difference(state.serial)
        return staged, result(staged.objects, superseded, tally)

    def _switch(
        self, connection: Connection, checked: CheckedSet, state: SourceState, staged: StagedSource
    ) -> None:
        """Move the source to the staged snapshot, and release what was held up to there."""
        label, fresh = checked.label, self._starts_afresh(state)
        if fresh:
            staged.become_the_source()
        if self.replace:
            bulk.forget_history(connection, state.id)
        serial = state.serial_for(label.sequence) if fresh else state.serial + staged.changed
        follows = None if fresh else state.sequence
        snapshot = Snapshot(label.sequence, label.timestamp, follows, checked.signed_by)
        snapshots.add(connection, state.id, snapshot)
        if checked.summary:
            summaries.add(connection, state.id, label.sequence, *checked.summary)
        sources.change(
            connection,
            state.id,
            sequence=label.sequence,
            timestamp=label.timestamp,
            time=summaries.time_of_source(connection, state.id, label.sequence),
            logged_at=None,
            alive_at=min(label.timestamp, datetime.now(UTC)),
            objects=staged.objects,
            serial=serial,
            base_serial=serial if fresh else state.base_serial,
            is_local=checked.source.settings.gateway,
        )
        sources.unblock(connection, state.id)
        held.release(connection, state.id, label.sequence)
        unvouched.release(connection, state.id, label.sequence)

    def _record_inventory_and_keys(
        self, connection: Connection, checked: CheckedSet, before: SourceState
    ) -> None:
        """Note what later audits start from, and what the snapshot says of the keys."""
        state = sources.read(connection, before.name)
        Inventories(self.state_dir).take(connection, state, state.sequence)
        is_new = state.sequence > before.sequence or not before.started
        keys = KeyTracker(connection, checked.source, state, datetime.now(UTC))
        keys.after_snapshot(
            StoredView(connection, state, state.sequence), checked.signed_by, is_new
        )
