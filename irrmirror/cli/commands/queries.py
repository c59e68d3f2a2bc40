"""Commands that answer questions about filters."""

from typing import Annotated

import typer

from irrmirror.cli.commands.arguments import AsJson, flag, option, settings_of

app = typer.Typer()

_WHEN = "A time (2026-01-05T12:00Z), one ago (7d), or SOURCE:SEQUENCE."
SetName = Annotated[str, typer.Argument(metavar="SET", help="An as-set, route-set or AS number.")]
Sources = Annotated[str | None, option("--sources", "A,B", "The preferred first.")]
MinIntegrity = Annotated[str | None, option("--min-integrity", "LEVEL", "Such as authorized.")]
At = Annotated[str | None, option("--at", "WHEN", _WHEN)]
OnlyIpv4 = Annotated[bool, flag("-4", "Only IPv4.")]
OnlyIpv6 = Annotated[bool, flag("-6", "Only IPv6.")]


def _family(ipv4: bool, ipv6: bool) -> int | None:
    return None if ipv4 == ipv6 else 4 if ipv4 else 6


@app.command(context_settings={"ignore_unknown_options": True})
def query(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="QUERY...", help="Such as '!gAS64500'.")],
    sources: Sources = None,
    min_integrity: MinIntegrity = None,
    at: At = None,
) -> None:
    """Answer a whois query."""
    from irrmirror.cli import filters

    filters.query(
        settings_of(context), filters.Choices(sources, min_integrity, at), " ".join(words)
    )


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
    from irrmirror.cli import filters

    choices = filters.Choices(sources, min_integrity, at)
    filters.expand(settings_of(context), choices, name, _family(ipv4, ipv6), as_numbers, as_json)


@app.command()
def diff(
    context: typer.Context,
    name: SetName,
    since: Annotated[str, option("--since", "WHEN", _WHEN)],
    at: Annotated[str | None, option("--at", "WHEN", "Up to then, in place of now.")] = None,
    sources: Sources = None,
    min_integrity: MinIntegrity = None,
    ipv4: OnlyIpv4 = False,
    ipv6: OnlyIpv6 = False,
    as_json: AsJson = False,
) -> None:
    """Show which prefixes entered or left a set, by which transaction and maintainer."""
    from irrmirror.cli import filters

    choices = filters.Choices(sources, min_integrity, at)
    filters.diff(settings_of(context), choices, name, since, _family(ipv4, ipv6), as_json)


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
    from irrmirror.cli import filters

    choices = filters.Choices(sources, min_integrity, at)
    filters.why(settings_of(context), choices, name, prefix, as_json)
