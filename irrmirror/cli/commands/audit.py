"""`irrmirror audit`: checks the store against the signed log."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    AnySource,
    AsJson,
    option,
    settings_of,
    sources_meant,
)
from irrmirror.cli.output import (
    counted,
    print_report,
)
from irrmirror.errors import printable

if TYPE_CHECKING:
    from irrmirror.reports.upkeep import SourceAudit

app = typer.Typer()


@app.command()
def audit(
    context: typer.Context,
    source: AnySource = None,
    snapshot: Annotated[
        Path | None, option("--snapshot", "DIR", "Start from these signed files.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check every signature and authorization again, and compare with what is stored."""
    from irrmirror.admin.auditing import audit_sources
    from irrmirror.cli.progress_bar import ProgressBar

    settings = settings_of(context)
    with ProgressBar() as bar:
        report = audit_sources(settings, sources_meant(settings, source), snapshot, bar)
    if as_json:
        print_report(report)
    else:
        for name, result in report.sources.items():
            print(*map(printable, _in_words(name, result)), sep="\n")
    if any(result.faults for result in report.sources.values()):
        sys.exit(1)


def _in_words(name: str, result: SourceAudit) -> Iterator[str]:
    outcome = counted(result.faults, "fault") if result.faults else "no fault"
    yield f"{name} at {result.sequence}: {counted(result.transactions, 'transaction')}, {outcome}."
    for finding in result.findings:
        row = str(finding.sequence)
        if finding.class_name:
            row = f"{finding.class_name} {finding.key}, version {row}"
        yield f"  {finding.table}: {name} {row}: {finding.problem}"
    yield from (f"  note: {note}" for note in result.notes)
