"""The submission protocol of §7.1, both ways."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.times import format_timestamp
from irrmirror.wire import values
from irrmirror.wire.events import CommitStatus
from irrmirror.wire.framing import MetaObjectDecoder
from irrmirror.wire.values import MAX_SUBMISSION_BYTES, REPOSITORY_NAME, FramingError
from irrmirror.wire.writers import free_text, meta_object, signature_attribute, status_value

# A dry run has a name of its own. As an attribute, a server that did not know it would ignore it.
_SUBMIT, _CHECK = "transaction-submit", "transaction-check"
_DELIMITER = re.compile(
    rb"^transaction-(?:submit|check)-(?:begin|end):", re.MULTILINE | re.IGNORECASE
)
_LONGEST_DELIMITER = 32
_IDENTITY = re.compile(rf"({REPOSITORY_NAME.pattern}) ([!-~]{{1,100}})")
_CONFIRM_TYPES = ("none", "legacy", "normal", "commit")


@dataclass(frozen=True, slots=True)
class Submit:
    """One submission: its text, and the options in its `transaction-submit-begin`."""

    source: str
    identifier: str
    text: bytes = b""
    confirm: str = "normal"
    verbose: bool = False
    signed: bool = False  # whether the confirmation is to be signed
    dry_run: bool = False
    fault: str | None = None  # an error in the delimiters, after which the stream can still be read

    def __repr__(self) -> str:  # the text can hold passwords
        return f"Submit({self.source} {self.identifier})"


@dataclass(frozen=True, slots=True)
class Confirmation:
    """A `transaction-confirm`: the repository's answer to a submission."""

    source: str
    identifier: str
    status: CommitStatus
    reason: str = ""
    operations: tuple[str, ...] = ()
    sequence: int | None = None
    remarks: tuple[str, ...] = ()


class SubmitDecoder(MetaObjectDecoder):
    """Turns the bytes from a submitter into submissions."""

    def __init__(self) -> None:
        super().__init__()
        self._begin: RpslObject | None = None
        self._scanned = 0

    @property
    def mid_message(self) -> bool:
        """Whether a submission has begun and is not complete yet."""
        return bool(self._buffer) or self._begin is not None

    @property
    def unfinished(self) -> Submit | None:
        """The submission that is being read, so that its sender can be told why it is cut short."""
        return _read_submit(self._begin, b"", None) if self._begin else None

    def finish(self) -> None:
        """Note the end of the stream, which also ends the last line."""
        self._buffer += b"\n"

    def next_event(self) -> Submit | None:
        """Return the next complete submission, or None if more bytes are needed.

        Raises FramingError if the stream cannot be followed any further.
        """
        if self._begin is None:
            begin = self._next_meta_object()
            if begin is None:
                return None
            if begin.class_name not in (f"{_SUBMIT}-begin", f"{_CHECK}-begin"):
                raise FramingError(f"{_SUBMIT}-begin was expected, not {quoted(begin.class_name)}")
            _source_and_identifier(begin)  # raises now, before the text is read, if they are bad
            self._begin, self._scanned = begin, 0
        delimiter = _DELIMITER.search(self._buffer, self._scanned)
        start = delimiter.start() if delimiter else len(self._buffer)
        if start > MAX_SUBMISSION_BYTES:
            raise FramingError(f"a submission is longer than {MAX_SUBMISSION_BYTES} bytes")
        self._scanned = start if delimiter else max(0, start - _LONGEST_DELIMITER)
        line_end = self._buffer.find(b"\n", start)
        if line_end < 0 and len(self._buffer) - start < 1000:
            return None
        text = self._take(start)
        end = RpslObject(self._take(max(0, line_end + 1 - start)))
        if end.class_name != self._begin.class_name.replace("-begin", "-end"):
            raise FramingError(f"a submission lacks its {_SUBMIT}-end")
        begin, self._begin = self._begin, None
        return _read_submit(begin, text, end)


def _source_and_identifier(meta: RpslObject) -> tuple[str, str]:
    match = _IDENTITY.fullmatch(meta.values(meta.class_name)[0])
    if match is None:
        raise FramingError(f"{meta.class_name} should give a repository and an identifier")
    return match[1].upper(), match[2]


def _read_submit(begin: RpslObject, text: bytes, end: RpslObject | None) -> Submit:
    words = [word.lower() for word in begin.items("transaction-confirm-type")]
    kinds = [word for word in words if word != "verbose"] or ["normal"]
    known = len(kinds) == 1 and kinds[0] in _CONFIRM_TYPES
    fault = None if known else f"transaction-confirm-type is not one of {', '.join(_CONFIRM_TYPES)}"
    if end and _source_and_identifier(end) != _source_and_identifier(begin):
        fault = f"{end.class_name} names another transaction"
    if not CLASSES.keys().isdisjoint(begin.raw):
        fault = f"a blank line has to follow {begin.class_name}"
    accepted = [word.upper() for word in begin.items("response-auth-type")]
    return Submit(
        *_source_and_identifier(begin),
        text=text,
        confirm=kinds[0] if known else "normal",
        verbose="verbose" in words,
        signed=any(word.startswith("PGP") for word in accepted),
        dry_run=begin.class_name.startswith(_CHECK),
        fault=fault,
    )


def write_submit(submit: Submit) -> bytes:
    """Return a submission as bytes, between its begin and end meta-objects."""
    name = _CHECK if submit.dry_run else _SUBMIT
    identity = f"{submit.source} {submit.identifier}"
    confirm_type = f"{submit.confirm} verbose" if submit.verbose else submit.confirm
    begin = meta_object(
        (f"{name}-begin", identity),
        ("response-auth-type", "PGP" if submit.signed else None),
        ("transaction-confirm-type", confirm_type),
    )
    end = meta_object((f"{name}-end", identity))
    return b"\n".join((begin, submit.text.rstrip(b"\r\n") + b"\n", end, b""))


def write_confirmation(
    confirmation: Confirmation, now: datetime, sign: Callable[[bytes], bytes] | None
) -> bytes:
    """Return a `transaction-confirm` as bytes, signed if `sign` is given.

    The signature is the last attribute, and covers those before it.
    """
    text = meta_object(
        ("transaction-confirm", f"{confirmation.source} {confirmation.identifier}"),
        *(("confirmed-operation", operation) for operation in confirmation.operations),
        ("commit-status", status_value(confirmation.status, confirmation.reason)),
        ("sequence", confirmation.sequence),
        *(("remarks", free_text(remark)) for remark in confirmation.remarks),
        ("timestamp", format_timestamp(now)),
    )
    return text + (signature_attribute(sign(text)) if sign else b"") + b"\n"


def read_confirmation(meta: RpslObject) -> Confirmation:
    """Parse a `transaction-confirm` meta-object. Its signature is not checked."""
    if meta.class_name != "transaction-confirm":
        raise RpslError(f"{quoted(meta.text)} is no transaction-confirm")
    return Confirmation(
        *_source_and_identifier(meta),
        *values.commit_status(meta),
        operations=tuple(meta.values("confirmed-operation")),
        sequence=values.integer(meta, "sequence") if "sequence" in meta else None,
        remarks=tuple(meta.values("remarks")),
    )
