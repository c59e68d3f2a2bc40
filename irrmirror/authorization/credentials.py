"""What a submitter has shown: signatures, and passwords that the repository vouches for."""

from collections.abc import Iterator
from dataclasses import dataclass

from irrmirror.authorization.findings import Refused
from irrmirror.rpsl.versions import Name
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.packets import OpenPgpError
from irrmirror.trust.signatures import Signature
from irrmirror.trust.verification import Unverified, Verified, Verifier
from irrmirror.wire.body import Body


@dataclass
class Credentials:
    """The signatures and password claims of one submitted text, verified only when asked for."""

    body: Body
    source: str
    verifier: Verifier
    allow_none: bool = False

    def __post_init__(self) -> None:
        self._claims = {Name.parse(name, self.source) for name in self.body.password_claims}
        self._results: dict[bytes, Verified | Unverified] = {}
        self._signatures: list[Signature] = []
        self.unreadable: str | None = None
        read_signatures = self.verifier.precomputed.read_signatures
        for armor in self.body.pgp_signatures:
            try:
                self._signatures += read_signatures(armor, len(self.body.signed_text))
            except OpenPgpError as error:
                self.unreadable = f"a signature cannot be read: {error}"

    @property
    def password_claims(self) -> list[Name]:
        """The maintainers whose password the repository says it has checked."""
        return sorted(self._claims)

    @property
    def issuers(self) -> set[str]:
        """The IDs of the keys that the signatures say they were made with."""
        return {signature.issuer_key_id for signature in self._signatures}

    def claims_password(self, maintainer: Name) -> bool:
        return maintainer in self._claims

    def password_for(self, maintainer: Name, hashes: list[str]) -> str | Refused:
        """Return which of a maintainer's hashes was matched, or a refusal.

        A mirror has only the repository's word, so it takes the first hash.
        """
        return hashes[0] if maintainer in self._claims else Refused("its password was not given")

    @property
    def all_signatures_hold(self) -> bool:
        """Whether every signature has been found good by one of the keys tried so far."""
        good = [
            result.certificate for result in self._results.values() if isinstance(result, Verified)
        ]
        results = (
            self.verifier.verify([signature], good, self._texts()) for signature in self._signatures
        )
        return not self.unreadable and all(isinstance(result, Verified) for result in results)

    def _texts(self) -> Iterator[bytes]:
        """Yield each form of the text that a submitter's signature may cover.

        That is the objects and the timestamp, with or without the blank line after (RFC 2769 §7.1),
        and with either kind of line end. A repository's signature in text mode lets a relay change
        line ends, which must not change the verdict on a submitter's in binary mode.
        """
        for text in (self.body.signed_text, self.body.signed_text + self.body.blank_line):
            yield text
            plain = text.replace(b"\r\n", b"\n")
            yield from {plain, plain.replace(b"\n", b"\r\n")} - {text}

    def signed_by(self, certificate: Certificate) -> Verified | Unverified:
        """Return whether this key has signed the text, or why not. The answer is remembered."""
        if certificate.binary not in self._results:
            result = self.verifier.verify(self._signatures, [certificate], self._texts())
            self._results[certificate.binary] = result
        return self._results[certificate.binary]
