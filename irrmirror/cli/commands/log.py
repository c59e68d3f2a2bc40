"""`irrmirror log`: lists transactions."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import AnySource, AsJson, sequence_option, settings_of, sources_meant
from irrmirror.cli.output import print_report, print_table

app = typer.Typer()

_COLUMNS = ("source", "sequence", "timestamp", "outcome", "integrity", "reason")


@app.command()
def log(
    context: typer.Context,
    source: AnySource = None,
    first: Annotated[int | None, sequence_option("--from", "Begin here, not near the end.")] = None,
    limit: Annotated[
        int, typer.Option("--limit", "-n", metavar="N", min=1, max=10**9, help="For each source.")
    ] = 50,
    failed: Annotated[bool, typer.Option("--failed", help="Only those that failed.")] = False,
    as_json: AsJson = False,
) -> None:
    """List transactions with their verdicts."""
    from irrmirror.lookup.transactions import verdicts
    from irrmirror.reports.transactions import VerdictList
    from irrmirror.sources.opening import open_database
    from irrmirror.store import sources

    settings, listed = settings_of(context), []
    names = sources_meant(settings, source)
    with open_database(settings) as database, database.reading() as connection:
        for name in names:
            listed += verdicts(connection, sources.read(connection, name), first, limit, failed)
    if as_json:
        print_report(VerdictList(transactions=listed))
    elif listed:
        rows = [[getattr(verdict, column) for column in _COLUMNS] for verdict in listed]
        print_table([[column.upper() for column in _COLUMNS], *rows])
    else:
        print("No transactions.")
