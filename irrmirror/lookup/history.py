"""An object's versions, and the differences between them. Hashes are masked throughout."""

import difflib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.objects import decode
from irrmirror.rpsl.times import format_iso
from irrmirror.store.versions import HistoryEntry

_MOST_LINES_COMPARED = 2000  # difflib takes quadratic time and worse


def operation(entry: HistoryEntry, before: bytes | None) -> str:
    return "delete" if entry.text is None else "add" if before is None else "modify"


def as_json(entry: HistoryEntry, before: bytes | None) -> dict[str, Any]:
    return {
        "sequence": entry.sequence,
        "timestamp": format_iso(entry.timestamp),
        "operation": operation(entry, before),
        "from_snapshot": entry.from_snapshot,
        "integrity": entry.integrity,
        "text": entry.text and decode(masked(entry.text)),
    }


def difference(entry: HistoryEntry, before: bytes | None) -> list[bytes]:
    if lines := list(_diff(_lines(before), _lines(entry.text))):
        return lines
    is_same = before == entry.text
    return [b"(no change)" if is_same else b"(only a masked value, line ends or order changed)"]


def _lines(text: bytes | None) -> list[bytes]:
    return masked(text).replace(b"\r\n", b"\n").removesuffix(b"\n").split(b"\n") if text else []


def _diff(old: list[bytes], new: list[bytes]) -> Iterator[bytes]:
    if len(old) + len(new) > _MOST_LINES_COMPARED:
        yield from _coarse_diff(old, new)
        return
    for index, group in enumerate(difflib.SequenceMatcher(None, old, new).get_grouped_opcodes()):
        if index:
            yield b" ..."
        for tag, old_start, old_end, new_start, new_end in group:
            yield from (
                (b" " if tag == "equal" else b"-") + line for line in old[old_start:old_end]
            )
            if tag != "equal":
                yield from (b"+" + line for line in new[new_start:new_end])


def _coarse_diff(old: list[bytes], new: list[bytes]) -> Iterator[bytes]:
    """The lines that left and the lines that came, without context."""
    for sign, lines, others in ((b"-", old, Counter(new)), (b"+", new, Counter(old))):
        for line in lines:
            others[line] -= 1
            if others[line] < 0:
                yield sign + line
