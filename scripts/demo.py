"""What `make run` shows: a real node, bootstrapped from the sample and fed over TCP."""

import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SAMPLE, HOME = ROOT / "snapshots", ROOT / ".demo"
COMMAND = [Path(sys.executable).with_name("irrmirror"), "--config", HOME / "irrmirror.toml"]
TYPED = ".venv/bin/irrmirror -c .demo/irrmirror.toml"

SETTINGS = """\
[node]
name = "DEMO"

[peering]
listen = "127.0.0.1:{port}"

[whois]
listen = "127.0.0.1:{whois}"

[http]
listen = "127.0.0.1:{http}"

[sources.EXAMPLE]
keys = ["../snapshots/EXAMPLE.asc"]
authorization = "mnt-by"
depends_on = []
"""

STORY = [
    ("1-add", "101 adds a route, signed by its maintainer.", [101]),
    ("2-early", "103 comes early.", [103]),
    ("3-forged", "A forged 102 arrives, under a key that is not the repository's.", []),
    ("4-gap", "The real 102 arrives, and releases 103.", [102, 103]),
    ("5-unauthorized", "In 104 the repository lets MAINT-B take over MAINT-A's route.", [104]),
]


def heading(text):
    print(f"\n== {text}", flush=True)


def irrmirror(*arguments):
    subprocess.run([*COMMAND, *map(str, arguments)], check=True)


def free_port(wanted):
    try:
        probe = socket.create_server(("127.0.0.1", wanted))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return probe.getsockname()[1]


def connect(node, port):
    while node.poll() is None:
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port))
        time.sleep(0.1)
    sys.exit(f"The node did not start:\n{(HOME / 'node.log').read_text()}")


def send(peer, replies, data):
    """Send, then ask for nothing: the answer comes once all before it has been dealt with."""
    peer.sendall(data + b"\n\ntransaction-request: EXAMPLE\nsequence-end: 0\n\n")
    next(line for line in replies if line.startswith(b"transaction-response"))


def tell_the_story(node, port):
    with connect(node, port) as peer, peer.makefile("rb") as replies:
        for name, what, verdicts in STORY:
            heading(what)
            send(peer, replies, (SAMPLE / "feed" / f"{name}.txt").read_bytes())
            for sequence in verdicts:
                irrmirror("explain", "EXAMPLE", sequence)
            if not verdicts:
                log = (HOME / "node.log").read_text().splitlines()
                print(*(line for line in log if "dropped" in line), sep="\n")
        now = f"{datetime.now(UTC):%Y%m%d %H:%M:%S} +00:00"
        send(peer, replies, f"heartbeat: EXAMPLE\nsequence: 104\ntimestamp: {now}\n".encode())


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if (HOME / "irrmirror.toml").exists():  # also stops a database that a killed run left behind
        before = subprocess.run([*COMMAND, "status"], capture_output=True, text=True)
        if "DEMO is running" in before.stdout:
            sys.exit("The demo is running already.")
    shutil.rmtree(HOME, ignore_errors=True)
    HOME.mkdir()
    port, whois, http = map(free_port, (8000, 8043, 8080))
    (HOME / "irrmirror.toml").write_text(SETTINGS.format(port=port, whois=whois, http=http))

    heading("Bootstrapping from the signed snapshot in snapshots/.")
    irrmirror("snapshot", "import", SAMPLE)
    with (HOME / "node.log").open("w") as log:
        node = subprocess.Popen([*COMMAND, "serve"], stderr=log, start_new_session=True)
    try:
        tell_the_story(node, port)
        subprocess.run(
            [*COMMAND, "acknowledge", "EXAMPLE"], capture_output=True
        )  # its labels are old
        heading("Where that leaves us.")
        irrmirror("status")
        heading(f"The status page is at http://127.0.0.1:{http}/")
        heading(f"Serving peers on 127.0.0.1:{port} until Ctrl-C. In another terminal, try:")
        print(f"whois -h 127.0.0.1 -p {whois} 192.0.2.1")
        print(f"{TYPED} log\n{TYPED} history EXAMPLE route 192.0.2.0/24AS64500", flush=True)
        sys.exit(node.wait())
    finally:
        node.terminate()
        node.wait()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
