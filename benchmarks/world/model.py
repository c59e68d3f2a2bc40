"""What a node has to answer about a world's IPv4 routes, worked out without the product's code."""

import re
import socket
from collections import defaultdict

from benchmarks.world import rival

LARGEST_SET = "AS-DECIX"

# An address with a leading zero is ambiguous, and a mirror sets such a route aside.
_ROUTE = re.compile(r"^route: +(?!0\d)(\S+)\norigin: +AS0*(\d+)", re.MULTILINE)
_SET = re.compile(r"^as-set: +(\S+).*\n((?:.+\n)*)", re.MULTILINE)
_MEMBERS = re.compile(r"^members:(.*)", re.MULTILINE)
_CONTINUATION = re.compile(r"\n[ \t+]")
_COMMENT = re.compile(r"#.*")
_PADDED_AS_NUMBER = re.compile(r"^AS0+(?=\d+$)")


def routes_in(dump):
    """Return the prefix and the origin of each IPv4 route in a dump."""
    routes = _ROUTE.findall(dump.read_text("latin-1"))
    return [(prefix, f"AS{number}") for prefix, number in routes]


class Model:
    """The sets and routes of all sources. `sets` and `routes` are also the rival's data."""

    def __init__(self, files):
        self.sets = {}  # the members of each
        self.routes = defaultdict(set)  # the prefixes of each origin
        self.source_of_set = {}
        self.repeated = set()  # the routes that several sources have
        self._invalid = defaultdict(set)  # those of `routes` that the RPKI hides
        self._roa_prefixes = defaultdict(set)  # the routes of the pseudo-source RPKI
        self._roas = defaultdict(lambda: defaultdict(list))  # by length, then by network
        for vrp in files.vrps:
            if ":" not in vrp["prefix"]:
                self._add_vrp(vrp["prefix"], vrp["maxLength"], f"AS{vrp['asn']}")
        for source, dump in files.dumps.items():
            self._read(source, dump)

    def _add_vrp(self, prefix, max_length, origin):
        address, length = parse_prefix(prefix)
        self._roas[length][address >> (32 - length)].append((origin, max_length))
        self._roa_prefixes[origin].add(prefix)

    def _read(self, source, dump):
        for prefix, origin in routes_in(dump):
            self.add_route(prefix, origin)
        for name, body in _SET.findall(dump.read_text("latin-1")):
            unfolded = _CONTINUATION.sub(" ", _COMMENT.sub("", body))
            listed = ",".join(_MEMBERS.findall(unfolded)).upper().replace(",", " ").split()
            members = [_PADDED_AS_NUMBER.sub("AS", member) for member in listed]
            if self.source_of_set.setdefault(name.upper(), source) == source:
                self.sets[name.upper()] = members

    def add_route(self, prefix, origin):
        if prefix in self.routes[origin]:
            self.repeated.add((prefix, origin))
            return
        self.routes[origin].add(prefix)
        if self.is_invalid(prefix, origin):
            self._invalid[origin].add(prefix)

    def is_invalid(self, prefix, origin):
        """Whether VRPs cover the route, and none of them matches it (RFC 6811 §2)."""
        address, length = parse_prefix(prefix)
        is_covered = False
        for roa_length, networks in self._roas.items():
            if roa_length <= length and (roas := networks.get(address >> (32 - roa_length))):
                is_covered = True
                for roa_origin, max_length in roas:
                    if roa_origin == origin != "AS0" and length <= max_length:
                        return False
        return is_covered

    def visible_origin(self):
        """Return an AS that has a route which the RPKI does not hide."""
        return next(origin for origin, own in self.routes.items() if own - self._invalid[origin])

    def plain_prefixes(self, name):
        """Return a set's prefixes by the registries alone."""
        return rival.prefixes(self.sets, self.routes, name)

    def check(self, name, answer):
        """Fail unless an answer to `!a4` has the set's prefixes with the RPKI on, each once."""
        expected = set()
        for origin in rival.as_numbers(self.sets, name):
            expected |= self.routes[origin] - self._invalid[origin]
            expected |= self._roa_prefixes[origin]
        listed = answer.decode().split()
        answered = set(listed)
        assert answered == expected, (
            f"{name} lacks {_some_of(expected - answered)}, "
            f"and should not have {_some_of(answered - expected)}"
        )
        assert len(listed) == len(answered), f"{name} has a prefix twice"

    def further_large_sets(self, count):
        """Return large sets besides the largest, no two of which reach the same number of ASes."""
        widest = sorted(self.sets, key=lambda name: len(self.sets[name]), reverse=True)[:50]
        by_size = {len(rival.as_numbers(self.sets, name)): name for name in widest}
        by_size.pop(len(rival.as_numbers(self.sets, LARGEST_SET)), None)
        return [by_size[size] for size in sorted(by_size, reverse=True)[:count]]


def parse_prefix(prefix):
    """Return an IPv4 prefix's address as a number, and its length."""
    address, _, length = prefix.partition("/")
    return int.from_bytes(socket.inet_aton(address)), int(length)


def _some_of(prefixes):
    return f"{len(prefixes)} prefixes {sorted(prefixes)[:5]}"
