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
    """Return the prefix and the origin in a route's key, such as `192.0.2.0/24AS64500`."""
    prefix, _, number = key.partition("AS")
    return prefix, f"AS{number}"


@dataclass(frozen=True, slots=True)
class SourceIndex:
    """One source's prefixes by origin, its sets, and the `member-of` claims of its objects.

    `claims` is keyed by the object that claims membership, and `claimants` by the set.
    """

    name: str
    lineage: tuple[int, int] | None = None  # changes when the source's history is discarded
    sequence: int = -1
    # For a class and an integrity: each origin's prefixes in one string, which is compact.
    prefixes: Mapping[tuple[str, Integrity], Mapping[str, str]] = field(default_factory=dict)
    sets: Mapping[ObjectId, SetEntry] = field(default_factory=dict)
    claims: Mapping[ObjectId, Claim] = field(default_factory=dict)
    claimants: Mapping[ObjectId, frozenset[ObjectId]] = field(default_factory=dict)

    def changed(self, sequence: int, objects: Mapping[ObjectId, Version | None]) -> "SourceIndex":
        """Return the index at `sequence`, given the objects that differ. None means absent."""
        sets = {
            object_id: read_set(version.obj, version.integrity) if version else None
            for object_id, version in objects.items()
            if object_id.class_name in SETS
        }
        claims = {
            object_id: _read_claim(object_id, version.integrity, references(version.obj))
            if version
            else None
            for object_id, version in objects.items()
            if object_id.class_name in SET_CLASS_OF
            and (object_id in self.claims or (version and "member-of" in version.obj))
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
        """Return `prefixes` with the changes to the routes among `objects`."""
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
                written = {prefix for prefix, level in changed.items() if level is integrity}
                new += written.difference(old)
                if new != old:
                    edits[class_name, integrity][intern(origin)] = " ".join(new) or None
        tables = {
            table_key: _updated(self.prefixes.get(table_key, {}), edited)
            for table_key, edited in edits.items()
        }
        return _updated(self.prefixes, tables)

    def _with_claims(self, claims: Mapping[ObjectId, Claim | None]) -> "SourceIndex":
        """Return the index with these claims in place of the objects' earlier ones."""
        edited: dict[ObjectId, set[ObjectId]] = {}  # the claimants of each set that is affected

        def claimants_of(set_id: ObjectId) -> set[ObjectId]:
            if set_id not in edited:
                edited[set_id] = set(self.claimants.get(set_id, ()))
            return edited[set_id]

        for claimant, new_claim in claims.items():
            if old_claim := self.claims.get(claimant):
                for set_id in old_claim.sets:
                    claimants_of(set_id).discard(claimant)
            if new_claim:
                for set_id in new_claim.sets:
                    claimants_of(set_id).add(claimant)
        claimants = {set_id: frozenset(ids) or None for set_id, ids in edited.items()}
        return replace(
            self,
            claims=_updated(self.claims, claims),
            claimants=_updated(self.claimants, claimants),
        )


def index_at(
    connection: Connection, state: SourceState, sequence: int, near: SourceIndex | None
) -> SourceIndex:
    """Return a source's index at `sequence`.

    It is derived from `near`, which may be later or earlier, if few objects have changed between
    the two. Otherwise the whole source is read.
    """
    if not state.started or sequence < 0:
        return SourceIndex(state.name)
    if near and near.lineage == lineage_of(state) and near.sequence >= state.pruned:
        if near.sequence == sequence:
            return near
        after, through = sorted((near.sequence, sequence))
        ids = changes.touched(connection, state.id, after, through, _MOST_CHANGES)
        if ids is not None:
            return near.changed(sequence, versions_of(connection, state, ids, sequence))
    return _read_index(connection, state, sequence)


def lineage_of(state: SourceState) -> tuple[int, int]:
    """Return a value that changes when the source's history is discarded."""
    return state.id, state.base_serial


def versions_of(
    connection: Connection, state: SourceState, ids: Iterable[ObjectId], sequence: int
) -> dict[ObjectId, Version | None]:
    """Return the version at `sequence`, or None, of each object whose class is indexed."""
    wanted = [object_id for object_id in ids if object_id.class_name in INDEXED_CLASSES]
    return dict.fromkeys(wanted) | versions.as_of(connection, state, wanted, sequence)


def _read_index(connection: Connection, state: SourceState, sequence: int) -> SourceIndex:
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
        claims[claimant] = _read_claim(claimant, Integrity(integrity), refs)
    return SourceIndex(state.name, lineage_of(state), sequence, prefixes, sets)._with_claims(claims)


def _read_claim(claimant: ObjectId, integrity: Integrity, refs: list[str]) -> Claim | None:
    """Return the claim in an object's references, or None if it has no `member-of`."""

    def named(attribute: str) -> list[str]:
        pairs = (reference.partition("=") for reference in refs)
        return [intern(name) for listed_in, _, name in pairs if listed_in == attribute]

    sets = tuple(ObjectId(SET_CLASS_OF[claimant.class_name], name) for name in named("member-of"))
    return Claim(integrity, sets, frozenset(named("mnt-by"))) if sets else None


def _updated(
    table: Mapping[_Key, _Value], edits: Mapping[_Key, _Value | None]
) -> Mapping[_Key, _Value]:
    """Return an edited copy, or the table itself if there are no edits. None removes a key."""
    if not edits:
        return table
    copy = dict(table)
    for key, value in edits.items():
        if value is None:
            copy.pop(key, None)
        else:
            copy[key] = value
    return copy
