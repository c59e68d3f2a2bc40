"""Users of an honest repository try to get at each other's objects, or to stall its mirrors."""

from datetime import UTC, datetime, timedelta

import pytest

from irrmirror.origination.submission import Accepted
from tests.support.keys import key
from tests.support.registry import Repository, lately
from tests.support.verdicts import passes

A, B, C = key("a"), key("b"), key("c")
DELETE = "delete: gone\n"


def test_integrity_belongs_to_each_object(new_world, registry):
    registry.objects += [
        theirs := registry.object("as-set", "AS-THEIRS"),
        old := registry.route("11.0.0.0/8", integrity="legacy"),
    ]
    world = new_world(registry)
    world.allows(theirs + "members: AS1\n", old + DELETE, by=A)
    stolen = registry.object("as-set", "AS-THEIRS", mnt_by="MAINT-C")
    world.refuses(stolen, by=C, because="existing object's mnt-by")
    for site in (world.origin, world.mirror):
        versions = site.json("history", "ALPHA", "as-set", "AS-THEIRS")["versions"]
        assert versions[-1]["integrity"] == "authorized"


@pytest.mark.parametrize("foreign", ["a missing key", "another's key", "its own key", "a role"])
def test_a_repository_names_only_what_it_has_used(new_origin, new_site, live, foreign):
    auth = {
        "a missing key": "SIDE::PGPKEY-00000000",
        "another's key": f"SIDE::{B.name}",
        "its own key": f"SIDE::{C.name}",
        "a role": "role SIDE::R1",
    }[foreign]
    live.objects += [live.mntner("SLY", [auth, C.name]), live.key_cert(C, "SLY")]
    side = Repository("SIDE", time=lately())
    side.objects += side.maintainer("SLY", C)
    origin, mirror = new_origin(live, side).bootstrap(), new_site(live).bootstrap()
    assert origin.decide(live.submitted(live.route(mnt_by="SLY"), by=C)).sequence == 11
    assert passes(mirror, origin.issued(11))["dependencies"] == []


def test_and_only_what_its_operator_allows(new_origin, live):
    side, text = Repository("SIDE", time=lately()), live.route(mnt_by="SIDE::MAINT-B")
    origin = new_origin(live, side, depends_on=[]).bootstrap()
    assert "depends_on" in origin.decide(live.submitted(text, by=B)).reason
    origin.configure(depends_on=["SIDE"])
    assert isinstance(origin.decide(live.submitted(text, by=B)), Accepted)


@pytest.mark.parametrize("delegated", ["NOWHERE", "ALPHA, ELSEWHERE"])
def test_a_delegation_hides_nobody_in_any_number_of_steps(new_world, registry, delegated):
    registry.objects.append(registry.inetnum("10.1.0.0/16", mnt_by="MAINT-B"))
    world, cover = new_world(registry), registry.inetnum("10.0.0.0/9")
    hiding, because = cover + f"delegated: {delegated}\n", "the maintainer of inetnum 10.1.0.0"
    world.refuses(cover, hiding, by=A, because=because)
    world.allows(cover, by=A)
    world.refuses(hiding, by=[A, registry.key], because=because)
    world.allows(hiding, by=[A, B])


def test_a_no_reclaim_is_lifted_in_no_number_of_steps(new_world, registry):
    registry.objects += [
        registry.inetnum("10.0.0.0/9", reclaim="ALL", no_reclaim="10.1.0.0/16^+"),
        registry.inetnum("10.1.0.0/16", mnt_by="MAINT-B, MAINT-C"),
    ]
    world, plain = new_world(registry), registry.inetnum("10.0.0.0/9")
    greedy = plain + "reclaim: ALL\n"
    for steps in ([plain, greedy], [plain + DELETE, greedy], [plain]):
        world.refuses(*steps, by=[A, B], because="MAINT-C")


def test_a_reclaim_that_is_gone_again_at_the_end_takes_nothing(new_world, registry):
    registry.objects.append(lent := registry.inetnum("10.1.0.0/16", mnt_by="MAINT-B"))
    world, plain = new_world(registry), registry.inetnum("10.0.0.0/8")
    world.refuses(plain + "reclaim: ALL\n", lent + DELETE, plain, by=A, because="MAINT-B")


def test_overwriting_a_doubtful_holder_does_not_bring_its_reclaim(new_world, registry):
    registry.objects += [
        registry.inetnum("10.1.0.0/16", mnt_by="MAINT-B", reclaim="ALL", integrity="legacy"),
        registry.inetnum("10.1.1.0/24", mnt_by="MAINT-C"),
    ]
    world = new_world(registry)
    world.refuses(registry.inetnum("10.1.0.0/16", reclaim="ALL"), by=A, because="newly reach")
    world.allows(registry.inetnum("10.1.0.0/16"), by=A)


def test_delegating_to_oneself_brings_no_reclaim_over_those_who_stay(new_world, registry):
    other = Repository("BETA", time=lately())
    other.objects.append(other.inetnum("10.0.0.0/8", reclaim="ALL"))
    registry.objects.append(route := registry.route("10.1.0.0/16", mnt_by="MAINT-C"))
    world = new_world(registry, other)
    world.allows(registry.inetnum("10.0.0.0/8", delegated="BETA"), by=A)
    world.refuses(route + DELETE, by=A, because="MAINT-C")


def test_an_object_without_mnt_by_is_deleted_only_by_a_registered_maintainer(new_world, registry):
    registry.objects += (free := [registry.route(f"1{n}.0.0.0/8", mnt_by=None) for n in (1, 2)])
    world = new_world(registry)
    anonymous = registry.submitted(free[0] + DELETE, by=[]) + "\nsignature: anything\n"
    assert "registered maintainer" in world.origin.decide(anonymous).reason
    world.refuses(free[0] + DELETE, by=key("nobody"), because="registered maintainer")
    world.allows(free[0] + DELETE, by=C)
    by_password = registry.submitted(free[1] + "mnt-by: MAINT-PW\n" + DELETE, by=[])
    sequence = world.origin.decide(by_password + "\nsignature: password\n").sequence
    passes(world.mirror, world.origin.issued(sequence))


def test_nobody_joins_a_set_in_anothers_name(new_world, registry):
    registry.objects += [
        registry.object("as-set", "AS-THEIRS", mbrs_by_ref="MAINT-B"),
        registry.object("as-set", "AS-OPEN", mbrs_by_ref="ANY"),
        registry.aut_num("AS666", mnt_by="MAINT-C"),
    ]
    world = new_world(registry)
    named, claims = "mnt-by: MAINT-B\n", "member-of: as-theirs\n"
    stranger, because = registry.objects[-1], "in the name of ALPHA::MAINT-B"
    world.refuses(stranger + named + claims, by=C, because=because)
    for first, second in ((named, claims), (claims, named)):
        world.allows(stranger + first + "member-of: AS-OPEN\n", by=C)
        world.refuses(stranger + first + second, by=C, because=because)
    world.allows(stranger + named + claims, by=[B, C])
    world.allows(stranger + named + claims + "descr: A member already\n", by=C)


@pytest.mark.parametrize("ahead", [0, 15, 3000])
def test_no_submitters_clock_sets_a_mirror_against_its_repository(
    new_origin, new_site, live, keyring, ahead
):
    signer = keyring.with_weak_back_signature("old")
    live.objects += live.maintainer("OLD", signer)
    origin, now = new_origin(live).bootstrap(), datetime.now(UTC)
    fast = signer.using(at=int((now + timedelta(seconds=ahead)).timestamp()))
    result = origin.decide(live.submitted(live.route(mnt_by="OLD"), by=fast))
    assert "allow_weak_keys is off" in getattr(result, "reason", "it is confirmed")
