"""What one CA can cost the others."""

import random
from collections import Counter
from functools import partial

import pytest

from irrmirror.rpki.fetching import rrdp
from irrmirror.rpki.fetching.repositories import Repositories
from irrmirror.rpki.validation import budgets, point_verification
from irrmirror.rpki.validation.budgets import Allowance, Budget, Cost
from tests.support import trees
from tests.support.trees import ALL, HOSTED

MANY = " ".join(f"10.2.{n}.0/24" for n in range(0, 200, 2))
HONEST = "10.2.9.0/24-24 64509"


@pytest.fixture
def greedy(tree):
    """It has an honest sibling, whose ROA is further down and in a repository of its own."""
    greedy, sibling = tree.delegated.child("greedy"), tree.delegated.child("sibling")
    middle = sibling.child("middle")
    honest = middle.child("honest", host=tree.new_host())
    honest.roa("honest", "10.2.9.0/24 64509")
    tree.publish(tree.delegated, sibling, middle, honest)
    return greedy


def name_repositories(tree, greedy, count, page=None):
    for number in range(count):
        greedy.child(f"c{number}", notify=f"{tree.own.origin}/n{number}.xml")
        tree.own.pages[f"/n{number}.xml"] = page
    tree.publish(greedy)


def asked_for(tree):
    return sum(each.startswith("/n") and each[2].isdigit() for each in tree.own.requests)


def test_too_many_payloads(tree, validate, greedy):
    greedy.roa("many", f"{MANY} 64504")
    tree.publish(greedy)
    assert (run := validate(max_objects=160)).vrps == ALL | {HONEST}
    assert "its branch has used up its 80 files, payloads and ranges" in run.said


def test_too_many_children_that_inherit_too_much(tree, validate, greedy):
    greedy.certify(MANY)
    tree.publish(tree.delegated, greedy, *(greedy.child(f"c{n}") for n in range(20)))
    assert (run := validate(max_objects=1000)).vrps == ALL | {HONEST}
    assert "used up its 500 files, payloads and ranges" in run.said


def test_too_many_repositories(tree, validate, greedy, monkeypatch):
    monkeypatch.setattr(budgets, "MAX_REPOSITORIES", 10)
    name_repositories(tree, greedy, 12)
    assert (run := validate(transports="rrdp")).vrps == ALL | {HONEST}
    assert "its branch has used up its 5 repositories" in run.said
    assert asked_for(tree) == 5


def test_too_many_files_that_no_manifest_lists(tree, validate, greedy):
    tree.own.files |= {f"{tree.own.module}unlisted/{n}.roa": b"x" for n in range(100)}
    name_repositories(tree, greedy, 12)
    tree.own.pages |= {f"/n{n}.xml": tree.own.pages["/notification.xml"] for n in range(12)}
    assert (run := validate(max_objects=600)).vrps == ALL | {HONEST}
    assert "used up its 300 fetched files" in run.said
    assert asked_for(tree) <= 4


def test_too_many_repositories_that_trickle(tree, validate, greedy):
    head = b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n"
    name_repositories(tree, greedy, 40, lambda web: tree.own.trickle(web.wfile.write, head))
    assert (run := validate(fetch_timeout=3, transports="rrdp")).vrps == ALL | {HONEST}
    assert "used up its 6 seconds of first attempts" in run.said
    assert asked_for(tree) <= 3


def test_broken_members_do_not_starve_a_healthy_one_for_long(tree, validate, greedy, monkeypatch):
    def slow_to_fail(self, uri):
        effort = fetch(self, uri)
        return effort._replace(seconds=600 * ("notification" not in uri))

    fetch = Repositories._fetch
    monkeypatch.setattr(Repositories, "_fetch", slow_to_fail)
    name_repositories(tree, tree.delegated, 4)
    tree.publish(greedy)
    validate(transports="rrdp")
    assert validate(transports="rrdp").vrps == ALL | {HONEST}


def test_a_repository_that_another_ca_pays_for_serves_all(tree, validate, monkeypatch):
    monkeypatch.setattr(budgets, "MAX_REPOSITORIES", 1)
    shared, payer = tree.new_host(), tree.hosted
    first = tree.delegated.child("first", host=tree.new_host())
    lodger = first.child("lodger", host=shared)
    lodger.roa("honest", "10.2.9.0/24 64509")
    tree.publish(tree.delegated, first, lodger)
    assert validate().vrps == ALL
    tree.publish(payer.child("payer", host=shared), payer)
    assert validate().vrps == ALL | {HONEST}


def test_a_repository_that_may_not_be_fetched_keeps_its_last_good_copy(
    tree, validate, greedy, monkeypatch
):
    tree.publish(greedy)
    validate()
    monkeypatch.setattr(budgets, "MAX_REPOSITORIES", 1)
    greedy.notify = f"{tree.own.origin}/another.xml"
    greedy.certify("inherit")
    tree.publish(tree.delegated)
    assert (run := validate()).vrps == ALL | {HONEST}
    assert "it is not fetched: its branch has used up" in run.said


def test_too_much_verifying(tree, validate, monkeypatch):
    for number in range(9):
        tree.delegated.roa(f"r{number}", "10.2.0.0/16 64502")
    tree.publish(tree.delegated)
    seconds = iter(range(0, 10**6, 40))
    monkeypatch.setattr(point_verification, "thread_time", seconds.__next__)
    assert (run := validate()).vrps == HOSTED
    assert "used up its seconds of verifying" in run.said


def test_one_key_certified_over_and_over(tree, validate, greedy):
    for number in range(30):
        tree.hosted.roa(f"r{number}", "10.1.0.0/16-24 64501")
        options = {"key": tree.hosted.key, "folder": tree.hosted.folder}
        manifest = f"{tree.hosted.folder}hosted.mft"
        greedy.child(
            f"c{number}", f"10.2.{number}.0/24", tree.registry, manifest=manifest, **options
        )
    tree.publish(greedy, tree.hosted)
    assert (run := validate(max_objects=400)).vrps == ALL | {HONEST}
    assert run.health.verified < 400


def test_naming_the_anchors_repository_does_not_make_a_ca_the_registrys(tree, validate):
    delegated, options = tree.delegated, {"folder": f"{tree.registry.module}lodger/"}
    lodger = tree.anchor.child("lodger", "10.2.0.0/16", tree.own, **options)
    lodger.roa("many", f"{MANY} 64504")
    lodger.child("below")
    tree.anchor.issue()
    lodger.issue(until=600)
    tree.publish()
    assert len(validate().vrps) == len(ALL) + 100
    lodger.notify = delegated.notify = tree.registry.notify
    for each in lodger, delegated:
        each.certify("10.2.0.0/16")
    tree.publish(tree.anchor)
    for run in validate(max_objects=60), validate(later=900):
        assert (run.vrps, run.health.anchors[0].state) == (ALL, "current")


@pytest.mark.parametrize("part", [(rrdp, "synchronize"), (point_verification, "read_product")])
def test_a_bug_of_ours_costs_only_whoever_has_found_it(tree, validate, monkeypatch, part):
    def failing(*arguments):
        if str(arguments[0]) == tree.own.notify or tree.own.module in repr(arguments[1]):
            raise KeyError("oops")
        return real(*arguments)

    validate()
    real = getattr(*part)
    monkeypatch.setattr(*part, failing)
    trees.healthy(tree)
    assert (run := validate(transports="rrdp")).vrps == ALL
    assert "irrmirror itself has failed on it: KeyError" in run.said


@pytest.mark.parametrize("seed", range(20))
def test_every_task_gets_its_turn_and_no_budget_runs_more_than_its_share(seed):
    chance, running, started = random.Random(seed), [], []
    chains = [[Budget({Cost.FETCHES: Allowance(4)})]]
    for _ in range(10):
        above = chance.choice(chains)
        chains.append([*above, above[-1].part()])

    def start(number, chain):
        if chain[-1].take(Cost.FETCHES, partial(start, number, chain)):
            running.append(chain)
            started.append(number)
            counts = Counter(budget for each in running for budget in each)
            assert all(counts[each] <= max(1, 4 // n) for n, each in enumerate(chain, 1))

    for number in range(50):
        start(number, chance.choice(chains))
    while running:
        running.pop(chance.randrange(len(running)))[-1].give_back(Cost.FETCHES)
    assert sorted(started) == list(range(50))
