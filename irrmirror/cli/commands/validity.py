"""`irrmirror validity`: prints a route's state in the RPKI."""

from typing import Annotated

import typer

from irrmirror.cli.arguments import AsJson, node_of, settings_of
from irrmirror.cli.output import print_report, say
from irrmirror.cli.summaries import print_roas

app = typer.Typer()


@app.command()
def validity(
    context: typer.Context,
    prefix: Annotated[str, typer.Argument(metavar="PREFIX")],
    origin: Annotated[str, typer.Argument(metavar="ASN")],
    as_json: AsJson = False,
) -> None:
    """Say whether the RPKI calls a route valid, and by which ROAs."""
    from irrmirror.query.standalone import as_usage_error, current_roas
    from irrmirror.query.terms import parse_addresses, parse_origin

    settings = settings_of(context)
    with as_usage_error():
        span, asn = parse_addresses(prefix), parse_origin(origin, bare=True)
    report = current_roas(settings, say, node_of(context)).validity(span, asn)
    if as_json:
        print_report(report)
    else:
        print(f"{report.prefix} from {report.origin} is {report.state.replace('_', ' ')}")
        print_roas(report, indent="  ")
