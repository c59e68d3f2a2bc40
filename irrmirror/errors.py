"""Errors that an operator is meant to read, and a safe way to quote other people's text in them."""

import re

_SECRET = re.compile(
    r"(?is)(?<![\w-])((?:password|override|api-key)\s*:|(?:bcrypt|md5|crypt)-pw\b).+"
    r"|\$(?:[156]|2[abxy]?)\$.*"
)


class IrrmirrorError(Exception):
    """Something went wrong and the message names the cause. A command exits 1."""


class UsageError(IrrmirrorError):
    """The arguments or the settings are wrong. A command exits 2."""


class TemporaryError(IrrmirrorError):
    """The machine, not the input, is at fault. A running node waits and tries again."""


def printable(text: str) -> str:
    """Escape whatever could move a terminal's cursor or start a line in a log."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(text: str | bytes, limit: int = 60) -> str:
    """Return untrusted text for use in a message: shortened, escaped and without secrets."""
    head = text[:limit]
    if isinstance(head, bytes):
        head = head.decode("utf-8", "backslashreplace")
    head = _SECRET.sub(lambda secret: f"{secret[1] or ''} (hidden)".lstrip(), head)
    return f"'{printable(head)}{'...' if len(text) > limit else ''}'"


def unforeseen(error: Exception) -> str:
    """Describe an exception that we did not expect, as the reason for refusing some input.

    Use it where a stranger's input must cost only the stranger, even if it finds a bug of ours.
    """
    return f"irrmirror itself has failed on it: {printable(repr(error))[:200]}"
