"""Passwords at the repository: hashed away from the writer's thread, and not open to guessing."""

import hashlib
import hmac
import logging
import secrets
import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import product

from irrmirror.authorization.credentials import Credentials
from irrmirror.authorization.findings import Refused
from irrmirror.origination.rate_limit import RateLimit
from irrmirror.origination.submission import Submission
from irrmirror.rpsl.auth import password_scheme
from irrmirror.rpsl.versions import Name
from irrmirror.trust.passwords import matches

logger = logging.getLogger(__name__)

PERIOD_SECONDS = 600
MOST_HASHES_TRIED = 8  # of one maintainer
MOST_COMPARISONS = 64  # of a password with a hash, for one submission
_MOST_REMEMBERED = 10_000
_WRONG = "the password is wrong"
_TOO_MUCH_WORK = f"the limit is {MOST_COMPARISONS} comparisons of passwords; send fewer at a time"
_TOO_MANY = "too many wrong passwords have been tried; wait some minutes, or sign with a key"


class NeedsHashingError(Exception):
    """Authorization has to be tried again once these have been compared with the passwords."""

    def __init__(self, maintainer: Name, hashes: list[str]) -> None:
        super().__init__(str(maintainer))
        self.maintainer = maintainer
        self.hashes = hashes


def proof(maintainer: Name, *hashes: str) -> str:
    """Return a token that stands for a maintainer with these hashes.

    In `Submission.proofs` it means "a password matched this hash", and it stops counting if the
    maintainer changes the hash.
    """
    return hashlib.sha256("\n".join((str(maintainer), *hashes)).encode()).hexdigest()


class PasswordChecker:
    """Compares passwords with hashes, remembers the outcomes, and limits wrong guesses.

    Wrong guesses are counted by client, by maintainer, and by the pair of both. Outcomes are noted
    in the submission's `proofs` and `mismatches`.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_pair = RateLimit(10, PERIOD_SECONDS)
        self._by_client = RateLimit(100, PERIOD_SECONDS)
        self._by_maintainer = RateLimit(100, PERIOD_SECONDS)
        self._secret = secrets.token_bytes(32)
        self._cached_matches: dict[bytes, bool] = {}

    def recall(self, submission: Submission, maintainer: Name, hashes: list[str]) -> bool:
        """Settle a check without hashing, by the rate limits or by remembered outcomes.

        Return whether that was possible.
        """
        passwords = submission.separated.passwords
        with self._lock:
            if (
                self._by_pair.is_spent((submission.client, maintainer))
                or self._by_client.is_spent(submission.client)
                or self._by_maintainer.is_spent(maintainer)
            ):
                submission.mismatches[proof(maintainer, *hashes)] = _TOO_MANY
                return True
            known = [
                (hashed, self._cached_matches.get(self._cache_key(password, hashed)))
                for hashed in hashes
                for password in passwords
            ]
        if matching_hash := next((hashed for hashed, matched in known if matched), None):
            submission.proofs.add(proof(maintainer, matching_hash))
        elif all(matched is False for _, matched in known):  # a repeated guess reveals nothing
            submission.mismatches[proof(maintainer, *hashes)] = _WRONG
        else:
            return False
        return True

    def check(self, submission: Submission, maintainer: Name, hashes: list[str]) -> None:
        """Compare a submission's passwords with a maintainer's hashes.

        This is slow. Call it from one thread only, so that no guess goes uncounted.
        """
        if self.recall(submission, maintainer, hashes):
            return
        passwords = submission.separated.passwords
        for hashed, password in product(hashes, passwords):
            submission.comparisons += 1
            if submission.comparisons > MOST_COMPARISONS:
                submission.mismatches[proof(maintainer, *hashes)] = _TOO_MUCH_WORK
                break
            if self._compare(password, hashed):
                submission.proofs.add(proof(maintainer, hashed))
                return
        with self._lock:
            submission.mismatches.setdefault(proof(maintainer, *hashes), _WRONG)
            submission.missed.append(maintainer)
            self._by_pair.spend((submission.client, maintainer), len(passwords))
            self._spend_shared(submission, maintainer, len(passwords))
        logger.info("%s gave no password that matches %s", submission.client, maintainer)

    def forgive(self, submission: Submission) -> None:
        """Take back the wrong guesses of a submission that was not rejected.

        Its passwords were meant for other maintainers, so it must not lock anybody else out. The
        count for the pair of client and maintainer stays.
        """
        with self._lock:
            while submission.missed:
                self._spend_shared(
                    submission, submission.missed.pop(), -len(submission.separated.passwords)
                )

    def _compare(self, password: bytes, hashed: str) -> bool:
        matched = matches(password, hashed)
        with self._lock:
            self._cached_matches[self._cache_key(password, hashed)] = matched
            if len(self._cached_matches) > _MOST_REMEMBERED:
                del self._cached_matches[next(iter(self._cached_matches))]
        return matched

    def _spend_shared(self, submission: Submission, maintainer: Name, amount: int) -> None:
        self._by_client.spend(submission.client, amount)
        self._by_maintainer.spend(maintainer, amount)

    def _cache_key(self, password: bytes, hashed: str) -> bytes:
        return hmac.digest(self._secret, hashed.encode() + b"\n" + password, "sha256")


@dataclass(kw_only=True)
class SubmitterCredentials(Credentials):
    """Credentials at the repository, which has the passwords themselves.

    A mirror has only the repository's word. `vouched_for` collects the maintainers whose password
    matched, so that the transaction can give that word.
    """

    submission: Submission
    checker: PasswordChecker
    methods: Collection[str]
    vouched_for: dict[Name, None] = field(default_factory=dict)

    def password_for(self, maintainer: Name, hashes: list[str]) -> str | Refused:
        """Return the hash that a submitted password matches, or why none does.

        Raises `NeedsHashingError` if that cannot be said without hashing.
        """
        enabled = [hashed for hashed in hashes if password_scheme(hashed) in self.methods]
        usable = enabled[:MOST_HASHES_TRIED]
        if not usable:
            return Refused(f"{password_scheme(hashes[0])} is switched off at this repository")
        while True:
            for hashed in usable:
                if proof(maintainer, hashed) in self.submission.proofs:
                    self.vouched_for[maintainer] = None
                    return hashed
            if not self.submission.separated.passwords:
                return Refused("its password was not given")
            if why := self.submission.mismatches.get(proof(maintainer, *usable)):
                return Refused(why)
            if not self.checker.recall(self.submission, maintainer, usable):
                raise NeedsHashingError(maintainer, usable)
