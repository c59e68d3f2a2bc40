import uuid

import pytest
from joserfc.jwk import ECKey

from irrmirror.registries import nrtm4_files
from tests.support.upstream import route

DELETE = {"action": "delete", "object_class": "route", "primary_key": "10.0.1.0/24AS64500"}


@pytest.fixture
def node(new_registry, upstream):
    upstream.publish_snapshot(10, route(1), route(2))
    upstream.notify()
    return new_registry(**upstream.v4)


def state(node):
    return node.status("TEST")["serial"], node.objects()


def test_the_snapshot_and_then_the_deltas_after_it(node, upstream):
    for version, change in {10: route(9), 11: route(3), 12: DELETE, 13: route(2, "New")}.items():
        upstream.publish_delta(version, change)
    upstream.notify()
    assert (node.follow(), state(node)) == (None, (13, [route(2, "New"), route(3)]))


@pytest.mark.parametrize("fault", ["missing", "altered", "half a change", "another version"])
def test_a_bad_delta_is_never_skipped(node, upstream, fault):
    node.follow()
    upstream.publish_delta(11, route(3), *[{"action": "delete"}] * (fault == "half a change"))
    upstream.publish_delta(12, route(4))
    path = upstream.folder / upstream.deltas[11]["url"]
    if fault == "missing":
        path.unlink()
    elif fault == "altered":
        path.write_text(path.read_text().replace("Test", "Evil"))
    elif fault == "another version":
        upstream.deltas[11] = upstream.deltas[12] | {"version": 11}
    upstream.notify()
    assert all(node.follow() for _ in range(3))
    assert (state(node), node.status("TEST")["lag"]) == ((10, [route(1), route(2)]), 2)
    upstream.publish_snapshot(12, route(3), route(4))
    upstream.notify()
    assert (node.follow(), state(node)) == (None, (12, [route(3), route(4)]))


def test_notification_files_that_are_refused(node, upstream):
    upstream.publish_delta(11, route(3))
    upstream.notify()
    node.follow()
    good, delta = state(node), upstream.deltas[11]
    for fields, cause in [
        ({"key": ECKey.generate_key("P-256")}, "not signed"),
        ({"source": "OTHER"}, "is for 'OTHER'"),
        ({"version": 10, "deltas": []}, "gone back"),
        ({"deltas": [delta | {"hash": "0" * 64}]}, "another hash"),
        ({"version": 13, "deltas": [delta, delta | {"version": 13}]}, "not contiguous"),
        ({"deltas": [delta | {"url": "../key.pem"}]}, "below"),
        ({"nrtm_version": 5}, "nrtm_version"),
        ({"session_id": str(uuid.uuid4()), "timestamp": "2020-01-01T00:00:00Z"}, "older"),
    ]:
        upstream.notify(**fields)
        assert (cause in node.follow(), state(node)) == (True, good)


def test_a_new_session_or_expired_deltas_mean_the_snapshot(node, upstream):
    node.follow()
    upstream.publish_snapshot(20, route(1), route(5))
    upstream.notify()
    assert (node.follow(), state(node)) == (None, (20, [route(1), route(5)]))
    upstream.session = str(uuid.uuid4())
    upstream.publish_snapshot(1, route(1), route(6))
    upstream.notify()
    assert (node.follow(), state(node)) == (None, (1, [route(1), route(6)]))
    assert node.show("route", "10.0.2.0/24AS64500", at=1, source="TEST") == route(2)


def test_key_rotation_has_no_way_back(node, upstream):
    new = ECKey.generate_key("P-256")
    upstream.notify(next_signing_key=new.as_pem(private=False).decode())
    assert node.follow() is None
    upstream.notify(key=new)
    assert node.follow() is None
    upstream.notify()
    assert "not signed" in node.follow()


def test_a_stale_notification_file_is_used_and_reported(node, upstream):
    upstream.notify(timestamp="2020-01-01T00:00:00Z")
    assert (node.follow(), state(node)[0]) == (None, 10)
    assert node.status("TEST")["state"] == "expired"
    assert "stale" in node.status("TEST")["notices"][0]


def test_ripes_notification_file_verifies(shared):
    data = (shared / "data/nrtm4/update-notification-file.jose").read_bytes()
    key = nrtm4_files.canonical_public_key((shared / "data/nrtm4/ripe-public-key.pem").read_bytes())
    assert nrtm4_files.read_notification(nrtm4_files.verified_payload(data, key)).source == "RIPE"
    assert nrtm4_files.verified_payload(data[:100] + data[104:], key) is None


def test_a_reload_with_a_missing_delta_rolls_nothing_back(node, upstream):
    upstream.publish_delta(11, route(3))
    upstream.notify()
    node.follow()
    good = state(node)
    node.ok("source", "reload", "TEST")
    (upstream.folder / upstream.deltas[11]["url"]).unlink()
    assert (node.run("source", "reload", "TEST").code, state(node)) == (1, good)


def test_one_file_from_the_future_does_not_bar_later_sessions(node, upstream):
    upstream.notify(timestamp="2099-01-01T00:00:00Z")
    node.follow()
    upstream.session = str(uuid.uuid4())
    upstream.publish_snapshot(1, route(6))
    upstream.notify()
    assert (node.follow(), state(node)) == (None, (1, [route(6)]))
