"""`irrmirror submit`: signs objects, and sends them to their repository."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.arguments import flag, option, settings_of
from irrmirror.cli.output import print_text
from irrmirror.errors import UsageError

app = typer.Typer()

EXIT_STATUSES = {"succeeded": 0, "error": 1, "held": 3}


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
    from irrmirror.admin import submitting
    from irrmirror.wire.submit import Submit

    # The settings are read only if they are needed, since a submitter may have none.
    settings = partial(settings_of, context)
    signing = submitting.Signing(key or [], gnupg_home, as_repository, password, no_sign)
    if sign_only:
        draft = submitting.signed_draft(settings, file, signing)
        if draft.passwords:
            raise UsageError(
                "a password would be written out in the clear; let its owner sign last"
            )
        sys.stdout.buffer.write(draft.text)
        return
    if to is None:
        port = submitting.port_of_this_node(settings)
    else:
        port = submitting.port_at(to, tls, tls_ca, tls_cert)
    draft = submitting.signed_draft(settings, file, signing)
    kind, wants_signature = "commit" if commit else "normal", verify_with is not None
    request = Submit(draft.source, "1", draft.text, kind, verbose, wants_signature, dry_run)
    for confirmation, meta_object in port.confirmations(request):
        if verify_with:
            submitting.verify_confirmation(meta_object, verify_with)
        print_text(meta_object.text)
        if confirmation.status != "held" or not wait or dry_run:
            sys.exit(EXIT_STATUSES[confirmation.status])
        print()
