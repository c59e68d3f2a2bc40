"""TLS from PEM files, with errors that name the setting."""

from datetime import datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from OpenSSL import SSL, crypto
from twisted.internet import ssl

from irrmirror.errors import UsageError
from irrmirror.settings import ListenerSettings
from irrmirror.textfile import unmarked


def server_options(settings: ListenerSettings, table: str) -> Any:
    """Return Twisted's TLS options for a listener, or None if it does not use TLS."""
    if settings.tls_cert is None:
        return None
    key, (own, *chain) = _key_and_certificates(settings, settings.tls_cert, table)
    ca = settings.tls_client_ca
    options = ssl.CertificateOptions(
        privateKey=key,
        certificate=own,
        extraCertChain=chain,
        trustRoot=_trust_root(ca, f"{table}.tls_client_ca") if ca else None,
    )
    try:
        options.getContext()
    except SSL.Error:
        raise UsageError(f"{table}.tls_key: it is not the key of {settings.tls_cert}") from None
    return options


def client_options(host: str, ca: Path | None, settings: ListenerSettings, table: str) -> Any:
    """Return Twisted's TLS options for a connection to `host`, whose name is checked.

    The client shows the listener's own certificate, if there is one.
    """
    extra = {}
    if settings.tls_cert:
        key, (own, *chain) = _key_and_certificates(settings, settings.tls_cert, table)
        extra = {"privateKey": key, "certificate": own, "extraCertChain": chain}
    root = _trust_root(ca, f"{table}.peers.tls_ca") if ca else None
    return ssl.optionsForClientTLS(host, root, extraCertificateOptions=extra)


def is_certified(transport: Any, authorities: Path, setting: str) -> bool:
    """Return whether the certificate that a client has shown is valid under these authorities."""
    store, connection = crypto.X509Store(), transport.getHandle()
    for authority in _certificates(authorities, setting):
        store.add_cert(authority)
    certificate = connection.get_peer_certificate()
    if certificate is None:
        return False
    try:
        crypto.X509StoreContext(
            store, certificate, connection.get_peer_cert_chain()
        ).verify_certificate()
    except crypto.X509StoreContextError:
        return False
    return True


def expiry_of(path: Path, setting: str) -> datetime:
    """Return when the first certificate in a PEM file expires."""
    expires: datetime = _certificates(path, setting)[0].to_cryptography().not_valid_after_utc
    return expires


def _key_and_certificates(
    settings: ListenerSettings, cert: Path, table: str
) -> tuple[Any, list[Any]]:
    certificates = _certificates(cert, f"{table}.tls_cert")
    path = settings.tls_key or cert
    try:
        key: Any = load_pem_private_key(_read(path, f"{table}.tls_key"), password=None)
        return crypto.PKey.from_cryptography_key(key), certificates
    except (ValueError, TypeError):
        raise UsageError(
            f"{table}.tls_key: {path} holds no unencrypted private key in PEM"
        ) from None


def _trust_root(path: Path, setting: str) -> Any:
    untyped: Any = ssl
    return untyped.trustRootFromCertificates(
        [untyped.Certificate(certificate) for certificate in _certificates(path, setting)]
    )


def _certificates(path: Path, setting: str) -> list[Any]:
    try:
        certificates = x509.load_pem_x509_certificates(_read(path, setting))
    except ValueError:
        raise UsageError(f"{setting}: {path} holds no certificate in PEM") from None
    return [crypto.X509.from_cryptography(certificate) for certificate in certificates]


def _read(path: Path, setting: str) -> bytes:
    try:
        return unmarked(path.read_bytes())
    except OSError as error:
        raise UsageError(f"{setting}: cannot read {path}: {error.strerror}") from None
