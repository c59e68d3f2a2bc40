"""Answers about real registries equal those of the naive reference.

IRRMIRROR_WORLD names a folder with a dump `NAME.db` for each source, and a validator's
`vrps.json`. Without it the tests are skipped. They take minutes, and a few gigabytes.
"""

import gc
import json
import os
import random
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.comparison import Comparison
from tests.support.databases import Sites
from tests.support.naive import RPKI, Object, Source, View, Vrp, Vrps, bits_of, length_of
from tests.support.naive_filters import Filter, find_set, members_of
from tests.support.site import toml

FOLDER = os.environ.get("IRRMIRROR_WORLD")

pytestmark = pytest.mark.skipif(not FOLDER, reason="IRRMIRROR_WORLD names no folder of dumps")


def read_dump(path):
    objects = {}
    for text in path.read_text("latin-1").split("\n\n"):
        if text.strip() and not text.startswith("#"):
            with suppress(ValueError):  # a load sets such an object aside too
                obj = Object.parse(path.stem, text, "legacy")
                objects[obj.id] = obj
    return Source(objects, sequence=1)


def read_vrps(path):
    roas = json.loads(path.read_bytes())["roas"]
    return Vrps({Vrp(roa["prefix"], roa["maxLength"], f"AS{roa['asn']}") for roa in roas})


@pytest.fixture(scope="module")
def world(tmp_path_factory, new_database):
    folder = Path(FOLDER).resolve()
    dumps = sorted(folder.glob("*.db"))
    tables = toml("[rpki]", {"vrps": str(folder / "vrps.json")})
    tables += "".join(toml(f"[sources.{dump.stem}]", {}) for dump in dumps)
    with Sites(tmp_path_factory.mktemp("world"), new_database, []) as sites:
        site = sites.create(tables=tables)
        for dump in dumps:
            site.ok("load", dump.stem, dump)
        session = site.session()
        gc.disable()  # or it goes through the reference's millions of objects again and again
        sites.callback(gc.enable)
        sources = {dump.stem: read_dump(dump) for dump in dumps}
        view = View(sources, (*sources, RPKI), vrps=read_vrps(folder / "vrps.json"))
        yield Comparison(session.catalog, session.scope, view)
        bits_of.cache_clear()


@pytest.fixture(scope="module")
def objects(world):
    return [obj for source in world.view.sources.values() for obj in source.objects.values()]


@pytest.fixture(scope="module")
def as_sets(objects):
    return [obj for obj in objects if obj.class_name == "as-set"]


@pytest.fixture(scope="module")
def routes(objects):
    return [obj for obj in objects if obj.prefix]


def test_the_sets_with_the_most_members(world, as_sets):
    longest = sorted(as_sets, key=lambda obj: len(members_of(obj)))[-2:]
    for name in ("AS-DECIX", *(obj.key for obj in longest)):
        world.members(name)
        world.prefixes_of_as_set(name)
    world.expand("AS-DECIX", "6")


def test_random_sets(world, as_sets):
    chance = random.Random(1)
    for obj in chance.sample(as_sets, 300):
        world.members(obj.key)
        if len(Filter(world.view, obj).leaves) < 2000:  # the others are nearly the whole table
            world.prefixes_of_as_set(obj.key, chance.choice(["", "4", "6"]))
            world.expand(obj.key)


def test_random_origins(world, routes):
    origins = sorted({route.origin for route in routes})
    for origin in ["AS0", "AS3356", "AS13335", *random.Random(2).sample(origins, 300)]:
        world.prefixes_of_origin(origin)
        world.routes_of_origin(origin)


def test_random_prefix_searches(world, routes):
    chance, showing_invalid = random.Random(3), world.showing_invalid()
    for route in chance.sample(routes, 300):
        comparison = chance.choice([world, showing_invalid])
        comparison.object_by_key(*route.id)
        if length_of(route.prefix) >= 12:  # a shorter one may hold more than an answer can
            comparison.route_searches(route.prefix)


def test_why_prefixes_are_in_a_large_set_or_hidden(world, routes):
    origins = Filter(world.view, find_set(world.view, "AS-DECIX")).as_numbers()
    inside = [route for route in random.Random(4).sample(routes, 2000) if route.origin in origins]
    invalid = [route for route in inside if world.view.state(route) == "invalid"]
    reports = [world.why("AS-DECIX", route.prefix) for route in inside[:3] + invalid[:2]]
    assert any(report.ways for report in reports)
    assert any(report.hidden for report in reports)
