"""What each source has, and what it lacks."""

from collections.abc import Iterable
from dataclasses import dataclass

from irrmirror.store import Connection, held, sources
from irrmirror.store.held import Holding
from irrmirror.store.sources import SourceState
from irrmirror.wire.values import MAX_SEQUENCE


@dataclass(frozen=True, slots=True)
class Progress:
    """One source's position, its held transactions, and what follows from them."""

    state: SourceState
    holding: Holding
    depended_on: int = 0  # the highest number that another source is waiting for
    dependency_reached: bool = False  # whether the source that it waits for has got far enough

    @property
    def sequence(self) -> int:
        return self.state.sequence

    @property
    def next_is_held(self) -> bool:
        return self.holding.first is not None and self.holding.first <= self.sequence + 1

    @property
    def can_advance(self) -> bool:
        """Whether the next transaction is held, and nothing is known to block it."""
        unblocked = self.state.waiting is None or self.dependency_reached
        return self.next_is_held and unblocked and not self.state.halted

    @property
    def wanted(self) -> int:
        """The first transaction that we have neither processed nor held."""
        held_through = (self.holding.run_end or 0) if self.next_is_held else 0
        return min(max(self.sequence, held_through) + 1, MAX_SEQUENCE)

    @property
    def last_known(self) -> int | None:
        """The transaction before `wanted`, unless we have only a snapshot in its place."""
        return self.wanted - 1 if self.next_is_held or self.state.logged_at else None

    @property
    def gap_end(self) -> int | None:
        """The last missing number before one that is held, if one is held beyond `wanted`."""
        resumes = self.holding.resumes if self.next_is_held else self.holding.first
        return None if resumes is None else resumes - 1

    @property
    def is_proven_behind(self) -> bool:
        """Whether a signed transaction shows that `wanted` exists."""
        return max(self.state.highest_signed, self.gap_end or 0) >= self.wanted > self.sequence

    @property
    def is_behind(self) -> bool:
        """Whether a signature, a heartbeat or a dependency says that `wanted` exists."""
        rumoured = max(self.state.heartbeat_sequence or 0, self.depended_on)
        return self.is_proven_behind or rumoured >= self.wanted > self.sequence

    @property
    def should_request(self) -> bool:
        """Whether peers should be asked for `wanted` now."""
        # While the next in line cannot move, asking for more would only fill the hold.
        return self.is_behind and (not self.next_is_held or self.gap_end is not None)

    @property
    def needs_snapshot(self) -> bool:
        """Whether `wanted` is said to exist, and no peer has it."""
        return self.is_behind and self.state.unobtainable == self.wanted

    @property
    def held(self) -> int:
        """How many transactions wait, including those signed by a key in its hold-down."""
        return self.holding.count + self.state.unvouched


def survey(connection: Connection, names: Iterable[str]) -> dict[str, Progress]:
    """Read the progress of each of these sources from the database."""
    holdings = held.summary(connection)
    stored = sources.read_all(connection)
    states = {name: stored.get(name) or SourceState(name) for name in names}
    depended_on = dict.fromkeys(states, 0)
    reached = set()
    for state in states.values():
        if awaited := states.get(state.awaited_source or ""):
            sequence = state.awaited_sequence or 0
            depended_on[awaited.name] = max(depended_on[awaited.name], sequence)
            if awaited.started and awaited.sequence >= sequence:
                reached.add(state.name)
    return {
        name: Progress(state, holdings.get(state.id, Holding()), depended_on[name], name in reached)
        for name, state in states.items()
    }
