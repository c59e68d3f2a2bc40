"""Commands that move whole sources in and out."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.commands.arguments import (
    AsJson,
    SourceName,
    flag,
    option,
    sequence_option,
    settings_of,
)
from irrmirror.cli.commands.help import command_group

app = typer.Typer()
snapshot = command_group("Import and export snapshots.")
app.add_typer(snapshot, name="snapshot")

source_app = command_group("Add, list, reload and remove sources.")
app.add_typer(source_app, name="source")

Force = Annotated[bool, flag("--force", "Even if it deletes a large share of the source.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="For X.db, X.transaction-label...")]
Vouch = Annotated[bool, flag("--vouch", "When seeding a repository: take it as authorized.")]


@snapshot.command("import")
def import_snapshots(
    context: typer.Context,
    folder: Folder,
    unsigned: Annotated[bool, flag("--unsigned", "Accept files without a .sig.")] = False,
    replace: Annotated[
        bool, flag("--replace", "Discard these sources' data and history first.")
    ] = False,
) -> None:
    """Import every snapshot in DIR whose source is configured: all of them, or nothing."""
    from irrmirror.cli import snapshots

    snapshots.import_snapshots(settings_of(context), folder, unsigned, replace)


@snapshot.command("export")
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
    from irrmirror.cli import snapshots

    snapshots.export_snapshots(
        settings_of(context),
        folder,
        source or [],
        at,
        per_class=per_class,
        gzipped=gzipped,
        private=private,
    )


@app.command()
def load(
    context: typer.Context,
    source: SourceName,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    serial: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=10**18, help="The dump's, for NRTMv3 to go on from."),
    ] = None,
    force: Force = False,
    vouch: Vouch = False,
) -> None:
    """Load a registry's ordinary dump. A later one is recorded as the difference."""
    from irrmirror.cli import registries

    registries.load(settings_of(context), source, files, serial, force, vouch)


@source_app.command()
def add(
    context: typer.Context,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME...", help="Options amend a preset.")
    ] = None,
    every: Annotated[bool, flag("--all", "The usual public registries, the RIRs first.")] = False,
    bare: Annotated[bool, flag("--no-preset", "Take nothing from a preset.")] = False,
    dump: Annotated[
        list[str] | None, option("--dump", "URL", "Or a path; may be repeated.")
    ] = None,
    serial: Annotated[str | None, option("--serial", "URL", "The dump's CURRENTSERIAL.")] = None,
    nrtm3: Annotated[str | None, option("--nrtm3", "HOST:PORT", "An NRTMv3 server.")] = None,
    nrtm4: Annotated[str | None, option("--nrtm4", "URL", "An NRTMv4 notification file.")] = None,
    nrtm4_key: Annotated[
        str | None, option("--nrtm4-key", "FILE", "Its public key; or a URL.")
    ] = None,
    keys: Annotated[
        list[Path] | None, option("--key", "FILE", "An RFC 2769 repository's key.")
    ] = None,
    classes: Annotated[list[str] | None, option("--class", "CLASS", "Keep only these.")] = None,
) -> None:
    """Add sources to the settings file. It contacts nobody."""
    from irrmirror.cli import registries

    feeds = {"dump": dump, "serial": serial, "nrtm3": nrtm3, "nrtm4": nrtm4, "nrtm4_key": nrtm4_key}
    given = feeds | {"keys": keys, "keep_classes": classes}
    registries.add(context.obj, names or [], given, every, bare)


@source_app.command("list")
def list_sources(
    context: typer.Context,
    presets: Annotated[bool, flag("--presets", "List the well-known registries.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the sources, and the objects that were set aside."""
    from irrmirror.cli import registries

    if presets:
        registries.list_presets(as_json)
    else:
        registries.list_sources(settings_of(context), as_json)


@source_app.command()
def reload(context: typer.Context, source: SourceName, force: Force = False) -> None:
    """Fetch a registry's dump or NRTMv4 snapshot now, and record the difference."""
    from irrmirror.cli import registries

    registries.reload(settings_of(context), source, force)


@source_app.command()
def remove(
    context: typer.Context,
    source: SourceName,
    purge: Annotated[bool, flag("--purge", "Delete its data and history too.")] = False,
) -> None:
    """Remove a source from the settings file."""
    from irrmirror.cli import registries

    registries.remove(context.obj, source, purge)
