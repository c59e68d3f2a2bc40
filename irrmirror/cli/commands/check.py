"""`irrmirror check`: a monitoring plug-in, with one line, details, and an exit status."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    flag,
    option,
)
from irrmirror.errors import printable

if TYPE_CHECKING:
    from irrmirror.check.results import Result
    from irrmirror.reports.status import NodeStatus

app = typer.Typer()


@app.command()
def check(
    context: typer.Context,
    running: Annotated[bool, flag("--running", "It is critical if no node runs.")] = False,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.1, max=600, help="For each peer.")
    ] = 5,
    url: Annotated[
        str | None, option("--url", "URL", "Ask the node's HTTP port, and read no file.")
    ] = None,
) -> None:
    """Test settings, keys, database, clock, sources and peers.

    As a monitoring plug-in, it exits 0 for OK, 1 for a warning, 2 if critical, and 3 if it failed.
    """
    from irrmirror.check.choosing import run_checks
    from irrmirror.check.results import Level

    results, status = run_checks(context.obj, running, timeout, url)
    results.sort(key=lambda result: -result.level)
    worst = results[0].level
    troubles = [_line(result) for result in results if result.level is not Level.OK]
    summary = troubles[0][:300] if troubles else f"{len(results)} checks pass"
    if len(troubles) > 1:
        summary += f" (and {len(troubles) - 1} more)"
    if status and status.sources:
        summary += f" | {' '.join(_performance_data(status))}"
    print(f"IRRMIRROR {worst.name} - {summary}")
    for result in results:
        print(f"{result.level.name}: {_line(result)}")
    sys.exit(int(worst))


def _performance_data(status: NodeStatus) -> Iterator[str]:
    for name, source in status.sources.items():
        yield f"{name}_lag={source.lag or 0}"
        yield f"{name}_held={source.held}"
        yield f"{name}_objects={source.objects}"


def _line(result: Result) -> str:
    """Word a result without a bar, which would begin the performance data."""
    return printable(f"{result.subject}: {result.text}").replace("|", "/")
