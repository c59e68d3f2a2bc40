"""A public key with its subkeys, and what its self-signatures say of each.

Anyone who can write a key-cert can append packets to another's key. So a `Certificate` holds only
the signatures that its own primary key has really made.
"""

import hashlib
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from itertools import takewhile
from pathlib import Path

import pysequoia
from pysequoia.packet import HashAlgorithm, Packet, PacketPile, SignatureType, Tag

from irrmirror.textfile import unmarked
from irrmirror.trust import gpg
from irrmirror.trust.packets import (
    SIGNATURE,
    OpenPgpError,
    back_signature_hashes,
    dearmored,
    packets,
    revocation_reason,
)
from irrmirror.trust.packets import Packet as RawPacket
from irrmirror.trust.sequoia import refusals

MAX_CERTIFICATE_BYTES = 1 << 20
WEAK_HASHES = (HashAlgorithm.MD5, HashAlgorithm.SHA1, HashAlgorithm.RipeMD)

_PUBLIC_TAGS = {2, 6, 13, 14, 17}  # signature, key, user ID, subkey, user attribute
_SECRET_TAGS = {5, 7}
_RSA, _DSA, _ECDSA = (1, 2, 3), 17, 19
_NIST_CURVES = tuple(map(bytes.fromhex, ("082a8648ce3d030107", "052b81040022", "052b81040023")))
_REVOCATIONS = (SignatureType.KeyRevocation, SignatureType.SubkeyRevocation)
_BEGINNING_OF_TIME = datetime.min.replace(tzinfo=UTC)
_WEAK_HASH_IDS = (1, 2, 3)  # the same three, as RFC 9580 §9.5 numbers them
_UNKNOWN_PACKET = bytes(RawPacket(60, b""))  # of a type that is for private use
_UNSIGNED_USER_ID = RawPacket(13, b"signatures that do not verify")
_RETIREMENTS = (1, 3)  # "superseded" and "no longer used"
_BINDINGS = (
    SignatureType.GenericCertification,
    SignatureType.PersonaCertification,
    SignatureType.CasualCertification,
    SignatureType.PositiveCertification,
    SignatureType.SubkeyBinding,
)


@dataclass(frozen=True, slots=True)
class Key:
    """A primary key or a subkey, as its newest self-signature has it."""

    fingerprint: str
    key_id: str
    bound: datetime  # when that self-signature was made
    expires: datetime | None
    revoked: datetime | None  # from when on; from the start unless it was only retired
    weakness: str | None
    rare_curve: bool


@dataclass(frozen=True)
class Certificate:
    """An OpenPGP public key with its subkeys, its user IDs and its verified self-signatures."""

    keys: tuple[Key, ...]  # the primary key first
    user_ids: tuple[str, ...]
    binary: bytes = field(repr=False)

    def __reduce__(self) -> tuple[type["Certificate"], tuple[object, ...]]:
        """Pickle it without `parsed`, which cannot pass between processes."""
        return Certificate, (self.keys, self.user_ids, self.binary)

    @cached_property
    def parsed(self) -> pysequoia.Cert:
        """Sequoia's form of it."""
        return pysequoia.Cert.from_bytes(self.binary)

    @cached_property
    def digest(self) -> bytes:
        """A digest of the whole certificate. Unlike the fingerprint, it changes with any packet."""
        return hashlib.sha256(self.binary).digest()

    @property
    def fingerprint(self) -> str:
        return self.keys[0].fingerprint

    @property
    def name(self) -> str:
        """The name of its key-cert, PGPKEY- and eight hex digits (RFC 2726)."""
        return f"PGPKEY-{self.keys[0].key_id[-8:]}"

    @property
    def armor(self) -> str:
        return pysequoia.armor(self.binary, pysequoia.ArmorKind.PublicKey)

    @property
    def is_self_revoked(self) -> bool:
        """Whether it holds a revocation that its own primary key has really made."""
        return self.keys[0].revoked is not None

    @property
    def is_compromised(self) -> bool:
        """Whether it is revoked, and not merely retired."""
        return self.keys[0].revoked == _BEGINNING_OF_TIME

    def merged(self, other: "Certificate") -> "Certificate":
        """Return this key with all that `other`, a copy of the same key, adds.

        If the result would be too large, return this key as it is.
        """
        with refusals():
            both = self.parsed.merge(other.parsed)
        return self if len(bytes(both)) > MAX_CERTIFICATE_BYTES else _certificate(both)

    def key(self, issuer: str) -> Key | None:
        """Return the primary key or subkey with this fingerprint or key ID."""
        return next((key for key in self.keys if issuer in (key.fingerprint, key.key_id)), None)


def read_certificates(data: bytes) -> list[Certificate]:
    """Return every public key in a file or key-cert, armored or binary."""
    if len(data) > MAX_CERTIFICATE_BYTES:
        raise OpenPgpError(f"it is longer than {MAX_CERTIFICATE_BYTES} bytes")
    all_packets = list(packets(dearmored(unmarked(data))))
    if any(packet.tag in _SECRET_TAGS for packet in all_packets):
        raise OpenPgpError("it holds a private key, where only a public key belongs")
    public = b"".join(bytes(packet) for packet in all_packets if packet.tag in _PUBLIC_TAGS)
    with refusals():
        certificates = [_certificate(cert) for cert in pysequoia.Cert.split_bytes(public)]
    if not certificates:
        raise OpenPgpError("it holds no public key")
    return certificates


def read_key_file(path: Path) -> list[Certificate]:
    try:
        with path.open("rb") as file:
            return read_certificates(_as_pasted(file.read(MAX_CERTIFICATE_BYTES + 1)))
    except OSError as error:
        raise OpenPgpError(f"cannot read {path}: {error.strerror}") from None
    except OpenPgpError as error:
        raise OpenPgpError(f"{path} is no usable key: {error}") from None


def _as_pasted(data: bytes) -> bytes:
    """Repair armor copied from a web page, which can have no-break spaces or CR for line ends."""
    if len(data) > MAX_CERTIFICATE_BYTES:
        return data
    text = unmarked(data)
    if b"-----BEGIN" not in text:
        return data
    return text.replace(b"\xc2\xa0", b" ").replace(b"\r", b"\n")


def read_certificate(data: bytes) -> Certificate:
    """Return the one public key of a key-cert. Small ones are cached."""
    return _cached_certificate(data) if len(data) < 16 << 10 else _only_certificate(data)


def with_revocation(certificate: Certificate, data: bytes) -> Certificate:
    """Return the key with its revocation added, or raise if `data` does not revoke it.

    `data` is a revocation certificate, or the whole key with one in it.
    """
    # GnuPG puts a colon before the armor of those that it saves, against an import by mistake.
    all_packets = packets(dearmored(unmarked(data).replace(b":-----BEGIN", b"-----BEGIN")))
    signatures = b"".join(bytes(packet) for packet in all_packets if packet.tag == SIGNATURE)
    revoked = _only_certificate(certificate.binary + signatures)
    if not revoked.is_self_revoked:
        raise OpenPgpError(f"that is no revocation of the key {certificate.fingerprint}")
    return revoked


def _only_certificate(data: bytes) -> Certificate:
    certificate, *others = read_certificates(data)
    if others:
        raise OpenPgpError("it holds more than one public key")
    return certificate


_cached_certificate = lru_cache(maxsize=2048)(_only_certificate)


def _certificate(cert: pysequoia.Cert) -> Certificate:
    genuine = _genuine_packets(cert)
    groups: list[tuple[Packet, list[Packet]]] = []
    user_ids = []
    for packet in genuine:
        if packet.tag in (Tag.PublicKey, Tag.PublicSubkey):
            groups.append((packet, []))
        elif packet.tag == Tag.UserID:
            user_ids.append(packet.body.decode("utf-8", "replace"))
        elif packet.tag == Tag.Signature:
            groups[-1][1].append(packet)
    keys = [_key(*group) for group in groups]
    if not keys or keys[0] is None:
        raise OpenPgpError("its key is of an unknown version or has no self-signature")
    binary = b"".join(map(bytes, genuine))
    certificate = Certificate(tuple(filter(None, keys)), tuple(user_ids), binary)
    # Fill in `parsed` now, so that it cannot fail later.
    is_unchanged = binary == bytes(cert)
    vars(certificate)["parsed"] = cert if is_unchanged else pysequoia.Cert.from_bytes(binary)
    return certificate


def _genuine_packets(cert: pysequoia.Cert) -> list[Packet]:
    """Return a key's packets, without the signatures that its primary key has not made."""
    verified = list(PacketPile.from_bytes(_verified_by_sequoia(bytes(cert))))
    primary = verified[0]
    if _has_rare_curve(primary):  # then Sequoia can verify none of them
        verified = list(PacketPile.from_bytes(_verified_by_gpg(bytes(cert))))
    return [packet for packet in verified if packet.tag != Tag.Signature or _is_by(packet, primary)]


def _verified_by_sequoia(binary: bytes) -> bytes:
    """Return a key without the self-signatures that Sequoia cannot verify.

    Sequoia writes those last, after packets of unknown types. So we add such a packet, and cut
    there.
    """
    ordered = packets(bytes(pysequoia.Cert.from_bytes(binary + _UNKNOWN_PACKET)))
    return b"".join(map(bytes, takewhile(lambda packet: packet.tag in _PUBLIC_TAGS, ordered)))


def _verified_by_gpg(binary: bytes) -> bytes:
    """Return a key without the self-signatures that gpg cannot verify.

    gpg moves a misplaced self-signature to where it verifies, and leaves the others behind. So we
    put them all after a user ID of our own, and cut there.
    """
    all_packets = list(packets(binary))
    signatures = [packet for packet in all_packets if packet.tag == SIGNATURE]
    components = [packet for packet in all_packets if packet.tag != SIGNATURE]
    misplaced = b"".join(map(bytes, [*components, _UNSIGNED_USER_ID, *signatures]))
    ordered = packets(gpg.repaired(misplaced))
    return b"".join(map(bytes, takewhile(lambda packet: packet != _UNSIGNED_USER_ID, ordered)))


def _is_by(signature: Packet, key: Packet) -> bool:
    if signature.issuer_fingerprint:
        return signature.issuer_fingerprint == key.fingerprint
    return signature.issuer_key_id == key.key_id


def _key(packet: Packet, signatures: list[Packet]) -> Key | None:
    """Describe a key or subkey by its self-signatures. Return None if none of them binds it."""
    created = packet.key_created
    direct = [
        signature for signature in signatures if signature.signature_type == SignatureType.DirectKey
    ]
    bindings = [
        signature for signature in signatures if signature.signature_type in _BINDINGS
    ] or direct
    if created is None or not bindings:
        return None

    def made(signature: Packet) -> datetime:
        return signature.signature_created or created

    revocations = [
        made(revocation)
        if revocation_reason(revocation.body) in _RETIREMENTS
        else _BEGINNING_OF_TIME
        for revocation in signatures
        if revocation.signature_type in _REVOCATIONS
    ]
    newest = max(bindings, key=made)
    lifetime = newest.key_validity_period or max(direct or [newest], key=made).key_validity_period
    return Key(
        fingerprint=str(packet.fingerprint).upper(),
        key_id=str(packet.key_id).upper(),
        bound=made(newest),
        expires=created + lifetime if lifetime else None,
        revoked=min(revocations, default=None),
        weakness=_weakness(packet, newest),
        rare_curve=_has_rare_curve(packet),
    )


def _algorithm_and_material(key: Packet) -> tuple[int, bytes]:
    version, algorithm = key.body[0], key.body[5]
    material_start = 6 if version == 4 else 10
    return algorithm, key.body[material_start:]


def _has_rare_curve(key: Packet) -> bool:
    algorithm, material = _algorithm_and_material(key)
    return algorithm == _ECDSA and not material.startswith(_NIST_CURVES)


def _weakness(key: Packet, binding: Packet) -> str | None:
    """Return what makes a key weak, in words for a message, or None."""
    algorithm, material = _algorithm_and_material(key)
    if algorithm == _DSA:
        return "DSA"
    if algorithm in _RSA:
        bits = int.from_bytes(material[:2])
        if bits < 2048:
            return f"RSA of {bits} bits"
    if binding.hash_algorithm in WEAK_HASHES:
        return "a self-signature with SHA-1 or older"
    # GnuPG accepts such a subkey and Sequoia does not, so it is settled before either is asked.
    hashes = back_signature_hashes(binding.body)
    if hashes and hashes.issubset(_WEAK_HASH_IDS):
        return "a back-signature with SHA-1 or older"
    return None
