"""The result of re-checking a transaction, and the form in which the log keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from irrmirror.authorization.changes import Change
from irrmirror.authorization.findings import Allowed, Finding
from irrmirror.replication.transaction import Transaction
from irrmirror.rpsl.integrity import Integrity, lowest
from irrmirror.rpsl.times import format_iso
from irrmirror.store.log import Outcome
from irrmirror.store.rows import Standing
from irrmirror.wire.body import Dependency


@dataclass(frozen=True, slots=True)
class Verdict:
    """Whether a transaction has passed the re-check, why, and what it changes."""

    passed: bool
    reason: str
    integrity: Integrity = Integrity.AUTH_FAILED  # before any lowering by single changes
    changes: Sequence[Change] = ()
    findings: Sequence[Finding] = ()  # one for each change, if the rules were consulted
    dependencies: Sequence[Dependency] = ()  # the accepted ones; later ones may not go back
    as_claimed: bool = False  # nothing was checked: the repository is believed, as for a snapshot

    def outcome(self, on_failure: str) -> Outcome:
        """Return whether the transaction is applied, marked or rejected under this setting."""
        if self.passed:
            return Outcome.APPLIED
        return Outcome.MARKED if on_failure == "mark" and self.changes else Outcome.REJECTED

    def integrity_of(self, index: int) -> Integrity:
        """Return one change's integrity: the lowest of the verdict, the rules and the object."""
        finding = self.findings[index] if self.findings else None
        by_rules = finding.integrity if isinstance(finding, Allowed) else self.integrity
        return lowest(self.integrity, by_rules, self.changes[index].record.integrity)

    def standing_of(self, index: int) -> Standing | None:
        """Return what later verdicts must know of one change's version, beyond its integrity."""
        if not self.passed:
            return Standing.MARKED
        change = self.changes[index]
        if self.as_claimed or not change.after or self.integrity_of(index) is Integrity.AUTHORIZED:
            return None
        finding = self.findings[index] if self.findings else None
        if isinstance(finding, Allowed):
            is_doubtful = finding.is_doubtful
        else:  # another node has checked it, and does not say what it found of each object
            is_doubtful = change.before is not None and change.before.is_doubtful
        return None if is_doubtful else Standing.PROTECTED

    @property
    def maintainers(self) -> list[str]:
        """The maintainers that have allowed its changes, each named once."""
        allowed = (finding for finding in self.findings if isinstance(finding, Allowed))
        names = (grant.maintainer for finding in allowed for grant in finding.grants)
        return list(dict.fromkeys(names))

    @property
    def overall_integrity(self) -> Integrity:
        """The lowest integrity of the transaction and of the findings on its changes."""
        allowed = (finding.integrity for finding in self.findings if isinstance(finding, Allowed))
        return lowest(self.integrity, *allowed)

    @property
    def countersigned_integrity(self) -> Integrity:
        """The integrity that we state in our countersignature.

        Nodes that trust us take `auth-failed` to mean that the transaction has failed. So we say
        `legacy` if it has passed and only the repository's claim says `auth-failed`.
        """
        integrity = self.overall_integrity
        return Integrity.LEGACY if self.passed and integrity is Integrity.AUTH_FAILED else integrity


def details(transaction: Transaction, verdict: Verdict) -> dict[str, Any]:
    """Return the details of a verdict that `explain` shows.

    They are stored as JSON, so keys may be added but never changed.
    """
    changes = [
        {
            "operation": change.operation.value,
            "class": change.record.obj.class_name,
            "key": change.record.key,
            "previous_version": change.before.sequence if change.before else None,
        }
        for change in verdict.changes
    ]
    for change, finding in zip(changes, verdict.findings, strict=False):
        change.update(_finding(finding))
    claims = transaction.body.dependencies if transaction.body else ()
    return {
        "changes": changes,
        "dependencies": [
            {
                "source": claim.source,
                "sequence": claim.sequence,
                "timestamp": format_iso(claim.timestamp),
            }
            for claim in claims
        ],
        "ignored_classes": sorted(set(transaction.ignored))[:20],
    }


def _finding(finding: Finding) -> dict[str, Any]:
    if not isinstance(finding, Allowed):
        return {"allowed": False, "reason": finding.reason}
    grants = [grant._asdict() for grant in finding.grants]
    return {"allowed": True, "reason": finding.note, "grants": grants}
