"""Reads what an NRTMv3 server answers. There is no standard, so this goes by what servers do."""

import re
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

from irrmirror.errors import IrrmirrorError, quoted
from irrmirror.rpsl.paragraphs import MAX_OBJECT_BYTES

_NUMBER = rb"([0-9]{1,18})"
_START = re.compile(
    rb"%\s*START\s+Version:\s*([13])\s+(\S+)\s+" + _NUMBER + rb"\s*-\s*" + _NUMBER, re.I
)
_OPERATION = re.compile(rb"(ADD|DEL)(?:[ \t]+" + _NUMBER + rb")?[ \t\r]*\n")
_END = re.compile(rb"%\s*END\s+(?:[0-9]+\s*-\s*[0-9]+\s*\n|(\S+))", re.I)
_ERROR_OR_WARNING = re.compile(rb"%+\s*(?:ERROR|Warning)|F ", re.I)
_NOT_WITHIN = re.compile(rb"not within " + _NUMBER + rb" ?- ?" + _NUMBER, re.I)
_DO_NOT_EXIST = re.compile(_NUMBER + rb" ?- ?" + _NUMBER + rb"\)? do(?:n't| not) exist", re.I)
_FROM_AFTER_TO = re.compile(rb"from > to'? ?\(" + _NUMBER + rb" ?> ?" + _NUMBER, re.I)
_TOO_WIDE = re.compile(rb"exceeds (?:the )?maximum range of " + _NUMBER, re.I)
_NOTHING_NEW = re.compile(rb"no (?:newer )?updates (?:available|yet)|no serials to mirror", re.I)
_DENIED = re.compile(rb"denied|not authori[sz]ed|not allowed|not permitted|ERROR:40[23]", re.I)
_MAX_BANNER_BYTES = 64 << 10


class Failure(StrEnum):
    """The reasons why an NRTMv3 server cannot be followed."""

    TOO_OLD = "our serial has expired upstream"
    RESET = "the upstream's serials have gone back"
    DENIED = "the upstream denies us access"
    UNREACHABLE = "its NRTM server cannot be reached"
    BROKEN = "the upstream's answer cannot be followed"
    DISORDERED = "the upstream's answer is refused"


class Nrtm3Error(IrrmirrorError):
    """A request has failed. `newest` is the upstream's newest serial, if we have learned it."""

    def __init__(self, failure: Failure, detail: str, newest: int | None = None) -> None:
        super().__init__(f"{failure}: {detail}")
        self.failure = failure
        self.newest = newest


class TooWideError(Nrtm3Error):
    """The server sends only so many serials at a time."""

    def __init__(self, said: str, most: int) -> None:
        super().__init__(Failure.BROKEN, said)
        self.most = most


class Range(NamedTuple):
    """The first and the last serial that a `%START` line announces."""

    first: int
    last: int


class Update(NamedTuple):
    """One ADD or DEL, with its serial and the text of its object."""

    serial: int
    deleting: bool
    text: bytes


def read_start(lines: Iterator[bytes], source: str, wanted: int) -> Range | None:
    """Read up to `%START` and return its range, or None if we are up to date.

    `wanted` is the first serial that we have asked for. Any other answer raises `Nrtm3Error`.
    """
    banner_bytes = 0
    for line in lines:
        if start := _START.match(line):
            sent_source, first, last = start[2], int(start[3]), int(start[4])
            if sent_source.upper() != source.encode():
                raise Nrtm3Error(Failure.BROKEN, f"it sends {quoted(sent_source)}")
            if last < wanted - 1:
                raise Nrtm3Error(Failure.RESET, quoted(line.strip(), 200), last)
            return Range(first, last)
        if _NOTHING_NEW.search(line):
            return None
        if _ERROR_OR_WARNING.match(line) and _classify_message(line, wanted):
            return None
        banner_bytes += len(line)
        if (line.strip() and line[:1] not in b"%#") or banner_bytes > _MAX_BANNER_BYTES:
            raise Nrtm3Error(Failure.BROKEN, quoted(line.strip(), 200))
    raise Nrtm3Error(Failure.BROKEN, "it closed the connection without an answer")


def _classify_message(line: bytes, wanted: int) -> bool:
    """Return whether an error or a warning only says that there is nothing new.

    Return False for a warning that does not answer the request. Raise for a real error.
    """
    said = quoted(line.strip(), 200)
    if limit := _TOO_WIDE.search(line):
        raise TooWideError(said, int(limit[1]))
    if beyond := _FROM_AFTER_TO.search(line):
        newest = int(beyond[2])
        if wanted == newest + 1:
            return True
        raise Nrtm3Error(Failure.RESET, said, newest)
    if kept := _NOT_WITHIN.search(line):
        oldest, newest = int(kept[1]), int(kept[2])
        if wanted == newest + 1:
            return True
        if wanted < oldest:
            raise Nrtm3Error(Failure.TOO_OLD, said, newest)
        if wanted > newest:
            raise Nrtm3Error(Failure.RESET, said, newest)
        raise Nrtm3Error(Failure.BROKEN, said, newest)
    if missing := _DO_NOT_EXIST.search(line):
        low, high = int(missing[1]), int(missing[2])
        if high == wanted and low >= wanted - 1:
            return True
        if wanted < high:
            raise Nrtm3Error(Failure.TOO_OLD, said)
        raise Nrtm3Error(Failure.RESET, said, low)
    if b"older than" in line:
        raise Nrtm3Error(Failure.TOO_OLD, said)
    if b"warning" in line[:12].lower():
        return False
    raise Nrtm3Error(Failure.DENIED if _DENIED.search(line) else Failure.BROKEN, said)


def read_updates(lines: Iterable[bytes], source: str, announced: Range) -> Iterator[Update]:
    """Yield the updates between `%START` and `%END`. Raise if the stream is broken.

    An object counts as whole only once the next operation, or the end, has been seen.
    """
    serial = announced.first - 1
    deleting: bool | None = None  # None until the first ADD or DEL
    text = bytearray()
    after_blank = True
    for line in lines:
        operation = _OPERATION.fullmatch(line) if line[:1] in b"AD" else None
        end = _END.match(line) if line[:1] == b"%" else None
        is_end = end and (end[1] is None or end[1].upper() == source.encode())
        if operation or is_end:
            if deleting is not None:
                if not text.strip():
                    raise Nrtm3Error(Failure.BROKEN, f"serial {serial} has no object")
                yield Update(serial, deleting, bytes(text))
            if not operation:
                return
            next_serial = int(operation[2] or serial + 1)
            if not serial < next_serial <= announced.last:
                raise Nrtm3Error(
                    Failure.DISORDERED, f"serial {next_serial} is out of order after {serial}"
                )
            serial, deleting = next_serial, operation[1] == b"DEL"
            text.clear()
        elif (
            line[:1] == b"%" and _ERROR_OR_WARNING.match(line) and (after_blank or b"ERROR" in line)
        ):
            raise Nrtm3Error(Failure.BROKEN, f"at serial {serial}: {quoted(line.strip(), 200)}")
        elif deleting is not None and len(text) <= MAX_OBJECT_BYTES:
            # A longer object will be set aside, so we need not keep the rest of it.
            text += line
        after_blank = not line.strip()
    raise Nrtm3Error(Failure.BROKEN, f"the stream breaks off at serial {serial}")
