"""`irrmirror query`: answers one whois query, with or without a whois port."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import At, MinIntegrity, Sources, node_of, settings_of
from irrmirror.cli.output import print_text, say
from irrmirror.errors import IrrmirrorError

app = typer.Typer()


@app.command(context_settings={"ignore_unknown_options": True})
def query(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="QUERY...", help="Such as '!gAS64500'.")],
    sources: Sources = None,
    min_integrity: MinIntegrity = None,
    at: At = None,
) -> None:
    """Answer a whois query."""
    from irrmirror.dialect.session import Session
    from irrmirror.query.standalone import open_catalog

    settings, node = settings_of(context), node_of(context)
    with open_catalog(settings, sources, min_integrity, at, say, node) as (catalog, scope):
        reply = Session(catalog, scope).answer(" ".join(words).strip())
    if reply.status in ("error", "missing"):
        raise IrrmirrorError(reply.body.decode() or "no entries found")
    if reply.body:
        print_text(reply.body.rstrip(b"\n") + b"\n")
