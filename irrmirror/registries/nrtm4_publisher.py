"""Publishes each source as NRTMv4 files (draft-ietf-grow-nrtm-v4-11 §4)."""

import gzip
import hashlib
import logging
import os
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from io import BufferedWriter
from itertools import chain
from pathlib import Path
from typing import Any
from uuid import uuid4

from joserfc.errors import JoseError
from joserfc.jwk import ECKey

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.net.threads import Reactor, Threads, sleep
from irrmirror.registries.nrtm4_files import NOTIFICATION_FILE, file_header, record_text, signed
from irrmirror.rpsl.auth import as_served
from irrmirror.rpsl.objects import decode
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import Nrtm4Settings
from irrmirror.sources.expiry import liveness_of
from irrmirror.sources.source import Source
from irrmirror.store import Connection, changes, notes, sources, versions
from irrmirror.store.database import Database
from irrmirror.store.sources import SourceState
from irrmirror.textfile import unmarked

logger = logging.getLogger(__name__)

DELTAS_KEPT_SECONDS = 24 * 3600
UNLISTED_KEPT_SECONDS = 600
REFRESH_SECONDS = 3600
# By folder, since a publisher may still be at work when a reload has replaced it.
_locks: defaultdict[Path, threading.Lock] = defaultdict(threading.Lock)


def signing_key(path: Path, setting: str) -> ECKey:
    """Return the private key in a file. If the file does not exist yet, make a new key first."""
    try:
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.touch(mode=0o600)
            path.write_bytes(ECKey.generate_key("P-256").as_pem(private=True))
            logger.info("made a new NRTMv4 signing key in %s", path)
        key = ECKey.import_key(unmarked(path.read_bytes()))
        if key.is_private and key.curve_name == "P-256":
            return key
    except OSError as error:
        raise UsageError(f"{setting}: {path}: {error.strerror}") from None
    except (ValueError, TypeError, JoseError):
        pass
    raise UsageError(f"{setting}: {path} holds no private P-256 key in PEM")


@dataclass
class Publisher:
    """Writes the snapshot, the deltas and the notification file of one source.

    `publish` and `renew_snapshot` block, and may run side by side.
    """

    database: Database
    source: Source
    settings: Nrtm4Settings
    key: ECKey
    next_key: ECKey | None

    def __post_init__(self) -> None:
        self._folder = self.settings.dir / self.source.name
        self._lock = _locks[self._folder]
        self._notified_at, self._is_stale = 0.0, False
        self._unlisted_since: dict[Path, float] = {}

    def publish(self) -> None:
        """Publish the new changes as a delta, or start a new session if the old one cannot go on.

        Without changes, the notification file is still written again from time to time.
        """
        with self._lock:
            state, session = self._read()
            if not state.started:
                return
            if not self._can_continue(session, state):
                session = self._new_session(state)
            elif not (self._add_delta(session, state) or self._is_refresh_due()):
                self._delete_unlisted_files(session)
                return
            self._write_notification(session, state)

    def _is_refresh_due(self) -> bool:
        if self._is_stale:
            with self.database.reading() as connection:
                return self._stale_since(connection) is None
        return time.time() - self._notified_at >= REFRESH_SECONDS

    def renew_snapshot(self) -> None:
        """Write a new snapshot, if the last one is old enough and there have been changes since."""
        state, session = self._read()
        if not session:
            return
        is_due = time.time() - session["snapshot"]["at"] >= self.settings.snapshot_interval
        is_outdated = session["snapshot"]["version"] < session["version"]
        if is_due and is_outdated and self._can_continue(session, state):
            snapshot = self._snapshot(session, state)
            with self._lock:
                state, current = self._read()
                if current.get("id") == session["id"]:
                    self._write_notification(current | {"snapshot": snapshot}, state)

    def _read(self) -> tuple[SourceState, dict[str, Any]]:
        with self.database.reading() as connection:
            state = sources.read(connection, self.source.name)
            return state, notes.read(connection, state.id, "nrtm4-session")

    def _can_continue(self, session: dict[str, Any], state: SourceState) -> bool:
        """Return whether the stored session can go on, or a new one has to begin (§4.2).

        The marker file shows if the database has been restored to before what was published.
        """
        if not session or session["withheld"] != sorted(self.source.settings.private_classes):
            return False
        marker = self._folder / ".version"
        published = marker.read_text() if marker.exists() else ""
        listed = (self._folder / file["url"] for file in _listed_files(session))
        # The marker is written after the database, so it may be one version behind.
        in_step = published in (
            f"{session['id']} {session['version'] - behind}" for behind in (0, 1)
        )
        return (
            in_step
            and state.kept_after <= session["serial"] <= state.serial
            and session["sequence"] >= state.pruned
            and all(map(Path.exists, listed))
        )

    def _new_session(self, state: SourceState) -> dict[str, Any]:
        withheld = sorted(self.source.settings.private_classes)
        session: dict[str, Any] = {
            "id": str(uuid4()),
            "version": 1,
            "deltas": [],
            "withheld": withheld,
        }
        session |= {"serial": state.serial, "sequence": state.sequence}
        self._folder.mkdir(parents=True, exist_ok=True)
        logger.info("%s: starting the NRTMv4 session %s", self.source.name, session["id"])
        return session | {"snapshot": self._snapshot(session, state)}

    def _snapshot(self, session: dict[str, Any], state: SourceState) -> dict[str, Any]:
        with self.database.reading() as connection:
            rows = versions.everything(connection, state.id, session["sequence"])
            records = (
                {"object": _served_text(text)}
                for class_name, *_, text in rows
                if class_name not in session["withheld"]
            )
            return self._write("snapshot", session["id"], session["version"], records)

    def _add_delta(self, session: dict[str, Any], state: SourceState) -> bool:
        """Write a delta and add it to `session`. Return False if there is nothing to publish."""
        records = self._changes(state, session)
        if (first := next(records, None)) is None:
            return False
        delta = self._write("delta", session["id"], session["version"] + 1, chain([first], records))
        session["deltas"].append(delta)
        session |= {"version": delta["version"], "serial": state.serial, "sequence": state.sequence}
        return True

    def _changes(self, state: SourceState, session: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield a delta's record for each public change after the session's serial."""
        serial = session["serial"]
        while serial < state.serial:
            with self.database.reading() as connection:
                page = changes.page(connection, state.id, serial + 1, state.serial)
            serial = page[-1].serial if page else state.serial
            for change in page:
                if change.class_name in session["withheld"]:
                    continue
                if change.deleted:
                    yield {
                        "action": "delete",
                        "object_class": change.class_name,
                        "primary_key": change.key,
                    }
                else:
                    yield {"action": "add_modify", "object": _served_text(change.text)}

    def _write(
        self, kind: str, session: str, version: int, records: Iterable[dict[str, Any]]
    ) -> dict[str, Any]:
        """Write a snapshot or a delta, and return the entry that the session keeps for it."""
        name = f"nrtm-{kind}.{session}.{version}.{secrets.token_hex(16)}.json.gz"
        draft = self._folder / f".{kind}"
        with draft.open("w+b") as file:
            with (
                gzip.GzipFile("", "wb", 5, file, 0) as zipped,
                BufferedWriter(zipped, 1 << 20) as output,
            ):
                output.write(record_text(file_header(kind, self.source.name, session, version)))
                output.writelines(map(record_text, records))
            file.seek(0)
            os.fsync(file.fileno())
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        draft.rename(self._folder / name)
        return {"version": version, "url": name, "hash": digest, "at": time.time()}

    def _write_notification(self, session: dict[str, Any], state: SourceState) -> None:
        """Store the session, and then sign and publish the notification file that lists it."""
        self._notified_at = 0.0  # so that it is tried again if it fails
        _drop_old_deltas(session)
        with self.database.writing() as connection:
            # Mirrors tell stale data by the timestamp (§5.6), so it stops while our data is stale.
            stale_since = self._stale_since(connection)
            if stale_since is None or "timestamp" not in session:
                session["timestamp"] = format_iso(stale_since or datetime.now(UTC))
            notes.write(connection, state.id, "nrtm4-session", session)
        snapshot, *deltas = (
            {key: file[key] for key in ("version", "url", "hash")}
            for file in _listed_files(session)
        )
        payload = file_header("notification", self.source.name, session["id"], session["version"])
        payload |= {
            "timestamp": session["timestamp"],
            "snapshot": snapshot,
            "deltas": deltas,
        }
        if self.next_key:
            payload["next_signing_key"] = self.next_key.as_pem(private=False).decode()
        self._replace(".version", f"{session['id']} {session['version']}".encode())
        self._replace("public-key.pem", self.key.as_pem(private=False))
        self._replace(NOTIFICATION_FILE, signed(payload, self.key))
        self._notified_at, self._is_stale = time.time(), stale_since is not None
        self._delete_unlisted_files(session)

    def _stale_since(self, connection: Connection) -> datetime | None:
        """Return when a mirrored source was last heard from, if it has expired. Otherwise None."""
        name, settings = self.source.name, self.source.settings
        liveness = liveness_of(connection, sources.read(connection, name), settings)
        return liveness.last_heard if liveness.is_expired and not settings.authoritative else None

    def _replace(self, name: str, data: bytes) -> None:
        (self._folder / ".new").write_bytes(data)
        (self._folder / ".new").replace(self._folder / name)

    def _delete_unlisted_files(self, session: dict[str, Any]) -> None:
        """Delete the files that have not been listed for a while.

        They stay that long because a client may still be working from the notification file before
        this one (§9.5).
        """
        listed = {file["url"] for file in _listed_files(session)}
        unlisted = (path for path in self._folder.glob("nrtm-*.json.gz") if path.name not in listed)
        self._unlisted_since = {
            path: self._unlisted_since.get(path, time.time()) for path in unlisted
        }
        for path, since in self._unlisted_since.items():
            if time.time() - since > UNLISTED_KEPT_SECONDS:
                path.unlink()


def _listed_files(session: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a session's entries for its snapshot and, after that, for its deltas."""
    return [session["snapshot"], *session["deltas"]]


def _drop_old_deltas(session: dict[str, Any]) -> None:
    """Stop listing the deltas that are old, and that the snapshot includes (§4.3.1)."""
    while session["deltas"]:
        oldest = session["deltas"][0]
        is_after_snapshot = oldest["version"] > session["snapshot"]["version"]
        if is_after_snapshot or time.time() - oldest["at"] < DELTAS_KEPT_SECONDS:
            break
        del session["deltas"][0]


def _served_text(text: bytes) -> str:
    return decode(as_served(text))


async def keep_doing(
    reactor: Reactor, threads: Threads, work: Callable[[], None], seconds: float
) -> None:
    """Run `work` on a thread for ever, with a pause between runs. Log a lasting error once."""
    last_error = None
    while True:
        try:
            await threads.run(work)
            last_error = None
        except (IrrmirrorError, OSError) as error:
            if str(error) != last_error:
                logger.error("cannot publish NRTMv4 files: %s", error)
            last_error = str(error)
        await sleep(reactor, seconds)
