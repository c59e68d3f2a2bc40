"""The steps of `submit`: read and sign a file, choose a port, and verify the confirmation."""

import getpass
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.net.client_tls import tls_context
from irrmirror.rpsl.objects import RpslObject
from irrmirror.settings import Address, Settings
from irrmirror.submission.client import SubmitPort, own_port
from irrmirror.submission.drafting import Draft, read_draft
from irrmirror.trust.certificates import read_key_file
from irrmirror.trust.signing import sign_as_user
from irrmirror.trust.verification import Unverified, Verifier
from irrmirror.wire.values import MAX_SUBMISSION_BYTES


@dataclass(frozen=True, slots=True)
class Signing:
    """The credentials that a submitter has chosen."""

    keys: list[str]
    gnupg_home: Path | None
    as_repository: bool
    ask_password: bool
    no_sign: bool


def _read(file: Path) -> Draft:
    with sys.stdin.buffer if str(file) == "-" else file.open("rb") as stream:
        data = stream.read(MAX_SUBMISSION_BYTES + 1)
    try:
        if len(data) > MAX_SUBMISSION_BYTES:
            raise IrrmirrorError(f"it is longer than {MAX_SUBMISSION_BYTES} bytes")
        return read_draft(data, datetime.now(UTC))
    except IrrmirrorError as error:
        raise IrrmirrorError(f"{file}: {error}") from None


def signed_draft(settings: Callable[[], Settings], file: Path, signing: Signing) -> Draft:
    """Read a file of objects, and add a timestamp, signatures and a password as asked."""
    draft = _read(file)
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


def port_of_this_node(settings: Callable[[], Settings]) -> SubmitPort:
    try:
        return own_port(settings())
    except UsageError as error:
        raise UsageError(f"{error}\nto submit to another node, use --to HOST:PORT") from None


def port_at(to: str, tls: bool, tls_ca: Path | None, tls_cert: Path | None) -> SubmitPort:
    """Return another node's port. Either of the files implies `tls`."""
    try:
        address = Address.parse(to)
    except ValueError as error:
        raise UsageError(f"--to: {error}") from None
    return SubmitPort(address, tls_context(tls_ca, tls_cert) if tls or tls_ca or tls_cert else None)


def verify_confirmation(confirmation: RpslObject, key_file: Path) -> None:
    """Raise unless a key in the file has signed all of the confirmation."""
    signed, separator, _ = confirmation.text.partition(b"\nsignature:")
    if not separator or list(confirmation.attributes())[-1].name != "signature":
        raise IrrmirrorError("the confirmation is not signed, so it cannot be believed")
    keys, armor = read_key_file(key_file), confirmation.block("signature")
    result = Verifier(datetime.now(UTC)).verify_armor(armor, keys, [signed + b"\n"])
    if isinstance(result, Unverified):
        raise IrrmirrorError(f"the confirmation cannot be believed: {result.reason}")
