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
    id: ObjectId
    record: Record | None  # None for a deletion


class Step(NamedTuple):
    """What becomes one log entry. No object occurs twice in it."""

    origin: str
    operations: Sequence[Operation]
    serial: int | None = None


class OvertakenError(IrrmirrorError):
    """Another process has moved the source meanwhile. Nothing is wrong; start again."""


class Recorder:
    """Lives for one database transaction, and holds the source's lock."""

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
        """None for an object that is not for us, or that has to be set aside."""
        try:
            found = [
                each for start, end in spans(text) if (each := without_banner(text[start:end]))
            ]
            if len(found) != 1 or len(text) > MAX_OBJECT_BYTES:
                raise RpslError(f"it is not one object of at most {MAX_OBJECT_BYTES} bytes")
            obj = RpslObject(found[0] if found[0].endswith(b"\n") else found[0] + b"\n")
            record = read_record(obj, self.source.name)
            if self.source.settings.syntax == "strict" and not deleting:
                check_strictly(obj)
        except UnknownClassError:
            return None
        except RpslError as error:
            self.upstream.note_set_aside(f"{where}: {error}")
            return None
        return (
            Operation(record.id, None if deleting else record)
            if self.source.keeps(obj.class_name)
            else None
        )

    def record(self, steps: Sequence[Step]) -> None:
        ids = {each.id for step in steps for each in step.operations}
        stored = versions.as_of(self.connection, self.before, ids, self._sequence)
        present = {each: (version.obj, version.sequence) for each, version in stored.items()}
        entries = []
        new: list[NewVersion] = []
        now = datetime.now(UTC)
        for step in steps:
            first = len(new)
            described: list[dict[str, object]] = []
            for object_id, record in step.operations:
                old, previous = present.get(object_id, (None, None))
                if record and not (old and old.text == record.obj.text):
                    present[object_id] = record.obj, self._sequence + 1
                elif old and not record:
                    del present[object_id]
                else:
                    self.upstream.drift += not record
                    continue
                self._serial = self.before.serial_for(step.serial, self._serial)
                self.objects += bool(record) - bool(old)
                written = record or _as_deleted(object_id, old)
                integrity = lowest(written.integrity, Integrity.LEGACY)
                new.append(
                    NewVersion(
                        written,
                        self._sequence + 1,
                        self._serial,
                        len(described),
                        integrity,
                        bool(old),
                        not record,
                    )
                )
                operation = "delete" if not record else "modify" if old else "add"
                described.append(
                    {
                        "operation": operation,
                        "class": object_id.class_name,
                        "key": object_id.key,
                        "previous_version": previous,
                    }
                )
            if described:
                self._sequence += 1
                entries.append(self._entry(step.origin, new[first:], described, now))
        if entries:
            log.append(self.connection, self.before.id, entries)
            versions.append(self.connection, self.before.id, new)
            self.changed += len(new)

    def _entry(
        self, origin: str, new: list[NewVersion], described: list[dict[str, object]], now: datetime
    ) -> Entry:
        text = digest = b""
        if self._signer:
            label = Label(self.source.name, self._sequence, now, Integrity.LEGACY)
            public = (
                each
                for each in new
                if each.record.obj.class_name not in self.source.settings.private_classes
            )
            text = reissued(
                label, ((each.record.obj, each.deleted) for each in public), self._signer.sign
            )
            digest = open_envelope(text).digest
        more = f" and {len(new) - 1} more" * (len(new) > 1)
        reason = f"{origin}: {described[0]['operation']} {new[0].record.id}{more}"
        details = {"changes": described, "dependencies": [], "ignored_classes": []}
        return Entry(
            self._sequence,
            now,
            now,
            digest,
            None,
            Outcome.APPLIED.value,
            Integrity.LEGACY.value,
            reason,
            details,
            [],
            text,
            b"",
        )

    def finish(self) -> None:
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


def _as_deleted(object_id: ObjectId, old: RpslObject | None) -> Record:
    assert old is not None
    return Record(old, object_id.key, None, Integrity.LEGACY)


@contextmanager
def recording(replicator: Replicator, name: str) -> Iterator[Recorder]:
    """All that is recorded inside commits together, along with the changes to `upstream`."""
    with replicator.database.writing() as connection:
        recorder = Recorder(connection, replicator, name)
        yield recorder
        recorder.finish()
