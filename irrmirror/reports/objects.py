"""Objects, and their histories."""

from typing import Literal

from irrmirror.reports.base import ClassName, Report, Time
from irrmirror.reports.rpki import ValidationState
from irrmirror.rpsl.integrity import Integrity

Operation = Literal["add", "modify", "delete"]


class ObjectReport(Report):
    """One object, with its password hashes masked."""

    source: str
    class_name: ClassName
    key: str
    sequence: int
    integrity: Integrity
    rpki_state: ValidationState | None
    text: str


class ObjectList(Report):
    """The objects that a search has found."""

    objects: list[ObjectReport]


class VersionReport(Report):
    """An object as one transaction or snapshot left it. A deleted one has no text."""

    sequence: int
    timestamp: Time
    operation: Operation
    from_snapshot: bool
    integrity: Integrity
    text: str | None
    diff: list[str] = []


class History(Report):
    """An object's versions, the oldest first. `earlier` is the `until` that gives those before."""

    source: str
    class_name: ClassName
    key: str
    versions: list[VersionReport]
    earlier: int | None = None
