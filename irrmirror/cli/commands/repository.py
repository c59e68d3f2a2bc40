"""`irrmirror repository`: founds a repository, or confirms a restored one."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    SourceName,
    Vouch,
    checked_name,
    option,
    settings_of,
)
from irrmirror.cli.help import command_group
from irrmirror.cli.summaries import print_imported

if TYPE_CHECKING:
    from irrmirror.admin.founding import Founded, Plan

app = command_group("repository", "Found a repository, or confirm a restored one.")


@app.command()
def create(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="As in its objects' source.")],
    email: Annotated[
        str, option("--email", "ADDRESS", "Its maintainer's upd-to.")
    ] = "root@localhost",
    host: Annotated[str, option("--host", "HOST", "Where others will find it.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=1, max=65534, help="For peers; submissions take the next.")
    ] = 8000,
    maintainer_key: Annotated[
        Path | None, option("--maintainer-key", "FILE", "Your public key, for its maintainer.")
    ] = None,
    root: Annotated[str | None, option("--root", "NAME", "The repository above this one.")] = None,
    dump: Annotated[list[Path] | None, option("--dump", "FILE", "Objects to start with.")] = None,
    vouch: Vouch = False,
) -> None:
    """Make a key, settings, root objects and transaction 1, beside the --config file."""
    from irrmirror.admin.founding import Plan, found_repository
    from irrmirror.cli.progress_bar import ProgressBar

    name, root = checked_name(name, "NAME"), checked_name(root, "--root") if root else None
    plan = Plan(name, email, host, port, maintainer_key, root, dump or [], vouch)
    with ProgressBar() as bar:
        founded = found_repository(context.obj, plan, bar)
    if founded.imported:
        print_imported(founded.imported)
    _print_next_steps(context.obj, plan, founded)


def _print_next_steps(config: Path, plan: Plan, founded: Founded) -> None:
    name, root, folder = plan.name, plan.root, config.parent
    print(f"{name} is founded, with the key {founded.fingerprint}.")
    print(
        f"Its settings are in {config}, and its own objects are maintained by {founded.maintainer}."
    )
    print(f"\nA mirror needs {folder / name}.asc and these lines:\n")
    print(founded.lines_for_mirrors)
    print(f"One for this machine is ready to run in {folder / 'mirror'}.")
    if founded.address.host not in ("127.0.0.1", "localhost"):
        print(
            f"\nIt listens only on 127.0.0.1 so far. Before others can reach {founded.address}, "
            f"change listen and allow\nunder [peering] and [submit] in {config}."
        )
    if plan.dumps:
        print(f"\nIt also has to import the snapshot in {folder / 'snapshot'}.")
    if root:
        print(f"\nBefore it can take routes, add [sources.{root}] and a peer to its settings.")
        print(f"Add each repository above {root} too, and list it in depends_on.")


@app.command()
def confirm(context: typer.Context, source: SourceName) -> None:
    """Let a restored repository go on, though no mirror has confirmed its position.

    If a mirror has transactions that the backup lacks, the repository will fork.
    """
    from irrmirror.admin.sources import confirm_restored

    settings = settings_of(context)
    name = settings.source_name(source)
    state = confirm_restored(settings, name)
    if state.restored is None:
        print(f"{name} has not been restored, or is confirmed already.")
        return
    print(f"{name} goes on from {state.sequence}.")
    if state.restored > state.sequence:
        print(
            f"It had issued {state.restored}. A mirror that has more than it does will see a fork."
        )
