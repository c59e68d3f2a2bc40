"""Lets only one node serve from a state folder, and tells others whether it is still starting.

Both facts are locks on single bytes of `serve.lock`, which the kernel drops if the node dies.
"""

import fcntl
import os
import time
from pathlib import Path
from typing import Self

from irrmirror.durable import give_to_owner, private_folder
from irrmirror.errors import IrrmirrorError, TemporaryError

_NAME = "serve.lock"
_RUNNING, _STARTING = 0, 1  # the bytes
_HANDOVER_SECONDS = 5  # the node before may be about to end


class ServeLock:
    """Held while a node serves. Entering it raises if another node does not let go in time."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir

    def __enter__(self) -> Self:
        try:
            path = private_folder(self._state_dir) / _NAME
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            give_to_owner(self._state_dir, self._descriptor)
        except OSError as error:
            raise TemporaryError(
                f"cannot use {self._state_dir} (node.state_dir): {error.strerror or error}"
            ) from None
        try:
            self._take()
        except BaseException:
            os.close(self._descriptor)
            raise
        return self

    def _take(self) -> None:
        deadline = time.monotonic() + _HANDOVER_SECONDS
        while not self._try_both_locks():
            if time.monotonic() > deadline:
                holder = os.pread(self._descriptor, 20, 0).strip()
                process = f", as process {int(holder)}" if holder.isdigit() else ""
                raise IrrmirrorError(
                    f"a node is already serving from {self._state_dir}{process}. Send it SIGHUP to "
                    "reload its settings, or give this one a node.state_dir of its own"
                )
            time.sleep(0.1)
        try:
            os.pwrite(self._descriptor, b"%-19d\n" % os.getpid(), 0)
        except OSError:  # the number is a courtesy, and a full disk must not keep the node down
            os.ftruncate(self._descriptor, 0)

    def _try_both_locks(self) -> bool:
        try:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 2, _RUNNING)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def has_started(self) -> None:
        """Tell other processes that the node has finished starting."""
        fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, _STARTING)

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)


def is_starting(state_dir: Path) -> bool:
    """Whether another process has begun to serve from this folder, and does not listen yet."""
    try:
        with (state_dir / _NAME).open("r+b", buffering=0) as file:
            file.seek(_STARTING)
            try:
                os.lockf(file.fileno(), os.F_TEST, 1)
            except (BlockingIOError, PermissionError):
                return True
    except OSError:
        pass  # it has never run, or is another user's
    return False
