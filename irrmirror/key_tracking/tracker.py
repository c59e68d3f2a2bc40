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
    """Applies changes to one source's trust point, and stores them as key events.

    It lives for one database transaction, and needs no lock on the source.
    """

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
        self.point = self._read_trust_point(state.keys_version)

    @property
    def objects(self) -> list[ObjectId]:
        """The objects that `after` is likely to read, so that they can be prefetched."""
        known = (
            anchor for anchor in self.point.anchors.values() if anchor.state is not State.REMOVED
        )
        key_certs = (ObjectId("key-cert", anchor.certificate.name) for anchor in known)
        return [ObjectId("repository", self._source.name), *key_certs]

    def apply(self, step: Callable[[TrustPoint], None], sequence: int | None = None) -> None:
        """Run one step of the state machine on the trust point, and store what it changes.

        Most steps change nothing, so each is tried on a copy before any lock is taken.
        """
        trial = TrustPoint(dict(self.point.anchors), self.point.policy, self._now)
        step(trial)
        if not trial.events:
            return
        self.point = self._read_trust_point(sources.lock_keys(self._connection, self._state.id))
        step(self.point)
        if self.point.events:
            sequence = self._state.sequence if sequence is None else sequence
            events = [KeyEvent(self._now, sequence, anchor) for anchor in self.point.events]
            anchors.append(self._connection, self._state.id, events)
            self.events += self.point.events
            self._observed.clear()
            self._raise_alarms(events)
            self.sort_held()
            presence.announce(self._connection)

    def configure(self) -> None:
        """Bring the trust point in line with the keys in the settings."""
        self.apply(lambda point: point.configure(self._source.keys, self._state.sequence))
        self.review()

    def review(self) -> None:
        """Apply the changes that come from the clock or the root repository, not from the log."""
        self.apply(TrustPoint.let_time_pass)
        listed = self._listed_by_root() if self.point.is_deleted else ()
        self.apply(lambda point: point.defer_to(listed))

    def heed_revocations(self, arrival: Signed) -> Collection[str]:
        """Apply the revocations that a transaction carries, and return their keys' fingerprints."""
        sequence = arrival.envelope.label.sequence
        revoked = revoked_by(arrival.envelope, self.point.anchors)
        for key in revoked:
            if key.fingerprint != arrival.signer:
                self._revoke(key, last_sequence=sequence - 1)
            elif sequence <= self._state.sequence + _NEAR_ITS_TURN:
                # A key that signs its own revocation stays valid up to that transaction. If that
                # is far ahead, the key would look revoked and could still sign for a long time.
                self._revoke(key, last_sequence=sequence)
        return [key.fingerprint for key in revoked]

    def after(self, arrival: Signed, view: View, touches_keys: bool) -> None:
        """Update the keys after a transaction has been processed. `view` is what it leaves."""
        if touches_keys:
            self._signers[view.sequence] = arrival.signer
            self._observed.clear()
        if arrival.signer not in self.heed_revocations(arrival):
            self._observe(view, arrival.signer)

    def after_snapshot(self, view: View, signer: str | None, is_new: bool) -> None:
        """Apply a snapshot's revocations, and its list of keys if it is new and trusted."""
        for key in revoked_in(view, self.point.anchors):
            self._revoke(key, view.sequence)
        if is_new and any(key.fingerprint == signer for key in self.point.trusted):
            self._observe(view, signer)

    def voucher_of_list(self, view: View, validator: str) -> str | None:
        """Return the key that has written the list of keys, or None if it can no longer be trusted.

        A later transaction, signed by `validator`, only shows that the list is still there. The
        list may be a thief's. If we do not know who wrote it, `validator` stands in, as long as no
        key has been revoked or distrusted.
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
        has_lost_one = any(anchor.is_revoked or anchor.is_distrusted for anchor in anchors.values())
        return None if has_lost_one else validator

    def sort_held(self) -> None:
        """Bring the held transactions in line with the keys.

        Those whose key has become trusted are admitted. Those whose key may no longer sign them are
        discarded.
        """
        connection, source_id, point = self._connection, self._state.id, self.point
        trusted = {key.fingerprint for key in point.trusted}
        unvouched.admit(connection, source_id, trusted)
        if trusted:  # otherwise they show the operator which key to accept
            pending = {key.fingerprint for key in point.certificates(State.ADD_PEND)}
            unvouched.keep_only(connection, source_id, pending)
        last_sequences = {
            fingerprint: anchor.last_sequence
            for fingerprint, anchor in point.anchors.items()
            if anchor.is_revoked
        }
        first_discarded = held.disown(connection, source_id, trusted, last_sequences)
        sources.change(connection, source_id, highest_signed=held.highest(connection, source_id))
        if first_discarded == self._state.sequence + 1:  # what it waited for no longer matters
            sources.unblock(connection, source_id)

    def report(self) -> None:
        """Log what has changed. Call it once that has been committed."""
        name = self._source.name
        for anchor in self.events:
            needs_attention = anchor.state is State.ADD_PEND or anchor.is_revoked
            level = logging.WARNING if needs_attention else logging.INFO
            logger.log(
                level, "%s: key %s is %s: %s", name, anchor.fingerprint, anchor.state, anchor.why
            )

    def _observe(self, view: View, signer: str | None) -> None:
        """Feed the list of keys in `view` to the state machine, once for each signer."""
        if signer is None or signer in self._observed:
            return
        listed = listed_keys(view, self._source.name)
        if listed is not None:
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
        """Return the keys that the root repository lists for this source, if we may use them."""
        source = self._source
        if source.root is None or source.settings.authoritative:
            return ()
        was_revoked = any(anchor.is_revoked for anchor in self.point.anchors.values())
        root = sources.read(self._connection, source.root)
        if not (root.started and (was_revoked or source.settings.keys_from_root)):
            return ()
        return listed_keys(StoredView(self._connection, root, root.sequence), source.name) or ()

    def _raise_alarms(self, events: list[KeyEvent]) -> None:
        """Raise an alarm if our own repository lists a key that this node has not added.

        A repository gets its keys from its operator, so only it can recognise a stranger's key.
        """
        if not self._source.settings.authoritative:
            return
        for _, sequence, anchor in events:
            if anchor.state is State.ADD_PEND:
                message = (
                    f"our repository object lists the key {anchor.fingerprint}, which this node "
                    "has not added; mirrors will trust it after their hold-down"
                )
                alarms.raise_alarm(self._connection, self._state.id, sequence, "key", message)

    def _read_trust_point(self, version: int) -> TrustPoint:
        remembered = self._source.remembered_anchors
        known = remembered.get(version)
        if known is None:
            known = anchors.current(self._connection, self._state.id)
            remembered.clear()
            remembered[version] = known
        return TrustPoint(dict(known), key_policy(self._source.settings), self._now)
