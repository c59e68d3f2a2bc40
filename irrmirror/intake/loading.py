"""Reads a file of objects into a staged source, on several cores if it is large."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

from irrmirror.errors import IrrmirrorError
from irrmirror.intake.encoding import Batch, Target, encode, in_workers
from irrmirror.intake.files import Unpacked
from irrmirror.rpsl.dump import Tally
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.paragraphs import Paragraph, paragraphs
from irrmirror.sources.source import Source
from irrmirror.store import Connection
from irrmirror.store.bulk import StagedSource

_PARALLEL_FROM_BYTES = 24 << 20  # below that, starting the workers costs more than they save
_MOST_WORKERS = 3  # one database process has to keep up with them
_BATCH_BYTES = 1 << 20


class Watcher(Protocol):
    """Shows the progress of a load, on a terminal or in the log."""

    def stage(self, description: str, total_bytes: int | None = None) -> None:
        """Begin the next stage of the work."""

    def advance(self, count: int) -> None:
        """Report that `count` more bytes have been read."""

    def note(self, message: str) -> None:
        """Tell the operator of something, such as an object that was set aside."""


def stage_files(
    connection: Connection,
    source: Source,
    source_id: int,
    sequence: int,
    files: Sequence[tuple[Unpacked, Integrity]],
    watcher: Watcher,
) -> tuple[StagedSource, Tally, int]:
    """Read files into a new staged table. Each comes with the highest integrity that it can claim.

    Return the table, the tally of what was read, and how many objects were superseded by a later
    one with the same key.
    """

    def watched(file: Unpacked) -> Iterator[bytes]:
        for chunk in file.chunks():
            yield chunk
            watcher.advance(len(chunk))

    def note(file: Unpacked, line: int, reason: str) -> None:
        watcher.note(f"{file.name.rpartition('/')[2]} line {line}: set aside: {reason}")

    staged, settings = StagedSource(connection, source_id, sequence), source.settings
    loader = _Loader(
        Target(source.name, source_id, sequence, settings.syntax == "strict", settings.keep_classes)
    )
    watcher.stage(f"{source.name}: loading", sum(file.size for file, _ in files))
    for file, at_most in files:
        read_before, set_aside_before = loader.tally.read, loader.tally.set_aside
        staged.copy(loader.rows(watched(file), file.size, at_most, partial(note, file)))
        unusable = loader.tally.set_aside - set_aside_before
        if unusable and loader.tally.read == read_before:
            raise IrrmirrorError(
                f"none of the {unusable} objects for {source.name} is usable in {file.name}"
            )
    watcher.stage(f"{source.name}: indexing")
    return staged, loader.tally, staged.drop_superseded()


class _Loader:
    """Turns files into rows, and numbers and counts their objects across all the files."""

    def __init__(self, target: Target) -> None:
        self.tally = Tally()
        self._target = target
        self._ordinal = 0

    def rows(
        self,
        chunks: Iterable[bytes],
        size: int,
        at_most: Integrity,
        on_set_aside: Callable[[int, str], None],
    ) -> Iterator[bytes]:
        """Yield the rows of one file for COPY, a batch at a time."""
        target = replace(self._target, at_most=at_most)
        batches = self._batches(paragraphs(chunks))
        workers = min(os.cpu_count() or 1, _MOST_WORKERS)
        if size >= _PARALLEL_FROM_BYTES and workers > 1:
            encoded = in_workers(target, batches, workers)
        else:
            encoded = (encode(target, batch) for batch in batches)
        for data, tally, set_aside in encoded:
            self.tally.add(tally)
            for line, reason in set_aside:
                on_set_aside(line, reason)
            yield data

    def _batches(self, file_paragraphs: Iterable[Paragraph]) -> Iterator[Batch]:
        batch, size = Batch(self._ordinal, []), 0
        for line, text in file_paragraphs:
            batch.paragraphs.append((line, text))
            self._ordinal += 1
            size += 64 + len(text or b"")
            if size >= _BATCH_BYTES:
                yield batch
                batch, size = Batch(self._ordinal, []), 0
        yield batch
