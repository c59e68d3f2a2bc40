"""Reaches the verdict on a transaction: by a trusted countersignature, or by authorizing it again.

These are steps 5 and 7 of RFC 2769 §7.3. A verdict depends on the logs alone, never on the date.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from irrmirror.authorization.changes import Change, changes_of
from irrmirror.authorization.credentials import Credentials
from irrmirror.authorization.findings import Allowed, Finding, Refused, some
from irrmirror.authorization.past import Past
from irrmirror.authorization.rule_sets import authorize
from irrmirror.authorization.statements import fault_of_text
from irrmirror.replication.dependencies import OtherRepositories, Wait
from irrmirror.replication.history import History
from irrmirror.replication.transaction import Transaction
from irrmirror.replication.verdict import Verdict
from irrmirror.rpsl.integrity import Integrity, lowest
from irrmirror.rpsl.versions import View
from irrmirror.sources.source import Source
from irrmirror.wire.body import Body, Dependency


@dataclass(frozen=True, slots=True)
class Checker:
    """Reaches the verdict on a source's next transaction."""

    source: Source
    own: View  # at the previous sequence number
    others: OtherRepositories
    history: History

    def verdict(self, transaction: Transaction, is_seed: bool) -> Verdict | Wait:
        """Judge a transaction, or say what it has to wait for.

        `is_seed` says that it is the first transaction of an empty repository, which nothing can
        authorize.
        """
        body = transaction.body
        if body is None or transaction.fault:
            return Verdict(False, f"bad syntax: {transaction.fault}")
        changes = self.changes(transaction)
        if replay := self.replay(transaction.submission):
            return Verdict(False, replay, changes=changes)
        if on_trust := self._verdict_without_check(transaction, changes, is_seed):
            return on_trust
        time = self.history.time_of(transaction.envelope.label)
        if refusal := self._refusal_of_text(transaction, body, time):
            return Verdict(False, refusal.reason, changes=changes)
        past = self._past_as_claimed(transaction.dependencies, time)
        if isinstance(past, Wait):
            return past
        if isinstance(past, Refused):
            return Verdict(False, past.reason, changes=changes)

        # The claimed integrity only lowers what is shown. The rules never see it.
        at_most = transaction.envelope.claimed_integrity
        if past.stand_ins:  # §7.5
            at_most = lowest(at_most, Integrity.NO_AUTH)
        if body.objects:
            verdict = self.authorized(past, changes, self.source.credentials(body, time), at_most)
        else:
            verdict = Verdict(True, "it changes nothing", at_most)
        if claims := transaction.dependencies:
            return replace(verdict, dependencies=claims)
        return verdict

    def changes(self, transaction: Transaction) -> list[Change]:
        """Return what each of the transaction's objects would add, modify or delete."""
        return changes_of(transaction.records, Past(self.source.name, {self.source.name: self.own}))

    def past_of(self, others: Mapping[str, View], own: View | None = None) -> Past:
        """Return what the rules may see: these other repositories, and the source itself."""
        private = {name: self.others.private_classes(name) for name in others}
        private[self.source.name] = self.source.settings.private_classes
        return Past(self.source.name, {self.source.name: own or self.own, **others}, private)

    def authorized(
        self, past: Past, changes: Sequence[Change], credentials: Credentials, at_most: Integrity
    ) -> Verdict:
        """Judge changes by the source's rule set. One refused change fails them all."""
        findings = authorize(self.source.settings.authorization, past, changes, credentials)
        for change, finding in zip(changes, findings, strict=True):
            if isinstance(finding, Refused):
                reason = f"{change}: {finding.reason}"
                return Verdict(False, reason, changes=changes, findings=findings)
        return Verdict(True, _summary(changes, findings), at_most, changes, findings)

    def replay(self, submission: bytes | None) -> str | None:
        """Return the reason for refusal if an earlier transaction has carried this text."""
        first = self.history.carriers.get(submission or b"")
        return f"it replays the submitted text of {self.source.name} {first}" if first else None

    def _verdict_without_check(
        self, transaction: Transaction, changes: Sequence[Change], is_seed: bool
    ) -> Verdict | None:
        """Return the verdict on a transaction that is taken on trust, or None if it is not."""
        envelope, rechecks = transaction.envelope, self.source.rechecks
        claimed = envelope.claimed_integrity
        if is_seed:
            return Verdict(True, "it seeds an empty repository", claimed, changes, as_claimed=True)
        countersignature = self.source.vouching(envelope, self.history.time_of(envelope.label))
        if countersignature:  # step 5
            stated = countersignature.integrity or claimed
            reason = f"the trusted {countersignature.repository} has found it {stated}"
            if stated is Integrity.AUTH_FAILED:
                return Verdict(False, reason, changes=changes)
            integrity = lowest(stated, claimed)
        elif not rechecks:
            reason, integrity = "the repository is trusted, so nothing was checked", claimed
        else:
            return None
        return Verdict(
            True,
            reason,
            integrity,
            changes,
            dependencies=transaction.dependencies,
            as_claimed=not rechecks,
        )

    def _refusal_of_text(
        self, transaction: Transaction, body: Body, time: datetime
    ) -> Refused | None:
        for handle in transaction.new_handles:
            if self.own.get(handle):
                return Refused(f"override-objects assigns the handle of the existing {handle}")
        return fault_of_text(body, time) if body.objects else None

    def _past_as_claimed(
        self, claims: Sequence[Dependency], time: datetime
    ) -> Past | Wait | Refused:
        """Return the repositories at the claimed numbers, or why they cannot be used."""
        for claim in claims:
            if refusal := self._refusal_of_claim(claim):
                return refusal
        for claim in claims:
            if wait := self.others.wait_for(claim):
                return wait
        views, stand_ins = {}, []
        for claim in claims:
            moment = self.others.as_claimed(claim, time)
            if isinstance(moment, Refused):
                return moment
            views[claim.source] = moment.view
            if moment.hidden_by:
                stand_ins.append(claim.source)
        past = self.past_of(views)
        return replace(past, stand_ins=stand_ins) if stand_ins else past

    def _refusal_of_claim(self, claim: Dependency) -> Refused | None:
        name = self.source.name
        if not self.source.may_depend_on(claim.source):
            return Refused(f"it depends on {claim.source}, which sources.{name}.depends_on lacks")
        last = self.history.last_dependency(claim.source)
        if claim.sequence < last:
            return Refused(
                f"its dependency goes back to {claim.source} {claim.sequence}, after {name} has "
                f"depended on {claim.source} {last}"
            )
        return None


def _summary(changes: Sequence[Change], findings: Sequence[Finding]) -> str:
    """Return the reason for a passed transaction: what it changes, and who has allowed that."""
    allowed = [finding for finding in findings if isinstance(finding, Allowed)]
    maintainers = dict.fromkeys(grant.maintainer for finding in allowed for grant in finding.grants)
    notes = [finding.note for finding in allowed if finding.note]
    parts = [f"allowed by {some(maintainers, ', ')}"] if maintainers else []
    what = some(changes, ", ", most=2) or "no object of a known class"
    return "; ".join([what, *parts, *notes[:1]])
