"""`irrmirror load`: loads a registry's dump, or seeds a repository from one."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.arguments import Force, SourceName, Vouch, settings_of
from irrmirror.cli.summaries import print_imported, print_loaded
from irrmirror.errors import UsageError

app = typer.Typer()


@app.command()
def load(
    context: typer.Context,
    source: SourceName,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    serial: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=10**18, help="The dump's, for NRTMv3 to go on from."),
    ] = None,
    force: Force = False,
    vouch: Vouch = False,
) -> None:
    """Load a registry's ordinary dump. A later one is recorded as the difference."""
    from irrmirror.admin.sources import load_registry, seed_repository
    from irrmirror.cli.progress_bar import ProgressBar

    settings = settings_of(context)
    name = settings.source_name(source)
    if settings.sources[name].authoritative:
        with ProgressBar() as bar:
            imported = seed_repository(settings, name, files, vouch, bar)
        print_imported(imported)
        return
    if vouch:
        raise UsageError("--vouch is only for seeding a repository")
    with ProgressBar() as bar:
        loaded = load_registry(settings, name, files, serial, force, bar)
    print_loaded(name, loaded)
