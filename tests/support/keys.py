"""Throwaway OpenPGP keys: quick ones from Sequoia, and any kind from GnuPG."""

import subprocess
from copy import copy
from functools import cache

import pysequoia
from pysequoia.packet import PacketPile, Tag


class Key:
    def __init__(self, owner):
        self.secret = pysequoia.Tsk.generate(f"{owner}@example.net")
        self._signer = self.secret.signer()
        certificate = self.secret.extract_certificate()
        self.armor = str(certificate)
        self.fingerprint = certificate.fingerprint.upper()
        self.name = f"PGPKEY-{self.fingerprint[-8:]}"

    def sign(self, data):
        return pysequoia.sign(self._signer, data, mode=pysequoia.SignatureMode.DETACHED)

    def revoked(self, by=None, damaged=False):
        """The same key, with a revocation in its armor."""
        certificate, revoked = self.secret.extract_certificate(), copy(self)
        revocation = bytes(certificate.revoke((by or self).secret.certifier()))
        if damaged:
            revocation = revocation[:-1] + bytes([revocation[-1] ^ 1])
        revoked.armor = pysequoia.armor(
            bytes(certificate) + revocation, pysequoia.ArmorKind.PublicKey
        )
        return revoked

    def with_one_subkey(self):
        """The same key without the subkeys that do not sign, as is usual for a repository."""
        [signature] = PacketPile.from_bytes(self.sign(b""))
        reduced, kept, is_wanted = copy(self), [], True
        for packet in PacketPile.from_bytes(self.armor.encode()):
            if packet.tag == Tag.PublicSubkey:
                is_wanted = packet.fingerprint == signature.issuer_fingerprint
            if is_wanted:
                kept.append(bytes(packet))
        reduced.armor = pysequoia.armor(b"".join(kept), pysequoia.ArmorKind.PublicKey)
        return reduced

    def with_forged_revocations(self):
        """The same key, with a revocation that does not verify after each of its parts."""
        forged, damaged = copy(self), self.revoked(damaged=True).armor.encode()
        *_, revocation = PacketPile.from_bytes(bytes(pysequoia.Cert.from_bytes(damaged)))
        parts = PacketPile.from_bytes(self.armor.encode())
        binary = b"".join(bytes(part) + bytes(revocation) for part in parts)
        forged.armor = pysequoia.armor(binary, pysequoia.ArmorKind.PublicKey)
        return forged


key = cache(Key)


class Keyring:
    def __init__(self, home):
        self.home = home

    def gpg(self, *arguments, data=None, at=None, check=True):
        clock = [f"--faked-system-time={at}!"] if at else []
        command = ["gpg", "--homedir", self.home, "--batch", "--yes", *clock, *arguments]
        return subprocess.run(command, input=data, capture_output=True, check=check)

    def generate(
        self,
        owner,
        algorithm="ed25519",
        usage="sign",
        expire="never",
        at=None,
        options=(),
        passphrase="",
    ):
        made = self.gpg(
            *options, "--status-fd=1", "--pinentry-mode=loopback", "--passphrase", passphrase,
            "--quick-gen-key", f"{owner}@example.net", algorithm, usage, expire, at=at,
        )  # fmt: skip
        fingerprint = made.stdout.decode().partition("KEY_CREATED")[2].split()[1]
        return GpgKey(self, fingerprint)

    def with_weak_back_signature(self, owner):
        """A key whose signing subkey dates from the days of SHA-1, and has been renewed since."""
        signer = self.generate(owner, "rsa2048", "cert", at="20150101T000000")
        add = "--quick-add-key", signer.fingerprint, "rsa2048", "sign"
        sha1 = "--cert-digest-algo=SHA1", "--allow-weak-key-signatures"
        self.gpg("--passphrase", "", *sha1, *add, at="20150101T000000")
        self.gpg("--quick-set-expire", signer.fingerprint, "50y", "*", at="20200101T000000")
        return signer

    def take(self, signer):
        self.gpg("--import", data=str(signer.secret).encode())
        return {"signing_key": signer.fingerprint, "gnupg_home": str(self.home)}

    def stop(self):
        subprocess.run(["gpgconf", "--homedir", self.home, "--kill", "all"], check=True)


class GpgKey:
    def __init__(self, keyring, fingerprint, options=("--detach-sign", "--textmode"), at=None):
        self.keyring, self.fingerprint, self.options, self.at = keyring, fingerprint, options, at
        self.name = f"PGPKEY-{fingerprint[-8:]}"

    @property
    def armor(self):
        return self.keyring.gpg("--armor", "--export", self.fingerprint).stdout.decode()

    def using(self, *options, at=None):
        return GpgKey(self.keyring, self.fingerprint, options or self.options, at)

    def sign(self, data):
        arguments = "--armor", "--local-user", self.fingerprint, *self.options
        return self.keyring.gpg(*arguments, data=data, at=self.at).stdout

    def revoke(self):
        saved = (self.keyring.home / "openpgp-revocs.d" / f"{self.fingerprint}.rev").read_bytes()
        self.keyring.gpg("--import", data=saved.replace(b":-----BEGIN", b"-----BEGIN"))
