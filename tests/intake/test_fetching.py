from freezegun import freeze_time

from tests.support.upstream import route


def test_dumps_are_fetched_again_only_when_they_may_have_changed(new_registry, upstream):
    node = new_registry(**upstream.dumps)
    upstream.publish_dump(5, route(1))
    assert [node.follow(), node.follow()] == [None, None]
    (upstream.folder / "test.db").unlink()
    assert node.follow() is None
    upstream.publish_dump(6, route(2))
    assert (node.follow(), node.objects(), node.status("TEST")["serial"]) == (None, [route(2)], 6)


def test_a_large_deletion_is_not_made_unasked(new_registry, upstream):
    node = new_registry(**upstream.dumps)
    upstream.publish_dump(5, *map(route, range(40)))
    node.follow()
    upstream.publish_dump(6, route(1))
    assert "source reload TEST" in node.follow()
    assert (node.status("TEST")["state"], len(node.objects())) == ("failing", 40)
    node.ok("source", "reload", "TEST", "--force")
    assert (node.status("TEST")["state"], node.objects()) == ("current", [route(1)])


def test_a_dump_that_has_lost_its_end_mark_is_not_loaded(new_registry, upstream):
    node = new_registry(**upstream.dumps)
    upstream.publish_dump(5, route(1), route(2), "# eof\n")
    node.follow()
    upstream.publish_dump(6, route(1))
    assert ("seems cut off" in node.follow(), len(node.objects())) == (True, 2)


def test_a_silent_upstream_goes_stale(new_registry, upstream):
    node = new_registry(**upstream.dumps, stale_after=60)
    upstream.publish_dump(5, route(1))
    node.follow()
    with freeze_time("2099-01-01"):
        assert node.status("TEST")["state"] == "expired"
