"""The one entry to authorization, for the repository that decides and the mirror that re-checks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from irrmirror.authorization.changes import Change
from irrmirror.authorization.credentials import Credentials
from irrmirror.authorization.findings import Allowed, Finding, Refused
from irrmirror.authorization.guards import Guards
from irrmirror.authorization.maintainers import Maintainers
from irrmirror.authorization.mnt_by import MntByRules
from irrmirror.authorization.overlay import Overlay
from irrmirror.authorization.past import Past
from irrmirror.authorization.rfc2725 import Rfc2725Rules
from irrmirror.authorization.statements import fault_of_change
from irrmirror.rpsl.integrity import Integrity, lowest


def authorize(
    rule_set: str, past: Past, changes: Sequence[Change], credentials: Credentials
) -> list[Finding]:
    """Return one finding for each change. One refusal fails the whole transaction."""
    return _Authorization(rule_set == "rfc2725", past, changes, credentials).findings()


class _Authorization:
    """One transaction being authorized, with a draft of the repository as it changes."""

    def __init__(
        self, is_rfc2725: bool, past: Past, changes: Sequence[Change], credentials: Credentials
    ) -> None:
        self._is_rfc2725 = is_rfc2725
        self._past = past
        self._changes = changes
        self._credentials = credentials
        self._draft = Overlay(past.own)
        self._maintainers = Maintainers(past, changes, credentials)
        self._rules = self._rules_for(past, self._maintainers)

    def findings(self) -> list[Finding]:
        """Judge each change in order. If all are allowed, run the guards on the outcome."""
        findings = [self._judge_and_apply(change) for change in self._changes]
        if any(isinstance(finding, Refused) for finding in findings):
            return findings
        guards = Guards(self._past, self._draft, self._changes, self._maintainers, self._is_rfc2725)
        last_changes = {change.record.id: index for index, change in enumerate(self._changes)}
        for object_id, index in last_changes.items():
            by_guards = guards.check(object_id)
            if isinstance(by_guards, Refused):
                findings[index] = by_guards
        return findings

    def _judge_and_apply(self, change: Change) -> Finding:
        """Judge one change, and add it to the draft that the later ones see."""
        finding = fault_of_change(change) or self._consent(change)
        after = change.after
        if after and isinstance(finding, Allowed) and finding.integrity is not Integrity.AUTHORIZED:
            integrity = lowest(after.integrity, finding.integrity)
            after = replace(after, integrity=integrity, is_doubtful=finding.is_doubtful)
        self._draft.put(change.record, after)
        return finding

    def _consent(self, change: Change) -> Finding:
        if existing := self._draft.get(change.record.id):
            return self._rules.may_change(existing, change)
        if change.after is None:
            return Refused("there is no such object to delete")
        consent = self._rules.may_add(change.after)
        if isinstance(consent, Refused) and self._past.stand_ins:
            # RFC 2769 §7.5. This is the only place where what we cannot see lets anything pass.
            unchecked = self._rules_without_stand_ins.may_add(change.after)
            if isinstance(unchecked, Allowed):
                return replace(unchecked, is_doubtful=True)
        return consent

    @cached_property
    def _rules_without_stand_ins(self) -> MntByRules | Rfc2725Rules:
        past = self._past.without_stand_ins()
        return self._rules_for(past, Maintainers(past, self._changes, self._credentials))

    def _rules_for(self, past: Past, maintainers: Maintainers) -> MntByRules | Rfc2725Rules:
        if self._is_rfc2725:
            return Rfc2725Rules(past, self._draft, maintainers, self._credentials.verifier.at)
        return MntByRules(maintainers)
