"""Kills and restores nodes and spoils links under steady submissions, then counts the losses."""

import itertools
import json
import random
import shutil
import signal
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from functools import partial

import psutil

from benchmarks.clients import when
from benchmarks.flooding import signing_as
from faults.links import STATES, Link
from tests.support.keys import key
from tests.support.peer import Peer, free_port, request, submission
from tests.support.registry import Repository, lately
from tests.support.site import Site, toml

NAMES = ("ALPHA", "BETA", "GAMMA")
FIRST = 10  # the number of the snapshots that all start from
KINDS = ["node", "database", "restore", "new machine", *STATES]


def declare(parser):
    parser.add_argument("--nodes", type=int, default=8)
    parser.add_argument("--faults", type=int, default=200)


def main(folder, options):
    with Mesh(folder, options.nodes, options.seed) as mesh:
        mesh.torment(options.faults)
        print(mesh.verify())


class Submitter(threading.Thread):
    """Each submission writes a set of its own, and changes or deletes an earlier one."""

    def __init__(self, repository, port):
        super().__init__(daemon=True)
        self.confirmed = {}  # the name of each such set, and the sequence number that we were told
        self.refusals, self.is_wanted = [], True
        self.pause = threading.Lock()
        self._repository, self._port = repository, port

    def run(self):
        numbers = itertools.count(1)
        while self.is_wanted:
            with suppress(OSError), closing(Peer(self._connect())) as origin:
                while self.is_wanted and not origin.closed:
                    with self.pause:
                        self._submit(origin, next(numbers))
                    time.sleep(0.15)
            time.sleep(0.2)

    def _connect(self):
        return socket.create_connection(("127.0.0.1", self._port))

    def _submit(self, origin, number):
        repository, name = self._repository, f"AS-N{number}"
        repository.time = datetime.now(UTC)
        owner = "MAINT-A" if number % 3 else "ALPHA::MAINT-B"  # which makes a dependency
        objects = [repository.object("as-set", name, mnt_by=owner)]
        if (earlier := f"AS-N{number - 3}") in self.confirmed:
            change = {"descr": "changed"} if number % 2 else {"delete": "gone"}
            objects.append(repository.object("as-set", earlier, mnt_by=owner, **change))
        text = repository.submitted(*objects, by=key("a" if number % 3 else "b"))
        origin.send(submission(text, repository.name, number))
        when(lambda: origin.messages or origin.closed)
        for answer in origin.messages:
            if answer.status == "succeeded":
                self.confirmed[name] = int(answer.fields["sequence"])
            elif "has been restored" not in answer.status:
                self.refusals.append(answer.status)
        origin.messages.clear()


class Mesh(ExitStack):
    """A ring with chords. Every node has all three sources and a PostgreSQL of its own."""

    def __init__(self, folder, size, seed):
        super().__init__()
        self._chance = random.Random(seed)
        self.inflicted = Counter()
        self._repositories = [Repository(name, FIRST, time=lately()) for name in NAMES]
        self._ports = [free_port() for _ in range(size)]
        self._folder, self.links, self.submitters = folder, [], {}
        self._restoring = threading.Lock()

    def __enter__(self):
        with ExitStack() as undo:
            undo.push(super().__enter__())
            self.nodes = [self._node(number) for number in range(len(self._ports))]
            self._pool = self.enter_context(ThreadPoolExecutor(2 * len(self.nodes)))
            for node in self.nodes:
                node.bootstrap()
            list(self._pool.map(Site.start, self.nodes))
            for submitter in self.submitters.values():
                submitter.start()
                self.callback(setattr, submitter, "is_wanted", False)
            undo.pop_all()
        return self

    def _node(self, number):
        size, options = len(self._ports), {}
        neighbours = {(number + 1) % size} | ({number + size // 2} if number < size // 2 else set())
        links = [Link(self._ports[each], self._chance.random()) for each in sorted(neighbours)]
        for link in links:
            self.links.append(self.enter_context(closing(link)))
        if number < len(NAMES):
            own, port = self._repositories[number], free_port()
            self.submitters[own.name] = Submitter(own, port)
            options = {
                "node": self.enter_context(signing_as(own.key)),
                "special": {own.name: {"authoritative": True, "catch_up_wait": 2}},
                "tables": toml("[submit]", {"listen": f"127.0.0.1:{port}"}),
            }
        node = Site(
            self._folder / f"node{number}",
            None,
            self._repositories,
            peering={"listen": f"127.0.0.1:{self._ports[number]}"},
            peers=[
                {"address": each.address, "transfer_method": method}
                for each, method in zip(links, ("plain", "gzip"), strict=False)
            ],
            authorization="rfc2725",
            **options,
        )
        return self.enter_context(closing(node))

    def torment(self, count):
        """The seed fixes the faults and their order. Their timing is up to the machine."""
        chance, under_way, kinds = self._chance, {}, []
        for _ in range(count):
            kinds = kinds or chance.sample(KINDS, len(KINDS))
            kind = kinds.pop()
            victim = chance.choice(self.links if kind in STATES else self.nodes)
            if kind in ("restore", "new machine") and chance.random() < 0.5:
                victim = chance.choice(self.nodes[: len(NAMES)])  # repositories matter most
            time.sleep(chance.uniform(0.2, 1.6))
            if victim in under_way:
                under_way[victim].result()
            inflict = self._restore if kind in ("restore", "new machine") else _inflict
            under_way[victim] = self._pool.submit(inflict, kind, victim, chance.uniform(0, 4))
            self.inflicted[kind] += 1
        for each in under_way.values():
            each.result()

    def _restore(self, kind, node, seconds):
        """Put a node back to a backup that is some seconds old.

        No design saves what only that node has, so a repository first passes its log on. Its old
        database tells it how far it had come, and then one copy will do. On a new machine it goes
        by its neighbours' word.
        """
        node.spawn("backup", node.folder / "backup", check=True)
        time.sleep(seconds)
        number = self.nodes.index(node)
        with self._restoring:  # or the only two copies could go together
            if number >= len(NAMES):
                _put_back(node, kind)
                return
            source, others = NAMES[number], set(self._ports) - {self._ports[number]}
            with self.submitters[source].pause:
                status = json.loads(node.spawn("status", "--json").stdout)["sources"][source]
                has_it_all = partial(_has, source, status["sequence"])
                enough = all if kind == "new machine" else any
                when(lambda: enough(map(has_it_all, others)), 0.2, 180)
                _put_back(node, kind)
            when(lambda: has_it_all(self._ports[number]), 0.2, 180)

    def verify(self):
        for submitter in self.submitters.values():
            so_far = len(submitter.confirmed)
            when(lambda s=submitter, n=so_far: len(s.confirmed) > n, patience=120)
            submitter.is_wanted = False
        for origin, (name, submitter) in zip(self.nodes, self.submitters.items(), strict=False):
            submitter.join()
            assert not submitter.refusals, submitter.refusals
            last = origin.status(name)["sequence"]
            for node in self.nodes:
                when(lambda n=node, s=name, at=last: n.status(s)["sequence"] == at, 0.2, 180)
                _check(node, name, submitter.confirmed)
            assert len({node.ok("digest", name) for node in self.nodes}) == 1, name
        for node in self.nodes:
            node.ok("audit")
        confirmed = sum(len(each.confirmed) for each in self.submitters.values())
        return (
            f"{confirmed} confirmed transactions are on all {len(self.nodes)} nodes, once each, "
            f"after {dict(self.inflicted)}; links mangled {sum(e.mangled for e in self.links)}"
        )


def _put_back(node, kind):
    assert node.stop() == 0, node.log
    if kind == "new machine":
        shutil.rmtree(node.folder / "state")
    node.spawn("restore", node.folder / "backup", "--replace", check=True)
    node.start()


def _has(source, sequence, port):
    """Whether the node on that port sends this transaction when it is asked."""
    with suppress(OSError), closing(Peer(socket.create_connection(("127.0.0.1", port)))) as peer:
        peer.send(request(source, sequence, sequence))
        when(lambda: peer.responses or peer.closed, patience=180)
        return sequence in peer.sequences(source) or sequence == FIRST
    return False


def _inflict(kind, victim, seconds):
    if kind in STATES:
        victim.set(kind)
        time.sleep(seconds)
        victim.set(None)
    elif kind == "node":
        assert victim.stop(signal.SIGKILL) == -signal.SIGKILL, victim.log
        time.sleep(seconds / 4)
        victim.start()
    else:
        pid_file = victim.folder / "state/postgres/data/postmaster.pid"
        killed = pid_file.read_text().split()[0]
        postmaster = psutil.Process(int(killed))
        for process in [postmaster, *postmaster.children()]:
            with suppress(psutil.NoSuchProcess):
                process.kill()

        def is_back():
            with suppress(FileNotFoundError):
                words = pid_file.read_text().split()
                return words[-1:] == ["ready"] and words[0] != killed

        when(is_back, patience=120)


def _check(node, source, confirmed):
    status = node.status(source)
    assert (status["held"], status["failed"], status["forks"], status["alarms"]) == (0, 0, 0, [])
    added = [
        (entry["reason"].split()[2].rstrip(",;"), entry["sequence"])
        for entry in node.json("log", source, "--limit", 10**6)["transactions"]
    ]
    assert len(dict(added)) == len(added), f"{node.folder.name} has a submission twice"
    lost = confirmed.items() - set(added)
    assert not lost, f"{node.folder.name} lacks {source} {lost}"
