"""From a file of objects to a submitted text: timestamped, signed, and with its passwords last."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

from irrmirror.errors import IrrmirrorError
from irrmirror.origination.submission import separate_passwords
from irrmirror.rpsl.keys import upper
from irrmirror.rpsl.times import format_timestamp
from irrmirror.textfile import unmarked
from irrmirror.wire.body import read_body
from irrmirror.wire.values import REPOSITORY_NAME
from irrmirror.wire.writers import meta_object, signature_attribute

_TIMESTAMP = re.compile(rb"(?im)^timestamp:")
_ADDED_BY_WHOIS = re.compile(rb"(?im)^rpki-ov-state:.*\n|\AA[0-9]+\n|^C\n\Z")


@dataclass(frozen=True, slots=True, repr=False)
class Draft:
    """A submission that is being prepared, and can still take more signatures."""

    source: str
    signed_text: bytes
    signatures: tuple[bytes, ...]
    passwords: tuple[bytes, ...]

    def signed(self, armor: bytes) -> "Draft":
        """Return a copy with this armored signature added."""
        return replace(self, signatures=(*self.signatures, signature_attribute(armor)))

    @property
    def text(self) -> bytes:
        """The text to submit: the objects and timestamp, then signatures, then passwords."""
        passwords = (b"signature: %s\n" % password for password in self.passwords)
        return b"\n".join((self.signed_text, *self.signatures, *passwords))


def read_draft(data: bytes, now: datetime) -> Draft:
    """Read a file of objects as a draft, and give it the timestamp `now` if it has none.

    A text that has a timestamp keeps it, and its signatures, so that another can be added.
    """
    text = _unindented(unmarked(data).replace(b"\r\n", b"\n").rstrip() + b"\n")
    # A text with a timestamp may be signed already, so nothing is removed from it.
    if not _TIMESTAMP.search(text):
        text = _ADDED_BY_WHOIS.sub(b"", text)
    separated = separate_passwords(text)
    body = read_body(separated.text)
    if not body.objects:
        raise IrrmirrorError("it holds no object")
    sources = {upper(name) for obj in body.objects for name in obj.values("source")}
    if len(sources) != 1 or not REPOSITORY_NAME.fullmatch(source := min(sources)):
        raise IrrmirrorError("its objects have to name one repository in their source attribute")
    signed_text = body.signed_text
    if body.timestamp is None:
        if body.signatures:
            raise IrrmirrorError("it is signed, but has no timestamp for the signature to cover")
        signed_text += b"\n" + meta_object(("timestamp", format_timestamp(now)))
    return Draft(
        source,
        signed_text,
        tuple(signature.text for signature in body.signatures),
        tuple(separated.passwords),
    )


def _unindented(text: bytes) -> bytes:
    """Take off the margin that all lines have, as text copied from a manual or a mail does."""
    lines = text.split(b"\n")
    filled = [line for line in lines if line.strip()]
    margin = filled[0].removesuffix(filled[0].lstrip(b" \t")) if filled else b""
    if not margin or not all(line.startswith(margin) for line in filled):
        return text
    return b"\n".join(line.removeprefix(margin) if line.strip() else b"" for line in lines)
