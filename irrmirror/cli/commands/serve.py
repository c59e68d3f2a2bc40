"""`irrmirror serve`: runs the node."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import typer

from irrmirror.cli.arguments import (
    settings_of,
)
from irrmirror.cli.output import (
    start_logging,
)

if TYPE_CHECKING:
    from irrmirror.settings import Settings

app = typer.Typer()


@app.command()
def serve(context: typer.Context) -> None:
    """Run the node until it is stopped. SIGHUP reloads its settings."""
    from irrmirror.cli.in_node import run_command
    from irrmirror.cli.recording import streams_by_thread
    from irrmirror.node import process

    settings = settings_of(context)
    _log_as_configured(settings)
    with streams_by_thread():
        process.serve(settings, _log_as_configured, run_command)


def _log_as_configured(settings: Settings) -> None:
    node = settings.node
    start_logging(logging.getLevelNamesMapping()[node.log_level.upper()], node.log_format)
