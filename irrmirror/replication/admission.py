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
    """The sender has this transaction, whether or not it was new to us."""

    source: str
    sequence: int


@dataclass(frozen=True, slots=True)
class Dropped:
    reason: str
    suspect: bool = True  # an honest peer would not have sent it


@dataclass
class Admission:
    """Of some arrivals, each known by its place among them."""

    receipts: dict[int, Genuine | Dropped | None] = field(default_factory=dict)
    admitted: dict[int, Signed] = field(default_factory=dict)  # by sequence number
    unvouched: list[Signed] = field(default_factory=list)
    forks: list[Signed] = field(default_factory=list)


def origin_signer(
    envelope: Envelope, source: Source, keys: Sequence[Certificate], at: datetime | None = None
) -> Verified | Unverified:
    """Say which of `keys` has made the first repository-signature, `at` or else as labelled."""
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
    numbers = {each.label.sequence for each in envelopes.values()}
    digests, result = log.known_digests(connection, state.id, numbers), Admission()
    for place, envelope in envelopes.items():
        sequence = envelope.label.sequence
        known, is_ahead = digests.get(sequence), sequence > state.sequence
        result.receipts[place] = Genuine(source.name, sequence)
        # With a trusted countersignature, a held one need not wait for its dependencies.
        if known == envelope.digest and not (
            is_ahead and source.rechecks and source.vouching(envelope)
        ):
            continue
        arrival = _signed(envelope, source, point)
        if isinstance(arrival, str):
            result.receipts[place] = Dropped(f"{envelope.label}: {arrival}")
        elif arrival.signer and not point.signs(arrival.signer, sequence):
            result.receipts[place] = None
            result.unvouched += [arrival] * (is_ahead and known is None)
        elif known not in (None, envelope.digest):
            _keep_fork(connection, state, envelope)
            result.forks.append(arrival)
        elif is_ahead:  # a lower one is from before our snapshot
            digests[sequence], result.admitted[sequence] = envelope.digest, arrival
    return result


def _signed(envelope: Envelope, source: Source, point: TrustPoint) -> Signed | str:
    """With a key that is trusted or pending, or else why not."""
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
