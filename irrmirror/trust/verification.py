"""One verdict on a signature, whichever engine does the arithmetic and whatever today's date."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import Flag, auto
from itertools import tee
from pathlib import Path

from irrmirror.trust import gpg, sequoia
from irrmirror.trust.certificates import Certificate, Key
from irrmirror.trust.packets import OpenPgpError
from irrmirror.trust.precomputed import Precomputed
from irrmirror.trust.signatures import Signature
from irrmirror.wire.envelope import has_lone_cr

_UNHASHED_BY_GPG = re.compile(rb"\0\r?\n|\r\r\n")
MOST_AHEAD_OF_CLOCK = timedelta(minutes=5)  # a transaction that is dated later has to wait
# Sequoia refuses a signature that is dated half an hour ahead of the clock. One that is at most
# this far ahead of its transaction is therefore never too early for it.
_NEAR_FUTURE = timedelta(minutes=10)


class Engine(Flag):
    """Who is asked about a signature. With both, it is enough that one accepts it."""

    SEQUOIA = auto()
    GPG = auto()


@dataclass(frozen=True, slots=True)
class Verified:
    """The result that this certificate has made a good signature."""

    certificate: Certificate


@dataclass(frozen=True, slots=True)
class Unverified:
    """The result that no good signature was found, with the reason."""

    reason: str
    by_these_keys: bool = True  # False if no signature even names one of the keys


@dataclass(frozen=True, slots=True)
class Verifier:
    """Judges keys as they were `at` some moment, which is a transaction's and never the present."""

    at: datetime
    allow_weak: bool = False
    precomputed: Precomputed = field(default_factory=Precomputed, compare=False)

    @property
    def _is_provisional(self) -> bool:
        """Whether `at` is still too far ahead of the clock for a final verdict.

        Such a transaction is held, and verified again later.
        """
        return self.at > datetime.now(UTC) + MOST_AHEAD_OF_CLOCK

    def verify_armor(
        self, armor: bytes, certificates: Sequence[Certificate], texts: Sequence[bytes | Path]
    ) -> Verified | Unverified:
        """Parse and verify armored signatures. Unreadable ones give `Unverified`."""
        size = max(len(text) if isinstance(text, bytes) else 0 for text in texts)
        try:
            return self.verify(self.precomputed.read_signatures(armor, size), certificates, texts)
        except OpenPgpError as error:
            return Unverified(f"the signature cannot be read: {error}")

    def verify(
        self,
        signatures: Sequence[Signature],
        certificates: Sequence[Certificate],
        texts: Iterable[bytes | Path],
    ) -> Verified | Unverified:
        """Has one of `certificates` made one of `signatures` over one of `texts`?

        Only the first signature in the name of each key is tried, which bounds a forger's effect.
        """
        refusal = None
        for certificate in certificates:
            by_key = {
                certificate.key(signature.issuer): signature for signature in reversed(signatures)
            }
            for key, signature in by_key.items():
                if key:
                    texts, copy = tee(texts)
                    refusal = self._refusal(signature, certificate, key, copy)
                    if refusal is None:
                        return Verified(certificate)
        if refusal:
            return Unverified(refusal)
        issuers = ", ".join(signature.issuer for signature in signatures[:3])
        return Unverified(f"it is signed by another key ({issuers})", by_these_keys=False)

    def _refusal(
        self,
        signature: Signature,
        certificate: Certificate,
        key: Key,
        texts: Iterable[bytes | Path],
    ) -> str | None:
        """Return why this key's signature does not count, or None if it is good."""
        chain = (certificate.keys[0], key)
        for link in chain:
            if link.revoked and link.revoked <= max(self.at, signature.created):
                return f"key {link.fingerprint} is revoked"
            if link.expires and link.expires <= max(self.at, signature.created):
                return f"key {link.fingerprint} had expired on {link.expires:%Y-%m-%d %H:%M} UTC"
        if signature.expires and signature.expires <= self.at:
            return f"the signature had expired on {signature.expires:%Y-%m-%d %H:%M} UTC"
        weakness = "a hash of SHA-1 or older" if signature.weak_hash else None
        weakness = key.weakness or chain[0].weakness or weakness
        if weakness and not self.allow_weak:
            return f"key {key.fingerprint} uses {weakness}, and allow_weak_keys is off"
        if signature.expires and not signature.is_known_to_gpg:
            return "a signature of its kind that expires cannot be checked at all times alike"
        engines = self._engines(signature, chain, is_weak=bool(weakness))
        for text in texts:
            form = signature.signed_form(text) if isinstance(text, bytes) else text
            if self._verifies(signature, certificate, form, engines):
                return None
        return f"the signature of key {key.fingerprint} does not match the text"

    def _engines(self, signature: Signature, chain: tuple[Key, Key], is_weak: bool) -> Engine:
        """Return the engines that are to check a signature.

        The choice depends on the signature, its key and the transaction's time. A final verdict
        never depends on the clock.
        """
        if signature.expires:  # Sequoia would judge that by today's date
            return Engine.GPG
        if not signature.is_known_to_gpg:
            if signature.created > datetime.now(UTC) + _NEAR_FUTURE:
                raise gpg.GnupgError("gpg cannot check a signature of its kind ahead of its date")
            return Engine.SEQUOIA
        sequoia_may_refuse = (
            is_weak
            or self._is_provisional
            or signature.created > self.at + _NEAR_FUTURE
            or any(link.rare_curve or signature.created < link.bound for link in chain)
        )
        return Engine.SEQUOIA | Engine.GPG if sequoia_may_refuse else Engine.SEQUOIA

    def _verifies(
        self, signature: Signature, certificate: Certificate, text: bytes | Path, engines: Engine
    ) -> bool:
        # In text mode Sequoia takes a lone CR for a line end, so it cannot tell one from an LF.
        # gpg can, but it leaves CRs and NULs at the end of a line out of the hash.
        if signature.text_mode and any(map(has_lone_cr, _pieces(text))):
            is_gzip = next(_pieces(text)).startswith(b"\x1f\x8b")  # then its checksum would tell
            if not is_gzip and any(map(_UNHASHED_BY_GPG.search, _pieces(text))):
                return False
        elif Engine.SEQUOIA in engines and self._sequoia_verifies(signature, certificate, text):
            return True
        elif Engine.GPG not in engines:
            return False
        signed_at = int(signature.created.timestamp())
        return gpg.verifies(certificate.binary, signature.packet, text, signed_at)

    def _sequoia_verifies(
        self, signature: Signature, certificate: Certificate, text: bytes | Path
    ) -> bool:
        if isinstance(text, bytes) and self.precomputed.has_match(certificate, signature, text):
            return True
        return sequoia.verifies(certificate.parsed, signature.parsed, text)


def _pieces(text: bytes | Path) -> Iterator[bytes]:
    """Yield the text in pieces of bounded size that keep a line's end together."""
    if isinstance(text, bytes):
        yield text
        return
    with text.open("rb") as file:
        while piece := file.read(1 << 20) + file.readline(17 << 20):
            yield piece
