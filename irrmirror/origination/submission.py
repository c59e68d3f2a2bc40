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
    """The result of a submission whose changes are made, or in a dry run would be."""

    operations: tuple[str, ...]
    sequence: int | None  # None for private objects, and for a dry run
    notes: tuple[str, ...] = ()  # always shown
    details: tuple[str, ...] = ()  # shown on request


@dataclass(frozen=True, slots=True)
class Rejected:
    """The result of a submission that is refused, and changes nothing."""

    reason: str
    details: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Held:
    """The result for now of a submission that has to wait, as for an expired dependency."""

    awaited: str  # the name of the repository that it waits for
    reason: str


Result = Accepted | Rejected | Held


@dataclass(frozen=True, slots=True)
class Separated:
    """A submitted text without its passwords, and those passwords."""

    text: bytes
    passwords: list[bytes] = field(repr=False)
    password_was_inside: bool  # where a PGP signature would have covered it


@dataclass(eq=False)
class Submission:
    """A submitted text as it arrived, and what the repository has learned about it since."""

    raw: bytes = field(repr=False)
    received_at: datetime
    client: str = ""
    lane: object = None  # submissions in one lane are decided in order
    dry_run: bool = False
    # What has been learned so far. It can take several turns at the originator.
    proofs: set[str] = field(default_factory=set)  # one for each hash that a password matched
    mismatches: dict[str, str] = field(default_factory=dict)  # why other hashes were not matched
    missed: list[Name] = field(default_factory=list)  # maintainers charged with a wrong guess
    comparisons: int = 0  # of a password with a hash
    is_held: bool = False
    # The digest and result of a transaction whose commit may or may not have gone through.
    attempt: tuple[bytes, Accepted] | None = None

    @cached_property
    def separated(self) -> Separated:
        return separate_passwords(self.raw)

    @cached_property
    def body(self) -> Body:
        """The parsed text, without passwords. Raises `RefusalError` if it is malformed."""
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
        """The digest of the signed text, by which a replay is recognized."""
        return text_digest(self.body.signed_text)


def redacted(reason: str) -> str:
    """Return a reason for refusal in a form that is safe to log.

    A reason can quote a line in which a password was put by mistake.
    """
    return _LIKE_A_PASSWORD.sub(r"\1 ...", reason)


def _password(raw: bytes) -> bytes:
    return block(_COMMENT_LINE.sub(b"", raw)).strip()


def separate_passwords(raw: bytes) -> Separated:
    """Take out `signature: <password>` and `password:`, and leave every other byte as it is."""
    if b"\0" in raw or has_lone_cr(raw):
        raise RefusalError("it holds a NUL or a carriage return that ends no line")
    kept = []
    passwords: list[bytes] = []
    password_was_inside = past_timestamp = False
    paragraphs = list(spans(raw))
    following = [*paragraphs[1:], (len(raw), 0)]
    for (start, end), (next_start, _) in zip(paragraphs, following, strict=False):
        text, new_passwords = _without_password_attributes(raw[start:end])
        obj = RpslObject(without_banner(text))
        if obj.class_name == "signature" and is_password(obj):
            new_passwords += [_password(value) for value in obj.raw["signature"]]
            text = b""
        else:
            _check_paragraph(obj, text)
        passwords += new_passwords
        if new_passwords and not past_timestamp:
            password_was_inside = True
        if obj.class_name == "timestamp":
            past_timestamp = True
        if text:
            kept.append(text + raw[end:next_start])
    passwords = list(dict.fromkeys(passwords))
    if len(passwords) > MAX_PASSWORDS or any(
        len(password) > MAX_PASSWORD_BYTES for password in passwords
    ):
        raise RefusalError(
            f"the limit is {MAX_PASSWORDS} passwords, of {MAX_PASSWORD_BYTES} bytes each"
        )
    return Separated(b"".join(kept), passwords, password_was_inside)


def _without_password_attributes(text: bytes) -> tuple[bytes, list[bytes]]:
    """Return a paragraph without its `password:` attributes, and the passwords in them."""
    if b"password" not in text.lower():
        return text, []
    attributes = list(RpslObject(text).attributes())
    passwords = [
        _password(attribute.raw) for attribute in attributes if attribute.name == "password"
    ]
    if not passwords:
        return text, []
    others = (attribute for attribute in attributes if attribute.name != "password")
    return b"".join(attribute.text.removesuffix(b"\n") + b"\n" for attribute in others), passwords


def _check_paragraph(obj: RpslObject, text: bytes) -> None:
    """Refuse a signature or a timestamp that shares its paragraph with something else."""
    if obj.class_name == "signature" and is_pgp(obj) and len(obj.raw["signature"]) > 1:
        raise RefusalError("each signature needs a paragraph of its own")
    if obj.class_name == "signature" and b"".join(_ARMOR_END.split(text)[1:]).strip():
        raise RefusalError("text follows the end of a signature, and it would be published")
    if obj.class_name == "timestamp" and len(obj.raw) > 1:
        raise RefusalError("timestamp needs a paragraph of its own")
    if "signature" in obj and obj.class_name not in ("signature", "irt"):
        raise RefusalError("a blank line has to come before signature")
