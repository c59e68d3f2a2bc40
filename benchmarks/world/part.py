"""The part `world`: loads a world once, and then takes every figure in each of several starts."""

import gc
import json
import random
import statistics
import time
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise

from benchmarks.clients import settle, timed, when
from benchmarks.table import Table, note
from benchmarks.world import disturbances, large_sets, rival
from benchmarks.world.changes import FIRST_SERIAL, Editor, Journals
from benchmarks.world.files import SKIPPED, find_world
from benchmarks.world.model import LARGEST_SET, Model, routes_in
from benchmarks.world.node import Node
from benchmarks.world.small_queries import delays_meanwhile

_SHOW = "show", "RIPE", "as-set", "AS-RIPENCC"
_SET_SOURCE = "RIPE"
_REPEATS = 3  # within a turn, of what takes little time; the turn's value is their median


class World:
    """A loaded node. The sets and the largest source follow NRTMv3, and the second its dumps."""

    def __init__(self, folder, files, journals, size):
        by_size = sorted(files.dumps.keys() - {_SET_SOURCE}, key=partial(_dump_size, files))
        reloaded, edited = by_size[-2:]
        self.journals, self.reloaded = journals, reloaded
        self.publisher = disturbances.Publisher(
            folder, reloaded, files.dumps[reloaded], files.vrps, max(1, int(2000 * size))
        )
        self.followed = _SET_SOURCE, edited
        sources = {name: {"dump": str(dump)} for name, dump in files.dumps.items()}
        sources[reloaded] = self.publisher.settings
        for name in self.followed:
            sources[name] = {"nrtm3": journals.address, "poll_interval": 1}
        self.node = Node(folder / "node", sources, files.vrps)
        for name in self.followed:
            self.node.run("load", name, files.dumps[name], "--serial", str(FIRST_SERIAL))
        with self.node.serving():
            self.model = Model(files)
            self.editor = Editor(self.model, edited, files.dumps[edited])
            self.further_sets = self.model.further_large_sets(5)
            self._chance = random.Random(1)
            self._steady_routes = routes_in(files.dumps[reloaded])
            self.node.wait_for_answer(self.small_queries(1)[0])
            settle()
        gc.freeze()  # or the rival's time would include walks over all this data

    def valid_routes(self):
        """Yield random routes that no change deletes, and that the RPKI does not hide."""
        while True:
            route = self._chance.choice(self._steady_routes)
            if not self.model.is_invalid(*route):
                yield route

    def small_queries(self, routes):
        """Return `!g`, `!r,L` and `!m` for each of so many routes."""
        queries = []
        for _ in range(routes):
            prefix, origin = next(self.valid_routes())
            queries += [f"!g{origin}", f"!r{prefix},L", f"!mroute,{prefix}{origin}"]
        return queries

    def has_all_changes(self):
        sources = self.node.get("/v1/status")["sources"]
        return all(
            sources[name]["serial"] == self.journals.serial_of(name) for name in self.followed
        )


def _dump_size(files, name):
    return files.dumps[name].stat().st_size


class Turn:
    """All that is measured between one start of the node and its stop."""

    def __init__(self, table, world):
        self._table, self._world = table, world
        self._node, self._model = world.node, world.model
        self._expansion_seconds = None  # the rival's, for the largest set

    def large_sets(self):
        table, node, model = self._table, self._node, self._model
        small_query = self._world.small_queries(1)[0]
        self._expansion_seconds = large_sets.measure_start(table, node, model, small_query)
        large_sets.measure_further_sets(table, node, model, self._world.further_sets)
        large_sets.measure_memory(table, node, "after the large sets")

    def why(self):
        members = rival.as_numbers(self._model.sets, LARGEST_SET)
        prefixes = (prefix for prefix, origin in self._world.valid_routes() if origin in members)
        over_http, by_command = [], []
        for _ in range(_REPEATS):
            prefix, began = next(prefixes), time.perf_counter()
            report = self._node.get(f"/v1/sets/{LARGEST_SET}/why?prefix={prefix}")
            over_http.append(time.perf_counter() - began)
            self._check_ways(report, prefix)
        for _ in range(_REPEATS):
            finished = self._node.run("why", LARGEST_SET, prefix := next(prefixes), "--json")
            by_command.append(finished.seconds)
            self._check_ways(json.loads(finished.output), prefix)
        self._add_in_expansions("`why` through `/v1`, the first time", over_http[0])
        self._add_in_expansions("`why` through `/v1`", statistics.median(over_http))
        self._add_in_expansions("`why` as a command", statistics.median(by_command))

    def _check_ways(self, report, prefix):
        """Fail unless there are ways, each of which leads from member to member to the prefix."""
        assert report["ways"], prefix
        for way in report["ways"]:
            assert way[0]["key"] == LARGEST_SET and way[-1]["key"].startswith(prefix), way
            for outer, inner in pairwise(way):
                assert inner["listed_as"] in self._model.sets[outer["key"]], way

    def diff(self, count):
        before = self._model.plain_prefixes(LARGEST_SET)
        since = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self._world.journals.publish(self._world.editor.day(count))
        when(self._world.has_all_changes, 0.2)
        after = self._model.plain_prefixes(LARGEST_SET)
        settle()
        finished = self._node.run("diff", LARGEST_SET, "--since", since, "--json")
        report = json.loads(finished.output)
        assert {change["prefix"] for change in report["entered"]} == after - before
        assert {change["prefix"] for change in report["left"]} == before - after
        self._add_in_expansions(f"`diff` over {count:,} changes, as a command", finished.seconds)
        self._table.add("Prefixes that entered or left", len(before ^ after))

    def _add_in_expansions(self, work, seconds):
        theirs = self._expansion_seconds
        self._table.add(
            f"{work}, ms", 1000 * seconds, 1000 * theirs, seconds / theirs, "expansions"
        )

    def changes(self):
        """Measure how much longer the largest set takes when it has to show a change."""
        editor, after_route, after_member = self._world.editor, [], []
        with self._node.whois() as client:
            ask = partial(large_sets.timed_answer, client, LARGEST_SET)
            self._model.check(LARGEST_SET, ask()[1])
            own_time = statistics.median(ask()[0] for _ in range(_REPEATS))
            for _ in range(_REPEATS):
                change, prefix, origin = editor.visible_route()
                after_route.append(self._until_it_shows(client, change, f"!g{origin}", prefix))
                change, name, origin = editor.visible_member()
                after_member.append(self._until_it_shows(client, change, f"!i{name}", origin))
        self._table.add_times(f"`!a4{LARGEST_SET}` again", own_time, self._expansion_seconds)
        for what, times in ("route", after_route), ("member", after_member):
            work = f"A new {what} until it shows there, less that query's own time, ms"
            self._table.add(work, 1000 * (statistics.median(times) - own_time))

    def _until_it_shows(self, client, change, small_query, word):
        """Return the seconds from the registry's reply to the end of a filter with the change.

        A small query tells when to ask for the filter, as one that came too early would be in
        the way.
        """
        journals = self._world.journals
        journals.publish([change])
        when(lambda: journals.sent_at, 0.001)
        when(lambda: word.encode() in client.ask(small_query).split(), 0.002)
        answer = client.ask(f"!a4{LARGEST_SET}")
        seconds = time.perf_counter() - journals.sent_at
        self._model.check(LARGEST_SET, answer)
        return seconds

    def small_queries(self):
        world, names = self._world, [LARGEST_SET, *self._world.further_sets]
        world.publisher.prepare()
        occasions = {
            "on an idle node": lambda _: time.sleep(2),
            "during large ones": partial(disturbances.ask_for_large_sets, names=names),
            "during SIGHUPs": disturbances.reload_settings,
            f"during a new dump of {world.reloaded}": world.publisher.publish_dump,
            "during new VRPs": world.publisher.publish_vrps,
        }
        for occasion, disturb in occasions.items():
            with delays_meanwhile(self._node.whois_port, world.small_queries(1000)) as delays:
                seconds = timed(partial(disturb, self._node))
            note(f"{len(delays):,} small queries in {seconds:.1f} s {occasion}")
            percentile = statistics.quantiles(delays, n=100, method="inclusive")[98]
            self._table.add(f"Small queries {occasion}: 99th percentile, ms", 1000 * percentile)
            self._table.add(f"Small queries {occasion}: the slowest, ms", 1000 * max(delays))
        large_sets.measure_memory(self._table, self._node, "after all that")


def _command_times(node):
    """Return the median processor seconds and clock seconds of `status` and of `show`."""
    times = {}
    for arguments, expected in (("status",), _SET_SOURCE), (_SHOW, _SHOW[-1]):
        runs = [node.run(*arguments) for _ in range(_REPEATS)]
        assert all(expected.encode() in finished.output for finished in runs)
        work = f"`{arguments[0]}` beside the node"
        times[f"{work}, processor time"] = statistics.median(
            finished.processor_seconds for finished in runs
        )
        times[f"{work}, on the clock"] = statistics.median(finished.seconds for finished in runs)
    return times


def _baseline_node(folder, files, checkout):
    """Return a node of older code, which cannot share our database, with the same sources.

    They have a hundredth of the routes. That saves minutes, and can only make its commands faster.
    """
    small = files.cut_down(0.01, folder / "hundredth")
    sources = {name: {"dump": str(dump)} for name, dump in small.dumps.items()}
    return Node(folder / "baseline", sources, small.vrps, checkout)


def _baseline_times(node):
    with node.serving():
        node.wait_for_answer(f"!i{LARGEST_SET}")
        settle()
        return _command_times(node)


def run(folder, options):
    if not (files := find_world(folder, options)):
        print(f"The part world {SKIPPED}.", flush=True)
        return
    table = Table("The world, with the RPKI on", options.turns, "plain Python")
    commands = Table("Commands", options.turns, options.baseline and "the baseline")
    baseline = options.baseline and _baseline_node(folder, files, options.baseline)
    with Journals().serving() as journals:
        note("loading the world")
        world = World(folder, files, journals, options.size)
        for _ in range(options.turns):
            turn = Turn(table, world)
            with world.node.serving():
                turn.large_sets()
                turn.why()
                ours = _command_times(world.node)
                turn.diff(int(10_000 * options.size))
                turn.changes()
                turn.small_queries()
            theirs = _baseline_times(baseline) if baseline else {}
            for work, seconds in ours.items():
                commands.add_times(work, seconds, theirs.get(work))
