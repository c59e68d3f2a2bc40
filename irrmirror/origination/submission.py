"""A submitted text with its passwords taken out, and what can become of it."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

from irrmirror.errors import IrrmirrorError
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject, block
from irrmirror.rpsl.paragraphs import spans, without_banner
from irrmirror.rpsl.versions import Name
from irrmirror.wire.body import PASSWORD_CLAIM, Body, is_password, is_pgp, read_body
from irrmirror.wire.envelope import has_lone_cr, text_digest

MAX_PASSWORDS = 8
MAX_PASSWORD_BYTES = 1024
_ARMOR_END = re.compile(rb"-----END PGP (?:SIGNATURE|MESSAGE)-----")
_COMMENT_LINE = re.compile(rb"\n#.*")
_LIKE_A_PASSWORD = re.compile(r"(?i)(passw\w*\s*:).*")


class RefusalError(IrrmirrorError):
    """The repository will not take this submission."""


@dataclass(frozen=True, slots=True)
class Accepted:
    operations: tuple[str, ...]
    sequence: int | None  # None for private objects, and for a dry run
    notes: tuple[str, ...] = ()  # always shown
    details: tuple[str, ...] = ()  # shown on request


@dataclass(frozen=True, slots=True)
class Rejected:
    reason: str
    details: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Held:
    awaited: str
    reason: str


Result = Accepted | Rejected | Held


@dataclass(frozen=True, slots=True)
class Separated:
    text: bytes
    passwords: list[bytes] = field(repr=False)
    password_was_inside: bool  # where a PGP signature would have covered it


@dataclass(eq=False)
class Submission:
    raw: bytes = field(repr=False)
    received_at: datetime
    client: str = ""
    lane: object = None  # submissions in one lane are decided in order
    dry_run: bool = False
    # What has been learned so far. It can take several turns at the originator.
    proofs: set[str] = field(default_factory=set)
    mismatches: dict[str, str] = field(default_factory=dict)
    missed: list[Name] = field(default_factory=list)
    comparisons: int = 0
    is_held: bool = False
    attempt: tuple[bytes, Accepted] | None = None  # whose commit may or may not have gone through

    @cached_property
    def separated(self) -> Separated:
        return separate_passwords(self.raw)

    @cached_property
    def body(self) -> Body:
        try:
            body = read_body(self.separated.text)
        except RpslError as error:
            raise RefusalError(f"the submission cannot be read: {error}") from None
        if not body.objects:
            raise RefusalError("it holds no object")
        if body.timestamp is None:
            raise RefusalError("it has no timestamp meta-object after its objects")
        if body.dependencies or body.overrides:
            raise RefusalError("only the repository adds auth-dependency and override-objects")
        if body.password_claims:
            raise RefusalError(f"only the repository writes {PASSWORD_CLAIM}; send the password")
        if not (body.signatures or self.separated.passwords or self.is_held):
            raise RefusalError("it has no signature meta-object and no password")
        return body

    @cached_property
    def digest(self) -> bytes:
        return text_digest(self.body.signed_text)


def redacted(reason: str) -> str:
    """For the log. A reason can quote a line in which a password has gone astray."""
    return _LIKE_A_PASSWORD.sub(r"\1 ...", reason)


def _password(raw: bytes) -> bytes:
    return block(_COMMENT_LINE.sub(b"", raw)).strip()


def separate_passwords(raw: bytes) -> Separated:
    """Take out `signature: <password>` and `password:`, and leave every other byte as it is."""
    if b"\0" in raw or has_lone_cr(raw):
        raise RefusalError("it holds a NUL or a carriage return that ends no line")
    kept = []
    passwords: list[bytes] = []
    inside = past_timestamp = False
    found = list(spans(raw))
    for (start, end), (following, _) in zip(found, [*found[1:], (len(raw), 0)], strict=False):
        text, before = raw[start:end], len(passwords)
        if b"password" in text.lower():
            attributes = list(RpslObject(text).attributes())
            passwords += [_password(each.raw) for each in attributes if each.name == "password"]
            if len(passwords) > before:
                text = b"".join(
                    e.text.removesuffix(b"\n") + b"\n" for e in attributes if e.name != "password"
                )
        obj = RpslObject(without_banner(text))
        if obj.class_name == "signature" and is_password(obj):
            passwords += [_password(value) for value in obj.raw["signature"]]
            text = b""
        elif obj.class_name == "signature" and is_pgp(obj) and len(obj.raw["signature"]) > 1:
            raise RefusalError("each signature needs a paragraph of its own")
        elif obj.class_name == "signature" and b"".join(_ARMOR_END.split(text)[1:]).strip():
            raise RefusalError("text follows the end of a signature, and it would be published")
        elif obj.class_name == "timestamp" and len(obj.raw) > 1:
            raise RefusalError("timestamp needs a paragraph of its own")
        elif "signature" in obj and obj.class_name not in ("signature", "irt"):
            raise RefusalError("a blank line has to come before signature")
        inside |= len(passwords) > before and not past_timestamp
        past_timestamp |= obj.class_name == "timestamp"
        if text:
            kept.append(text + raw[end:following])
    passwords = list(dict.fromkeys(passwords))
    if len(passwords) > MAX_PASSWORDS or any(len(each) > MAX_PASSWORD_BYTES for each in passwords):
        raise RefusalError(
            f"the limit is {MAX_PASSWORDS} passwords, of {MAX_PASSWORD_BYTES} bytes each"
        )
    return Separated(b"".join(kept), passwords, inside)
