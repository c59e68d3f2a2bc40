"""Spreads verification over the cores, once there is enough work to pay for the processes."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.validation.point_verification import Outcome, PointVerification

FILES_IN_PROCESS = 1500  # so many are verified in this process before others are started

_KILLED = "a process of the validator was killed, perhaps for lack of memory"


class Pool:
    """Runs the verifications of publication points: at first in this process, later in others."""

    def __init__(self, processes: int) -> None:
        self._processes, self._files_verified = processes, 0
        self._executor: ProcessPoolExecutor | None = None

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(cancel_futures=True)

    def start(
        self, work: PointVerification, done: Callable[[Outcome | BaseException], None]
    ) -> None:
        """Run `work`, and call `done` with the result, either at once or in another thread."""
        if self._processes == 1 or self._files_verified < FILES_IN_PROCESS:
            outcome = work.run()
            self._files_verified += outcome.verified
            done(outcome)
            return
        if self._executor is None:
            context = multiprocessing.get_context("spawn")  # forking is unsafe beside threads
            self._executor = ProcessPoolExecutor(self._processes, context, _prepare_process)
        try:
            self._executor.submit(work.run).add_done_callback(lambda ended: done(_result(ended)))
        except BrokenProcessPool:
            raise IrrmirrorError(_KILLED) from None


def _result(future: Future[Outcome]) -> Outcome | BaseException:
    try:
        return future.result()
    except BrokenProcessPool:
        return IrrmirrorError(_KILLED)
    except (CancelledError, Exception) as error:
        return error


def _prepare_process() -> None:
    """Make a new process of the pool ignore Ctrl-C, and end when its parent does."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.freeze()
