"""A whole real repository, from its TAL to its VRPs. Its public name leads to loopback here."""

import gzip
import json
import re
import socket
from base64 import b64decode, b64encode
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.support.certificates import write_certificate
from tests.support.hosts import Host
from tests.support.servers import proxy
from tests.support.site import irrmirror, toml

NAME = "localcert.ripe.net"


def test_ripes_pilot_repository(shared, tmp_path, monkeypatch):
    notification, snapshot = (
        gzip.decompress((shared / f"data/rpki-pilot/pilot-{name}.xml.gz").read_bytes())
        for name in ("notification", "snapshot")
    )
    published = re.findall(rb'\.cer">([^<]+)', snapshot)
    anchor = next(
        data
        for data in map(b64decode, published)
        if (found := x509.load_der_x509_certificate(data)).issuer == found.subject
    )
    key = x509.load_der_x509_certificate(anchor).public_key()
    info = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    (tmp_path / "pilot.tal").write_text(f"https://{NAME}/ta.cer\n\n{b64encode(info).decode()}\n")
    certificate = write_certificate(tmp_path / "tls.pem", NAME)
    rpki = {"tals": "pilot.tal", "transports": "rrdp", "tls_ca": str(certificate)}
    (tmp_path / "rp.toml").write_text(toml("[node]", {"name": "RP"}) + toml("[rpki]", rpki))

    resolve = socket.getaddrinfo

    def only_loopback(host, *arguments, **options):
        if host not in ("127.0.0.1", "localhost"):
            raise socket.gaierror(-2, "Name or service not known")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    with (
        Host(tmp_path / "host", certificate) as host,
        proxy([], urlsplit(host.origin).port) as port,
    ):
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{port}")
        monkeypatch.setenv("no_proxy", "")
        path = re.search(rb'<snapshot uri="https://[^/]+([^"]+)', notification)[1].decode()
        host.pages = {"/ta.cer": anchor, "/rrdp/notification.xml": notification, path: snapshot}
        at = "2023-08-04T06:43:49Z"
        result = irrmirror("-c", tmp_path / "rp.toml", "rpki", "validate", "--at", at)
    assert result.code == 0, result.err
    assert len(json.loads(result.out)["roas"]) == 782
    assert "1,765 valid" in result.err
