"""Every source's index, for the present and for the moments last asked about."""

import threading
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from irrmirror.errors import IrrmirrorError
from irrmirror.query import late_sources
from irrmirror.query.errors import NeverLoadedError, NotReadyError, QueryError
from irrmirror.query.index import SourceIndex, index_at, lineage_of
from irrmirror.query.rpki_filter import RpkiFilter
from irrmirror.query.scope import BEFORE_ALL, Scope, parse_pin
from irrmirror.rpki.origin_validation import NO_ROAS, Roas
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.sources.by_source import BySource
from irrmirror.store import log, snapshots, sources
from irrmirror.store.database import Database
from irrmirror.store.sources import SourceState

_PAST_INDEXES = 3  # kept for each source


@dataclass(frozen=True, slots=True)
class Present:
    states: BySource[SourceState]
    indexes: dict[str, SourceIndex]
    rpki_filter: RpkiFilter | None = None  # if the RPKI is configured
    has_had_roas: bool = False
    awaits_roas: bool = False
    late: frozenset[str] = frozenset()
    abandoned: frozenset[str] = frozenset()  # added and removed again, and never loaded

    def rpki_filter_for(self, scope: Scope) -> RpkiFilter | None:
        """The RPKI's past is not kept, so it has no say in that of the registries."""
        return None if scope.pinned else self.rpki_filter


class Catalog:
    """All that it does may block, except where the present is indexed and nothing is pinned."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self.database = database
        self.settings = settings
        self.roas: Roas | None = None  # for the next refresh to take up
        self.awaits_roas = False  # while a node first looks for them
        self.present = Present(BySource({}), {})
        self._past: defaultdict[str, list[SourceIndex]] = defaultdict(list)  # the last used last
        self._building = threading.Lock()

    def refresh(self, indexing: bool = True) -> None:
        """Without `indexing`, a source is indexed only when a query needs it."""
        settings = self.settings  # a reload may replace them meanwhile
        with self.database.reading() as connection:
            sources.hold_still(connection)
            stored, old = sources.read_all(connection), self.present.indexes
            states = {name: stored.get(name) or SourceState(name) for name in settings.sources}
            indexes = {
                name: index_at(connection, state, state.sequence, old.get(name))
                for name, state in states.items()
                if indexing
            }
            awaits, roas, rpki_filter = self.awaits_roas, self.roas, None
            if settings.rpki:
                excluded = {n for n, each in settings.sources.items() if each.rpki_excluded}
                last = self.present.rpki_filter
                rpki_filter = (
                    last.followed_by(roas or NO_ROAS, excluded, connection)
                    if last
                    else RpkiFilter(roas or NO_ROAS, excluded)
                )
        late = late_sources.late_sources(settings, states)
        before = self.present
        unloaded = {n for n, s in before.states.items() if n in before.late and not s.started}
        abandoned = before.abandoned.union(unloaded).difference(states)
        self.present = Present(
            BySource(states, before.states),
            indexes,
            rpki_filter,
            bool(roas),
            awaits,
            late,
            abandoned,
        )

    def without_abandoned(self, scope: Scope) -> Scope:
        """Let a session go on after a source that had no part in its answers has been removed."""
        abandoned = self.present.abandoned.difference(self.settings.sources)
        if not scope.is_usual or abandoned.isdisjoint(scope.selected):
            return scope
        return replace(scope, selected=tuple(n for n in scope.selected if n not in abandoned))

    def pinned(self, scope: Scope, pin: str | datetime | dict[str, int]) -> Scope:
        wanted = parse_pin(pin, scope) if isinstance(pin, str) else pin
        with self.database.reading() as connection:
            states = {name: sources.read(connection, name) for name in scope.settings.sources}
            if isinstance(wanted, dict):
                for name, sequence in wanted.items():
                    try:
                        snapshots.require_known(connection, states[name], sequence)
                    except IrrmirrorError as error:
                        raise QueryError(str(error)) from None
                return replace(scope, pinned=wanted)
            if wanted > datetime.now(UTC):
                raise QueryError(f"{format_iso(wanted)} is yet to come")
            found = {n: log.sequence_at(connection, s.id, wanted) for n, s in states.items()}
        for name in scope.sources:
            if (found[name] or 0) < states[name].pruned:
                raise QueryError(f"the history of {name} at {format_iso(wanted)} is pruned")
        if all(found[name] is None for name in scope.sources):
            raise QueryError(f"our history of these sources begins after {format_iso(wanted)}")
        return replace(scope, pinned={n: BEFORE_ALL if s is None else s for n, s in found.items()})

    def pinned_or_earliest(self, scope: Scope, moment: datetime) -> tuple[Scope, bool]:
        """Pin to a moment, or if history begins later, to its beginning; then also return True."""
        with self.database.reading() as connection:
            states = [sources.read(connection, name) for name in scope.settings.sources]
            found = {s.name: log.sequence_at(connection, s.id, moment) for s in states}
            earliest = {s.name: snapshots.earliest(connection, s) for s in states if s.started}
        is_too_young = all(found[name] is None for name in scope.sources)
        too_early = {
            state.name: earliest[state.name]
            for state in states
            if state.started
            and (
                (is_too_young and found[state.name] is None)
                or (found[state.name] or 0) < state.pruned
            )
        }
        if too_early.keys().isdisjoint(scope.sources):
            return self.pinned(scope, moment), False
        pinned = {name: BEFORE_ALL if at is None else at for name, at in found.items()}
        return replace(scope, pinned=pinned | too_early), True

    def require_ready(self, scope: Scope) -> None:
        """Raise unless an answer would have all that the query asks for."""
        states = (present := self.present).states
        if gone := [name for name in scope.sources if name not in states]:
            will_pass = gone[0] in self.settings.sources or gone[0] in present.abandoned
            error = NotReadyError if will_pass else NeverLoadedError
            raise error(f"{gone[0]} is no longer a source")
        if rpki_filter := present.rpki_filter_for(scope):
            is_late = PSEUDO_SOURCE in present.late
            is_needed = scope.has_roas and not (is_late and scope.is_usual and scope.sources)
            if (present.awaits_roas and not is_late) or (is_needed and not present.has_had_roas):
                raise NotReadyError(f"{PSEUDO_SOURCE} is not loaded yet")
            if not scope.sources:
                if not rpki_filter.roas.payloads.vrps:
                    raise NotReadyError(f"{PSEUDO_SOURCE} has expired")
                return
        if not scope.sources:
            raise NotReadyError("a source is not loaded yet")
        if awaited := late_sources.awaited(scope, states, present.late):
            is_coming = any(scope.settings.sources[name].has_upstream for name in awaited)
            is_lasting = not is_coming and len(awaited) < len(scope.sources)
            error = NeverLoadedError if is_lasting else NotReadyError
            raise error(f"{', '.join(awaited)} is not loaded yet")
        for name in scope.pinned.keys() & scope.sources:
            if states[name].pruned and scope.pinned[name] < states[name].pruned:
                raise NotReadyError(f"the history of {name} at that moment is pruned")
        if all(scope.pinned.get(name) == BEFORE_ALL for name in scope.sources):
            raise QueryError("our history of these sources begins later")

    def as_listed(self, scope: Scope) -> list[str]:
        """Return the selected names, less those that are answered without.

        bgpq4 asks for this list, and then selects it by name.
        """
        present, aliases = self.present, scope.settings.query.aliases
        if not scope.is_usual or any(name not in present.states for name in scope.sources):
            return list(scope.selected)
        absent = {name for name in scope.sources if not present.states[name].started}
        absent -= set(late_sources.awaited(scope, present.states, present.late))
        if PSEUDO_SOURCE in present.late and not present.has_had_roas and scope.sources:
            absent.add(PSEUDO_SOURCE)
        listed = []
        for name in scope.selected:
            members = aliases.get(name, [name])
            listed += [name] if absent.isdisjoint(members) else members
        return [name for name in dict.fromkeys(listed) if name not in absent]

    def index(self, present: Present, name: str, sequence: int | None) -> SourceIndex:
        current = present.indexes.get(name)
        if current and sequence in (None, current.sequence):
            return current
        state = present.states[name]
        sequence = state.sequence if sequence is None else sequence
        if sequence < state.pruned and state.pruned:
            raise NotReadyError(f"the history of {name} at {sequence} is pruned")
        with self._building:
            kept, key = self._past[name], (lineage_of(state), sequence)
            index = next((each for each in kept if (each.lineage, each.sequence) == key), None)
            if index is None:
                with self.database.reading() as connection:
                    sources.hold_still(connection)
                    if lineage_of(sources.read(connection, name)) != key[0]:
                        raise NotReadyError(f"{name} is being replaced")
                    index = index_at(connection, state, sequence, current or next(iter(kept), None))
            kept[:] = [*(each for each in kept if each is not index), index][-_PAST_INDEXES:]
        return index
