"""Commands for the keys of repositories: other people's, and one's own."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.commands.arguments import (
    AnySource,
    AsJson,
    SourceName,
    flag,
    option,
    settings_of,
)
from irrmirror.cli.commands.help import command_group

app = typer.Typer()
keys = command_group("See and change which keys speak for a repository.")
app.add_typer(keys, name="keys")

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
Force = Annotated[bool, flag("--force", "Even if mirrors will stop, or the maintainer refuses.")]


@keys.command("list")
def list_keys(
    context: typer.Context,
    source: AnySource = None,
    history: Annotated[bool, flag("--history", "Every step that they have taken.")] = False,
    as_json: AsJson = False,
) -> None:
    """List each key with its state, and the time left of its hold-down."""
    from irrmirror.cli import keys

    keys.list_keys(settings_of(context), source, history, as_json)


@keys.command()
def trust(context: typer.Context, source: SourceName, key: KeyOrFile) -> None:
    """Accept a key now, without a hold-down. Confirm it with the repository's operator first."""
    from irrmirror.cli import keys

    keys.trust(settings_of(context), source, key)


@keys.command()
def distrust(context: typer.Context, source: SourceName, key: KeyOrFile) -> None:
    """Refuse a key on this node, until `keys trust`."""
    from irrmirror.cli import keys

    keys.distrust(settings_of(context), source, key)


@keys.command()
def add(
    context: typer.Context,
    standby: Standby = None,
    key: MaintainerKeys = None,
    gnupg_home: MaintainerHome = None,
    password: Password = False,
) -> None:
    """For a repository: make and publish a stand-by key."""
    from irrmirror.cli import rolling

    rolling.add(settings_of(context), rolling.Wishes(key or [], gnupg_home, password, standby))


@keys.command()
def roll(
    context: typer.Context,
    to: Successor = None,
    standby: Standby = None,
    no_standby: NoStandby = False,
    key: MaintainerKeys = None,
    gnupg_home: MaintainerHome = None,
    password: Password = False,
    force: Force = False,
) -> None:
    """For a repository: retire the key in use, sign with the stand-by, and add a new stand-by."""
    from irrmirror.cli import rolling

    wishes = rolling.Wishes(key or [], gnupg_home, password, standby, no_standby, to, None, force)
    rolling.revoke(settings_of(context), None, wishes)


@keys.command()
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
    force: Force = False,
) -> None:
    """For a repository: revoke a stolen or lost key, in use or not, and add a new stand-by."""
    from irrmirror.cli import rolling

    wishes = rolling.Wishes(
        key or [], gnupg_home, password, standby, no_standby, to, certificate, force
    )
    rolling.revoke(settings_of(context), fingerprint, wishes)
