"""A mock of one of today's registries: a dump, NRTMv3 and NRTMv4, all on loopback."""

import hashlib
import http.server
import json
import re
import socketserver
import threading
import time
import uuid
from datetime import UTC, datetime
from functools import partial

from joserfc import jws
from joserfc.jwk import ECKey

from tests.support.registry import rpsl


def route(number, descr="Test", origin="AS64500", **attributes):
    prefix = f"10.{number >> 8}.{number & 255}.0/24" if isinstance(number, int) else number
    class_name = "route6" if ":" in prefix else "route"
    return record(class_name, prefix, origin=origin, descr=descr, **attributes)


def record(class_name, name, /, **attributes):
    return rpsl(class_name, name, **{"mnt_by": "MAINT-T", "source": "TEST"} | attributes)


def dump_of(objects):
    return b"\n".join(each if isinstance(each, bytes) else each.encode() for each in objects)


def stream(first, last, *operations, end="%END TEST\n"):
    body = "".join(f"{verb} {serial}\n\n{text}\n" for verb, serial, text in operations)
    return f"%START Version: 3 TEST {first}-{last}\n\n{body}{end}"


class _Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        if self.path.endswith(".db"):
            self.server.upstream.dump_fetched_at = time.perf_counter()

    def log_request(self, code="-", size="-"):
        self.server.upstream.requests.append((self.path, int(code)))
        self.log_message()


class Upstream:
    def __init__(self, folder):
        folder.mkdir()
        self.folder, self.queries, self.delay = folder, [], 0
        self.replies = {}  # by the first serial asked for
        self.replied_at, self.requests = {}, []
        self.answer = None  # in place of `replies`: from the first and last serial to a reply
        self.key, self.session = ECKey.generate_key("P-256"), str(uuid.uuid4())
        self.snapshot, self.deltas = None, {}
        (folder / "key.pem").write_bytes(self.key.as_pem(private=False))
        mock = self

        class Nrtm(socketserver.StreamRequestHandler):
            def handle(self):
                mock.queries.append(query := self.rfile.readline().decode().strip())
                time.sleep(mock.delay)
                first, last = re.fullmatch(r"-g TEST:3:(\d+)-(\w+)", query).groups()
                first = int(first)
                reply = mock.replies.get(first, "% Warning: there are no newer updates available\n")
                reply = mock.answer(first, last) if mock.answer else reply
                if first in mock.replies:
                    mock.replied_at.setdefault(first, time.perf_counter())
                self.wfile.write(dump_of([reply]))

        self._servers = [
            socketserver.ThreadingTCPServer(("127.0.0.1", 0), Nrtm),
            http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(_Files, directory=folder)),
        ]
        self._servers[1].upstream = self
        self.url = f"http://127.0.0.1:{self._servers[1].server_address[1]}"
        self.dumps = {"dump": [f"{self.url}/test.db"], "serial": f"{self.url}/TEST.CURRENTSERIAL"}
        self.v3 = self.dumps | {"nrtm3": f"127.0.0.1:{self._servers[0].server_address[1]}"}
        self.v4 = {
            "nrtm4": f"{self.url}/update-notification-file.jose",
            "nrtm4_key": str(folder / "key.pem"),
        }

    def __enter__(self):
        for server in self._servers:
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        for server in self._servers:
            server.shutdown()
            server.server_close()

    def use_tls(self, context):
        self._servers[1].socket = context.wrap_socket(self._servers[1].socket, server_side=True)
        self.url = self.url.replace("http:", "https:")

    def publish_dump(self, serial, *objects):
        (self.folder / "test.db").write_bytes(dump_of(objects))
        (self.folder / "TEST.CURRENTSERIAL").write_text(f"{serial}\n")

    def publish_snapshot(self, version, *objects):
        self.snapshot = self._file("snapshot", version, [{"object": each} for each in objects])

    def publish_delta(self, version, *changes):
        records = [
            {"action": "add_modify", "object": each} if isinstance(each, str) else each
            for each in changes
        ]
        self.deltas[version] = self._file("delta", version, records)

    def notify(self, key=None, **fields):
        payload = self._header("notification", max([self.snapshot["version"], *self.deltas]))
        payload |= {"timestamp": datetime.now(UTC).isoformat(), "snapshot": self.snapshot}
        payload |= {"deltas": list(self.deltas.values())} | fields
        signed = jws.serialize_compact({"alg": "ES256"}, json.dumps(payload), key or self.key)
        (self.folder / "update-notification-file.jose").write_text(signed)

    def _header(self, kind, version):
        names = {"source": "TEST", "session_id": self.session}
        return {"nrtm_version": 4, "type": kind, "version": version} | names

    def _file(self, kind, version, records):
        data = "".join(f"\x1e{json.dumps(r)}\n" for r in (self._header(kind, version), *records))
        name = f"{kind}-{version}-{uuid.uuid4()}.json"
        (self.folder / name).write_text(data)
        return {"version": version, "url": name, "hash": hashlib.sha256(data.encode()).hexdigest()}
