"""Follows a registry by NRTMv4. Section numbers are those of draft-ietf-grow-nrtm-v4-11."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from irrmirror.download.rules import DownloadError
from irrmirror.errors import IrrmirrorError, quoted
from irrmirror.intake.dumps import Loaded, load_dump
from irrmirror.intake.files import Unpacked, scratch_folder
from irrmirror.intake.recorder import Operation, OvertakenError, Recorder, Step, recording
from irrmirror.registries import nrtm4_files
from irrmirror.registries.nrtm4_files import Notification, Nrtm4Error, Reference
from irrmirror.registries.nrtm4_keys import SigningKey
from irrmirror.registries.registry import ONE_LOAD_AT_A_TIME, Registry
from irrmirror.rpsl.errors import RpslError, UnknownClassError
from irrmirror.rpsl.keys import ObjectId, parse_key, upper
from irrmirror.rpsl.paragraphs import spans
from irrmirror.rpsl.times import format_iso, parse_moment
from irrmirror.sources.upstream import right_now

FAILURES_BEFORE_RELOAD = 3
STALE_AFTER = timedelta(hours=24)


class _Change(NamedTuple):
    """One record of a delta: the text of a new or modified object, or the name of a deleted one."""

    origin: str  # such as "delta 7", for messages
    text: bytes = b""
    deleted: ObjectId | None = None  # with its key as the delta writes it


class Nrtm4Client:
    """Keeps one source current from the snapshot and the deltas that a notification file lists."""

    def __init__(self, registry: Registry, location: str, key_location: str) -> None:
        self._registry = registry
        self._location = location
        self._key = SigningKey(registry, key_location)

    def reload(self, force: bool) -> Loaded | None:
        """Load the snapshot and the deltas after it now, because the operator has asked."""
        notification = self._fetch_notification(forgetting=force)
        loaded = self._load_snapshot(notification, force)
        self._follow(notification)
        return loaded

    def sync(self) -> None:
        """Poll once: load the snapshot if it is needed, and then apply the new deltas.

        If a delta keeps failing, raise an alarm and try to get past it with the snapshot.
        """
        registry, notification = self._registry, self._fetch_notification()
        upstream, deltas = registry.upstream(), notification.deltas
        first_delta = deltas[0].version if deltas else notification.version + 1
        is_new_session = upstream.nrtm4.get("loaded_session") != str(notification.session_id)
        lacks_next_delta = (upstream.serial or 0) + 1 < first_delta
        if is_new_session or lacks_next_delta:
            self._load_with_back_off(notification)
        elif upstream.classes != registry.settings.keep_classes:
            with suppress(Nrtm4Error, DownloadError):  # it is noted, and the deltas go on
                self._load_with_back_off(notification)
        try:
            self._follow(notification)
        except (Nrtm4Error, DownloadError) as error:  # §5.5
            upstream = registry.upstream()
            registry.store_state(failures=upstream.failures + 1)
            if upstream.failures + 1 < FAILURES_BEFORE_RELOAD:
                raise
            registry.alarm(str(error))
            if notification.snapshot.version <= (upstream.serial or 0):
                raise IrrmirrorError(
                    f"{error}; and there is no snapshot that would get us past it"
                ) from None
            self._load_with_back_off(notification)
            self._follow(notification)

    def _load_with_back_off(self, notification: Notification) -> None:
        with self._registry.backing_off(notification.snapshot.hash):
            self._load_snapshot(notification, force=False)

    def _fetch_notification(self, forgetting: bool = False) -> Notification:
        """Download, verify and check the notification file, and remember what it says.

        With `forgetting`, it is not compared with earlier ones, and a key at a URL is fetched
        again.
        """
        with self._registry.downloader() as downloader:
            data = downloader.read(self._location, nrtm4_files.MAX_NOTIFICATION_BYTES)
        first_key = self._key.first_key(self._registry.upstream().nrtm4, fetches_again=forgetting)
        with recording(self._registry.replicator, self._registry.name) as recorder:
            state = recorder.upstream.nrtm4
            if forgetting:  # all but the keys
                for name in ("session", "timestamp"):
                    state.pop(name, None)
            notification = nrtm4_files.read_notification(
                self._key.verified_payload(data, first_key, state)
            )
            self._check_notification(notification, state, recorder.upstream.serial or 0)
            state["next_key"] = _announced_key(notification)
            stamp = format_iso(min(notification.timestamp, datetime.now(UTC)))
            state |= {
                "session": str(notification.session_id),
                "hashes": notification.hashes,
                "timestamp": stamp,
            }
            recorder.upstream.newest_serial = notification.version
            if _is_stale(notification):
                recorder.upstream.warning = f"its notification file is stale: it is from {stamp}"
            else:
                recorder.upstream.warning = None
        return notification

    def _check_notification(
        self, notification: Notification, state: dict[str, Any], version: int
    ) -> None:
        """Raise if the file is for another source, or contradicts the one before it (§5.4)."""
        if upper(notification.source) != self._registry.name:
            raise Nrtm4Error(f"the notification file is for {quoted(notification.source)}")
        if state.get("session") != str(notification.session_id):
            if "timestamp" in state and notification.timestamp < parse_moment(state["timestamp"]):
                raise Nrtm4Error(
                    "the notification file is of another session, and older than the last"
                )
            return
        if notification.version < version and state.get("loaded_session") == state["session"]:
            likely = (
                "a cache may be behind"
                if notification.version == version - 1
                else "the server is at fault"
            )
            raise Nrtm4Error(
                f"the notification file has gone back from {version} "
                f"to {notification.version}; {likely}"
            )
        for name, digest in notification.hashes.items():
            if state["hashes"].get(name, digest) != digest:
                raise Nrtm4Error(f"the notification file has another hash for {name} than before")

    @contextmanager
    def _download(
        self, notification: Notification, kind: str, listed: Reference
    ) -> Iterator[tuple[Iterator[dict[str, Any]], Path]]:
        """Download a snapshot or a delta, and check its hash.

        Yield its records, and a scratch folder that lasts as long as they do.
        """
        name = f"{kind} {listed.version}"
        location = f"{self._location.partition('?')[0].rpartition('/')[0]}/{listed.url}"
        with scratch_folder(self._registry.state_dir) as scratch:
            with (scratch / kind).open("wb") as file, self._registry.downloader() as downloader:
                if downloader.save(location, file).digest != listed.hash.lower():
                    raise Nrtm4Error(f"{name} does not have the hash that it is listed with")
            header = notification.header_for(kind, listed.version)
            yield nrtm4_files.read_records(scratch / kind, name, header), scratch

    def _load_snapshot(self, notification: Notification, force: bool) -> Loaded:
        """Load the snapshot with the deltas after it, so that its older state is never shown."""
        registry, listed = self._registry, notification.snapshot
        later = [delta for delta in notification.deltas if delta.version > listed.version]
        if later and later[0].version > listed.version + 1:
            raise Nrtm4Error(
                f"its deltas begin at {later[0].version}, and its snapshot is only at "
                f"{listed.version}; we wait for the next snapshot"
            )
        registry.watcher.stage(f"{registry.name}: fetching")
        with self._download(notification, "snapshot", listed) as (records, scratch):
            objects = _as_dump(records, scratch / "objects", f"snapshot {listed.version}")
            reached, changes, error = self._read_deltas(notification, later)
            with ONE_LOAD_AT_A_TIME, recording(registry.replicator, registry.name) as recorder:
                upstream, session = recorder.upstream, str(notification.session_id)
                is_same_session = upstream.nrtm4.get("loaded_session") == session
                is_further = is_same_session and reached >= (upstream.serial or 0)
                if error and recorder.before.started and not is_further:
                    raise error
                if is_same_session and not (is_further or force):
                    raise OvertakenError("a running node has gone further meanwhile; try again")
                warning, steps = upstream.warning, partial(_steps, recorder, changes)
                loaded = load_dump(
                    recorder, [objects], listed.version, registry.watcher, force, steps
                )
                upstream.warning, upstream.nrtm4["loaded_session"] = warning, session
                upstream.serial, upstream.newest_serial = reached, notification.version
        return loaded

    def _read_deltas(
        self, notification: Notification, deltas: list[Reference]
    ) -> tuple[int, list[_Change], IrrmirrorError | None]:
        """Return the last version that could be read, the changes up to it, and what stopped us."""
        reached, changes = notification.snapshot.version, list[_Change]()
        for delta in deltas:
            try:
                with self._download(notification, "delta", delta) as (records, _):
                    changes += list(_changes(delta.version, records))
            except (Nrtm4Error, DownloadError) as error:
                return reached, changes, error
            reached = delta.version
        return reached, changes, None

    def _follow(self, notification: Notification) -> None:
        """Apply the deltas that we lack, each in one database transaction, and note the contact."""
        registry = self._registry
        version = registry.upstream().serial or 0
        new_deltas = [delta for delta in notification.deltas if delta.version > version]
        for delta in new_deltas:
            with (
                self._download(notification, "delta", delta) as (records, _),
                recording(registry.replicator, registry.name) as recorder,
            ):
                if recorder.upstream.serial != delta.version - 1:
                    raise OvertakenError
                _apply(recorder, delta.version, records)
        # A stale file says nothing of the present, so it is no sign of life.
        contact = format_iso(notification.timestamp) if _is_stale(notification) else right_now()
        registry.store_state(last_contact=contact, error=None, failures=0)


def _is_stale(notification: Notification) -> bool:
    """Return whether a notification file is so old that we have to warn of it (§5.6)."""
    return datetime.now(UTC) - notification.timestamp > STALE_AFTER


def _announced_key(notification: Notification) -> str | None:
    """Return the next signing key in canonical PEM, if the file announces one."""
    announced = notification.next_signing_key
    if not announced:
        return announced
    try:
        return nrtm4_files.canonical_public_key(announced.encode("ascii", "replace"))
    except Nrtm4Error as error:
        raise Nrtm4Error(f"the notification file's next_signing_key: {error}") from None


def _as_dump(records: Iterator[dict[str, Any]], path: Path, name: str) -> Unpacked:
    """Write a snapshot's objects to `path` in the form of a dump, for `load_dump` to read."""
    with path.open("wb") as file:
        for record in records:
            text = _object_text(record)
            if len(list(islice(spans(text), 2))) > 1:
                # Its paragraphs must not pass for objects, so make it one line that is set aside.
                text = b"? " + text[:200].replace(b"\n", b" ")
            file.write(text + b"\n\n")
    return Unpacked(path, name, [path])


def _apply(recorder: Recorder, version: int, records: Iterator[dict[str, Any]]) -> None:
    """Record all changes of one delta, and move our serial to its version."""
    steps = _steps(recorder, _changes(version, records))
    while batch := list(islice(steps, 500)):
        recorder.record(batch)
    recorder.upstream.serial, recorder.upstream.failures = version, 0


def _object_text(record: dict[str, Any]) -> bytes:
    if not isinstance(text := record.get("object"), str):
        raise Nrtm4Error("a record has no object")
    return text.encode("utf-8", "replace")


def _changes(version: int, records: Iterator[dict[str, Any]]) -> Iterator[_Change]:
    """Yield the changes in a delta's records (§8.3)."""
    origin = f"delta {version}"
    for record in records:
        match record:
            case {"action": "add_modify"}:
                yield _Change(origin, text=_object_text(record))
            case {"action": "delete", "object_class": str(class_name), "primary_key": str(key)}:
                yield _Change(origin, deleted=ObjectId(class_name.lower(), key))
            case _:
                raise Nrtm4Error(
                    f"{origin} has a change that is neither add_modify nor a whole delete"
                )


def _steps(recorder: Recorder, changes: Iterable[_Change]) -> Iterator[Step]:
    """Yield one step for each change, except those whose object we do not keep or cannot read."""
    for origin, text, deleted in changes:
        if deleted:
            operation = _deletion(recorder, deleted, origin)
        else:
            operation = recorder.operation(text, False, origin)
        if operation:
            yield Step(origin, [operation])


def _deletion(recorder: Recorder, written: ObjectId, origin: str) -> Operation | None:
    """Return the deletion of an object, or None if we do not keep its class or its key is bad."""
    try:
        object_id = written._replace(key=parse_key(*written)[0])
    except UnknownClassError:
        return None
    except RpslError as error:
        recorder.upstream.note_set_aside(f"{origin}: {error}")
        return None
    return Operation(object_id, None) if recorder.source.keeps(object_id.class_name) else None
