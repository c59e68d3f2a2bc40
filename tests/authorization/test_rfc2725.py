"""RFC 2725 §9, §10.1 and appendix F within one repository, rule by rule."""

from datetime import UTC, datetime, timedelta

import pytest
from freezegun import freeze_time

from tests.support.keys import key

A, B, C, ROOT = key("a"), key("b"), key("c"), key("alpha")


@pytest.fixture
def r(live):
    """The root holds everything. A has AS64500 and 10.0.0.0/8, and B has AS64501."""
    live.allocate_everything()
    live.objects += [
        *live.maintainer("MAINT-C", C),
        live.aut_num("AS64500"),
        live.aut_num("AS64501", mnt_by="MAINT-B"),
        live.inetnum("10.0.0.0/8"),
        live.inetnum("2001:db8::/32"),
    ]
    return live


@pytest.fixture
def world(new_world, r):
    return new_world(r)


def deleted(text):
    return text + "delete: no longer needed\n"


def test_9_1_mnt_by_is_mandatory(new_world, r):
    r.objects.append(r.object("as-set", "AS-OLD", mnt_by=None))
    world = new_world(r)
    world.refuses(r.aut_num("AS1", mnt_by=None), by=ROOT, because="mnt-by is")
    world.refuses(r.object("as-set", "AS-OLD"), by=B, because="did not sign")
    world.allows(r.object("as-set", "AS-OLD"), by=A)


def test_9_2_as_numbers_take_the_most_specific_as_block(world, r):
    block = r.object("as-block", "AS100 - AS199", mnt_lower="MAINT-B")
    world.refuses(block, by=A, because="as-block AS0 - AS4294967295")
    world.allows(block, by=ROOT)
    world.refuses(r.aut_num("AS150"), by=ROOT, because="as-block AS100 - AS199")
    world.allows(r.aut_num("AS150"), by=B)
    world.allows(r.aut_num("AS151", mnt_by="MAINT-C"), by=A)
    world.refuses(r.aut_num("AS200"), by=B, because="as-block AS0")
    world.allows(r.object("as-block", "AS100 - AS109"), by=B)
    world.refuses(r.object("as-block", "AS190 - AS209"), by=ROOT, because="overlaps part of")
    world.refuses(block, by=B, because="existing object's mnt-by")


def test_9_9_nothing_can_be_added_without_a_parent(new_world, live):
    world = new_world(live)
    for text in (live.aut_num(), live.inetnum("10.0.0.0/8"), live.route()):
        world.refuses(text, by=[A, ROOT], because="there is none")


@pytest.mark.parametrize(
    ("block", "inside"),
    [("10.1.0.0 - 10.1.2.255", "10.1.2.0/24"), ("2001:db8:1::/48", "2001:db8:1::/64")],
)
def test_9_3_addresses_take_the_most_specific_inetnum(world, r, block, inside):
    lent = r.inetnum(block, mnt_by="MAINT-B", mnt_lower="MAINT-C")
    world.refuses(lent, by=[B, ROOT], because="MAINT-A")
    world.allows(lent, by=A)
    world.refuses(r.inetnum(inside), by=A, because="MAINT-B")
    world.allows(r.inetnum(inside), by=C)


@pytest.mark.parametrize("prefix", ["10.1.0.0/16", "2001:db8:1::/48"])
def test_f_a_route_takes_its_origin_and_its_addresses(world, r, prefix):
    route = r.route(prefix, "AS64501", mnt_by="MAINT-C")
    world.refuses(route, by=[A, C], because="aut-num AS64501")
    world.refuses(route, by=[B, C], because="num")
    world.refuses(r.route(prefix, "AS64999"), by=[A, ROOT], because="it needs aut-num AS64999")
    verdict = world.allows(route, by=[A, B])
    assert [each["maintainer"] for each in verdict["changes"][0]["grants"]] == [
        "ALPHA::MAINT-B",
        "ALPHA::MAINT-A",
    ]
    world.refuses(deleted(route), by=[A, B], because="existing object's mnt-by")
    world.allows(deleted(route), by=C)


def test_f_routes_with_the_longest_match_come_before_any_inetnum(world, r):
    world.allows(r.route("10.0.0.0/12"), r.route("10.1.0.0/16", mnt_by="MAINT-B"), by=A)
    world.refuses(r.route("10.1.1.0/24"), by=A, because="route 10.1.0.0/16AS64500")
    world.allows(r.route("10.1.0.0/16", "AS64501", mnt_by="MAINT-C"), by=B)
    world.allows(r.route("10.1.1.0/24"), by=[A, C])  # one of the two is enough
    world.allows(r.route("10.1.2.0/24"), by=[A, B])


def test_f_the_inetnum_has_to_be_allocated(world, r):
    for number, status in enumerate(("RESERVED", None, "assigned pi")):
        world.allows(r.inetnum(f"10.{number}.0.0/16", status), by=A)
    world.refuses(r.route("10.0.0.0/16"), by=A, because="not allocated")
    world.refuses(r.route("10.1.1.0/24"), by=A, because="not allocated")
    world.allows(r.route("10.2.0.0/16"), by=A)


def test_9_1_mnt_routes_mnt_lower_and_mnt_by_add_up(world, r):
    ranges = "MAINT-C {10.1.0.0/16^17-20, 10.2.0.0/16, 2001:db8::/32^+}"
    aut_num = r.aut_num("AS64501", mnt_by="MAINT-B", mnt_routes=ranges, mnt_lower="MAINT-ALPHA")
    world.allows(aut_num, by=B)
    for prefix in ("10.1.0.0/16", "10.1.0.0/21", "10.2.0.0/17", "10.3.0.0/17"):
        world.refuses(r.route(prefix, "AS64501"), by=[A, C], because="aut-num AS64501")
    for prefix in ("10.1.0.0/20", "10.2.0.0/16", "2001:db8::/48"):
        world.allows(r.route(prefix, "AS64501"), by=[A, C])
    world.allows(r.route("10.4.0.0/16", "AS64501"), by=[A, ROOT])
    world.allows(r.route("10.5.0.0/16", "AS64501"), by=[A, B])
    world.refuses(aut_num, by=C, because="existing object's mnt-by")


def test_10_1_mnt_lower_covers_only_what_is_strictly_more_specific(world, r):
    world.allows(
        r.inetnum("10.1.0.0/16", mnt_lower="MAINT-B"),
        r.inetnum("10.2.0.0/16", mnt_routes="MAINT-B ANY"),
        by=A,
    )
    world.allows(r.route("10.3.0.0/16", mnt_lower="MAINT-B"), by=A)
    for prefix in ("10.1.0.0/16", "10.3.0.0/16"):
        world.refuses(r.route(prefix, "AS64501"), by=B, because="MAINT-A")
    for prefix in ("10.1.0.0/17", "10.3.0.0/17", "10.2.0.0/16"):
        world.allows(r.route(prefix, "AS64501"), by=B)
    world.refuses(r.inetnum("10.2.0.0/17"), by=B, because="MAINT-A")


def test_parents_are_found_with_the_earlier_changes_applied(world, r):
    aut_num, route = r.aut_num("AS7"), r.route("10.1.0.0/16", "AS7")
    world.refuses(route, aut_num, by=[ROOT, A], because="it needs aut-num AS7")
    world.refuses(aut_num, deleted(aut_num), route, by=[ROOT, A], because="it needs aut-num AS7")
    world.allows(aut_num, route, by=[ROOT, A])


def test_9_5_reclaim_and_no_reclaim(world, r):
    lender = r.inetnum("10.0.0.0/8", reclaim="10.0.0.0/9^+", no_reclaim="10.2.0.0/16^+")
    world.allows(lender, by=A)
    lent = {n: r.inetnum(f"10.{n}.0.0/16", mnt_by="MAINT-B", no_reclaim="ALL") for n in (1, 2, 200)}
    route = r.route("10.1.0.0/24", "AS64501", mnt_by="MAINT-B")
    world.allows(*lent.values(), route, by=[A, B])
    for exempt in (2, 200):
        world.refuses(deleted(lent[exempt]), by=A, because="MAINT-B")
    world.refuses(deleted(lent[1]), by=[C, ROOT], because="which reclaims it")
    world.allows(r.inetnum("10.1.0.0/16"), deleted(route), by=A)


def test_9_5_reclaim_in_routes_and_as_blocks(world, r):
    below = r.route("10.1.1.0/24", mnt_by="MAINT-B"), r.aut_num("AS150", mnt_by="MAINT-B")
    block = r.object("as-block", "AS100 - AS199", reclaim="AS140 - AS159")
    world.allows(
        r.route("10.1.0.0/16", reclaim="ALL"),
        block,
        *below,
        r.aut_num("AS160", mnt_by="MAINT-B"),
        by=[A, ROOT],
    )
    world.refuses(r.aut_num("AS160"), by=A, because="MAINT-B")
    world.allows(*map(deleted, below), by=A)


def test_9_5_a_reclaim_cannot_take_away_autonomy(world, r):
    world.allows(r.inetnum("10.1.0.0/16", mnt_by="MAINT-B, MAINT-C"), by=A)
    greedy = r.inetnum("10.0.0.0/8", reclaim="ALL")
    world.refuses(greedy, by=A, because="would newly reach ALPHA's inetnum 10.1.0.0")
    world.refuses(r.inetnum("10.0.0.0/15", reclaim="ALL"), by=A, because="would newly reach")
    world.allows(r.inetnum("10.0.0.0/8", reclaim="10.2.0.0/16^+"), by=A)  # overlaps nothing
    world.allows(r.inetnum("10.0.0.0/8", reclaim="ALL", no_reclaim="10.1.0.0/16^+"), by=A)
    world.refuses(greedy, by=[A, B], because="MAINT-C")  # B is not its only maintainer
    world.refuses(r.inetnum("10.0.0.0/8"), by=[A, B], because="would no longer protect")
    world.allows(r.inetnum("10.0.0.0/8"), by=[A, B, C])
    world.allows(greedy, by=[A, B])
    world.allows(r.inetnum("10.0.0.0/15", reclaim="ALL"), by=A)  # under a reclaim of its own


def test_f_a_new_route_with_reclaim(world, r):
    world.allows(r.route("10.1.1.0/24", mnt_by="MAINT-B"), by=A)
    covering = r.route("10.1.0.0/16", reclaim="ALL")
    world.refuses(covering, by=A, because="would newly reach")
    world.allows(covering, by=[A, B])


def test_9_7_hierarchical_names(world, r):
    world.allows(r.object("as-set", "AS-FLAT", mnt_by="MAINT-C"), by=C)
    customers = r.object("as-set", "AS64501:AS-CUSTOMERS", mnt_lower="MAINT-C")
    world.refuses(customers, by=A, because="aut-num AS64501")
    world.allows(customers, by=B)
    nested = r.object("as-set", "AS64501:AS-CUSTOMERS:AS64500")
    world.refuses(nested, by=B, because="as-set AS64501:AS-CUSTOMERS")
    world.allows(nested, by=C)
    world.refuses(r.object("route-set", "RS-NONE:RS-X"), by=A, because="it needs route-set RS-NONE")
    world.refuses(r.object("as-set", "AS7:AS-X"), by=[A, ROOT], because="it needs aut-num AS7")


def test_10_1_referral_by(new_world, r):
    r.objects.append(r.mntner("OLD", A.name, referral_by=None))
    world = new_world(r)
    child = r.mntner("CHILD", A.name, referral_by="PARENT")
    parent = r.mntner("PARENT", A.name, referral_by="MAINT-B")
    world.refuses(parent, by=A, because="referral-by of PARENT")
    world.allows(parent, child, by=[A, B])
    world.refuses(
        r.mntner("CHILD", A.name, referral_by="MAINT-A"), by=A, because="never be changed"
    )
    world.refuses(deleted(parent), by=A, because="referred to by ALPHA's mntner CHILD")
    world.allows(deleted(parent), deleted(child), by=A)
    adopted = r.mntner("OLD", A.name, referral_by="MAINT-B")
    world.refuses(adopted, by=A, because="the new referral-by")
    world.allows(adopted, by=[A, B])


def test_10_1_auth_override(world, r):
    start = datetime.now(UTC)

    def maintainer(override_day=None, auth=B):
        date = override_day and f"{start + timedelta(days=override_day):%Y%m%d}"
        return r.mntner("MAINT-B", auth.name, auth_override=date)

    def on_day(day):
        r.time = start + timedelta(days=day)
        return freeze_time(r.time)

    world.allows(r.object("as-set", "AS-ALIVE", mnt_by="MAINT-B"), by=B)
    with on_day(59):
        world.refuses(maintainer(200), by=ROOT, because="60 days of inactivity")
    with on_day(61):
        world.refuses(maintainer(120), by=ROOT, because="at least 60 days ahead")
        world.refuses(maintainer(121), by=A, because="by auth-override")
        world.refuses(maintainer(121, auth=C), by=ROOT, because="existing object's mnt-by")
        world.allows(maintainer(121), by=ROOT)
        world.allows(maintainer(), by=ROOT)
        world.allows(maintainer(121), by=ROOT)
    with on_day(120):
        world.refuses(maintainer(auth=C), by=ROOT, because="existing object's mnt-by")
    with on_day(121):
        world.allows(maintainer(auth=C), by=ROOT)
        world.allows(deleted(r.object("as-set", "AS-ALIVE")), by=C)


def test_10_1_auth_through_roles_and_persons_with_a_loop(new_world, r):
    def contact(class_name, handle, *auth):
        usual = {"address": "Somewhere", "phone": "+1 555 0100", "e_mail": "noc@example.net"}
        return r.object(class_name, "Operations", nic_hdl=handle, auth=list(auth), **usual)

    r.objects += [
        r.mntner("TEAM", "role R1"),
        contact("role", "R1", "role R2", "person NOBODY"),
        contact("role", "R2", "role R1", "person P1"),
        contact("person", "P1", "role R2", C.name),
    ]
    world, theirs = new_world(r, private_classes=[]), r.object("as-set", "AS-TEAM", mnt_by="TEAM")
    world.refuses(theirs, by=B, because="did not sign")
    world.allows(theirs, by=C)
    assert "R1 is private" in new_world(r).origin.decide(r.submitted(theirs, by=C)).reason


@pytest.mark.parametrize("integrity", ["legacy", "no-auth", "auth-failed"])
def test_rfc_2769_5_3_a_proper_addition_overwrites_a_doubtful_object(new_world, r, integrity):
    r.objects += [
        r.route(f"10.{n}.0.0/16", mnt_by="MAINT-B", integrity=integrity) for n in (1, 2, 3)
    ]
    r.objects.append(r.route("10.4.0.0/16", mnt_by="MAINT-B"))
    world = new_world(r)
    world.refuses(r.route("10.4.0.0/16"), by=A, because="MAINT-B")
    world.refuses(r.route("10.1.0.0/16", mnt_by="MAINT-C"), by=C, because="aut-num AS64500")
    assert (
        world.allows(r.route("10.1.0.0/16"), deleted(r.route("10.2.0.0/16")), by=A)["integrity"]
        == "authorized"
    )
    assert world.allows(r.route("10.3.0.0/16", mnt_by="MAINT-B"), by=B)["integrity"] == "no-auth"
    assert world.allows(r.route("10.3.1.0/24", "AS64501"), by=B)["integrity"] == "no-auth"


def test_only_the_repository_says_where_its_root_is(world, r):
    pointer = r.objects[2].replace("ALPHA\n", "ROOT\n", 1).replace("MAINT-ALPHA", "MAINT-A")
    world.refuses(pointer, by=A, because="repository ALPHA")
    world.allows(pointer, by=ROOT)


def test_appendix_b(new_world, live):
    r = live.allocate_everything(mnt_lower="SOME-REGISTRY")
    world = new_world(r)
    registry, wizards, mortals, isp, ebg = map(
        key, ("registry", "wizards", "mortals", "isp", "ebg")
    )
    for name, signer in (("WIZARDS", wizards), ("SOME-REGISTRY", registry), ("ISP", isp)):
        world.allows(*r.maintainer(name, signer), by=ROOT)
    world.allows(*r.maintainer("EBG-COM", ebg, referral_by="ISP"), by=isp)
    less_able = r.mntner("MORTALS", mortals.name, mnt_by="WIZARDS", referral_by="WIZARDS")
    world.allows(less_able, r.key_cert(mortals, "WIZARDS"), by=wizards)
    world.refuses(less_able, by=mortals, because="WIZARDS")

    world.allows(
        r.object("as-block", "AS65500-AS65510", mnt_by="SOME-REGISTRY", mnt_lower="WIZARDS"),
        by=registry,
    )
    world.allows(r.aut_num("AS65501", mnt_by="WIZARDS", mnt_lower="MORTALS"), by=wizards)
    world.allows(
        r.inetnum(
            "192.168.144.0-192.168.151.255", mnt_by="SOME-REGISTRY", mnt_lower="ISP", reclaim="ALL"
        ),
        by=registry,
    )
    world.allows(
        r.inetnum(
            "192.168.144.0-192.168.147.255",
            mnt_by="ISP",
            mnt_lower="EBG-COM",
            reclaim="192.168.146/23+",
        ),
        by=isp,
    )

    def route(third):
        return r.route(f"192.168.{third}.0/24", "AS65501", mnt_by="EBG-COM")

    world.refuses(route(144), by=ebg, because="aut-num AS65501")
    world.allows(route(146), by=[ebg, mortals])
    world.allows(
        r.aut_num(
            "AS65501", mnt_by="WIZARDS", mnt_lower="MORTALS", mnt_routes="EBG-COM {192.168.144/23}"
        ),
        by=wizards,
    )
    world.allows(route(144), by=ebg)
    world.refuses(route(147), by=ebg, because="aut-num AS65501")
    world.refuses(deleted(route(144)), by=isp, because="EBG-COM")
    world.allows(deleted(route(146)), by=isp)
    world.allows(deleted(route(144)), by=registry)

    # The RFC's set names lack the RS- that RFC 2622 asks for.
    world.allows(
        r.object("route-set", "AS65501:RS-Customers", mnt_by="WIZARDS", mnt_lower="MORTALS"),
        by=wizards,
    )
    nested = r.object(
        "route-set", "AS65501:RS-Customers:RS-EBG-COM", mnt_by="MORTALS", mnt_lower="EBG-COM"
    )
    world.refuses(nested, by=ebg, because="MORTALS")
    world.allows(nested, by=mortals)

    r.time += timedelta(days=61)
    due = f"{r.time + timedelta(days=60):%Y%m%d}"
    with freeze_time(r.time):
        world.allows(r.mntner("EBG-COM", ebg.name, referral_by="ISP", auth_override=due), by=isp)
    r.time += timedelta(days=60)
    with freeze_time(r.time):
        world.allows(r.mntner("EBG-COM", isp.name, referral_by="ISP"), by=isp)
