"""Cuts text at its blank lines, whole or as a stream. Only LF and CRLF end a line."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from irrmirror.rpsl.schema import ATTRIBUTES, CLASSES

MAX_OBJECT_BYTES = 12 << 20  # so that any object fits into a transaction

_BLANK_LINES = re.compile(rb"\n[ \t\r\n]*\n")
_LEADING_BLANK_LINES = re.compile(rb"[ \t\r\n]*\n")
_FIRST_CONTENT = re.compile(rb"^(?![ \t]*[#%]|[ \t\r]*$)", re.MULTILINE)
_LONGEST_NAME = 64
_KEPT = 4096  # of an overlong paragraph, to find its end
_LINE_HEAD = re.compile(rb"[ \t+]|([A-Za-z][\w-]{0,%d}):" % (_LONGEST_NAME - 2))
# `signature` belongs to the irt class, but it also opens a meta-object of RFC 2769.
_NEVER_FIRST = {name.encode() for name in ATTRIBUTES - CLASSES.keys() - {"signature"}}


class Paragraph(NamedTuple):
    """The text between blank lines, and the number of the line on which it begins."""

    line: int
    text: bytes | None  # None if it is longer than MAX_OBJECT_BYTES


def spans(text: bytes) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each paragraph, its last newline included."""
    leading = _LEADING_BLANK_LINES.match(text)
    start = leading.end() if leading else 0
    for blanks in _BLANK_LINES.finditer(text, start):
        first, after = blanks.span()
        if after - first == 2 or _separates(blanks[0], text, after):
            yield start, first + 1
            start = after
    if text[start:].strip():
        yield start, len(text)


def _separates(blanks: bytes, text: bytes, after: int) -> bool:
    """Whether these blank lines end an object.

    An empty line always does. A line of spaces does so unless the object plainly goes on.
    """
    if b"\n\n" in blanks or b"\n\r\n" in blanks:
        return True
    head = _LINE_HEAD.match(text, after)
    return head is None or (head[1] is not None and head[1].lower() not in _NEVER_FIRST)


def without_banner(text: bytes) -> bytes:
    """Return a paragraph without the `#` and `%` lines that it begins with."""
    content = _FIRST_CONTENT.search(text)
    return text[content.start() :] if content else b""


def paragraphs(chunks: Iterable[bytes]) -> Iterator[Paragraph]:
    """Yield a stream's paragraphs, in memory bounded by MAX_OBJECT_BYTES and the chunk size."""
    line = 1  # on which `pending` begins
    pending = bytearray()
    scan_at = 0  # the size at which `pending` is next searched
    given_up = False  # `pending` begins inside a paragraph that has been reported

    for chunk in chain(filter(None, chunks), [b""]):  # the empty chunk marks the end
        pending += chunk
        if chunk and len(pending) < scan_at:
            continue
        # How a line begins decides what a line of blanks before it means, so wait to see that.
        last_line = pending.rfind(b"\n") + 1
        text = bytes(
            pending[:last_line] if chunk and len(pending) - last_line < _LONGEST_NAME else pending
        )
        bounds = list(spans(text))
        too_long = bool(bounds) and len(text) - bounds[-1][0] > MAX_OBJECT_BYTES + _KEPT
        if too_long or not bounds:
            done = max(0, len(text) - _KEPT)
        else:
            done = bounds.pop()[0] if chunk else len(text)  # the last one may go on
        counted = 0
        for start, end in bounds:
            line += text.count(b"\n", counted, start)
            counted = start
            if not given_up:
                yield Paragraph(line, text[start:end] if end - start <= MAX_OBJECT_BYTES else None)
            given_up = False
        line += text.count(b"\n", counted, done)
        pending[:done] = b"-" if too_long else b""  # the dash stands for what has been left out
        given_up |= too_long
        # Waiting for the buffer to double keeps the time spent on one huge paragraph linear.
        scan_at = min(2 * len(pending), MAX_OBJECT_BYTES + 2 * _KEPT)
