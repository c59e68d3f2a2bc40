"""After any history of changes, the answers equal those of the naive reference."""

from itertools import pairwise

import pytest

from irrmirror.rtr.registry_payloads import RegistryPayloads
from tests.support.comparison import Comparison
from tests.support.naive import INTEGRITIES, RPKI, class_of
from tests.support.random_history import RandomHistory, seeds
from tests.support.random_objects import AS_SETS, OPERATORS, ORIGINS, PREFIXES, SETS
from tests.support.upstream import record, route

CHANGES_BETWEEN_REFRESHES = 1, 1, 1, 1, 2, 3, 5, 15
VERSIONS = "", "", "4", "6"


@pytest.fixture
def history(request, new_site, seed, monkeypatch):
    # These histories are small, and have to reach the steps that are taken after many changes.
    monkeypatch.setattr("irrmirror.routes.family.MOST_UNSETTLED", 12)
    monkeypatch.setattr("irrmirror.routes.table.MOST_ROA_CHANGES", 3)
    with RandomHistory(new_site, f"{request.node.originalname} {seed}") as history:
        yield history


def change_and_refresh(history):
    history.change(history.chance.choice(CHANGES_BETWEEN_REFRESHES))
    history.refresh()


def compare_filters(history, comparison):
    chance = history.chance
    for origin in ORIGINS:
        comparison.prefixes_of_origin(origin)
    for name in AS_SETS:
        comparison.prefixes_of_as_set(name, chance.choice(VERSIONS))
    for name in [*SETS, history.random.set_name(sources=history.loaded), chance.choice(ORIGINS)]:
        comparison.members(name, history.random.sometimes(0.2, [chance.choice(SETS)]) or ())
        ranges = comparison.expand(name, chance.choice(VERSIONS)) or history.random.prefixes
        comparison.why(name, chance.choice(ranges).partition("^")[0])
        comparison.why(name, chance.choice(history.random.prefixes))


def compare_searches(history, comparison):
    chance = history.chance
    if chance.random() < 0.3:
        comparison = comparison.showing_invalid()
    comparison.routes_of_origin(chance.choice(ORIGINS))
    for prefix in (chance.choice(history.random.prefixes), chance.choice(PREFIXES)):
        comparison.route_searches(prefix)
    for covering in comparison.view.search(prefix, "L")[-2:]:
        comparison.object_by_key(*covering.id)
    comparison.object_by_key(class_of(prefix), prefix + chance.choice(ORIGINS))
    for _ in range(3):
        comparison.object_by_key(*history.random.object_id())


def compare_diff_over_random_period(history, name):
    """Return how many prefixes moved."""
    chance = history.chance
    present, last = history.random_present(), len(history.transactions) - 1
    begun = next(
        place
        for place, transaction in enumerate(history.transactions)
        if transaction.source in present.view.registries
    )
    start = chance.randint(begun, last)
    end = chance.choice([last, chance.randint(start, last)])
    since = history.as_of_transaction(present, start)
    until = present if end == last else history.as_of_transaction(present, end)
    between = [
        (source, state)
        for source, state, _ in history.transactions[start + 1 : end + 1]
        if source in history.configured
    ]
    return since.diff(until.scope, between, name, chance.choice(VERSIONS))


@pytest.mark.parametrize("seed", seeds(2))
def test_filters_follow_every_change(history):
    for _ in range(20):
        change_and_refresh(history)
        compare_filters(history, history.present())
        compare_filters(history, history.random_present())


@pytest.mark.parametrize("seed", seeds(1))
def test_range_operators_apply_to_the_results_of_others(history):
    texts = [route(prefix, origin="AS1", source="ONE") for prefix in PREFIXES]
    for chain in range(100):
        names = [f"RS-{chain}-{depth}" for depth in range(3)] + ["AS1"]
        for name, inner in pairwise(names):
            member = inner + history.chance.choice(OPERATORS)
            texts.append(record("route-set", name, members=member, source="ONE"))
    history.write("ONE", texts)
    history.refresh()
    present = history.present()
    for chain in range(100):
        present.members(f"RS-{chain}-0")
        present.why(f"RS-{chain}-0", history.chance.choice(PREFIXES))


@pytest.mark.parametrize("seed", seeds(2))
def test_searches_follow_every_change(history):
    for _ in range(15):
        change_and_refresh(history)
        compare_searches(history, history.present())
        compare_searches(history, history.random_present())
    for prefix in ("0.0.0.0/0", "::/0"):
        history.present().showing_invalid().route_searches(prefix)
        history.present([RPKI]).route_searches(prefix)


@pytest.mark.parametrize("seed", seeds(1))
def test_the_past_stays_as_it_was_and_does_not_disturb_the_present(history):
    for _ in range(15):
        change_and_refresh(history)
        past = history.as_of_random_sequences(history.random_present())
        compare_filters(history, past)
        compare_searches(history, past)
        compare_filters(history, history.random_present())


@pytest.mark.parametrize("seed", seeds(1))
def test_a_query_that_has_begun_does_not_see_later_changes(history):
    for _ in range(15):
        before = history.random_present()
        expander = before.expander()
        change_and_refresh(history)
        for origin in ORIGINS:
            history.present().prefixes_of_origin(origin)
        for name in ORIGINS:
            before.expand(name, expander=expander)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("indexing", [True, False], ids=["node", "command"])
def test_a_catalog_that_starts_late_gives_the_same_answers(history, indexing):
    for _ in range(2):
        history.change(10)
        history.refresh()
        catalog, present = history.fresh_catalog(), history.random_present()
        catalog.refresh(indexing=indexing)
        for asked in (history.as_of_random_sequences(present), present):
            compare_filters(history, Comparison(catalog, asked.scope, asked.view))
            compare_searches(history, Comparison(catalog, asked.scope, asked.view))


@pytest.mark.parametrize("seed", seeds(2))
def test_diff_blames_the_last_transaction_that_moved_each_prefix(history):
    chance, moved = history.chance, 0
    for _ in range(3):
        history.change(20)
        history.refresh()
        for name in [
            *SETS,
            history.random.set_name(sources=history.loaded),
            chance.choice(ORIGINS),
        ]:
            moved += compare_diff_over_random_period(history, name)
    assert moved


@pytest.mark.parametrize("seed", seeds(1))
def test_diff_sees_routes_join_and_leave_by_member_of(history):
    chance = history.chance
    history.write("ONE", [record("route-set", "RS-OPEN", mbrs_by_ref="ANY", source="ONE")])
    start = len(history.transactions) - 1
    for _ in range(40):
        prefix, origin = chance.choice(history.random.prefixes[:6]), chance.choice(ORIGINS[:2])
        member_of = history.random.sometimes(0.4, "RS-OPEN")
        history.write("ONE", [route(prefix, origin=origin, member_of=member_of, source="ONE")])
    history.refresh()
    present = history.present(["ONE"])
    for place in range(start, len(history.transactions), 4):
        later = [(source, state) for source, state, _ in history.transactions[place + 1 :]]
        history.as_of_transaction(present, place).diff(present.scope, later, "RS-OPEN")


@pytest.mark.parametrize("seed", seeds(1))
def test_vrps_made_from_routes_follow_every_change(history):
    long_lived = {min_integrity: RegistryPayloads() for min_integrity in INTEGRITIES}
    for _ in range(25):
        change_and_refresh(history)
        for min_integrity in history.random.some(INTEGRITIES, 4):  # the others miss this refresh
            selected = history.random.sometimes(0.9, history.loaded)
            history.present(selected, min_integrity).registry_payloads(long_lived[min_integrity])
        history.random_present().registry_payloads(RegistryPayloads())
