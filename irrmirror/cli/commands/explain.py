"""`irrmirror explain`: puts the verdict on one transaction into words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    AsJson,
    Sequence,
    SourceName,
    settings_of,
)
from irrmirror.cli.output import (
    print_report,
    print_text,
)
from irrmirror.errors import printable
from irrmirror.rpsl.times import format_iso

if TYPE_CHECKING:
    from irrmirror.reports.transactions import ChangeReport, Explanation

app = typer.Typer()

_OUTCOMES = {
    "applied": "passed, and was applied",
    "rejected": "failed, and none of it was applied",
    "marked": "failed, and was applied as auth-failed",
    "skipped": "failed, and was skipped by the operator",
    "halted": "failed, and has halted the source",
    "held": "is held",
}


@app.command()
def explain(
    context: typer.Context,
    source: SourceName,
    sequence: Sequence,
    text: Annotated[bool, typer.Option("--text", help="Print the transaction too.")] = False,
    as_json: AsJson = False,
) -> None:
    """Say who allowed a transaction, or why it failed or waits."""
    from irrmirror.lookup.transactions import explanation
    from irrmirror.sources.opening import open_database
    from irrmirror.sources.progress import survey

    settings = settings_of(context)
    name = settings.source_name(source)
    with open_database(settings) as database, database.reading() as connection:
        progress = survey(connection, settings.sources)[name]
        report = explanation(connection, progress, sequence, with_text=text)
    if as_json:
        print_report(report)
        return
    print(*map(printable, _in_words(report)), sep="\n")
    if text:
        print_text(b"\n" + report.text.encode())
        for fork in report.forks:
            print_text(b"\n# Also signed under this number:\n\n" + fork.encode())


def _in_words(report: Explanation) -> Iterator[str]:
    yield f"{report.source} {report.sequence} {_OUTCOMES[report.outcome]}."
    yield f"  issued     {format_iso(report.timestamp)}"
    if report.processed_at:
        yield f"  processed  {format_iso(report.processed_at)}"
        yield f"  integrity  {report.integrity}"
    for claim in report.dependencies:
        yield f"  depends on {claim.source} {claim.sequence}, as of {format_iso(claim.timestamp)}"
    if report.ignored_classes:
        yield f"  ignored    objects of unknown classes: {', '.join(report.ignored_classes)}"
    yield from (f"  alarm      {alarm}" for alarm in report.alarms)
    if all(change.allowed is None for change in report.changes):
        yield f"  reason     {report.reason}"
    for change in report.changes:
        yield ""
        yield from _change_in_words(change)


def _change_in_words(change: ChangeReport) -> Iterator[str]:
    was = "" if change.previous_version is None else f" (version {change.previous_version})"
    yield f"{change.operation} {change.class_name} {change.key}{was}"
    for grant in change.grants:
        maintainer = f"{grant.maintainer} (version {grant.maintainer_sequence})"
        yield f"  allowed by {maintainer}, in {grant.role}"
        if grant.fingerprint:
            key = f"{grant.method} (version {grant.key_sequence})"
            yield f"    signed with {key}, fingerprint {grant.fingerprint}"
        elif grant.method == "NONE":
            yield "    whose auth is NONE"
        else:
            yield f"    whose {grant.method} password the repository says it has seen"
    if change.reason:
        yield f"  {'note' if change.allowed else 'refused'}: {change.reason}"
