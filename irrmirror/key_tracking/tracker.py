"""Keeps a source's trust point in the store, and feeds it what the source's log shows."""

import logging
from collections.abc import Callable, Collection
from datetime import datetime

from irrmirror.key_tracking.key_lists import listed_keys, revoked_by, revoked_in
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.versions import View
from irrmirror.sources.source import Source, key_policy
from irrmirror.sources.views import StoredView
from irrmirror.store import (
    Connection,
    alarms,
    anchors,
    held,
    presence,
    sources,
    summaries,
    unvouched,
)
from irrmirror.store.anchors import KeyEvent
from irrmirror.store.held import Signed
from irrmirror.store.sources import SourceState
from irrmirror.trust.anchors import Anchor, State, TrustPoint
from irrmirror.trust.certificates import Certificate

logger = logging.getLogger(__name__)

_NEAR_ITS_TURN = 1000  # transactions; more than a batch


class KeyTracker:
    """Lives for one database transaction. It needs no lock on the source."""

    def __init__(
        self, connection: Connection, source: Source, state: SourceState, now: datetime
    ) -> None:
        self.events: list[Anchor] = []
        self._connection = connection
        self._source = source
        self._state = state
        self._now = now
        self._observed: set[str] = set()  # the keys that have validated the list as it is
        self._signers: dict[int, str | None] = {}  # of what is not stored yet
        self.point = self._read(state.keys_version)

    @property
    def objects(self) -> list[ObjectId]:
        """Those that `after` is likely to look at."""
        known = (each for each in self.point.anchors.values() if each.state is not State.REMOVED)
        key_certs = (ObjectId("key-cert", each.certificate.name) for each in known)
        return [ObjectId("repository", self._source.name), *key_certs]

    def apply(self, step: Callable[[TrustPoint], None], sequence: int | None = None) -> None:
        """Most steps change nothing, so each is tried out before any lock is taken."""
        trial = TrustPoint(dict(self.point.anchors), self.point.policy, self._now)
        step(trial)
        if not trial.events:
            return
        self.point = self._read(sources.lock_keys(self._connection, self._state.id))
        step(self.point)
        if self.point.events:
            sequence = self._state.sequence if sequence is None else sequence
            events = [KeyEvent(self._now, sequence, each) for each in self.point.events]
            anchors.append(self._connection, self._state.id, events)
            self.events += self.point.events
            self._observed.clear()
            self._sound_alarms(events)
            self.sort_held()
            presence.announce(self._connection)

    def configure(self) -> None:
        self.apply(lambda point: point.configure(self._source.keys, self._state.sequence))
        self.review()

    def review(self) -> None:
        """What depends on the clock or on the root repository, and not on the source's own log."""
        self.apply(TrustPoint.let_time_pass)
        listed = self._listed_by_root() if self.point.is_deleted else ()
        self.apply(lambda point: point.defer_to(listed))

    def heed_revocations(self, arrival: Signed) -> Collection[str]:
        """Returns the fingerprints that it revokes."""
        sequence = arrival.envelope.label.sequence
        revoked = revoked_by(arrival.envelope, self.point.anchors)
        for key in revoked:
            is_own = key.fingerprint == arrival.signer
            # On its own word alone, a key must not pass for revoked and yet sign for ages.
            if not (is_own and sequence > self._state.sequence + _NEAR_ITS_TURN):
                self._revoke(key, sequence - (not is_own))
        return [key.fingerprint for key in revoked]

    def after(self, arrival: Signed, view: View, touches_keys: bool) -> None:
        """A transaction has taken its turn, and `view` is what it leaves."""
        if touches_keys:
            self._signers[view.sequence] = arrival.signer
            self._observed.clear()
        if arrival.signer not in self.heed_revocations(arrival):
            self._observe(view, arrival.signer)

    def after_snapshot(self, view: View, signer: str | None, is_new: bool) -> None:
        for key in revoked_in(view, self.point.anchors):
            self._revoke(key, view.sequence)
        if is_new and any(key.fingerprint == signer for key in self.point.trusted):
            self._observe(view, signer)

    def voucher_of_list(self, view: View, validator: str) -> str | None:
        """Return the key that has written the list of keys, unless that no longer stands.

        A later transaction, under `validator`, only shows that the list is still there. It may be
        a thief's. Where we do not know who wrote it, it counts as long as no key has been lost.
        """
        repository = view.get(ObjectId("repository", self._source.name))
        if repository is None:
            return None
        where = self._connection, self._state.id, repository.sequence
        summary = summaries.of_snapshot(*where)
        if summary and not summary.vouches_for_keys:
            return None
        anchors = self.point.anchors
        author = self._signers.get(repository.sequence) or summaries.signer_at(*where)
        if author and all(key.fingerprint != author for key in self._source.countersigner_keys):
            return author if author in anchors and anchors[author].is_trusted else None
        has_lost_one = any(each.is_revoked or each.is_distrusted for each in anchors.values())
        return None if has_lost_one else validator

    def sort_held(self) -> None:
        """Let in what a key has become good for, and throw out what it no longer is."""
        connection, source_id, point = self._connection, self._state.id, self.point
        trusted = {each.fingerprint for each in point.trusted}
        unvouched.admit(connection, source_id, trusted)
        if trusted:  # otherwise they show the operator which key to accept
            pending = {each.fingerprint for each in point.certificates(State.ADD_PEND)}
            unvouched.keep_only(connection, source_id, pending)
        last = {key: each.last_sequence for key, each in point.anchors.items() if each.is_revoked}
        blocked_next = held.disown(connection, source_id, trusted, last)
        sources.change(connection, source_id, highest_signed=held.highest(connection, source_id))
        if blocked_next == self._state.sequence + 1:  # what it waited for no longer matters
            sources.unblock(connection, source_id)

    def report(self) -> None:
        """Log what has changed. Call it once that has been committed."""
        for each in self.events:
            level = (
                logging.WARNING if each.state is State.ADD_PEND or each.is_revoked else logging.INFO
            )
            name = self._source.name
            logger.log(level, "%s: key %s is %s: %s", name, each.fingerprint, each.state, each.why)

    def _observe(self, view: View, signer: str | None) -> None:
        if signer is None or signer in self._observed:
            return
        if (listed := listed_keys(view, self._source.name)) is not None:
            for key in listed:
                if key.is_self_revoked:
                    self._revoke(key, view.sequence)

            def step(point: TrustPoint) -> None:
                if point.signs(signer, view.sequence):
                    point.observe(listed, signer, self.voucher_of_list(view, signer))

            self.apply(step, view.sequence)
        self._observed.add(signer)

    def _revoke(self, key: Certificate, last_sequence: int) -> None:
        known = self.point.anchors.get(key.fingerprint)
        if known and known.is_revoked:  # a revocation is public, and must not be backdated
            last_sequence = max(last_sequence, self._state.sequence)
        self.apply(lambda point: point.revoke(key, last_sequence), last_sequence)

    def _listed_by_root(self) -> Collection[Certificate]:
        source = self._source
        if source.root is None or source.settings.authoritative:
            return ()
        was_revoked = any(each.is_revoked for each in self.point.anchors.values())
        root = sources.read(self._connection, source.root)
        if not (root.started and (was_revoked or source.settings.keys_from_root)):
            return ()
        return listed_keys(StoredView(self._connection, root, root.sequence), source.name) or ()

    def _sound_alarms(self, events: list[KeyEvent]) -> None:
        """A repository's own keys come from its operator, so it alone can tell a stranger's."""
        for _, sequence, anchor in events if self._source.settings.authoritative else ():
            if anchor.state is State.ADD_PEND:
                message = (
                    f"our repository object lists the key {anchor.fingerprint}, which this node "
                    "has not added; mirrors will trust it after their hold-down"
                )
                alarms.raise_alarm(self._connection, self._state.id, sequence, "key", message)

    def _read(self, version: int) -> TrustPoint:
        remembered = self._source.remembered_anchors
        if (known := remembered.get(version)) is None:
            known = anchors.current(self._connection, self._state.id)
            remembered.clear()
            remembered[version] = known
        return TrustPoint(dict(known), key_policy(self._source.settings), self._now)
