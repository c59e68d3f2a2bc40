"""A source's keys, as `status` and `keys list` report them."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from irrmirror.reports.status import KeyStatus
from irrmirror.reports.upkeep import KeyStep
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import SourceSettings
from irrmirror.sources.source import key_policy
from irrmirror.store import Connection, anchors, unvouched
from irrmirror.store.sources import SourceState
from irrmirror.trust.anchors import Anchor, State, TrustPoint


@dataclass(frozen=True, slots=True)
class KeyHealth:
    """A source's keys as they stand now, and the transactions that wait for one."""

    state: SourceState
    point: TrustPoint
    awaited: dict[str, int]  # keys that are not trusted, and the first held transaction of each
    needs_keys: bool

    @property
    def is_stuck(self) -> bool:
        """Whether the source cannot go on until the operator trusts a key."""
        lacks_any = self.needs_keys and not self.point.trusted
        return lacks_any or self.state.sequence + 1 in self.awaited.values()

    def notices(self) -> Iterator[str]:
        name, point = self.state.name, self.point
        if self.needs_keys and not point.trusted:
            yield (
                "it is stopped, as no key is trusted. Get the present key from its operator, "
                f"and run `irrmirror keys trust {name} FILE`"
            )
        for fingerprint, first in self.awaited.items():
            yield (
                f"{first} is held, as its key is not trusted yet. If the repository's operator "
                f"confirms that key, run `irrmirror keys trust {name} {fingerprint}`"
            )
        for anchor in point.anchors.values():
            due = point.due(anchor)
            if due and anchor.state is State.ADD_PEND and point.policy.promotes:
                yield f"the new key {anchor.fingerprint} is held down until {format_iso(due)}"

    def statuses(self) -> list[KeyStatus]:
        return [self._status(anchor) for anchor in self.point.anchors.values()]

    def _status(self, anchor: Anchor) -> KeyStatus:
        due = self.point.due(anchor)
        return KeyStatus(
            fingerprint=anchor.fingerprint,
            state=anchor.state.value,
            basis=anchor.basis.value,
            since=anchor.since,
            hold_down_ends=due,
            seconds_left=max(0, int((due - self.point.now).total_seconds())) if due else None,
            last_sequence=anchor.last_sequence if anchor.is_revoked else None,
            expires=anchor.forms[-1].keys[0].expires,
            reason=anchor.why,
        )


def key_steps(connection: Connection, source_id: int) -> list[KeyStep]:
    """Return every step that a source's keys have taken, the oldest first."""
    return [
        KeyStep(
            at=event.at,
            sequence=event.sequence,
            fingerprint=event.anchor.fingerprint,
            state=event.anchor.state.value,
            reason=event.anchor.why,
        )
        for event in anchors.history(connection, source_id)
    ]


def key_health(
    connection: Connection, state: SourceState, settings: SourceSettings, now: datetime
) -> KeyHealth:
    """Read a source's keys, with the hold-downs that have ended by `now` taken as ended."""
    point = TrustPoint(anchors.current(connection, state.id), key_policy(settings), now)
    point.let_time_pass()
    awaited = unvouched.first_by_signer(connection, state.id) if state.unvouched else {}
    # Until a command has enrolled the keys in its settings, it has none and lacks none.
    is_enrolled = bool(state.keys_version or settings.keys_from_root)
    return KeyHealth(state, point, awaited, is_enrolled and settings.authorization != "neighbour")
