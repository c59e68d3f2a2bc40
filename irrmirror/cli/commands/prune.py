"""`irrmirror prune`: moves old history to the archive."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import AnySource, flag, settings_of, sources_meant
from irrmirror.errors import IrrmirrorError

app = typer.Typer()


@app.command()
def prune(
    context: typer.Context,
    source: AnySource = None,
    keep_days: Annotated[
        float | None,
        typer.Option(metavar="N", min=0, max=36600, help="In place of prune.keep_days."),
    ] = None,
    dry_run: Annotated[bool, flag("--dry-run", "Only say what would go.")] = False,
    no_audit: Annotated[bool, flag("--no-audit", "Even if that history fails its audit.")] = False,
) -> None:
    """Move old transactions and versions to the archive."""
    from irrmirror.admin.auditing import archive_of, open_pruner

    settings, failures = settings_of(context), []
    names, archive = sources_meant(settings, source), archive_of(settings)
    with open_pruner(settings, keep_days) as pruner:
        for name in names:
            try:
                cut = pruner.plan(name) if dry_run else pruner.prune(name, not no_audit)
            except IrrmirrorError as error:  # the others should not fill the disk for its sake
                failures.append(str(error))
                continue
            verb = "would go" if dry_run else "has gone"
            done = f"history through {cut.through} {verb} to {archive}"
            rest = f"; more is kept, as {cut.held_back_by}" if cut.held_back_by else ""
            print(f"{name}: {done if cut.through > cut.after else 'nothing to prune'}{rest}.")
    if failures:
        raise IrrmirrorError("\n".join(failures))
