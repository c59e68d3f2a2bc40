"""A repository tries to change what its maintainers did not sign, with all that it alone writes."""

from datetime import UTC, datetime, timedelta

import pytest
from freezegun import freeze_time

from tests.support.delegations import three_repositories
from tests.support.keys import key
from tests.support.registry import HASH, Repository, heartbeat, lately
from tests.support.site import toml
from tests.support.verdicts import alarms, fails, passes

A, B, C = key("a"), key("b"), key("c")
DAY = timedelta(days=1)
DELETE = "delete: gone\n"


def from_our_snapshot(new_site, site, folder):
    site.ok("snapshot", "export", folder)
    second = new_site(*site.repositories, **site.source)
    second.ok("snapshot", "import", folder, "--unsigned")
    return second


@pytest.mark.parametrize("owner", ["MAINT-A", "RIR::MAINT-A", "MAINT-A, RIR::MAINT-B"])
def test_a_dependency_that_we_cannot_see_is_nobodys_consent(new_mirror, owner):
    root, rir, isp = three_repositories()
    isp.objects.append(route := isp.route("10.1.0.0/24", mnt_by=owner))
    mirror, unseen = new_mirror(isp, root, rir), [("IANA", 9), ("RIR", 9)]
    for attempt in (route + DELETE, route + "descr: theirs\n"):
        fails(mirror, isp.transaction(attempt, by=isp.key, depends=unseen), "did not sign")
    assert mirror.show("route", "10.1.0.0/24AS64500", source="ISP") == route
    assert passes(mirror, isp.transaction(route + DELETE, depends=unseen))["integrity"] == "no-auth"


def test_an_addition_that_we_cannot_check_brings_no_power_over_others(new_mirror):
    root, rir, isp = three_repositories()
    isp.objects += [isp.route("10.1.0.0/24"), isp.route("10.1.1.0/24", integrity="legacy")]
    mirror, unseen = new_mirror(isp, root, rir), [("IANA", 9), ("RIR", 9)]

    def attempt(*objects):
        return isp.transaction(*objects, by=isp.key, depends=unseen)

    cover = isp.route("10.1.0.0/17", mnt_by=isp.root)
    fails(mirror, attempt(cover + "reclaim: ALL\n"), "would newly reach")
    passes(mirror, attempt(cover))
    fails(mirror, attempt(isp.route("10.1.1.0/24", mnt_by=isp.root)), "did not sign")


@pytest.mark.parametrize("claim", ["no-auth", "legacy", "auth-failed"])
def test_a_claimed_integrity_opens_nothing_to_overwriting(
    new_mirror, new_site, registry, tmp_path, claim
):
    mirror = new_mirror(registry)
    edits = registry.mntner("MAINT-A", A.name, descr="Edited"), registry.inetnum("10.0.0.0/8")
    assert passes(mirror, registry.transaction(*edits, integrity=claim))["integrity"] == claim
    second = from_our_snapshot(new_site, mirror, tmp_path / "export")
    for theirs in (
        registry.mntner("MAINT-A", registry.key.name),
        registry.inetnum("10.0.0.0/8", mnt_by=registry.root),
    ):
        text = registry.transaction(theirs, by=registry.key)
        for site in (mirror, second):
            fails(site, text, "existing object's mnt-by")


def test_what_has_nothing_above_it_is_never_overwritten(new_mirror, registry):
    flat = [
        registry.mntner("OLD", A.name, integrity="legacy"),
        registry.key_cert(key("old"), "MAINT-A") + "integrity: legacy\n",
        registry.object("as-set", "AS-OLD", integrity="legacy"),
    ]
    registry.objects += flat
    mirror = new_mirror(registry)
    for text in flat:
        theirs = text.replace("mnt-by: ", f"mnt-by: {registry.root}\nremarks: ")
        fails(mirror, registry.transaction(theirs, by=registry.key), "existing object's mnt-by")


def takeover_by_override(registry, start):
    """Set auth-override on MAINT-A on the 61st day, and use it on the 125th."""
    due = f"{start + 124 * DAY:%Y%m%d}"
    for day, auth in ((61, A), (125, registry.key)):
        registry.time = start + day * DAY
        maintainer = registry.mntner("MAINT-A", auth.name, auth_override=due)
        yield registry.transaction(maintainer, by=registry.key)


def test_a_label_from_the_future_is_held_until_then(new_mirror, registry):
    mirror, start = new_mirror(registry), registry.time
    mirror.deliver(*takeover_by_override(registry, start))
    assert (mirror.counts(), alarms(mirror)) == ((10, 2, 0), ["future"])
    assert "ahead of our clock" in mirror.explain(11)["reason"]
    with freeze_time(start + 61 * DAY):
        mirror.deliver()
        assert mirror.counts() == (11, 1, 0)


def test_skipping_such_a_label_does_not_hold_up_the_rest(new_mirror, registry):
    mirror = new_mirror(registry)
    mirror.deliver(registry.transaction(registry.aut_num(), at=registry.time + 999 * DAY))
    mirror.ok("skip", "ALPHA")
    passes(mirror, registry.transaction(registry.aut_num(descr="In time")))
    mirror.ok("audit")


def test_days_that_pass_in_a_second_raise_an_alarm(new_mirror, registry):
    registry.founded = lately() - 125 * DAY
    mirror = new_mirror(registry)
    mirror.deliver(*takeover_by_override(registry, registry.founded))
    assert (mirror.counts(), alarms(mirror)) == ((12, 0, 0), ["override"])


def test_time_that_stands_still_raises_an_alarm_until_it_catches_up(site, alpha):
    now = datetime.now(UTC)
    site.deliver(*alpha.routes(2))
    assert alarms(site) == []  # it may be a backlog
    with freeze_time(now + timedelta(minutes=1)):
        site.deliver(*alpha.routes(1))
        assert alarms(site) == ["lagging"]
        alpha.time = now
        site.deliver(*alpha.routes(1))
        assert alarms(site) == []


def test_a_label_from_before_a_heartbeat_raises_an_alarm(site, alpha):
    peer = site.start().connect()
    peer.send(heartbeat("ALPHA", 10, datetime.now(UTC)))
    peer.sync()
    site.deliver(*alpha.routes(1))
    assert alarms(site) == ["backdated"]


def test_an_old_label_does_not_revive_the_repositorys_expired_key(new_site, keyring):
    signer = keyring.generate("old", expire="1y", at="20200101T000000")
    start = datetime(2020, 6, 1, tzinfo=UTC)
    alpha = Repository(signer=signer.using(at="20200601T000000"), time=start)
    site = new_site(alpha)
    (site.folder / "ALPHA.asc").write_text(signer.armor + key("next").armor)
    site.bootstrap().deliver(alpha.issue("", signer=key("next"), at=start + 400 * DAY))
    site.deliver(alpha.issue(""))
    assert (site.counts(), site.status()["dropped"]) == ((11, 0, 0), 1)


@pytest.fixture
def withdrawn(new_mirror):
    """RIR takes 10.1.0.0/16 back from ISP on the second day. Yields what ISP claims with."""
    root, rir, isp = everyone = three_repositories()
    for repository in everyone:
        repository.time = repository.founded = lately() - 3 * DAY
    mirror = new_mirror(isp, root, rir)
    rir.time += DAY
    taken_back = rir.inetnum("10.1.0.0/16", mnt_by=rir.root)
    passes(mirror, rir.transaction(taken_back, by=rir.key, depends=[("IANA", 10)]))

    def claim(number, **options):
        depends = [("IANA", 10), ("RIR", number)]
        return isp.transaction(isp.inetnum("10.1.1.0/24"), depends=depends, **options)

    return mirror, isp, claim


def test_a_label_from_before_a_withdrawal_raises_an_alarm(withdrawn):
    mirror, _, claim = withdrawn
    passes(mirror, claim(10))
    assert alarms(mirror, "ISP") == ["stale-dependency"]


def test_neither_time_nor_a_dependency_goes_back(withdrawn, new_site, tmp_path):
    mirror, isp, claim = withdrawn
    early = isp.time
    isp.time += 2 * DAY
    passes(mirror, isp.transaction(isp.object("as-set", "AS-LATER")))
    fails(mirror, claim(10, at=early), "IANA expires in 4:00:00")
    fails(mirror, claim(11), "it belongs in RIR")
    second = from_our_snapshot(new_site, mirror, tmp_path / "export")
    mirror.ok("prune", "ISP", "--keep-days", 0)
    text = claim(10)
    for site in (mirror, second):
        fails(site, text, "its dependency goes back to RIR 10")


def test_the_root_pointer_counts_as_it_stood_and_a_change_raises_an_alarm(new_mirror):
    root, rir, isp = three_repositories()
    pointer = isp.objects[-1]
    isp.objects.append(isp.inetnum("0.0.0.0/0", mnt_by=isp.root))
    mirror, claim = new_mirror(isp, root, rir), isp.inetnum("10.2.0.0/24", mnt_by=isp.root)
    around = isp.transaction(pointer + DELETE, claim, pointer, by=isp.key)
    fails(mirror, around, "which no auth-dependency names")
    assert alarms(mirror, "ISP") == []
    passes(mirror, isp.transaction(pointer + DELETE, by=isp.key))
    assert alarms(mirror, "ISP") == ["root"]


def test_naming_an_accomplice_gives_it_no_say(new_mirror, live):
    live.objects += [live.inetnum("10.0.0.0/8"), live.aut_num(), route := live.route("11.0.0.0/8")]
    accomplice = Repository("BETA", time=lately()).allocate_everything(reclaim="ALL")
    accomplice.objects.append(accomplice.aut_num(mnt_by=accomplice.root))
    mirror = new_mirror(live, accomplice)
    for text in (route + DELETE, live.inetnum("10.0.0.0/8") + DELETE, live.route("10.0.0.0/9")):
        fails(mirror, live.transaction(text, by=accomplice.key, depends=[("BETA", 10)]), "MAINT-A")


def test_an_old_signature_counts_nowhere_and_a_recent_one_once(
    new_mirror, new_site, registry, tmp_path
):
    registry.time = registry.founded = lately() - 400 * DAY
    mirror = new_mirror(registry)
    carried, kept_back = (registry.submitted(registry.aut_num(descr=n)) for n in "12")
    passes(mirror, registry.issue(carried))
    registry.time = lately() + DAY / 12
    too_early = registry.submitted(registry.aut_num(descr="3"))
    registry.time = lately() - DAY
    recent = registry.submitted(registry.aut_num(descr="4"))
    passes(mirror, registry.issue(recent))
    fails(mirror, registry.issue(too_early), "more than an hour after")
    second = from_our_snapshot(new_site, mirror, tmp_path / "export")

    with freeze_time(registry.time + 2 * DAY):
        for submitted, because, at in (
            (carried, "", registry.founded),
            (kept_back, "more than 7 days before", registry.founded),
            (recent, "replays the submitted text of ALPHA 12", None),
            (too_early, "replays the submitted text of ALPHA 13", registry.time + DAY * 1.1),
        ):
            text = registry.issue(submitted, at=at)
            for site in (mirror, second):
                fails(site, text, because)
    assert second.show("aut-num", "AS64500") == registry.aut_num(descr="4")


def test_a_snapshot_of_ours_knows_who_has_been_active(new_mirror, new_site, registry, tmp_path):
    mirror = new_mirror(registry)
    passes(mirror, registry.transaction(registry.aut_num(descr="Alive")))
    second = from_our_snapshot(new_site, mirror, tmp_path / "export")
    overridden = registry.mntner("MAINT-A", A.name, auth_override="20990101")
    fails(second, registry.transaction(overridden, by=registry.key), "60 days of inactivity")


@pytest.mark.parametrize("rule_set", ["rfc2725", "mnt-by"])
@pytest.mark.parametrize("private", [["role"], []])
@pytest.mark.parametrize("dangling", ["role", "key-cert", "mntner"])
def test_a_name_that_dangles_is_not_the_repositorys_to_fill(
    new_mirror, registry, rule_set, private, dangling
):
    own, thief = registry.key, key("thief")
    role = registry.object("role", "X", nic_hdl="X1", auth=own.name, mnt_by=registry.root)
    owner, name = {
        "role": ("TEAM", role),
        "key-cert": ("TEAM", registry.key_cert(thief, registry.root)),
        "mntner": ("MAINT-A, GONE", registry.mntner("GONE", own.name)),
    }[dangling]
    theirs = registry.object("as-set", "AS-THEIRS", mnt_by=owner)
    registry.objects += [registry.mntner("TEAM", [A.name, "role X1", thief.name]), theirs]
    mirror = new_mirror(registry, authorization=rule_set, private_classes=private)
    change = theirs + "members: AS666\n"
    for objects in ([name, change], [name, change, name + DELETE], [name], [change]):
        mirror.deliver(registry.transaction(*objects, by=[own, thief]))
    assert mirror.show("as-set", "AS-THEIRS") == theirs


def test_a_key_without_mnt_by_is_not_anyones_to_swap(new_mirror, registry):
    registry.objects += [registry.key_cert(key("x"), None), registry.mntner("X", key("x").name)]
    mirror, swapped = new_mirror(registry), registry.key_cert(C, "MAINT-C", name=key("x").name)
    fails(mirror, registry.transaction(swapped, by=C), "mntner X already refers")
    fails(mirror, registry.transaction(swapped + DELETE, swapped, by=C), "")
    assert C.armor.split("\n")[4] not in mirror.show("key-cert", key("x").name)


def test_a_set_of_another_class_takes_no_sets_place(new_mirror, registry):
    registry.objects.append(registry.object("route-set", "RS-C", members="192.0.2.0/24"))
    mirror = new_mirror(registry)
    rival = registry.object("as-set", "RS-C", members="AS64500", mnt_by=registry.root)
    fails(mirror, registry.transaction(rival, by=registry.key), "begin with AS-")


def test_nor_does_it_in_a_registry_that_lets_it_in(new_site, alpha):
    site = new_site(tables=toml("[sources.TEST]", {}))
    site.load(
        alpha.object("route-set", "RS-C", members="192.0.2.0/24", source="TEST"),
        alpha.object("as-set", "RS-C", members="AS666", source="TEST"),
    )
    assert site.ok("expand", "RS-C").split() == ["192.0.2.0/24"]


@pytest.mark.parametrize("change", [DELETE, "descr: Meant for another\n"])
def test_a_signature_for_one_repository_counts_in_no_other(new_mirror, registry, change):
    mirror = new_mirror(registry)
    sourceless = registry.route("10.0.0.0/16", source=None) + change
    fails(mirror, registry.transaction(sourceless), "names no source")


@pytest.mark.parametrize("secret", [f"MD5-PW {HASH}", "SSO noc@example.net", "X509 secret"])
def test_a_masked_auth_line_matches_nothing(new_mirror, new_site, registry, tmp_path, secret):
    registry.objects.append(registry.mntner("QUIET", [A.name, secret]))
    mirror = new_mirror(registry)
    second = from_our_snapshot(new_site, mirror, tmp_path / "export")
    for instead in (registry.key.name, "MD5-PW $1$thief$" + "x" * 22, secret):
        swapped = registry.mntner("QUIET", [A.name, instead], auth_override="20990101")
        text = registry.transaction(swapped, by=registry.key)
        for site in (mirror, second):
            fails(site, text, "QUIET")


def test_what_is_marked_paves_no_way(new_mirror, registry):
    registry.objects.append(theirs := registry.object("as-set", "AS-THEIRS"))
    mirror, own = new_mirror(registry, on_failure="mark"), registry.key
    mirror.deliver(registry.transaction(theirs + DELETE, by=own))
    assert mirror.show("as-set", "AS-THEIRS") is None
    mirror.ok("prune", "--keep-days", 0)
    ours = registry.object("as-set", "AS-THEIRS", mnt_by=registry.root)
    assert mirror.verdict(registry.transaction(ours, by=own))["integrity"] == "auth-failed"
    mirror.configure(on_failure="reject")
    assert passes(mirror, registry.transaction(theirs))["integrity"] == "authorized"
    assert mirror.status()["objects"] == len(registry.objects)
    mirror.ok("audit")
