"""Puts one question to the product and to the naive reference, and asserts that they agree."""

import re
from dataclasses import replace
from ipaddress import ip_network
from itertools import pairwise

import pytest

from irrmirror.dialect.session import Session
from irrmirror.filters.diff import diff
from irrmirror.filters.expand import expand
from irrmirror.filters.expansion import Expander
from irrmirror.filters.why import why
from irrmirror.query.errors import NotFoundError
from irrmirror.rpsl.numbers import parse_prefix
from tests.support import naive_filters
from tests.support.naive import ROUTES, RPKI, Vrp, attributes_of
from tests.support.naive_filters import Filter, Link, direct_members, find_set, find_set_or_origin

MOST_WAYS = 20  # `why` stops there
CLASSES_BY_VERSION = {"": ROUTES, "4": ("route",), "6": ("route6",)}


def assert_same_prefixes(answered, expected, question):
    """Every list of prefixes is compared here: the same ones, each only once, in order."""
    assert_same_names(answered, expected, question)
    if "'!i" not in question:  # which sorts them as text, as IRRd does
        networks = (ip_network(prefix.partition("^")[0]) for prefix in answered)
        places = [(net.version, int(net.network_address), net.prefixlen) for net in networks]
        assert all(earlier <= later for earlier, later in pairwise(places)), question


def assert_same_names(answered, expected, question):
    """It names only a few differences, since a real filter has a million prefixes."""
    surplus, lacking = sorted(set(answered) - expected), sorted(expected - set(answered))
    assert (surplus[:10], lacking[:10]) == ([], []), question
    repeats = len(answered) - len(expected)
    assert repeats == 0, question


def assert_same_ways(answered, expected, is_complete, question):
    ways = {tuple(map(_as_link, way)) for way in answered}
    if is_complete:
        assert ways == expected, question
    else:
        assert ways <= expected, question


def _as_link(step):
    state = step.rpki.state if step.rpki else None
    return Link(step.source, step.class_name, step.key, step.integrity, step.listed_as, state)


def _as_served(view, obj):
    """Return what `_as_compared` should make of an object in an answer."""
    if obj.source == RPKI:
        return f"ROA {obj.key} up to {obj.text}"
    state = view.state(obj)
    return obj.text.rstrip("\n") + (f"\nrpki-ov-state:  {state}" if state else "")


def _as_compared(text):
    """Return an object's text without the comment on its state, or only the facts of a ROA."""
    attributes = attributes_of(text)
    values = dict(attributes)
    if values["source"] == RPKI and "rpki-ov-state" not in values:
        return f"ROA {attributes[0][1]}{values['origin']} up to {values['max-length']}"
    return re.sub(r"(?<=not_found) # .*", "", text)


class Comparison:
    """One scope of the product, and the reference's view that should be the same."""

    def __init__(self, catalog, scope, view):
        self.catalog, self.scope, self.view = catalog, scope, view

    def showing_invalid(self):
        """Return the comparison for a client that has sent `!fno-rpki-filter`."""
        session = Session(self.catalog, self.scope)
        session.answer("!fno-rpki-filter")
        return Comparison(self.catalog, session.scope, replace(self.view, shows_invalid=True))

    def ask(self, *queries):
        """Return the answer to the last query."""
        session = Session(self.catalog, self.scope)
        for query in queries:
            reply = session.answer(query)
            assert reply.status != "error", (query, reply.body)
        return reply.body.decode("latin-1")

    def _question(self, text):
        scope = self.scope
        return f"{text} in {scope.selected} from {scope.min_integrity} at {scope.pinned or 'now'}"

    def _prefixes(self, expected, *queries):
        assert_same_prefixes(self.ask(*queries).split(), expected, self._question(queries))

    def _names(self, expected, *queries):
        assert_same_names(self.ask(*queries).split(), expected, self._question(queries))

    def _objects(self, expected, query):
        """The order counts, except among ROAs that differ only in their maximum length."""
        answered = [_as_compared(text) for text in self.ask(query).split("\n\n") if text]
        served = [_as_served(self.view, obj) for obj in expected]
        assert sorted(answered) == sorted(served), self._question(query)
        answered_order = [text.partition(" up to ")[0] for text in answered]
        served_order = [text.partition(" up to ")[0] for text in served]
        assert answered_order == served_order, self._question(query)

    def _keys(self, routes, query):
        keys = (f"{route.class_name}: {route.prefix}\norigin: {route.origin}\n" for route in routes)
        assert self.ask(query) == "\n".join(dict.fromkeys(keys)), self._question(query)

    def prefixes_of_origin(self, origin):
        self._prefixes(self.view.originated(origin, ["route"]), f"!g{origin}")
        self._prefixes(self.view.originated(origin, ["route6"]), f"!6{origin}")

    def routes_of_origin(self, origin):
        routes = self.view.of_origin(origin)
        self._objects(routes, f"-i origin {origin}")
        self._keys(routes, f"-K -i origin {origin}")

    def route_searches(self, prefix):
        for option in ("", "l", "L", "M"):
            routes = self.view.search(prefix, option)
            self._objects(routes, f"!r{prefix},{option}".rstrip(","))
            self._keys(routes, f"-K -{option or 'x'} {prefix}")
        origins = [route.origin for route in self.view.search(prefix)]
        assert self.ask(f"!r{prefix},o").split() == origins, self._question(f"!r{prefix},o")

    def object_by_key(self, class_name, key):
        query, objects = f"!m{class_name},{key}", self.view.by_key(class_name, key)
        firsts = [_as_served(self.view, obj) for obj in objects if obj.source == objects[0].source]
        if answer := self.ask(query):
            assert _as_compared(answer) in firsts, self._question(query)
        else:
            assert not firsts, self._question(query)

    def members(self, name, left_out=()):
        """Compare `!i` and `!i,1`, after `!e` for the sets in `left_out`."""
        leave_out = [f"!e{','.join(left_out)}"] if left_out else []
        root = find_set(self.view, name)
        self._names(direct_members(self.view, root) if root else set(), *leave_out, f"!i{name}")
        if root is None:
            self._names(set(), f"!i{name},1")
        elif root.class_name == "as-set":
            self._names(Filter(self.view, root, left_out).as_numbers(), *leave_out, f"!i{name},1")
        else:
            self._prefixes(Filter(self.view, root, left_out).prefixes(), *leave_out, f"!i{name},1")

    def prefixes_of_as_set(self, name, version=""):
        root, classes = find_set(self.view, name, ("as-set",)), CLASSES_BY_VERSION[version]
        prefixes = Filter(self.view, root).prefixes(classes) if root else set()
        self._prefixes(prefixes, f"!a{version}{name}")

    def expander(self):
        return Expander.of(self.catalog, self.scope)

    def expand(self, name, version="", expander=None):
        """Compare `expand`, and return the prefixes."""
        expander, classes = expander or self.expander(), CLASSES_BY_VERSION[version]
        question = self._question(f"expand {name}")
        if (root := find_set_or_origin(self.view, name)) is None:
            with pytest.raises(NotFoundError):
                expand(expander, name, classes)
            return []
        report, expected = expand(expander, name, classes), Filter(self.view, root)
        assert_same_prefixes(report.prefixes, expected.prefixes(classes), question)
        assert_same_names(report.as_numbers, expected.as_numbers(), question)
        assert _as_link(report.set) == Link(*root[:4], None), question
        sequences = {source: self.view.sources[source].sequence for source in self.view.registries}
        loaded = {source: at for source, at in sequences.items() if at is not None}
        assert report.sequences == loaded, question
        self._omissions(report, expected, name, question)
        return report.prefixes

    def _omissions(self, report, expected, name, question):
        assert report.missing == sorted(expected.missing), question
        ignored = {(entry.set, entry.source, entry.member) for entry in report.ignored}
        assert ignored == expected.ignored(), question
        shadowed = [
            (entry.key, entry.source, entry.members, entry.hidden_by, entry.hidden_by_members)
            for entry in report.shadowed
        ]
        assert sorted(shadowed) == sorted(expected.shadowed(name)), question

    def why(self, name, prefix):
        """Compare `why`, and return its report, or None if there is no such set."""
        question = self._question(f"why {name} {prefix}")
        if (root := find_set_or_origin(self.view, name)) is None:
            with pytest.raises(NotFoundError):
                why(self.expander(), name, parse_prefix(prefix))
            return None
        report, expected = why(self.expander(), name, parse_prefix(prefix)), Filter(self.view, root)
        ways, hidden = expected.ways_to(prefix)
        has_all_ways = len(report.ways) < MOST_WAYS
        has_all_hidden = has_all_ways and len(report.hidden) < MOST_WAYS
        assert_same_ways(report.ways, ways, has_all_ways, question)
        assert_same_ways(report.hidden, hidden, has_all_hidden, question)
        self._omissions(report, expected, name, question)
        return report

    def diff(self, until, transactions, name, version=""):
        """Compare `diff` from this scope to `until`, and return how many prefixes moved."""
        classes, question = CLASSES_BY_VERSION[version], self._question(f"diff {name}")
        expected = naive_filters.diff(self.view, transactions, name, classes)
        if expected is None:
            with pytest.raises(NotFoundError):
                diff(self.catalog, self.scope, until, name, classes)
            return 0
        report = diff(self.catalog, self.scope, until, name, classes)
        for changes, blamed in zip((report.entered, report.left), expected, strict=True):
            assert_same_prefixes([change.prefix for change in changes], set(blamed), question)
            causes = {change.prefix: (change.source, change.sequence) for change in changes}
            assert causes == blamed, question
        return len(report.entered) + len(report.left)

    def registry_payloads(self, registry_payloads):
        """Compare the VRPs that a `RegistryPayloads` makes of route objects."""
        payloads = registry_payloads.now(self.catalog, self.scope)
        expected, question = self.view.registry_vrps(), self._question("VRPs for routers")
        assert (payloads is None) == (expected is None), question
        if payloads is not None:
            for records in (list(payloads.ipv4), list(payloads.ipv6)):
                assert records == sorted(records), question
            vrps = [_as_vrp(record) for record in (*payloads.ipv4, *payloads.ipv6)]
            assert_same_names(vrps, expected, question)


def _as_vrp(record):
    address, max_length, length, asn = record[:-6], record[-6], record[-5], record[-4:]
    return Vrp(str(ip_network((address, length))), max_length, f"AS{int.from_bytes(asn)}")
