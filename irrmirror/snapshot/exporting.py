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
    database: Database
    signer: Signer | None
    folder: Path
    per_class: bool = False
    gzipped: bool = False
    with_secrets: bool = False  # password hashes and private objects, for handing a source over

    def run(self, source: Source, at: int | None) -> tuple[Label, int]:
        """Returns the label, and the number of objects."""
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
                self._finish(path)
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
        withheld = () if self.with_secrets else source.settings.private_classes
        secret = private.everything(connection, state.id) if self.with_secrets else {}
        classes = {
            *versions.classes_of(connection, state.id),
            *(each.class_name for each in secret),
        }
        split = sorted(classes.difference(withheld)) if self.per_class else []
        is_for_todays_mirrors = source.settings.is_ordinary and not source.settings.gateway
        public = as_served if is_for_todays_mirrors else _as_signed
        count = 0
        with ExitStack() as stack:

            def begin(name: str, together: list[str]) -> BinaryIO:
                file = stack.enter_context((scratch / f"{source.name}.{name}").open("wb", 1 << 20))
                file.write(header(label, together))
                return file

            whole, parts = begin("db", []), {name: begin(f"{name}.db", split) for name in split}
            for paragraph in summary.written(connection, source, state, label.sequence):
                for file in (whole, *islice(parts.values(), 1)):  # the parts go together
                    file.write(paragraph)
            for class_name, text in _texts(connection, state, label, secret):
                if class_name not in withheld:
                    count += 1
                    text = (text if self.with_secrets else public(text)) + b"\n"
                    whole.write(text)
                    if parts:
                        parts[class_name].write(text)
            for file in (whole, *parts.values()):
                file.write(b"# eof\n")
        return count

    def _finish(self, path: Path) -> None:
        """The signature is over the plain text, as §7.5 has it verified after unpacking."""
        signature = self.signer.sign(path) if self.signer else None
        if self.gzipped and path.suffix == ".db":
            plain, path = path, path.with_name(f"{path.name}.gz")
            with plain.open("rb") as text, gzip.GzipFile(path, "wb", 6, mtime=0) as zipped:
                shutil.copyfileobj(text, zipped, 1 << 20)
            plain.unlink()
        if signature:
            path.with_name(f"{path.name.removesuffix('.gz')}.sig").write_bytes(signature)

    def _publish(self, name: str, scratch: Path) -> None:
        """Label and serial go last, so that neither is ever newer than the objects beside it."""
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
    sequence = state.sequence if at is None else at
    if not state.started:
        raise SnapshotError(f"{source.name} is empty")
    snapshots.require_known(connection, state, sequence)
    if sequence == state.sequence and source.settings.authoritative:
        return Label(source.name, sequence, datetime.now(UTC))
    imported = {each.sequence: each.timestamp for each in snapshots.of_source(connection, state.id)}
    moment = log.timestamp(connection, state.id, sequence) or imported.get(sequence)
    if moment is None:
        raise SnapshotError(f"{source.name} was empty at {sequence}")
    return Label(
        source.name, sequence, moment, Integrity.LEGACY if state.is_local else Integrity.AUTHORIZED
    )


def _texts(
    connection: Connection, state: SourceState, label: Label, secret: dict[ObjectId, bytes | None]
) -> Iterator[tuple[str, bytes]]:
    for class_name, key, integrity, standing, text in versions.everything(
        connection, state.id, label.sequence
    ):
        if not secret or (class_name, key) not in secret:
            if integrity != label.integrity:
                text = with_integrity(text, integrity, standing == Standing.PROTECTED)
            yield class_name, text
    yield from ((each.class_name, text) for each, text in secret.items() if text)


def with_integrity(text: bytes, integrity: str, is_protected: bool) -> bytes:
    """Return an object with its integrity stated, since that decides who may overwrite it."""
    if b"integrity" in text.lower():
        obj = RpslObject(text)
        stated = claimed_integrity(obj.values("integrity")), is_noted_protected(obj)
        if stated == (integrity, is_protected):
            return text
        text = b"".join(
            each.text.removesuffix(b"\n") + b"\n"
            for each in obj.attributes()
            if each.name != "integrity"
        )
    return text + attribute_text("integrity", f"{integrity} {PROTECTED if is_protected else ''}")
