"""HTTP requests, one after another, over a connection that is kept for as long as it fits."""

import http.client
import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import lru_cache
from os import environ
from pathlib import Path
from typing import NamedTuple
from urllib.parse import SplitResult, quote, unquote

from urllib3 import HTTPResponse, make_headers
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import HTTPError

from irrmirror import __version__
from irrmirror.download.pace import Pace
from irrmirror.download.response import Redirection, Response, Resumption, Unchanged, Validators
from irrmirror.download.rules import DownloadError, Rules, TransferError
from irrmirror.errors import printable

_CHUNK_BYTES = 256 << 10
_CONNECT_SECONDS = 10
_CONDITIONS = {"If-Modified-Since": "Last-Modified", "If-None-Match": "ETag"}
_NOT_QUOTED = "!#$%&'()*+,/:;=?@[]~"


class Route(NamedTuple):
    """Where a connection goes: to one address of the host, or to a proxy."""

    address: str
    proxy: SplitResult | None = None


class Client:
    """Makes GET requests, and keeps the last connection open for the next one."""

    def __init__(self, rules: Rules, pace: Pace, warnings: list[str]) -> None:
        self._rules, self._pace, self._warnings = rules, pace, warnings
        self._verifies = True
        self._idle: tuple[object, HTTPConnection] | None = None  # with what it leads to

    def close(self) -> None:
        if self._idle:
            self._idle[1].close()
        self._idle = None

    def request(
        self, url: SplitResult, route: Route, since: Validators, resumption: Resumption | None
    ) -> Response | Redirection | Unchanged:
        """Ask for a URL by one route. Raise for a status that we cannot use."""
        destination = url.scheme, url.netloc, route
        with _translating_errors():
            connection, answer = self._exchange(url, route, self._headers(url, since, resumption))

        def finish() -> None:
            """Keep the connection if the body has been read to its end, or else close it."""
            if answer.isclosed() and answer.length_remaining in (0, None) and connection.sock:
                self._idle = destination, connection
            else:
                connection.close()

        def read() -> bytes:
            with _translating_errors():
                return answer.read1(_CHUNK_BYTES, decode_content=False)

        wanted_status = 206 if resumption else 200
        if answer.status == wanted_status and _starts_at_wanted_offset(answer, resumption):
            return _with_header_facts(answer, Response(read, finish, answer.length_remaining))
        connection.close()
        if answer.status == 304 and since:
            return Unchanged()
        if location := answer.get_redirect_location():
            return Redirection(location)
        raise _status_error(answer, resumption)

    def _headers(
        self, url: SplitResult, since: Validators, resumption: Resumption | None
    ) -> dict[str, str]:
        headers = {
            "Host": url.netloc.rpartition("@")[2],
            "User-Agent": f"irrmirror/{__version__}",
            "Accept-Encoding": "gzip" if self._rules.accepts_gzip else "identity",
        }
        if resumption:
            headers["Accept-Encoding"] = "identity"
            headers |= {"Range": f"bytes={resumption.offset}-", "If-Range": resumption.version}
        else:
            headers |= {name: since[name] for name in _CONDITIONS if name in since}
        return headers | make_headers(basic_auth=_credentials(url))

    def _exchange(
        self, url: SplitResult, route: Route, headers: dict[str, str]
    ) -> tuple[HTTPConnection, HTTPResponse]:
        """Send a request, on the idle connection if that leads to the same place."""
        target = quote((url.path or "/") + (f"?{url.query}" if url.query else ""), _NOT_QUOTED)
        if route.proxy and url.scheme != "https":
            target = f"{url.scheme}://{headers['Host']}{target}"
            headers = headers | make_headers(proxy_basic_auth=_credentials(route.proxy))
        if self._idle and self._idle[0] == (url.scheme, url.netloc, route):
            connection, self._idle = self._idle[1], None
            with suppress(ConnectionError, ssl.SSLEOFError):  # it may have hung up meanwhile
                return connection, self._send(connection, target, headers)
        self.close()
        connection = self._connect(url, route)
        return connection, self._send(connection, target, headers)

    def _send(
        self, connection: HTTPConnection, target: str, headers: dict[str, str]
    ) -> HTTPResponse:
        self._pace.watch(connection.sock)
        connection.timeout = self._rules.silence_seconds
        try:
            connection.request("GET", target, headers=headers, preload_content=False)
            return connection.getresponse()
        except BaseException:
            connection.close()
            raise

    def _connect(self, url: SplitResult, route: Route) -> HTTPConnection:
        timeout = max(0.01, min(_CONNECT_SECONDS, self._pace.seconds_left / 2))
        port = url.port or (443 if url.scheme == "https" else 80)
        host = route.address
        first_port = (route.proxy.port or 80) if route.proxy else port
        connection = HTTPConnection(host, first_port, timeout=timeout)
        if url.scheme == "https":
            connection = HTTPSConnection(
                host,
                first_port,
                timeout=timeout,
                server_hostname=url.hostname,
                ssl_context=_tls_context(self._rules.tls_ca, self._verifies, _system_trust()),
            )
            if route.proxy:
                login = make_headers(proxy_basic_auth=_credentials(route.proxy))
                connection.set_tunnel(str(url.hostname), port, login)
        try:
            connection.connect()
        except ssl.SSLCertVerificationError as error:
            connection.close()
            fault = f"its TLS certificate does not verify: {error.verify_message}"
            if self._rules.must_verify_tls:
                raise DownloadError(fault) from None
            self._warnings.append(f"{fault}; used all the same (RFC 8182 §4.3)")
            self._verifies = False
            return self._connect(url, route)
        except BaseException:
            connection.close()
            raise
        return connection


def _system_trust() -> tuple[str | None, ...]:
    return environ.get("SSL_CERT_FILE"), environ.get("SSL_CERT_DIR")


@lru_cache(maxsize=8)
def _tls_context(tls_ca: Path | None, verifies: bool, _system: object) -> ssl.SSLContext:
    """Return a TLS context. It is cached, because loading the system's authorities is slow.

    That takes longer than a request. `_system` is only there as a part of the cache's key.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if not verifies:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif tls_ca:
        context.load_verify_locations(tls_ca)
    else:
        context.load_default_certs()
    return context


def _credentials(url: SplitResult) -> str | None:
    return unquote(f"{url.username}:{url.password or ''}") if url.username else None


def _starts_at_wanted_offset(answer: HTTPResponse, resumption: Resumption | None) -> bool:
    stated = answer.headers.get("Content-Range", "")
    return resumption is None or stated.startswith(f"bytes {resumption.offset}-")


def _with_header_facts(answer: HTTPResponse, response: Response) -> Response:
    """Fill in a response's date, validators, encoding and version from the HTTP headers."""
    headers = {}
    for name in ("Last-Modified", "ETag", "Date", "Content-Encoding"):
        value = answer.headers.get(name, "")
        if re.fullmatch(r"[ -~]{1,200}", value):  # short, printable ASCII
            headers[name] = value
    modified, tag = headers.get("Last-Modified"), headers.get("ETag", "W/")
    response.modified, date = _timestamp(modified), _timestamp(headers.get("Date"))
    # A date that is not before the response's own could hide a second change in that second.
    is_settled = response.modified is None or date is None or response.modified < date
    if is_settled:
        response.validators = {
            condition: headers[name] for condition, name in _CONDITIONS.items() if name in headers
        }
    response.is_gzip = headers.get("Content-Encoding", "").lower() == "gzip"
    if not response.is_gzip:  # what is compressed on the fly need not come out the same twice
        if not tag.startswith("W/"):  # a weak ETag, or none, is no basis for resuming
            response.version = tag
        elif is_settled:
            response.version = modified
    return response


def _status_error(answer: HTTPResponse, resumption: Resumption | None) -> DownloadError:
    if resumption and answer.status in (200, 206, 416):
        return DownloadError(f"it is cut off after {resumption.offset:,} bytes, and cannot resume")
    error = DownloadError(f"it gives HTTP status {answer.status}")
    pause = answer.headers.get("Retry-After", "")
    if re.fullmatch(r"[0-9]{1,9}", pause):
        error.retry_after = int(pause)
    return error


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, HTTPError, http.client.HTTPException) as error:
        raise TransferError(_in_words(error)) from None


def _in_words(error: BaseException) -> str:
    """Name the first cause. urllib3 wraps it in layers whose texts are Python's own notation."""
    while isinstance(error, HTTPError):
        cause = error.__cause__ or error.__context__
        if not cause:
            break
        error = cause
    if isinstance(error, socket.timeout):
        return "it is silent, or arriving too slowly"
    if isinstance(error, http.client.IncompleteRead | ssl.SSLEOFError):
        return "it is cut off"
    if isinstance(error, http.client.RemoteDisconnected):
        return "the server has hung up"
    if isinstance(error, http.client.HTTPException):
        return "its answer is not valid HTTP"
    return printable(getattr(error, "strerror", None) or str(error))[:200]


def _timestamp(http_date: str | None) -> float | None:
    try:
        return parsedate_to_datetime(http_date or "").timestamp()
    except (ValueError, OverflowError):
        return None
