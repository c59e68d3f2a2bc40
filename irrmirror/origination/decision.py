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
from irrmirror.wire.body import PASSWORD_CLAIM, Body, Dependency
from irrmirror.wire.envelope import Label, open_envelope
from irrmirror.wire.writers import dependency_text, label_text, meta_object, repository_signature

logger = logging.getLogger(__name__)

_LEAST_WINDOW = timedelta(hours=1)


@dataclass
class Decision:
    """One try at turning a submission into a transaction, on the writer thread.

    Afterwards, `letters` holds the notifications to send.
    """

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
        self._other_sources = self.writer.checker.others
        self._private = PrivateObjects(
            self.connection, self.writer.before, self._settings.private_classes
        )
        self._notifications = Notifications(
            self._name, lambda object_id: self._private.get(object_id, self.writer.view)
        )

    def make(self) -> Result:
        """Authorize the submission, and record its transaction if it passes.

        Raises `RefusalError` for a refusal that is not the verdict of authorization, and
        `NeedsHashingError` if passwords have to be compared first.
        """
        self._check_freshness()
        records, overrides = self._records()
        is_private = _are_all_private(records, self._private.classes)
        past = self._past(
            self._private.laid_over(self.writer.view, records) if is_private else self.writer.view
        )
        changes, credentials = changes_of(records, past), self._credentials()
        verdict = self._authorize(past, changes, credentials)
        if self.submission.separated.password_was_inside and not credentials.all_signatures_hold:
            raise RefusalError(
                "it has a password inside the signed text, and removing it would break the "
                "signature; put the password after the timestamp"
            )
        if not verdict.passed:
            return self._rejected(verdict, past)
        policy = LocalPolicy(
            past,
            credentials,
            self.writer.keys.point.trusted,
            self._settings.password_methods,
            self._private.referring,
        )
        # Read this first: local policy may check further passwords, which are not to be claimed.
        vouched_for = [name.key for name in credentials.vouched_for]
        notes = policy.check(changes)
        used = self._repositories_used(past, verdict, credentials)
        if expired := next(self._out_of_date(used), None):
            return expired

        if is_private:
            return self._keep_private(verdict, notes)
        claims = [self._dependency_on(name) for name in used]
        return self._issue(self._signed_transaction(verdict, vouched_for, claims, overrides), notes)

    def _check_freshness(self) -> None:
        """Refuse a submission that is too old, dated in the future, or a replay."""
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
        elif submission.received_at - stamped > self._timestamp_window:
            raise RefusalError(
                f"its timestamp is more than {self._timestamp_window} old; sign it afresh"
            )
        if replay := self.writer.checker.replay(submission.digest):
            raise RefusalError(replay)

    @property
    def _timestamp_window(self) -> timedelta:
        """How old a submission's timestamp may be when it arrives.

        RFC 2769 A.1 suggests the repository's `expire`. Mirrors set the upper limit.
        """
        if self._settings.timestamp_window:
            return min(timedelta(seconds=self._settings.timestamp_window), MOST_AGE)
        return min(max(expire_of(self._name, self.writer.view), _LEAST_WINDOW), MOST_AGE)

    def _records(self) -> tuple[list[Record], list[RpslObject]]:
        """Return the objects with generated values filled in, and the overrides for mirrors."""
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
        """Return the used handles that begin with `start`: public, private, and in this batch."""
        where = self.connection, self.writer.before.id, list(HANDLE_KEYS), start
        unwritten = [key for key in self.writer.unwritten_keys if key.startswith(start)]
        return versions.keys_beginning(*where) + private.keys_beginning(*where) + unwritten

    def _past(self, own: View) -> Past:
        """Return all that the transaction may depend on, as we have it now."""
        views = {}
        for name, source in self.replicator.sources.items():
            is_whole = source.is_replicated and source.settings.keep_classes is None
            is_allowed = name != self._name and self._source.may_depend_on(name)
            if is_allowed and is_whole and self._other_sources.state(name).started:
                views[name] = self._other_sources.at_head(name)[0]
        return replace(self.writer.checker.past_of(views, own), is_draft=True)

    def _repositories_used(
        self, past: Past, verdict: Verdict, credentials: SubmitterCredentials
    ) -> list[str]:
        """Return the other repositories without which the verdict would be different.

        Anyone can make us look into a repository, and naming it as a dependency would stall the
        mirrors that lack it.
        """
        used = [name for name in past.views if name in past.consulted]
        for name in list(used):
            views = {other: past.views[other] for other in (self._name, *used) if other != name}
            without_it = replace(past, views=views, consulted={})
            if self._authorize(without_it, verdict.changes, credentials) == verdict:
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

    def _authorize(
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
        """Return the result for a failed verdict, and write the warnings to `upd-to`."""
        if self.sends_mail and not self.submission.dry_run:
            self.letters = self._notifications.of_attempt(verdict.changes, verdict.findings)
        expiry_notes = "".join(
            f" (note that {held.reason})" for held in self._out_of_date(past.consulted)
        )
        return Rejected(verdict.reason + expiry_notes, tuple(_details(verdict)))

    def _dependency_on(self, name: str) -> Dependency:
        """Return the `auth-dependency` that describes our copy of another repository."""
        state = self._other_sources.state(name)
        is_ours = self.replicator.sources[name].settings.authoritative
        known = self._now if is_ours else state.known_current_at or self._now
        return Dependency(name, state.sequence, known.replace(microsecond=0))

    def _out_of_date(self, names: Iterable[str]) -> Iterator[Held]:
        """Yield why our copies of these repositories cannot be relied on now (RFC 2769 §4)."""
        for name in names:
            claim = self._dependency_on(name)
            if self._now - claim.timestamp > self._other_sources.at_head(name)[1]:
                known = format_iso(claim.timestamp)
                yield Held(name, f"{name} has expired: last known current at {known}")
                continue
            last = self.writer.history.last_dependency(name)
            if claim.sequence < last:
                yield Held(name, f"{name} is at {claim.sequence}, and we have depended on {last}")

    def _signed_transaction(
        self,
        verdict: Verdict,
        vouched_for: list[str],
        claims: Sequence[Dependency],
        overrides: Sequence[RpslObject],
    ) -> Signed:
        """Build the next transaction, and sign it with the repository's key."""
        require_fit_to_issue(self.writer)
        label = Label(self._name, self.writer.sequence + 1, self._now, _best_integrity(verdict))
        text = _transaction_text(label, self.submission.body, vouched_for, claims, overrides)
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
        """Check the finished text as a mirror will, and record it with that verdict."""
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
        """Store private objects outside the log. No transaction is issued."""
        if private.was_accepted(self.connection, self.writer.before.id, self.submission.digest):
            raise RefusalError("it replays an earlier submission")
        accepted = self._accepted(verdict, None, notes)
        if not self.submission.dry_run:
            self._private.apply(verdict.changes, self.submission.digest)
        return accepted

    def _accepted(self, verdict: Verdict, sequence: int | None, notes: list[str]) -> Accepted:
        """Return the result for a passed verdict, and write the notifications."""
        if self.submission.dry_run:
            sequence, notes = None, [*notes, "this was a dry run, and nothing has changed"]
        elif self.sends_mail:
            self.letters = self._notifications.of_changes(verdict.changes, sequence)
        operations = (
            f"{change.operation} {change.record.id.in_fields}" for change in verdict.changes
        )
        return Accepted(tuple(operations), sequence, tuple(notes), tuple(_details(verdict)))


def _best_integrity(verdict: Verdict) -> Integrity:
    """Return the integrity to put in the label: the best that any change has.

    A label lowers every object to its own level. Mirrors work out each object's for themselves.
    """
    levels = (finding.integrity for finding in verdict.findings if isinstance(finding, Allowed))
    return max(levels, key=rank, default=Integrity.AUTHORIZED)


def _transaction_text(
    label: Label,
    body: Body,
    vouched_for: list[str],
    claims: Sequence[Dependency],
    overrides: Sequence[RpslObject],
) -> bytes:
    """Return all of a transaction but the repository's signature (RFC 2769 §7.3)."""
    signatures = [signature.text.rstrip() + b"\n" for signature in body.signatures]
    signatures += [meta_object(("signature", f"{PASSWORD_CLAIM} {name}")) for name in vouched_for]
    if not signatures:  # it passed by `auth: NONE`
        signatures = [meta_object(("signature", "none"))]
    after = [*signatures, *map(dependency_text, claims)]
    if overrides:
        after.append(meta_object(("override-objects", "generated values")))
        after += [obj.text for obj in overrides]
    blank_line = body.blank_line if body.signatures and body.blank_line.isspace() else b"\n"
    return label_text(label) + b"\n" + body.signed_text + blank_line + b"\n".join(after)


def _details(verdict: Verdict) -> Iterator[str]:
    """Yield the lines of a verbose confirmation: who allowed each change, or why none did."""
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
