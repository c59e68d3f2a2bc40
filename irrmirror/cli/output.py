"""Writing to the terminal, to pipes and to the log."""

import json
import logging
import sys
import time
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from irrmirror.errors import printable
from irrmirror.rpsl.objects import decode
from irrmirror.rpsl.times import format_iso

if TYPE_CHECKING:
    from irrmirror.reports.base import Report


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def print_report(report: "Report") -> None:
    print_json(report.as_json())


def print_text(text: bytes) -> None:
    """Print other people's text: its own bytes into a pipe, and escaped on a terminal."""
    text = text.replace(b"\r\n", b"\n")
    if sys.stdout.isatty():
        lines = (printable(line.expandtabs()) for line in decode(text).split("\n"))
        text = "\n".join(lines).encode(sys.stdout.encoding, "backslashreplace")
    sys.stdout.flush()
    sys.stdout.buffer.write(text)
    sys.stdout.buffer.flush()


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print rows in columns, with the first as the heading and numbers aligned to the right."""
    cells = [[_as_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = [str.rjust if isinstance(cell, int) else str.ljust for cell in rows[-1]]
    for row in cells:
        aligned = (
            align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True)
        )
        print("  ".join(aligned).rstrip())


def _as_text(cell: object) -> str:
    if cell is None:
        return "-"
    return format_iso(cell) if isinstance(cell, datetime) else printable(str(cell))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S')}.{int(record.msecs):03}Z",
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


_handler = logging.StreamHandler()


def start_logging(level: int, form: str = "plain") -> None:
    """Log to standard error. Call it again to change the level or the form."""
    plain = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter = _JsonFormatter() if form == "json" else plain
    formatter.converter = time.gmtime
    _handler.setFormatter(formatter)
    logging.basicConfig(level=logging.ERROR, handlers=[_handler])
    logging.getLogger("irrmirror").setLevel(level)
    logging.getLogger("sqlalchemy").setLevel(logging.CRITICAL)  # we word its errors ourselves


def say(line: str) -> None:
    """Print a remark on standard error, so that it is no part of the command's result."""
    print(printable(line), file=sys.stderr)
