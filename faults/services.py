"""Puts a node between misbehaving upstreams and real clients, and watches what the clients get."""

import random
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing

from benchmarks.clients import when
from faults.upstreams import TROUBLES, DumpRegistry, Nrtm3Registry, Nrtm4Registry, Validator
from tests.support import needs
from tests.support.peer import free_port
from tests.support.routers import bird
from tests.support.site import Site, toml

OUR_ROUTINE = ("restart", "kill", "new settings", "source reload")
KINDS = [*OUR_ROUTINE, "reset", "expiry", *TROUBLES]
_POLL_SECONDS = 0.3


def declare(parser):
    parser.add_argument("--faults", type=int, default=200)


def main(folder, options):
    with Services(folder, options.seed) as services:
        services.torment(options.faults)
        print(services.verify())


class Repeating(threading.Thread):
    """Takes a step again and again, and keeps the first failure."""

    def __init__(self, step, pause):
        super().__init__(daemon=True)
        self.failure, self._step, self._pause = None, step, pause
        self._is_over = threading.Event()
        self.start()

    def run(self):
        try:
            while not self._is_over.wait(self._pause):
                self._step()
        except Exception as error:
            self.failure = error

    def close(self):
        self._is_over.set()
        self.join()


class FilterBuilder:
    """Runs bgpq4. Each registry's part of an answer has to be a state of it, and no older one."""

    def __init__(self, name, port, registries):
        self.answers, self.restarts, self.is_up = 0, 0, True
        self.given = dict.fromkeys(registries, 0)
        self._name = name
        sets = [f"AS-{registry.name}" for registry in registries]
        self._command = [needs("bgpq4"), "-h", f"127.0.0.1:{port}", "-p", "-F", "%n/%l ", *sets]

    def ask(self):
        before = self.restarts, self.is_up
        done = subprocess.run(self._command, capture_output=True, text=True, timeout=120)
        if done.returncode:
            was_up_throughout = before == (self.restarts, True) and self.is_up
            assert not was_up_throughout, f"{self._name} is up, and bgpq4 fails: {done.stderr}"
            return
        self.answers += 1
        for registry, last in self.given.items():
            octet = f"{registry.first_octet}."
            part = frozenset(each for each in done.stdout.split() if each.startswith(octet))
            with registry.lock:
                state = registry.states.get(part)
            whose = f"{self._name}'s filter for {registry.name}"
            assert state is not None, f"{whose} has {len(part)} prefixes that never stood together"
            assert state >= last, f"{whose} has gone back from state {last} to {state}"
            self.given[registry] = state

    @property
    def is_current(self):
        return all(state == len(each.states) - 1 for each, state in self.given.items())


class Services(ExitStack):
    def __init__(self, folder, seed):
        super().__init__()
        self.inflicted, self._looks = Counter(), 0
        self._folder, self._chance, self._threads = folder, random.Random(seed), []
        self._ports = {name: free_port() for name in ("whois", "http", "rtr", "downstream")}

    def __enter__(self):
        with ExitStack() as undo:
            undo.push(super().__enter__())
            kinds = {"THREE": Nrtm3Registry, "FOUR": Nrtm4Registry, "DUMPS": DumpRegistry}
            self._upstreams = [
                self.enter_context(kind(name, number, self._chance.random()))
                for number, (name, kind) in enumerate((kinds | {"RPKI": Validator}).items())
            ]
            *self._registries, self._validator = self._upstreams
            self._change_upstreams()
            self._changes = self._repeat(self._change_upstreams, 0.3)
            self._start_nodes()
            self._start_clients()
            undo.pop_all()
        return self

    def _change_upstreams(self):
        for upstream in self._upstreams:
            with upstream.lock:
                upstream.step()

    def _repeat(self, step, pause):
        self._threads.append(thread := self.enter_context(closing(Repeating(step, pause))))
        return thread

    def _listener(self, table, port=None):
        return toml(f"[{table}]", {"listen": f"127.0.0.1:{self._ports[port or table]}"})

    def _start(self, name, tables, sources):
        for source, table in sources.items():
            tables += toml(f"[sources.{source}]", table | {"poll_interval": _POLL_SECONDS})
        node = self.enter_context(closing(Site(self._folder / name, None, [], tables=tables)))
        node.start()
        when(lambda: all(node.status(source)["objects"] for source in sources), 0.2, 120)
        return node

    def _start_nodes(self):
        tables = "".join(map(self._listener, ("whois", "http", "rtr")))
        tables += toml("[rpki]", self._validator.settings | {"refresh_interval": _POLL_SECONDS})
        tables += toml("[export]", {"dir": "export", "interval": 5})
        tables += toml("[nrtm4]", {"dir": "nrtm4", "interval": _POLL_SECONDS})
        self.node = self._start("node", tables, {e.name: e.settings for e in self._registries})
        self._usual_tables = self.node.tables

        def by_nrtm3(name):
            files = f"{self.node.url}/snapshots/{name}"
            return {"dump": f"{files}.db", "serial": f"{files}.CURRENTSERIAL"} | {
                "nrtm3": f"127.0.0.1:{self._ports['whois']}"
            }

        def by_nrtm4(name):
            files = f"{self.node.url}/nrtm4/{name}"
            key = str(self.node.folder / "nrtm4" / name / "public-key.pem")
            when((self.node.folder / key).exists, patience=120)
            return {"nrtm4": f"{files}/update-notification-file.jose", "nrtm4_key": key}

        sources = {"THREE": by_nrtm4("THREE"), "FOUR": by_nrtm3("FOUR"), "DUMPS": by_nrtm3("DUMPS")}
        self._start("downstream", self._listener("whois", "downstream"), sources)

    def _start_clients(self):
        self._builders = [
            FilterBuilder(name, self._ports[port], self._registries)
            for name, port in (("the node", "whois"), ("the downstream mirror", "downstream"))
        ]
        for builder in self._builders:
            self._repeat(builder.ask, 0.05)
        remote = f"remote 127.0.0.1 port {self._ports['rtr']}; refresh keep 1;"
        self._birds_table = self.enter_context(bird(self._folder, remote))
        when(self._birds_table, 0.1, 120)
        self._repeat(self._look_at_bird, 0.1)

    def _look_at_bird(self):
        table, self._looks = self._birds_table(), self._looks + 1
        assert len(table) > 0.9 * len(self._validator.prefixes), f"BIRD has {len(table)} VRPs"

    def _raise_any_failure(self):
        for thread in self._threads:
            if thread.failure:
                print(self.node.log[-5000:])
                raise thread.failure

    def torment(self, count):
        """The seed fixes the faults and their order. Their timing is up to the machine."""
        chance, kinds, healing = self._chance, [], {}
        for _ in range(count):
            kinds = kinds or chance.sample(KINDS, len(KINDS))
            kind, seconds = kinds.pop(), chance.uniform(1, 6)
            victim = chance.choice(self._upstreams)
            registry = chance.choice(self._registries)
            if kind in OUR_ROUTINE:
                self._do_routine(kind, registry)
            elif kind in TROUBLES:
                if victim in healing:
                    healing[victim].cancel()
                victim.trouble = kind
                healing[victim] = threading.Timer(seconds, setattr, (victim, "trouble", None))
                healing[victim].start()
            elif kind == "reset":
                with victim.lock:
                    victim.reset()
            else:
                with registry.lock:
                    registry.forget()
            self.inflicted[kind] += 1
            time.sleep(chance.uniform(0.3, 2))
            self._raise_any_failure()

    def _do_routine(self, kind, registry):
        node, builder = self.node, self._builders[0]
        if kind == "source reload":
            node.spawn("source", "reload", registry.name)  # which a broken upstream makes fail
        elif kind == "new settings":
            never_loads = toml("[sources.NEW]", {"dump": f"{self._validator.url}/absent"})
            is_usual = node.tables == self._usual_tables
            node.tables = self._usual_tables + (never_loads if is_usual else "")
            node.configure()
            assert node.reload() == "the settings are reloaded"
        else:
            builder.is_up = False
            node.stop(signal.SIGTERM if kind == "restart" else signal.SIGKILL)
            node.start()
            builder.restarts += 1
            builder.is_up = True

    def verify(self):
        """Once all is quiet, everybody has to reach the last state without help."""
        time.sleep(6)  # for the last trouble to end
        self._changes.close()
        for registry in self._registries:
            with registry.lock:
                registry.dump()
        vrps = {f"{prefix}-24 {self._validator.origin}" for prefix in self._validator.prefixes}

        def has_settled():
            self._raise_any_failure()
            return all(each.is_current for each in self._builders) and self._birds_table() == vrps

        try:
            when(has_settled, 0.2, 180)
        except AssertionError:
            print(self.node.ok("status"))
            raise
        node, downstream = (builder.answers for builder in self._builders)
        return (
            f"all {node:,} filters of the node and {downstream:,} of its mirror were whole and in "
            f"order, and BIRD had its table at {self._looks:,} looks, after {dict(self.inflicted)}"
        )
