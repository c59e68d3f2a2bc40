"""The AS numbers and prefixes that one set reaches, kept up to date while sets change.

Each set that is reached remembers one set through which it is reached, so these links form a tree.
Removing a member that is no link of the tree changes nothing else. Otherwise only the sets below
that link have to look for another way in.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import repeat

from irrmirror.filters.expansion import Expander, Visit
from irrmirror.query.members import Member, Operator
from irrmirror.rpsl.keys import upper

# An AS number or a listed prefix, with the operators on the way to it.
Reached = tuple[int | str, Operator | None]
# A member, with all that decides its meaning: its set's class, and the operator over that set.
_Reference = tuple[Member, str, Operator | None]


@dataclass(slots=True, eq=False)
class _Node:
    """What a member's name leads to. A set that is missing has a node too, as it may appear."""

    reference: _Reference | None  # None for the root
    key: str
    listed_in: Visit | None  # any set that lists it, which gives the reference its meaning
    parent: "_Node | None"  # its link in the tree
    visit: Visit | None = None
    leaves: list[Reached] = field(default_factory=list)
    members: set["_Node"] = field(default_factory=set)
    listed_by: set["_Node"] = field(default_factory=set)


class Reach:
    """Follows what a set reaches. After the expander's indexes have been edited, call `update`."""

    def __init__(self, expander: Expander, name: str) -> None:
        self.leaves: Counter[Reached] = Counter()  # in how many ways each is listed
        self.operators: set[Operator | None] = {None}  # all that have applied to a leaf
        self.sets_taking_claims = 0
        self._expander = expander
        self._name = name
        self._nodes: dict[_Reference, _Node] = {}
        self._by_key: defaultdict[str, set[_Node]] = defaultdict(set)
        self._root = _Node(None, upper(name.strip()).rpartition("::")[2], None, None)
        self._by_key[self._root.key].add(self._root)
        self._gained: list[Reached] = []
        self._lost: list[Reached] = []
        self._read([self._root])
        self.leaves.update(self._gained)

    @property
    def exists(self) -> bool:
        """Whether the set itself is there."""
        return self._root.visit is not None

    def seeks(self, key: str) -> bool:
        """Whether a set of this name is reached, or would be if it were there."""
        return key in self._by_key

    def has_origin(self, origin: int) -> bool:
        """Whether an AS number is reached, under any operator."""
        return any((origin, operator) in self.leaves for operator in self.operators)

    def update(self, keys: Iterable[str]) -> tuple[list[Reached], list[Reached]]:
        """Read the sets of these names again. Return what is newly reached, and what no longer."""
        self._expander.restart_counting()
        self._gained, self._lost = [], []
        cut_off = self._read([node for key in keys for node in self._by_key.get(key, ())])
        self._drop(self._left_without_a_way_in(cut_off))
        balance = Counter(self._gained)
        balance.subtract(self._lost)
        entered, left = [], []
        for leaf, change in balance.items():
            if change and leaf not in self.leaves:
                entered.append(leaf)
            self.leaves[leaf] += change
            if not self.leaves[leaf]:
                del self.leaves[leaf]
                if change:
                    left.append(leaf)
        return entered, left

    def _read(self, nodes: list[_Node]) -> list[_Node]:
        """Read some sets, and all new ones inside them. Return the nodes that lose their link."""
        cut_off = []
        for node in nodes:  # grows as it is walked
            self._set_visit(node, self._look_up(node))
            members = set()
            if visit := node.visit:
                for member in self._expander.member_sets(visit):
                    reference = member, visit.id.class_name, visit.operator
                    if (child := self._nodes.get(reference)) is None:
                        child = _Node(reference, member.name.rpartition("::")[2], visit, node)
                        self._nodes[reference] = child
                        self._by_key[child.key].add(child)
                        nodes.append(child)
                    child.listed_by.add(node)
                    members.add(child)
            for child in node.members - members:
                child.listed_by.discard(node)
                if child.parent is node:
                    cut_off.append(child)
            node.members = members
        return cut_off

    def _look_up(self, node: _Node) -> Visit | None:
        if node.reference and node.listed_in:
            return self._expander.child(node.listed_in, node.reference[0])
        return self._expander.find_or_origin(self._name)

    def _set_visit(self, node: _Node, visit: Visit | None) -> None:
        """Put the leaves of `visit` in place of those that the node had."""
        if node.visit and node.visit.entry.by_reference:
            self.sets_taking_claims -= 1
        self._lost += node.leaves
        node.visit, node.leaves = visit, []
        if visit is None:
            return
        entry = visit.entry
        self.operators.add(visit.operator)
        node.leaves += zip(entry.as_numbers, repeat(visit.operator))
        if entry.others or entry.by_reference:
            for member, operator, _ in self._expander.other_leaves(visit):
                self.operators.add(operator)
                name = int(member.name[2:]) if member.kind == "as" else member.name
                node.leaves.append((name, operator))
        if entry.by_reference:
            self.sets_taking_claims += 1
        self._expander.count_steps(visit.operator, len(node.leaves))
        self._gained += node.leaves

    def _left_without_a_way_in(self, cut_off: list[_Node]) -> set[_Node]:
        """Link the nodes below the cuts to the tree again, and return those that cannot be."""
        loose = set(cut_off)
        for node in cut_off:  # grows as it is walked
            below = [child for child in node.members if child.parent is node and child not in loose]
            loose.update(below)
            cut_off += below
        linked = []
        for node in cut_off:
            if way_in := next((parent for parent in node.listed_by if parent not in loose), None):
                node.parent = way_in
                linked.append(node)
        loose.difference_update(linked)
        for node in linked:  # grows as it is walked
            for child in node.members & loose:
                child.parent = node
                loose.remove(child)
                linked.append(child)
        return loose

    def _drop(self, nodes: set[_Node]) -> None:
        for node in nodes:
            self._set_visit(node, None)
            for child in node.members:
                child.listed_by.discard(node)
            if node.reference:
                del self._nodes[node.reference]
            self._by_key[node.key].remove(node)
            if not self._by_key[node.key]:
                del self._by_key[node.key]
