"""Reads a file of objects as registries write them. A bad object is set aside, never fatal."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from irrmirror.rpsl.errors import RpslError, UnknownClassError
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.paragraphs import MAX_OBJECT_BYTES, without_banner
from irrmirror.rpsl.records import Record, read_record
from irrmirror.rpsl.syntax import check_strictly

_END_MARK = re.compile(rb"(?:\A|(?<=\n))(?:(?:#[ \t]*)?eof\s*){1,2}\Z", re.IGNORECASE)
_DELETED = b"*xx"  # how old servers struck out an object in place


@dataclass
class Tally:
    """How many objects of a dump were read, and how many were left out for each reason."""

    read: int = 0
    set_aside: int = 0
    deleted: int = 0
    unknown_classes: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        """Add another's counts. Beyond 20 unknown classes, the rest are counted together."""
        self.read += other.read
        self.set_aside += other.set_aside
        self.deleted += other.deleted
        for name, count in other.unknown_classes.items():
            listed = name in self.unknown_classes or len(self.unknown_classes) < 20
            self.unknown_classes[name if listed else "(others)"] += count


def read_dump(
    paragraphs: Iterable[tuple[int, bytes | None]],
    source: str,
    strict: bool,
    tally: Tally,
    set_aside: list[tuple[int, str]],
) -> Iterator[Record]:
    """Yield a record for each good object.

    All objects are counted in `tally`. The bad ones are added to `set_aside`, with line and reason.
    """
    for line, text in paragraphs:
        try:
            if text is None:
                raise RpslError(f"it is longer than {MAX_OBJECT_BYTES >> 20} MiB")
            if text[0] in b"#% \t":
                whole, text = text, without_banner(text)
                line += whole.count(b"\n", 0, len(whole) - len(text))
            if b"eof" in text[-16:].lower():
                text = _without_end_mark(text)
            if not text:
                continue
            if text.startswith(_DELETED):
                tally.deleted += 1
                continue
            ends_in_newline = text[-1] == 0x0A
            obj = RpslObject(text if ends_in_newline else text + b"\n")
            record = read_record(obj, source)
            if not ends_in_newline and "source" not in obj:  # or AS64500 could be read as AS645
                raise RpslError("the file seems to be cut off inside it")
            if strict:
                check_strictly(obj)
        except UnknownClassError:
            tally.unknown_classes[obj.class_name] += 1
        except RpslError as error:
            tally.set_aside += 1
            set_aside.append((line, str(error)))
        else:
            tally.read += 1
            yield record


def _without_end_mark(text: bytes) -> bytes:
    mark = _END_MARK.search(text, max(0, len(text) - 32))
    return text[: mark.start()] if mark else text
