"""Fetches many repositories at once, and remembers from run to run how each has fared."""

import hashlib
import json
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import NamedTuple, TypeVar

from irrmirror.download import addresses
from irrmirror.download.downloader import Downloader
from irrmirror.download.progress import Progress
from irrmirror.durable import private_folder, replacing
from irrmirror.errors import IrrmirrorError, unforeseen
from irrmirror.rpki.fetching import rrdp, rsync
from irrmirror.rpki.fetching.copies import Copy
from irrmirror.rpki.fetching.limits import FetchFailure, Limits
from irrmirror.rpki.objects.uris import Uri

T = TypeVar("T")

MAX_RUN_SECONDS = 3600  # after that, a run goes on with what it has
PAUSE_SECONDS = 60  # RFC 8182 §3.4.4
RESERVE_BYTES = 128 << 20  # the database may be on the same disk

_THREADS, _THREADS_FOR_FAILING = 16, 8
_SLOW_SECONDS = 5
_FORGIVE_SECONDS = 3600  # a serial that has gone back, and stays there
_UNUSED_SECONDS = 3600
_ANCHOR_SECONDS = 60


@dataclass
class Contact:
    tried_at: float = 0
    succeeded_at: float | None = None
    seconds: float = 0
    serial: int | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    is_private: bool = False  # then it is the operator's own, and needs no pause
    is_passed_over: bool = False  # since it was last tried


class Effort(NamedTuple):
    seconds: float
    objects: int
    size: int


def home_of(cache: Path, uri: Uri) -> Path:
    name = f"{uri.host.strip('[]')[:100]}-{hashlib.sha256(str(uri).encode()).hexdigest()[:32]}"
    return cache / ("rsync" if uri.scheme == "rsync" else "rrdp") / name


class Repositories:
    """Each is known by its URI: that of an RRDP notification file, or of an rsync module."""

    def __init__(
        self, cache: Path, limits: Limits, is_offline: bool, state_dir: Path | None = None
    ) -> None:
        """With a `state_dir`, long downloads show in `status`."""
        self._state_dir = state_dir
        self.cache, self._limits, self._is_offline = cache.absolute(), limits, is_offline
        self._end = time.monotonic() + MAX_RUN_SECONDS
        self._copies: dict[str, Copy] = {}
        # Those that hang must not use up the threads of those that work.
        self._pools = ThreadPool(_THREADS), ThreadPool(_THREADS_FOR_FAILING)
        try:
            stored = json.loads((cache / "contacts.json").read_bytes())
            self._contacts = {uri: Contact(**each) for uri, each in stored.items()}
        except (AttributeError, OSError, TypeError, ValueError):
            self._contacts = {}

    def close(self) -> None:
        for pool in self._pools:
            pool.terminate()
        rsync.stop_all()

    def contact(self, uri: str) -> Contact:
        return self._contacts.get(uri) or Contact(error="it has never been fetched")

    def suffices(self, uri: str) -> bool:
        """Whether no other transport is needed. An rsync module costs far more than a wait."""
        contact = self.contact(uri)
        age = time.time() - (contact.succeeded_at or 0)
        is_recent = uri.startswith("https:") and 0 <= age < self._limits.fallback_seconds
        return contact.error is None or (is_recent and bool(self.copy(uri).folders))

    def in_thread(self, work: Callable[[], T], done: Callable[[T | BaseException], None]) -> None:
        self._pools[0].apply_async(work, callback=done, error_callback=done)

    def start(self, uri: str, done: Callable[[Effort | BaseException], None]) -> None:
        """`done` is called in another thread. A repository's own failure is in its `contact`."""
        last = self.contact(uri)
        hangs = bool(last.error) and last.seconds >= min(_SLOW_SECONDS, self._limits.seconds / 2)
        self._pools[hangs].apply_async(self._fetch, [uri], callback=done, error_callback=done)

    def pass_over(self, uri: str) -> None:
        self.contact(uri).is_passed_over = True

    def copy(self, uri: str) -> Copy:
        """The latest, even if the last fetch has failed."""
        if uri not in self._copies:
            self._copies[uri] = Copy.load(home_of(self.cache, Uri.parse(uri)))
        return self._copies[uri]

    def fetch_file(self, uri: Uri) -> bytes:
        """From an address that the operator has given, which may therefore be private."""
        limits = replace(self._limits, seconds=min(self._limits.seconds, _ANCHOR_SECONDS))
        if uri.scheme == "rsync":
            return rsync.fetch_file(uri, addresses.anywhere, self.cache, limits)
        # Only RRDP is tied to one origin.
        rules = replace(limits.download_rules(), stays_in_origin=False, must_verify_tls=True)
        with (
            Downloader(replace(rules, is_from_a_stranger=False)) as downloader,
            downloader.open(str(uri), limits.object_size) as download,
        ):
            assert download
            return b"".join(download.chunks)

    def forget(self, home: Path) -> None:
        shutil.rmtree(home, ignore_errors=True)

    def save(self, wanted: set[str]) -> None:
        """Also removes the copies that no certificate has pointed to for a while."""
        since = time.time() - _UNUSED_SECONDS
        kept = {u: c for u, c in self._contacts.items() if u in wanted or c.tried_at > since}
        with replacing(self.cache / "contacts.json") as file:
            file.write(json.dumps({uri: asdict(each) for uri, each in kept.items()}).encode())
        homes = {home_of(self.cache, Uri.parse(uri)) for uri in kept.keys() | wanted}
        for home in {*self.cache.glob("rrdp/*"), *self.cache.glob("rsync/*")} - homes:
            self.forget(home)

    def _fetch(self, uri: str) -> Effort:
        began = time.monotonic()
        self._renew(uri)
        return Effort(time.monotonic() - began, *self.copy(uri).totals())

    def _renew(self, uri: str) -> None:
        last, now, began = self.contact(uri), time.time(), time.monotonic()
        if self._is_offline or (0 <= now - last.tried_at < PAUSE_SECONDS and not last.is_private):
            return
        contact = Contact(now, last.succeeded_at, serial=last.serial)
        try:
            self._copies[uri] = copy = self._synchronize(Uri.parse(uri), contact)
            contact.succeeded_at, contact.serial = time.time(), copy.state.get("serial")
        except IrrmirrorError as error:
            contact.error = str(error)
        except OSError as error:
            contact.error = f"it cannot be stored: {error.strerror}"
        except Exception as error:
            contact.error = unforeseen(error)
        contact.seconds = round(time.monotonic() - began, 3)
        self._contacts[uri] = contact

    def _synchronize(self, uri: Uri, contact: Contact) -> Copy:
        contact.is_private = True  # until a stranger is really called
        if (left := self._end - time.monotonic()) <= 0:
            raise FetchFailure(f"this run has been fetching for {MAX_RUN_SECONDS} seconds")
        limits, objection = self._limits, addresses.public_or_within(self._limits.private_networks)
        is_private = False
        with suppress(addresses.UnresolvedError):  # a proxy may know it
            found = addresses.addresses_of(uri.host, objection)
            is_private = not any(map(addresses.is_public, found))
        home = private_folder(home_of(self.cache, uri))
        if (room := shutil.disk_usage(home).free - RESERVE_BYTES) <= 0:
            raise FetchFailure("the disk is nearly full")
        contact.is_private, seconds = is_private, min(limits.seconds, left)
        limits = replace(
            limits, seconds=seconds, overtime_seconds=left - seconds, size=min(limits.size, room)
        )
        if uri.scheme == "rsync":
            return rsync.synchronize(uri, objection, home, limits)
        may_go_back = time.time() - (contact.succeeded_at or 0) > _FORGIVE_SECONDS
        progress = Progress(self._state_dir, "RPKI") if self._state_dir else None
        copy, contact.warnings = rrdp.synchronize(uri, home, limits, may_go_back, progress)
        return copy
