"""IRRd and this node take turns to follow the same mock registry, and are asked the same."""

import random
import statistics
from collections.abc import Callable
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import cycle
from subprocess import Popen
from typing import NamedTuple

from benchmarks import flooding, synthetic
from benchmarks.clients import Whois, bare_round_trips, settle, timed, when
from benchmarks.load import throughput
from benchmarks.memory import PeakMemory
from benchmarks.table import Table, note
from benchmarks.world.files import export_of
from interop.irrd import Irrd
from tests.support.site import Site, toml
from tests.support.upstream import Upstream, route, stream

FIRST_SERIAL = 100
SET_SIZE = 75_000
CHANGES_OF_THE_SET = 3
SECONDS_OF_QUERIES = 1.5
IRRD_WHOIS_WORKERS = 10  # its default; each serves one client at a time
BACKLOG = "Apply a backlog of NRTMv3 changes, a second"
WHOIS = toml("[whois]", {"listen": "127.0.0.1:0"})


class Server(NamedTuple):
    process: Popen
    whois_port: int
    after_import: Callable  # its time does not count


class Registry(Upstream):
    """Remembers when its dump was first fetched, since a mirror may look at it again."""

    _first_fetch = None

    @property
    def dump_fetched_at(self):
        return self._first_fetch

    @dump_fetched_at.setter
    def dump_fetched_at(self, moment):
        self._first_fetch = self._first_fetch or moment


class Work:
    """The data and the queries. One IPv4 route in five has a VRP, and 1% are invalid."""

    def __init__(self, size):
        self.objects = list(synthetic.objects("TEST", int(200_000 * size)))
        chance = random.Random(1)
        routes = [text for text in self.objects if text.startswith("route:")]
        kept, changed = routes[: len(routes) // 2], routes[len(routes) // 2 :]
        self.vrps = [_vrp(*synthetic.key_of(text)) for text in routes[1::5]]
        self.vrps += [_vrp(synthetic.key_of(text)[0], "AS64999") for text in routes[2::100]]
        visible = [text for number, text in enumerate(kept) if number % 100 != 2]
        sample = [synthetic.key_of(text) for text in chance.sample(visible, len(visible))]
        self.queries = {
            "!g": [f"!g{origin}\n".encode() for _, origin in sample],
            "!r,L": [f"!r{prefix},L\n".encode() for prefix, _ in sample],
            "!m": [f"!mroute,{prefix}{origin}\n".encode() for prefix, origin in sample],
        }
        self.prefix, self.origin = synthetic.key_of(routes[0])  # it has no VRP
        self.objects.append(synthetic.set_of(routes, int(SET_SIZE * size), self.origin))
        self.backlog = [
            [
                ("ADD", text.replace("Announced", "Still announced")),
                ("DEL", text),
                ("ADD", route(f"2001:db8:{number >> 16:x}:{number & 0xFFFF:x}::/64")),
                ("ADD", route(f"2001:db8:ffff:{number & 0xFFFF:x}::/64")),
            ][number % 4]
            for number, text in enumerate(chance.sample(changed, int(10_000 * size) - 1))
        ]

    def write_vrps(self, folder):
        (folder / "vrps.json").write_text(export_of(self.vrps))
        return folder / "vrps.json"


def _vrp(prefix, origin):
    return {"asn": int(origin[2:]), "prefix": prefix, "maxLength": 24, "ta": "test"}


def _shows(port, origin, prefix, source=None):
    with suppress(OSError), closing(Whois(port)) as client:
        if source:
            client.ask(f"!s{source}")
        return prefix.encode() in client.ask(f"!g{origin}").split()
    return False


def _wait_for_vrps(port, work):
    """Wait until a server answers from its VRPs, so that loading them is no part of an import."""
    vrp = work.vrps[-1]
    when(partial(_shows, port, f"AS{vrp['asn']}", vrp["prefix"], "RPKI"), 0.2, 300)
    settle()


@contextmanager
def irrd(folder, upstream, work, with_rpki):
    """Yield an IRRd that is about to fetch the dump."""
    source = {
        "import_source": upstream.v3["dump"],
        "import_serial_source": upstream.v3["serial"],
        "nrtm_host": "127.0.0.1",
        "nrtm_port": int(upstream.v3["nrtm3"].rpartition(":")[2]),
        "import_timer": 3,
        "keep_journal": True,
    }
    with Irrd() as peer:
        vrps = work.write_vrps(peer.folder) if with_rpki else None
        peer.set_up({"TEST": source}, vrps, IRRD_WHOIS_WORKERS)
        process = peer.start()
        if with_rpki:
            _wait_for_vrps(peer.port, work)
        upstream.publish_dump(FIRST_SERIAL, *work.objects)
        # Until autovacuum has analyzed its tables, IRRd answers under ten searches a second.
        yield Server(process, peer.port, after_import=partial(peer.sql, "VACUUM ANALYZE"))


@contextmanager
def irrmirror(folder, upstream, work):
    """Yield a node that is about to fetch the dump."""
    tables = WHOIS + toml("[rpki]", {"vrps": str(work.write_vrps(folder))})
    with closing(Site(folder / "node", None, [], tables=tables + "[sources.TEST]\n")) as node:
        port = node.start().port_of("whois clients")
        _wait_for_vrps(port, work)
        upstream.publish_dump(FIRST_SERIAL, *work.objects)
        node.tables = tables + toml("[sources.TEST]", upstream.v3 | {"poll_interval": 1})
        node.configure()
        node.reload()
        yield Server(node.process, port, after_import=lambda: None)


class Turn:
    """One server's turn, from its import to its last answer."""

    def __init__(self, server, folder, work):
        self.rates, self.load_shares = {}, []
        self._work, self._serial = work, FIRST_SERIAL
        with Registry(folder) as self._upstream, server(folder, self._upstream, work) as running:
            process, self._port, self._after_import = running
            with PeakMemory(process.pid) as memory:  # its sampling would disturb the queries
                self._follow()
            self.megabytes = memory.ours / 1e6
            self._answer_small_queries()
            self.set_seconds, self.set_prefixes = self._answer_the_large_set()
        note(f"{folder.name}: " + "; ".join(f"{rate:,.0f}" for rate in self.rates.values()))

    def _follow(self):
        work = self._work
        loaded_at = when(partial(_shows, self._port, work.origin, work.prefix), 0.05)
        seconds = loaded_at - self._upstream.dump_fetched_at
        self.rates[f"Import {len(work.objects) - 1:,} objects, a second"] = (
            len(work.objects) / seconds
        )
        self._after_import()
        settle()
        with closing(Whois(self._port)) as client:
            self.rates[BACKLOG] = (len(work.backlog) + 1) / self._change(client, work.backlog, 0)

    def _answer_small_queries(self):
        settle()
        for name, queries in self._work.queries.items():
            lines = cycle(queries)
            for clients, words in (1, "one client"), (8, "eight clients"):
                rate, share = throughput(self._port, lines, clients, SECONDS_OF_QUERIES)
                self.rates[f"`{name}`, {words}, a second"] = rate
                self.load_shares.append(share)

    def _answer_the_large_set(self):
        times = []
        with closing(Whois(self._port)) as client:
            for number in range(1, CHANGES_OF_THE_SET + 1):
                self._change(client, [], number)
                times.append(timed(partial(client.ask, "!a4AS-LARGE")))
            return statistics.median(times), set(client.ask("!a4AS-LARGE").split())

    def _change(self, client, operations, number):
        """Return the seconds from the request for them until the last shows in a filter."""
        prefix, first = f"203.0.113.{number}/32", self._serial + 1
        operations = [*operations, ("ADD", route(prefix, origin=self._work.origin))]
        self._serial += len(operations)
        numbered = ((verb, first + n, text) for n, (verb, text) in enumerate(operations))
        self._upstream.replies[first] = stream(first, self._serial, *numbered)
        done = when(lambda: prefix.encode() in client.ask(f"!g{self._work.origin}"), 0.01)
        return done - self._upstream.replied_at[first]


def signed_catch_up(folder, work, registry, backlog):
    """Return the signed transactions a second of a node that has whois and the RPKI on."""
    tables = WHOIS + toml("[rpki]", {"vrps": str(work.write_vrps(folder))})
    with flooding.mirror(folder / "signed", registry, tables=tables) as node:
        _wait_for_vrps(node.start().port_of("whois clients"), work)
        return flooding.catch_up(node, backlog)


def _record(table, ours, theirs, signed_rate):
    their_rates = theirs.rates if theirs else {}
    for name, rate in ours.rates.items():
        table.add_rates(name, rate, their_rates.get(name))
    work = "Signed catch-up, against IRRd's unsigned backlog, a second"
    table.add_rates(work, signed_rate, their_rates.get(BACKLOG))
    work = f"`!a4` of {len(ours.set_prefixes):,} prefixes, first time after a change"
    table.add_times(work, ours.set_seconds, theirs and theirs.set_seconds)
    table.add(
        "Peak memory without the databases, MB",
        ours.megabytes,
        theirs and theirs.megabytes,
        theirs and theirs.megabytes / ours.megabytes,
        "times less",
    )
    table.add(
        "The load generator at its busiest, % of a core",
        100 * max(ours.load_shares),
        theirs and 100 * max(theirs.load_shares),
    )
    table.add("Bare round trips on loopback, a second", bare_round_trips())


def run(folder, options):
    work, registry = Work(options.size), flooding.Registry()
    backlog = registry.frames(len(work.backlog) + 1)
    for_both = not (options.alone or options.irrd_without_rpki)
    title = f"With {len(work.vrps):,} VRPs for {'both' if for_both else 'us alone'}"
    table = Table(title, options.turns, None if options.alone else "IRRd")
    for turn in range(1, options.turns + 1):
        ours, theirs = Turn(irrmirror, folder / f"irrmirror{turn}", work), None
        signed_rate = signed_catch_up(folder / f"irrmirror{turn}", work, registry, backlog)
        if not options.alone:
            theirs = Turn(partial(irrd, with_rpki=for_both), folder / f"irrd{turn}", work)
        if for_both:
            assert ours.set_prefixes == theirs.set_prefixes, "the two expand the set differently"
        _record(table, ours, theirs, signed_rate)
