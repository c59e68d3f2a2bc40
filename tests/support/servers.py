"""Small servers on loopback: raw TCP by a script, FTP, and a proxy."""

import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer


@contextmanager
def scripted(answer, host="127.0.0.1", port=0, is_one_line=False):
    """Yields a port. `answer` gets each request's head, as text, and its socket."""

    class Handler(socketserver.StreamRequestHandler):
        rbufsize = 0

        def handle(self):
            with suppress(OSError):
                lines = iter(lambda: self.rfile.readline().rstrip(), b"")
                head = next(lines, b"") if is_one_line else b"\n".join(lines)
                answer(head.decode("latin-1"), self.request)

    with socketserver.ThreadingTCPServer((host, port), Handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def proxy(requests, port=None):
    """Whatever host it is asked for, it connects to loopback, on `port` or the one asked for."""

    def answer(head, client):
        requests.append(head)
        method, target, _ = head.split(" ", 2)
        url = urlsplit(f"//{target}" if method == "CONNECT" else target)
        with socket.create_connection(("127.0.0.1", port or url.port)) as server:
            if method == "CONNECT":
                client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                server.sendall(f"GET {url.path} HTTP/1.0\r\n\r\n".encode())
            while data := (ready := select.select([client, server], [], [])[0][0]).recv(1 << 16):
                (server if ready is client else client).sendall(data)

    return scripted(answer)


@contextmanager
def ftp_server(folder, **overrides):
    handler = type("Handler", (FTPHandler,), {"authorizer": DummyAuthorizer()} | overrides)
    handler.authorizer.add_anonymous(str(folder))
    server, done = FTPServer(("127.0.0.1", 0), handler, IOLoop()), threading.Event()
    server.url = f"ftp://127.0.0.1:{server.address[1]}"

    def serve():
        while not done.is_set():
            server.serve_forever(0.01, blocking=False, handle_exit=False)
        server.close_all()

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield server
    finally:
        done.set()
