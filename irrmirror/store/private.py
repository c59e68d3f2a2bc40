"""The objects that a repository keeps to itself (RFC 2769 appendix D). They have no history."""

from collections.abc import Collection

from sqlalchemy import ColumnElement, Connection, Text, any_, literal, select
from sqlalchemy.dialects.postgresql import ARRAY, insert

from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import references
from irrmirror.store.tables import private_objects, private_submissions
from irrmirror.store.versions import numbered_after

_row = private_objects.c


def _rows(
    connection: Connection, source_id: int, *conditions: ColumnElement[bool]
) -> dict[ObjectId, bytes | None]:
    statement = select(_row.class_name, _row.key, _row.text).where(
        _row.source_id == source_id, *conditions
    )
    return {
        ObjectId(class_name, key): text for class_name, key, text in connection.execute(statement)
    }


def read(
    connection: Connection, source_id: int, ids: Collection[ObjectId]
) -> dict[ObjectId, bytes | None]:
    """Return the texts of these private objects.

    None stands for one that has been deleted. One that never was private is left out.
    """
    keys = any_(literal([object_id.key for object_id in ids], ARRAY(Text)))
    classes = {object_id.class_name for object_id in ids}
    texts = _rows(connection, source_id, _row.class_name.in_(classes), _row.key == keys)
    return {object_id: texts[object_id] for object_id in ids if object_id in texts}


def everything(connection: Connection, source_id: int) -> dict[ObjectId, bytes | None]:
    """Return the text of each of a source's private objects, or None for a deleted one."""
    return _rows(connection, source_id)


def referring(
    connection: Connection, source_id: int, wanted: Collection[str]
) -> dict[ObjectId, bytes | None]:
    """Return the private objects that have any of the `wanted` references."""
    return _rows(connection, source_id, _row.refs.overlap(list(wanted)))


def keys_beginning(
    connection: Connection, source_id: int, classes: Collection[str], start: str
) -> list[str]:
    """Return the keys that go on from `start` with a digit, including those of deleted objects."""
    numbered = _row.class_name.in_(classes), numbered_after(_row.key, start)
    return list(connection.scalars(select(_row.key).where(_row.source_id == source_id, *numbered)))


def write(
    connection: Connection, source_id: int, object_id: ObjectId, obj: RpslObject | None
) -> None:
    """Store a private object. None marks it as deleted."""
    content = {"refs": obj and references(obj), "text": obj and obj.text}
    statement = insert(private_objects).values(
        source_id=source_id, **object_id._asdict(), **content
    )
    connection.execute(
        statement.on_conflict_do_update(
            index_elements=list(private_objects.primary_key), set_=content
        )
    )


def was_accepted(connection: Connection, source_id: int, digest: bytes) -> bool:
    """Whether the submission with this digest has been accepted before, and so is a replay."""
    seen = private_submissions.c.source_id == source_id, private_submissions.c.digest == digest
    return connection.scalar(select(private_submissions.c.accepted_at).where(*seen)) is not None


def remember(connection: Connection, source_id: int, digest: bytes) -> None:
    """Record the digest of an accepted submission, for `was_accepted`."""
    connection.execute(insert(private_submissions).values(source_id=source_id, digest=digest))
