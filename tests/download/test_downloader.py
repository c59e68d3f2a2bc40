import io
import os
import re
import socket
import ssl
import threading
import time

import pytest

from irrmirror.download.downloader import Downloader
from irrmirror.download.rules import DownloadError, Rules
from tests.support.certificates import write_certificate
from tests.support.peer import eventually
from tests.support.servers import ftp_server, proxy, scripted

DATA = bytes(range(256)) * 400


def read(location, limit=1 << 20, **rules):
    with Downloader(Rules(**rules)) as downloader:
        return downloader.read(location, limit)


def has_changed(location, validators):
    with Downloader() as downloader:
        return downloader.save_if_changed(location, io.BytesIO(), validators)


def saying(response):
    return scripted(lambda _, client: client.sendall(b"HTTP/1.1 " + response))


@pytest.fixture
def resolving(monkeypatch):
    """Gives `name.test` these addresses, and asks no resolver."""

    def resolve(*addresses):
        real = socket.getaddrinfo

        def getaddrinfo(host, *arguments, **options):
            if host == "name.test" and not addresses:
                raise socket.gaierror(-2, "Name or service not known")
            hosts = addresses if host == "name.test" else [host]
            return [found for each in hosts for found in real(each, *arguments, **options)]

        monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)

    return resolve


@pytest.mark.parametrize(
    ("response", "cause"),
    [
        (b"200 OK\r\nContent-Length: 50\r\n\r\nshort", "cut off"),
        (b"200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nshort\r\n", "cut off"),
        (b"200 OK\r\n\r\n" + b"x" * 200, "more than 100 bytes"),
        (b"404 Not Found\r\n\r\n", "404"),
        (b"302 Found\r\nLocation: file:///dev/null\r\n\r\n", "cannot be fetched"),
        (b"302 Found\r\nLocation: http://[\r\n\r\n", "cannot be fetched"),
        (b"302 Found\r\nLocation: /again\r\n\r\n", "redirects more than"),
        (b"nonsense\r\n\r\n", "not valid HTTP"),
    ],
)
def test_a_bad_download_is_named_without_the_password(response, cause):
    with saying(response) as port, pytest.raises(DownloadError, match=cause) as failure:
        read(f"http://me:SECRET@127.0.0.1:{port}/x?key=SECRET", 100)
    assert "SECRET" not in str(failure.value)


def test_a_password_does_not_follow_a_redirect_to_another_origin():
    heads = []

    def record(head, client):
        heads.append(head)
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\nthere")

    with scripted(record) as other:
        with saying(b"302 Found\r\nLocation: http://127.0.0.1:%d/\r\n\r\n" % other) as port:
            assert read(f"http://me:SECRET@127.0.0.1:{port}/") == b"there"
        read(f"http://me:SECRET@127.0.0.1:{other}/")
    assert ["authorization" in head.lower() for head in heads] == [False, True]


def test_a_redirect_does_not_lead_onto_this_machine(resolving):
    resolving("127.0.0.1")
    with (
        saying(b"302 Found\r\nLocation: http://127.0.0.1:1/\r\n\r\n") as port,
        pytest.raises(DownloadError, match="this machine"),
    ):
        read(f"http://name.test:{port}/")


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_transfer_that_breaks_is_resumed_unless_the_file_is_another(is_replaced):
    def answer(head, client):
        asked = re.search(r"Range: bytes=(\d+)-", head)
        start = int(asked[1]) if asked and 'If-Range: "1"' in head and not is_replaced else 0
        status = f"206 OK\r\nContent-Range: bytes {start}-0/0" if start else "200 OK"
        head = f'HTTP/1.1 {status}\r\nETag: "1"\r\nContent-Length: {len(DATA) - start}\r\n\r\n'
        client.sendall(head.encode() + DATA[start : start + 30_000])

    with scripted(answer) as port:
        if is_replaced:
            with pytest.raises(DownloadError, match="cut off after 30,000 bytes"):
                read(f"http://127.0.0.1:{port}/")
        else:
            assert read(f"http://127.0.0.1:{port}/") == DATA


def test_a_fast_start_does_not_pay_for_a_trickle():
    def answer(_, client):
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\n" + DATA * 8)
        while True:
            client.sendall(b" ")
            time.sleep(0.05)

    with scripted(answer) as port, pytest.raises(DownloadError, match="too slowly"):
        read(f"http://127.0.0.1:{port}/", silence_seconds=0.5, seconds=30)


def test_an_address_that_is_closed_or_stalls_gives_way_to_the_next(resolving):
    resolving("127.0.0.4", "127.0.0.3", "127.0.0.1")
    done = threading.Event()
    with saying(b"200 OK\r\n\r\nwell") as port, scripted(lambda *_: done.wait(), "127.0.0.3", port):
        assert read(f"http://name.test:{port}/", silence_seconds=3) == b"well"
        done.set()


def test_only_what_has_changed_is_fetched_again(upstream):
    path = upstream.folder / "file"
    with ftp_server(upstream.folder) as server:
        for location in (f"{upstream.url}/file", f"{server.url}/file", str(path)):
            path.write_bytes(DATA)
            os.utime(path, (1e9, 1e9))
            validators = has_changed(location, {}).validators
            assert has_changed(location, validators) is None
            path.write_bytes(DATA[1:])
            assert has_changed(location, validators)


def test_ftp_ends_its_session_and_quotes_the_server(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    with ftp_server(tmp_path) as server:
        assert read(f"{server.url}/file") == DATA
        with pytest.raises(DownloadError, match=r"absent: the server says: 550 No such") as kept:
            read(f"{server.url}/absent")
        eventually(lambda: not server.ip_map, f"the end of the session after {kept.value}")


def test_https_needs_a_trusted_certificate(upstream, tmp_path, monkeypatch):
    certificate = write_certificate(tmp_path / "server.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    upstream.use_tls(context)
    (upstream.folder / "file").write_bytes(DATA)
    with pytest.raises(DownloadError, match="certificate"):
        read(f"{upstream.url}/file")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    assert read(f"{upstream.url}/file") == DATA


@pytest.mark.parametrize("scheme", ["http", "https", "ftp"])
def test_the_usual_proxy_settings(upstream, tmp_path, monkeypatch, resolving, scheme):
    resolving()
    certificate, requests = write_certificate(tmp_path / "server.pem", "name.test"), []
    if scheme == "https":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)
        upstream.use_tls(context)
    (upstream.folder / "file").write_bytes(DATA)
    location = f"{scheme}://name.test:{upstream.url.rpartition(':')[2]}/file"
    with proxy(requests) as port:
        monkeypatch.setenv(f"{scheme}_proxy", f"http://me:SECRET@127.0.0.1:{port}")
        monkeypatch.setenv("no_proxy", "")
        assert read(location, tls_ca=certificate) == DATA
        assert "proxy-authorization: basic" in requests[0].lower()

        resolving("10.0.0.1")
        with pytest.raises(DownloadError, match="no public address"):
            read(location, is_from_a_stranger=True, private_networks=())
        resolving()
        monkeypatch.setenv("no_proxy", ".test")
        with pytest.raises(DownloadError, match="cannot resolve"):
            read(location)
    assert len(requests) == 1
