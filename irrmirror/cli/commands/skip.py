"""`irrmirror skip`: passes over a halted transaction."""

import logging

import typer

from irrmirror.cli.arguments import SourceName, settings_of
from irrmirror.cli.output import start_logging
from irrmirror.cli.summaries import print_resumed

app = typer.Typer()


@app.command()
def skip(context: typer.Context, source: SourceName) -> None:
    """Pass over the transaction that halted a source, or that waits in vain.

    None of it is applied. It is logged as failed and forwarded, and the source goes on.
    """
    from irrmirror.admin.sources import resume

    settings = settings_of(context)
    start_logging(logging.CRITICAL)  # what matters is printed below
    sequence, state = resume(settings, settings.source_name(source), skip=True)
    print_resumed(state, sequence, "was skipped")
