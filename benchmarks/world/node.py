"""A node as its users see it: a settings file, a command and two ports."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

from benchmarks.clients import Whois, when
from benchmarks.world.files import export_of
from tests.support.peer import free_port
from tests.support.site import COMMAND, toml


class Finished(NamedTuple):
    """A command's output, and the seconds that it took on the clock and of the processors."""

    output: bytes
    seconds: float
    processor_seconds: float


class Node:
    """Runs the installed command, or the code in `checkout`, with the RPKI on.

    `sources` has the settings of each source, by its name.
    """

    def __init__(self, folder, sources, vrps, checkout=None):
        folder.mkdir()
        self.folder, self.process = folder, None
        self.whois_port, self._http_port = free_port(), free_port()
        self.vrps = folder / "vrps.json"
        self.vrps.write_text(export_of(vrps))
        self._log = folder / "node.log"
        self._command, self._environment = [COMMAND], dict(os.environ)
        if checkout:
            self._command = [sys.executable, "-m", "irrmirror"]
            self._environment["PYTHONPATH"] = str(checkout.resolve())
            self._environment["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        tables = {
            "node": {"name": "WORLD"},
            "whois": {"listen": f"127.0.0.1:{self.whois_port}"},
            "http": {"listen": f"127.0.0.1:{self._http_port}"},
            # A changed file is read at once. No periodic refresh may fall into another figure.
            "rpki": {"vrps": str(self.vrps), "refresh_interval": 7200},
            **{f"sources.{name}": settings for name, settings in sources.items()},
        }
        config = folder / "irrmirror.toml"
        config.write_text("".join(toml(f"[{name}]", values) for name, values in tables.items()))
        self._command += ["--config", config]

    @contextmanager
    def serving(self):
        """Run `serve`, without waiting for it to be ready."""
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self._command, "serve"], stderr=log, cwd=self.folder, env=self._environment
            )
        try:
            yield self
        except Exception:
            print("The node's log ends:", self._log.read_text()[-3000:], sep="\n", file=sys.stderr)
            raise
        finally:
            self.process.terminate()
            self.process.wait()
        assert "Traceback" not in self._log.read_text(), self._log.read_text()

    def wait_for_answer(self, query):
        """Return the moment at which a whois query first has an answer."""

        def is_answered():
            assert self.process.poll() is None, "the node has stopped"
            with suppress(OSError), self.whois() as client:
                return client.ask(query)

        return when(is_answered)

    def whois(self):
        return closing(Whois(self.whois_port))

    def get(self, path):
        """Return what the HTTP API answers."""
        direct = build_opener(ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self._http_port}{path}") as response:
            return json.load(response)

    def run(self, *arguments):
        """Run a command, which has to succeed."""
        began, used = time.perf_counter(), _processor_seconds_of_children()
        result = subprocess.run(
            [*self._command, *arguments],
            capture_output=True,
            cwd=self.folder,
            env=self._environment,
        )
        seconds = time.perf_counter() - began
        assert result.returncode == 0, result.stderr.decode()
        return Finished(result.stdout, seconds, _processor_seconds_of_children() - used)

    def reload_settings(self):
        """Send SIGHUP, and wait until the log says what came of it."""
        earlier = self._log.stat().st_size
        self.process.send_signal(signal.SIGHUP)
        when(lambda: b"the settings are" in self._log.read_bytes()[earlier:], patience=60)


def _processor_seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
