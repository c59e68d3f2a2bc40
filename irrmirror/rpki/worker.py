"""Work in a process of its own, so that it takes neither time nor memory from the node."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable

from irrmirror.errors import IrrmirrorError


class Worker:
    """Runs one function, which is passed by pickle, in a new Python process."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work = work
        self._process: subprocess.Popen[bytes] | None = None
        self._is_stopped = False

    def run(self) -> None:
        """Do the work, and block until it ends. If it fails, raise its last line of errors."""
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stderr=pipe, start_new_session=True) as process:
            assert process.stdin and process.stderr
            pickle.dump(self._work, process.stdin)
            process.stdin.flush()
            self._process = process
            if self._is_stopped:
                self.stop()
            errors = process.stderr.read().decode(errors="replace").strip()
            if process.wait():
                cause = errors.rpartition("\n")[2] if process.returncode > 0 else ""
                raise IrrmirrorError(cause or "its worker process was killed")

    def stop(self) -> None:
        """End the process, by closing its standard input. Any thread may call this."""
        self._is_stopped = True
        if self._process and self._process.stdin:
            self._process.stdin.close()


def _end_with_the_node() -> None:
    """Wait until the node closes our standard input or dies, and then kill this process."""
    os.read(sys.stdin.fileno(), 1)
    os.killpg(os.getpid(), signal.SIGKILL)  # with whatever it has started


def _main() -> None:
    os.nice(5)
    work = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_the_node, daemon=True).start()
    gc.disable()  # it makes millions of objects, and few cycles
    try:
        work()
    except (IrrmirrorError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _main()
