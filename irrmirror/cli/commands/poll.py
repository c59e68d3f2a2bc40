"""`irrmirror poll`: catches up once."""

import logging

import typer

from irrmirror.cli.arguments import settings_of
from irrmirror.cli.output import start_logging

app = typer.Typer()


@app.command()
def poll(context: typer.Context) -> None:
    """Catch up from the configured peers and registries once, and exit.

    Made for cron: it is silent unless something is wrong. It exits 1 if no peer answered, or if a
    source is halted or needs a newer snapshot.
    """
    from irrmirror.node import process

    settings = settings_of(context)
    start_logging(logging.WARNING, settings.node.log_format)
    process.poll(settings)
