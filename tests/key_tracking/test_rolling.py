"""A repository changes its keys by command, while real mirrors follow."""

from datetime import UTC, datetime, timedelta

import pytest
from freezegun import freeze_time

from irrmirror.origination.active_refresh import refresh_if_due
from irrmirror.settings import load_settings
from tests.support.keys import key
from tests.support.peer import eventually


@pytest.fixture
def origin(new_origin, live, keyring):
    """With a keyring of its own, since its keys get revoked."""
    site = new_origin(live, repository={"add_hold_down": 1, "refresh_interval": 1})
    site.node |= keyring.take(live.key)
    site.configure()
    return site.bootstrap()


def states(site):
    return {each["fingerprint"]: each["state"] for each in site.status()["keys"]}


def signing_key(site):
    return load_settings(site.config).node.signing_key


def test_a_repository_rolls_its_key_and_nobody_touches_its_mirrors(origin, new_site, live):
    origin.start()
    near = new_site(live, peers=[{"address": origin.address}], add_hold_down=1).bootstrap().start()
    far = new_site(live, peers=[{"address": near.address}], add_hold_down=1).bootstrap().start()
    assert "no stand-by" in origin.run("keys", "roll").err
    standby = origin.spawn("keys", "add", check=True).stdout.split()[0]
    # Nothing is submitted meanwhile, so it is the node's own refresh that ends the hold-down.
    eventually(lambda: states(near).get(standby) == states(far).get(standby) == "Valid")
    assert f"{standby} is now node.signing_key" in origin.spawn("keys", "roll", check=True).stdout
    assert signing_key(origin) == standby

    assert origin.submit(live.submitted(live.route())).status == "succeeded"
    for mirror in (near, far):
        eventually(mirror.show)
        assert (states(mirror)[live.key.fingerprint], len(states(mirror))) == ("Revoked", 3)
        assert (mirror.status()["failed"], mirror.status()["dropped"]) == (0, 0)
    for site in (origin, far):
        assert "no fault" in site.ok("audit")
    maintainer = far.show("mntner", "MAINT-ALPHA")
    assert standby[-8:] in maintainer
    assert live.key.name not in maintainer


def test_a_roll_waits_for_the_mirrors_hold_down(origin, live):
    origin.special["ALPHA"]["add_hold_down"] = 30 * 86400
    origin.configure()
    origin.ok("keys", "add")
    assert "do not trust" in origin.run("keys", "roll").err
    assert (signing_key(origin), origin.counts()[0]) == (live.key.fingerprint, 11)
    assert len(origin.replicator.signer._keyring.list_keys()) == 2  # the unused new key is gone
    with freeze_time(datetime.now(UTC) + timedelta(days=31, minutes=1)):
        origin.ok("keys", "roll", "--no-standby")
    assert sorted(states(origin).values()) == ["Revoked", "Valid"]


def test_an_idle_repository_refreshes_within_15_days(new_origin, live):
    origin = new_origin(live).bootstrap()
    assert not refresh_if_due(origin.replicator, "ALPHA")
    with freeze_time(datetime.now(UTC) + timedelta(days=15)):
        assert refresh_if_due(origin.replicator, "ALPHA")
        assert not refresh_if_due(origin.replicator, "ALPHA")
    assert origin.explain(11)["reason"] == "it changes nothing"
    origin.configure(refresh_interval=16 * 86400)
    assert "refresh_interval" in origin.run("status").err


@pytest.mark.parametrize("takes_over", [False, True])
def test_the_owner_throws_a_thief_out(origin, new_site, live, tmp_path, takes_over):
    stolen, own = key("anchor-B"), key("anchor-C")
    mirror = new_site(live, add_hold_down=3600).bootstrap()
    (tmp_path / "standby.asc").write_text(stolen.armor)
    origin.ok("keys", "add", "--standby", tmp_path / "standby.asc")
    mirror.deliver(origin.issued(11))
    mirror.ok("keys", "trust", "ALPHA", stolen.fingerprint)

    listing = live.objects[2].replace(live.key.name, own.name)
    objects = [
        listing,
        live.key_cert(own, live.root),
        *[live.mntner(live.root, own.name)] * takes_over,
    ]
    theft = live.transaction(*objects, by=stolen, signer=stolen, sequence=12)
    for site in (origin, mirror):
        site.deliver(theft)
        assert states(site)[own.fingerprint] == "AddPend"
    assert "which this node has not added" in origin.status()["alarms"][0]["message"]

    revoke = "keys", "revoke", stolen.fingerprint, "--no-standby"
    assert "give --certificate" in origin.run(*revoke).err
    (certificate := tmp_path / "revocation").write_text(own.revoked().armor)
    assert "no revocation of" in origin.run(*revoke, "--certificate", certificate).err
    certificate.write_text(stolen.revoked().armor)
    if takes_over:
        assert "refuses the change" in origin.run(*revoke, "--certificate", certificate).err
        assert "Only the revocation" in origin.ok(*revoke, "--certificate", certificate, "--force")
    else:
        assert f"{own.name} is taken off" in origin.ok(*revoke, "--certificate", certificate)
    mirror.deliver(origin.issued(13))
    assert states(mirror)[stolen.fingerprint] == "Revoked"
    with freeze_time(datetime.now(UTC) + timedelta(days=31)):
        assert refresh_if_due(origin.replicator, "ALPHA")
        mirror.deliver(origin.issued(14))
        assert own.fingerprint not in states(mirror)
    if takes_over:
        assert "`irrmirror keys add`" in origin.decide(live.submitted(listing, by=own)).reason


def test_only_the_operator_changes_a_listed_key_cert(new_origin, live):
    live.objects[1] = live.key_cert(live.key, "MAINT-A")
    result = new_origin(live).bootstrap().decide(live.submitted(live.objects[1] + "remarks: x\n"))
    assert "own maintainer changes its keys" in result.reason


def test_a_mirror_has_no_keys_to_roll(site):
    assert site.run("keys", "add").code == 2
