"""Follows a registry by NRTMv4. Section numbers are those of draft-ietf-grow-nrtm-v4-11."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from irrmirror.download.rules import DownloadError
from irrmirror.errors import IrrmirrorError, UsageError, quoted
from irrmirror.intake.dumps import Loaded, load_dump
from irrmirror.intake.files import Unpacked, scratch_folder
from irrmirror.intake.recording import Operation, OvertakenError, Recorder, Step, recording
from irrmirror.nrtm import formats4
from irrmirror.nrtm.formats4 import Notification, Nrtm4Error, Reference
from irrmirror.nrtm.registry import ONE_LOAD_AT_A_TIME, Registry
from irrmirror.replication.upstream import right_now
from irrmirror.rpsl.errors import RpslError, UnknownClassError
from irrmirror.rpsl.keys import ObjectId, parse_key, upper
from irrmirror.rpsl.paragraphs import spans
from irrmirror.rpsl.times import format_iso, parse_moment

FAILURES_BEFORE_RELOAD = 3
STALE_AFTER = timedelta(hours=24)


def read_key(path: Path, setting: str) -> str:
    try:
        return formats4.canonical_public_key(path.read_bytes())
    except (OSError, Nrtm4Error) as error:
        why = error.strerror if isinstance(error, OSError) else error
        raise UsageError(f"{setting}: {path}: {why}") from None


class Client4:
    def __init__(self, registry: Registry, location: str, key_file: Path) -> None:
        self._registry = registry
        self._location = location
        self._configured_key = read_key(key_file, f"sources.{registry.name}.nrtm4_key")

    def reload(self, force: bool) -> Loaded | None:
        """In one commit, or queries would be answered from the snapshot's past meanwhile."""
        notification = self._notification(forgetting=force)
        loaded = self._load_snapshot(notification, force, with_deltas=True)
        self._follow(notification)
        return loaded

    def sync(self) -> None:
        registry, notification = self._registry, self._notification()
        upstream = registry.upstream()
        first_delta = (
            notification.deltas[0].version if notification.deltas else notification.version + 1
        )
        if (
            upstream.nrtm4.get("loaded_session") != str(notification.session_id)
            or (upstream.serial or 0) + 1 < first_delta
            or upstream.classes != registry.settings.keep_classes
        ):
            self._load_snapshot(notification, force=False)
        try:
            self._follow(notification)
        except (Nrtm4Error, DownloadError) as error:  # §5.5
            upstream = registry.upstream()
            registry.note(failures=upstream.failures + 1)
            if upstream.failures + 1 < FAILURES_BEFORE_RELOAD:
                raise
            registry.alarm(str(error))
            if notification.snapshot.version <= (upstream.serial or 0):
                raise IrrmirrorError(
                    f"{error}; and there is no snapshot that would get us past it"
                ) from None
            self._load_snapshot(notification, force=False)
            self._follow(notification)

    def _notification(self, forgetting: bool = False) -> Notification:
        with self._registry.downloader() as downloader:
            data = downloader.read(self._location, formats4.MAX_NOTIFICATION_BYTES)
        with recording(self._registry.replicator, self._registry.name) as recorder:
            state = recorder.upstream.nrtm4
            if forgetting:  # all but the keys
                for name in ("session", "timestamp"):
                    state.pop(name, None)
            notification = formats4.read_notification(self._payload(data, state))
            self._check(notification, state, recorder.upstream.serial or 0)
            announced = notification.next_signing_key
            try:
                state["next_key"] = announced and formats4.canonical_public_key(
                    announced.encode("ascii", "replace")
                )
            except Nrtm4Error as error:
                raise Nrtm4Error(f"the notification file's next_signing_key: {error}") from None
            stamp = format_iso(min(notification.timestamp, datetime.now(UTC)))
            state |= {
                "session": str(notification.session_id),
                "hashes": notification.hashes,
                "timestamp": stamp,
            }
            recorder.upstream.newest_serial = notification.version
            is_stale = datetime.now(UTC) - notification.timestamp > STALE_AFTER  # §5.6
            recorder.upstream.warning = (
                f"its notification file is stale: it is from {stamp}" if is_stale else None
            )
        return notification

    def _payload(self, data: bytes, state: dict[str, Any]) -> bytes:
        """§9.6: an announced key takes over when it first signs, and the old one never returns."""
        retired = state.setdefault("retired_keys", [])
        if (
            state.get("configured_key") != self._configured_key
            and self._configured_key not in retired
        ):
            state |= {
                "configured_key": self._configured_key,
                "key": self._configured_key,
                "next_key": None,
            }
        if payload := formats4.verified_payload(data, state["key"]):
            return payload
        successor = state.get("next_key")
        if (
            successor
            and successor not in retired
            and (payload := formats4.verified_payload(data, successor))
        ):
            retired.append(state["key"])
            state["key"] = successor
            return payload
        raise Nrtm4Error("the notification file is not signed by the key that we have for it")

    def _check(self, notification: Notification, state: dict[str, Any], version: int) -> None:
        """§5.4."""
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
    def _file(
        self, notification: Notification, kind: str, listed: Reference
    ) -> Iterator[tuple[Iterator[dict[str, Any]], Path]]:
        """Its records, and a folder that lasts as long as they do."""
        name = f"{kind} {listed.version}"
        location = f"{self._location.partition('?')[0].rpartition('/')[0]}/{listed.url}"
        with scratch_folder(self._registry.state_dir) as scratch:
            with (scratch / kind).open("wb") as file, self._registry.downloader() as downloader:
                if downloader.save(location, file).digest != listed.hash.lower():
                    raise Nrtm4Error(f"{name} does not have the hash that it is listed with")
            yield (
                formats4.read_records(
                    scratch / kind, name, notification.header_for(kind, listed.version)
                ),
                scratch,
            )

    def _load_snapshot(
        self, notification: Notification, force: bool, with_deltas: bool = False
    ) -> Loaded:
        registry, listed = self._registry, notification.snapshot
        registry.watcher.stage(f"{registry.name}: fetching")
        with self._file(notification, "snapshot", listed) as (records, scratch), ONE_LOAD_AT_A_TIME:
            with (scratch / "objects").open("wb") as file:
                for record in records:
                    text = _object_text(record)
                    if len(list(islice(spans(text), 2))) > 1:  # its parts must not pass for objects
                        text = b"? " + text[:200].replace(b"\n", b" ")
                    file.write(text + b"\n\n")
            objects = Unpacked(
                scratch / "objects", f"snapshot {listed.version}", [scratch / "objects"]
            )
            with recording(registry.replicator, registry.name) as recorder:
                warning = recorder.upstream.warning
                loaded = load_dump(recorder, [objects], listed.version, registry.watcher, force)
                recorder.upstream.warning = warning
                for delta in notification.deltas if with_deltas and recorder.before.started else ():
                    if delta.version > listed.version:
                        with self._file(notification, "delta", delta) as (changes, _):
                            _apply(recorder, delta.version, changes)
                recorder.upstream.nrtm4["loaded_session"] = str(notification.session_id)
                recorder.upstream.newest_serial = notification.version
        return loaded

    def _follow(self, notification: Notification) -> None:
        registry = self._registry
        version = registry.upstream().serial or 0
        for delta in (each for each in notification.deltas if each.version > version):
            with (
                self._file(notification, "delta", delta) as (records, _),
                recording(registry.replicator, registry.name) as recorder,
            ):
                if recorder.upstream.serial != delta.version - 1:
                    raise OvertakenError
                _apply(recorder, delta.version, records)
        # A stale file says nothing of the present, so it is no sign of life.
        contact = (
            notification.timestamp
            if datetime.now(UTC) - notification.timestamp > STALE_AFTER
            else None
        )
        registry.note(
            last_contact=format_iso(contact) if contact else right_now(), error=None, failures=0
        )


def _apply(recorder: Recorder, version: int, records: Iterator[dict[str, Any]]) -> None:
    origin = f"delta {version}"
    while changes := list(islice(records, 500)):
        operations = (_operation(recorder, change, origin) for change in changes)
        recorder.record([Step(origin, [each]) for each in operations if each])
    recorder.upstream.serial, recorder.upstream.failures = version, 0


def _object_text(record: dict[str, Any]) -> bytes:
    if not isinstance(text := record.get("object"), str):
        raise Nrtm4Error("a record has no object")
    return text.encode("utf-8", "replace")


def _operation(recorder: Recorder, change: dict[str, Any], origin: str) -> Operation | None:
    """§8.3."""
    if change.get("action") == "add_modify":
        return recorder.operation(_object_text(change), False, origin)
    class_name, key = change.get("object_class"), change.get("primary_key")
    if change.get("action") != "delete" or not (
        isinstance(class_name, str) and isinstance(key, str)
    ):
        raise Nrtm4Error(f"{origin} has a change that is neither add_modify nor a whole delete")
    try:
        object_id = ObjectId(class_name.lower(), parse_key(class_name.lower(), key)[0])
    except UnknownClassError:
        return None
    except RpslError as error:
        recorder.upstream.note_set_aside(f"{origin}: {error}")
        return None
    return Operation(object_id, None) if recorder.source.keeps(object_id.class_name) else None
