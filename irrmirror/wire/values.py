"""The values that meta-objects share, and the limits on their size."""

import re

from irrmirror.errors import IrrmirrorError, quoted
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject
from irrmirror.wire.events import CommitStatus

MAX_SEQUENCE = 2**64 - 1
MAX_META_OBJECT_BYTES = 8 << 10
MAX_TRANSACTION_BYTES = 16 << 20  # up to the end of the origin's signature
MAX_SUBMISSION_BYTES = 7 << 20  # so that it still fits if every object is overridden
MAX_COUNTERSIGNATURE_BYTES = 256 << 10
MAX_FRAME_BYTES = 17 << 20  # leaves room to countersign, so what one node takes the next does too

REPOSITORY_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,62}")
_INTEGER = re.compile(r"[0-9]{1,20}")


class FramingError(IrrmirrorError):
    """The stream cannot be followed any further."""


def repository_name(meta: RpslObject) -> str:
    """Return the repository that a meta-object names in its first attribute, in upper case."""
    name = meta.require(meta.class_name)
    if not REPOSITORY_NAME.fullmatch(name):
        raise RpslError(f"{quoted(name)} is not the name of a repository")
    return name.upper()


def integer(meta: RpslObject, attribute: str) -> int:
    """Return an attribute's value as an unsigned 64-bit number, or raise RpslError."""
    text = meta.require(attribute)
    if not _INTEGER.fullmatch(text) or int(text) > MAX_SEQUENCE:
        raise RpslError(f"{attribute} {quoted(text)} is not an unsigned 64-bit number")
    return int(text)


def commit_status(meta: RpslObject) -> tuple[CommitStatus, str]:
    """Return the keyword of a `commit-status`, and the text after it."""
    keyword, _, text = meta.require("commit-status").partition(" ")
    match keyword.lower():
        case "succeeded" | "commit":  # the second is what the example in A.1 says
            return "succeeded", text
        case "held":
            return "held", text
        case "error":
            return "error", text
    raise RpslError(f"commit-status {quoted(keyword)} is not succeeded, error or held")
