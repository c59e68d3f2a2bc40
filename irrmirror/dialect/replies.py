"""A whois answer, and its two forms on the wire."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from irrmirror.errors import printable
from irrmirror.lookup.objects import Finder
from irrmirror.rpsl.auth import as_served
from irrmirror.rpsl.versions import Version

_RPKI_STATE_LINES = {
    None: b"",
    "valid": b"\nrpki-ov-state:  valid",
    "invalid": b"\nrpki-ov-state:  invalid",
    "not_found": b"\nrpki-ov-state:  not_found"
    b" # No ROAs found, or RPKI validation not enabled for source",
}


class Reply(NamedTuple):
    """The answer to one query, before it is framed for the wire."""

    status: Literal["ok", "missing", "error", "silent"]
    body: bytes = b""
    ripe: bool = False  # the query had flags, and no `!`

    @classmethod
    def of(cls, body: str | bytes, ripe: bool = False) -> "Reply":
        """Return a reply with this body. An empty body means that nothing was found."""
        data = body.encode() if isinstance(body, str) else body
        return cls("ok" if data else "missing", data, ripe)

    @classmethod
    def of_objects(cls, found: Iterable[Version], by: Finder, ripe: bool = False) -> "Reply":
        """Return a reply that lists objects, with hashes masked and each route's RPKI state."""
        texts = (
            as_served(version.obj.text).rstrip(b"\n") + _RPKI_STATE_LINES[by.rpki_state(version)]
            for version in found
        )
        return cls.of(b"\n\n".join(texts), ripe)

    @classmethod
    def error(cls, message: str, ripe: bool = False) -> "Reply":
        return cls("error", printable(message).encode(), ripe)

    def on_wire(self) -> bytes:
        """Return the bytes to send: plain text for RIPE's style, or else IRRd's framing."""
        if self.status == "error":
            return (b"%%%% ERROR: %s\n\n\n" if self.ripe else b"F %s\n") % self.body
        if self.ripe:
            body = self.body.rstrip(b"\n") or b"%  No entries found for the selected source(s)."
            return body + b"\n\n\n"  # clients count on exactly two empty lines
        if self.body:
            return b"A%d\n%s\nC\n" % (len(self.body) + 1, self.body)
        return {"ok": b"C\n", "missing": b"D\n", "silent": b""}[self.status]


DONE, SILENCE = Reply("ok"), Reply("silent")
