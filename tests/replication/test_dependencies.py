from datetime import timedelta

import pytest

from tests.support.keys import key
from tests.support.registry import EPOCH
from tests.support.verdicts import fails, passes

HOUR = timedelta(hours=1)


@pytest.fixture
def site(new_site, alpha, beta):
    return new_site(alpha, beta).bootstrap()


@pytest.fixture
def theirs(alpha):
    return alpha.route(mnt_by="BETA::MAINT-B")


def test_another_repository_is_read_as_of_the_dependency(site, alpha, beta, theirs):
    site.deliver(beta.transaction(*beta.maintainer("MAINT-B", key("new")), by=key("b")))
    passes(site, alpha.transaction(theirs, by=key("b"), depends=[("BETA", 20)]))
    fails(site, alpha.transaction(theirs, by=key("b"), depends=[("BETA", 21)]), "did not sign")
    fails(site, alpha.transaction(theirs, by=key("new")), "which no auth-dependency names")
    passes(site, alpha.transaction(theirs, by=key("new"), depends=[("BETA", 21)]))


def test_a_dependency_that_we_have_not_reached_holds_the_source(site, alpha, beta, theirs):
    site.deliver(alpha.transaction(theirs, by=key("b"), depends=[("BETA", 22)]), *alpha.routes(1))
    assert site.status()["waiting_for"] == {"source": "BETA", "sequence": 22}
    assert "depends on BETA 22" in site.explain(12)["reason"]
    assert site.replicator.survey()["BETA"].should_request
    site.deliver(*beta.routes(1))
    assert site.counts() == (10, 2, 0)
    site.deliver(*beta.routes(1))
    assert (site.counts(), site.status()["waiting_for"]) == ((12, 0, 0), None)


def test_so_does_one_on_a_repository_that_we_do_not_mirror(site, alpha):
    verdict = site.verdict(alpha.transaction(alpha.route(), depends=[("GAMMA", 1)]))
    assert verdict["outcome"] == "held"
    assert "GAMMA is not a configured source" in verdict["reason"]


def test_a_repository_cannot_vouch_for_anothers_password(site, alpha):
    route = alpha.route(mnt_by="BETA::MAINT-PW")
    for claim in ("BETA::MAINT-PW", "MAINT-PW"):
        fails(site, alpha.transaction(route, by=claim, depends=[("BETA", 20)]), "password")


def test_the_claim_is_checked_as_far_as_every_mirror_can(site, alpha, beta, theirs):
    def claiming(sequence, known, issued):
        return alpha.transaction(
            theirs, by=key("b"), depends=[("BETA", sequence, known)], at=issued
        )

    passes(site, claiming(20, EPOCH, EPOCH + 4 * HOUR))
    fails(site, claiming(20, EPOCH, EPOCH + 5 * HOUR), "BETA expires in 4:00:00")
    fails(site, claiming(20, EPOCH, EPOCH), "BETA expires in 4:00:00")  # time does not go back
    fails(site, claiming(20, EPOCH + 10 * HOUR, EPOCH), "after the transaction itself")
    site.deliver(beta.transaction(beta.route(), at=EPOCH + 9 * HOUR))
    fails(site, claiming(21, EPOCH + 5 * HOUR, EPOCH), "before BETA issued that number")


@pytest.mark.parametrize("order", [1, -1])
def test_a_claim_that_a_later_entry_contradicts_passes_with_an_alarm(
    site, alpha, beta, theirs, order
):
    rekey = beta.transaction(*beta.maintainer("MAINT-B", key("new")), by=key("b"))
    late = alpha.transaction(theirs, by=key("b"), depends=[("BETA", 20)], at=EPOCH + 48 * HOUR)
    for text in [rekey, late][::order]:
        site.deliver(text)
    assert site.counts() == (11, 0, 0)
    assert [alarm["kind"] for alarm in site.status()["alarms"]] == ["stale-dependency"]


def test_a_dependency_from_before_our_snapshot(site, alpha, theirs):
    def early(route, after):
        return alpha.transaction(route, by=key("x"), depends=[("BETA", 19)], at=EPOCH + after)

    fails(site, early(alpha.route("198.51.100.0/24"), HOUR), "did not sign")
    assert passes(site, early(theirs, 8 * HOUR))["integrity"] == "no-auth"
    assert [alarm["kind"] for alarm in site.status()["alarms"]] == ["unchecked"]
    fails(site, early(theirs, 8 * HOUR), "did not sign")  # now it would be a change
    ours = alpha.transaction(theirs, by=key("b"), depends=[("BETA", 19)], at=EPOCH + 8 * HOUR)
    assert passes(site, ours)["integrity"] == "no-auth"
    fails(site, early(theirs, 9 * HOUR), "from before our snapshot")


def test_only_the_repositories_in_depends_on_may_be_named(site, alpha, theirs):
    site.configure(depends_on=["GAMMA"])
    fails(site, alpha.transaction(theirs, by=key("b"), depends=[("BETA", 20)]), "depends_on lacks")
    fails(site, alpha.transaction(alpha.route(), depends=[("DELTA", 1)]), "depends_on lacks")
    assert "GAMMA is not a configured source" in site.run("check").out
    site.configure(depends_on=None)
    assert "WARNING: sources.ALPHA.depends_on: it is not set" in site.run("check").out
    site.configure(depends_on=["BETA"])
    assert "depends_on" not in site.run("check").out
    passes(site, alpha.transaction(theirs, by=key("b"), depends=[("BETA", 20)]))


def test_a_skipped_transaction_binds_later_dependencies_as_a_rejected_one_does(
    site, alpha, beta, theirs
):
    site.configure(on_failure="halt")
    site.deliver(*beta.routes(1))
    site.deliver(alpha.transaction(theirs, by=key("nobody"), depends=[("BETA", 21)]))
    site.ok("skip", "ALPHA")
    verdict = site.verdict(alpha.transaction(theirs, by=key("b"), depends=[("BETA", 20)]))
    assert "goes back" in verdict["reason"]
    site.ok("skip", "ALPHA")
    site.ok("audit")
