"""An RPKI repository on loopback, served by RRDP and by the real rsync."""

import gzip
import hashlib
import os
import socketserver
import ssl
import subprocess
import threading
import uuid
from base64 import b64encode
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def digest(data):
    return hashlib.sha256(data).hexdigest()


class _Web(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            super().handle()

    def do_GET(self):
        host = self.server.host
        host.requests.append(self.path)
        if "rrdp" in host.down:
            return self.answer(503)
        if callable(page := host.pages.get(self.path)):
            self.close_connection = True
            return page(self)
        if page is None:
            return self.answer(404)
        tag = {"ETag": f'"{digest(page)}"'} if self.path == "/notification.xml" else {}
        if tag and self.headers["If-None-Match"] == tag["ETag"]:
            return self.answer(304, None, tag)
        if host.compresses and "gzip" in self.headers.get("Accept-Encoding", ""):
            return self.answer(200, gzip.compress(page), tag | {"Content-Encoding": "gzip"})
        return self.answer(200, page, tag)

    def answer(self, status, body=b"", headers=None):
        self.send_response(status)
        length = {} if body is None else {"Content-Length": len(body)}
        for name, value in (length | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body or b"")

    def log_message(self, *_):
        pass


class _Rsync(socketserver.BaseRequestHandler):
    def handle(self):
        host = self.server.host
        host.requests.append("rsync")
        if host.in_place_of_rsync:
            with suppress(OSError):
                host.in_place_of_rsync(self.request)
        elif "rsync" not in host.down:
            command = ["rsync", "--daemon", f"--config={host.folder}/rsyncd.conf"]
            subprocess.run(command, stdin=self.request, stdout=self.request, check=False)


class Host(ExitStack):
    """`publish` makes `files` what is served. `pages` may then be meddled with."""

    def __init__(self, folder, certificate):
        super().__init__()
        self.folder, self.files, self.pages, self.requests = folder, {}, {}, []
        self.down, self.compresses, self.in_place_of_rsync = set(), False, None
        self.closing = threading.Event()
        self.callback(self.closing.set)
        self._published = {}
        self.reset()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)
        web = ThreadingHTTPServer(("127.0.0.1", 0), _Web)
        web.socket = context.wrap_socket(web.socket, True, do_handshake_on_connect=False)
        daemon = socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Rsync)
        for server in web, daemon:
            server.host, server.daemon_threads = self, True
            threading.Thread(
                target=self.enter_context(server).serve_forever, args=[0.02], daemon=True
            ).start()
            self.callback(server.shutdown)
        self.origin = f"https://localhost:{web.server_address[1]}"
        self.notify = f"{self.origin}/notification.xml"
        self.module = f"rsync://localhost:{daemon.server_address[1]}/repo/"
        (folder / "repo").mkdir(parents=True)
        user = "uid = 0\ngid = 0\n" * (os.geteuid() == 0)
        (folder / "rsyncd.conf").write_text(
            f"use chroot = no\nmunge symlinks = no\nreverse lookup = no\nlog file = /dev/null\n"
            f"{user}[repo]\npath = {folder}/repo\n"
        )

    def reset(self):
        self.session, self.serial, self.deltas = str(uuid.uuid4()), 0, {}

    def document(self, kind, body):
        return (
            f'<{kind} xmlns="http://www.ripe.net/rpki/rrdp" version="1" '
            f'session_id="{self.session}" serial="{self.serial}">\n{body}\n</{kind}>\n'
        ).encode()

    def publish(self):
        old, new, changes = self._published, dict(self.files), []
        for uri in old.keys() - new.keys():
            changes.append(f'<withdraw uri="{uri}" hash="{digest(old[uri])}"/>')
            self._path(uri).unlink(missing_ok=True)
        for uri, data in new.items():
            if old.get(uri) != data:
                replaced = f' hash="{digest(old[uri])}"' if uri in old else ""
                changes.append(
                    f'<publish uri="{uri}"{replaced}>{b64encode(data).decode()}</publish>'
                )
                self._write(uri, data)
        if self.serial and not changes:
            return
        self._published, self.serial = new, self.serial + 1
        if self.serial > 1:
            self.deltas[self.serial] = self._put(
                "delta", self.document("delta", "\n".join(changes))
            )
        whole = (f'<publish uri="{u}">{b64encode(d).decode()}</publish>' for u, d in new.items())
        self.offer_snapshot(self.document("snapshot", "\n".join(whole)))

    def offer_snapshot(self, data):
        self.snapshot = self._put("snapshot", data)
        self.announce()

    def announce(self):
        links = [f"<snapshot {self.snapshot}/>"]
        links += (f'<delta serial="{n}" {link}/>' for n, link in reversed(self.deltas.items()))
        self.pages["/notification.xml"] = self.document("notification", "\n".join(links))

    def path_of(self, kind):
        return f"/{self.session}/{self.serial}/{kind}.xml"

    def _put(self, kind, data):
        self.pages[self.path_of(kind)] = data
        return f'uri="{self.origin}{self.path_of(kind)}" hash="{digest(data)}"'

    def _path(self, uri):
        return self.folder / "repo" / uri.removeprefix(self.module).replace("..", "__")

    def _write(self, uri, data):
        (path := self._path(uri)).parent.mkdir(parents=True, exist_ok=True)
        before = path.stat().st_mtime if path.exists() else 0
        path.write_bytes(data)
        if path.stat().st_mtime < before + 1:  # others tell files apart by whole seconds
            os.utime(path, (before + 1, before + 1))
        if path.parent == self.folder / "repo":
            self.pages[f"/{path.name}"] = data

    def trickle(self, write, first=b""):
        write(first)
        while not self.closing.wait(0.1):
            write(b" ")
