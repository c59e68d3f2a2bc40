"""An IRRd with its own PostgreSQL and Redis, which reaches for no other host."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.support.peer import free_port

VERSION = "4.5.4"
VENV = Path(
    os.environ.get("IRRD_VENV") or f"{tempfile.gettempdir()}/irrd-{VERSION}-of-{os.getuid()}"
)
# PostgreSQL and IRRd refuse to run as root.
USER = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"FAILED: gave up waiting until {what}")
        time.sleep(0.5)


def install():
    if not (VENV / "bin/irrd").exists():
        subprocess.run(["/usr/bin/python3", "-m", "venv", VENV], check=True)
        subprocess.run([VENV / "bin/pip", "install", "--quiet", f"irrd=={VERSION}"], check=True)


class Irrd(ExitStack):
    def __init__(self):
        super().__init__()
        binaries = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        if not (binaries and shutil.which("redis-server")):
            sys.exit("This needs Debian's postgresql and redis-server.")
        install()
        self._postgres, self.port = binaries[-1], free_port()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="irrd-")))
        self.config = self.folder / "irrd.yaml"
        self.subfolder("")

    def __exit__(self, failure, *details):
        if failure and (log := self.folder / "irrd.log").exists():
            lines = [line for line in log.read_text().splitlines() if "sent answer" not in line]
            print("IRRd's log ends:", *lines[-30:], sep="\n")
        return super().__exit__(failure, *details)

    def subfolder(self, name):
        (self.folder / name).mkdir(exist_ok=True)
        if USER:
            shutil.chown(self.folder / name, USER["user"])
        return self.folder / name

    def set_up(self, sources, roa_file=None, whois_workers=3):
        """Create its database and settings. The RPKI is on if there is a `roa_file`."""
        here = str(self.folder)
        self._run(self._postgres / "initdb", "--encoding=UTF8", "--username=irrd", "database")
        tuning = ["-crandom_page_cost=1", "-cwork_mem=50MB", "-cshared_buffers=1GB"]
        self._spawn(self._postgres / "postgres", "-Ddatabase", f"-k{here}", "-h", "", *tuning)
        self._spawn("redis-server", "--port", "0", "--unixsocket", "redis", "--save", "")
        wait_until(lambda: self.sql("SELECT", check=False), "PostgreSQL is up")
        self.sql("CREATE EXTENSION pgcrypto")
        web = {"interface": "127.0.0.1", "port": free_port(), "workers": 1}
        whois = {"interface": "127.0.0.1", "port": self.port, "max_connections": whois_workers}
        settings = {
            "database_url": f"postgresql://irrd@/postgres?host={here}",
            "redis_url": f"unix://{here}/redis",
            "piddir": here,
            "log": {"logfile_path": f"{here}/irrd.log"},
            "rpki": {"roa_source": roa_file and roa_file.as_uri()},
            "auth": {"gnupg_keyring": str(self.subfolder("keyring"))},
            "email": {"from": "irrd@example.net", "smtp": "127.0.0.1"},
            "access_lists": {"loopback": ["127.0.0.1"]},
            "server": {
                "whois": whois,
                "http": web | {"url": f"http://127.0.0.1:{web['port']}/"},
            },
            "sources": sources,
        }
        self.config.write_text(json.dumps({"irrd": settings}))  # JSON is YAML
        self.command("irrd_database_upgrade")

    def sql(self, statement, check=True):
        client = [self._postgres / "psql", "-h", self.folder, "-Uirrd", "postgres"]
        return self._run(*client, "-c", statement, check=check)

    def command(self, name, *arguments):
        self._run(VENV / "bin" / name, "--config", self.config, *arguments)

    def publish_nrtm4(self, source):
        """What its scheduler does once a minute."""
        script = (
            "import sys; from irrd.conf import config_init; config_init(sys.argv[1]);"
            "from irrd.mirroring.nrtm4.nrtm4_server import NRTM4Server;"
            "NRTM4Server(sys.argv[2]).run()"
        )
        self._run(VENV / "bin/python", "-c", script, self.config, source)

    def start(self):
        process = self._spawn(VENV / "bin/irrd", "--config", self.config, "--foreground")
        wait_until(self._is_listening, "IRRd is up")
        return process

    def _is_listening(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def _options(self):
        variables = {"PATH": "/usr/bin:/bin", "LANG": "C.UTF-8", "HOME": str(self.folder)}
        return {"cwd": self.folder, "env": variables} | USER

    def _run(self, *command, check=True):
        result = subprocess.run(command, capture_output=True, text=True, **self._options())
        if check and result.returncode:
            sys.exit(f"{command[0]} failed:\n{result.stdout[-2000:]}{result.stderr[-2000:]}")
        return result.returncode == 0

    def _spawn(self, *command):
        log = self.enter_context((self.folder / "processes.log").open("ab"))
        process = subprocess.Popen(command, stdout=log, stderr=log, **self._options())
        self.callback(process.wait, 60)
        self.callback(process.terminate)
        return process
