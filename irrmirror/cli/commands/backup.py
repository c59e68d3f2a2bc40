"""`irrmirror backup`: copies the database to one file."""

import typer

from irrmirror.cli.arguments import File, settings_of
from irrmirror.cli.summaries import positions_in_words

app = typer.Typer()


@app.command()
def backup(context: typer.Context, file: File) -> None:
    """Copy the database to FILE, while the node goes on."""
    from irrmirror.sources.opening import open_database
    from irrmirror.upkeep.backup import back_up

    settings = settings_of(context)
    replaces_a_file = file.exists()
    with open_database(settings) as database:
        positions = back_up(database, settings.node.state_dir, file)
    print(f"Wrote {file}, with {positions_in_words(positions)}.")
    if replaces_a_file:
        print("It has replaced the file that was there.")
    print("The settings, the files that they name and the GnuPG keyring are not in it.")
