"""A source's keys, as `status` and `keys list` report them."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from irrmirror.rpsl.times import format_iso
from irrmirror.settings import SourceSettings
from irrmirror.sources.source import key_policy
from irrmirror.store import Connection, anchors, unvouched
from irrmirror.store.sources import SourceState
from irrmirror.trust.anchors import Anchor, State, TrustPoint


@dataclass(frozen=True, slots=True)
class KeyHealth:
    state: SourceState
    point: TrustPoint
    awaited: dict[str, int]  # keys that are not trusted, and the first held transaction of each
    needs_keys: bool

    @property
    def is_stuck(self) -> bool:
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

    def as_json(self) -> list[dict[str, Any]]:
        return list(map(self._described, self.point.anchors.values()))

    def _described(self, anchor: Anchor) -> dict[str, Any]:
        due, expires = self.point.due(anchor), anchor.forms[-1].keys[0].expires
        return {
            "fingerprint": anchor.fingerprint,
            "state": anchor.state.value,
            "basis": anchor.basis.value,
            "since": format_iso(anchor.since),
            "hold_down_ends": due and format_iso(due),
            "seconds_left": due and max(0, int((due - self.point.now).total_seconds())),
            "last_sequence": anchor.last_sequence if anchor.is_revoked else None,
            "expires": expires and format_iso(expires),
            "reason": anchor.why,
        }


def key_health(
    connection: Connection, state: SourceState, settings: SourceSettings, now: datetime
) -> KeyHealth:
    point = TrustPoint(anchors.current(connection, state.id), key_policy(settings), now)
    point.let_time_pass()
    awaited = unvouched.first_by_signer(connection, state.id) if state.unvouched else {}
    # Until a command has enrolled the keys in its settings, it has none and lacks none.
    is_enrolled = bool(state.keys_version or settings.keys_from_root)
    return KeyHealth(state, point, awaited, is_enrolled and settings.authorization != "neighbour")
