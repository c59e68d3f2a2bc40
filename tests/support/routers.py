"""A validator's file, and a router that shares no code with the product."""

import json
import socket
import struct
import subprocess
from base64 import b64encode
from contextlib import contextmanager
from ipaddress import ip_network

from tests.support import needs
from tests.support.peer import PATIENCE, eventually

KEY = {"asn": 64500, "ski": "AB" * 20, "pubkey": b64encode(bytes(91)).decode()}


def roa(text, **more):
    """From `192.0.2.0/24-25 64500`."""
    prefix, asn = text.split()
    prefix, _, longest = prefix.partition("-")
    longest = int(longest or prefix.partition("/")[2])
    return {"asn": int(asn), "prefix": prefix, "maxLength": longest, "ta": "test"} | more


def aspa(customer, *providers):
    return {"customer_asid": customer, "providers": providers}


def write_export(path, *roas, **rest):
    listed = [roa(each) if isinstance(each, str) else each for each in roas]
    path.with_suffix(".new").write_text(json.dumps({"roas": listed} | rest))
    path.with_suffix(".new").replace(path)


def pdu(version, kind, field=0, body=b""):
    return struct.pack("!BBHI", version, kind, field, 8 + len(body)) + body


def described(raw):
    """A payload as `+192.0.2.0/24-25 64500`, and any other PDU as its type."""
    if raw[1] in (4, 6):
        network = ip_network((raw[12:-4], raw[9]))
        return f"{'-+'[raw[8]]}{network}-{raw[10]} {int.from_bytes(raw[-4:])}"
    if raw[1] == 11:
        numbers = struct.unpack(f"!{len(raw) // 4 - 2}I", raw[8:])
        return f"{'-+'[raw[2]]}aspa {' '.join(map(str, numbers))}"
    return f"{'-+'[raw[2]]}key" if raw[1] == 9 else raw[1]


def split(data):
    at = 0
    while at < len(data):
        yield data[at : (at := at + int.from_bytes(data[at + 4 : at + 8]))]


class Router:
    def __init__(self, port, version=2, channel=None):
        self.socket = channel or socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.version, self.notifies = version, []
        self._stream = self.socket.makefile("rb")

    def read(self):
        """Empty once the cache has hung up."""
        head = self._stream.read(8)
        return head and head + self._stream.read(int.from_bytes(head[4:]) - 8)

    def ask(self, query):
        """The payloads, or else the one PDU that came in their place."""
        self.socket.sendall(query)
        found = []
        while (raw := self.read())[1] not in (7, 8, 10):
            assert raw[0] == self.version
            (self.notifies if raw[1] == 0 else found).append(raw)
        if raw[1] != 7:
            return raw
        assert found[0] == pdu(self.version, 3, int.from_bytes(raw[2:4]))
        self.session, self.serial = struct.unpack("!H4xI", raw[2:12])
        self.end, self.raw = raw, found[1:]
        return list(map(described, self.raw))

    def reset(self):
        return self.ask(pdu(self.version, 2))

    def changes(self, session=None, serial=None):
        serial = self.serial if serial is None else serial
        session = self.session if session is None else session
        return self.ask(pdu(self.version, 1, session, serial.to_bytes(4)))

    def load(self):
        """Everything, once there is data."""
        return eventually(lambda: isinstance(found := self.reset(), list) and found)

    def close(self):
        self._stream.close()
        self.socket.close()


def ssh_keys(folder, *kinds):
    for kind in kinds:
        keygen = [needs("ssh-keygen"), "-q", "-N", "", "-t", kind.rstrip("2"), "-f", folder / kind]
        subprocess.run([*keygen, *["-b", "2048"] * (kind == "rsa")], check=True)
    (folder / "admitted").write_text("".join((folder / f"{k}.pub").read_text() for k in kinds[:2]))
    return {"ssh_host_key": str(folder / "host"), "ssh_authorized_keys": str(folder / "admitted")}


def know_host(folder, port):
    (folder / "known").write_text(f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")


@contextmanager
def bird(folder, remote):
    (folder / "bird.conf").write_text(
        f"""log stderr all; router id 192.0.2.1; roa4 table r4; roa6 table r6;
        protocol rpki {{ roa4 {{ table r4; }}; roa6 {{ table r6; }}; retry keep 1; {remote} }}"""
    )
    command = [needs("bird"), "-f", "-c", "bird.conf", "-s", "control"]
    with subprocess.Popen(command, cwd=folder) as process:

        def table():
            show = ["birdc", "-s", "control", "show route table r4 table r6"]
            lines = subprocess.run(show, cwd=folder, capture_output=True, text=True).stdout
            return {
                " ".join(e.split()[:2]).replace("AS", "") for e in lines.split("\n") if "/" in e
            }

        try:
            yield table
        finally:
            process.terminate()
