"""`irrmirror rpki`: validates the RPKI once, or inspects one of its files."""

from __future__ import annotations

import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    AsJson,
    flag,
    option,
    settings_of,
)
from irrmirror.cli.help import command_group
from irrmirror.cli.output import (
    counted,
    print_json,
    say,
)
from irrmirror.errors import IrrmirrorError, UsageError, printable
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.times import parse_moment

if TYPE_CHECKING:
    from irrmirror.rpki.validation.health import Health
    from irrmirror.rpki.validation.validated_payloads import ValidatedPayloads

app = command_group("rpki", "Validate the RPKI, or one of its files.")

MAX_FILE_BYTES = 16 << 20

AsOf = Annotated[str | None, option("--at", "TIME", "Judge as of then, not now.")]
Strict = Annotated[bool, flag("--strict", "Refuse what is otherwise warned of.")]


class Format(StrEnum):
    """How payloads are written."""

    JSON = "json"
    CSV = "csv"


@app.command()
def validate(
    context: typer.Context,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Replace this file.")
    ] = None,
    form: Annotated[
        Format | None, typer.Option("--format", help="By default JSON, or as FILE's name ends.")
    ] = None,
    offline: Annotated[bool, flag("--offline", "Fetch nothing; use the cache.")] = False,
    at: AsOf = None,
    strict: Strict = False,
    verbose: Annotated[bool, flag("--verbose", "List the warnings too.")] = False,
    partial: Annotated[
        bool, flag("--partial", "Write FILE even if a trust anchor is lost; still exit 1.")
    ] = False,
    tals: Annotated[
        list[Path] | None, option("--tal", "FILE", "In place of the settings. Can be repeated.")
    ] = None,
    cache: Annotated[Path | None, option("--cache", "DIR", "Needed with --tal.")] = None,
) -> None:
    """Fetch and validate the RPKI once, and write its payloads."""
    from irrmirror.admin import validating

    if tals:
        validator = validating.on_its_own(tals, cache)
    else:
        validator = validating.configured(settings_of(context), cache)
    is_csv = form is Format.CSV if form else bool(output and output.suffix.lower() == ".csv")
    moment = None if at is None else _moment(at)
    output = validating.checked_output(output) if output else None
    is_the_nodes = not (tals or cache)
    payloads, health = validating.run(validator, is_the_nodes, offline, moment, strict, say)
    _say_how_it_went(payloads, health, verbose)
    if health.has_lost_an_anchor and not payloads.vrps:
        raise IrrmirrorError(f"a trust anchor is lost, so {output or 'the output'} is not written")
    if health.has_lost_an_anchor and output and not partial:
        raise IrrmirrorError(
            f"a trust anchor is lost, so {output} is not written; --partial writes what is valid"
        )
    with validating.opened_output(output) as file:
        if is_csv:
            payloads.write_csv(file)
        else:
            payloads.write_json(file)
    if health.has_lost_an_anchor:
        raise IrrmirrorError("a trust anchor is lost, so the payloads are incomplete")


def _say_how_it_went(payloads: ValidatedPayloads, health: Health, verbose: bool) -> None:
    repositories, warnings = health.repositories, 0
    for repository in repositories:
        if repository.error:
            say(f"{repository.uri}: {repository.error}")
        for problem in repository.problems:
            if not problem.is_warning:
                say(str(problem))
            elif verbose:
                say(f"warning: {problem}")
            else:
                warnings += problem.count
    for fault in health.faults():
        say(fault)
    points = sum(repository.points for repository in repositories)
    valid = sum(repository.valid for repository in repositories)
    invalid = sum(repository.invalid for repository in repositories)
    unlisted = f" --verbose lists {counted(warnings, 'warning')}." if warnings else ""
    say(
        f"{counted(len(payloads.vrps), 'VRP')}, {counted(len(payloads.router_keys), 'router key')} "
        f"and {counted(len(payloads.aspas), 'ASPA')} from {counted(points, 'publication point')}, "
        f"in {health.seconds:.1f} s. Files: {valid:,} valid, {invalid:,} invalid, "
        f"{health.verified:,} verified in this run.{unlisted}"
    )


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    issuers: Annotated[
        list[Path] | None, option("--issuer", "CERT", "Repeat it for the issuer's issuer.")
    ] = None,
    crl: Annotated[Path | None, option("--crl", "FILE", "The issuer's CRL.")] = None,
    at: AsOf = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Show a certificate, CRL, signed object or TAL, and the rule that it breaks."""
    from irrmirror.rpki.inspection import Inspection

    if crl and not issuers:
        raise UsageError("--crl needs --issuer, to verify it")
    inspection = Inspection(time.time() if at is None else _moment(at), strict)
    content, chain = _read(file), [_read(issuer) for issuer in issuers or ()]
    inspection.run(file.name, content, chain, _read(crl) if crl else None)
    fault = inspection.fault
    if as_json:
        verdict = {"valid": not fault, "rule": fault and fault.rule, "reason": fault and fault.why}
        notes = {"warnings": inspection.warnings, "unchecked": inspection.unchecked}
        print_json(
            {"file": str(file), "type": inspection.kind} | verdict | notes | inspection.fields
        )
    else:
        _print_field("type", inspection.kind)
        for name, value in inspection.fields.items():
            _print_field(name, value)
        _print_field("warning", inspection.warnings)
        _print_field("unchecked", inspection.unchecked)
        print(printable(f"invalid: {fault}") if fault else "valid")
    if fault:
        sys.exit(1)


def _print_field(name: str, value: str | list[str]) -> None:
    label = f"{name.replace('_', ' ')}:"
    for line in value if isinstance(value, list) else [value]:
        print(f"{label:<14}{printable(line)}")
        label = ""


def _moment(text: str) -> float:
    try:
        return parse_moment(text.strip().removesuffix("UTC").strip()).timestamp()
    except RpslError as error:
        raise UsageError(f"--at: {error}") from None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise IrrmirrorError(f"{path} is larger than {MAX_FILE_BYTES >> 20} MiB")
    return data
