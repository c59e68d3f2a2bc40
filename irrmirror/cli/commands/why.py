"""`irrmirror why`: prints the chains of sets that let a prefix in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    AsJson,
    At,
    MinIntegrity,
    SetName,
    Sources,
    node_of,
    settings_of,
)
from irrmirror.cli.output import (
    print_report,
    say,
)
from irrmirror.cli.summaries import print_roas, warn_of_omissions
from irrmirror.errors import IrrmirrorError, printable

if TYPE_CHECKING:
    from irrmirror.reports.filters import Step

app = typer.Typer()


@app.command()
def why(
    context: typer.Context,
    name: SetName,
    prefix: Annotated[str, typer.Argument(metavar="PREFIX")],
    at: At = None,
    sources: Sources = None,
    min_integrity: MinIntegrity = None,
    as_json: AsJson = False,
) -> None:
    """Show the chains of sets that let a prefix in."""
    from irrmirror.filters.expansion import Expander
    from irrmirror.filters.why import why as find_ways
    from irrmirror.query.standalone import as_usage_error, open_catalog
    from irrmirror.query.terms import parse_addresses

    settings, node = settings_of(context), node_of(context)
    with as_usage_error():
        span = parse_addresses(prefix)
    with open_catalog(settings, sources, min_integrity, at, say, node) as (catalog, scope):
        report = find_ways(Expander.of(catalog, scope), name, span)
    if as_json:
        print_report(report)
    else:
        for number, way in enumerate(report.ways + report.hidden):
            if number:
                print()
            _print_way(way)
    if not report.ways:
        warn_of_omissions(report)
        raise IrrmirrorError(f"{report.prefix} is not in {report.set.key}")


def _print_way(way: list[Step]) -> None:
    for step in way:
        lead = f"  lists {step.listed_as}: " if step.listed_as else ""
        where = f" ({step.source}, {step.integrity})" if step.source else ""
        print(printable(f"{lead}{step.class_name} {step.key}{where}"))
    validity = way[-1].rpki
    if validity and validity.roas:
        fate = ", so it is hidden" if validity.state == "invalid" else ""
        print(f"  the RPKI calls it {validity.state}{fate}:")
        print_roas(validity, indent="    ")
