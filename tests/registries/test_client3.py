import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irrmirror.registries.nrtm3_replies import Failure, Nrtm3Error, Range, read_start, read_updates
from tests.support.upstream import route, stream


@pytest.fixture
def node(new_registry, upstream):
    upstream.publish_dump(100, route(1), route(2))
    node = new_registry(**upstream.v3)
    assert node.follow() is None
    return node


def position(node):
    status = node.status("TEST")
    return status["serial"], status["lag"], status["state"]


def test_adds_changes_and_deletes(node, upstream):
    upstream.replies[101] = stream(
        101, 103, ("ADD", 101, route(3)), ("ADD", 102, route(1, "New")), ("DEL", 103, route(2))
    )
    assert (node.follow(), position(node)) == (None, (103, 0, "current"))
    assert node.objects() == [route(1, "New"), route(3)]
    assert node.show("route", "10.0.1.0/24AS64500", at=2, source="TEST") == route(1)
    assert node.status("TEST")["served_serial"] == 103


def test_a_stream_that_breaks_inside_an_object(node, upstream):
    whole = stream(101, 102, ("ADD", 101, route(3)), ("ADD", 102, route(4, remarks="More")))
    upstream.replies[101] = whole[: whole.index("remarks")]
    assert "breaks off" in node.follow()
    assert (position(node), len(node.objects())) == ((101, 1, "failing"), 3)
    upstream.replies[102] = stream(102, 102, ("ADD", 102, route(4)))
    assert (node.follow(), position(node)) == (None, (102, 0, "current"))


def test_gaps_filtering_and_empty_ranges_are_normal(node, upstream):
    upstream.replies[101] = stream(101, "110 FILTERED", ("ADD", 105, route(3)))
    upstream.replies[111] = stream(111, 120)
    for serial in (110, 120, 120):
        assert (node.follow(), position(node)) == (None, (serial, 0, "current"))


def test_deletions_by_key_and_of_what_is_absent(node, upstream):
    only_key = "route: 10.0.1.0/24\norigin: AS64500\n"
    upstream.replies[101] = stream(
        101, 103, ("DEL", 101, only_key), ("DEL", 102, route(9)), ("ADD", 103, route("10.0.0.1/8"))
    )
    assert (node.follow(), node.objects()) == (None, [route(2)])
    assert (node.status("TEST")["drift"], node.status("TEST")["set_aside"]) == (1, 1)


def test_an_expired_serial_is_healed_from_the_dump(node, upstream):
    upstream.replies[101] = "%ERROR:401: invalid range: Not within 150-201\n"
    upstream.replies[201] = stream(201, 201, ("ADD", 201, route(4)))
    upstream.publish_dump(200, route(1), route(3))
    assert (node.follow(), node.objects()) == (None, [route(1), route(3), route(4)])
    assert "expired upstream" in node.status("TEST")["alarms"][0]["message"]


def test_a_serial_that_fails_again_and_again_is_healed(node, upstream):
    upstream.replies[101] = stream(101, 102, ("ADD", 101, ""), ("ADD", 102, route(3)))
    upstream.publish_dump(102, route(1), route(3))
    assert [bool(node.follow()) for _ in range(3)] == [True, True, False]
    assert (position(node)[0], len(node.status("TEST")["alarms"])) == (102, 1)


def test_an_upstream_that_starts_over_does_not_take_our_serials_back(node, upstream):
    upstream.replies[101] = "%ERROR:401: invalid range: Not within 1-5\n"
    upstream.publish_dump(5, route(1), route(7))
    assert [bool(node.follow()) for _ in range(3)] == [True, True, False]
    assert (node.objects(), position(node)[0]) == ([route(1), route(7)], 5)
    assert node.status("TEST")["served_serial"] == 102


def test_an_upstream_that_has_lost_its_journal_is_noticed(node, upstream):
    upstream.publish_dump(150, route(1), route(5))
    assert "its dump is at 150" in node.follow()
    assert position(node) == (100, 50, "failing")
    assert [bool(node.follow()) for _ in range(2)] == [True, False]
    assert node.objects() == [route(1), route(5)]


@pytest.mark.parametrize("reply", ["%% ERROR: Access denied\n", "Hello\n", "", "% Only a banner\n"])
def test_any_other_reply_is_a_failure_and_no_contact(node, upstream, reply):
    before, upstream.replies[101] = node.status("TEST")["last_contact"], reply
    assert all(node.follow() for _ in range(4))
    status = node.status("TEST")
    assert (status["state"], status["last_contact"], status["serial"]) == ("failing", before, 100)


def test_a_reload_shows_the_dump_and_its_catch_up_together(node, upstream):
    upstream.replies[101] = stream(101, 102, ("ADD", 101, route(3)), ("DEL", 102, route(2)))
    node.follow()
    before = node.objects(), node.status("TEST")["served_serial"]
    assert "0 changes" in node.ok("source", "reload", "TEST")
    assert (node.objects(), node.status("TEST")["served_serial"]) == before
    assert (upstream.queries[-1], position(node)[0]) == ("-g TEST:3:101-LAST", 102)

    upstream.replies[101] = "%% ERROR: Access denied\n"
    assert "take us back from serial 102 to 100" in node.run("source", "reload", "TEST").err
    assert node.objects() == before[0]
    node.ok("source", "reload", "TEST", "--force")
    assert node.objects() == [route(1), route(2)]


def test_poll_waits_for_a_slow_first_byte(node, upstream):
    upstream.replies[101], upstream.delay = stream(101, 101, ("ADD", 101, route(3))), 20
    assert node.spawn("poll").returncode == 0
    assert position(node) == (101, 0, "current")


@pytest.mark.parametrize(
    ("name", "wanted", "expected"),
    [
        ("arin.header.ok", 66038, Range(66038, 66844)),
        ("ripe.header.ok", 38325160, Range(38325160, 38325288)),
        ("arin.header.rangeerror", 66845, None),
        ("arin.header.rangeerror", 70000, Failure.RESET),
        ("ripe.header.rangeerror", 789, Failure.TOO_OLD),
        ("ripe.header.outofsync", 789, Failure.TOO_OLD),
        ("radb.header.rangeerror", 789, Failure.TOO_OLD),
        ("level3.header.rangeerror", 789, Failure.TOO_OLD),
    ],
)
def test_real_replies(shared, name, wanted, expected):
    lines = io.BytesIO((shared / f"data/nrtm3/{name}.sample").read_bytes())
    try:
        found = read_start(lines, name[:4].upper(), wanted)
    except Nrtm3Error as error:
        found = error.failure
    assert found == expected


@given(st.data())
def test_wherever_a_stream_is_cut_only_whole_objects_come(data):
    operations = [("ADD", 5 + n, route(n, remarks="ADD 7")) for n in range(3)]
    whole = stream(5, 7, *operations).encode().partition(b"\n")[2]
    updates, cut = [], data.draw(st.integers(0, len(whole) - 2))
    with pytest.raises(Nrtm3Error):
        updates.extend(read_updates(io.BytesIO(whole[:cut]), "TEST", Range(5, 7)))
    texts = [each.text.decode().strip() for each in updates]
    assert texts == [text.strip() for *_, text in operations[: len(updates)]]


def test_a_stream_that_starts_late_is_mended_by_the_next_dump(node, upstream):
    upstream.replies[101] = upstream.replies[150] = stream(150, 150, ("ADD", 150, route(3)))
    assert (node.follow(), position(node)) == (None, (150, 0, "behind"))
    upstream.publish_dump(149, route(1), route(7))
    assert (node.follow(), position(node)) == (None, (150, 0, "current"))
    assert node.objects() == [route(1), route(3), route(7)]


@pytest.mark.parametrize("is_the_same_journal", [True, False])
def test_serials_that_went_back_and_have_caught_up(node, upstream, is_the_same_journal):
    upstream.replies[101] = stream(101, 101, ("ADD", 101, route(3)))
    node.follow()
    upstream.replies[102] = "%ERROR:401: invalid range: Not within 1-90\n"
    assert all(node.follow() for _ in range(3))
    upstream.replies[102] = stream(102, 102, ("ADD", 102, route(4)))
    if is_the_same_journal:
        assert (node.follow(), position(node)) == (None, (102, 0, "current"))
        return
    upstream.replies[101] = stream(101, 102, ("ADD", 101, route(7)), ("ADD", 102, route(4)))
    assert "serial 101 is now another change" in node.follow()
    assert route(4) not in node.objects()
    upstream.publish_dump(101, route(1), route(7))
    assert (node.follow(), node.objects()) == (None, [route(1), route(4), route(7)])


def test_a_dump_that_cannot_help_is_not_loaded(node, upstream):
    upstream.replies[101] = stream(101, 101, ("ADD", 101, route(3)))
    upstream.replies[102] = "%ERROR:401: invalid range: Not within 150-201\n"
    assert [bool(node.follow()) for _ in range(2)] == [False, True]
    assert route(3) in node.objects()
