"""`snapshot import` and `snapshot export`."""

import logging
from collections.abc import Iterator
from pathlib import Path

from irrmirror.cli.output import counted, start_logging
from irrmirror.cli.progress_bar import ProgressBar
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.replication.opening import open_replicator
from irrmirror.rpsl.dump import Tally
from irrmirror.settings import Settings
from irrmirror.snapshot.exporting import Export
from irrmirror.snapshot.importing import Import, Imported
from irrmirror.sources.opening import open_database, sources_with_own_key


def import_snapshots(settings: Settings, folder: Path, unsigned: bool, replace: bool) -> None:
    if not folder.is_dir():
        raise UsageError(
            f"{folder} is not a folder; name the folder that holds the snapshot's files"
        )
    start_logging(logging.WARNING)
    sources = sources_with_own_key(settings)
    with open_database(settings) as database, ProgressBar() as bar:
        results = Import(database, sources, settings.node.state_dir, bar, unsigned, replace).run(
            folder
        )
    for result in results:
        print_imported(result)


def export_snapshots(
    settings: Settings,
    folder: Path,
    chosen: list[str],
    at: int | None,
    *,
    per_class: bool,
    gzipped: bool,
    private: bool,
) -> None:
    names = [settings.source_name(each) for each in chosen]
    if at is not None and len(names or settings.sources) != 1:
        raise UsageError("--at needs one --source, since each has its own sequence numbers")
    with open_replicator(settings) as replicator:
        progress = replicator.survey()
        whole = (
            name
            for name, each in settings.sources.items()
            if each.keep_classes is None or each.is_ordinary
        )
        names = names or [name for name in whole if progress[name].state.started]
        if not names:
            raise IrrmirrorError("no source has anything to export")
        signer = replicator.signer
        signed = (
            f"signed by {signer.certificate.fingerprint}"
            if signer
            else "unsigned, as there is no node.signing_key"
        )
        export = Export(replicator.database, signer, folder, per_class, gzipped, private)
        for name in names:
            label, count = export.run(replicator.sources[name], at)
            print(f"{name}: {counted(count, 'object')} at sequence {label.sequence}, {signed}.")


def print_imported(result: Imported) -> None:
    print("; ".join(_summary(result)) + ".")


def _summary(result: Imported) -> Iterator[str]:
    tally = result.tally
    if tally is None:
        yield f"{result.source} is at {result.sequence} already, and is left as it is"
        return
    signed = f"signed by {result.signed_by}" if result.signed_by else "unsigned"
    objects = counted(result.objects, "object")
    yield f"{result.source}: {objects} at sequence {result.sequence}, {signed}"
    yield from leftovers(tally, result.superseded)


def leftovers(tally: Tally, superseded: int) -> Iterator[str]:
    if tally.set_aside:
        yield f"{tally.set_aside:,} set aside"
    if superseded:
        yield f"{superseded:,} superseded by a later one with the same key"
    if tally.deleted:
        yield f"{tally.deleted:,} struck out as deleted"
    for name, count in tally.unknown_classes.items():
        yield f"{count:,} of the unknown class {name} skipped"
