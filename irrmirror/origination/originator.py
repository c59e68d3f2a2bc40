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
from irrmirror.store.outbox import Letter
from irrmirror.trust.gpg import GnupgError

MAX_HELD, MAX_HELD_BYTES = 1000, 64 << 20

# What one try at a submission comes to. None means that it was not looked at, because an earlier
# one in its lane needs hashing or the source is locked.
Turn = Result | NeedsHashingError | None


@dataclass
class Originator:
    """Decides the submissions to this node's repositories, and commits the results."""

    replicator: Replicator
    after_letters: Callable[[], None] | None = None  # without it, none are written
    passwords: PasswordChecker = field(default_factory=PasswordChecker)

    def __post_init__(self) -> None:
        self._warnings_to = RateLimit(5, 3600)  # strangers can cause upd-to mail

    def process(self, name: str, submissions: Sequence[Submission]) -> list[Turn]:
        """Decide a batch in one commit, and return a turn for each submission.

        After a database outage it can be called again with the same batch.
        """
        with self.replicator.database.writing() as connection:
            if not sources.try_lock(connection, self.replicator.ids[name]):
                return [None] * len(submissions)
            writer = self.replicator.writer(connection, name)
            _prefetch(writer, submissions)
            turns: list[Turn] = []
            stalled_lanes: set[object] = set()
            for submission in submissions:
                if submission.lane in stalled_lanes:
                    turns.append(None)
                    continue
                turn = self._turn(connection, writer, submission)
                turns.append(turn)
                if isinstance(turn, NeedsHashingError):
                    stalled_lanes.add(submission.lane)
            if writer.entries:
                self.replicator.flush(connection, writer)
        writer.report()
        if self.after_letters:
            self.after_letters()
        for submission, turn in zip(submissions, turns, strict=True):
            if isinstance(turn, Held) and not submission.dry_run:
                submission.is_held = True
        return turns

    def held(self, name: str) -> list[Submission]:
        """Return the submissions that the database holds for this repository."""
        with self.replicator.database.reading() as connection:
            stored = held_submissions.of_source(connection, self.replicator.ids[name])
        return [
            Submission(text, received_at, proofs=set(proofs), is_held=True)
            for received_at, text, proofs in stored
        ]

    def _turn(self, connection: Connection, writer: Writer, submission: Submission) -> Turn:
        """Try to decide one submission. Store it if it is held, and queue the mail about it."""
        source_id = writer.before.id
        if submission.attempt:
            digest, accepted = submission.attempt
            logged = log.known_digests(connection, source_id, [accepted.sequence or 0])
            if digest in logged.values():  # the commit went through before the outage
                return accepted
        decision = Decision(
            connection,
            writer,
            self.replicator,
            self.passwords,
            submission,
            sends_mail=bool(self.after_letters),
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
            outbox.add(connection, self._within_rate_limit(decision.letters))
        else:
            outbox.add(connection, decision.letters)
            self.passwords.forgive(submission)
        return result

    def _within_rate_limit(self, letters: list[Letter]) -> list[Letter]:
        """Return the warnings whose recipients have not had too many, and count them."""
        allowed = [letter for letter in letters if not self._warnings_to.is_spent(letter.recipient)]
        for letter in allowed:
            self._warnings_to.spend(letter.recipient)
        return allowed


def _prefetch(writer: Writer, submissions: Sequence[Submission]) -> None:
    """Load what the whole batch will look up, before the first submission is decided."""
    records, digests = [], []
    for submission in submissions:
        with suppress(RefusalError, RpslError):  # it is reported in its turn
            digests.append(submission.digest)
            records += read_objects(submission.body.objects, writer.before.name, strict=False)[0]
    writer.prefetch(records, digests)


def _hold(connection: Connection, source_id: int, submission: Submission) -> None:
    """Store a submission without its passwords, so that it survives a restart."""
    count, size = held_submissions.count_and_size(connection, source_id)
    text = submission.separated.text
    if count >= MAX_HELD or size + len(text) > MAX_HELD_BYTES:
        raise RefusalError("it depends on an expired repository, and too much is held already")
    held = HeldSubmission(submission.received_at, text, submission.proofs)
    held_submissions.add(connection, source_id, submission.digest, held)
