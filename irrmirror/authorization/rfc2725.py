"""The `rfc2725` rule set: RFC 2725 §9, with the additions of RFC 2769 §5."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from irrmirror.authorization import referral
from irrmirror.authorization.additions import Additions, has_parents
from irrmirror.authorization.changes import Change
from irrmirror.authorization.findings import Allowed, Finding, Refused, all_of, any_of
from irrmirror.authorization.hierarchy import POINTER, ROOT, Hierarchy, Start
from irrmirror.authorization.maintainers import Maintainers, owners_of
from irrmirror.authorization.mnt_by import MntByRules
from irrmirror.authorization.past import Past
from irrmirror.authorization.reclaim import Lenders
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.versions import Version, View

_NO_MNT_BY = Refused("mnt-by is mandatory")  # §9.1


class Rfc2725Rules:
    """The rules that also ask the objects above: address space, AS numbers and set names."""

    def __init__(self, past: Past, draft: View, maintainers: Maintainers, time: datetime) -> None:
        self._past = past
        self._draft = draft
        self._maintainers = maintainers
        self._time = time
        self._mnt_by_rules = MntByRules(maintainers)

    def may_add(self, new: Version) -> Finding:
        """Judge an addition by the consent of the object's parents (§9.9)."""
        if not new.names("mnt-by"):
            return _NO_MNT_BY
        consent = self._additions(Start.ELSEWHERE_IF_NEEDED).may_add(new)
        # A wider object in a dependency can forbid what the source's own allow. It cannot allow
        # what they forbid, as it is the repository that chooses its dependencies.
        if isinstance(consent, Allowed) and self._may_have_an_undeclared_root:
            from_there = self._additions(Start.ANYWHERE).may_add(new)
            if isinstance(from_there, Refused):
                return from_there
        return consent

    def may_change(self, existing: Version, change: Change) -> Finding:
        """Judge a modification or deletion of an existing object (§9.10)."""
        if change.after and not change.after.names("mnt-by"):
            return _NO_MNT_BY
        consent = any_of(self._ways_to_change(existing, change), best=True)
        if isinstance(consent, Allowed) and change.after and existing.id.class_name == "mntner":
            referrer = referral.keeps_its_referrer(existing, change.after, self._maintainers)
            return all_of([consent, referrer])
        return consent

    def _ways_to_change(self, existing: Version, change: Change) -> Iterator[Finding]:
        """Yield a finding for each way in which the change could be allowed.

        Later ways are tried only if needed, since they add dependencies.
        """
        in_its_place = replace(existing, obj=change.record.obj)
        is_controlled = bool(owners_of(existing))
        by_owner = None
        if is_controlled or change.after is None:
            by_owner = self._mnt_by_rules.may_change(existing, change)
            yield by_owner
            if isinstance(by_owner, Allowed) and existing.integrity is Integrity.AUTHORIZED:
                return
        if by_another := self._by_referrer_or_lender(existing, change.after):
            yield by_another
        if isinstance(by_owner, Allowed):  # it may be raised to `authorized`
            yield _if_proper(self.may_add(in_its_place))
        elif not is_controlled and change.after:
            yield self.may_add(in_its_place)
        elif existing.is_doubtful and has_parents(existing.id):  # RFC 2769 §5.3
            yield _if_proper(self._additions(Start.NOWHERE_ELSE).may_add(in_its_place))

    def _by_referrer_or_lender(self, existing: Version, after: Version | None) -> Finding | None:
        if existing.id.class_name == "mntner":
            return referral.by_override(existing, after, self._maintainers, self._past, self._time)
        return Lenders(self._past, self._maintainers).consent(existing)

    def _additions(self, start: Start) -> Additions:
        return Additions(
            Hierarchy(self._past, self._draft, start), self._maintainers, self._mnt_by_rules
        )

    @property
    def _may_have_an_undeclared_root(self) -> bool:
        past = self._past
        others = past.views.keys() - {past.source, ROOT}
        return bool(others) and not past.is_draft and past.own.get(POINTER) is None


def _if_proper(addition: Finding) -> Finding:
    """Turn an addition that is allowed but not `authorized` into a refusal.

    Only a "properly authorized addition" takes another object's place (RFC 2769 §5.3).
    """
    if isinstance(addition, Allowed) and addition.integrity is not Integrity.AUTHORIZED:
        return Refused(f"it would not be a properly authorized addition, as {addition.note}")
    return addition
