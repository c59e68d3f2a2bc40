"""`irrmirror acknowledge`: clears alarms."""

import typer

from irrmirror.cli.arguments import SourceName, settings_of
from irrmirror.cli.output import counted

app = typer.Typer()


@app.command()
def acknowledge(context: typer.Context, source: SourceName) -> None:
    """Clear a source's alarms from status. The evidence stays."""
    from irrmirror.sources.opening import open_database
    from irrmirror.store import alarms, sources

    settings = settings_of(context)
    name = settings.source_name(source)
    with open_database(settings) as database, database.writing() as connection:
        count = alarms.acknowledge(connection, sources.read(connection, name).id)
    print(f"Acknowledged {counted(count, 'alarm')} of {name}.")
