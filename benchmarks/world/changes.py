"""Changes to a world: a mock NRTMv3 server for several sources, and what it is given to send."""

import random
import re
import time
from collections import defaultdict
from contextlib import contextmanager
from ipaddress import IPv4Address
from typing import NamedTuple

from benchmarks.world import rival
from benchmarks.world.model import LARGEST_SET, parse_prefix, routes_in
from tests.support.servers import scripted
from tests.support.upstream import record, route

FIRST_SERIAL = 1


class Change(NamedTuple):
    source: str
    verb: str
    text: str


class Journals:
    """Answers NRTMv3 requests. A mirror makes a transaction of each change that it is sent."""

    def __init__(self):
        self.address = None
        self.sent_at = None  # when the changes published last were first asked for
        self._entries = defaultdict(list)

    @contextmanager
    def serving(self):
        with scripted(self._answer, is_one_line=True) as port:
            self.address = f"127.0.0.1:{port}"
            yield self

    def publish(self, changes):
        self.sent_at = None
        added = defaultdict(list)
        for source, verb, text in changes:
            serial = self.serial_of(source) + len(added[source]) + 1
            added[source].append(f"{verb} {serial}\n\n{text}\n")
        for source, entries in added.items():
            self._entries[source] += entries

    def serial_of(self, source):
        return FIRST_SERIAL + len(self._entries[source])

    def _answer(self, request, connection):
        source, first = re.fullmatch(r"-g (\S+):3:(\d+)-\w+", request).groups()
        reply = "% Warning: there are no newer updates available\n"
        if entries := self._entries[source][int(first) - FIRST_SERIAL - 1 :]:
            serials = f"{first}-{int(first) + len(entries) - 1}"
            reply = f"%START Version: 3 {source} {serials}\n\n{''.join(entries)}%END {source}\n"
            self.sent_at = self.sent_at or time.perf_counter()
        connection.sendall(reply.encode("latin-1"))


class Editor:
    """Makes up changes to one source's routes and to the sets, and applies them to the model."""

    def __init__(self, model, source, dump):
        self._model, self.source = model, source
        self._chance = random.Random(1)
        self._routes = sorted(set(routes_in(dump)) - model.repeated)
        self._chance.shuffle(self._routes)
        members = rival.as_numbers(model.sets, LARGEST_SET)
        self._outsiders = sorted(model.routes.keys() - members)
        self._chance.shuffle(self._outsiders)
        self._inner_sets = sorted(
            {
                inner
                for outer in model.sets[LARGEST_SET]
                for inner in model.sets.get(outer, ())
                if inner in model.sets
            }
        )

    def day(self, count):
        """Return a day's changes: 50% new routes, 30% deleted, 18% edited, and 2% to sets."""
        makers = [self._new_route, self._deleted_route, self._edited_route]
        makers += [self._new_member, self._dropped_member]
        chosen = self._chance.choices(makers, weights=[50, 30, 18, 1, 1], k=count)
        return [make() for make in chosen]

    def visible_route(self):
        """Return a change that adds a route to the largest set, with its prefix and origin."""
        members = rival.as_numbers(self._model.sets, LARGEST_SET)
        present = self._model.plain_prefixes(LARGEST_SET)
        while True:
            prefix, origin = self._unused_more_specific()
            is_news = origin in members and prefix not in present
            if is_news and not self._model.is_invalid(prefix, origin):
                self._model.add_route(prefix, origin)
                return self._route_change("ADD", prefix, origin), prefix, origin

    def visible_member(self):
        """Return a change that adds an AS to a set within the largest, with that set and AS."""
        name, origin = self._chance.choice(self._inner_sets), self._outsiders.pop()
        return self._set_change(name, [*self._model.sets[name], origin]), name, origin

    def _new_route(self):
        prefix, origin = self._unused_more_specific()
        self._model.add_route(prefix, origin)
        return self._route_change("ADD", prefix, origin)

    def _deleted_route(self):
        prefix, origin = self._routes.pop()
        self._model.routes[origin].remove(prefix)
        return self._route_change("DEL", prefix, origin)

    def _edited_route(self):
        return self._route_change("ADD", *self._routes.pop())

    def _new_member(self):
        return self.visible_member()[0]

    def _dropped_member(self):
        """Take the last member out of a set, be it an AS or a set."""
        name = self._chance.choice(self._inner_sets)
        return self._set_change(name, self._model.sets[name][:-1])

    def _unused_more_specific(self):
        while True:
            parent, origin = self._chance.choice(self._routes)
            address, length = parse_prefix(parent)
            prefix = f"{IPv4Address(address)}/{min(length + self._chance.randint(1, 3), 32)}"
            if prefix not in self._model.routes[origin] and length < 32:
                return prefix, origin

    def _route_change(self, verb, prefix, origin):
        return Change(self.source, verb, route(prefix, origin=origin, source=self.source))

    def _set_change(self, name, members):
        self._model.sets[name] = members
        source = self._model.source_of_set[name]
        return Change(source, "ADD", record("as-set", name, members=members, source=source))
