"""Cuts a peer's byte stream into events, in time linear in its length however it is chunked."""

import re

from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.times import parse_timestamp
from irrmirror.wire import values
from irrmirror.wire.events import (
    CommitRequest,
    CommitResponse,
    Event,
    Heartbeat,
    Request,
    Response,
    TransferMethod,
    Transmission,
    Unknown,
)
from irrmirror.wire.values import MAX_FRAME_BYTES, MAX_META_OBJECT_BYTES, FramingError

_BLANKS = re.compile(rb"[ \t\r\n]*")
_BLANK_LINE = re.compile(rb"\n\r?\n")
_FIRST_LINE = re.compile(rb"[A-Za-z][\w-]{0,62}(?::|\Z)")


class MetaObjectDecoder:
    """A receive buffer that cuts off one meta-object at a time.

    It remembers how far it has searched, so a slow sender costs only linear time.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._searched = 0

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def discard(self) -> None:
        self._buffer.clear()

    def _next_meta_object(self) -> RpslObject | None:
        """Remove and return the next meta-object, or return None if more bytes are needed."""
        if not self._searched:
            blanks = _BLANKS.match(self._buffer)
            if blanks:
                self._take(blanks.end())
        if not self._buffer:
            return None
        if not _FIRST_LINE.match(self._buffer):
            # The text is not quoted, since it may be a secret.
            raise FramingError("what it sent is not a meta-object")
        blank = _BLANK_LINE.search(self._buffer, max(0, self._searched - 2), MAX_META_OBJECT_BYTES)
        if blank is None:
            if len(self._buffer) >= MAX_META_OBJECT_BYTES:
                raise FramingError(f"a meta-object is longer than {MAX_META_OBJECT_BYTES} bytes")
            self._searched = len(self._buffer)
            return None
        self._searched = 0
        last_newline, end = blank.span()
        return RpslObject(self._take(end)[: last_newline + 1])

    def _take(self, count: int) -> bytes:
        taken = bytes(self._buffer[:count])
        del self._buffer[:count]
        return taken


class Decoder(MetaObjectDecoder):
    """Turns the bytes from a peer into events: call `feed`, then `next_event` until it is None."""

    def __init__(self) -> None:
        super().__init__()
        # The transfer method and the length of the transaction that is being read.
        self._frame: tuple[TransferMethod, int] | None = None

    @property
    def mid_message(self) -> bool:
        """Whether a message has begun and is not complete yet."""
        return bool(self._buffer) or self._frame is not None

    def finish(self) -> None:
        """Note the end of the stream, which ends a meta-object just as a blank line does."""
        if self._frame is None and self._buffer.endswith(b"\n"):
            self._buffer += b"\n"

    def next_event(self) -> Event | None:
        """Return the next complete message, or None if more bytes are needed.

        Raises FramingError if the stream cannot be followed any further.
        """
        if self._frame is None:
            meta = self._next_meta_object()
            if meta is None:
                return None
            try:
                if meta.class_name != "transaction-begin":
                    return _event(meta)
                self._frame = _frame(meta)
            except RpslError as error:
                raise FramingError(f"bad {meta.class_name}: {error}") from None
        method, length = self._frame
        if len(self._buffer) < length:
            return None
        self._frame = None
        return Transmission(method, self._take(length))


def _frame(meta: RpslObject) -> tuple[TransferMethod, int]:
    """Return the transfer method and the length that a `transaction-begin` announces."""
    length = values.integer(meta, "transaction-begin")
    if length > MAX_FRAME_BYTES:
        raise RpslError(f"{length} bytes are more than the limit of {MAX_FRAME_BYTES}")
    match (meta.get("transfer-method") or "plain").lower():
        case "plain":
            return "plain", length
        case "gzip":
            return "gzip", length
        case other:
            raise RpslError(f"transfer-method {quoted(other)} is neither plain nor gzip")


def _event(meta: RpslObject) -> Event:
    match meta.class_name:
        case "transaction-request":
            return _request(meta)
        case "transaction-response":
            return Response(_request(meta))
        case "heartbeat":
            timestamp = parse_timestamp(meta.require("timestamp"))
            sequence = values.integer(meta, "sequence")
            return Heartbeat(values.repository_name(meta), sequence, timestamp, meta.text)
        case "commit-request":
            return _commit_request(meta)
        case "commit-response":
            return CommitResponse(_commit_request(meta), *values.commit_status(meta))
        case name:
            return Unknown(name)


def _commit_request(meta: RpslObject) -> CommitRequest:
    return CommitRequest(values.repository_name(meta), values.integer(meta, "sequence"))


def _request(meta: RpslObject) -> Request:
    begin, end = (
        values.integer(meta, name) if name in meta else None
        for name in ("sequence-begin", "sequence-end")
    )
    return Request(values.repository_name(meta), begin, end)
