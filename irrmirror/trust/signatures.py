"""Reads signatures. Nothing here says whether one is good."""

from datetime import datetime
from typing import NamedTuple

import pysequoia
from pysequoia.packet import SignatureType

from irrmirror.trust import sequoia
from irrmirror.trust.certificates import WEAK_HASHES
from irrmirror.trust.packets import OpenPgpError, signature_packets
from irrmirror.wire.envelope import is_clear_signed, without_trailing_blanks

_NEW_ALGORITHMS, _NEW_HASHES = (27, 28), (12, 14)  # of RFC 9580, which GnuPG does not implement


class Signature(NamedTuple):
    """A signature that has been parsed, but not yet verified."""

    issuer: str  # a fingerprint, or a key ID in old signatures; only a claim until verified
    created: datetime
    expires: datetime | None
    weak_hash: bool
    text_mode: bool
    clear_signed: bool
    packet: bytes

    @property
    def parsed(self) -> pysequoia.Sig:
        """Sequoia's form of it. It is not kept, since it cannot pass between processes."""
        return pysequoia.Sig.from_bytes(self.packet)

    @property
    def issuer_key_id(self) -> str:
        return self.issuer[:16] if len(self.issuer) == 64 else self.issuer[-16:]

    @property
    def is_known_to_gpg(self) -> bool:
        version, _, algorithm, hash_id = self.packet[6:10]
        return version <= 4 and algorithm not in _NEW_ALGORITHMS and hash_id not in _NEW_HASHES

    def signed_form(self, text: bytes) -> bytes:
        """Return a text as this kind of signature covers it (RFC 9580 §7.2)."""
        return without_trailing_blanks(text).removesuffix(b"\n") if self.clear_signed else text


def read_signatures(data: bytes, text_size: int = 0) -> list[Signature]:
    """Parse the signatures in armored or binary data.

    `text_size` is the size of the signed text, which limits how far a message is unpacked.
    """
    clear_signed = is_clear_signed(data)
    with sequoia.refusals():
        return [_signature(packet, clear_signed) for packet in signature_packets(data, text_size)]


def _signature(packet: bytes, clear_signed: bool) -> Signature:
    parsed = pysequoia.Sig.from_bytes(packet)
    issuer, created = parsed.issuer_fingerprint or parsed.issuer_key_id, parsed.created
    text_mode = parsed.signature_type == SignatureType.Text
    if not (issuer and created and (text_mode or parsed.signature_type == SignatureType.Binary)):
        raise OpenPgpError("it is no dated signature over a document")
    expires = parsed.expiration if parsed.expiration != created else None
    weak_hash = parsed.hash_algorithm in WEAK_HASHES
    return Signature(issuer.upper(), created, expires, weak_hash, text_mode, clear_signed, packet)
