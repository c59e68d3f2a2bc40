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
    grants: tuple[Grant, ...] = ()
    integrity: Integrity = Integrity.AUTHORIZED
    note: str | None = None
    is_doubtful: bool = False  # so is the version that the change leaves


@dataclass(frozen=True, slots=True)
class Refused:
    reason: str
    maintainers: tuple[Name, ...] = ()  # any of whom could have allowed it


Finding = Allowed | Refused


def unchecked(what: str) -> Allowed:
    """Give the benefit of the doubt (RFC 2769 §7.5). Only an addition can come to this."""
    note = f"{what} cannot be checked, as the dependency is older than our snapshot"
    return Allowed(integrity=Integrity.NO_AUTH, note=note, is_doubtful=True)


def resting_on(finding: Finding, *versions: Version) -> Finding:
    """RFC 2769 §5.3: a change is `authorized` only if every object needed to allow it is."""
    lowered = [version for version in versions if version.integrity is not Integrity.AUTHORIZED]
    if isinstance(finding, Refused) or not lowered:
        return finding
    note = finding.note or f"it rests on {lowered[0].id}, which is {lowered[0].integrity}"
    return replace(finding, integrity=Integrity.NO_AUTH, note=note)


def any_of(findings: Iterable[Finding], separator: str = "; ", best: bool = False) -> Finding:
    """The first that names who allowed it; with `best`, the first such that is authorized."""
    refusals: list[Refused] = []
    second_best: Allowed | None = None
    for finding in findings:
        if isinstance(finding, Refused):
            refusals.append(finding)
        elif finding.grants and (finding.integrity is Integrity.AUTHORIZED or not best):
            return finding
        elif second_best is None or (finding.grants and not second_best.grants):
            second_best = finding
    reasons = some(dict.fromkeys(each.reason for each in refusals), separator)
    return second_best or Refused(reasons, tuple(n for each in refusals for n in each.maintainers))


def all_of(findings: Iterable[Finding]) -> Finding:
    """The first refusal, or else all the grants together."""
    together = Allowed()
    for finding in findings:
        if isinstance(finding, Refused):
            return finding
        together = Allowed(
            together.grants + finding.grants,
            lowest(together.integrity, finding.integrity),
            together.note or finding.note,
            together.is_doubtful or finding.is_doubtful,
        )
    return together


def some(items: Iterable[object], separator: str = "; ", most: int = 5) -> str:
    """The first few of a list that can be as long as a sender likes."""
    shown = [str(item) for item in islice(items, most + 1)]
    return separator.join(shown if len(shown) <= most else [*shown[:most], "and more"])
