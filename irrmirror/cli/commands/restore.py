"""`irrmirror restore`: puts a backup back."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import File, flag, settings_of
from irrmirror.cli.summaries import positions_in_words

app = typer.Typer()


@app.command()
def restore(
    context: typer.Context,
    file: File,
    replace: Annotated[bool, flag("--replace", "Discard what the database has.")] = False,
) -> None:
    """Put a backup back, into the embedded database or one of your own."""
    from irrmirror.sources.opening import open_database
    from irrmirror.upkeep import backup

    settings = settings_of(context)
    issuing = [name for name, source in settings.sources.items() if source.issues]
    with open_database(settings) as database:
        positions = backup.restore(database, settings.node.state_dir, file, replace, issuing)
    print(f"Restored {positions_in_words(positions)}.")
    for name in sorted(positions.keys() & issuing):
        print(
            f"{name} issues nothing until a mirror has confirmed its position. If no mirror can be "
            f"further on, run `irrmirror repository confirm {name}`."
        )
