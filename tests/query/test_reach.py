"""What a set reaches is followed through edits, however the sets loop."""

import random
from array import array
from types import SimpleNamespace

import pytest

from irrmirror.filters.expansion import Expander
from irrmirror.filters.reach import Reach
from irrmirror.query.members import SetEntry
from irrmirror.query.set_index import SetIndex
from irrmirror.routes.table import RouteTable
from irrmirror.rpsl.integrity import Integrity

NAMES = [f"AS-{number}" for number in range(25)]


def reached(sets):
    names = ["AS-0"]
    for name in names:
        names += {*sets[name].sets}.difference(names) if name in sets else ()
    return {(origin, None) for name in names if name in sets for origin in sets[name].as_numbers}


@pytest.mark.parametrize("seed", range(6))
def test_it_equals_a_fresh_walk_after_every_edit(seed):
    chance, index = random.Random(seed), SetIndex("TEST", (1, 0), 1)
    sets = index.sets["as-set"]
    scope = SimpleNamespace(
        sources=("TEST",), integrities=tuple(Integrity), settings=SimpleNamespace(sources=["TEST"])
    )
    reach = Reach(Expander(scope, RouteTable(), lambda _: index), "AS-0")
    before, losses = set(), 0
    for _ in range(1500):
        edited = chance.sample(NAMES, chance.choice((1, 1, 3)))
        for name in edited:
            origins = array("I", chance.sample(range(60), 2))
            members = tuple(chance.sample(NAMES, chance.randrange(1 + seed % 3, 4)))
            sets[name] = SetEntry(Integrity.LEGACY, origins, members)
            if chance.random() < 0.1:
                del sets[name]
        entered, left = reach.update(edited)
        after = reached(sets)
        assert {(origin, None) for origin in reach.leaves[None]} == after
        assert (sorted(entered), sorted(left)) == (sorted(after - before), sorted(before - after))
        before, losses = after, losses + (len(left) > 6)
    assert losses > 10  # whole branches have been cut off
