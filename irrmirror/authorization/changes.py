"""What a transaction's objects do to the repository, in order."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from irrmirror.authorization.past import Past
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.records import Record
from irrmirror.rpsl.versions import Version


class Operation(StrEnum):
    """What a change does to its object, in the word that confirmations use."""

    ADD = "add"
    MODIFY = "modify"
    DELETE = "delete"


@dataclass(frozen=True, slots=True)
class Change:
    """What one object of a transaction does, with its versions before and after."""

    operation: Operation
    record: Record
    before: Version | None  # with the transaction's earlier changes applied
    after: Version | None

    def __str__(self) -> str:
        return f"{self.operation} {self.record.id}"


def changes_of(records: Iterable[Record], past: Past) -> list[Change]:
    """Return the change that each record makes, given the past and the records before it."""
    changed: dict[ObjectId, Version | None] = {}
    changes = []
    for record in records:
        object_id = record.id
        before = changed[object_id] if object_id in changed else past.own.get(object_id)
        if "delete" in record.obj:
            operation, after = Operation.DELETE, None
        else:
            operation = Operation.MODIFY if before else Operation.ADD
            after = Version.of_record(past.source, record, past.own.sequence + 1)
        changed[object_id] = after
        changes.append(Change(operation, record, before, after))
    return changes
