"""RRDP's three XML files (RFC 8182 §3.5), read as they arrive."""

import binascii
import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.parsers import expat

from irrmirror.errors import quoted
from irrmirror.rpki.fetching.limits import FetchFailure

MAX_NOTIFICATION_BYTES = 16 << 20
MAX_MARKUP_BYTES = 512 << 10  # of one tag or comment, which expat would read over and over

_NAMESPACE = "http://www.ripe.net/rpki/rrdp "
_ATTRIBUTE_PATTERNS = {
    "version": re.compile("1"),
    "session_id": re.compile("[-0-9a-fA-F]{1,64}"),
    "serial": re.compile("0{0,99}[1-9][0-9]{0,99}"),
    "hash": re.compile("[0-9a-fA-F]{64}"),
    "uri": re.compile(".+"),
}
_ROOT_ATTRIBUTES = [{"version", "session_id", "serial"}]
# For each kind of file its elements, and for each of those the sets of attributes that it may have.
_SCHEMA = {
    "notification": {"snapshot": [{"uri", "hash"}], "delta": [{"serial", "uri", "hash"}]},
    "snapshot": {"publish": [{"uri"}]},
    "delta": {"publish": [{"uri"}, {"uri", "hash"}], "withdraw": [{"uri", "hash"}]},
}


class Link(NamedTuple):
    """Where a snapshot or a delta is, and the SHA-256 that it must have."""

    uri: str
    digest: str


class Notification(NamedTuple):
    """A notification file: the repository's session and serial, its snapshot and its deltas."""

    session: str
    serial: int
    snapshot: Link
    deltas: dict[int, Link]  # by serial


class Change(NamedTuple):
    """One <publish> or <withdraw> element of a snapshot or a delta."""

    uri: str
    replaces: str | None  # the digest of the object that it replaces or withdraws
    is_withdrawal: bool
    data: bytes | None  # None if it is too large to keep


class _Element(NamedTuple):
    """One XML element. Its text is in pieces, or None for the root or if it is too long."""

    name: str
    attributes: dict[str, str]
    text: list[str] | None


def read_notification(chunks: Iterable[bytes]) -> Notification:
    """Parse a notification file (RFC 8182 §3.5.1)."""
    root, *elements = _Reader("notification", 0).read(chunks)
    snapshots, deltas = [], {}
    for name, attributes, _ in elements:
        link = Link(attributes["uri"], attributes["hash"].lower())
        if name == "snapshot":
            snapshots.append(link)
        else:
            deltas[int(attributes["serial"])] = link
    if len(snapshots) != 1:
        raise FetchFailure("its notification does not name exactly one snapshot")
    return Notification(*_session_and_serial(root), snapshots[0], deltas)


def read_changes(
    kind: str, chunks: Iterable[bytes], position: tuple[str, int], digest: str, object_size: int
) -> Iterator[Change]:
    """Yield the changes in a file of the `kind` "snapshot" or "delta".

    `position` is the session and serial that the file must have, and `digest` its hash. The hash is
    checked last, so the caller may keep no change unless the iteration runs to its end.
    """
    file_hash = hashlib.sha256()

    def hashed() -> Iterator[bytes]:
        for chunk in chunks:
            file_hash.update(chunk)
            yield chunk

    elements = _Reader(kind, 2 * object_size).read(hashed())
    if _session_and_serial(next(elements)) != position:
        raise FetchFailure(f"its {kind} is not of the session and serial that were announced")
    for name, attributes, text in elements:
        data = None if text is None else _decode_base64(text, attributes["uri"])
        fits = data is not None and len(data) <= object_size
        replaces = attributes.get("hash", "").lower() or None
        yield Change(attributes["uri"], replaces, name == "withdraw", data if fits else None)
    if file_hash.hexdigest() != digest:
        raise FetchFailure(f"its {kind} does not have the hash that was announced")


def _session_and_serial(root: _Element) -> tuple[str, int]:
    return root.attributes["session_id"].lower(), int(root.attributes["serial"])


def _decode_base64(text: list[str], uri: str) -> bytes:
    try:
        bare = "".join(text).encode("ascii").translate(None, b" \t\r\n")
        return binascii.a2b_base64(bare, strict_mode=True)
    except ValueError:
        raise FetchFailure(
            f"it publishes {quoted(uri, 200)} in something other than base64"
        ) from None


class _Reader:
    """A streaming parser that accepts only the elements and attributes of one kind of RRDP file."""

    def __init__(self, kind: str, text_limit: int) -> None:
        self._kind, self._text_limit = kind, text_limit
        self._depth = self._text_length = 0
        self._attributes: dict[str, str] = {}
        self._text: list[str] = []
        self._ready: list[_Element] = []

    def read(self, chunks: Iterable[bytes]) -> Iterator[_Element]:
        """Yield the root element, then each of its children."""
        parser = expat.ParserCreate("utf-8", " ")
        bytes_fed = 0
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        try:
            for chunk in chunks:
                parser.Parse(chunk, False)
                bytes_fed += len(chunk)
                if bytes_fed - parser.CurrentByteIndex > MAX_MARKUP_BYTES:
                    raise self._fault("has an endless tag or comment")
                yield from self._ready
                self._ready.clear()
            parser.Parse(b"", True)
        except expat.ExpatError as error:
            raise self._fault(f"is cut off, or is no XML: {error}") from None
        yield from self._ready

    def _fault(self, what: str) -> FetchFailure:
        return FetchFailure(f"its {self._kind} {what}")

    def _refuse_doctype(self, *_: object) -> None:
        raise self._fault("has a DOCTYPE, which could declare entities")

    def _start(self, full_name: str, attributes: dict[str, str]) -> None:
        name = full_name.removeprefix(_NAMESPACE)
        if self._depth == 0:
            expected = {self._kind: _ROOT_ATTRIBUTES}
        elif self._depth == 1:
            expected = _SCHEMA[self._kind]
        else:
            expected = {}  # the root's children hold only text
        if name == full_name or name not in expected:
            raise self._fault(f"has an element that does not belong there, {quoted(full_name)}")
        if attributes.keys() not in expected[name]:
            raise self._fault(f"has a <{name}> with the wrong attributes")
        for key, value in attributes.items():
            if not _ATTRIBUTE_PATTERNS[key].fullmatch(value):
                raise self._fault(f"has the {key} {quoted(value)}")
        if self._depth == 0:
            self._ready.append(_Element(name, attributes, None))
        self._depth += 1
        self._attributes, self._text, self._text_length = attributes, [], 0

    def _characters(self, text: str) -> None:
        self._text_length += len(text)
        if self._depth == 2 and self._text_length <= self._text_limit:
            self._text.append(text)

    def _end(self, full_name: str) -> None:
        self._depth -= 1
        if self._depth == 1:
            text = self._text if self._text_length <= self._text_limit else None
            self._ready.append(_Element(full_name.removeprefix(_NAMESPACE), self._attributes, text))
