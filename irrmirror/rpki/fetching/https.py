"""Downloads from one origin (RFC 9674), over a connection on which no read outlasts its time."""

import http.client
import socket
import ssl
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from irrmirror import __version__
from irrmirror.errors import printable
from irrmirror.rpki.fetching.guard import Address
from irrmirror.rpki.fetching.limits import SILENCE_SECONDS, Deadline, FetchFailure, Limits
from irrmirror.rpki.objects.uris import Uri, UriError

SLOWEST_BYTES_PER_SECOND = 16 << 10  # on average, after a silence's worth of grace
MOST_REDIRECTS = 5

_CONNECT_SECONDS = 10
_CHUNK_BYTES = 256 << 10
_MAX_READ_AHEAD = 4 << 20
_HEADERS = {"User-Agent": f"irrmirror/{__version__}", "Accept-Encoding": "gzip"}


class Elsewhere(FetchFailure):
    def __init__(self, uri: Uri) -> None:
        super().__init__(f"it refers to another origin, {uri.authority} (RFC 9674 §3.2)")
        self.uri = uri


class _Pace:
    """Of one response, its headers included."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline, self._began = deadline, time.monotonic()
        self.received = self.handed_on = 0

    def patience(self) -> float:
        if self.received - self.handed_on > _MAX_READ_AHEAD:  # as after a chunk size of -1
            raise FetchFailure("its HTTP framing is broken")
        earned = SILENCE_SECONDS + self.received / SLOWEST_BYTES_PER_SECOND
        if (left := self._began + earned - time.monotonic()) <= 0:
            raise FetchFailure("it is arriving too slowly")
        return min(left, SILENCE_SECONDS, self._deadline.left())


class _PacedSocket(ssl.SSLSocket):
    pace: _Pace

    def recv_into(self, buffer: Any, nbytes: int | None = None, flags: int = 0) -> int:
        self.settimeout(self.pace.patience())
        count = super().recv_into(buffer, nbytes, flags)
        self.pace.received += count
        return count


@cache
def _context(tls_ca: Path | None, verifies: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.sslsocket_class = _PacedSocket
    if not verifies:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif tls_ca:
        context.load_verify_locations(tls_ca)
    else:
        context.load_default_certs()
    return context


class Origin:
    def __init__(
        self, uri: Uri, addresses: list[Address], limits: Limits, must_verify: bool
    ) -> None:
        self.warnings: list[str] = []
        self._uri, self._addresses, self._limits = uri, addresses, limits
        self._must_verify, self._verifies = must_verify, True
        self._deadline = Deadline(limits.seconds)
        self._pace = _Pace(self._deadline)
        self._http = http.client.HTTPConnection(uri.host.strip("[]"), uri.port)
        self._http.auto_open = False  # it would resolve the name again, and skip TLS
        self._response: http.client.HTTPResponse | None = None

    def close(self) -> None:
        self._http.close()

    def within(self, text: str) -> Uri:
        try:
            uri = Uri.parse(text, "https")
        except UriError as error:
            raise FetchFailure(str(error)) from None
        if uri.origin != self._uri.origin:
            raise Elsewhere(uri)
        return uri

    def get(self, uri: Uri, conditions: dict[str, str] | None = None) -> http.client.HTTPResponse:
        """Its status is 200, or with `conditions` perhaps 304."""
        with self._translating():
            for _ in range(MOST_REDIRECTS + 1):
                response = self._request(uri, conditions or {})
                if response.status == 200 or (response.status == 304 and conditions):
                    return response
                if not (300 < response.status < 400 and (to := response.getheader("Location"))):
                    raise FetchFailure(f"{uri} gives HTTP status {response.status}")
                uri = self.within(urljoin(str(uri), to))
        raise FetchFailure(f"it redirects more than {MOST_REDIRECTS} times")

    def body(self, response: http.client.HTTPResponse, limit: int) -> Iterator[bytes]:
        too_long = FetchFailure(f"it has a file of more than {limit:,} bytes")
        if (response.length or 0) > limit:
            raise too_long
        size = 0
        with self._translating():
            chunks = self._chunks(response)
            if response.getheader("Content-Encoding", "").lower() == "gzip":
                chunks = _inflated(chunks)
            for chunk in chunks:
                if (size := size + len(chunk)) > limit:
                    raise too_long
                self._deadline.left()
                yield chunk
        if response.length:
            raise FetchFailure("a file is cut off")

    def _chunks(self, response: http.client.HTTPResponse) -> Iterator[bytes]:
        while chunk := response.read(_CHUNK_BYTES):
            self._pace.handed_on = self._pace.received
            yield chunk

    def _request(self, uri: Uri, conditions: dict[str, str]) -> http.client.HTTPResponse:
        if self._response and not self._response.isclosed():  # its body is in the way
            self._http.close()
        if is_reused := isinstance(reused := self._http.sock, _PacedSocket):
            reused.pace = self._pace = _Pace(self._deadline)
        else:
            self._http.sock = self._connect()
        try:
            self._http.request(
                "GET", uri.path, None, _HEADERS | conditions | {"Host": uri.authority}
            )
            self._response = self._http.getresponse()
        except (ConnectionError, ssl.SSLEOFError):
            if not is_reused:
                raise
            self._http.close()  # a server may hang up between two requests
            return self._request(uri, conditions)
        return self._response

    def _connect(self) -> ssl.SSLSocket:
        context = _context(self._limits.tls_ca, self._verifies)
        with self._dial() as plain:
            try:
                secured = context.wrap_socket(plain, server_hostname=self._uri.host.strip("[]"))
            except ssl.SSLCertVerificationError as error:
                fault = f"its TLS certificate does not verify: {error.verify_message}"
                if self._must_verify:
                    raise FetchFailure(fault) from None
                self.warnings.append(f"{fault}; used all the same (RFC 8182 §4.3)")
                self._verifies = False
                return self._connect()
        assert isinstance(secured, _PacedSocket)
        secured.pace = self._pace = _Pace(self._deadline)
        return secured

    def _dial(self) -> socket.socket:
        while True:
            seconds = min(_CONNECT_SECONDS, self._deadline.left())
            try:
                return socket.create_connection((str(self._addresses[0]), self._uri.port), seconds)
            except OSError:
                if len(self._addresses) == 1:
                    raise
                self._addresses = self._addresses[1:]

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            self._deadline.left()
            raise FetchFailure("it is silent, or arriving too slowly") from None
        except (OSError, ValueError, zlib.error, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or repr(error)
            raise FetchFailure(printable(cause)[:200]) from None


def _inflated(chunks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(wbits=31)
    for chunk in chunks:
        while chunk:
            if inflater.eof:
                inflater = zlib.decompressobj(wbits=31)
            yield inflater.decompress(chunk, _CHUNK_BYTES)
            chunk = inflater.unused_data or inflater.unconsumed_tail
    yield inflater.flush()
    if not inflater.eof:
        raise FetchFailure("a file is cut off")
