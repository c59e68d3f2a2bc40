"""Steps 2 and 3 of RFC 2769 §7.3: discard copies, and drop what the repository did not sign."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from irrmirror.sources.source import Source
from irrmirror.store import Connection, alarms, log
from irrmirror.store.held import Signed
from irrmirror.store.sources import SourceState
from irrmirror.trust.anchors import State, TrustPoint
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.gpg import GnupgError
from irrmirror.trust.verification import Unverified, Verified
from irrmirror.wire.envelope import Envelope

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Genuine:
    """The receipt for a correctly signed transaction, whether or not it was new to us.

    It tells us that the sender has this transaction.
    """

    source: str
    sequence: int


@dataclass(frozen=True, slots=True)
class Dropped:
    """The receipt for a transaction that was discarded, with the reason."""

    reason: str
    suspect: bool = True  # an honest peer would not have sent it


@dataclass
class Admission:
    """The result of `admit`: a batch of one source's transactions, sorted by what to do next."""

    receipts: dict[int, Genuine | Dropped | None] = field(default_factory=dict)  # by place in batch
    admitted: dict[int, Signed] = field(default_factory=dict)  # by sequence number
    unvouched: list[Signed] = field(default_factory=list)  # signed by a key in its hold-down
    forks: list[Signed] = field(default_factory=list)  # we have another text under that number


def origin_signer(
    envelope: Envelope, source: Source, keys: Sequence[Certificate], at: datetime | None = None
) -> Verified | Unverified:
    """Return which of `keys` has made the first repository-signature, or why none has.

    The signature is checked at the time `at`, or else at the time in the label.
    """
    origin = envelope.origin
    if origin.repository != source.name:
        return Unverified(f"its first repository-signature is that of {origin.repository}")
    if not origin.armor:
        return Unverified("its repository-signature holds no signature")
    verifier = source.verifier(at or envelope.label.timestamp)
    try:
        return verifier.verify_armor(origin.armor, keys, [envelope.signed_by(origin)])
    except GnupgError as error:
        return Unverified(f"its signature needs gpg: {error}")


def admit(
    connection: Connection,
    source: Source,
    state: SourceState,
    point: TrustPoint,
    envelopes: Mapping[int, Envelope],
) -> Admission:
    """Sort a source's arrivals into copies, forgeries, forks and new transactions.

    `envelopes` are keyed by their place in the batch. A fork is stored, and raises an alarm.
    """
    sequences = {envelope.label.sequence for envelope in envelopes.values()}
    digests = log.known_digests(connection, state.id, sequences)
    admission = Admission()
    for place, envelope in envelopes.items():
        sequence = envelope.label.sequence
        known_digest, is_ahead = digests.get(sequence), sequence > state.sequence
        admission.receipts[place] = Genuine(source.name, sequence)
        if known_digest == envelope.digest:
            # A copy is of use only if it adds a trusted countersignature to a held transaction,
            # which then need not wait for its dependencies.
            is_useful_copy = is_ahead and source.rechecks and source.vouching(envelope)
            if not is_useful_copy:
                continue
        arrival = _check_signature(envelope, source, point)
        if isinstance(arrival, str):
            admission.receipts[place] = Dropped(f"{envelope.label}: {arrival}")
        elif arrival.signer and not point.signs(arrival.signer, sequence):
            admission.receipts[place] = None  # its key is still in its hold-down
            if is_ahead and known_digest is None:
                admission.unvouched.append(arrival)
        elif known_digest not in (None, envelope.digest):
            _keep_fork(connection, state, envelope)
            admission.forks.append(arrival)
        elif is_ahead:  # a lower one is from before our snapshot
            digests[sequence] = envelope.digest
            admission.admitted[sequence] = arrival
    return admission


def _check_signature(envelope: Envelope, source: Source, point: TrustPoint) -> Signed | str:
    """Return the transaction if a trusted or pending key has signed it, or else the reason."""
    if source.settings.authorization == "neighbour":  # RFC 2769 B.4
        is_vouched_for = source.vouching(envelope)
        return Signed(envelope) if is_vouched_for else "no trusted neighbour has countersigned it"
    keys = [*point.signers_of(envelope.label.sequence), *point.certificates(State.ADD_PEND)]
    result = origin_signer(envelope, source, keys)
    if isinstance(result, Verified):
        return Signed(envelope, result.certificate.fingerprint)
    if not result.by_these_keys:
        for anchor in point.anchors.values():
            if any(key.key_id in result.reason for key in anchor.certificate.keys):
                how = "revoked" if anchor.is_revoked else "distrusted"
                return f"it is in the name of the {how} key {anchor.fingerprint}"
        if not keys:
            return f"sources.{source.name} has no keys to check it with"
    return result.reason


def _keep_fork(connection: Connection, state: SourceState, envelope: Envelope) -> None:
    label = envelope.label
    message = (
        f"the repository has signed two different transactions as {label}; we keep to the first"
    )
    alarms.keep_fork(connection, state.id, envelope)
    if alarms.raise_alarm(connection, state.id, label.sequence, "fork", message):
        logger.error("alarm: %s", message)
