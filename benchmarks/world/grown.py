"""The part `grown`: a world with made-up sources added, up to the size of all public registries."""

import gc
import json
import time

from benchmarks.clients import settle
from benchmarks.table import Table, note
from benchmarks.world import large_sets
from benchmarks.world.files import SKIPPED, WorldFiles, find_world
from benchmarks.world.model import Model, routes_in
from benchmarks.world.node import Node

OBJECTS, ROUTES = 12_000_000, 4_000_000
_ADDED_SOURCES = 4
_SLOTS = 200 << 16  # the /24s from 11.0.0.0 on
_STRIDE = 7_368_787  # has no factor in common with that, so it comes to each slot once


def _block(number):
    """Return the first three bytes of a /24. Those of consecutive numbers lie far apart."""
    slot = (11 << 16) + number * _STRIDE % _SLOTS
    return f"{slot >> 16}.{slot >> 8 & 255}.{slot & 255}"


def _ipv6_prefix(number):
    return f"2a0e:{(number >> 15) + 1:x}:{(number & 0x7FFF) + 1:x}::/48"


def _route(number, origin):
    """Return a route's first lines. One in four is IPv6."""
    if number % 4:
        return f"route: {_block(number)}.0/24\norigin: {origin}\n"
    return f"route6: {_ipv6_prefix(number)}\norigin: {origin}\n"


def _other_object(number):
    """Return the first lines of an object. Most are address assignments, as at the RIRs."""
    kind = number % 100
    if kind < 65:
        block = _block(number)
        return f"inetnum: {block}.0 - {block}.255\nnetname: NET-{number}\nstatus: ASSIGNED PA\n"
    if kind < 77:
        return f"inet6num: {_ipv6_prefix(number)}\nnetname: NET-{number}\nstatus: ASSIGNED\n"
    if kind < 97:
        return f"person: Contact {number}\nnic-hdl: C{number}-TEST\nphone: +1 555 0100\n"
    if kind < 98:
        return f"aut-num: AS{1_000_000 + number}\nas-name: NET-{number}\n"
    return f"mntner: MAINT-{number}\nauth: BCRYPT-PW DummyValue\nupd-to: noc@example.net\n"


def grow(files, folder, size):
    """Return the world with sources added, and its number of objects.

    The new routes have the origins of the real ones, so the sets grow in proportion.
    """
    origins = [origin for dump in files.dumps.values() for _, origin in routes_in(dump)]
    sets = sum(dump.read_bytes().count(b"\nas-set:") for dump in files.dumps.values())
    routes = int(ROUTES * size) - len(origins)
    others = max(0, int((OBJECTS - ROUTES) * size) - sets)
    dumps = dict(files.dumps)
    for share in range(_ADDED_SOURCES):
        name = f"GROWN{share + 1}"
        dumps[name] = folder / f"{name}.db"
        ending = f"mnt-by: MAINT-{name}\nsource: {name}\n\n"
        with dumps[name].open("w") as file:
            for number in _share_of(routes, share):
                file.write(_route(number, origins[number % len(origins)]) + ending)
            for number in _share_of(others, share):
                file.write(_other_object(number) + ending)
    return WorldFiles(dumps, files.vrps), len(origins) + routes + sets + others


def _share_of(count, share):
    return range(count * share // _ADDED_SOURCES, count * (share + 1) // _ADDED_SOURCES)


def run(folder, options):
    if not (files := find_world(folder, options)):
        print(f"The part grown {SKIPPED}.", flush=True)
        return
    files, written = grow(files, folder, options.size)
    sources = {name: {"dump": str(dump)} for name, dump in files.dumps.items()}
    node = Node(folder / "node", sources, files.vrps)
    note(f"loading {written:,} objects")
    began = time.perf_counter()
    with node.serving():
        model = Model(files)
        further_sets = model.further_large_sets(5)
        small_query = f"!g{model.visible_origin()}"
        note(f"loaded in {node.wait_for_answer(small_query) - began:.0f} s")
        status = json.loads(node.run("status", "--json").output)
        loaded = sum(source["objects"] for source in status["sources"].values())
        assert loaded >= 0.999 * written, f"only {loaded:,} objects have been loaded"
        settle()
    gc.freeze()  # or the rival's time would include walks over all this data
    table = Table(f"The world grown to {loaded:,} objects", options.turns, "plain Python")
    for _ in range(options.turns):
        with node.serving():
            large_sets.measure_start(table, node, model, small_query)
            large_sets.measure_further_sets(table, node, model, further_sets)
            large_sets.measure_memory(table, node, "after the large sets")
