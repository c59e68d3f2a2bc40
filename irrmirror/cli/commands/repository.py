"""Commands for running a repository, and for submitting to one."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.commands.arguments import SourceName, flag, option, settings_of
from irrmirror.cli.commands.data import Vouch
from irrmirror.cli.commands.help import command_group

app = typer.Typer()
repository = command_group("Found a repository, or confirm a restored one.")
app.add_typer(repository, name="repository")


@repository.command()
def create(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="As in its objects' source.")],
    email: Annotated[
        str, option("--email", "ADDRESS", "Its maintainer's upd-to.")
    ] = "root@localhost",
    host: Annotated[str, option("--host", "HOST", "Where others will find it.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=1, max=65534, help="For peers; submissions take the next.")
    ] = 8000,
    maintainer_key: Annotated[
        Path | None, option("--maintainer-key", "FILE", "Your public key, for its maintainer.")
    ] = None,
    root: Annotated[str | None, option("--root", "NAME", "The repository above this one.")] = None,
    dump: Annotated[list[Path] | None, option("--dump", "FILE", "Objects to start with.")] = None,
    vouch: Vouch = False,
) -> None:
    """Make a key, settings, root objects and transaction 1, beside the --config file."""
    from irrmirror.cli import founding

    plan = founding.Plan(name, email, host, port, maintainer_key, root, dump or [], vouch)
    founding.create(context.obj, plan)


@repository.command()
def confirm(context: typer.Context, source: SourceName) -> None:
    """Let a restored repository go on, though no mirror has confirmed its position.

    If a mirror has transactions that the backup lacks, the repository will fork.
    """
    from irrmirror.cli import upkeep

    upkeep.confirm(settings_of(context), source)


@app.command()
def submit(
    context: typer.Context,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="RPSL objects; - for standard input.")
    ],
    to: Annotated[
        str | None, option("--to", "HOST:PORT", "By default, this node's submit port.")
    ] = None,
    key: Annotated[
        list[str] | None, option("--key", "KEY", "A GnuPG key; may be repeated.")
    ] = None,
    gnupg_home: Annotated[
        Path | None, option("--gnupg-home", "DIR", "The keyring for --key.")
    ] = None,
    as_repository: Annotated[bool, flag("--as-repository", "Sign with the node's key.")] = False,
    password: Annotated[bool, flag("--password", "Ask for a password.")] = False,
    no_sign: Annotated[bool, flag("--no-sign", "Send a signed file as it is.")] = False,
    sign_only: Annotated[bool, flag("--sign-only", "Print it, for another party to sign.")] = False,
    dry_run: Annotated[bool, flag("--dry-run", "Have it checked, and change nothing.")] = False,
    commit: Annotated[bool, flag("--commit", "Wait until mirrors have confirmed it.")] = False,
    wait: Annotated[bool, flag("--wait", "If it is held, wait for the outcome.")] = False,
    verbose: Annotated[bool, flag("--verbose", "Say who allowed each change.")] = False,
    verify_with: Annotated[
        Path | None, option("--verify-with", "FILE", "Insist on a confirmation signed by this key.")
    ] = None,
    tls: Annotated[bool, flag("--tls", "Use TLS with --to.")] = False,
    tls_ca: Annotated[Path | None, option("--tls-ca", "FILE", "The authority to trust.")] = None,
    tls_cert: Annotated[
        Path | None, option("--tls-cert", "FILE", "Your certificate and key.")
    ] = None,
) -> None:
    """Timestamp, sign and send objects to their repository.

    With no other credential, it signs with your default GnuPG key. It prints the confirmation, and
    exits 1 if that is an error and 3 if the submission is held.
    """
    from irrmirror.cli import submitting

    settings = partial(settings_of, context)
    signing = submitting.Signing(key or [], gnupg_home, as_repository, password, no_sign)
    if sign_only:
        submitting.sign_only(settings, file, signing)
        return
    confirm = "commit" if commit else "normal"
    sending = submitting.Sending(
        to, tls, tls_ca, tls_cert, confirm, verbose, dry_run, wait, verify_with
    )
    submitting.submit(settings, file, signing, sending)


@app.command()
def mail(context: typer.Context) -> None:
    """Submit the mail message on standard input, and print the reply."""
    from irrmirror.cli import submitting

    submitting.mail(settings_of(context))
