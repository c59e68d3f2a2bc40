"""Expands sets (RFC 2622 §2 and §5) over a `naive.View`. It shares no code with the product."""

import re
from dataclasses import replace
from functools import cache
from ipaddress import ip_network
from typing import NamedTuple

from tests.support.naive import ROUTES, RPKI, Object, Table, bits_of, class_of, length_of

SETS = "as-set", "route-set"


def lengths_after(operator, start):
    """Return the shortest and longest length that an operator makes of a range, or None.

    Only the length at which the range starts makes a difference.
    """
    if operator in ("+", "-"):
        shortest, longest = start if operator == "+" else start + 1, 128
    else:
        first, _, last = operator.partition("-")
        shortest, longest = max(start, int(first)), int(last or first)
    return (shortest, longest) if shortest <= longest else None


@cache
def effect_of(operator, outer):
    """Return `lengths_after` for every start, with the effect `outer` applied to the result.

    An *effect* is such a table, or None where there is no operator at all.
    """
    if not operator:
        return outer
    ranges = [lengths_after(operator, start) for start in range(129)]
    return tuple(outer[lengths[0]] if outer and lengths else lengths for lengths in ranges)


def range_of(member, effect):
    """Return the prefix and the lengths that a member such as `10.0.0.0/8^+` stands for."""
    prefix, _, operator = member.partition("^")
    length, bits = length_of(prefix), 128 if ":" in prefix else 32
    lengths = lengths_after(operator, length) if operator else (length, length)
    if effect and lengths:
        lengths = effect[lengths[0]]
    return prefix, range(lengths[0], min(lengths[1], bits) + 1) if lengths else range(0)


def written(member, effect):
    """Return the shortest way to write a member under an effect, or None if nothing is left."""
    if not effect:
        return member
    prefix, lengths = range_of(member, effect)
    if not lengths:
        return None
    length, bits = length_of(prefix), 128 if ":" in prefix else 32
    if len(lengths) == 1:
        return prefix if lengths[0] == length else f"{prefix}^{lengths[0]}"
    open_ended = {range(length, bits + 1): "+", range(length + 1, bits + 1): "-"}
    return f"{prefix}^" + open_ended.get(lengths, f"{lengths[0]}-{lengths[-1]}")


def admits(member, effect, wanted):
    prefix, lengths = range_of(member, effect)
    return bits_of(wanted).startswith(bits_of(prefix)) and length_of(wanted) in lengths


class Member(NamedTuple):
    kind: str  # as, set, prefix or unreadable
    name: str
    operator: str = ""

    def __str__(self):
        return f"{self.name}^{self.operator}" if self.operator else self.name


def parse_member(item):
    name, caret, operator = item.upper().partition("^")
    kind, shortest, longest = "set", 0, 128
    if "/" in name or re.fullmatch(r"[\d.]+\.\d+|[\dA-F]*:[\dA-F]*:[\dA-F:]*", name):
        try:
            network = ip_network(name)
        except ValueError:
            return Member("unreadable", item)
        kind, name = "prefix", str(network)
        shortest, longest = network.prefixlen, network.max_prefixlen
    elif re.fullmatch(r"AS\d{1,10}", name):
        kind, name = "as", f"AS{int(name[2:])}"
        if int(name[2:]) >= 2**32:
            return Member("unreadable", item)
    elif not re.fullmatch(r"[A-Z\d_][!-~]*", name):
        return Member("unreadable", item)
    if caret and operator not in ("+", "-"):
        lengths = re.fullmatch(r"(\d+)(?:-(\d+))?", operator)
        if not (
            lengths and shortest <= int(lengths[1]) <= int(lengths[lengths.lastindex]) <= longest
        ):
            return Member("unreadable", item)
    return Member(kind, name, operator)


@cache
def members_of(obj):
    items = dict.fromkeys(obj.items("members") + obj.items("mp-members"))
    return [parse_member(item) for item in items]


def readable_members(obj):
    return [member for member in members_of(obj) if member.kind != "unreadable"]


def is_ignored(obj, member):
    """Whether a member does not count. An as-set may have neither prefixes nor operators."""
    if obj.class_name == "as-set" and (member.kind == "prefix" or member.operator):
        return True
    return member.kind == "unreadable"


def find_set(view, name, classes=SETS, is_member=False):
    """Return the set of this name from the first selected source that has one, or None.

    `SOURCE::NAME` picks a source, which for a member has to be a selected one.
    """
    source, _, key = name.upper().rpartition("::")
    sources = view.registries
    if source:
        sources = [source] if source in (view.registries if is_member else view.sources) else []
    if key.rpartition(":")[2].startswith("RS-"):
        classes = classes[::-1]  # a route-set first
    candidates = (view.get(source, class_name, key) for class_name in classes for source in sources)
    return next(filter(None, candidates), None)


def find_set_or_origin(view, name):
    """An AS number stands for a set that lists only it."""
    if re.fullmatch(r"AS\d+", name):
        return Object(None, "aut-num", name, "authorized", f"members: {name}")
    return find_set(view, name)


def joined_by_member_of(view, obj):
    """Return the objects of a set's own source that claim to be in it, and that it admits."""
    claimants = view.sources[obj.source].claimants if obj.source else []
    classes = ("aut-num",) if obj.class_name == "as-set" else ROUTES
    return [
        claimant
        for claimant in claimants
        if claimant.class_name in classes
        and view.trusts(claimant)
        and obj.key in claimant.names("member-of")
        and obj.names("mbrs-by-ref") & {"ANY", *claimant.names("mnt-by")}
    ]


def direct_members(view, obj):
    """Answer `!i` without `,1`."""
    names = {str(member) for member in readable_members(obj)}
    for claimant in joined_by_member_of(view, obj):
        if view.state(claimant) != "invalid":
            names.add(claimant.prefix or claimant.key)
    return names - {obj.key}


class Link(NamedTuple):
    """One object on the way from a set to a prefix."""

    source: str | None
    class_name: str
    key: str
    integrity: str
    listed_as: str | None
    rpki_state: str | None = None


class Leaf(NamedTuple):
    """An AS number or a prefix in a set, and the sets that lead to it."""

    way: tuple
    member: Member
    effect: tuple | None
    claimant: Object | None = None


class Filter:
    """A set, walked breadth first. A set inside it counts once for each effect on it."""

    def __init__(self, view, root, left_out=()):
        self.view, self.leaves, self.missing = view, [], set()
        self._visits = [(root, None, (Link(*root[:4], None),))]
        seen = {(root, None)}
        for obj, outer, way in self._visits:  # grows as it is walked
            for member in members_of(obj):
                if is_ignored(obj, member):
                    continue
                if member.kind == "prefix":  # it keeps its own operator
                    self.leaves.append(Leaf(way, member, outer))
                    continue
                effect = effect_of(member.operator, outer)
                if member.name in left_out or (effect and not any(effect)):
                    continue
                if member.kind == "as":
                    self.leaves.append(Leaf(way, member, effect))
                    continue
                classes = ("as-set",) if obj.class_name == "as-set" else SETS
                inner = find_set(view, member.name, classes, is_member=True)
                if inner is None:
                    self.missing.add(member.name)
                elif (inner, effect) not in seen:
                    seen.add((inner, effect))
                    self._visits.append((inner, effect, (*way, Link(*inner[:4], str(member)))))
            for claimant in joined_by_member_of(view, obj):
                kind = "prefix" if claimant.prefix else "as"
                member = Member(kind, claimant.prefix or claimant.key)
                self.leaves.append(Leaf(way, member, outer, claimant))

    def as_numbers(self):
        return {leaf.member.name for leaf in self.leaves if leaf.member.kind == "as"}

    def prefixes(self, classes=ROUTES):
        origins, prefixes = set(), set()
        for _, member, effect, claimant in self.leaves:
            if member.kind == "as":
                origins.add((member.name, effect))
            elif claimant and self.view.state(claimant) == "invalid":
                continue
            elif class_of(member.name) in classes:
                prefixes.add(written(str(member), effect))
        for origin, effect in origins:
            ranges = (written(prefix, effect) for prefix in self.view.originated(origin, classes))
            prefixes.update(ranges)
        return prefixes - {None}

    def ways_to(self, prefix):
        """Return the ways that let a prefix in, and those that end in an invalid route."""
        covering, ways = self.view.routes(Table.covering, prefix), set()
        for way, member, effect, claimant in self.leaves:
            listed_as = f"{member} (by member-of)" if claimant else str(member)
            if member.kind == "as":
                routes = [route for route in covering if route.origin == member.name]
            elif claimant:
                routes = [claimant]
            else:
                routes = []
                if admits(str(member), effect, prefix):
                    last = Link(way[-1].source, "prefix", listed_as, way[-1].integrity, listed_as)
                    ways.add((*way, last))
            for route in routes:
                if admits(route.prefix, effect, prefix):
                    is_judged = route.source not in (RPKI, *self.view.rpki_excluded)
                    state = self.view.state(route) if is_judged else None
                    ways.add((*way, Link(*route[:4], listed_as, state)))
        hidden = {way for way in ways if way[-1].rpki_state == "invalid"}
        return ways - hidden, hidden

    def ignored(self):
        """Return the set, its source and the member, for each member that does not count."""
        sets = {obj for obj, _, _ in self._visits}
        return {
            (obj.key, obj.source, str(member))
            for obj in sets
            for member in members_of(obj)
            if is_ignored(obj, member)
        }

    def shadowed(self, name):
        """Return the sets that one of the same name hides, unless its source was named.

        `name` is the root's, as it was asked for. Of several ways to a set, the last one counts.
        """
        written_names = {obj: way[-1].listed_as or name for obj, _, way in self._visits}
        return {
            (obj.key, source, len(readable_members(other)), obj.source, len(readable_members(obj)))
            for obj, written_name in written_names.items()
            for source in self.view.registries
            if "::" not in written_name
            and obj.class_name in SETS
            and source != obj.source
            and (other := self.view.get(source, *obj.id))
        }


def diff(view, transactions, name, classes=ROUTES):
    """Return the prefixes that entered and those that left, or None if there never was such a set.

    `transactions` lists a source's name and its next state, in order. Each prefix comes with the
    source and the sequence number of the last one that moved it.
    """

    def expanded():
        root = find_set_or_origin(view, name)
        roots.append(root)
        return Filter(view, root).prefixes(classes) if root else set()

    roots, blamed = [], {}
    first = last = expanded()
    for source, state in transactions:
        view = replace(view, sources=view.sources | {source: state})
        before, last = last, expanded()
        blamed |= dict.fromkeys(before ^ last, (source, state.sequence))
    if not any(roots):
        return None
    entered = {prefix: blamed[prefix] for prefix in last - first}
    return entered, {prefix: blamed[prefix] for prefix in first - last}
