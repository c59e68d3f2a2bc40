"""The index of the sources, for the present and for the moments last asked about."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from irrmirror.errors import IrrmirrorError
from irrmirror.query import late_sources
from irrmirror.query.errors import NeverLoadedError, NotReadyError, QueryError
from irrmirror.query.index import Index, Position
from irrmirror.query.rpki_filter import RpkiFilter
from irrmirror.query.scope import BEFORE_ALL, Scope, parse_pin
from irrmirror.query.set_index import lineage_of
from irrmirror.rpki.origin_validation import NO_ROAS, Roas
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.sources.by_source import BySource
from irrmirror.store import Connection, log, snapshots, sources
from irrmirror.store.database import Database
from irrmirror.store.sources import SourceState

_PAST_INDEXES = 4


@dataclass(frozen=True, slots=True)
class Present:
    """The state of every source and their index, as one refresh of the catalog saw them."""

    states: BySource[SourceState]
    index: Index | None = None  # unless sources are indexed only when a query needs them
    rpki_filter: RpkiFilter | None = None  # if the RPKI is configured
    has_had_roas: bool = False  # they may have expired since
    awaits_roas: bool = False
    late: frozenset[str] = frozenset()  # see `late_sources`
    abandoned: frozenset[str] = frozenset()  # added and removed again, and never loaded

    def rpki_filter_for(self, scope: Scope) -> RpkiFilter | None:
        """Return the RPKI filter that applies to a query, if any.

        None applies to a query about the past, because past ROAs are not kept.
        """
        return None if scope.pinned else self.rpki_filter


class Catalog:
    """Holds the indexes, and tells whether they can answer a query.

    Any method may block, except where the present is indexed and the scope is not pinned.
    """

    def __init__(self, database: Database, settings: Settings) -> None:
        self.database = database
        self.settings = settings
        self.roas: Roas | None = None  # for the next refresh to take up
        self.awaits_roas = False  # while a node first looks for them
        self.present = Present(BySource({}))
        self._settled: Index | None = None  # for the next refresh to start from
        self._last_ready: tuple[object, object] = None, None  # a `Present`, and a scope in it
        self._past: list[Index] = []  # the most recently used comes last
        self._past_lock = threading.Lock()

    def refresh(self, indexing: bool = True) -> None:
        """Bring `present` up to date with the database and with `roas`.

        Without `indexing`, a source is indexed only when a query needs it.
        """
        settings = self.settings  # a reload may replace them meanwhile
        awaits_roas, roas = self.awaits_roas, self.roas
        rpki_filter = _rpki_filter(settings, roas or NO_ROAS)
        with self.database.reading() as connection:
            sources.hold_still(connection)
            stored = sources.read_all(connection)
            states = {name: stored.get(name) or SourceState(name) for name in settings.sources}
            index = self._next_index(connection, states, rpki_filter) if indexing else None
        late = late_sources.late_sources(settings, states)
        before = self.present
        unloaded = {
            name
            for name, state in before.states.items()
            if name in before.late and not state.started
        }
        self._last_ready = None, None  # or it would keep the old index in memory
        self.present = Present(
            states=BySource(states, before.states),
            index=index,
            rpki_filter=rpki_filter,
            has_had_roas=bool(roas),
            awaits_roas=awaits_roas,
            late=late,
            abandoned=before.abandoned.union(unloaded).difference(states),
        )

    def _next_index(
        self, connection: Connection, states: dict[str, SourceState], rpki_filter: RpkiFilter | None
    ) -> Index:
        near = self.present.index or Index()
        if self._settled:
            near, self._settled = self._settled, None
        positions = [Position(state, state.sequence) for state in states.values()]
        roas = rpki_filter.roas if rpki_filter else NO_ROAS
        return near.moved(connection, positions, roas, dropped=near.sources.keys() - states)

    def needs_settling(self) -> bool:
        """Whether so many changes have gathered in the index that `settle` should be called."""
        index = self.present.index
        return bool(index and not self._settled and index.routes.needs_settling())

    def settle(self) -> None:
        """Sort the index anew, for the next refresh to take up.

        It takes a second or more, and can run beside refreshes, so that no query waits for it.
        """
        if index := self.present.index:
            self._settled = replace(index, routes=index.routes.settled())

    def without_abandoned(self, scope: Scope) -> Scope:
        """Return the scope without the sources that were removed before they were ever loaded.

        They had no part in a session's answers, so the session can go on without them.
        """
        abandoned = self.present.abandoned.difference(self.settings.sources)
        if not scope.is_usual or abandoned.isdisjoint(scope.selected):
            return scope
        return replace(
            scope, selected=tuple(name for name in scope.selected if name not in abandoned)
        )

    def pinned(self, scope: Scope, pin: str | datetime | dict[str, int]) -> Scope:
        """Return the scope as of a moment in the past. Raise if we do not know that moment.

        `pin` is a time, sequence numbers by source, or text for `parse_pin`.
        """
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
            sequences = {
                name: log.sequence_at(connection, state.id, wanted)
                for name, state in states.items()
            }
        for name in scope.sources:
            if (sequences[name] or 0) < states[name].pruned:
                raise QueryError(f"the history of {name} at {format_iso(wanted)} is pruned")
        if all(sequences[name] is None for name in scope.sources):
            raise QueryError(f"our history of these sources begins after {format_iso(wanted)}")
        return replace(scope, pinned=_as_pins(sequences))

    def pinned_or_earliest(self, scope: Scope, moment: datetime) -> tuple[Scope, bool]:
        """Return the scope as of `moment`, and False.

        If our history begins later than that, return the scope as of its beginning, and True.
        """
        with self.database.reading() as connection:
            states = [sources.read(connection, name) for name in scope.settings.sources]
            sequences = {
                state.name: log.sequence_at(connection, state.id, moment) for state in states
            }
            earliest = {
                state.name: snapshots.earliest(connection, state)
                for state in states
                if state.started
            }
        is_before_all = all(sequences[name] is None for name in scope.sources)
        too_early = {
            state.name: earliest[state.name]
            for state in states
            if state.started
            and (
                (is_before_all and sequences[state.name] is None)
                or (sequences[state.name] or 0) < state.pruned
            )
        }
        if too_early.keys().isdisjoint(scope.sources):
            return self.pinned(scope, moment), False
        return replace(scope, pinned=_as_pins(sequences) | too_early), True

    def require_ready(self, scope: Scope) -> None:
        """Raise unless an answer would have all that the query asks for."""
        present, (ready_in, ready_scope) = self.present, self._last_ready
        if present is not ready_in or scope is not ready_scope:
            self._require_ready(present, scope)
            self._last_ready = present, scope

    def _require_ready(self, present: Present, scope: Scope) -> None:
        if gone := [name for name in scope.sources if name not in present.states]:
            is_temporary = gone[0] in self.settings.sources or gone[0] in present.abandoned
            error = NotReadyError if is_temporary else NeverLoadedError
            raise error(f"{gone[0]} is no longer a source")
        if rpki_filter := present.rpki_filter_for(scope):
            _require_roas_loaded(present, scope)
            if not scope.sources:  # only the pseudo-source is selected
                if not rpki_filter.roas.payloads.vrps:
                    raise NotReadyError(f"{PSEUDO_SOURCE} has expired")
                return
        _require_sources_loaded(present, scope)
        _require_history_kept(present, scope)

    def as_listed(self, scope: Scope) -> list[str]:
        """Return the selected names, without the unloaded sources that answers do not wait for.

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

    def index(self, present: Present, scope: Scope, names: Iterable[str]) -> Index:
        """Return an index that has the named sources as of the scope's moment.

        An index that is not at hand is built, and the last few of those are kept.
        """
        if present.index and not scope.pinned:
            return present.index
        positions = [_position(present.states[name], scope) for name in names]
        rpki_filter = present.rpki_filter_for(scope)

        def fits(index: Index) -> bool:
            has_the_roas = rpki_filter is None or index.routes.roas is rpki_filter.roas
            return has_the_roas and all(map(index.is_at, positions))

        if present.index and fits(present.index):
            return present.index
        with self._past_lock:
            index = next(filter(fits, self._past), None)
            if index is None:
                near = present.index or (self._past[-1] if self._past else Index())
                roas = rpki_filter.roas if rpki_filter else near.routes.roas
                index = self._moved(near, positions, roas)
            others = [past for past in self._past if past is not index]
            self._past = [*others, index][-_PAST_INDEXES:]
        return index

    def _moved(self, near: Index, positions: list[Position], roas: Roas) -> Index:
        with self.database.reading() as connection:
            sources.hold_still(connection)
            stored = sources.read_all(connection)
            for state, _ in positions:
                now = stored.get(state.name) or SourceState(state.name)
                if state.started and lineage_of(now) != lineage_of(state):
                    raise NotReadyError(f"{state.name} is being replaced")
            return near.moved(connection, positions, roas)


def _rpki_filter(settings: Settings, roas: Roas) -> RpkiFilter | None:
    if not settings.rpki:
        return None
    excluded = (name for name, source in settings.sources.items() if source.rpki_excluded)
    return RpkiFilter(roas, frozenset(excluded))


def _position(state: SourceState, scope: Scope) -> Position:
    """Return where a source stands for a query. Raise if that moment is pruned."""
    sequence = scope.pinned.get(state.name, state.sequence)
    if sequence < state.pruned and state.pruned:
        raise NotReadyError(f"the history of {state.name} at {sequence} is pruned")
    return Position(state, sequence)


def _as_pins(sequences: dict[str, int | None]) -> dict[str, int]:
    """Put BEFORE_ALL in place of None, which stands for a source that had not started."""
    return {name: BEFORE_ALL if at is None else at for name, at in sequences.items()}


def _require_roas_loaded(present: Present, scope: Scope) -> None:
    is_late = PSEUDO_SOURCE in present.late
    # A default query does without ROAs that were configured late, if it has other sources.
    is_needed = scope.has_roas and not (is_late and scope.is_usual and scope.sources)
    if (present.awaits_roas and not is_late) or (is_needed and not present.has_had_roas):
        raise NotReadyError(f"{PSEUDO_SOURCE} is not loaded yet")


def _require_sources_loaded(present: Present, scope: Scope) -> None:
    if not scope.sources:
        raise NotReadyError("a source is not loaded yet")
    if awaited := late_sources.awaited(scope, present.states, present.late):
        has_upstream = any(scope.settings.sources[name].has_upstream for name in awaited)
        is_permanent = not has_upstream and len(awaited) < len(scope.sources)
        error = NeverLoadedError if is_permanent else NotReadyError
        raise error(f"{', '.join(awaited)} is not loaded yet")


def _require_history_kept(present: Present, scope: Scope) -> None:
    for name in scope.pinned.keys() & scope.sources:
        pruned = present.states[name].pruned
        if pruned and scope.pinned[name] < pruned:
            raise NotReadyError(f"the history of {name} at that moment is pruned")
    if all(scope.pinned.get(name) == BEFORE_ALL for name in scope.sources):
        raise QueryError("our history of these sources begins later")
