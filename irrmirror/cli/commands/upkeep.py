"""Commands that keep a node honest and in good repair."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.commands.arguments import (
    AnySource,
    AsJson,
    Sequence,
    SourceName,
    flag,
    option,
    sequence_option,
    settings_of,
)
from irrmirror.cli.commands.help import command_group

app = typer.Typer()
evidence = command_group("Prove a fork or a failure to a third party.")
app.add_typer(evidence, name="evidence")

File = Annotated[Path, typer.Argument(metavar="FILE")]


@app.command()
def check(
    context: typer.Context,
    running: Annotated[bool, flag("--running", "It is critical if no node runs.")] = False,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.1, max=600, help="For each peer.")
    ] = 5,
    url: Annotated[
        str | None, option("--url", "URL", "Ask the node's HTTP port, and read no file.")
    ] = None,
) -> None:
    """Test settings, keys, database, clock, sources and peers.

    As a monitoring plug-in, it exits 0 for OK, 1 for a warning, 2 if critical, and 3 if it failed.
    """
    from irrmirror.cli import checking

    checking.check(context.obj, running, timeout, url)


@app.command()
def audit(
    context: typer.Context,
    source: AnySource = None,
    snapshot: Annotated[
        Path | None, option("--snapshot", "DIR", "Start from these signed files.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check every signature and authorization again, and compare with what is stored."""
    from irrmirror.cli import auditing

    auditing.audit(settings_of(context), source, snapshot, as_json)


@app.command()
def digest(
    context: typer.Context,
    source: SourceName,
    at: Annotated[int | None, sequence_option("--at", "As of this transaction.")] = None,
    listing: Annotated[bool, flag("--list", "One line for each object, to diff.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a digest of a source's objects, to compare with another mirror's."""
    from irrmirror.cli import auditing

    auditing.digest(settings_of(context), source, at, listing, as_json)


@evidence.command()
def export(
    context: typer.Context,
    source: SourceName,
    sequence: Sequence,
    file: File,
    with_hashes: Annotated[bool, flag("--with-hashes", "Even with password hashes in it.")] = False,
) -> None:
    """Write a fork or a failed transaction to a file that stands by itself."""
    from irrmirror.cli import auditing

    auditing.export_evidence(settings_of(context), source, sequence, file, with_hashes)


@evidence.command()
def verify(
    file: File,
    key: Annotated[
        list[Path] | None, option("--key", "FILE", "The repository's public key.")
    ] = None,
) -> None:
    """Check such a file. It needs no settings, database or network."""
    from irrmirror.cli import auditing

    auditing.verify_evidence(file, key or [])


@app.command()
def prune(
    context: typer.Context,
    source: AnySource = None,
    keep_days: Annotated[
        float | None,
        typer.Option(metavar="N", min=0, max=36600, help="In place of prune.keep_days."),
    ] = None,
    dry_run: Annotated[bool, flag("--dry-run", "Only say what would go.")] = False,
    no_audit: Annotated[bool, flag("--no-audit", "Even if that history fails its audit.")] = False,
) -> None:
    """Move old transactions and versions to the archive."""
    from irrmirror.cli import upkeep

    upkeep.prune(settings_of(context), source, keep_days, dry_run, not no_audit)


@app.command()
def backup(context: typer.Context, file: File) -> None:
    """Copy the database to FILE, while the node goes on."""
    from irrmirror.cli import upkeep

    upkeep.back_up(settings_of(context), file)


@app.command()
def restore(
    context: typer.Context,
    file: File,
    replace: Annotated[bool, flag("--replace", "Discard what the database has.")] = False,
) -> None:
    """Put a backup back, into the embedded database or one of your own."""
    from irrmirror.cli import upkeep

    upkeep.restore(settings_of(context), file, replace)
