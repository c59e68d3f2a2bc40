"""Reads VRPs in CSV, as validators write them and as spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.times import parse_moment

# A line that names a prefix and has the column ASN. The group is the first delimiter.
_HEADER = re.compile(r'(?im)^(?=.*prefix)(?=(?:.*[,;\t])? *"?asn"? *[,;\t\r\n])[^,;\t\n]*([,;\t])')
_COLUMNS = {
    "asn": "asn",
    "prefix": "prefix",
    "ipprefix": "prefix",
    "maxlength": "maxLength",
    "maxprefixlength": "maxLength",
    "trustanchor": "ta",
    "ta": "ta",
    "expires": "expires",
    "notafter": "expires",
}


class CsvError(Exception):
    """The table as a whole cannot be read."""


def is_csv(text: str) -> bool:
    """Return whether a text has the header of a table of VRPs near its start."""
    head = text[:4096]
    return not head.lstrip().startswith(("{", "[", "<")) and _HEADER.search(head) is not None


def rows(text: str) -> Iterator[dict[str, Any]]:
    """Yield each row under the names that the JSON has."""
    header = _HEADER.search(text[:4096])
    assert header
    reader = csv.reader(io.StringIO(text[header.start() :], newline=None), delimiter=header[1])
    try:
        titles = [re.sub(r"[^a-z]", "", title.lower()) for title in next(reader)]
        names = [_COLUMNS.get(title, title) for title in titles]
        if not {"prefix", "maxLength"} <= set(names):
            raise CsvError("its header lacks the prefix or the maximum length")
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if not any(cells):
                continue
            if len(cells) < len(list(filter(None, names))):
                raise CsvError(f"it is cut off, or row {reader.line_num} lacks a column")
            row: dict[str, Any] = dict(zip(names, cells, strict=False))
            yield row | {"expires": _moment(row.get("expires", ""))}
    except csv.Error as error:
        raise CsvError(f"row {reader.line_num} is no CSV: {error}") from None


def _moment(text: str) -> float | str | None:
    """Return an expiry as a Unix time, or None if the cell is empty.

    What cannot be read is returned as text, and its payload is then dropped.
    """
    if re.fullmatch(r"[0-9]{1,12}(?:\.0+)?", text):
        return float(text)
    with suppress(RpslError):
        return parse_moment(text.replace(" ", "T", 1)).timestamp() if text else None
    return text
