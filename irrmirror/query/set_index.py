"""One source's sets at one sequence number, and the objects that claim to be their members."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from sys import intern
from typing import NamedTuple

from irrmirror.query.members import SetEntry, read_set
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import references
from irrmirror.rpsl.schema import SET_CLASS_OF
from irrmirror.rpsl.versions import Version
from irrmirror.store import Connection, search
from irrmirror.store.sources import SourceState

SETS = ("as-set", "route-set")


class Claim(NamedTuple):
    """An object's `member-of`, which counts only where the set agrees (RFC 2622 §5.1)."""

    integrity: Integrity
    sets: tuple[ObjectId, ...]
    maintainers: frozenset[str]


def _no_sets() -> dict[str, dict[str, SetEntry]]:
    return {class_name: {} for class_name in SETS}


@dataclass(frozen=True, slots=True)
class SetIndex:
    """One source's sets, and the `member-of` claims of its objects.

    `claims` is keyed by the object that claims membership, and `claimants` by the set.
    """

    name: str
    lineage: tuple[int, int] | None = None  # see `lineage_of`; None until the source has started
    sequence: int = -1
    sets: dict[str, dict[str, SetEntry]] = field(default_factory=_no_sets)  # by class and name
    claims: dict[ObjectId, Claim] = field(default_factory=dict)
    claimants: dict[ObjectId, frozenset[ObjectId]] = field(default_factory=dict)

    @classmethod
    def read(cls, connection: Connection, state: SourceState, sequence: int) -> "SetIndex":
        """Read a whole source's sets and claims from the database."""
        where = connection, state.id, sequence
        index = cls(state.name, lineage_of(state), sequence)
        for class_name, key, integrity, text in search.texts(*where, SETS):
            index.sets[class_name][intern(key)] = read_set(RpslObject(text), Integrity(integrity))
        claims = {}
        for class_name, key, integrity, refs in search.claiming_membership(*where, SET_CLASS_OF):
            claimant = ObjectId(intern(class_name), key)
            claims[claimant] = _read_claim(claimant, Integrity(integrity), refs)
        index._set_claims(claims)
        return index

    def changed(self, sequence: int, objects: Mapping[ObjectId, Version | None]) -> "SetIndex":
        """Return the index at `sequence`, given the objects that differ. None means absent.

        This index stays as it is, and shares with the new one all that is the same.
        """
        classes = {object_id.class_name for object_id in objects}
        sets = {name: old.copy() if name in classes else old for name, old in self.sets.items()}
        successor = replace(self, sequence=sequence, sets=sets)
        if any(map(self.affects_claims, objects, objects.values())):
            successor = replace(
                successor, claims=self.claims.copy(), claimants=self.claimants.copy()
            )
        successor.edit(objects)
        return successor

    def copy(self) -> "SetIndex":
        """Return an index that can be given to `edit`."""
        sets = {class_name: entries.copy() for class_name, entries in self.sets.items()}
        return replace(self, sets=sets, claims=self.claims.copy(), claimants=self.claimants.copy())

    def edit(self, objects: Mapping[ObjectId, Version | None]) -> None:
        """Change this index in place. No query may be using it."""
        claims = {}
        for object_id, version in objects.items():
            class_name, key = object_id
            if class_name in SETS and version:
                self.sets[class_name][key] = read_set(version.obj, version.integrity)
            elif class_name in SETS:
                self.sets[class_name].pop(key, None)
            elif self.affects_claims(object_id, version):
                claims[object_id] = (
                    _read_claim(object_id, version.integrity, references(version.obj))
                    if version
                    else None
                )
        self._set_claims(claims)

    def affects_claims(self, object_id: ObjectId, version: Version | None) -> bool:
        """Whether the object has a `member-of` now, or in this new version."""
        if object_id.class_name not in SET_CLASS_OF:
            return False
        return object_id in self.claims or (version is not None and "member-of" in version.obj)

    def _set_claims(self, claims: Mapping[ObjectId, Claim | None]) -> None:
        """Put these claims in place of the objects' earlier ones."""
        edited: dict[ObjectId, set[ObjectId]] = {}  # the claimants of each set that is affected

        def claimants_of(set_id: ObjectId) -> set[ObjectId]:
            if set_id not in edited:
                edited[set_id] = set(self.claimants.pop(set_id, ()))
            return edited[set_id]

        for claimant, new_claim in claims.items():
            if old_claim := self.claims.pop(claimant, None):
                for set_id in old_claim.sets:
                    claimants_of(set_id).discard(claimant)
            if new_claim:
                self.claims[claimant] = new_claim
                for set_id in new_claim.sets:
                    claimants_of(set_id).add(claimant)
        self.claimants.update({set_id: frozenset(ids) for set_id, ids in edited.items() if ids})


def lineage_of(state: SourceState) -> tuple[int, int]:
    """Return a value that changes when the source's history is discarded."""
    return state.id, state.base_serial


def _read_claim(claimant: ObjectId, integrity: Integrity, refs: list[str]) -> Claim | None:
    """Return the claim in an object's references, or None if it has no `member-of`."""

    def named(attribute: str) -> list[str]:
        pairs = (reference.partition("=") for reference in refs)
        return [intern(name) for listed_in, _, name in pairs if listed_in == attribute]

    sets = tuple(ObjectId(SET_CLASS_OF[claimant.class_name], name) for name in named("member-of"))
    return Claim(integrity, sets, frozenset(named("mnt-by"))) if sets else None
