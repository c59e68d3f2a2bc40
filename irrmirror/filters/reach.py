"""The AS numbers and prefixes that one set reaches, kept up to date while sets change.

Each set that is reached remembers one set through which it is reached, so these links form a tree.
Removing a member that is no link of the tree changes nothing else. Otherwise only the sets below
that link have to look for another way in.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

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
    other_leaves: Sequence[Reached] = ()  # apart from the visit's `as_numbers`
    members: set["_Node"] = field(default_factory=set)
    listed_by: set["_Node"] = field(default_factory=set)


class Reach:
    """Follows what a set reaches. After the expander's indexes have been edited, call `update`."""

    def __init__(self, expander: Expander, name: str) -> None:
        # For each operator, the AS numbers and prefixes under it, and how often each is listed.
        self.leaves: defaultdict[Operator | None, Counter[int | str]] = defaultdict(Counter)
        self.sets_taking_claims = 0
        self._expander = expander
        self._name = name
        self._nodes: dict[_Reference, _Node] = {}
        self._by_key: defaultdict[str, set[_Node]] = defaultdict(set)
        self._root = _Node(None, upper(name.strip()).rpartition("::")[2], None, None)
        self._by_key[self._root.key].add(self._root)
        self._was_reached: dict[Reached, bool] | None = None  # for those that an update touches
        self._first_leaves: defaultdict[Operator | None, list[int | str]] = defaultdict(list)
        self._read([self._root])
        while self._first_leaves:  # counting them all at once is quicker
            operator, leaves = self._first_leaves.popitem()
            self.leaves[operator].update(leaves)

    @property
    def exists(self) -> bool:
        """Whether the set itself is there."""
        return self._root.visit is not None

    def seeks(self, key: str) -> bool:
        """Whether a set of this name is reached, or would be if it were there."""
        return key in self._by_key

    def operators_over(self, origin: int) -> list[Operator | None]:
        """Return the operators under which an AS number is reached. None stands for no operator."""
        return [operator for operator, counts in self.leaves.items() if origin in counts]

    def update(self, keys: Iterable[str]) -> tuple[list[Reached], list[Reached]]:
        """Read the sets of these names again. Return what is newly reached, and what no longer."""
        self._expander.restart_counting()
        self._was_reached = {}
        cut_off = self._read([node for key in keys for node in self._by_key.get(key, ())])
        self._drop(self._left_without_a_way_in(cut_off))
        entered, left = [], []
        for (name, operator), was_reached in self._was_reached.items():
            if was_reached and name not in self.leaves[operator]:
                left.append((name, operator))
            elif not was_reached and name in self.leaves[operator]:
                entered.append((name, operator))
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
        old, node.visit = node.visit, visit
        gained = set(visit.entry.as_numbers if visit else ())
        if old:  # a node's operator never changes
            had = set(old.entry.as_numbers)
            self._count(had - gained, old.operator, -1)
            gained -= had
            self.sets_taking_claims -= bool(old.entry.by_reference)
        for name, operator in node.other_leaves:
            self._count([name], operator, -1)
        node.other_leaves = ()
        if visit is None:
            return
        self._count(gained, visit.operator, 1)
        if visit.entry.others or visit.entry.by_reference:
            node.other_leaves = [
                (int(member.name[2:]) if member.kind == "as" else member.name, operator)
                for member, operator, _ in self._expander.other_leaves(visit)
            ]
        for name, operator in node.other_leaves:
            self._count([name], operator, 1)
        self.sets_taking_claims += bool(visit.entry.by_reference)
        self._expander.count_steps(visit.operator, len(gained) + len(visit.entry.others))

    def _count(self, names: Iterable[int | str], operator: Operator | None, change: int) -> None:
        if self._was_reached is None:  # the first reading, which only adds
            self._first_leaves[operator] += names
            return
        counts = self.leaves[operator]
        for name in names:
            self._was_reached.setdefault((name, operator), name in counts)
            counts[name] += change
            if not counts[name]:
                del counts[name]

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
