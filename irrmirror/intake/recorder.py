"""Writes an ordinary registry's changes into the log, under sequence numbers of our own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from irrmirror.errors import IrrmirrorError
from irrmirror.intake.gateway import reissued
from irrmirror.replication.replicator import Replicator
from irrmirror.rpsl.errors import RpslError, UnknownClassError
from irrmirror.rpsl.integrity import Integrity, lowest
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.paragraphs import MAX_OBJECT_BYTES, spans, without_banner
from irrmirror.rpsl.records import Record, read_record
from irrmirror.rpsl.syntax import check_strictly
from irrmirror.sources.upstream import Upstream, right_now
from irrmirror.store import Connection, log, presence, sources, versions
from irrmirror.store.log import Entry, Outcome
from irrmirror.store.versions import NewVersion
from irrmirror.wire.envelope import Label, open_envelope


class Operation(NamedTuple):
    """The addition, modification or deletion of one object."""

    id: ObjectId
    record: Record | None  # None for a deletion


class Step(NamedTuple):
    """The operations that become one log entry. No object occurs twice in it."""

    origin: str  # such as "serial 7" or "dump", for the entry's reason
    operations: Sequence[Operation]
    serial: int | None = None  # the upstream's, under which we serve the change if we can


class OvertakenError(IrrmirrorError):
    """Another process has moved the source meanwhile. Nothing is wrong; start again."""


class Recorder:
    """Writes one source's changes as log entries and versions. Get one from `recording`.

    It lives for one database transaction, and holds the source's lock.
    """

    def __init__(self, connection: Connection, replicator: Replicator, name: str) -> None:
        self.connection = connection
        self.source = replicator.sources[name]
        sources.lock(connection, replicator.ids[name])
        self.before = sources.read(connection, name)
        if self.source.settings.gateway and self.before.unconfirmed:
            raise IrrmirrorError(self.before.unconfirmed)
        self.upstream = Upstream.read(connection, self.before.id)
        self.changed = 0
        self._signer = replicator.signer if self.source.settings.gateway else None
        self._sequence, self._serial = self.before.sequence, self.before.serial
        self.objects = self.before.objects
        self._began = datetime.now(UTC)

    def go_on_from_first_load(self) -> None:
        """Take up the position that a first load has just written."""
        self.before = state = sources.read(self.connection, self.source.name)
        self._sequence, self._serial, self.objects = state.sequence, state.serial, state.objects

    def operation(self, text: bytes, deleting: bool, where: str) -> Operation | None:
        """Parse an object from the upstream, and return the operation on it.

        Return None if we do not keep its class, or if it has to be set aside. The reason for
        setting it aside is noted, together with `where`.
        """
        try:
            obj = _single_object(text)
            record = read_record(obj, self.source.name)
            if self.source.settings.syntax == "strict" and not deleting:
                check_strictly(obj)
        except UnknownClassError:
            return None
        except RpslError as error:
            self.upstream.note_set_aside(f"{where}: {error}")
            return None
        if not self.source.keeps(obj.class_name):
            return None
        return Operation(record.id, None if deleting else record)

    def record(self, steps: Sequence[Step]) -> None:
        """Write a log entry and new versions for each step that changes anything."""
        object_ids = {operation.id for step in steps for operation in step.operations}
        stored = versions.as_of(self.connection, self.before, object_ids, self._sequence)
        current = {
            object_id: (version.obj, version.sequence) for object_id, version in stored.items()
        }
        entries = []
        all_versions: list[NewVersion] = []
        now = datetime.now(UTC)
        for step in steps:
            new_versions, described = self._apply_step(step, current)
            if new_versions:
                self._sequence += 1
                entries.append(self._entry(step.origin, new_versions, described, now))
                all_versions += new_versions
        if entries:
            log.append(self.connection, self.before.id, entries)
            versions.append(self.connection, self.before.id, all_versions)
            self.changed += len(all_versions)

    def _apply_step(
        self, step: Step, current: dict[ObjectId, tuple[RpslObject, int]]
    ) -> tuple[list[NewVersion], list[dict[str, object]]]:
        """Return the versions that a step makes, and a description of each for the log.

        `current` holds the objects that exist, each with the sequence number of its version. It is
        brought up to date, and so are our serial and our count of objects.
        """
        sequence = self._sequence + 1
        new_versions: list[NewVersion] = []
        described: list[dict[str, object]] = []
        for object_id, record in step.operations:
            old, previous_version = current.get(object_id, (None, None))
            if record is None:
                if old is None:
                    self.upstream.drift += 1  # the upstream deletes what we never had
                    continue
                operation = "delete"
                written = Record(old, object_id.key, None, Integrity.LEGACY)
                del current[object_id]
                self.objects -= 1
            else:
                if old is None:
                    operation = "add"
                    self.objects += 1
                elif old.text != record.obj.text:
                    operation = "modify"
                else:
                    continue  # we have this very text already
                written = record
                current[object_id] = record.obj, sequence
            self._serial = self.before.serial_for(step.serial, self._serial)
            new_versions.append(
                NewVersion(
                    record=written,
                    sequence=sequence,
                    serial=self._serial,
                    ordinal=len(new_versions),
                    integrity=lowest(written.integrity, Integrity.LEGACY),
                    existed=old is not None,
                    deleted=record is None,
                )
            )
            described.append(
                {
                    "operation": operation,
                    "class": object_id.class_name,
                    "key": object_id.key,
                    "previous_version": previous_version,
                }
            )
        return new_versions, described

    def _entry(
        self,
        origin: str,
        new_versions: list[NewVersion],
        described: list[dict[str, object]],
        now: datetime,
    ) -> Entry:
        """Return the log entry for one step. Only a gateway's entry has a transaction's text."""
        text = digest = b""
        if self._signer:
            label = Label(self.source.name, self._sequence, now, Integrity.LEGACY)
            public_changes = (
                (version.record.obj, version.deleted)
                for version in new_versions
                if version.record.obj.class_name not in self.source.settings.private_classes
            )
            text = reissued(label, public_changes, self._signer.sign)
            digest = open_envelope(text).digest
        reason = f"{origin}: {described[0]['operation']} {new_versions[0].record.id}"
        if len(new_versions) > 1:
            reason += f" and {len(new_versions) - 1} more"
        return Entry(
            sequence=self._sequence,
            timestamp=now,
            processed_at=now,
            digest=digest,
            submission=None,
            outcome=Outcome.APPLIED.value,
            integrity=Integrity.LEGACY.value,
            reason=reason,
            details={"changes": described, "dependencies": [], "ignored_classes": []},
            maintainers=[],
            text=text,
            countersignature=b"",
        )

    def finish(self) -> None:
        """Store `upstream`. If anything has changed, store and announce the new position too."""
        if self.changed:
            now = datetime.now(UTC)
            if (now - self._began).total_seconds() > 1:
                log.redate(self.connection, self.before.id, self.before.sequence, now)
            position = {
                "sequence": self._sequence,
                "serial": self._serial,
                "objects": self.objects,
            }
            sources.change(
                self.connection,
                self.before.id,
                timestamp=now,
                time=now,
                logged_at=now,
                alive_at=now,
                is_local=True,
                **position,
            )
            self.upstream.last_change = right_now()
            presence.announce(self.connection)
        self.upstream.write(self.connection, self.before.id)


def _single_object(text: bytes) -> RpslObject:
    """Return the one object in a text, without any banner before it, or raise `RpslError`."""
    paragraphs = [without_banner(text[start:end]) for start, end in spans(text)]
    object_texts = [paragraph for paragraph in paragraphs if paragraph]
    if len(object_texts) != 1 or len(text) > MAX_OBJECT_BYTES:
        raise RpslError(f"it is not one object of at most {MAX_OBJECT_BYTES} bytes")
    object_text = object_texts[0]
    return RpslObject(object_text if object_text.endswith(b"\n") else object_text + b"\n")


@contextmanager
def recording(replicator: Replicator, name: str) -> Iterator[Recorder]:
    """Yield a recorder for one database transaction.

    All that it records commits together, along with the changes to its `upstream`.
    """
    with replicator.database.writing() as connection:
        recorder = Recorder(connection, replicator, name)
        yield recorder
        recorder.finish()
