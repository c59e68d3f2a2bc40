"""Declares the commands. Each imports what it needs only when run, so `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror import __version__
from irrmirror.cli.commands import data, keys, mirror, queries, repository, routers, upkeep
from irrmirror.cli.commands.help import CommandsByTask

app = typer.Typer(
    cls=CommandsByTask,
    help="An Internet Routing Registry mirror that checks: it floods signed RFC 2769 transactions "
    "and re-checks the authorization of each. It also validates the RPKI, and feeds routers.",
    epilog="Exit status: 0 done, 1 failed or not found, 2 wrong usage or settings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for group in (mirror, queries, routers, repository, data, keys, upkeep):
    app.add_typer(group.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"irrmirror {__version__}")
        raise typer.Exit


@app.callback()
def options(
    context: typer.Context,
    config: Annotated[
        Path,
        typer.Option("--config", "-c", metavar="FILE", envvar="IRRMIRROR_CONFIG", help="Settings."),
    ] = Path("irrmirror.toml"),
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    context.obj = config
