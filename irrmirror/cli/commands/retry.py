"""`irrmirror retry`: checks a halted transaction again."""

import logging

import typer

from irrmirror.cli.arguments import SourceName, settings_of
from irrmirror.cli.output import start_logging
from irrmirror.cli.summaries import print_resumed

app = typer.Typer()


@app.command()
def retry(context: typer.Context, source: SourceName) -> None:
    """Check again the transaction that halted a source."""
    from irrmirror.admin.sources import resume

    settings = settings_of(context)
    start_logging(logging.CRITICAL)  # what matters is printed below
    sequence, state = resume(settings, settings.source_name(source), skip=False)
    print_resumed(state, sequence, "was checked again")
