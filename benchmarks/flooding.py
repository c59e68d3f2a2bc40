"""Signed transactions: catching up, one hop, and submitting."""

import statistics
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.clients import settle, timed, when
from benchmarks.table import Table
from tests.support.keys import Keyring, key
from tests.support.peer import request, submission
from tests.support.registry import Repository, frame, lately
from tests.support.site import Site, toml

MAINTAINERS = 1000


class Registry(Repository):
    """Each maintainer has an aut-num and an allocation, which RFC 2725 consults for a route."""

    def __init__(self, **options):
        super().__init__(**options)
        self.allocate_everything()
        self.added = 0
        for number in range(MAINTAINERS):
            name = f"MAINT-{number}"
            self.objects += [
                *self.maintainer(name, key(f"m{number}")),
                self.aut_num(f"AS{64000 + number}", mnt_by=name),
                self.inetnum(f"2001:{number + 1:x}::/32", mnt_by=name),
            ]

    def next_route(self):
        serial, owner = divmod(self.added, MAINTAINERS)
        self.added += 1
        prefix = f"2001:{owner + 1:x}:{serial:x}::/48"
        route = self.route(prefix, f"AS{64000 + owner}", mnt_by=f"MAINT-{owner}")
        return self.submitted(route, by=key(f"m{owner}"))

    def frames(self, count):
        return [frame(self.issue(self.next_route())) for _ in range(count)]


@contextmanager
def signing_as(signer):
    with tempfile.TemporaryDirectory(prefix="gpg-") as home:
        keyring = Keyring(Path(home))
        try:
            yield keyring.take(signer)
        finally:
            keyring.stop()


def mirror(folder, registry, **options):
    return closing(Site(folder, None, [registry], authorization="rfc2725", **options).bootstrap())


def catch_up(node, backlog):
    """Transactions a second."""
    sender, before = node.connect(), node.counts()[0]
    sender.socket.settimeout(None)

    def send():
        sender.send(*backlog, request("ALPHA", 10**18, 10**18))
        when(lambda: sender.responses, 0.005)

    seconds = timed(send)
    assert node.counts() == (before + len(backlog), 0, 0)
    sender.close()
    return len(backlog) / seconds


def hop(node, frames):
    """Return the median and the 99th percentile of the milliseconds from one peer to another."""
    sender, listener, delays = node.connect(), node.connect(reading=False), []
    for data in frames:
        time.sleep(0.02)
        began = time.perf_counter()
        sender.send(data)
        while b"transaction-begin" not in listener.socket.recv(1 << 16):
            continue
        delays.append(1000 * (time.perf_counter() - began))
    centiles = statistics.quantiles(delays, n=100)
    return centiles[49], centiles[98]


def run(folder, options):
    table, registry = Table("Flooding", options.turns), Registry()
    backlog, singles = registry.frames(int(10_000 * options.size)), registry.frames(500)
    work = f"Catch up on {len(backlog):,} transactions, a second"
    for turn in range(options.turns):
        with mirror(folder / f"plain{turn}", registry) as node:
            node.start()
            settle()
            table.add(work, catch_up(node, backlog))
            median, percentile = hop(node, singles)
        with (
            signing_as(key("mirror")) as own,
            mirror(folder / f"signing{turn}", registry, node=own) as node,
        ):
            node.start()
            settle()
            table.add("The same, countersigning each", catch_up(node, backlog))
        table.add("One flooding hop, idle: median, ms", median)
        table.add("One flooding hop, idle: 99th percentile, ms", percentile)


def submitting(folder, options):
    table = Table("Submitting", options.turns)
    for turn in range(options.turns):
        _submit(table, folder / f"origin{turn}", int(5000 * options.size))


def _submit(table, folder, pipelined):
    registry, texts = Registry(time=lately()), []
    for number in range(pipelined + 200):
        registry.time = registry.founded
        texts.append(submission(registry.next_route(), identifier=number + 1))
    settings = {"authoritative": True, "catch_up_wait": 0}
    settings["tables"] = toml("[submit]", {"listen": "127.0.0.1:0"})
    with (
        signing_as(registry.key) as own,
        mirror(folder, registry, node=own, **settings) as node,
    ):
        submitter = node.start().submitter()

        def send(*some):
            expected = len(submitter.messages) + len(some)
            submitter.send(*some)
            when(lambda: len(submitter.messages) >= expected, 0.0005)

        seconds = timed(lambda: [send(each) for each in texts[:200]])
        table.add("Submissions a second, one at a time", 200 / seconds)
        seconds = timed(lambda: send(*texts[200:]))
        table.add("Submissions a second, pipelined", pipelined / seconds)
        assert node.counts() == (registry.snapshot_sequence + len(texts), 0, 0)
