"""Decides submissions in batches. It blocks, and knows no sockets."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from irrmirror.origination.decision import Decision
from irrmirror.origination.passwords import NeedsHashingError, PasswordChecker
from irrmirror.origination.rate_limit import RateLimit
from irrmirror.origination.submission import Held, RefusalError, Rejected, Result, Submission
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.transaction import read_objects
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.errors import RpslError
from irrmirror.store import Connection, held_submissions, log, outbox, sources
from irrmirror.store.held_submissions import HeldSubmission
from irrmirror.trust.gpg import GnupgError

MAX_HELD, MAX_HELD_BYTES = 1000, 64 << 20

# None: not looked at, because an earlier one in its lane needs hashing or the source is locked.
Turn = Result | NeedsHashingError | None


@dataclass
class Originator:
    replicator: Replicator
    after_letters: Callable[[], None] | None = None  # without it, none are written
    passwords: PasswordChecker = field(default_factory=PasswordChecker)

    def __post_init__(self) -> None:
        self._warnings_to = RateLimit(5, 3600)  # strangers can cause upd-to mail

    def process(self, name: str, submissions: Sequence[Submission]) -> list[Turn]:
        """Decide a batch in one commit. After an outage it can be called again with the same."""
        with self.replicator.database.writing() as connection:
            if not sources.try_lock(connection, self.replicator.ids[name]):
                return [None] * len(submissions)
            writer = self.replicator.writer(connection, name)
            _prefetch(writer, submissions)
            turns: list[Turn] = []
            stalled = set()
            for submission in submissions:
                turns.append(
                    None
                    if submission.lane in stalled
                    else self._turn(connection, writer, submission)
                )
                if isinstance(turns[-1], NeedsHashingError):
                    stalled.add(submission.lane)
            if writer.entries:
                self.replicator.flush(connection, writer)
        writer.report()
        if self.after_letters:
            self.after_letters()
        for submission, turn in zip(submissions, turns, strict=True):
            submission.is_held |= isinstance(turn, Held) and not submission.dry_run
        return turns

    def held(self, name: str) -> list[Submission]:
        with self.replicator.database.reading() as connection:
            stored = held_submissions.of_source(connection, self.replicator.ids[name])
        return [
            Submission(text, at, proofs=set(proofs), is_held=True) for at, text, proofs in stored
        ]

    def _turn(self, connection: Connection, writer: Writer, submission: Submission) -> Turn:
        source_id = writer.before.id
        if submission.attempt:
            digest, accepted = submission.attempt
            if (
                digest
                in log.known_digests(connection, source_id, [accepted.sequence or 0]).values()
            ):
                return accepted
        decision = Decision(
            connection,
            writer,
            self.replicator,
            self.passwords,
            submission,
            bool(self.after_letters),
        )
        try:
            result = decision.make()
            if isinstance(result, Held) and not (submission.dry_run or submission.is_held):
                _hold(connection, source_id, submission)
        except NeedsHashingError as need:
            return need
        except (RefusalError, GnupgError) as error:
            result = Rejected(str(error))
        if submission.is_held and not isinstance(result, Held):
            held_submissions.remove(connection, source_id, submission.digest)
        if isinstance(result, Rejected):
            letters = [
                each for each in decision.letters if not self._warnings_to.is_spent(each.recipient)
            ]
            for letter in letters:
                self._warnings_to.spend(letter.recipient)
            outbox.add(connection, letters)
        else:
            outbox.add(connection, decision.letters)
            self.passwords.forgive(submission)
        return result


def _prefetch(writer: Writer, submissions: Sequence[Submission]) -> None:
    records, digests = [], []
    for submission in submissions:
        with suppress(RefusalError, RpslError):  # it is reported in its turn
            digests.append(submission.digest)
            records += read_objects(submission.body.objects, writer.before.name, strict=False)[0]
    writer.prefetch(records, digests)


def _hold(connection: Connection, source_id: int, submission: Submission) -> None:
    count, size = held_submissions.count_and_size(connection, source_id)
    text = submission.separated.text
    if count >= MAX_HELD or size + len(text) > MAX_HELD_BYTES:
        raise RefusalError("it depends on an expired repository, and too much is held already")
    held = HeldSubmission(submission.received_at, text, submission.proofs)
    held_submissions.add(connection, source_id, submission.digest, held)
