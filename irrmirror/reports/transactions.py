"""Transactions, and our verdicts on them."""

from typing import Literal

from irrmirror.reports.base import ClassName, Report, Time
from irrmirror.reports.objects import Operation
from irrmirror.rpsl.integrity import Integrity

Outcome = Literal["applied", "rejected", "marked", "skipped", "held", "halted"]


class GrantReport(Report):
    """One maintainer's consent, with the versions of the objects that show it."""

    role: str
    maintainer: str
    maintainer_sequence: int
    method: str
    key_sequence: int | None
    fingerprint: str | None


class ChangedObject(Report):
    """What a transaction does to one object."""

    operation: Operation
    class_name: ClassName
    key: str


class ChangeReport(ChangedObject):
    """A change and, if the rules were consulted, who has allowed it or why it is refused."""

    previous_version: int | None
    allowed: bool | None = None
    reason: str | None = None
    grants: list[GrantReport] = []


class DependencyReport(Report):
    """How a transaction says that another repository stood."""

    source: str
    sequence: int
    timestamp: Time


class VerdictReport(Report):
    """A transaction in brief. One that is held has not been processed, and has no integrity."""

    source: str
    sequence: int
    timestamp: Time
    processed_at: Time | None
    outcome: Outcome
    integrity: Integrity | None
    reason: str


class VerdictList(Report):
    """Transactions in the order of the log."""

    transactions: list[VerdictReport]


class TransactionEvent(VerdictReport):
    """A transaction as the stream of events tells it."""

    changes: list[ChangedObject]


class Explanation(VerdictReport):
    """All that is known of a transaction. Its `text` and `forks` come only on request."""

    changes: list[ChangeReport]
    dependencies: list[DependencyReport]
    ignored_classes: list[str]
    alarms: list[str]
    text: str = ""
    forks: list[str] = []
