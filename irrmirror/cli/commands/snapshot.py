"""`irrmirror snapshot`: imports and exports signed snapshots."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.arguments import flag, option, sequence_option, settings_of
from irrmirror.cli.help import command_group
from irrmirror.cli.output import counted, start_logging
from irrmirror.cli.summaries import print_imported
from irrmirror.errors import UsageError

app = command_group("snapshot", "Import and export snapshots.")

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="For X.db, X.transaction-label...")]


@app.command("import")
def import_snapshots(
    context: typer.Context,
    folder: Folder,
    unsigned: Annotated[bool, flag("--unsigned", "Accept files without a .sig.")] = False,
    replace: Annotated[
        bool, flag("--replace", "Discard these sources' data and history first.")
    ] = False,
) -> None:
    """Import every snapshot in DIR whose source is configured: all of them, or nothing."""
    from irrmirror.cli.progress_bar import ProgressBar
    from irrmirror.snapshot.importing import Import
    from irrmirror.sources.opening import open_database, sources_with_own_key

    settings = settings_of(context)
    if not folder.is_dir():
        raise UsageError(
            f"{folder} is not a folder; name the folder that holds the snapshot's files"
        )
    start_logging(logging.WARNING)
    sources = sources_with_own_key(settings)
    with open_database(settings) as database, ProgressBar() as bar:
        importer = Import(database, sources, settings.node.state_dir, bar, unsigned, replace)
        results = importer.run(folder)
    for result in results:
        print_imported(result)


@app.command("export")
def export_snapshots(
    context: typer.Context,
    folder: Folder,
    source: Annotated[
        list[str] | None, option("--source", "NAME", "Only this; may be repeated.")
    ] = None,
    at: Annotated[int | None, sequence_option("--at", "As of this transaction.")] = None,
    per_class: Annotated[bool, flag("--per-class", "Also write a file for each class.")] = False,
    gzipped: Annotated[bool, flag("--gzip", "Compress the files of objects.")] = False,
    private: Annotated[
        bool, flag("--private", "Include password hashes and private objects.")
    ] = False,
) -> None:
    """Write snapshots to DIR, signed with the node's key, in place of any earlier ones."""
    from irrmirror.admin.sources import exportable_sources
    from irrmirror.replication.opening import open_replicator
    from irrmirror.snapshot.exporting import Export

    settings = settings_of(context)
    names = [settings.source_name(name) for name in source or ()]
    if at is not None and len(names or settings.sources) != 1:
        raise UsageError("--at needs one --source, since each has its own sequence numbers")
    with open_replicator(settings) as replicator:
        signed = "unsigned, as there is no node.signing_key"
        if replicator.signer:
            signed = f"signed by {replicator.signer.certificate.fingerprint}"
        export = Export(replicator.database, replicator.signer, folder, per_class, gzipped, private)
        for name in names or exportable_sources(replicator):
            label, count = export.run(replicator.sources[name], at)
            print(f"{name}: {counted(count, 'object')} at sequence {label.sequence}, {signed}.")
