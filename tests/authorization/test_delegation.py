"""The hierarchy across repositories (RFC 2725 §9.8, RFC 2769 §4 and §5.2)."""

import pytest

from tests.support.delegations import three_repositories
from tests.support.keys import key
from tests.support.registry import Repository, lately
from tests.support.verdicts import fails, passes

A, B = key("a"), key("b")


def depended_on(verdict):
    return [each["source"] for each in verdict["dependencies"]]


@pytest.mark.parametrize("pointer", [True, False], ids=["declared root", "found root"])
def test_a_provider_under_a_registry_under_the_root(new_world, pointer):
    root, rir, isp = three_repositories(pointer)
    world = new_world(isp, root, rir)
    assert depended_on(world.allows(isp.object("as-set", "AS-LOCAL"), by=A)) == []
    shared = isp.object("as-set", "AS-SHARED", mnt_by="RIR::MAINT-B, MAINT-A")
    assert depended_on(world.allows(shared, by=A)) == []
    assert depended_on(world.allows(shared, by=B)) == ["RIR"]

    world.refuses(isp.route("10.2.0.0/16"), by=A, because="RIR's inetnum 10.2.0.0")
    verdict = world.allows(isp.route("10.2.0.0/16"), by=[A, key("customer")])
    assert depended_on(verdict) == ["IANA", "RIR"]

    world.refuses(isp.inetnum("10.2.1.0/24"), by=key("customer"), because="it belongs in RIR")
    world.refuses(isp.aut_num("AS150"), by=key("rir"), because="it belongs in RIR")
    world.allows(isp.inetnum("10.1.1.0/24"), by=A)

    copy = isp.inetnum("10.1.0.0/16", mnt_by="MAINT-B")
    world.refuses(copy, by=A, because="MAINT-RIR")
    world.allows(copy, by=key("rir"))
    world.refuses(isp.inetnum("10.1.2.0/24"), by=[A, key("rir")], because="ISP::MAINT-B")
    world.allows(isp.inetnum("10.1.2.0/24"), by=B)
    world.refuses(copy + "delete: ours\n", by=key("rir"), because="ISP::MAINT-B")


def test_what_is_delegated_is_no_longer_the_registrys_to_fill(new_world):
    root, rir, isp = three_repositories()
    isp.objects.append(isp.inetnum("10.1.1.0/24", mnt_by="MAINT-B"))
    world = new_world(rir, root, isp)
    world.refuses(rir.inetnum("10.1.2.0/24"), by=[key("rir"), A], because="it belongs in ISP")
    world.allows(rir.inetnum("10.3.0.0/16"), rir.aut_num("AS150"), by=key("rir"))
    greedy = rir.inetnum("10.1.0.0/16", mnt_by=rir.root, delegated="ISP", reclaim="ALL")
    world.refuses(greedy, by=key("rir"), because="would newly reach ISP's inetnum 10.1.1.0")


def test_a_reclaim_reaches_into_the_delegates_repository(new_world):
    root, rir, isp = three_repositories()
    rir.objects.append(rir.inetnum("10.0.0.0/15", mnt_by=rir.root, reclaim="ALL"))
    isp.objects.append(lent := isp.inetnum("10.1.1.0/24", mnt_by="MAINT-B"))
    world = new_world(isp, root, rir)
    world.refuses(lent + "delete: x\n", by=key("iana"), because="which reclaims it")
    world.allows(lent + "delete: x\n", by=key("rir"))


@pytest.mark.parametrize(("pointer", "root_name"), [(True, "IANA"), (False, "ROOT")])
def test_a_repository_cannot_help_itself_to_space(new_world, pointer, root_name):
    root, rir, isp = three_repositories(pointer, root_name)
    isp.objects += [isp.inetnum("10.2.0.0/16"), isp.aut_num("AS7")]
    world = new_world(isp, root, rir)
    world.refuses(isp.route("10.2.0.0/24"), by=A, because="MAINT-CUSTOMER")
    world.refuses(isp.route("10.1.0.0/24", "AS7"), by=A, because="it needs aut-num AS7")


def test_a_dishonest_repository_cannot_hide_the_hierarchy(new_site):
    root, rir, isp = three_repositories()
    isp.objects += [isp.inetnum("10.2.0.0/16"), isp.aut_num()]
    mirror = new_site(root, rir, isp, authorization="rfc2725").bootstrap()
    early = isp.transaction(isp.route("10.1.0.0/24"), depends=[("IANA", 9), ("RIR", 10)])
    assert passes(mirror, early)["integrity"] == "no-auth"
    for depends, hidden in (([], "RIR"), ([("RIR", 10)], "IANA"), ([("IANA", 10)], "RIR")):
        text = isp.transaction(isp.route("10.2.0.0/24"), depends=depends)
        fails(mirror, text, f"delegated to {hidden}, which no auth-dependency names")


def test_a_repository_that_we_merely_mirror_gets_no_say_over_ours(new_world, live):
    live.objects += [live.inetnum("10.0.0.0/8"), live.aut_num()]
    world = new_world(live, Repository("BETA", time=lately()).allocate_everything())
    assert depended_on(world.allows(live.route("10.1.0.0/16"), by=A)) == []
    assert (
        "MAINT-A"
        in world.origin.decide(live.submitted(live.route("10.2.0.0/16"), by=key("beta"))).reason
    )


@pytest.mark.parametrize(
    ("order", "legacy", "winner"),
    [("BETA GAMMA", None, "BETA"), ("GAMMA BETA", None, "GAMMA"), ("BETA GAMMA", "BETA", "GAMMA")],
)
def test_of_two_registrations_integrity_decides_and_then_the_order(
    new_site, alpha, order, legacy, winner
):
    others = [Repository(name) for name in ("BETA", "GAMMA")]
    for other in others:
        other.objects.append(
            other.aut_num(mnt_by=other.root, integrity="legacy" if other.name == legacy else None)
        )
    alpha.objects.append(alpha.object("as-block", "AS0 - AS65535", delegated="BETA, GAMMA"))
    mirror = new_site(alpha, *others, authorization="rfc2725").bootstrap()
    for other in others:
        depends = [(name, 10) for name in order.split()]
        text = alpha.transaction(
            alpha.object("as-set", f"AS64500:AS-{other.name}"), by=other.key, depends=depends
        )
        assert (mirror.verdict(text)["outcome"] == "applied") == (other.name == winner)


def test_delegations_in_a_circle_end(new_site, alpha, beta):
    alpha.objects.append(alpha.inetnum("10.0.0.0/8", delegated="BETA"))
    beta.objects.append(beta.inetnum("10.0.0.0/8", delegated="ALPHA"))
    mirror = new_site(alpha, beta, authorization="rfc2725").bootstrap()
    fails(
        mirror,
        alpha.transaction(alpha.inetnum("10.1.0.0/16"), depends=[("BETA", 20)]),
        "no repository",
    )
