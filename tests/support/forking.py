"""Starts nodes from a process that has done the imports, which take a second each time."""

import multiprocessing
import os
import signal
import sys

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [__name__, "irrmirror.cli.app", "irrmirror.node.process", "sqlalchemy.dialects.postgresql"]
)


def _run(arguments, log, environment):
    from irrmirror.cli import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    sys.argv = arguments
    main()


class Forked:
    """As much of `Popen` as the tests use."""

    def __init__(self, arguments, stderr):
        details = list(map(str, arguments)), stderr.name, dict(os.environ)
        self._process = _context.Process(target=_run, args=details)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        assert self.poll() is not None, "it does not end"
        return self.poll()
