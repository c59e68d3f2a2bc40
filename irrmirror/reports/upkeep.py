"""What `audit`, `digest`, `source list` and `keys list` give."""

from typing import Annotated

from pydantic import Field

from irrmirror.reports.base import Report, Time
from irrmirror.reports.status import KeyStatus


class AuditFinding(Report):
    """A stored row that differs from what the signed log says."""

    table: str
    sequence: int
    class_name: Annotated[str | None, Field(alias="class")]
    key: str | None
    problem: str


class SourceAudit(Report):
    """The audit of one source. Not every fault is listed among the findings."""

    sequence: int
    transactions: int
    faults: int
    findings: list[AuditFinding]
    notes: list[str]


class Audits(Report):
    """The audit of each source that was asked for."""

    sources: dict[str, SourceAudit]


class Digest(Report):
    """A digest of a source's objects, which is the same on every mirror."""

    source: str
    sequence: int
    objects: int
    digest: str


class ListedSource(Report):
    """Where a source comes from, and why objects of it were set aside."""

    fed_by: str
    objects: int
    set_aside: list[str]


class SourceList(Report):
    """The configured sources, in their order of preference."""

    sources: dict[str, ListedSource]


class KeyStep(Report):
    """One change in the state of a repository's key."""

    at: Time
    sequence: int
    fingerprint: str
    state: str
    reason: str


class KeyList(Report):
    """The present keys of each signed source."""

    sources: dict[str, list[KeyStatus]]


class KeyHistory(Report):
    """All steps that the keys of each signed source have taken."""

    sources: dict[str, list[KeyStep]]
