"""One submission's way to a transaction."""

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from irrmirror.authorization.changes import Change, changes_of
from irrmirror.authorization.findings import Allowed, Refused
from irrmirror.authorization.overrides import HANDLE_KEYS
from irrmirror.authorization.past import Past
from irrmirror.authorization.statements import MOST_AGE, MOST_LEAD
from irrmirror.origination.generated_values import assign_handles, completed
from irrmirror.origination.issuing import require_fit_to_issue
from irrmirror.origination.local_policy import LocalPolicy
from irrmirror.origination.notifications import Notifications
from irrmirror.origination.passwords import PasswordChecker, SubmitterCredentials
from irrmirror.origination.submission import (
    Accepted,
    Held,
    RefusalError,
    Rejected,
    Result,
    Submission,
)
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.transaction import read_objects, read_transaction
from irrmirror.replication.verdict import Verdict
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity, rank
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import Record
from irrmirror.rpsl.times import format_iso
from irrmirror.rpsl.versions import View
from irrmirror.sources.expiry import expire_of
from irrmirror.sources.private_objects import PrivateObjects
from irrmirror.store import Connection, private, versions
from irrmirror.store.held import Signed
from irrmirror.store.log import Outcome
from irrmirror.store.outbox import Letter
from irrmirror.trust.signing import SigningError
from irrmirror.trust.verification import Verified
from irrmirror.wire.body import PASSWORD_CLAIM, Dependency
from irrmirror.wire.envelope import Label, open_envelope
from irrmirror.wire.writers import dependency_text, label_text, meta_object, repository_signature

logger = logging.getLogger(__name__)

_LEAST_WINDOW = timedelta(hours=1)


@dataclass
class Decision:
    connection: Connection
    writer: Writer
    replicator: Replicator
    passwords: PasswordChecker
    submission: Submission
    sends_mail: bool
    letters: list[Letter] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._name = self.writer.before.name
        self._source = self.replicator.sources[self._name]
        self._settings = self._source.settings
        self._now = self.writer.now.replace(microsecond=0)  # as a label has it
        self._others = self.writer.checker.others
        self._private = PrivateObjects(
            self.connection, self.writer.before, self._settings.private_classes
        )
        self._notices = Notifications(
            self._name, lambda each: self._private.get(each, self.writer.view)
        )

    def make(self) -> Result:
        self._check_freshness()
        records, overrides = self._records()
        is_private = _are_all_private(records, self._private.classes)
        past = self._past(
            self._private.laid_over(self.writer.view, records) if is_private else self.writer.view
        )
        changes, credentials = changes_of(records, past), self._credentials()
        verdict = self._authorized(past, changes, credentials)
        if self.submission.separated.password_was_inside and not credentials.all_signatures_hold:
            raise RefusalError(
                "it has a password inside the signed text, and removing it would break the "
                "signature; put the password after the timestamp"
            )
        if not verdict.passed:
            return self._rejected(verdict, past)
        house_rules = LocalPolicy(
            past,
            credentials,
            self.writer.keys.point.trusted,
            self._settings.password_methods,
            self._private.referring,
        )
        vouched_for = [name.key for name in credentials.vouched_for]
        notes = house_rules.check(changes)
        used = self._repositories_used(past, verdict, credentials)
        if expired := next(self._out_of_date(used), None):
            return expired

        if is_private:
            return self._keep_private(verdict, notes)
        claims = [self._claim(name) for name in used]
        return self._issue(self._envelope(verdict, vouched_for, claims, overrides), notes)

    def _check_freshness(self) -> None:
        submission = self.submission
        stamped = submission.body.timestamp or submission.received_at
        if submission.is_held:
            if self._now - min(stamped, submission.received_at) > MOST_AGE:
                raise RefusalError(
                    f"it has been held until {MOST_AGE.days} days old, and is given up"
                )
        elif stamped - submission.received_at > MOST_LEAD:
            raise RefusalError(
                f"its timestamp is in the future; here it is {format_iso(self._now)}"
            )
        elif submission.received_at - stamped > self._window:
            raise RefusalError(f"its timestamp is more than {self._window} old; sign it afresh")
        if replay := self.writer.checker.replay(submission.digest):
            raise RefusalError(replay)

    @property
    def _window(self) -> timedelta:
        """RFC 2769 A.1 suggests the repository's `expire`. Mirrors set the upper limit."""
        if self._settings.timestamp_window:
            return min(timedelta(seconds=self._settings.timestamp_window), MOST_AGE)
        return min(max(expire_of(self._name, self.writer.view), _LEAST_WINDOW), MOST_AGE)

    def _records(self) -> tuple[list[Record], list[RpslObject]]:
        """The objects with generated values filled in, and those among them that have any."""
        submitted = self.submission.body.objects
        try:
            records, _ = read_objects(submitted, self._name, strict=True)
            handles = assign_handles(submitted, self._name, self._handles_beginning)
            objects = [completed(obj, handles, self._now) for obj in submitted]
            pairs = list(zip(records, objects, strict=True))
            # Mirrors match overrides by key and in order, so all with that key need one.
            filled_in = {record.id for record, obj in pairs if obj.text != record.obj.text}
            overrides = [obj for record, obj in pairs if record.id in filled_in]
            if overrides:
                records, _ = read_objects(objects, self._name, strict=True)
            return records, overrides
        except RpslError as error:
            raise RefusalError(f"bad syntax: {error}") from None

    def _handles_beginning(self, start: str) -> list[str]:
        where = self.connection, self.writer.before.id, list(HANDLE_KEYS), start
        unwritten = [key for key in self.writer.unwritten_keys if key.startswith(start)]
        return versions.keys_beginning(*where) + private.keys_beginning(*where) + unwritten

    def _past(self, own: View) -> Past:
        """Return all that the transaction may depend on, as we have it now."""
        views = {}
        for name, source in self.replicator.sources.items():
            is_whole = source.is_replicated and source.settings.keep_classes is None
            is_allowed = name != self._name and self._source.may_depend_on(name)
            if is_allowed and is_whole and self._others.state(name).started:
                views[name] = self._others.at_head(name)[0]
        return replace(self.writer.checker.past_of(views, own), is_draft=True)

    def _repositories_used(
        self, past: Past, verdict: Verdict, credentials: SubmitterCredentials
    ) -> list[str]:
        """Return those without which the verdict is another.

        Anyone can have us look into a repository, and naming it would stall mirrors that lack it.
        """
        used = [name for name in past.views if name in past.consulted]
        for name in list(used):
            views = {n: past.views[n] for n in (self._name, *used) if n != name}
            without_it = replace(past, views=views, consulted={})
            if self._authorized(without_it, verdict.changes, credentials) == verdict:
                used.remove(name)
        return used

    def _credentials(self) -> SubmitterCredentials:
        return SubmitterCredentials(
            self.submission.body,
            self._name,
            self._source.verifier(max(self._now, self.writer.history.time or self._now)),
            self._settings.allow_auth_none,
            submission=self.submission,
            checker=self.passwords,
            methods=self._settings.password_methods,
        )

    def _authorized(
        self, past: Past, changes: Sequence[Change], credentials: SubmitterCredentials
    ) -> Verdict:
        if not self.writer.is_empty:
            return self.writer.checker.authorized(past, changes, credentials, Integrity.AUTHORIZED)
        # Mirrors take transaction 1 unchecked, so it must be the repository's own doing.
        own_keys = self.writer.keys.point.trusted
        if not any(isinstance(credentials.signed_by(key), Verified) for key in own_keys):
            raise RefusalError(f"{self._name} is empty, and only its own key can seed it")
        return Verdict(True, "", Integrity.AUTHORIZED, changes)

    def _rejected(self, verdict: Verdict, past: Past) -> Rejected:
        if self.sends_mail and not self.submission.dry_run:
            self.letters = self._notices.of_attempt(verdict.changes, verdict.findings)
        doubt = "".join(f" (note that {held.reason})" for held in self._out_of_date(past.consulted))
        return Rejected(verdict.reason + doubt, tuple(_details(verdict)))

    def _claim(self, name: str) -> Dependency:
        state = self._others.state(name)
        is_ours = self.replicator.sources[name].settings.authoritative
        known = self._now if is_ours else state.known_current_at or self._now
        return Dependency(name, state.sequence, known.replace(microsecond=0))

    def _out_of_date(self, names: Iterable[str]) -> Iterator[Held]:
        """Yield why our copies of these repositories cannot be relied on now (RFC 2769 §4)."""
        for name in names:
            claim = self._claim(name)
            if self._now - claim.timestamp > self._others.at_head(name)[1]:
                known = format_iso(claim.timestamp)
                yield Held(name, f"{name} has expired: last known current at {known}")
            elif claim.sequence < (last := self.writer.history.last_dependency(name)):
                yield Held(name, f"{name} is at {claim.sequence}, and we have depended on {last}")

    def _envelope(
        self,
        verdict: Verdict,
        vouched_for: list[str],
        claims: Sequence[Dependency],
        overrides: Sequence[RpslObject],
    ) -> Signed:
        require_fit_to_issue(self.writer)
        # A label lowers every object, so it says the best. Mirrors find each one's for themselves.
        found = (each.integrity for each in verdict.findings if isinstance(each, Allowed))
        integrity = max(found, key=rank, default=Integrity.AUTHORIZED)
        label = Label(self._name, self.writer.sequence + 1, self._now, integrity)
        body = self.submission.body
        signatures = [each.text.rstrip() + b"\n" for each in body.signatures]
        signatures += [
            meta_object(("signature", f"{PASSWORD_CLAIM} {name}")) for name in vouched_for
        ]
        remark = [meta_object(("override-objects", "generated values"))] if overrides else []
        after = [
            *(signatures or [meta_object(("signature", "none"))]),  # it passed by `auth: NONE`
            *map(dependency_text, claims),
            *remark,
            *(obj.text for obj in overrides),
        ]
        blank_line = body.blank_line if body.signatures and body.blank_line.isspace() else b"\n"
        text = label_text(label) + b"\n" + body.signed_text + blank_line + b"\n".join(after)
        try:
            signer = self.replicator.signer_for(self.writer.keys)
            envelope = open_envelope(
                text + repository_signature(text, self._name, None, signer.sign)
            )
            return Signed(envelope, signer.certificate.fingerprint)
        except RpslError as error:
            raise RefusalError(f"mirrors would drop it: {error}") from None
        except SigningError as error:
            if self.submission.is_held:  # it has been promised, so it waits for the key
                raise
            logger.error("%s cannot issue transactions: %s", self._name, error)
            raise RefusalError("the repository cannot sign just now; try again later") from None

    def _issue(self, signed: Signed, notes: list[str]) -> Accepted:
        """What is recorded is the verdict that a mirror reaches from the finished text."""
        envelope, signer = signed.envelope, signed.signer
        transaction = read_transaction(envelope, strict=True)
        verdict = self.writer.checker.verdict(transaction, self.writer.is_empty)
        if not (isinstance(verdict, Verdict) and verdict.passed):
            raise RefusalError(f"mirrors would not accept it: {verdict.reason}")
        accepted = self._accepted(verdict, envelope.label.sequence, notes)
        if not self.submission.dry_run:
            self.writer.record(transaction, verdict, Outcome.APPLIED, signer)
            self.submission.attempt = envelope.digest, accepted
        return accepted

    def _keep_private(self, verdict: Verdict, notes: list[str]) -> Accepted:
        if private.was_accepted(self.connection, self.writer.before.id, self.submission.digest):
            raise RefusalError("it replays an earlier submission")
        accepted = self._accepted(verdict, None, notes)
        if not self.submission.dry_run:
            self._private.apply(verdict.changes, self.submission.digest)
        return accepted

    def _accepted(self, verdict: Verdict, sequence: int | None, notes: list[str]) -> Accepted:
        if self.submission.dry_run:
            sequence, notes = None, [*notes, "this was a dry run, and nothing has changed"]
        elif self.sends_mail:
            self.letters = self._notices.of_changes(verdict.changes, sequence)
        operations = (f"{each.operation} {each.record.id.in_fields}" for each in verdict.changes)
        return Accepted(tuple(operations), sequence, tuple(notes), tuple(_details(verdict)))


def _details(verdict: Verdict) -> Iterator[str]:
    for change, finding in zip(verdict.changes[:1000], verdict.findings, strict=False):
        if isinstance(finding, Refused):
            yield f"{change}: {finding.reason}"
        elif isinstance(finding, Allowed):
            for grant in finding.grants:
                yield f"{change}: allowed by {grant.maintainer}, {grant.method}, in {grant.role}"
            if finding.note:
                yield f"{change}: {finding.integrity}, as {finding.note}"


def _are_all_private(records: Sequence[Record], private_classes: Collection[str]) -> bool:
    """Tell a private submission from a public one, and refuse a mixture (RFC 2769 appendix D)."""
    kinds = {record.obj.class_name in private_classes: record.obj.class_name for record in records}
    if len(kinds) > 1:
        raise RefusalError(
            f"{kinds[True]} objects are private and {kinds[False]} objects are redistributed, "
            "so they have to be submitted separately"
        )
    return True in kinds
