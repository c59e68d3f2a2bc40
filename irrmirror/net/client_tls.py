"""TLS for blocking clients, such as `submit`, `check` and `rtr dump`."""

import ssl
from pathlib import Path

from irrmirror.errors import UsageError


def tls_context(
    ca: Path | None, certificate: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key)
    except OSError as error:
        files = " or ".join(str(each) for each in (ca, certificate, key) if each)
        raise UsageError(f"cannot use {files} for TLS: {error.strerror or error}") from None
    return context


def pinned_context(
    theirs: Path, certificate: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    """Trust a server's very certificate, so that neither its name nor its issuer matters."""
    context = tls_context(theirs, certificate, key)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
