"""Shows how an import is going, if standard error is a terminal."""

import sys
from typing import Self

from rich.console import Console
from rich.progress import Progress, TaskID

from irrmirror.errors import printable


class ProgressBar:
    """The `Watcher` that commands give to an import."""

    def __init__(self) -> None:
        self._bar = Progress(
            console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
        )
        self._task: TaskID | None = None

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:  # or it would print an empty line
            self._bar.stop()

    def stage(self, description: str, total_bytes: int | None = None) -> None:
        if self._task is not None:
            self._bar.remove_task(self._task)
        self._task = self._bar.add_task(description, total=total_bytes)

    def advance(self, count: int) -> None:
        if self._task is not None:
            self._bar.advance(self._task, count)

    def note(self, message: str) -> None:
        print(printable(message), file=sys.stderr)
