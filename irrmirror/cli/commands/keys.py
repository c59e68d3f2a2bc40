"""`irrmirror keys`: shows and changes which keys speak for a repository."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.cli.arguments import (
    AnySource,
    AsJson,
    SourceName,
    flag,
    option,
    settings_of,
)
from irrmirror.cli.help import command_group
from irrmirror.cli.output import (
    print_report,
    print_table,
)
from irrmirror.errors import printable

if TYPE_CHECKING:
    from irrmirror.reports.upkeep import KeyHistory, KeyList

app = command_group("keys", "See and change which keys speak for a repository.")

KeyOrFile = Annotated[str, typer.Argument(metavar="KEY", help="A full fingerprint, or a key file.")]
MaintainerKeys = Annotated[
    list[str] | None, option("--key", "KEY", "The GnuPG key of the repository's maintainer.")
]
MaintainerHome = Annotated[Path | None, option("--gnupg-home", "DIR", "The keyring for --key.")]
Password = Annotated[bool, flag("--password", "Ask for that maintainer's password.")]
Standby = Annotated[
    Path | None, option("--standby", "FILE", "A public key, in place of a new one.")
]
NoStandby = Annotated[bool, flag("--no-standby", "Add no new stand-by key.")]
Successor = Annotated[str | None, option("--to", "FINGERPRINT", "The stand-by to sign with.")]
Revocation = Annotated[
    Path | None, option("--certificate", "FILE", "A revocation certificate made earlier.")
]
Anyway = Annotated[bool, flag("--force", "Even if mirrors will stop, or the maintainer refuses.")]


@app.command("list")
def list_keys(
    context: typer.Context,
    source: AnySource = None,
    history: Annotated[bool, flag("--history", "Every step that they have taken.")] = False,
    as_json: AsJson = False,
) -> None:
    """List each key with its state, and the time left of its hold-down."""
    from irrmirror.admin import trusted_keys

    settings = settings_of(context)
    listing = trusted_keys.list_keys(settings, source)
    if as_json:
        print_report(listing.history if history else listing.present)
        return
    if history:
        _print_keys(["AT", "SEQUENCE", "FINGERPRINT", "STATE", "REASON"], _steps(listing.history))
    else:
        _print_keys(["KEY", "STATE", "TIME LEFT", "SINCE", "REASON"], _states(listing.present))
    if listing.notices:
        print("", *map(printable, listing.notices), sep="\n")


def _print_keys(headings: list[str], rows: Iterable[list[object]]) -> None:
    if rows := list(rows):
        print_table([["SOURCE", *headings], *rows])
    else:
        print("No source has keys.")


def _steps(history: KeyHistory) -> Iterator[list[object]]:
    for name, steps in history.sources.items():
        for step in steps:
            yield [name, step.at, step.sequence, step.fingerprint, step.state, step.reason]


def _states(present: KeyList) -> Iterator[list[object]]:
    for name, keys in present.sources.items():
        for key in keys:
            time_left = _time_left(key.seconds_left)
            yield [name, key.fingerprint, key.state, time_left, key.since, key.reason]


def _time_left(seconds: int | None) -> str:
    if seconds is None:
        return "-"
    if seconds == 0:
        return "due"
    days, hours, minutes = seconds // 86400, seconds // 3600 % 24, seconds // 60 % 60
    return f"{days}d {hours}h" if days else f"{hours}h {minutes}m"


@app.command()
def trust(context: typer.Context, source: SourceName, key: KeyOrFile) -> None:
    """Accept a key now, without a hold-down. Confirm it with the repository's operator first."""
    from irrmirror.admin import trusted_keys

    fingerprint, state = trusted_keys.trust(settings_of(context), source, key)
    print(f"{fingerprint} is trusted for {state.name}, which is at {state.sequence}.")


@app.command()
def distrust(context: typer.Context, source: SourceName, key: KeyOrFile) -> None:
    """Refuse a key on this node, until `keys trust`."""
    from irrmirror.admin import trusted_keys

    fingerprint, state = trusted_keys.distrust(settings_of(context), source, key)
    print(f"{fingerprint} is distrusted for {state.name}, which is at {state.sequence}.")


@app.command()
def add(
    context: typer.Context,
    standby: Standby = None,
    key: MaintainerKeys = None,
    gnupg_home: MaintainerHome = None,
    password: Password = False,
) -> None:
    """For a repository: make and publish a stand-by key."""
    from irrmirror.admin import own_keys

    options = own_keys.Options(key or [], gnupg_home, password, standby)
    print(*own_keys.add(settings_of(context), options), sep="\n")


@app.command()
def roll(
    context: typer.Context,
    to: Successor = None,
    standby: Standby = None,
    no_standby: NoStandby = False,
    key: MaintainerKeys = None,
    gnupg_home: MaintainerHome = None,
    password: Password = False,
    force: Anyway = False,
) -> None:
    """For a repository: retire the key in use, sign with the stand-by, and add a new stand-by."""
    from irrmirror.admin import own_keys

    options = own_keys.Options(
        key or [], gnupg_home, password, standby, no_standby, to, None, force
    )
    print(*own_keys.revoke(settings_of(context), None, options), sep="\n")


@app.command()
def revoke(
    context: typer.Context,
    fingerprint: Annotated[str, typer.Argument(metavar="FINGERPRINT")],
    certificate: Revocation = None,
    to: Successor = None,
    standby: Standby = None,
    no_standby: NoStandby = False,
    key: MaintainerKeys = None,
    gnupg_home: MaintainerHome = None,
    password: Password = False,
    force: Anyway = False,
) -> None:
    """For a repository: revoke a stolen or lost key, in use or not, and add a new stand-by."""
    from irrmirror.admin import own_keys

    options = own_keys.Options(
        key or [], gnupg_home, password, standby, no_standby, to, certificate, force
    )
    print(*own_keys.revoke(settings_of(context), fingerprint, options), sep="\n")
