"""Fetches many repositories at once, and remembers from run to run how each fetch went."""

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
_FORGIVE_SECONDS = 3600  # after so long without success, a serial that has gone back is accepted
_UNUSED_SECONDS = 3600  # for which a copy is kept that no certificate points to
_ANCHOR_SECONDS = 60  # to fetch a trust anchor's certificate


@dataclass
class Contact:
    """How the last attempt to fetch a repository went. It is stored in contacts.json."""

    tried_at: float = 0
    succeeded_at: float | None = None
    seconds: float = 0
    serial: int | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    is_private: bool = False  # then it is the operator's own, and needs no pause
    is_passed_over: bool = False  # skipped for lack of budget, since it was last tried


class Effort(NamedTuple):
    """What a fetch has cost: its time, and the objects and bytes that the copy now holds."""

    seconds: float
    objects: int
    size: int


def home_of(cache: Path, uri: Uri) -> Path:
    """Return the folder that holds the copy of a repository."""
    name = f"{uri.host.strip('[]')[:100]}-{hashlib.sha256(str(uri).encode()).hexdigest()[:32]}"
    return cache / ("rsync" if uri.scheme == "rsync" else "rrdp") / name


class Repositories:
    """The repositories of one validation run, with their copies and the threads that fetch them.

    Each is known by its URI: that of an RRDP notification file, or of an rsync module.
    """

    def __init__(
        self, cache: Path, limits: Limits, is_offline: bool, state_dir: Path | None = None
    ) -> None:
        """Load the last run's contacts. With a `state_dir`, long downloads show in `status`."""
        self._state_dir = state_dir
        self.cache, self._limits, self._is_offline = cache.absolute(), limits, is_offline
        self._end = time.monotonic() + MAX_RUN_SECONDS
        self._copies: dict[str, Copy] = {}
        # Repositories that hang must not use up the threads of those that work.
        self._pool = ThreadPool(_THREADS)
        self._pool_for_failing = ThreadPool(_THREADS_FOR_FAILING)
        try:
            stored = json.loads((cache / "contacts.json").read_bytes())
            self._contacts = {uri: Contact(**fields) for uri, fields in stored.items()}
        except (AttributeError, OSError, TypeError, ValueError):
            self._contacts = {}

    def close(self) -> None:
        """Stop the threads, and kill any rsync process that still runs."""
        for pool in (self._pool, self._pool_for_failing):
            pool.terminate()
        rsync.stop_all()

    def contact(self, uri: str) -> Contact:
        """Return how the last attempt to fetch a repository went."""
        return self._contacts.get(uri) or Contact(error="it has never been fetched")

    def suffices(self, uri: str) -> bool:
        """Return whether this copy is good enough, so that no other transport is needed.

        A recent RRDP copy is good enough even after a failure, because fetching an rsync module
        costs far more than waiting for the RRDP server.
        """
        contact = self.contact(uri)
        age = time.time() - (contact.succeeded_at or 0)
        is_recent = uri.startswith("https:") and 0 <= age < self._limits.fallback_seconds
        return contact.error is None or (is_recent and bool(self.copy(uri).folders))

    def in_thread(self, work: Callable[[], T], done: Callable[[T | BaseException], None]) -> None:
        """Run `work` in a thread, and call `done` with its result or its exception."""
        self._pool.apply_async(work, callback=done, error_callback=done)

    def start(self, uri: str, done: Callable[[Effort | BaseException], None]) -> None:
        """Begin to fetch a repository, and call `done` in another thread when that has ended.

        If the repository fails, `done` still gets an `Effort`, and `contact` has the error.
        """
        last = self.contact(uri)
        hangs = bool(last.error) and last.seconds >= min(_SLOW_SECONDS, self._limits.seconds / 2)
        pool = self._pool_for_failing if hangs else self._pool
        pool.apply_async(self._fetch, [uri], callback=done, error_callback=done)

    def pass_over(self, uri: str) -> None:
        """Note that a repository is not fetched in this run, for lack of budget."""
        self.contact(uri).is_passed_over = True

    def copy(self, uri: str) -> Copy:
        """Return the latest copy of a repository, even if the last fetch has failed."""
        if uri not in self._copies:
            self._copies[uri] = Copy.load(home_of(self.cache, Uri.parse(uri)))
        return self._copies[uri]

    def fetch_file(self, uri: Uri) -> bytes:
        """Download a trust anchor's certificate.

        The operator has given its address, which may therefore be a private one.
        """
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
        """Delete a copy from the disk."""
        shutil.rmtree(home, ignore_errors=True)

    def save(self, wanted: set[str]) -> None:
        """Store the contacts, and delete the copies that no certificate has named for a while."""
        since = time.time() - _UNUSED_SECONDS
        kept = {
            uri: contact
            for uri, contact in self._contacts.items()
            if uri in wanted or contact.tried_at > since
        }
        with replacing(self.cache / "contacts.json") as file:
            stored = {uri: asdict(contact) for uri, contact in kept.items()}
            file.write(json.dumps(stored).encode())
        homes = {home_of(self.cache, Uri.parse(uri)) for uri in kept.keys() | wanted}
        for home in {*self.cache.glob("rrdp/*"), *self.cache.glob("rsync/*")} - homes:
            self.forget(home)

    def _fetch(self, uri: str) -> Effort:
        began = time.monotonic()
        self._fetch_if_due(uri)
        return Effort(time.monotonic() - began, *self.copy(uri).totals())

    def _fetch_if_due(self, uri: str) -> None:
        """Update the copy and record how that went, unless we are offline or have just tried."""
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
        """Update the copy by its transport, within the time and the disk space that are left."""
        contact.is_private = True  # no pause is due unless we really call a public server
        if (seconds_left := self._end - time.monotonic()) <= 0:
            raise FetchFailure(f"this run has been fetching for {MAX_RUN_SECONDS} seconds")
        limits, objection = self._limits, addresses.public_or_within(self._limits.private_networks)
        is_private = False
        with suppress(addresses.UnresolvedError):  # a proxy may know it
            host_addresses = addresses.addresses_of(uri.host, objection)
            is_private = not any(map(addresses.is_public, host_addresses))
        home = private_folder(home_of(self.cache, uri))
        if (free_bytes := shutil.disk_usage(home).free - RESERVE_BYTES) <= 0:
            raise FetchFailure("the disk is nearly full")
        contact.is_private, seconds = is_private, min(limits.seconds, seconds_left)
        limits = replace(
            limits,
            seconds=seconds,
            overtime_seconds=seconds_left - seconds,
            size=min(limits.size, free_bytes),
        )
        if uri.scheme == "rsync":
            return rsync.synchronize(uri, objection, home, limits)
        may_go_back = time.time() - (contact.succeeded_at or 0) > _FORGIVE_SECONDS
        progress = Progress(self._state_dir, "RPKI") if self._state_dir else None
        copy, contact.warnings = rrdp.synchronize(uri, home, limits, may_go_back, progress)
        return copy
