"""What queries should answer, worked out in the plainest way. It shares no code with the product.

A `Source` is one registry at one moment, and never changes. A `View` is what one query sees of
some sources and VRPs. `naive_filters` expands sets on top of a view.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache, cached_property
from ipaddress import ip_network
from typing import NamedTuple

INTEGRITIES = "auth-failed", "legacy", "no-auth", "authorized"  # the least trusted first
ROUTES = "route", "route6"
RPKI = "RPKI"


@cache
def bits_of(prefix):
    """Return the IP version and the prefix's bits: `4:00001010` for 10.0.0.0/8.

    So one prefix covers another if the other's bits start with its own.
    """
    network = ip_network(prefix)
    address = f"{int(network.network_address):0{network.max_prefixlen}b}"
    return f"{network.version}:{address[: network.prefixlen]}"


def length_of(prefix):
    return int(prefix.partition("/")[2])


def class_of(prefix):
    return "route6" if ":" in prefix else "route"


def attributes_of(text):
    """Return the names and values in an object's text, without comments."""
    unfolded = re.sub(r"\n[ \t+]", " ", re.sub("#.*", "", text))
    pairs = (line.partition(":") for line in unfolded.split("\n") if line)
    return [(name.lower(), value.strip()) for name, _, value in pairs]


class Object(NamedTuple):
    """An RPSL object. Only a route has a prefix and an origin."""

    source: str
    class_name: str
    key: str
    integrity: str
    text: str
    prefix: str = ""
    origin: str = ""

    @classmethod
    def parse(cls, source, text, at_most):
        """Read an object, or raise ValueError. It may claim a lower integrity than `at_most`."""
        attributes = attributes_of(text)
        (class_name, name), values = attributes[0], dict(attributes)
        integrity = min(at_most, values.get("integrity", at_most), key=INTEGRITIES.index)
        if class_name not in ROUTES:
            return cls(source, class_name, name.upper(), integrity, text)
        bits_of(name)  # raises if it is no prefix
        origin = f"AS{int(values['origin'][2:])}"
        return cls(source, class_name, name + origin, integrity, text, name, origin)

    @property
    def id(self):
        return self.class_name, self.key

    def items(self, attribute):
        """Return the items of the lists in all attributes with this name."""
        values = [value for name, value in attributes_of(self.text) if name == attribute]
        return " ".join(values).replace(",", " ").split()

    def names(self, attribute):
        return {item.upper() for item in self.items(attribute)}


class Vrp(NamedTuple):
    prefix: str
    max_length: int
    origin: str


class Table:
    """Routes or VRPs, by their prefixes and by their origins."""

    def __init__(self, rows):
        self._by_bits, self._by_origin = defaultdict(list), defaultdict(list)
        for row in rows:
            self._by_bits[bits_of(row.prefix)].append(row)
            self._by_origin[row.origin].append(row)
        self._sorted_bits = sorted(self._by_bits)

    def of_origin(self, origin):
        return self._by_origin.get(origin, [])

    def exact(self, prefix):
        return self._by_bits.get(bits_of(prefix), [])

    def covering(self, prefix):
        """Return the rows for this prefix and for all less specific ones."""
        bits = bits_of(prefix)
        return [row for end in range(2, len(bits) + 1) for row in self._by_bits.get(bits[:end], ())]

    def more_specific(self, prefix):
        start, end = (bisect_left(self._sorted_bits, bits_of(prefix) + digit) for digit in "02")
        return [row for bits in self._sorted_bits[start:end] for row in self._by_bits[bits]]


class Vrps(Table):
    def __init__(self, vrps):
        super().__init__(vrps)
        self.is_empty = not vrps
        self.state = cache(self._state)

    def _state(self, prefix, origin):
        """Return a route's validation state (RFC 6811 §2). No route matches AS0 (RFC 6483 §4)."""
        covering = self.covering(prefix)
        for vrp in covering:
            if vrp.origin == origin != "AS0" and length_of(prefix) <= vrp.max_length:
                return "valid"
        return "invalid" if covering else "not_found"


@dataclass(frozen=True)
class Source:
    objects: dict = field(default_factory=dict)  # by class and key
    sequence: int | None = None  # None until it is loaded

    @cached_property
    def routes(self):
        return Table(obj for obj in self.objects.values() if obj.prefix)

    @cached_property
    def claimants(self):
        """The objects that have a `member-of`."""
        return [obj for obj in self.objects.values() if "member-of:" in obj.text]


@dataclass(frozen=True)
class View:
    sources: dict  # all that are configured, by name
    selected: tuple  # the preferred first; RPKI may be among them
    min_integrity: str = "auth-failed"
    vrps: Vrps | None = None  # None without the RPKI, and in the past
    rpki_excluded: frozenset = frozenset()
    shows_invalid: bool = False  # in searches for objects, and never in filters

    @property
    def registries(self):
        return [name for name in self.selected if name != RPKI]

    def trusts(self, obj):
        return INTEGRITIES.index(obj.integrity) >= INTEGRITIES.index(self.min_integrity)

    def get(self, source, class_name, key):
        obj = self.sources[source].objects.get((class_name, key))
        return obj if obj and self.trusts(obj) else None

    def state(self, obj):
        """Return what the RPKI says of an object, or None where it does not apply."""
        if self.vrps is None or not obj.prefix or obj.source == RPKI:
            return None
        if obj.source in self.rpki_excluded:
            return "not_found"
        return self.vrps.state(obj.prefix, obj.origin)

    def routes(self, search, term):
        """Return the routes that a method of `Table` finds, including the invalid ones.

        VRPs count as routes if the pseudo-source is selected. Their text is their maximum length.
        """
        tables = [self.sources[name].routes for name in self.registries]
        routes = [route for table in tables for route in search(table, term) if self.trusts(route)]
        if self.vrps and RPKI in self.selected:
            for prefix, max_length, origin in search(self.vrps, term):
                route_id = class_of(prefix), prefix + origin
                routes.append(Object(RPKI, *route_id, "authorized", max_length, prefix, origin))
        return routes

    def originated(self, origin, classes=ROUTES):
        """Return the prefixes that an origin brings into a filter."""
        return {
            route.prefix
            for route in self.routes(Table.of_origin, origin)
            if route.class_name in classes and self.state(route) != "invalid"
        }

    def shown(self, objects):
        """Return what a search shows of these objects, by source, class and key. VRPs go last."""
        order = [*self.registries, RPKI]
        visible = [obj for obj in objects if self.shows_invalid or self.state(obj) != "invalid"]
        return sorted(visible, key=lambda obj: (order.index(obj.source), obj.id))

    def search(self, prefix, option=""):
        """Answer `!r` without an option, or with `l`, `L` or `M`."""
        search = {"": Table.exact, "M": Table.more_specific}.get(option, Table.covering)
        routes = self.shown(self.routes(search, prefix))
        if option != "l":
            return routes
        lengths = {length_of(route.prefix) for route in routes} - {length_of(prefix)}
        nearest = max(lengths, default=None)
        return [route for route in routes if length_of(route.prefix) == nearest]

    def of_origin(self, origin):
        """Answer `-i origin`."""
        return self.shown(self.routes(Table.of_origin, origin))

    def by_key(self, class_name, key):
        """Return the objects with this key. `!m` shows the first."""
        if class_name in ROUTES:
            return [route for route in self.search(key.partition("AS")[0]) if route.key == key]
        return [obj for name in self.registries if (obj := self.get(name, class_name, key))]

    def registry_vrps(self):
        """Return the VRPs that are made from route objects, or None if there can be none.

        Invalid routes are left out, even those of a source that has `rpki_excluded`. So are
        very short prefixes.
        """
        sources = [self.sources[name] for name in self.registries]
        if not self.vrps or self.vrps.is_empty or any(s.sequence is None for s in sources):
            return None
        shortest = {"route": 8, "route6": 12}
        routes = [obj for source in sources for obj in source.objects.values() if obj.prefix]
        return {
            Vrp(route.prefix, length_of(route.prefix), route.origin)
            for route in routes
            if self.trusts(route)
            and length_of(route.prefix) >= shortest[route.class_name]
            and self.vrps.state(route.prefix, route.origin) != "invalid"
        }
