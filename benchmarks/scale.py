"""A million objects with a thousand clients; and whether costs stay level at far greater sizes."""

import random
import resource
import shutil
import statistics
import subprocess
import time
from contextlib import ExitStack, closing
from functools import partial

from benchmarks import synthetic
from benchmarks.clients import Whois, row, settle, timed
from benchmarks.flooding import Registry, catch_up, hop
from benchmarks.memory import PeakMemory
from benchmarks.table import Table, median_and_range, note
from tests.support.keys import key
from tests.support.registry import frame
from tests.support.site import COMMAND, Site, toml

CLIENTS = 1000


def write_snapshot(folder, registry, count):
    """Return a signed snapshot's folder, and queries that its data answers."""
    routes, dump = [], bytearray("".join(f"{text}\n" for text in registry.objects).encode())
    for number, text in enumerate(synthetic.objects(registry.name, count)):
        dump += f"{text}\n".encode()
        if number % 20 == 0 and text.startswith("route:"):
            routes.append(synthetic.key_of(text))
    dump += b"# eof\n"
    sample = random.Random(1).choices(routes, k=3000)
    return registry.write_snapshot(folder / "snapshot", bytes(dump)), {
        "!g": [f"!g{origin}" for _, origin in sample],
        "!r,L": [f"!r{prefix},L" for prefix, _ in sample],
        "!m": [f"!mroute,{prefix}{origin}" for prefix, origin in sample],
    }


def imported(folder, registry, snapshot):
    """Return a new node that has imported a snapshot, the seconds that took, and its memory."""
    tables = toml("[whois]", {"listen": "127.0.0.1:0"})
    node = Site(folder / "node", None, [registry], authorization="rfc2725", tables=tables)
    began = time.perf_counter()
    process = subprocess.Popen(
        [COMMAND, "-c", node.config, "snapshot", "import", snapshot], stdout=subprocess.DEVNULL
    )
    with PeakMemory(process.pid) as memory:
        assert process.wait() == 0
    return node, time.perf_counter() - began, memory


def seconds_to_start(node, queries):
    def until_it_answers():
        with closing(Whois(node.start().port_of("whois clients"))) as client:
            assert client.ask(queries["!g"][0])

    return timed(until_it_answers)


def million(folder, options):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    registry, count = Registry(), int(1_000_000 * options.size)
    snapshot, queries = write_snapshot(folder, registry, count)
    table = Table(f"{count:,} objects", options.turns)
    for _ in range(options.turns):
        node, seconds, memory = imported(folder, registry, snapshot)
        table.add("Import a signed snapshot, objects a second", count / seconds)
        _add_memory(table, "Import", memory)
        with closing(node):
            table.add("Start, until the first filter, s", seconds_to_start(node, queries))
            with PeakMemory(node.process.pid) as memory:
                rate = _rate_of_many_clients(node.port_of("whois clients"), queries)
        table.add(f"{CLIENTS:,} clients at once, queries a second", rate)
        _add_memory(table, f"{CLIENTS:,} clients", memory)
        shutil.rmtree(node.folder)


def _add_memory(table, work, memory):
    table.add(f"{work}: peak memory, MB", memory.ours / 1e6)
    table.add(f"{work}: peak memory with PostgreSQL, MB", memory.with_postgres / 1e6)


def _rate_of_many_clients(port, queries):
    mixed = [query for group in zip(*queries.values(), strict=True) for query in group] * 4
    with ExitStack() as cleanup:
        clients = [cleanup.enter_context(closing(Whois(port))) for _ in range(CLIENTS)]
        began = time.perf_counter()
        for first in range(0, len(mixed), CLIENTS):
            for client, query in zip(clients, mixed[first:], strict=False):
                client.send(query)
            assert all(client.read() for client in clients)
        return len(mixed) / (time.perf_counter() - began)


def run(folder, options):
    for factor in (0.1 * options.size, options.size):
        registry, count, own = Registry(), int(5_000_000 * factor), folder / str(factor)
        snapshot, queries = write_snapshot(own, registry, count)
        node, seconds, memory = imported(own, registry, snapshot)
        rate = count / seconds
        row(f"signed snapshot of {count:,}, objects a second", f"{rate:>9,.0f}   {memory}")
        with closing(node):
            node.start()
            _long_catch_up(node, registry, int(1_000_000 * factor))
            _one_busy_object(node, registry, max(10, int(10_000 * factor)))
            node.stop()
            seconds = seconds_to_start(node, queries)
            row("  start until the first filter, seconds", f"{seconds:>9.1f}")
            settle()
            median, percentile = hop(node, registry.frames(300))
            row("  one hop, ms", f"median {median:.1f}, 99th percentile {percentile:.1f}")
            with closing(Whois(node.port_of("whois clients"))) as client:
                for name, some in queries.items():
                    row(f"  {name}, queries a second", f"{client.rate(some):>9,.0f}")
                for query in ("!mroute6,2001:1::/48AS64000", "!r2001:1::/48,L"):
                    times = [timed(partial(client.ask, query)) for _ in range(100)]
                    row(f"  {query}, ms", f"{1000 * statistics.median(times):>9.2f}")


def _long_catch_up(node, registry, transactions):
    batch, rates = min(10_000, transactions), []
    while len(rates) * batch < transactions:
        rates.append(catch_up(node, registry.frames(batch)))
        if len(rates) % 10 == 0:
            note(f"at {len(rates) * batch:,}: {statistics.median(rates[-10:]):,.0f} a second")
    row(f"  catch-up to {len(rates) * batch:,}, first and last", _ends(rates))
    row(f"  median and range of all batches of {batch:,}", median_and_range(rates))


def _one_busy_object(node, registry, versions):
    def changes(first):
        for number in range(first, first + versions // 10):
            text = registry.route("2001:1::/48", "AS64000", descr=number, mnt_by="MAINT-0")
            yield frame(registry.transaction(text, by=key("m0")))

    rates = [catch_up(node, list(changes(n))) for n in range(0, versions, versions // 10)]
    row(f"  one object changed {versions:,} times, first and last", _ends(rates))


def _ends(rates):
    return f"{rates[0]:>9,.0f} and {rates[-1]:,.0f} a second"
