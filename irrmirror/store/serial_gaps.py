"""The NRTMv3 serials that a restore has skipped, because they may have been served before it."""

from datetime import timedelta

from sqlalchemy import Connection

from irrmirror.store import notes, sources
from irrmirror.store.sources import SourceState

_TOPIC = "serial-gaps"
_MARGIN, _PER_SECOND = 1_000_000, 20  # more than any source changes
_HIGHEST_FOR_CLIENTS = 2**31 - 1


def skip_ahead(connection: Connection, state: SourceState, known: int, age: timedelta) -> None:
    """Move a source's serial past the one `known` to have been served, and record the gap.

    It also skips as many as may have been served since the backup, which is `age` old.
    """
    guess = _MARGIN + state.objects + _PER_SECOND * max(0, int(age.total_seconds()))
    room = max(0, _HIGHEST_FOR_CLIENTS - state.serial) // 2
    resumes_after = max(known + 1, state.serial + min(guess, room))
    gaps = [*_read(connection, state.id), [state.serial, resumes_after]]
    notes.write(connection, state.id, _TOPIC, {"gaps": gaps})
    sources.change(connection, state.id, serial=resumes_after)


def end_of_gap_around(connection: Connection, source_id: int, serial: int) -> int | None:
    """Return the end of the gap that `serial` lies in, if any.

    A mirror that stands inside a gap has changes that we have lost.
    """
    return next((end for start, end in _read(connection, source_id) if start < serial < end), None)


def _read(connection: Connection, source_id: int) -> list[list[int]]:
    return list(notes.read(connection, source_id, _TOPIC).get("gaps", []))
