"""The outside of a redistributed text (§7.3): its label and its repository signatures."""

import hashlib
import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity, claimed_integrity
from irrmirror.rpsl.objects import RpslObject, block
from irrmirror.rpsl.paragraphs import spans
from irrmirror.rpsl.times import parse_timestamp
from irrmirror.wire import values
from irrmirror.wire.values import (
    MAX_COUNTERSIGNATURE_BYTES,
    MAX_META_OBJECT_BYTES,
    MAX_TRANSACTION_BYTES,
)

_FIRST_SIGNATURE = re.compile(rb"\n[ \t]*\r?\n(?=repository-signature:)", re.IGNORECASE)
_CLAIMED_SOURCE = re.compile(rb"\s*transaction-label:\s*([\w-]+)", re.IGNORECASE)
_LONE_CR = re.compile(rb"\r(?!\n)")
_SIGNATURE_LINE = re.compile(rb"\nsignature:", re.IGNORECASE)
_NEXT_ATTRIBUTE = re.compile(rb"\n(?=[^ \t+])")


@dataclass(frozen=True, slots=True)
class Label:
    """A `transaction-label`: a transaction's repository, sequence number and time."""

    source: str
    sequence: int
    timestamp: datetime
    integrity: Integrity = Integrity.AUTHORIZED

    def __str__(self) -> str:
        return f"{self.source} {self.sequence}"


@dataclass(frozen=True, slots=True)
class RepositorySignature:
    """A `repository-signature` meta-object, with its offsets in the transaction's text."""

    repository: str
    integrity: Integrity | None
    armor: bytes  # empty if the meta-object has no `signature`
    start: int
    signed_end: int  # where its `signature:` line begins
    end: int


@dataclass(frozen=True)
class Envelope:
    """A transaction whose label and repository signatures are parsed, but not yet verified."""

    text: bytes
    label: Label
    body_start: int
    origin: RepositorySignature
    countersignatures: tuple[RepositorySignature, ...]

    @property
    def body(self) -> bytes:
        """The text between the label and the origin's signature."""
        body = self.text[self.body_start : self.origin.start]
        # A clear-signed text does not fix blanks at line ends, so a relay could vary them.
        return without_trailing_blanks(body) if is_clear_signed(self.origin.armor) else body

    @property
    def claimed_integrity(self) -> Integrity:
        """The integrity that the origin states by its signature, or else in the label (§7.3)."""
        return self.origin.integrity or self.label.integrity

    @cached_property
    def digest(self) -> bytes:
        """A digest that is equal for every copy of a transaction, whoever has countersigned it."""
        return text_digest(self.signed_by(self.origin))

    def signed_by(self, signature: RepositorySignature) -> bytes:
        """Return the text that a signature covers: all that comes before its `signature:` line."""
        return self.text[: signature.signed_end]

    def countersigned_texts(self, signature: RepositorySignature) -> list[bytes]:
        """Return what a countersignature may cover: all before it (§7.3), or less (§7.6)."""
        own = self.text[signature.start : signature.signed_end]
        ends = (signature.start, self.countersignatures[0].start, self.origin.start)
        return [self.text[:end] + own for end in dict.fromkeys(ends)]


def text_digest(text: bytes) -> bytes:
    """Return a SHA-256 digest that ignores the kind of line end, and blanks before a line end.

    OpenPGP's text modes ignore the same.
    """
    if b"\r" in text or b" \n" in text or b"\t\n" in text:
        text = without_trailing_blanks(text)
    return hashlib.sha256(text.rstrip()).digest()


def without_trailing_blanks(text: bytes) -> bytes:
    return b"\n".join([line.rstrip(b" \t\r") for line in text.split(b"\n")])


def is_clear_signed(armor: bytes) -> bool:
    return armor.lstrip().startswith(b"-----BEGIN PGP SIGNED MESSAGE-----")


def has_lone_cr(text: bytes) -> bool:
    return _LONE_CR.search(text) is not None


def read_label(meta: RpslObject) -> Label:
    """Parse a `transaction-label` meta-object, or raise RpslError."""
    if meta.class_name != "transaction-label":
        raise RpslError("it does not begin with a transaction-label")
    return Label(
        values.repository_name(meta),
        values.integer(meta, "sequence"),
        parse_timestamp(meta.require("timestamp")),
        claimed_integrity(meta.values("integrity")),
    )


def claimed_source(text: bytes) -> str:
    """Return the source that a transaction names, even if it cannot be opened, or else "".

    Use it only for counting.
    """
    match = _CLAIMED_SOURCE.match(text, 0, 200)
    return match[1].decode().upper() if match else ""


def open_envelope(text: bytes) -> Envelope:
    """Find a transaction's label and repository signatures, or raise RpslError.

    Only countersignatures may follow the origin's signature. Anything else there is unsigned, and
    is cut off.
    """
    if b"\0" in text or has_lone_cr(text):
        raise RpslError("it holds a NUL or a carriage return that ends no line")
    text = text.lstrip(b"\r\n")
    _, label_end = next(spans(text[:MAX_META_OBJECT_BYTES]), (0, 0))
    label = read_label(RpslObject(text[:label_end]))
    if label_end == MAX_META_OBJECT_BYTES or label.sequence == 0:
        raise RpslError("its label is too long, or has sequence number 0")
    first = _FIRST_SIGNATURE.search(text)
    if first is None:
        raise RpslError("it has no repository-signature")
    origin, *others = _read_signatures(text, first.end())
    if origin.end > MAX_TRANSACTION_BYTES:
        raise RpslError(f"it is longer than {MAX_TRANSACTION_BYTES} bytes")
    end = (others[-1] if others else origin).end
    if text[end : end + 5].strip() or len(text) > end + 4:
        text = text[:end]
    return Envelope(text, label, label_end, origin, tuple(others))


def _read_signatures(text: bytes, offset: int) -> list[RepositorySignature]:
    """Return the origin's signature at `offset`, and the countersignatures that follow it.

    The list ends at the size limit, or at the first text that is not a countersignature.
    """
    signatures: list[RepositorySignature] = []
    for start, end in spans(text[offset:]):
        if signatures and offset + end - signatures[0].end > MAX_COUNTERSIGNATURE_BYTES:
            break
        try:
            signatures.append(_read_signature(text, offset + start, offset + end))
        except RpslError:
            if not signatures:
                raise
            break
        if signatures[-1].end < offset + end:
            break
    return signatures


def _read_signature(text: bytes, start: int, end: int) -> RepositorySignature:
    armor, signed_end = b"", end
    if line := _SIGNATURE_LINE.search(text, start, end):
        signed_end = line.start() + 1
        if unsigned := _NEXT_ATTRIBUTE.search(text, line.end(), end):
            end = unsigned.end()
        armor = text[line.end() : end]
    if signed_end - start > MAX_META_OBJECT_BYTES:
        raise RpslError("its repository-signature is too long")
    meta = RpslObject(text[start:signed_end])
    if meta.class_name != "repository-signature":
        raise RpslError("this is no repository-signature")
    integrity = claimed_integrity(meta.values("integrity")) if "integrity" in meta else None
    name = values.repository_name(meta)
    return RepositorySignature(name, integrity, block(armor), start, signed_end, end)
