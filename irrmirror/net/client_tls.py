"""TLS for blocking clients, such as `submit`, `check` and `rtr dump`."""

import ssl
from pathlib import Path

from irrmirror.errors import UsageError


def tls_context(
    ca: Path | None, certificate: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    """Return a client context that trusts `ca`, or else the system's authorities.

    If `certificate` is given, the client shows it to the server.
    """
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key)
    except OSError as error:
        files = " or ".join(str(path) for path in (ca, certificate, key) if path)
        raise UsageError(f"cannot use {files} for TLS: {error.strerror or error}") from None
    return context


def pinned_context(
    theirs: Path, certificate: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    """Return a client context that trusts the certificate `theirs`, whatever its name or issuer."""
    context = tls_context(theirs, certificate, key)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
