"""Bytes in, query lines out."""

from irrmirror.dialect.session import MAX_QUERY_BYTES
from irrmirror.rpsl.objects import decode
from irrmirror.wire.values import FramingError


class LineDecoder:
    """Cuts a stream into lines. It remembers how far it has searched, so the cost is linear."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._searched = 0

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    @property
    def mid_message(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def finish(self) -> None:
        """Mark the end of the input, so that a last line counts without its newline."""
        self._buffer += b"\n"

    def discard(self) -> None:
        self._buffer.clear()

    def next_event(self) -> str | None:
        """Return the next line that is not blank, or None if no whole line has arrived."""
        while (end := self._buffer.find(b"\n", self._searched, MAX_QUERY_BYTES + 1)) >= 0:
            line = bytes(self._buffer[:end]).strip()
            self._searched = 0
            del self._buffer[: end + 1]
            if line:
                return decode(line)
        if len(self._buffer) > MAX_QUERY_BYTES:
            raise FramingError(f"a query is longer than {MAX_QUERY_BYTES} bytes")
        self._searched = len(self._buffer)
        return None
