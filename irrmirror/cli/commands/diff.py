"""`irrmirror diff`: prints which prefixes have entered and left a filter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    WHEN,
    AsJson,
    MinIntegrity,
    OnlyIpv4,
    OnlyIpv6,
    SetName,
    Sources,
    family_of,
    node_of,
    option,
    settings_of,
)
from irrmirror.cli.output import (
    print_report,
    print_table,
    say,
)

if TYPE_CHECKING:
    from irrmirror.reports.filters import PrefixChange

app = typer.Typer()


@app.command()
def diff(
    context: typer.Context,
    name: SetName,
    since: Annotated[str, option("--since", "WHEN", WHEN)],
    at: Annotated[str | None, option("--at", "WHEN", "Up to then, in place of now.")] = None,
    sources: Sources = None,
    min_integrity: MinIntegrity = None,
    ipv4: OnlyIpv4 = False,
    ipv6: OnlyIpv6 = False,
    as_json: AsJson = False,
) -> None:
    """Show which prefixes entered or left a set, by which transaction and maintainer."""
    from irrmirror.filters.diff import diff as diff_filter
    from irrmirror.filters.expand import ROUTE_CLASSES
    from irrmirror.query.standalone import open_catalog, start_of_period

    settings, node = settings_of(context), node_of(context)
    classes = ROUTE_CLASSES[family_of(ipv4, ipv6)]
    opened = open_catalog(settings, sources, min_integrity, at, say, node, with_rpki=False)
    with opened as (catalog, end):
        start, is_cut_short = start_of_period(catalog, since, end)
        report = diff_filter(catalog, start, end, name, classes)
    report.from_start_of_history = is_cut_short
    if is_cut_short:
        positions = ", ".join(f"{source} {start.pinned[source]}" for source in start.sources)
        say(f"Our history does not reach back to {since}, so this is from its start: {positions}.")
    if as_json:
        print_report(report)
    elif report.entered or report.left:
        rows = [_row("+", change) for change in report.entered]
        rows += [_row("-", change) for change in report.left]
        print_table([["PREFIX", "TRANSACTION", "TIME", "MAINTAINER", "CHANGED"], *rows])
    else:
        print("No prefix entered or left.")


def _row(sign: str, change: PrefixChange) -> list[object]:
    maintainers = ", ".join(change.maintainers)
    return [
        f"{sign} {change.prefix}",
        f"{change.source} {change.sequence}",
        change.time,
        maintainers if change.authenticated else f"{maintainers} (mnt-by)",
        ", ".join(_most_telling_objects(change)),
    ]


def _most_telling_objects(change: PrefixChange) -> list[str]:
    """Pick the prefix's own routes, or else the objects that are not routes."""
    routes = [name for name in change.objects if f" {change.prefix}AS" in name]
    return (routes or [name for name in change.objects if "/" not in name])[:3]
