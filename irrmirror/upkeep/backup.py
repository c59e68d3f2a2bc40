"""One file with all that a node has stored, taken at one moment while it goes on running."""

import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from io import BufferedWriter
from pathlib import Path
from typing import Any

from irrmirror import __version__
from irrmirror.durable import private_folder, replacing
from irrmirror.errors import IrrmirrorError
from irrmirror.rpsl.times import format_iso, parse_moment
from irrmirror.store import Connection, anchors, presence, serial_gaps, sources, table_copies
from irrmirror.store.anchors import KeyEvent
from irrmirror.store.database import Database
from irrmirror.store.inventories import Inventories
from irrmirror.store.tables import REVISION
from irrmirror.trust.anchors import Basis

_CONTENTS = "irrmirror-backup.json"
_STATE_FILE = re.compile(r"state/(nrtm4-key\.pem|discovered|inventories/\w[\w.-]*)", re.ASCII)


def back_up(database: Database, state_dir: Path, path: Path) -> dict[str, int]:
    """Write a backup to `path`, and return the sequence number of each source in it."""
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        database.reading() as connection,
    ):
        sources.hold_still(connection)
        states, tables = sources.read_all(connection), table_copies.layout(connection)
        contents = {"format": 1, "version": __version__, "revision": REVISION, "tables": tables}
        archive.writestr(_CONTENTS, json.dumps(contents | {"taken": format_iso(datetime.now(UTC))}))
        files = [state_dir / "nrtm4-key.pem", state_dir / "discovered"]
        for state in states.values():
            files += Inventories(state_dir).paths(connection, state).values()
        for state_file in filter(Path.is_file, files):
            archive.write(state_file, f"state/{state_file.relative_to(state_dir)}")
        for name, columns in tables.items():
            member: Any = archive.open(f"tables/{name}", "w", force_zip64=True)
            with BufferedWriter(member, 1 << 20) as output:
                output.writelines(table_copies.rows(connection, name, columns))
    return {name: state.sequence for name, state in states.items() if state.started}


def restore(
    database: Database, state_dir: Path, path: Path, replace: bool, issuing: Collection[str]
) -> dict[str, int]:
    """Put all of a backup back, or nothing, and return where each source stands.

    The sources that this node is `issuing` have to be confirmed before they go on.
    """
    with _opened(path) as archive, database.writing() as connection:
        contents = json.loads(archive.read(_CONTENTS))
        if contents["format"] != 1:
            raise IrrmirrorError(f"{path} is from a newer irrmirror")
        if presence.running_peers(connection) is not None:
            raise IrrmirrorError("a node is running on this database; stop it first")
        discarded = sources.read_all(connection)
        if not replace and any(state.started for state in discarded.values()):
            raise IrrmirrorError("the database has data; --replace discards it for the backup's")
        histories = _key_histories(connection)

        def data(table: str) -> Iterator[bytes]:
            with archive.open(f"tables/{table}") as member:
                yield from iter(lambda: member.read(1 << 20), b"")

        table_copies.put_back(connection, contents["revision"], contents["tables"], data)
        _keep_newer_key_events(connection, histories)
        _restore_state_files(archive, state_dir)
        states = sources.read_all(connection)
        age = datetime.now(UTC) - parse_moment(contents["taken"])
        for name, state in states.items():
            served = discarded[name].serial if name in discarded else 0
            if state.started:
                serial_gaps.skip_ahead(connection, state, served, age)
        for name in states.keys() & issuing:
            known = filter(None, (states[name], discarded.get(name)))
            highest = max(max(state.sequence, state.restored or 0) for state in known)
            sources.change(connection, states[name].id, restored=highest)
    return {name: state.sequence for name, state in states.items() if state.started}


def _restore_state_files(archive: zipfile.ZipFile, state_dir: Path) -> None:
    """Copy the backup's files into the state folder, but only those whose names we expect."""
    for name in archive.namelist():
        if match := _STATE_FILE.fullmatch(name):
            target = state_dir / match[1]
            private_folder(target.parent)
            with archive.open(name) as member, replacing(target) as file:
                shutil.copyfileobj(member, file)


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError) as error:
        raise IrrmirrorError(
            f"{path} is no whole irrmirror backup ({error}); nothing is changed"
        ) from None


def _key_histories(connection: Connection) -> dict[str, list[KeyEvent]]:
    states = sources.read_all(connection)
    return {name: anchors.history(connection, state.id) for name, state in states.items()}


def _keep_newer_key_events(connection: Connection, histories: dict[str, list[KeyEvent]]) -> None:
    """Store again what we had learned of keys since the backup. No replay would bring it back."""
    for name, history in histories.items():
        sources.register(connection, [name])
        source_id = sources.read(connection, name).id
        restored = anchors.history(connection, source_id)
        known = {event.anchor.fingerprint: event for event in restored}
        events = [event for event in history if _is_news(event, known)]
        if events:
            anchors.append(connection, source_id, events)


def _is_news(event: KeyEvent, known: dict[str, KeyEvent]) -> bool:
    """Return whether an event adds to the last one that the backup has for the same key."""
    anchor, last = event.anchor, known.get(event.anchor.fingerprint)
    if last is None:
        return True
    if last.anchor.is_revoked != anchor.is_revoked:
        return anchor.is_revoked
    # A new database has learned nothing; it has only read the settings.
    return event.at >= last.at and not (anchor.is_trusted and anchor.basis is Basis.SETTINGS)
