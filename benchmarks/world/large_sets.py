"""Times a node's start and its large answers beside the rival, and checks every answer."""

import statistics
import time
from functools import partial

from benchmarks.clients import settle, timed
from benchmarks.memory import megabytes_now
from benchmarks.world import rival
from benchmarks.world.model import LARGEST_SET


def rival_seconds(model, name):
    return timed(partial(rival.answer, model.sets, model.routes, name))


def timed_answer(client, name):
    """Return the seconds from sending `!a4` to its last byte, and the answer."""
    began = time.perf_counter()
    answer = client.ask(f"!a4{name}")
    return time.perf_counter() - began, answer


def measure_start(table, node, model, small_query):
    """Measure a node that has been started just now. Return the rival's time for that set."""
    began = time.perf_counter()
    ready_at = node.wait_for_answer(small_query)
    with node.whois() as client:
        seconds, answer = timed_answer(client, LARGEST_SET)
    filtered_at = time.perf_counter()
    model.check(LARGEST_SET, answer)
    settle()
    theirs = statistics.median(rival_seconds(model, LARGEST_SET) for _ in range(3))
    table.add("Start, until a small query is answered, s", ready_at - began)
    table.add(f"Start, until the filter of {LARGEST_SET}, s", filtered_at - began)
    table.add(f"Prefixes of {LARGEST_SET}", answer.count(b"/"))
    table.add_times(f"The first `!a4{LARGEST_SET}` after a start", seconds, theirs)
    return theirs


def measure_further_sets(table, node, model, names):
    """Ask once for each set, none of which the node has been asked for since its start."""
    ours, theirs, sizes = [], [], []
    with node.whois() as client:
        for name in names:
            seconds, answer = timed_answer(client, name)
            model.check(name, answer)
            ours.append(seconds)
            theirs.append(rival_seconds(model, name))
            sizes.append(answer.count(b"/"))
    table.add(f"Prefixes of {len(names)} further large sets, mean", statistics.mean(sizes))
    table.add_times("`!a4` of each, mean", statistics.mean(ours), statistics.mean(theirs))


def measure_memory(table, node, occasion):
    settle()
    ours, with_postgres = megabytes_now(node.process.pid)
    assert with_postgres > ours, "PostgreSQL is not among the node's processes"
    table.add(f"Memory with PostgreSQL {occasion}, MB", with_postgres)
    table.add(f"Memory without PostgreSQL {occasion}, MB", ours)
