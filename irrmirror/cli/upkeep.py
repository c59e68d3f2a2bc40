"""`prune`, `backup`, `restore` and `repository confirm`."""

from datetime import timedelta
from pathlib import Path

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database, sources_with_own_public_key
from irrmirror.store import presence, sources
from irrmirror.store.inventories import Inventories
from irrmirror.upkeep import backup
from irrmirror.upkeep.pruning import Pruner


def prune(
    settings: Settings, source: str | None, keep_days: float | None, dry_run: bool, audit: bool
) -> None:
    names = [settings.source_name(source)] if source else list(settings.sources)
    table, state_dir = settings.prune, settings.node.state_dir
    if keep_days is None:
        if table is None:
            raise UsageError("say how much history to keep, with --keep-days or prune.keep_days")
        keep_days = table.keep_days
    archive, failures = (table and table.archive_dir) or state_dir / "archive", []
    with open_database(settings) as database:
        configured, keep = sources_with_own_public_key(settings), timedelta(days=keep_days)
        pruner = Pruner(database, configured, Inventories(state_dir), archive, keep)
        for name in names:
            try:
                cut = pruner.plan(name) if dry_run else pruner.prune(name, audit)
            except IrrmirrorError as error:  # the others should not fill the disk for its sake
                failures.append(str(error))
                continue
            verb = "would go" if dry_run else "has gone"
            done = f"history through {cut.through} {verb} to {archive}"
            rest = f"; more is kept, as {cut.held_back_by}" if cut.held_back_by else ""
            print(f"{name}: {done if cut.through > cut.after else 'nothing to prune'}{rest}.")
    if failures:
        raise IrrmirrorError("\n".join(failures))


def back_up(settings: Settings, path: Path) -> None:
    replaces_a_file = path.exists()
    with open_database(settings) as database:
        positions = backup.back_up(database, settings.node.state_dir, path)
    print(f"Wrote {path}, with {_listed(positions)}.")
    if replaces_a_file:
        print("It has replaced the file that was there.")
    print("The settings, the files that they name and the GnuPG keyring are not in it.")


def restore(settings: Settings, path: Path, replace: bool) -> None:
    issuing = [name for name, source in settings.sources.items() if source.issues]
    with open_database(settings) as database:
        positions = backup.restore(database, settings.node.state_dir, path, replace, issuing)
    print(f"Restored {_listed(positions)}.")
    for name in sorted(positions.keys() & issuing):
        print(
            f"{name} issues nothing until a mirror has confirmed its position. If no mirror can be "
            f"further on, run `irrmirror repository confirm {name}`."
        )


def confirm(settings: Settings, source: str) -> None:
    name = settings.source_name(source)
    with open_database(settings) as database, database.writing() as connection:
        sources.lock(connection, sources.read(connection, name).id)
        state = sources.read(connection, name)
        sources.change(connection, state.id, restored=None)
        presence.announce(connection)
    if state.restored is None:
        print(f"{name} has not been restored, or is confirmed already.")
        return
    print(f"{name} goes on from {state.sequence}.")
    if state.restored > state.sequence:
        print(
            f"It had issued {state.restored}. A mirror that has more than it does will see a fork."
        )


def _listed(positions: dict[str, int]) -> str:
    return (
        ", ".join(f"{name} at {sequence}" for name, sequence in sorted(positions.items()))
        or "no source"
    )
