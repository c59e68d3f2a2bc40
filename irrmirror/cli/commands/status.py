"""`irrmirror status`: prints how the node and its sources are."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import typer

from irrmirror.cli.arguments import (
    AsJson,
    database_of,
    settings_of,
)
from irrmirror.cli.output import (
    print_report,
    print_table,
)
from irrmirror.errors import printable

if TYPE_CHECKING:
    from irrmirror.reports.base import Report
    from irrmirror.reports.rpki import RepositoryStatus, RpkiStatus
    from irrmirror.reports.status import NodeStatus, SourceStatus

app = typer.Typer()


_SOURCE_COLUMNS = ("state", "sequence", "objects", "held", "failed", "dropped", "last_heard")
_UPSTREAM_COLUMNS = ("serial", "lag", "last_contact", "last_change", "set_aside", "drift")
_RPKI_COLUMNS = ("state", "vrps", "router_keys", "aspas", "expired", "dropped", "generated")
_REPOSITORY_COLUMNS = ("state", "transport", "points", "valid", "invalid", "vrps", "last_contact")
_PROBLEMS_SHOWN = 3  # for each RPKI repository


@app.command()
def status(context: typer.Context, as_json: AsJson = False) -> None:
    """Show where each source stands."""
    from irrmirror.sources.source import load_sources
    from irrmirror.status.node import node_status

    settings = settings_of(context)
    load_sources(settings)  # a key that cannot be read should show here, not at the next start
    with database_of(context, settings) as database, database.reading() as connection:
        report = node_status(connection, settings)
    if as_json:
        print_report(report)
        return
    print(f"{report.node.name} is {'running' if report.node.running else 'not running'}.")
    _print_sources(report.sources)
    if report.rpki:
        _print_rpki(report.rpki)
    _print_paragraph(list(_notices(report)))
    if report.peers:
        _print_columns(
            "PEER", [(peer.address, peer) for peer in report.peers], ("direction", "state")
        )


def _print_sources(sources: Mapping[str, SourceStatus]) -> None:
    if not sources:
        print("\nNo source is configured.")
        return
    _print_columns("SOURCE", sources.items(), _SOURCE_COLUMNS)
    if followed := [(name, source) for name, source in sources.items() if source.last_contact]:
        _print_columns("SOURCE", followed, _UPSTREAM_COLUMNS)


def _print_rpki(rpki: RpkiStatus) -> None:
    _print_columns("SOURCE", [("RPKI", rpki)], _RPKI_COLUMNS)
    if not rpki.validation:
        return
    if anchors := rpki.validation.anchors:
        _print_columns("ANCHOR", [(anchor.name, anchor) for anchor in anchors], ("state", "vrps"))
    if repositories := rpki.validation.repositories:
        by_uri = [(repository.uri, repository) for repository in repositories]
        _print_columns("REPOSITORY", by_uri, _REPOSITORY_COLUMNS)
        _print_paragraph([line for repository in repositories for line in _faults(repository)])


def _faults(repository: RepositoryStatus) -> Iterator[str]:
    if repository.error:
        yield f"{repository.uri}: {repository.error}"
    grave = [problem for problem in repository.problems if not problem.is_warning]
    yield from map(str, grave[:_PROBLEMS_SHOWN])


def _notices(report: NodeStatus) -> Iterator[str]:
    yield from (f"Queries: {notice}" for notice in report.queries.notices)
    for name, source in report.sources.items():
        yield from (f"{name}: {notice}" for notice in source.notices)
    if report.rpki:
        yield from (f"RPKI: {notice}" for notice in report.rpki.notices)
    yield from (f"RTR: {notice}" for notice in report.rtr.notices)


def _print_paragraph(lines: list[str]) -> None:
    if lines:
        print("", *map(printable, lines), sep="\n")


def _print_columns(
    heading: str, reports: Iterable[tuple[str, Report]], fields: tuple[str, ...]
) -> None:
    """Print a table with a row for each named report, and a column for each of its `fields`."""
    headings = [heading, *(field.upper().replace("_", " ") for field in fields)]
    rows = [[name, *(getattr(report, field) for field in fields)] for name, report in reports]
    print()
    print_table([headings, *rows])
