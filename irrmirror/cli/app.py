"""Puts the commands together, and reads the options that they all share."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror import __version__
from irrmirror.cli.commands import (
    acknowledge,
    audit,
    backup,
    check,
    diff,
    digest,
    evidence,
    expand,
    explain,
    history,
    init,
    keys,
    load,
    log,
    mail,
    poll,
    prune,
    query,
    repository,
    restore,
    retry,
    rpki,
    rtr,
    serve,
    show,
    skip,
    snapshot,
    source,
    status,
    submit,
    validity,
    why,
)
from irrmirror.cli.help import Commands
from irrmirror.settings_toml import DEFAULT_FILE, FILE_VARIABLE

# Every command, under its heading in `--help`.
TASKS = {
    "Run a node": (init, source, serve, poll, status, check),
    "Build filters": (expand, why, diff, query),
    "Look at objects and transactions": (show, history, log, explain),
    "Use the RPKI": (validity, rpki, rtr),
    "Run a repository": (repository, submit, mail, keys),
    "Move data": (load, snapshot, backup, restore, prune),
    "Verify and repair": (audit, digest, evidence, retry, skip, acknowledge),
}


class CommandsByTask(Commands):
    """Lists the commands under the headings of `TASKS`."""

    def sections(self) -> dict[str, list[str]]:
        return {
            heading: [module.__name__.rpartition(".")[2] for module in modules]
            for heading, modules in TASKS.items()
        }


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
for commands in TASKS.values():
    for command in commands:
        app.add_typer(command.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"irrmirror {__version__}")
        raise typer.Exit


@app.callback()
def options(
    context: typer.Context,
    config: Annotated[
        Path,
        typer.Option("--config", "-c", metavar="FILE", envvar=FILE_VARIABLE, help="Settings."),
    ] = DEFAULT_FILE,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    context.obj = config
