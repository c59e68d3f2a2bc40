"""Where a node's socket for commands is, and what is said on it.

The command sends a `Request` as one line of JSON. The node sends an empty line now and then while
it works, then an `Answer` as JSON, and closes. If it closes without an answer, it has declined.

A command imports this before anything else, so it has to stay quick to import.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple, Self

NAME = "node.sock"
# Those that a node runs. They change nothing, and depend on no file or variable of the caller's.
COMMANDS = ("status", "show", "expand", "why", "diff", "query", "validity")

# "bytes" is standard output too, written without an encoding. In JSON they travel as Latin-1.
Stream = Literal["stdout", "stderr", "bytes"]


class Request(NamedTuple):
    """A command line, and what decides whether the node would answer as the command itself."""

    version: str
    settings_file: list[int]  # see `identity`
    arguments: list[str]  # from the command's name on
    terminal_encoding: str | None  # None unless standard output is a terminal

    def encode(self) -> bytes:
        return json.dumps(self._asdict()).encode() + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> Self:
        """Read a request. Raise ValueError or TypeError if it is none."""
        request = cls(**json.loads(line))
        if not (request.arguments and all(isinstance(word, str) for word in request.arguments)):
            raise ValueError("it has no command line")
        return request


class Answer(NamedTuple):
    """All that a command has printed, in order, and the error with which it has ended, if any."""

    output: list[tuple[Stream, str]]
    error: str | None

    def encode(self) -> bytes:
        return json.dumps(self._asdict()).encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Read an answer. Raise ValueError or TypeError if it is none, or is cut short."""
        return cls(**json.loads(data))


def identity(settings_file: Path) -> list[int]:
    """Return a value that is equal for two paths if they lead to the same settings.

    The folder counts too, because relative paths in the file start there.
    """
    file, folder = settings_file.stat(), settings_file.parent.stat()
    return [file.st_dev, file.st_ino, folder.st_dev, folder.st_ino]


@contextmanager
def socket_path(state_dir: Path) -> Iterator[Path]:
    """Yield a path of the socket, which is valid until the block ends.

    A socket's path is limited to about 100 bytes, so it leads through /proc where there is one.
    """
    descriptor = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        short = Path(f"/proc/self/fd/{descriptor}")
        yield (short if short.is_dir() else state_dir) / NAME
    finally:
        os.close(descriptor)
