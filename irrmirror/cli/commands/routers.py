"""Commands about the RPKI and the routers that are fed from it."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.commands.arguments import AsJson, flag, option, settings_of
from irrmirror.cli.commands.help import command_group

app = typer.Typer()
rtr = command_group("Speak the RPKI-to-Router protocol.")
app.add_typer(rtr, name="rtr")
relying = command_group("Validate the RPKI, or one of its files.")
app.add_typer(relying, name="rpki")

At = Annotated[str | None, option("--at", "TIME", "Judge as of then, not now.")]
Strict = Annotated[bool, flag("--strict", "Refuse what is otherwise warned of.")]


class Format(StrEnum):
    JSON = "json"
    CSV = "csv"


@app.command()
def validity(
    context: typer.Context,
    prefix: Annotated[str, typer.Argument(metavar="PREFIX")],
    origin: Annotated[str, typer.Argument(metavar="ASN")],
    as_json: AsJson = False,
) -> None:
    """Say whether the RPKI calls a route valid, and by which ROAs."""
    from irrmirror.cli import rpki

    rpki.validity(settings_of(context), prefix, origin, as_json)


@relying.command()
def validate(
    context: typer.Context,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Replace this file.")
    ] = None,
    form: Annotated[
        Format | None, typer.Option("--format", help="By default JSON, or as FILE's name ends.")
    ] = None,
    offline: Annotated[bool, flag("--offline", "Fetch nothing; use the cache.")] = False,
    at: At = None,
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
    from irrmirror.cli import validating

    if tals:
        validator = validating.on_its_own(tals, cache)
    else:
        validator = validating.configured(settings_of(context), cache)
    is_csv = form is Format.CSV if form else bool(output and output.suffix.lower() == ".csv")
    is_the_nodes = not (tals or cache)
    validating.validate(
        validator, is_the_nodes, output, is_csv, offline, at, strict, verbose, partial
    )


@relying.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    issuers: Annotated[
        list[Path] | None, option("--issuer", "CERT", "Repeat it for the issuer's issuer.")
    ] = None,
    crl: Annotated[Path | None, option("--crl", "FILE", "The issuer's CRL.")] = None,
    at: At = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Show a certificate, CRL, signed object or TAL, and the rule that it breaks."""
    from irrmirror.cli import inspecting

    inspecting.inspect(file, issuers or [], crl, at, strict, as_json)


@rtr.command()
def dump(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT")],
    version: Annotated[
        int, typer.Option("--protocol", min=0, max=2, help="The highest version to offer.")
    ] = 2,
    since: Annotated[str | None, option("--since", "SESSION:SERIAL", "Only changes.")] = None,
    draft_09: Annotated[bool, flag("--draft-09", "Read ASPAs as 8210bis-09 has them.")] = False,
    tls_ca: Annotated[Path | None, option("--tls-ca", "FILE", "Use TLS, trusting these.")] = None,
    tls_cert: Annotated[Path | None, option("--tls-cert", "FILE", "Ours, with its key.")] = None,
    timeout: Annotated[float, typer.Option(min=0.1, max=3600, help="Seconds of silence.")] = 30,
    as_json: AsJson = False,
) -> None:
    """Print what a cache sends, and check it as a strict router would."""
    from irrmirror.cli import dumping

    cache = dumping.client(address, timeout, tls_ca, tls_cert)
    dumping.dump(cache, version, draft_09, since, as_json)
