"""The inside of a transaction: the submitted text (§7.1) and what its repository added (§7.3)."""

from collections import deque
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject, list_items
from irrmirror.rpsl.paragraphs import spans, without_banner
from irrmirror.rpsl.times import parse_timestamp
from irrmirror.wire import values

MAX_SIGNATURES = 32
MAX_DEPENDENCIES = 64
PASSWORD_CLAIM = "clear-text-passwd"

_META_OBJECTS = frozenset(
    (
        "timestamp",
        "signature",
        "auth-dependency",
        "override-objects",
        "transaction-label",
        "repository-signature",
    )
)


@dataclass(frozen=True, slots=True)
class Dependency:
    """An `auth-dependency`: the state of another repository that a transaction relies on."""

    source: str
    sequence: int
    timestamp: datetime


@dataclass(frozen=True)
class Body:
    """The parts of a transaction between its label and its repository signatures."""

    objects: tuple[RpslObject, ...]
    timestamp: datetime | None
    signed_text: bytes  # the objects and the timestamp
    blank_line: bytes  # the one after them, which some submitters sign too
    signatures: tuple[RpslObject, ...]
    dependencies: tuple[Dependency, ...]
    overrides: tuple[RpslObject, ...]

    @cached_property
    def pgp_signatures(self) -> list[bytes]:
        """The ASCII armor of each OpenPGP signature that the submitter has added."""
        return list(filter(_is_armor, (meta.block("signature") for meta in self.signatures)))

    @property
    def password_claims(self) -> list[str]:
        """The maintainers whose password the repository says it has seen (§7.6)."""
        if len(self.pgp_signatures) == len(self.signatures):
            return []
        claims = (_first_words(meta) for meta in self.signatures if not is_pgp(meta))
        return [name for words in claims if _is_password_claim(words) for name in words[1:]]


def is_pgp(signature: RpslObject) -> bool:
    """Return whether a `signature` meta-object holds an OpenPGP signature."""
    return _is_armor(signature.block("signature"))


def _is_armor(block: bytes) -> bool:
    return block.lstrip().startswith(b"-----BEGIN PGP ")


def _first_words(signature: RpslObject) -> list[str]:
    return list_items(signature.values("signature")[0])


def is_password(signature: RpslObject) -> bool:
    """Return whether a `signature` meta-object can only be a password in the clear."""
    return not is_pgp(signature) and not _is_password_claim(_first_words(signature))


def _is_password_claim(words: list[str]) -> bool:
    return len(words) > 1 and words[0].lower() == PASSWORD_CLAIM


class _Part(NamedTuple):
    """An object or meta-object, and its offsets in the body."""

    obj: RpslObject
    start: int
    end: int


def read_body(text: bytes) -> Body:
    """Split a transaction's body into its parts, in the one order that RFC 2769 allows."""
    paragraphs = [(without_banner(text[start:end]), start, end) for start, end in spans(text)]
    parts = deque(
        _Part(RpslObject(content), start, end) for content, start, end in paragraphs if content
    )

    def take(kind: str | None, most: int | None = None) -> list[_Part]:
        taken = []
        while parts and _kind(parts[0].obj) == kind:
            taken.append(parts.popleft())
        if most is not None and len(taken) > most:
            raise RpslError(f"it has {len(taken)} {kind} meta-objects; the limit is {most}")
        return taken

    objects, timestamps = take(None), take("timestamp", 1)
    signatures = take("signature", MAX_SIGNATURES)
    dependencies = [_dependency(part.obj) for part in take("auth-dependency", MAX_DEPENDENCIES)]
    overrides = take(None) if take("override-objects", 1) else []
    if parts:
        raise RpslError(f"{parts[0].obj.class_name or 'a line of text'} is out of place in it")
    if len({dependency.source for dependency in dependencies}) < len(dependencies):
        raise RpslError("it names one repository in two auth-dependency meta-objects")

    signed = objects + timestamps
    start, end = (paragraphs[0][1], signed[-1].end) if signed else (0, 0)
    return Body(
        objects=tuple(part.obj for part in objects),
        timestamp=parse_timestamp(timestamps[0].obj.require("timestamp")) if timestamps else None,
        signed_text=text[start:end],
        blank_line=text[end : signatures[0].start] if signatures else b"",
        signatures=tuple(part.obj for part in signatures),
        dependencies=tuple(dependencies),
        overrides=tuple(part.obj for part in overrides),
    )


def _kind(obj: RpslObject) -> str | None:
    """Return the class of a meta-object, or None for an ordinary object."""
    return obj.class_name if obj.class_name in _META_OBJECTS else None


def _dependency(meta: RpslObject) -> Dependency:
    timestamp = parse_timestamp(meta.require("timestamp"))
    return Dependency(values.repository_name(meta), values.integer(meta, "sequence"), timestamp)
