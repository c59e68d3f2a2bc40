"""All that filters are built from, for one source at one sequence number, in memory.

An index never changes. Its successor shares all that is the same, so a query that holds one is
never disturbed, and the past costs little.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from sys import intern
from typing import NamedTuple, TypeVar

from irrmirror.query.members import SetEntry, read_set
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import references
from irrmirror.rpsl.schema import SET_CLASS_OF
from irrmirror.rpsl.versions import Version
from irrmirror.store import Connection, changes, search, versions
from irrmirror.store.sources import SourceState

ROUTES, SETS = ("route", "route6"), ("as-set", "route-set")
INDEXED_CLASSES = (*SET_CLASS_OF, *SETS)
_MOST_CHANGES = 50_000  # beyond, it is quicker to read the source afresh

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Claim(NamedTuple):
    """An object's `member-of`, which counts only where the set agrees (RFC 2622 §5.1)."""

    integrity: Integrity
    sets: tuple[ObjectId, ...]
    maintainers: frozenset[str]


def split_route(key: str) -> tuple[str, str]:
    prefix, _, number = key.partition("AS")
    return prefix, f"AS{number}"


@dataclass(frozen=True, slots=True)
class SourceIndex:
    name: str
    lineage: tuple[int, int] | None = None  # changes when the source's history is discarded
    sequence: int = -1
    # For a class and an integrity: each origin's prefixes in one string, which is compact.
    prefixes: Mapping[tuple[str, Integrity], Mapping[str, str]] = field(default_factory=dict)
    sets: Mapping[ObjectId, SetEntry] = field(default_factory=dict)
    claims: Mapping[ObjectId, Claim] = field(default_factory=dict)
    claimants: Mapping[ObjectId, frozenset[ObjectId]] = field(default_factory=dict)

    def changed(self, sequence: int, objects: Mapping[ObjectId, Version | None]) -> "SourceIndex":
        sets = {
            each: read_set(version.obj, version.integrity) if version else None
            for each, version in objects.items()
            if each.class_name in SETS
        }
        claims = {
            each: _claim(each, version.integrity, references(version.obj)) if version else None
            for each, version in objects.items()
            if each.class_name in SET_CLASS_OF
            and (each in self.claims or (version and "member-of" in version.obj))
        }
        return replace(
            self._with_claims(claims),
            sequence=sequence,
            prefixes=self._prefixes_with(objects),
            sets=_updated(self.sets, sets),
        )

    def _prefixes_with(
        self, objects: Mapping[ObjectId, Version | None]
    ) -> Mapping[tuple[str, Integrity], Mapping[str, str]]:
        by_origin: defaultdict[tuple[str, str], dict[str, Integrity | None]] = defaultdict(dict)
        for (class_name, key), version in objects.items():
            if class_name in ROUTES:
                prefix, origin = split_route(key)
                by_origin[class_name, origin][prefix] = version.integrity if version else None
        edits: defaultdict[tuple[str, Integrity], dict[str, str | None]] = defaultdict(dict)
        for (class_name, origin), changed in by_origin.items():
            for integrity in Integrity:
                old = self.prefixes.get((class_name, integrity), {}).get(origin, "").split()
                new = [prefix for prefix in old if changed.get(prefix, integrity) is integrity]
                new += {p for p, now in changed.items() if now is integrity}.difference(old)
                if new != old:
                    edits[class_name, integrity][intern(origin)] = " ".join(new) or None
        tables = {kind: _updated(self.prefixes.get(kind, {}), each) for kind, each in edits.items()}
        return _updated(self.prefixes, tables)

    def _with_claims(self, claims: Mapping[ObjectId, Claim | None]) -> "SourceIndex":
        lists: dict[ObjectId, set[ObjectId]] = {}
        for claimant, new in claims.items():
            for claim, edit in ((self.claims.get(claimant), set.discard), (new, set.add)):
                for set_id in claim.sets if claim else ():
                    if set_id not in lists:
                        lists[set_id] = set(self.claimants.get(set_id, ()))
                    edit(lists[set_id], claimant)
        claimants = {set_id: frozenset(each) or None for set_id, each in lists.items()}
        return replace(
            self,
            claims=_updated(self.claims, claims),
            claimants=_updated(self.claimants, claimants),
        )


def index_at(
    connection: Connection, state: SourceState, sequence: int, near: SourceIndex | None
) -> SourceIndex:
    """By way of `near`, which may be later or earlier, if there are few changes between."""
    if not state.started or sequence < 0:
        return SourceIndex(state.name)
    if near and near.lineage == lineage_of(state) and near.sequence >= state.pruned:
        if near.sequence == sequence:
            return near
        after, through = sorted((near.sequence, sequence))
        ids = changes.touched(connection, state.id, after, through, _MOST_CHANGES)
        if ids is not None:
            return near.changed(sequence, versions_of(connection, state, ids, sequence))
    return _read(connection, state, sequence)


def lineage_of(state: SourceState) -> tuple[int, int]:
    return state.id, state.base_serial


def versions_of(
    connection: Connection, state: SourceState, ids: Iterable[ObjectId], sequence: int
) -> dict[ObjectId, Version | None]:
    wanted = [each for each in ids if each.class_name in INDEXED_CLASSES]
    return dict.fromkeys(wanted) | versions.as_of(connection, state, wanted, sequence)


def _read(connection: Connection, state: SourceState, sequence: int) -> SourceIndex:
    where = connection, state.id, sequence
    prefixes: dict[tuple[str, Integrity], dict[str, str]] = {}
    for class_name, integrity, origin, listed in search.prefixes_by_origin(*where):
        prefixes.setdefault((class_name, Integrity(integrity)), {})[intern(origin)] = listed
    sets = {
        ObjectId(intern(class_name), intern(key)): read_set(RpslObject(text), Integrity(integrity))
        for class_name, key, integrity, text in search.texts(*where, SETS)
    }
    claims = {}
    for class_name, key, integrity, refs in search.claiming_membership(*where, SET_CLASS_OF):
        claimant = ObjectId(intern(class_name), key)
        claims[claimant] = _claim(claimant, Integrity(integrity), refs)
    return SourceIndex(state.name, lineage_of(state), sequence, prefixes, sets)._with_claims(claims)


def _claim(claimant: ObjectId, integrity: Integrity, refs: list[str]) -> Claim | None:
    def named(attribute: str) -> list[str]:
        pairs = (each.partition("=") for each in refs)
        return [intern(name) for found, _, name in pairs if found == attribute]

    sets = tuple(ObjectId(SET_CLASS_OF[claimant.class_name], name) for name in named("member-of"))
    return Claim(integrity, sets, frozenset(named("mnt-by"))) if sets else None


def _updated(
    table: Mapping[_Key, _Value], edits: Mapping[_Key, _Value | None]
) -> Mapping[_Key, _Value]:
    """A copy, unless there is nothing to edit. None removes a key."""
    if not edits:
        return table
    copy = dict(table)
    for key, value in edits.items():
        if value is None:
            copy.pop(key, None)
        else:
            copy[key] = value
    return copy
