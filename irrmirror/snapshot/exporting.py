"""Writes a source's snapshot. Versions are only ever added, so writers need not pause for it."""

import gzip
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from irrmirror.intake.files import scratch_folder
from irrmirror.rpsl.auth import as_served, masked, without_lone_cr
from irrmirror.rpsl.integrity import PROTECTED, Integrity, claimed_integrity, is_noted_protected
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject, attribute_text
from irrmirror.snapshot import summary
from irrmirror.snapshot.checking import header
from irrmirror.snapshot.sets import SnapshotError, files_of
from irrmirror.sources.source import Source
from irrmirror.store import Connection, changes, log, private, snapshots, sources, versions
from irrmirror.store.database import Database
from irrmirror.store.rows import Standing
from irrmirror.store.sources import SourceState
from irrmirror.trust.signing import Signer
from irrmirror.wire.envelope import Label
from irrmirror.wire.writers import label_text


@dataclass(frozen=True, slots=True)
class Export:
    """Writes snapshots into one folder, with the options that the operator has chosen."""

    database: Database
    signer: Signer | None
    folder: Path
    per_class: bool = False
    gzipped: bool = False
    with_secrets: bool = False  # password hashes and private objects, for handing a source over

    def run(self, source: Source, at: int | None) -> tuple[Label, int]:
        """Write a source's snapshot, and return its label and the number of objects.

        `at` is the sequence number, or None for the newest.
        """
        if source.settings.keep_classes is not None and not source.settings.is_ordinary:
            raise SnapshotError(f"we keep only some classes of {source.name}, which is no snapshot")
        self.folder.mkdir(mode=0o700 if self.with_secrets else 0o777, parents=True, exist_ok=True)
        with scratch_folder(self.folder) as scratch:
            with self.database.reading() as connection:
                state = sources.read(connection, source.name)
                label = _label(connection, source, state, at)
                count = self._write_objects(connection, source, state, label, scratch)
                serial = changes.serial_at(connection, state, label.sequence)
            (scratch / f"{source.name}.transaction-label").write_bytes(label_text(label))
            for path in list(scratch.iterdir()):
                self._sign_and_compress(path)
            (scratch / f"{source.name}.CURRENTSERIAL").write_text(f"{serial}\n")
            self._publish(source.name, scratch)
        return label, count

    def _write_objects(
        self,
        connection: Connection,
        source: Source,
        state: SourceState,
        label: Label,
        scratch: Path,
    ) -> int:
        """Write X.db, and a file for each class if that is wanted. Return the number of objects."""
        withheld = () if self.with_secrets else source.settings.private_classes
        private_objects = private.everything(connection, state.id) if self.with_secrets else {}
        classes = {
            *versions.classes_of(connection, state.id),
            *(object_id.class_name for object_id in private_objects),
        }
        split_classes = sorted(classes.difference(withheld)) if self.per_class else []
        is_for_todays_mirrors = source.settings.is_ordinary and not source.settings.gateway
        public = as_served if is_for_todays_mirrors else _as_signed
        count = 0
        with ExitStack() as stack:

            def begin(name: str, together: list[str]) -> BinaryIO:
                file = stack.enter_context((scratch / f"{source.name}.{name}").open("wb", 1 << 20))
                file.write(header(label, together))
                return file

            whole = begin("db", [])
            parts = {name: begin(f"{name}.db", split_classes) for name in split_classes}
            # The parts are only ever imported together, so the first one has the summary for all.
            files_with_summary = [whole, *islice(parts.values(), 1)]
            for paragraph in summary.written(connection, source, state, label.sequence):
                for file in files_with_summary:
                    file.write(paragraph)
            for class_name, text in _texts(connection, state, label, private_objects):
                if class_name not in withheld:
                    count += 1
                    text = (text if self.with_secrets else public(text)) + b"\n"
                    whole.write(text)
                    if parts:
                        parts[class_name].write(text)
            for file in (whole, *parts.values()):
                file.write(b"# eof\n")
        return count

    def _sign_and_compress(self, path: Path) -> None:
        """Sign a file if we have a key, and gzip a file of objects if that is wanted.

        The signature is over the plain text, as §7.5 has it verified after unpacking.
        """
        signature = self.signer.sign(path) if self.signer else None
        if self.gzipped and path.suffix == ".db":
            plain, path = path, path.with_name(f"{path.name}.gz")
            with plain.open("rb") as text, gzip.GzipFile(path, "wb", 6, mtime=0) as zipped:
                shutil.copyfileobj(text, zipped, 1 << 20)
            plain.unlink()
        if signature:
            path.with_name(f"{path.name.removesuffix('.gz')}.sig").write_bytes(signature)

    def _publish(self, name: str, scratch: Path) -> None:
        """Move the new files into the folder, and delete the files of the snapshot before.

        Label and serial go last, so that neither is ever newer than the objects beside it.
        """
        new = sorted(scratch.iterdir(), key=lambda path: ".db" not in path.name)
        for path in new:
            with path.open("rb") as file:
                os.fsync(file.fileno())
            if self.with_secrets:
                path.chmod(0o600)
        outdated = set(files_of(self.folder, name)) - {self.folder / path.name for path in new}
        for path in new:
            path.replace(self.folder / path.name)
        for path in outdated:  # in another form, it could be read in place of a new one
            path.unlink()


def _as_signed(text: bytes) -> bytes:
    return without_lone_cr(masked(text))


def _label(connection: Connection, source: Source, state: SourceState, at: int | None) -> Label:
    """Return the label for a snapshot at `at`, or raise if we do not know that state."""
    sequence = state.sequence if at is None else at
    if not state.started:
        raise SnapshotError(f"{source.name} is empty")
    snapshots.require_known(connection, state, sequence)
    if sequence == state.sequence and source.settings.authoritative:
        return Label(source.name, sequence, datetime.now(UTC))
    imported = {
        snapshot.sequence: snapshot.timestamp
        for snapshot in snapshots.of_source(connection, state.id)
    }
    moment = log.timestamp(connection, state.id, sequence) or imported.get(sequence)
    if moment is None:
        raise SnapshotError(f"{source.name} was empty at {sequence}")
    return Label(
        source.name, sequence, moment, Integrity.LEGACY if state.is_local else Integrity.AUTHORIZED
    )


def _texts(
    connection: Connection,
    state: SourceState,
    label: Label,
    private_objects: dict[ObjectId, bytes | None],
) -> Iterator[tuple[str, bytes]]:
    """Yield each object's class and text. A private object takes the place of the logged one."""
    for class_name, key, integrity, standing, text in versions.everything(
        connection, state.id, label.sequence
    ):
        if not private_objects or (class_name, key) not in private_objects:
            if integrity != label.integrity:
                text = with_integrity(text, integrity, standing == Standing.PROTECTED)
            yield class_name, text
    for object_id, private_text in private_objects.items():
        if private_text:
            yield object_id.class_name, private_text


def with_integrity(text: bytes, integrity: str, is_protected: bool) -> bytes:
    """Return an object with its integrity stated, since that decides who may overwrite it."""
    if b"integrity" in text.lower():
        obj = RpslObject(text)
        stated = claimed_integrity(obj.values("integrity")), is_noted_protected(obj)
        if stated == (integrity, is_protected):
            return text
        text = b"".join(
            attribute.text.removesuffix(b"\n") + b"\n"
            for attribute in obj.attributes()
            if attribute.name != "integrity"
        )
    return text + attribute_text("integrity", f"{integrity} {PROTECTED if is_protected else ''}")
