"""`irrmirror digest`: sums up a source, for comparing mirrors."""

import sys
from typing import Annotated

import typer

from irrmirror.cli.arguments import AsJson, SourceName, flag, sequence_option, settings_of
from irrmirror.cli.output import print_report

app = typer.Typer()


@app.command()
def digest(
    context: typer.Context,
    source: SourceName,
    at: Annotated[int | None, sequence_option("--at", "As of this transaction.")] = None,
    listing: Annotated[bool, flag("--list", "One line for each object, to diff.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a digest of a source's objects, to compare with another mirror's."""
    from irrmirror.reports.upkeep import Digest
    from irrmirror.sources.opening import open_database
    from irrmirror.store import snapshots, sources
    from irrmirror.upkeep.digest import digest_of, object_lines

    settings = settings_of(context)
    name = settings.source_name(source)
    with open_database(settings) as database, database.reading() as connection:
        state = sources.read(connection, name)
        sequence = state.sequence if at is None else at
        snapshots.require_known(connection, state, sequence)
        lines = object_lines(connection, state.id, sequence, settings.sources[name].private_classes)
        if listing:
            sys.stdout.buffer.writelines(lines)
            return
        checksum, count = digest_of(lines)
    if as_json:
        print_report(Digest(source=name, sequence=sequence, objects=count, digest=checksum))
    else:
        print(name, sequence, checksum)
