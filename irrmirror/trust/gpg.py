"""GnuPG, for the operator's keyring and for verifications that Sequoia cannot judge."""

import logging
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gnupg

from irrmirror.errors import IrrmirrorError

# At debug level python-gnupg logs what it exports, private keys included.
logging.getLogger("gnupg").disabled = True


class GnupgError(IrrmirrorError):
    """GnuPG is missing or cannot do its work. This says nothing about a signature."""


def _require_gpg() -> None:
    if shutil.which("gpg") is None:
        raise GnupgError("GnuPG is needed for this, and no gpg is on the PATH")


def open_keyring(home: Path | None, *options: str) -> Any:
    """Return python-gnupg's handle on the keyring in `home`, or on the default keyring."""
    _require_gpg()
    try:
        return gnupg.GPG(gnupghome=str(home) if home else None, options=list(options))
    except (OSError, ValueError) as error:
        raise GnupgError(f"cannot run gpg: {error}") from None


def verifies(certificate: bytes, signature: bytes, data: bytes | Path, signed_at: int) -> bool:
    """Verify against this one certificate, with gpg's clock set to the moment of signing."""
    with TemporaryDirectory(prefix="irrmirror-gpg-") as folder:
        home = Path(folder)
        (home / "pubring.gpg").write_bytes(certificate)
        (home / "signature").write_bytes(signature)
        if isinstance(data, bytes):
            (home / "data").write_bytes(data)
            data = home / "data"
        keyring = open_keyring(
            home,
            "--no-autostart",
            "--no-auto-key-retrieve",
            "--trust-model=always",
            "--ignore-time-conflict",
            "--ignore-valid-from",
            f"--faked-system-time={signed_at}!",
        )
        result = keyring.verify_file(str(home / "signature"), str(data))
    if result.returncode < 0:
        raise GnupgError(f"gpg was ended by signal {-result.returncode}")
    # Whether the key was in date or revoked has been judged already.
    # gpg calls a signature good even when it has left part of a very long line out of the hash.
    # Only its exit status tells.
    return bool(result.valid or result.key_status) and result.returncode == 0


def repaired(certificate: bytes) -> bytes:
    """Return a public key with each good self-signature after the packet that it signs."""
    _require_gpg()
    options = ["--batch", "--no-autostart", "--ignore-time-conflict", "--ignore-valid-from"]
    options += ["--import-options=import-export,repair-keys", "--import"]
    with TemporaryDirectory(prefix="irrmirror-gpg-") as home:
        command = ["gpg", "--homedir", home, *options]
        result = subprocess.run(command, input=certificate, capture_output=True)
    if result.returncode < 0:
        raise GnupgError(f"gpg was ended by signal {-result.returncode}")
    return result.stdout


def stop_agent(home: Path) -> None:
    """Stop the gpg-agent of a keyring that we have made. gpg starts it again when needed."""
    if gpgconf := shutil.which("gpgconf"):
        subprocess.run([gpgconf, "--homedir", home, "--kill", "gpg-agent"], capture_output=True)
