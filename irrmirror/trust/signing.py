"""Signs with a key from a GnuPG keyring: in this process if it can be exported, else by gpg."""

import subprocess
from io import BytesIO
from pathlib import Path
from typing import Any

import pysequoia

from irrmirror.errors import TemporaryError, printable
from irrmirror.trust.certificates import Certificate, read_certificate
from irrmirror.trust.gpg import GnupgError, open_keyring
from irrmirror.trust.packets import OpenPgpError
from irrmirror.trust.sequoia import refusals


class SigningError(TemporaryError):
    """The key is there but did not sign: a card is out, or the agent is locked."""


class Signer:
    """Signs with one private key from a GnuPG keyring. `certificate` is its public half."""

    def __init__(self, key: str, home: Path | None) -> None:
        self._key = key
        self._home = home
        self._keyring = open_keyring(home)
        self.certificate = public_key(key, home)
        if not self._keyring.list_keys(secret=True, keys=key):
            raise GnupgError(f"{home or 'the default keyring'} has no private key {key}")
        self._in_process = self._in_process_signer()

    def sign(self, text: bytes | Path) -> bytes:
        """Return a detached, armored signature.

        It is made in binary mode, since gpg's text mode fails on long lines.
        """
        if self._in_process and isinstance(text, bytes):
            return pysequoia.sign(self._in_process, text, mode=pysequoia.SignatureMode.DETACHED)
        return _signed_by_gpg(self._keyring, self._key, text)

    def _in_process_signer(self) -> pysequoia.PySigner | None:
        """Export the private key for Sequoia to sign with. Return None if that does not work."""
        # A key under a passphrase or on a card must fail here, not prompt.
        keyring = open_keyring(self._home, "--pinentry-mode=error")
        secret = keyring.export_keys(self._key, secret=True, armor=False, expect_passphrase=False)
        try:
            with refusals():
                signer = pysequoia.Tsk.from_bytes(secret).signer()
                pysequoia.sign(signer, b"", mode=pysequoia.SignatureMode.DETACHED)
        except OpenPgpError:
            return None
        return signer


def sign_as_user(text: bytes, key: str | None, home: Path | None) -> bytes:
    """Return a detached signature by this key, or by gpg's default key.

    The agent may ask for a passphrase or a card.
    """
    return _signed_by_gpg(open_keyring(home), key, text)


def _signed_by_gpg(keyring: Any, key: str | None, text: bytes | Path) -> bytes:
    # Not `keyid`, which is only gpg's default: it would fall back to another key in silence.
    options = [f"--local-user={key}"] if key else []
    with text.open("rb") if isinstance(text, Path) else BytesIO(text) as file:
        result = keyring.sign_file(file, detach=True, clearsign=False, extra_args=options)
    if result.returncode != 0 or not result.data:
        messages = [line for line in result.stderr.splitlines() if line.startswith("gpg: ")]
        cause = printable(messages[-1][5:] if messages else result.status or "it gave no reason")
        raise SigningError(
            f"gpg did not sign with {f'key {key}' if key else 'its default key'}: {cause}"
        )
    return bytes(result.data)


def generate_key(home: Path | None, name: str, email: str = "root@localhost") -> str:
    """Make a key for a node to sign with unattended, and return its fingerprint.

    It is an Ed25519 key without passphrase or expiry.
    """
    keyring = open_keyring(home)
    wanted = keyring.gen_key_input(
        key_type="EDDSA",
        key_curve="ed25519",
        key_usage="sign",
        name_real=name,
        name_email=email,
        expire_date=0,
        no_protection=True,
    )
    if not (fingerprint := keyring.gen_key(wanted).fingerprint):
        raise GnupgError(
            f"gpg did not make a key in {home or 'its home'}; a long path can be the cause"
        )
    return str(fingerprint)


def discard_key(key: str, home: Path | None) -> None:
    """Delete both the private and the public half of a key from the keyring."""
    keyring = open_keyring(home)
    keyring.delete_keys(key, secret=True, expect_passphrase=False, exclamation_mode=False)
    keyring.delete_keys(key)


def take_in(certificate: Certificate, home: Path | None) -> None:
    """Import a public key into the keyring, with any revocation that it holds."""
    open_keyring(home).import_keys(certificate.binary)


def revocation(key: str, home: Path | None, is_compromised: bool) -> bytes:
    """Return an armored revocation certificate for a key in the keyring.

    gpg makes one only in a dialogue, for which python-gnupg has no call.
    """
    if not open_keyring(home).list_keys(secret=True, keys=key):
        raise GnupgError(
            f"the keyring lacks the private half of {key}; import it, or give --certificate"
        )
    options = ["--no-tty", "--command-fd=0", "--armor"]
    if home:
        options += ["--homedir", str(home)]
    answers = b"y\n%d\n\ny\n" % (1 if is_compromised else 2)  # or else superseded
    result = subprocess.run(
        ["gpg", *options, "--gen-revoke", key], input=answers, capture_output=True
    )
    if result.returncode != 0 or not result.stdout:
        cause = printable(result.stderr.decode(errors="replace").strip().rpartition("\n")[2])
        raise GnupgError(f"gpg did not revoke {key}: {cause}")
    return result.stdout


def public_key(key: str, home: Path | None) -> Certificate:
    """Return the public half of a key in the keyring."""
    exported = open_keyring(home).export_keys(key, armor=False, minimal=True)
    if not exported:
        raise GnupgError(f"{home or 'the default keyring'} has no key {key}")
    return read_certificate(exported)
