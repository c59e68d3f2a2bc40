"""`irrmirror show`: prints one object."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import (
    ClassName,
    Key,
    SourceName,
    database_of,
    object_id_of,
    sequence_option,
    settings_of,
)
from irrmirror.cli.output import print_text

app = typer.Typer()


@app.command()
def show(
    context: typer.Context,
    source: SourceName,
    class_name: ClassName,
    key: Key,
    at: Annotated[int | None, sequence_option("--at", "As of this transaction.")] = None,
) -> None:
    """Print an object, now or as it was. Exits 1 if it is absent."""
    from irrmirror.lookup.history import version_at
    from irrmirror.rpsl.auth import masked

    settings = settings_of(context)
    name, object_id = settings.source_name(source), object_id_of(class_name, key)
    with database_of(context, settings) as database, database.reading() as connection:
        version = version_at(connection, name, settings.sources[name], object_id, at)
    print_text(masked(version.obj.text))
