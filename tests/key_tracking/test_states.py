"""RFC 5011's state table and scenarios, under a frozen clock and with a restart after each step."""

from datetime import UTC, datetime, timedelta
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irrmirror.trust.anchors import Anchor, Basis, Policy, State, TrustPoint
from irrmirror.trust.certificates import read_certificate
from tests.support.anchors import Rolling
from tests.support.keys import key
from tests.support.registry import Repository, frame

V, P, M, R = "Valid", "AddPend", "Missing", "Revoked"


def test_one_key_through_every_cell_of_the_table(rolling):
    assert rolling.publish("AB") == {"A": V, "B": P}  # NewKey
    assert rolling.publish("A") == {"A": V}  # KeyRem
    rolling.wait(days=20)
    assert rolling.publish("AB")["B"] == P
    rolling.wait(days=29, hours=23)
    assert rolling.publish()["B"] == P  # its time began afresh
    assert "1h 0m" in rolling.site.ok("keys", "list")
    rolling.wait(hours=1)
    assert rolling.states["B"] == P  # time alone is not enough
    assert rolling.publish()["B"] == V  # AddTime
    assert rolling.publish("A")["B"] == M  # KeyRem
    assert rolling.accepts("B")
    assert rolling.publish("AB")["B"] == V  # KeyPres
    assert rolling.publish("AB", revoked="B")["B"] == R  # RevBit
    rolling.wait(days=90)
    assert rolling.publish("AB")["B"] == R  # listed, and without its revocation
    assert rolling.publish("A")["B"] == R
    rolling.wait(days=29)
    assert rolling.publish()["B"] == R
    rolling.wait(days=1)
    assert rolling.states["B"] == "Removed"  # RemTime
    assert rolling.publish("AB")["B"] == "Removed"
    assert not rolling.accepts("B")
    assert rolling.site.counts()[2] == 0
    assert "no fault" in rolling.site.ok("audit")


def test_a_missing_key_can_be_revoked(rolling):
    assert rolling.standing_by().publish("A")["B"] == M
    assert rolling.publish("A", revoked="B")["B"] == R


A, B = (read_certificate(key(name).armor.encode()) for name in "ab")
NOW, HOLD = datetime(2026, 1, 1, tzinfo=UTC), timedelta(days=30)
EVENTS = {
    "listed": lambda point: point.observe([A, B], A.fingerprint, A.fingerprint),
    "unlisted": lambda point: point.observe([A], A.fingerprint, A.fingerprint),
    "revoked": lambda point: point.revoke(B, 0),
    "idle": TrustPoint.let_time_pass,
}
# Every move that there is; the last word says whether the hold-down has to be over.
MOVES = {
    ("Start", "listed"): (P, False),
    (P, "unlisted"): ("Start", False),
    (P, "listed"): (V, True),
    (V, "unlisted"): (M, False),
    (M, "listed"): (V, False),
    (R, "idle"): ("Removed", True),
} | {(state, "revoked"): (R, False) for state in ("Start", P, V, M)}


def trust_point(*anchors):
    valid = Anchor(A, State.VALID, Basis.SETTINGS, NOW)
    return TrustPoint(
        {e.fingerprint: e for e in (valid, *anchors)}, Policy(HOLD, HOLD, True, True), NOW
    )


def test_the_empty_cells_are_empty():
    for state, event, is_due in product(State, EVENTS, (False, True)):
        since = NOW - HOLD + timedelta(seconds=not is_due)
        point = trust_point(Anchor(B, state, Basis.REPOSITORY, since, absent_since=since))
        EVENTS[event](point)
        moved, needs_time = MOVES.get((state, event), (state, False))
        expected = moved if is_due or not needs_time else state
        assert point.anchors[B.fingerprint].state == expected, (state, event, is_due)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*EVENTS, 1, 10, 29]), max_size=25))
def test_no_history_shortens_a_hold_down_or_undoes_a_revocation(history):
    point, listed_since, is_revoked, was_trusted = trust_point(), None, False, False
    for step in history:
        if isinstance(step, int):
            point.now += timedelta(days=step)
        else:
            EVENTS[step](point)
        is_revoked |= step == "revoked"
        listed_since = {"listed": listed_since or point.now, "unlisted": None}.get(
            step, listed_since
        )
        is_trusted = point.signs(B.fingerprint, 1)
        due = step == "listed" and point.now - listed_since >= HOLD
        assert is_trusted == (not is_revoked and (was_trusted or due))
        was_trusted = is_trusted


def test_6_1_adding_five_anchors(rolling):
    rolling.standing_by("ABCDEF")
    assert all(map(rolling.accepts, "ABCDEF"))


@pytest.mark.parametrize("signer", "AB")
def test_6_2_deleting_an_anchor(rolling, signer):
    assert rolling.standing_by().publish("AB", revoked="A", by=signer) == {"A": R, "B": V}
    assert not rolling.accepts("A")
    assert rolling.accepts("B")
    assert rolling.site.status()["dropped"] == 1


@pytest.mark.parametrize(("goes", "stays"), ["AB", "BA"], ids=["6_3_and_6_4", "6_5"])
def test_rolling_over_or_replacing_a_compromised_key(rolling, goes, stays):
    rolling.standing_by()
    assert rolling.publish("ABC", revoked=goes, by=stays) == {goes: R, stays: V, "C": P}
    rolling.wait(days=30)
    assert rolling.publish(by=stays)["C"] == V
    assert "no fault" in rolling.site.ok("audit")  # each with the key of its time


def test_6_6_a_deleted_trust_point_falls_to_its_superior(new_rolling):
    root = Repository("IANA", 5)
    rolling = new_rolling(root, node={"root": "IANA"}).standing_by()

    def root_lists(letters):
        objects = (
            each.replace("source:         ALPHA", "source: IANA")
            for each in rolling.objects(letters)
        )
        return rolling.deliver(root.transaction(*objects))

    assert root_lists("ABC") == {"A": V, "B": V}
    assert rolling.publish("ABCD", revoked="AB") == {"A": R, "B": R, "C": V}
    assert rolling.accepts("C")
    rolling.wait(days=31)
    assert "D" not in rolling.publish(by="C")  # it takes the root's word now
    assert root_lists("AD") == {"A": R, "B": R, "D": V}
    assert (rolling.accepts("A"), rolling.accepts("C"), rolling.accepts("D")) == (
        False,
        False,
        True,
    )


def test_with_every_key_revoked_the_source_stops(rolling, tmp_path):
    assert rolling.publish("AB", revoked="A") == {"A": R}
    assert not rolling.accepts("A")
    assert not rolling.accepts("B")
    status = rolling.site.status()
    assert status["state"] == "needs-key"
    assert "keys trust ALPHA FILE" in status["notices"][0]
    (tmp_path / "b.asc").write_text(rolling.key("B").armor)
    rolling.site.ok("keys", "trust", "ALPHA", tmp_path / "b.asc")
    assert rolling.accepts("B")


def test_nothing_revives_a_revoked_key(rolling, tmp_path):
    site, alpha = rolling.standing_by().site, rolling.repository
    site.ok("backup", tmp_path / "before")
    rolling.publish("AB", revoked="A", by="B")
    assert "is revoked" in site.run("keys", "trust", "ALPHA", site.folder / "ALPHA.asc").err
    later = alpha.write_snapshot(tmp_path / "later", sequence=99)
    assert "bad signature" in site.run("snapshot", "import", later, "--replace").err
    for keys in ([], ["ALPHA.asc"]):
        site.configure(keys=keys)
        site.ok("keys", "list")
    site.ok("source", "remove", "ALPHA", "--purge")
    site.configure()
    site.ok("restore", tmp_path / "before", "--replace")
    alpha.key = rolling.key("B")
    site.ok("snapshot", "import", alpha.write_snapshot(tmp_path / "by-b", sequence=50))
    alpha.key = key("alpha")
    assert rolling.states["A"] == R
    assert not rolling.accepts("A")


def test_a_snapshot_validates_the_list_only_if_it_is_new(rolling, tmp_path):
    alpha = rolling.repository
    alpha.objects += rolling.objects("AB")
    rolling.site.ok("snapshot", "import", alpha.write_snapshot(tmp_path / "1", sequence=20))
    rolling.wait(days=31)
    rolling.site.ok("snapshot", "import", tmp_path / "1", "--replace")
    assert rolling.states["B"] == P
    alpha.objects += rolling.objects("AB")
    rolling.site.ok("snapshot", "import", alpha.write_snapshot(tmp_path / "2", sequence=30))
    assert rolling.states["B"] == V
    alpha.objects += rolling.objects("B", revoked="A")
    rolling.site.ok("snapshot", "import", alpha.write_snapshot(tmp_path / "3", sequence=40))
    assert rolling.states == {"A": R, "B": V}


def test_what_a_pending_key_signs_is_held_and_gives_way(rolling):
    site = rolling.site
    rolling.publish("AB")
    rolling.deliver(rolling.text(by="B"), rolling.text(by="B"))
    status = site.status()
    assert (status["sequence"], status["held"], status["state"]) == (11, 2, "needs-key")
    assert f"keys trust ALPHA {rolling.key('B').fingerprint}" in status["notices"][0]
    assert "not trusted yet" in site.explain(12)["reason"]
    rolling.publish(sequence=12)
    assert (site.counts(), site.status()["forks"]) == ((12, 1, 0), 0)
    assert "which is at 13" in site.ok("keys", "trust", "alpha", rolling.key("B").fingerprint)


def test_a_pending_key_does_not_keep_us_from_asking_for_the_real_one(new_site, alpha):
    alpha.objects[1:3] = [each.replace("MAINT-ALPHA", "MAINT-A") for each in alpha.objects[1:3]]
    rolling = Rolling(new_site(alpha).bootstrap(), alpha, None)
    rolling.deliver(rolling.text("AB"), rolling.text(by="B"))
    peer = rolling.site.start().connect()
    assert peer.requests[0]["sequence-begin"] == "11"  # the last that it has
    peer.send(frame(rolling.text(sequence=12)))
    rolling.site.reach(12)


@pytest.mark.parametrize("arrival", ["in turn", "as a fork", "early", "unauthorized"])
def test_a_thief_with_one_key_gets_none_of_their_own_trusted(rolling, arrival):
    site, alpha = rolling.standing_by().site, rolling.repository
    assert rolling.publish("BC", by="B") == {"A": M, "B": V, "C": P}
    rolling.deliver(rolling.text(by="B", sequence=10**6), rolling.text(by="C", sequence=10**7))
    rolling.wait(days=29)
    assert rolling.publish(by="B")["C"] == P
    number = alpha.sequence + {"as a fork": 0, "early": 2}.get(arrival, 1)
    text = alpha.transaction(
        *rolling.objects("AB", revoked="B"),
        by=key("b" if arrival == "unauthorized" else "a"),
        sequence=number,
    )
    assert rolling.deliver(text)["B"] == R
    assert site.status()["held"] == (arrival == "early")
    assert site.status()["lag"] == (2 if arrival == "early" else 0)
    rolling.wait(days=2)
    assert rolling.accepts("B") == (arrival == "early")  # a number from before its revocation
    assert rolling.states.get("C") in (None, P)
    assert not rolling.accepts("B")
    assert not rolling.accepts("C")


def test_a_thief_cannot_revoke_or_cripple_the_other_key(rolling):
    alpha, victim = rolling.standing_by().repository, rolling.key("A")
    for forged in (victim.revoked(by=rolling.key("B")), victim.revoked(damaged=True)):
        rolling.deliver(
            alpha.transaction(alpha.key_cert(forged, "MAINT-A"), signer=rolling.key("B"))
        )
        assert rolling.states["A"] == V
    assert rolling.accepts("A")
    assert rolling.accepts("A")  # also once it has signed that list itself


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]])
@pytest.mark.parametrize("together", [True, False])
def test_a_roll_over_arrives_in_any_order(rolling, order, together):
    rolling.publish("AB")
    rolling.wait(days=31)
    texts = [rolling.text(), rolling.text(), rolling.text("AB", "A", by="B"), rolling.text(by="B")]
    shuffled = [texts[each] for each in order]
    for batch in [shuffled] if together else ([each] for each in shuffled):
        rolling.site.deliver(*batch)
    assert rolling.site.counts() == (15, 0, 0)
    assert rolling.states == {"A": R, "B": V}


def test_updates_can_be_switched_off_but_revocations_count(new_rolling):
    rolling = new_rolling(key_updates=False)
    rolling.publish("AB")
    rolling.wait(days=60)
    assert rolling.publish() == {"A": V}
    assert rolling.publish("AB", revoked="A") == {"A": R}


def test_distrust_holds_against_the_settings_and_the_repository(rolling):
    site = rolling.standing_by().site
    rolling.publish("ABC")
    site.ok("keys", "distrust", "ALPHA", rolling.key("A").fingerprint)
    assert rolling.states == {"A": "Start", "B": V}
    rolling.wait(days=31)
    assert rolling.publish(by="B")["A"] == "Start"
    assert not rolling.accepts("A")
    site.ok("keys", "trust", "ALPHA", rolling.key("A").fingerprint)
    assert rolling.accepts("A")
    assert "the operator distrusts it" in site.ok("keys", "list", "--history")
    assert site.run("keys", "trust", "ALPHA", rolling.key("C").name).code == 2
    assert "have not seen" in site.run("keys", "trust", "ALPHA", "F" * 40).err


def test_a_key_that_leaves_the_settings_is_no_longer_trusted(rolling):
    (rolling.site.folder / "ALPHA.asc").write_text(rolling.key("B").armor)
    assert rolling.states == {"B": V}
    (rolling.site.folder / "ALPHA.asc").write_text(rolling.key("B").revoked().armor)
    assert rolling.states == {"B": R}


def test_what_a_gateway_passes_on_names_no_keys(new_rolling):
    assert new_rolling(authorization="trust").publish("AB", integrity="legacy") == {"A": V}


def test_a_key_cannot_pass_for_revoked_and_go_on_signing(rolling):
    assert rolling.standing_by().publish("AB", revoked="B", by="B", sequence=10**6)["B"] == V


def test_a_revocation_cannot_be_backdated(rolling):
    rolling.standing_by().publish("AB", revoked="A", by="B")
    rolling.publish("AB", revoked="A", by="A", sequence=11)
    assert (rolling.site.status()["forks"], rolling.site.run("audit").code) == (1, 0)


def test_a_restore_keeps_what_is_known_of_keys(rolling, tmp_path):
    site = rolling.site
    site.ok("backup", tmp_path / "backup")
    rolling.deliver(*(texts := [rolling.text("ABCD")]))
    rolling.wait(days=31)
    texts += rolling.text(), rolling.text("ABCD", revoked="A", by="B"), rolling.text(by="B")
    rolling.deliver(*texts)
    site.ok("keys", "distrust", "ALPHA", rolling.key("D").fingerprint)
    site.ok("restore", tmp_path / "backup", "--replace")
    assert rolling.deliver(*texts) == {"A": R, "B": V, "C": V, "D": "Start"}
    assert (site.counts(), site.run("audit").code) == ((14, 0, 0), 0)
