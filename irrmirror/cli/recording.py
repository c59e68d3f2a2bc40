"""Records what a command prints while it runs on one of the node's threads."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from itertools import groupby
from operator import itemgetter
from typing import Any

from irrmirror.command_socket import Stream

_this_thread = threading.local()  # has `streams` while the thread records


class Recording:
    """While it is entered, it takes all that this thread prints. It needs `streams_by_thread`."""

    def __init__(self, terminal_encoding: str | None) -> None:
        self._writes: list[tuple[Stream, str]] = []
        self._streams = {
            "stdout": _TextRecorder(self._writes, "stdout", terminal_encoding),
            "stderr": _TextRecorder(self._writes, "stderr", None),
        }

    def __enter__(self) -> None:
        _this_thread.streams = self._streams

    def __exit__(self, *_: object) -> None:
        del _this_thread.streams

    def output(self) -> list[tuple[Stream, str]]:
        """Return what was printed, with successive writes to one stream joined."""
        return [
            (stream, "".join(text for _, text in writes))
            for stream, writes in groupby(self._writes, key=itemgetter(0))
        ]


@contextmanager
def streams_by_thread() -> Iterator[None]:
    """Replace `sys.stdout` and `sys.stderr` with streams that a thread can record."""
    stdout: Any = _Switch("stdout", sys.stdout)
    stderr: Any = _Switch("stderr", sys.stderr)
    with redirect_stdout(stdout), redirect_stderr(stderr):
        yield


class _Switch:
    """Stands for the thread's recorder if it has one, and otherwise for the real stream."""

    def __init__(self, name: Stream, real: object) -> None:
        self._name, self._real = name, real

    def __getattr__(self, attribute: str) -> Any:
        streams = getattr(_this_thread, "streams", None)
        return getattr(streams[self._name] if streams else self._real, attribute)


class _TextRecorder:
    """As much of a text stream as commands use. It is a terminal if the caller's is one."""

    def __init__(
        self, writes: list[tuple[Stream, str]], name: Stream, terminal_encoding: str | None
    ) -> None:
        self.encoding = terminal_encoding
        self.buffer = _BytesRecorder(writes)
        self._writes, self._name = writes, name

    def isatty(self) -> bool:
        return self.encoding is not None

    def write(self, text: str) -> int:
        self._writes.append((self._name, text))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def flush(self) -> None:
        pass


class _BytesRecorder:
    """What `sys.stdout.buffer` is to a command that is recorded."""

    def __init__(self, writes: list[tuple[Stream, str]]) -> None:
        self._writes = writes

    def write(self, data: bytes) -> int:
        self._writes.append(("bytes", data.decode("latin-1")))
        return len(data)

    def flush(self) -> None:
        pass
