"""Undoes what editors do to a text file on saving it: byte-order marks and UTF-16 or UTF-32."""

import codecs

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins with the UTF-16 mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, or None if they read as ASCII does."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, ASCII text in UTF-16 still has a zero in every other byte.
    even, odd = head[0:8:2], head[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def unmarked(data: bytes) -> bytes:
    """Return `data` without its byte-order mark, and in UTF-8 if it was in UTF-16 or UTF-32."""
    encoding = marked_encoding(data)
    if encoding in (None, "utf-8-sig"):
        return data.removeprefix(codecs.BOM_UTF8)
    return data.decode(str(encoding), "replace").encode()
