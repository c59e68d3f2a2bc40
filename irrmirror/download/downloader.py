"""Follows redirects, tries each address of a host, and resumes what breaks off."""

import hashlib
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import SplitResult, urljoin, urlsplit

from irrmirror.download import addresses, ftp, http
from irrmirror.download.addresses import UnresolvedError
from irrmirror.download.http import Route
from irrmirror.download.pace import Pace
from irrmirror.download.paths import open_path
from irrmirror.download.progress import Progress
from irrmirror.download.response import Redirection, Response, Resumption, Unchanged, Validators
from irrmirror.download.rules import MAX_DOWNLOAD_BYTES, DownloadError, Rules, TransferError, shown
from irrmirror.settings.values import is_on_this_machine

MOST_REDIRECTS = 5
MOST_RESUMPTIONS = 20

_CHUNK_BYTES = 256 << 10
_PORTS = {"https": 443, "http": 80, "ftp": 21}


class Download(NamedTuple):
    """A file that is arriving: its body in chunks, and what the server says of its version."""

    chunks: Iterator[bytes]
    validators: Validators
    modified: float | None


class Saved(NamedTuple):
    """What we know of a file that has been downloaded whole."""

    digest: str  # SHA-256
    validators: Validators
    modified: float | None


class _Target(NamedTuple):
    """A URL, and the routes by which its host can be reached."""

    url: SplitResult
    routes: list[Route]  # one that fails goes to the back


class Downloader(ExitStack):
    """Makes downloads, one at a time. Close it afterwards."""

    def __init__(self, rules: Rules | None = None, progress: Progress | None = None) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self._rules, self._progress = rules or Rules(), progress
        self._pace = Pace(self._rules)
        self._http = http.Client(self._rules, self._pace, self.warnings)
        self._routes: dict[tuple[object, bool], list[Route]] = {}
        self.callback(self._pace.close)
        self.callback(self._http.close)

    def read(self, location: str, limit: int) -> bytes:
        """Download a file of at most `limit` bytes into memory."""
        data = BytesIO()
        self.save(location, data, limit)
        return data.getvalue()

    def save(self, location: str, into: IO[bytes], limit: int = MAX_DOWNLOAD_BYTES) -> Saved:
        """Download a file, and write it to `into`."""
        saved = self.save_if_changed(location, into, {}, limit)
        assert saved
        return saved

    def save_if_changed(
        self, location: str, into: IO[bytes], since: Validators, limit: int = MAX_DOWNLOAD_BYTES
    ) -> Saved | None:
        """Download a file to `into`, or return None if it is still the version in `since`.

        Unlike the errors of `open`, its errors name the location.
        """
        digest, size = hashlib.sha256(), 0
        try:
            with self.open(location, limit, since) as download:
                if download is None:
                    return None
                for chunk in download.chunks:
                    digest.update(chunk)
                    size += into.write(chunk)
        except DownloadError as error:
            error.args = (f"cannot fetch {shown(location)}: {error}",)
            error.has_begun = size > 0
            raise
        return Saved(digest.hexdigest(), download.validators, download.modified)

    @contextmanager
    def open(
        self, location: str, limit: int, since: Validators | None = None, is_large: bool = False
    ) -> Iterator[Download | None]:
        """Yield a download, or None if the file is still the version in `since`.

        One that `is_large` gets extra time for as long as it keeps arriving fast enough.
        """
        with ExitStack() as cleanup:
            if self._progress:
                cleanup.callback(self._progress.clear)
            target, response = self._locate(location, since or {})
            if isinstance(response, Unchanged):
                yield None
                return
            cleanup.callback(response.close)
            too_long = DownloadError(f"it has a file of more than {limit:,} bytes")
            if (response.length or 0) > limit:
                raise too_long
            chunks = self._body(shown(location), target, response, cleanup, is_large)
            if response.is_gzip and self._rules.accepts_gzip:
                chunks = _inflated(chunks)
            yield Download(
                _at_most(limit, chunks, too_long), response.validators, response.modified
            )

    def _locate(
        self, location: str, since: Validators
    ) -> tuple[_Target | None, Response | Unchanged]:
        """Follow redirects, and return the last target and its response. A path has no target."""
        if "://" not in location:
            return None, open_path(Path(location), since)
        url = first = _parsed(location)
        for _ in range(MOST_REDIRECTS + 1):
            target = _Target(url, self._routes_to(url, first))
            answer = self._request(target, since, None)
            if not isinstance(answer, Redirection):
                return target, answer
            url = self._redirected(url, answer.location)
        raise DownloadError(f"it redirects more than {MOST_REDIRECTS} times")

    def _redirected(self, url: SplitResult, location: str) -> SplitResult:
        """Return the URL that a redirect leads to, or raise if we must not follow it."""
        try:
            new = _parsed(urljoin(url.geturl(), location))
        except (DownloadError, ValueError):
            raise DownloadError("it redirects to something that cannot be fetched") from None
        if url.scheme == "https" and new.scheme != "https":
            raise DownloadError(f"it redirects to {shown(new.geturl())}, which is less safe")
        if self._rules.stays_in_origin and origin_of(new) != origin_of(url):
            raise DownloadError(f"it refers to another origin, {new.hostname} (RFC 9674 §3.2)")
        return new

    def _routes_to(self, url: SplitResult, first: SplitResult) -> list[Route]:
        """Return the routes to a URL's host. `first` is the URL that the download began with.

        The addresses of a host that the operator has not given may be restricted.
        """
        rules = self._rules
        is_given = origin_of(url) == origin_of(first) and not rules.is_from_a_stranger
        if (origin_of(url), is_given) not in self._routes:
            objection: addresses.Objection = addresses.anywhere
            if not is_given and rules.private_networks is not None:
                objection = addresses.public_or_within(rules.private_networks)
            elif not is_given and not is_on_this_machine(first.geturl()):
                objection = addresses.not_this_machine
            self._routes[origin_of(url), is_given] = _routes(url, objection)
        return self._routes[origin_of(url), is_given]

    def _request(
        self, target: _Target, since: Validators, resumption: Resumption | None
    ) -> Response | Redirection | Unchanged:
        """Ask by one route after another, until one answers."""
        url, routes = target
        pace, silence = self._pace, self._rules.silence_seconds
        for others_left in reversed(range(len(routes))):
            # A host that stalls must leave time for its other addresses.
            grace = min(silence / 3, pace.seconds_left / 2) if others_left else silence
            pace.start(grace)
            try:
                pace.check()
                with self._checking_pace():
                    if url.scheme == "ftp" and not routes[0].proxy:
                        return ftp.request(url, routes[0].address, since, resumption, pace, grace)
                    return self._http.request(url, routes[0], since, resumption)
            except TransferError:
                routes.append(routes.pop(0))
                if not others_left:
                    raise
        raise AssertionError("a host has at least one route")

    def _body(
        self,
        name: str,
        target: _Target | None,
        first: Response,
        cleanup: ExitStack,
        is_large: bool,
    ) -> Iterator[bytes]:
        """Yield the body in chunks. If it breaks off after some progress, ask for the rest."""
        response, received = first, 0
        for attempts_left in reversed(range(MOST_RESUMPTIONS + 1)):
            began_at = received
            try:
                for chunk in self._paced(response, is_large):
                    received += len(chunk)
                    if self._progress:
                        self._progress.report(name, received, first.length)
                    yield chunk
                if first.length not in (None, received):
                    raise TransferError("it is cut off")
                return
            except TransferError as error:
                response.close()
                if not (target and first.version and attempts_left) or received == began_at:
                    raise DownloadError(f"{error}, after {received:,} bytes") from None
                target.routes.append(target.routes.pop(0))
                rest = self._request(target, {}, Resumption(received, first.version))
                if not isinstance(rest, Response):
                    raise DownloadError(f"{error}, after {received:,} bytes") from None
                response = rest
                cleanup.callback(response.close)

    def _paced(self, response: Response, is_large: bool) -> Iterator[bytes]:
        """Yield the chunks of one response, and raise if they come too slowly."""
        self._pace.start(self._rules.silence_seconds)
        while True:
            with self._checking_pace():
                chunk = response.read()
                self._pace.count(len(chunk), is_large)
            if not chunk:
                return
            yield chunk

    @contextmanager
    def _checking_pace(self) -> Iterator[None]:
        """Raise the pace's own error if time has run out, since that is then the real cause."""
        try:
            yield
        except TransferError:
            self._pace.check()
            raise
        self._pace.check()  # a socket that has been shut down reads as a clean end


def origin_of(url: SplitResult) -> tuple[str, str | None, int]:
    """Return a URL's scheme, host and port."""
    return url.scheme, url.hostname, url.port or _PORTS[url.scheme]


def _parsed(location: str) -> SplitResult:
    try:
        url = urlsplit(location)
        if url.scheme in _PORTS and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    raise DownloadError("it is no https, http or ftp URL")


def _routes(url: SplitResult, objection: addresses.Objection) -> list[Route]:
    """Return a route for each address of the host, or of the proxy if one is to be used.

    Even with a proxy, the host's addresses are checked if its name can be resolved here.
    """
    proxy = None if is_on_this_machine(url.geturl()) else addresses.proxy_for(url)
    try:
        reachable = addresses.addresses_of(str(url.hostname), objection)
    except UnresolvedError:
        if not proxy:
            raise
    if proxy:
        reachable = addresses.addresses_of(str(proxy.hostname), addresses.anywhere)
    return [Route(str(address), proxy) for address in reachable]


def _at_most(limit: int, chunks: Iterator[bytes], error: DownloadError) -> Iterator[bytes]:
    for chunk in chunks:
        limit -= len(chunk)
        if limit < 0:
            raise error
        yield chunk


def _inflated(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Undo gzip in pieces of bounded size, however much a chunk holds."""
    inflater = zlib.decompressobj(wbits=31)
    try:
        for chunk in chunks:
            while chunk:
                if inflater.eof:
                    inflater = zlib.decompressobj(wbits=31)
                yield inflater.decompress(chunk, _CHUNK_BYTES)
                chunk = inflater.unused_data or inflater.unconsumed_tail
        yield inflater.flush()
    except zlib.error:
        raise DownloadError("its gzip encoding is damaged") from None
    if not inflater.eof:
        raise DownloadError("it is cut off")
