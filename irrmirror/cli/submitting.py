"""`submit` and `mail`."""

import getpass
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from irrmirror.cli.output import print_text
from irrmirror.errors import IrrmirrorError, TemporaryError, UsageError
from irrmirror.net.client_tls import tls_context
from irrmirror.rpsl.objects import RpslObject
from irrmirror.settings import Address, Settings
from irrmirror.submission.client import SubmitPort, own_port
from irrmirror.submission.drafting import Draft, read_draft
from irrmirror.submission.mail_gateway import MAX_MESSAGE_BYTES, reply_to
from irrmirror.trust.certificates import read_key_file
from irrmirror.trust.signing import sign_as_user
from irrmirror.trust.verification import Unverified, Verifier
from irrmirror.wire.submit import Submit
from irrmirror.wire.values import MAX_SUBMISSION_BYTES

EXIT_HELD = 3
EXIT_TRY_AGAIN = 75  # EX_TEMPFAIL, on which a mail server keeps the message


@dataclass(frozen=True, slots=True)
class Signing:
    keys: list[str]
    gnupg_home: Path | None
    as_repository: bool
    ask_password: bool
    no_sign: bool


@dataclass(frozen=True, slots=True)
class Sending:
    to: str | None
    tls: bool
    tls_ca: Path | None
    tls_cert: Path | None
    confirm: str
    verbose: bool
    dry_run: bool
    wait: bool
    verify_with: Path | None


def sign_only(settings: Callable[[], Settings], file: Path, signing: Signing) -> None:
    draft = _signed(settings, _read(file), signing)
    if draft.passwords:
        raise UsageError("a password would be written out in the clear; let its owner sign last")
    sys.stdout.buffer.write(draft.text)


def submit(
    settings: Callable[[], Settings], file: Path, signing: Signing, sending: Sending
) -> None:
    port = _port(settings, sending)
    draft = _signed(settings, _read(file), signing)
    wanted = sending.confirm, sending.verbose, sending.verify_with is not None, sending.dry_run
    for confirmation, meta in port.confirmations(Submit(draft.source, "1", draft.text, *wanted)):
        if sending.verify_with:
            _verify(meta, sending.verify_with)
        print_text(meta.text)
        if confirmation.status != "held" or not sending.wait or sending.dry_run:
            sys.exit({"succeeded": 0, "error": 1, "held": EXIT_HELD}[confirmation.status])
        print()


def mail(settings: Settings) -> None:
    message = sys.stdin.buffer.read(MAX_MESSAGE_BYTES + 1)
    try:
        reply = reply_to(message, own_port(settings), settings.mail)
    except TemporaryError as error:
        print(f"irrmirror: {error}", file=sys.stderr)
        sys.exit(EXIT_TRY_AGAIN)
    sys.stdout.buffer.write(reply or b"")


def _read(file: Path) -> Draft:
    with sys.stdin.buffer if str(file) == "-" else file.open("rb") as stream:
        data = stream.read(MAX_SUBMISSION_BYTES + 1)
    try:
        if len(data) > MAX_SUBMISSION_BYTES:
            raise IrrmirrorError(f"it is longer than {MAX_SUBMISSION_BYTES} bytes")
        return read_draft(data, datetime.now(UTC))
    except IrrmirrorError as error:
        raise IrrmirrorError(f"{file}: {error}") from None


def _signed(settings: Callable[[], Settings], draft: Draft, signing: Signing) -> Draft:
    if signing.ask_password:
        draft = replace(draft, passwords=(*draft.passwords, getpass.getpass().encode()))
    keys: list[tuple[str | None, Path | None]] = [(key, signing.gnupg_home) for key in signing.keys]
    if signing.as_repository:
        if (node := settings().node).signing_key is None:
            raise UsageError("node.signing_key: --as-repository needs it")
        keys.append((node.signing_key, node.gnupg_home))
    if not (keys or draft.passwords or signing.no_sign):
        keys.append((None, signing.gnupg_home))
    for key, home in keys:
        draft = draft.signed(sign_as_user(draft.signed_text, key, home))
    return draft


def _port(settings: Callable[[], Settings], sending: Sending) -> SubmitPort:
    if sending.to is None:
        try:
            return own_port(settings())
        except UsageError as error:
            raise UsageError(f"{error}\nto submit to another node, use --to HOST:PORT") from None
    try:
        address = Address.parse(sending.to)
    except ValueError as error:
        raise UsageError(f"--to: {error}") from None
    secure = sending.tls or sending.tls_ca or sending.tls_cert
    return SubmitPort(address, tls_context(sending.tls_ca, sending.tls_cert) if secure else None)


def _verify(confirmation: RpslObject, key_file: Path) -> None:
    signed, found, _ = confirmation.text.partition(b"\nsignature:")
    if not found or list(confirmation.attributes())[-1].name != "signature":
        raise IrrmirrorError("the confirmation is not signed, so it cannot be believed")
    keys, armor = read_key_file(key_file), confirmation.block("signature")
    result = Verifier(datetime.now(UTC)).verify_armor(armor, keys, [signed + b"\n"])
    if isinstance(result, Unverified):
        raise IrrmirrorError(f"the confirmation cannot be believed: {result.reason}")
