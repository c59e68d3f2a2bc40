"""Follows one RRDP repository (RFC 8182 §3.4, RFC 9697).

Objects are appended to one pack, so no URI ever becomes a path. They count only once the index,
which also holds the session and the serial, has been replaced.
"""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from irrmirror.download.downloader import Downloader
from irrmirror.download.progress import Progress
from irrmirror.download.rules import DownloadError
from irrmirror.errors import quoted
from irrmirror.rpki.fetching import documents
from irrmirror.rpki.fetching.copies import Copy
from irrmirror.rpki.fetching.documents import Change, Link, Notification
from irrmirror.rpki.fetching.limits import FetchFailure, Limits
from irrmirror.rpki.objects.uris import MAX_URI_LENGTH, Uri, UriError, split

MAX_DELTAS = 200  # past that, a snapshot is quicker

_REMEMBERED_DELTAS = 1000
_SLACK_BYTES = 1 << 20  # a pack is compacted once it has twice its objects' size, plus this


def synchronize(
    uri: Uri, home: Path, limits: Limits, may_go_back: bool, progress: Progress | None
) -> tuple[Copy, list[str]]:
    """Bring the copy in `home` up to date. Return it, and any warnings."""
    with Downloader(limits.download_rules(), progress) as downloader:
        try:
            copy = _Update(downloader, home, limits).run(uri, may_go_back)
        finally:
            _remove_unused_packs(home)
    warnings = downloader.warnings
    if left_out := copy.state.get("left_out"):
        warnings.append(f"{left_out[0]} is left out: it is over {left_out[1]:,} bytes")
    return copy, warnings


def _check_origin(link: Link, notification_uri: Uri) -> None:
    """Refuse a link to another scheme, host or port than the notification's (RFC 9674 §3.2)."""
    try:
        uri = Uri.parse(link.uri, "https")
    except UriError as error:
        raise FetchFailure(str(error)) from None
    if uri.origin != notification_uri.origin:
        raise FetchFailure(f"it refers to another origin, {uri.authority} (RFC 9674 §3.2)")


def _remove_unused_packs(home: Path) -> None:
    """Delete the packs that the index does not name, such as those of failed attempts."""
    packs = list(home.glob("pack-*"))
    packs_in_use = 1 if (home / "index.json").exists() else 0
    if len(packs) > packs_in_use:
        current = Copy.load(home).pack
        for pack in packs:
            if pack.name != current:
                pack.unlink()


class _Update:
    """One attempt to bring the copy of a repository up to date."""

    def __init__(self, downloader: Downloader, home: Path, limits: Limits) -> None:
        self._downloader, self._home, self._limits = downloader, home, limits

    def run(self, uri: Uri, may_go_back: bool) -> Copy:
        """Fetch the notification, then the deltas or else the snapshot. Return the saved copy.

        `may_go_back` allows a serial that is lower than the one that we have.
        """
        copy = self._load_copy()
        since = copy.state.get("conditions")
        with self._downloader.open(str(uri), documents.MAX_NOTIFICATION_BYTES, since) as download:
            if download is None:  # not modified
                return copy
            notification = documents.read_notification(download.chunks)
        for link in (notification.snapshot, *notification.deltas.values()):
            _check_origin(link, uri)
        newest = sorted(notification.deltas.items())[-_REMEMBERED_DELTAS:]
        state = {
            "session": notification.session,
            "serial": notification.serial,
            "deltas": {str(serial): link.digest for serial, link in newest},
            "conditions": download.validators,
        }
        if state == {key: copy.state.get(key) for key in state}:
            return copy
        if not self._catch_up_by_deltas(copy, notification, may_go_back):
            copy = Copy(self._home)
            with self._appending(copy) as pack:
                self._apply(
                    "snapshot", notification.snapshot, notification, notification.serial, pack
                )
        _, bytes_in_use = copy.totals()
        if copy.state["end"] > 2 * bytes_in_use + _SLACK_BYTES:
            copy = self._compacted(copy)
        copy.state |= state
        copy.save()
        return copy

    def _load_copy(self) -> Copy:
        """Return the stored copy, or an empty one if objects are missing from it.

        They are if the pack is gone or cut off, or if an object was left out under a size limit
        that has since been raised.
        """
        copy = Copy.load(self._home)
        pack = self._home / str(copy.pack)
        is_whole = pack.exists() and pack.stat().st_size >= copy.state["end"]
        if left_out := copy.state.get("left_out"):
            is_whole = is_whole and left_out[1] >= self._limits.object_size
        return copy if is_whole else Copy(self._home)

    def _catch_up_by_deltas(
        self, copy: Copy, notification: Notification, may_go_back: bool
    ) -> bool:
        """Apply the deltas that `copy` lacks, and return whether it is now up to date.

        If it is not, `copy` may be half changed, and the snapshot is needed.
        """
        state, offered = copy.state, notification.deltas
        if state.get("session") != notification.session:
            return False
        behind = notification.serial - state["serial"]
        if behind < 0 and not may_go_back:
            raise FetchFailure(f"its serial has gone back from {state['serial']} (RFC 8182 §3.4.3)")
        for serial, link in offered.items():
            if state["deltas"].get(str(serial), link.digest) != link.digest:
                self._downloader.warnings.append(f"delta {serial} has been rewritten (RFC 9697 §4)")
                return False
        needed = range(state["serial"] + 1, notification.serial + 1)
        if not (0 <= behind <= MAX_DELTAS and all(serial in offered for serial in needed)):
            return False
        try:
            with self._appending(copy) as pack:
                for serial in needed:
                    self._apply("delta", offered[serial], notification, serial, pack)
        except DownloadError as error:
            self._downloader.warnings.append(f"{error}; the snapshot was used instead")
            return False
        return True

    def _apply(
        self, kind: str, link: Link, notification: Notification, serial: int, pack: "_Pack"
    ) -> None:
        """Download a snapshot or a delta, and apply its changes to the pack."""
        limits, position = self._limits, (notification.session, serial)
        with self._downloader.open(link.uri, limits.size, is_large=kind == "snapshot") as download:
            assert download
            body, size = download.chunks, limits.object_size
            pack.apply(documents.read_changes(kind, body, position, link.digest, size))

    def _compacted(self, old: Copy) -> Copy:
        """Return a copy whose new pack has none of the replaced or withdrawn objects."""
        new = Copy(self._home, state=old.state | {"end": 0})
        with self._appending(new) as pack, (self._home / str(old.pack)).open("rb") as source:
            for folder, listing in old.folders.items():
                for name, (digest, size, offset) in listing.items():
                    pack.add(folder, name, os.pread(source.fileno(), size, offset), digest)
        return new

    @contextmanager
    def _appending(self, copy: Copy) -> Iterator["_Pack"]:
        """Open the copy's pack for appending. On success, sync it and note its new end."""
        copy.pack = copy.pack or f"pack-{secrets.token_hex(8)}"
        with (self._home / copy.pack).open("ab") as file:
            file.truncate(end := copy.state.get("end", 0))  # a failed attempt may have left more
            pack = _Pack(copy, file, end, self._limits)
            yield pack
            file.flush()
            os.fsync(file.fileno())
        copy.state["end"] = pack.end
        if pack.too_large:
            copy.state["left_out"] = pack.too_large, self._limits.object_size


class _Pack:
    """A pack file that is open for appending. It keeps the copy's listings in step."""

    def __init__(self, copy: Copy, file: BinaryIO, end: int, limits: Limits) -> None:
        self.end = self._start = end
        self.too_large: str | None = None  # the URI of the last object that was left out
        self._folders, self._file, self._limits = copy.folders, file, limits
        self._objects, self._size = copy.totals()
        self._normalized_folders: dict[str, str] = {}

    def apply(self, changes: Iterable[Change]) -> None:
        """Apply changes, each of which must name the hash of the object that it replaces."""
        for uri, replaces, is_withdrawal, data in changes:
            folder, name = self._split(uri)
            old = self._folders.get(folder, {}).pop(name, None)
            old_digest = old[0] if old else None
            if old_digest != replaces:
                fault = "changes an object that we do not have" if replaces else "repeats"
                raise FetchFailure(f"it {fault}: {quoted(uri, 200)}")
            if old:
                self._objects, self._size = self._objects - 1, self._size - len(uri) - old[1]
                if not self._folders[folder]:
                    del self._folders[folder]
            if is_withdrawal:
                continue
            if data is None:
                self.too_large = quoted(uri, 200)
                continue
            self.add(folder, name, data, hashlib.sha256(data).hexdigest())
            self._objects, self._size = self._objects + 1, self._size + len(uri) + len(data)
            self._limits.check_total(self._objects, max(self._size, self.end - self._start))

    def add(self, folder: str, name: str, data: bytes, digest: str) -> None:
        """Append an object to the pack, and enter it in its folder's listing."""
        self._folders.setdefault(folder, {})[name] = digest, len(data), self.end
        self.end += self._file.write(data)

    def _split(self, uri: str) -> tuple[str, str]:
        """Check an object's URI, and return its normalized folder and its name."""
        folder, name = split(uri)
        if name in ("", ".", "..") or len(uri) > MAX_URI_LENGTH:
            raise FetchFailure(f"it publishes {quoted(uri, 200)}, which is no file's URI")
        if folder not in self._normalized_folders:
            if len(self._normalized_folders) > 10_000:
                self._normalized_folders.clear()
            try:
                self._normalized_folders[folder] = str(Uri.parse(folder, "rsync"))
            except UriError as error:
                raise FetchFailure(f"it publishes in a forbidden place: {error}") from None
        return self._normalized_folders[folder], name
