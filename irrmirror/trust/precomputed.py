"""Keeps what another process has parsed and verified ahead, so that we need not repeat it.

Each result is filed under all the bytes that it was computed from. So it cannot be applied to
another text, or to another version of a key. Whether a key is trusted, revoked or expired is not
kept here: `verification` decides that each time. What is missing is computed on the spot.
"""

import hashlib
from collections import OrderedDict
from dataclasses import dataclass, field

from irrmirror.trust.certificates import Certificate, read_certificate
from irrmirror.trust.signatures import Signature, read_signatures

MOST_SIGNATURES = 4000  # the oldest are forgotten first; this is enough for four batches


@dataclass
class Results:
    """Some results, on their way from the process that has computed them."""

    # By the arguments of `read_signatures`.
    signatures: dict[tuple[bytes, int], list[Signature]] = field(default_factory=dict)
    certificates: dict[bytes, Certificate] = field(default_factory=dict)  # by a key-cert's armor
    matches: list[bytes] = field(default_factory=list)  # see `match_digest`


def match_digest(certificate: Certificate, signature: Signature, text: bytes) -> bytes:
    """Return a digest that stands for this key, this signature and this text together."""
    # The first part has a fixed length, and a packet begins with its own.
    return hashlib.sha256(certificate.digest + signature.packet + text).digest()


class Precomputed:
    """The latest results. One thread may add to them while others read."""

    def __init__(self) -> None:
        self._signatures: OrderedDict[tuple[bytes, int], list[Signature]] = OrderedDict()
        self._matches: OrderedDict[bytes, None] = OrderedDict()
        self._certificates: dict[bytes, Certificate] = {}

    def add(self, results: Results) -> None:
        """Keep these results. Certificates stay until `clear`, so the caller has to limit them."""
        self._certificates.update(results.certificates)
        self._signatures.update(results.signatures)
        self._matches.update(dict.fromkeys(results.matches))
        for table in (self._signatures, self._matches):
            while len(table) > MOST_SIGNATURES:
                table.popitem(last=False)

    def clear(self) -> None:
        for table in (self._signatures, self._matches, self._certificates):
            table.clear()

    def read_signatures(self, data: bytes, text_size: int) -> list[Signature]:
        """Return the signatures in armored or binary data, or raise OpenPgpError."""
        return self._signatures.get((data, text_size)) or read_signatures(data, text_size)

    def read_certificate(self, data: bytes) -> Certificate:
        """Return the one public key of a key-cert, or raise OpenPgpError."""
        return self._certificates.get(data) or read_certificate(data)

    def has_match(self, certificate: Certificate, signature: Signature, text: bytes) -> bool:
        """Return whether Sequoia is known to accept this key's signature over this text.

        Its refusals are not kept, because they can depend on the clock.
        """
        return bool(self._matches) and match_digest(certificate, signature, text) in self._matches
