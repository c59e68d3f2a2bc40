"""The other end of a peering connection, on a plain socket."""

import atexit
import gzip
import re
import secrets
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

PATIENCE = 60  # only ever reached by a test that is failing


def eventually(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} never came about"
        time.sleep(0.02)
    return result


def ask(port, *queries):
    """All that a whois server answers."""
    lines = ["!!", *queries, "!q"] if len(queries) > 1 else queries
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
        connection.sendall("".join(f"{line}\n" for line in lines).encode())
        return connection.makefile("rb").read().decode("utf-8", "surrogateescape")


def free_port():
    """Below the ports that the kernel hands out, and claimed against other test processes."""
    while True:
        port, claim = 20_000 + secrets.randbelow(12_000), socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0irrmirror-tests-{port}")
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            atexit.register(claim.close)
            return port


def request(source="ALPHA", begin=None, end=None, kind="request"):
    ends = {"sequence-begin": begin, "sequence-end": end}
    lines = "".join(f"{name}: {value}\n" for name, value in ends.items() if value is not None)
    return f"transaction-{kind}: {source}\n{lines}\n".encode()


def submission(text, source="ALPHA", identifier=1, **header):
    lines = "".join(f"{name.replace('_', '-')}: {value}\n" for name, value in header.items())
    begin, end = (
        f"transaction-submit-{each}: {source} {identifier}\n" for each in ("begin", "end")
    )
    return f"{begin}{lines}\n{text}\n{end}\n".encode()


@dataclass
class Message:
    fields: dict
    text: bytes

    @property
    def kind(self):
        return next(iter(self.fields))

    @property
    def status(self):
        return self.fields["commit-status"]

    @property
    def label(self):
        match = re.match(rb"transaction-label: (\S+)\s+sequence: (\d+)", self.text)
        return match[1].decode(), int(match[2])


class Peer:
    def __init__(self, connection, reading=True):
        self.socket = connection
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.messages = []
        self.closed = False
        self._syncs = 0
        if reading:
            self.start_reading()

    def start_reading(self):
        threading.Thread(target=self._read, daemon=True).start()

    def send(self, *pieces):
        self.socket.sendall(b"".join(pieces))

    def of_kind(self, kind):
        return [message for message in self.messages if message.kind == kind]

    @property
    def transactions(self):
        return self.of_kind("transaction-begin")

    @property
    def requests(self):
        return [message.fields for message in self.of_kind("transaction-request")]

    @property
    def responses(self):
        return [message.fields for message in self.of_kind("transaction-response")]

    def sequences(self, source="ALPHA"):
        return [each.label[1] for each in self.transactions if each.label[0] == source]

    def wait_for(self, sequence, source="ALPHA"):
        eventually(lambda: sequence in self.sequences(source), f"{source} {sequence}")

    def sync(self, source="ALPHA"):
        """Return once the node has dealt with all that we sent, and flooded all that it has."""
        self._syncs += 1
        far = str(10**18 + self._syncs)
        self.send(request(source, far, far))
        eventually(lambda: any(each.get("sequence-end") == far for each in self.responses))

    def close(self):
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def _read(self):
        with suppress(OSError, ValueError), self.socket.makefile("rb") as stream:
            lines = []
            for line in stream:
                if line.strip():
                    lines.append(line)
                elif lines:
                    pairs = (each.decode().partition(":") for each in lines)
                    fields = {name: value.strip() for name, _, value in pairs}
                    text, lines = b"".join(lines), []
                    if "transaction-begin" in fields:
                        text = stream.read(int(fields["transaction-begin"]))
                        if fields.get("transfer-method") == "gzip":
                            text = gzip.decompress(text)
                    self.messages.append(Message(fields, text))
        self.closed = True
