"""The answers: who allowed a change, or why nobody did, and how answers combine."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from irrmirror.rpsl.integrity import Integrity, lowest
from irrmirror.rpsl.versions import Name, Version


class Grant(NamedTuple):
    """One maintainer's consent, with the versions of the objects that show it."""

    role: str  # why this maintainer has a say
    maintainer: str
    maintainer_sequence: int
    method: str
    key_sequence: int | None = None
    fingerprint: str | None = None


@dataclass(frozen=True, slots=True)
class Allowed:
    """The finding that a change may be made, with who consented and the resulting integrity."""

    grants: tuple[Grant, ...] = ()
    integrity: Integrity = Integrity.AUTHORIZED
    note: str | None = None
    is_doubtful: bool = False  # so is the version that the change leaves

    def in_role(self, role: str) -> "Allowed":
        """Return this finding with only its first grant, given in this role."""
        grant = Grant(role, *self.grants[0][1:])
        return Allowed((grant,), self.integrity, self.note, self.is_doubtful)


@dataclass(frozen=True, slots=True)
class Refused:
    """The finding that a change may not be made, with the reason."""

    reason: str
    maintainers: tuple[Name, ...] = ()  # any of whom could have allowed it


Finding = Allowed | Refused


def unchecked(what: str) -> Allowed:
    """Allow what cannot be checked, and mark it as doubtful (RFC 2769 §7.5).

    Only an addition can come to this.
    """
    note = f"{what} cannot be checked, as the dependency is older than our snapshot"
    return Allowed(integrity=Integrity.NO_AUTH, note=note, is_doubtful=True)


def resting_on(finding: Finding, *versions: Version) -> Finding:
    """Lower a finding's integrity if any of the versions that it rests on is not authorized.

    A change is `authorized` only if every object needed to allow it is (RFC 2769 §5.3).
    """
    lowered = [version for version in versions if version.integrity is not Integrity.AUTHORIZED]
    if isinstance(finding, Refused) or not lowered:
        return finding
    note = finding.note or f"it rests on {lowered[0].id}, which is {lowered[0].integrity}"
    return replace(finding, integrity=Integrity.NO_AUTH, note=note)


def any_of(findings: Iterable[Finding], separator: str = "; ", best: bool = False) -> Finding:
    """Return the first finding that names who allowed the change, and read no further.

    With `best`, it also has to be `authorized`. If there is none such, return another that allows
    the change, preferably one with grants, or else all the refusals as one.
    """
    refusals: list[Refused] = []
    second_best: Allowed | None = None
    for finding in findings:
        if isinstance(finding, Refused):
            refusals.append(finding)
        elif finding.grants and (finding.integrity is Integrity.AUTHORIZED or not best):
            return finding
        elif second_best is None or (finding.grants and not second_best.grants):
            second_best = finding
    reasons = some(dict.fromkeys(refusal.reason for refusal in refusals), separator)
    maintainers = tuple(name for refusal in refusals for name in refusal.maintainers)
    return second_best or Refused(reasons, maintainers)


def all_of(findings: Iterable[Finding]) -> Finding:
    """Return the first refusal and read no further, or else all the grants together."""
    grants: tuple[Grant, ...] = ()
    integrity, note, is_doubtful = Integrity.AUTHORIZED, None, False
    for finding in findings:
        if isinstance(finding, Refused):
            return finding
        grants += finding.grants
        integrity = lowest(integrity, finding.integrity)
        note = note or finding.note
        is_doubtful = is_doubtful or finding.is_doubtful
    return Allowed(grants, integrity, note, is_doubtful)


def some(items: Iterable[object], separator: str = "; ", most: int = 5) -> str:
    """Join the first few items for a message, since a list can be as long as a sender likes."""
    shown = [str(item) for item in islice(items, most + 1)]
    return separator.join(shown if len(shown) <= most else [*shown[:most], "and more"])
