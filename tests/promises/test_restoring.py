"""A repository that has lost transactions must not use their numbers again."""

import pytest

from tests.support.peer import eventually, free_port
from tests.support.verdicts import alarms


@pytest.fixture
def restored(new_origin, new_site, live, tmp_path):
    """The backup has 11, and the mirror, which is stopped, has 12 too."""
    peering = {"listen": f"127.0.0.1:{free_port()}"}
    origin = new_origin(live, peering=peering, repository={"catch_up_wait": 1}).bootstrap().start()
    mirror = new_site(live, peers=[{"address": origin.address}]).bootstrap().start()
    for number in ("11", "12"):
        origin.ok("backup", tmp_path / f"before-{number}")
        text = live.submitted(live.route(descr=number))
        assert origin.submit(text, transaction_confirm_type="commit").fields["sequence"] == number
    origin.stop()
    mirror.stop()
    origin.sql("UPDATE sources SET sequence = 0")  # as on a new machine, which knows nothing
    origin.ok("restore", tmp_path / "before-12", "--replace")
    return origin.start(), mirror


def test_it_issues_nothing_until_a_mirror_has_confirmed_its_position(restored, new_site, live):
    origin, mirror = restored
    assert "has been restored" in origin.submit(live.submitted(live.route())).status
    assert (origin.status()["state"], origin.run("check").code) == ("waiting", 1)

    empty = new_site(live, peers=[{"address": origin.address}])
    empty.spawn("poll")  # it answers, and knows nothing
    assert "has been restored" in origin.submit(live.submitted(live.route())).status

    mirror.start()
    eventually(lambda: origin.status()["state"] == "current")
    assert origin.submit(live.submitted(live.route())).fields["sequence"] == "13"
    mirror.reach(13)
    assert mirror.status()["forks"] == 0


def test_if_its_operator_is_wrong_both_sides_see_the_fork(restored, live):
    origin, mirror = restored
    assert "goes on from 11" in origin.ok("repository", "confirm", "ALPHA")
    eventually(lambda: origin.submit(live.submitted(live.route())).status == "succeeded")
    mirror.start()
    for site in (origin, mirror):
        eventually(lambda site=site: alarms(site) == ["fork"], "the alarm")


def test_no_command_issues_anything_either(new_origin, live, tmp_path):
    origin = new_origin(live).bootstrap()
    origin.ok("backup", tmp_path / "backup")
    origin.decide(live.submitted(live.route()))
    assert "repository confirm ALPHA" in origin.ok("restore", tmp_path / "backup", "--replace")
    assert "has been restored" in origin.decide(live.submitted(live.route())).reason
    assert "has been restored" in origin.run("keys", "add").err
    assert "It had issued 11" in origin.ok("repository", "confirm", "ALPHA")
    assert origin.decide(live.submitted(live.route())).sequence == 11
