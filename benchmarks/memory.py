"""The memory of a process and all that it starts, with shared pages counted once."""

import threading
from contextlib import suppress

import psutil


class PeakMemory(threading.Thread):
    def __init__(self, pid):
        super().__init__(daemon=True)
        self.ours = self.with_postgres = 0
        self._root = psutil.Process(pid)
        self._done = threading.Event()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self.join()

    def run(self):
        while not self._done.wait(0.5):
            with suppress(psutil.Error):
                ours, with_postgres = _sizes(self._root)
                self.ours = max(self.ours, ours)
                self.with_postgres = max(self.with_postgres, with_postgres)

    def __str__(self):
        return f"{self.ours / 1e6:.0f} MB, or {self.with_postgres / 1e6:.0f} MB with PostgreSQL"


def megabytes_now(pid):
    """Return the memory of a process and all that it has started, without and with PostgreSQL."""
    return [size / 1e6 for size in _sizes(psutil.Process(pid))]


def _sizes(root):
    ours = with_postgres = 0
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            size = process.memory_full_info().pss
            with_postgres += size
            if process.name() != "postgres":
                ours += size
    return ours, with_postgres
