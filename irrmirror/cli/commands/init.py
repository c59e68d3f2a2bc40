"""`irrmirror init`: writes a settings file."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import checked_name

app = typer.Typer()


@app.command()
def init(
    context: typer.Context,
    name: Annotated[str, typer.Option(help="What this node calls itself.")] = "MIRROR",
) -> None:
    """Write a commented settings file."""
    from irrmirror.admin.settings_file import write_mirror_settings

    path = context.obj
    write_mirror_settings(path, checked_name(name, "--name"))
    print(f"Wrote {path}. Add your sources and peers to it, import a snapshot, and serve.")
