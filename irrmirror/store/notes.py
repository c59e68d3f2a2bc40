"""What the edges remember of a source between runs."""

from typing import Any

from sqlalchemy import Connection, bindparam, select
from sqlalchemy.dialects.postgresql import insert

from irrmirror.store.tables import notes

_READ = select(notes.c.content).where(
    notes.c.source_id == bindparam("source_id"), notes.c.topic == bindparam("topic")
)
_new = insert(notes)
_WRITE = _new.on_conflict_do_update(
    index_elements=list(notes.primary_key), set_={"content": _new.excluded.content}
)


def read(connection: Connection, source_id: int, topic: str) -> dict[str, Any]:
    """Return a source's note on a topic, or an empty one if there is none."""
    return connection.scalar(_READ, {"source_id": source_id, "topic": topic}) or {}


def write(connection: Connection, source_id: int, topic: str, content: dict[str, Any]) -> None:
    connection.execute(_WRITE, {"source_id": source_id, "topic": topic, "content": content})
