"""`irrmirror expand`: lists a set's prefixes."""

import sys
from typing import Annotated

import typer

from irrmirror.cli.arguments import (
    AsJson,
    At,
    MinIntegrity,
    OnlyIpv4,
    OnlyIpv6,
    SetName,
    Sources,
    family_of,
    flag,
    node_of,
    settings_of,
)
from irrmirror.cli.output import print_report, say
from irrmirror.cli.summaries import warn_of_omissions

app = typer.Typer()


@app.command()
def expand(
    context: typer.Context,
    name: SetName,
    at: At = None,
    sources: Sources = None,
    min_integrity: MinIntegrity = None,
    ipv4: OnlyIpv4 = False,
    ipv6: OnlyIpv6 = False,
    as_numbers: Annotated[bool, flag("--as-numbers", "In place of prefixes.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the prefixes that a set stands for, now or in the past."""
    from irrmirror.filters.expand import ROUTE_CLASSES
    from irrmirror.filters.expand import expand as expand_set
    from irrmirror.filters.expansion import Expander
    from irrmirror.query.standalone import open_catalog

    classes = ROUTE_CLASSES[family_of(ipv4, ipv6)]
    settings, node = settings_of(context), node_of(context)
    with open_catalog(settings, sources, min_integrity, at, say, node) as (catalog, scope):
        expansion = expand_set(Expander.of(catalog, scope), name, classes)
    if as_json:
        print_report(expansion)
        return
    lines = expansion.as_numbers if as_numbers else expansion.prefixes
    sys.stdout.writelines(f"{line}\n" for line in lines)
    warn_of_omissions(expansion)
