"""What today's registries, and the networks before them, really do."""

import gzip
import os
import time

import pytest
from joserfc.jwk import ECKey

from tests.support.peer import eventually, free_port
from tests.support.servers import scripted
from tests.support.upstream import dump_of, route, stream


@pytest.fixture
def node(new_registry, upstream):
    upstream.publish_dump(5000, route(1), route(2))
    node = new_registry(**upstream.v3)
    assert node.follow() is None
    return node


def position(node):
    status = node.status("TEST")
    return status["serial"], status["state"]


@pytest.mark.parametrize("how", ["denied", "unreachable"])
def test_without_nrtm_the_dumps_are_followed(new_registry, upstream, how):
    upstream.answer = lambda *_: "%% ERROR: Access denied\n"
    closed = {"nrtm3": f"127.0.0.1:{free_port()}"} if how == "unreachable" else {}
    node = new_registry(**upstream.v3 | closed)
    for serial in (10, 20):
        upstream.publish_dump(serial, route(serial))
        assert "meanwhile we follow its dumps" in node.follow()
        assert node.objects() == [route(serial)]
    assert node.run("check").code == 1
    if how == "denied":
        upstream.answer, upstream.replies[21] = None, stream(21, 21, ("ADD", 21, route(21)))
        assert (node.follow(), position(node)) == (None, (21, "current"))


@pytest.mark.parametrize("kind", ["v3", "dumps"])
def test_a_serial_that_appears_before_its_dump(new_registry, upstream, kind):
    upstream.publish_dump(20, route(1))
    node = new_registry(**getattr(upstream, kind))
    assert [node.follow() for _ in range(3)] == [None] * 3
    upstream.publish_dump(20, route(1), route(2))
    assert [node.follow() for _ in range(2)] == [None] * 2
    assert node.objects() == [route(1), route(2)]


def test_the_old_dump_under_a_new_serial_undoes_nothing(node, upstream):
    upstream.replies[5001] = stream(5001, 5001, ("ADD", 5001, route(3)))
    node.follow()
    upstream.replies[5002] = "%ERROR:401: invalid range: Not within 5500-6000\n"
    upstream.publish_dump(6000, route(1), route(2))
    assert "its dump has not changed yet" in node.follow()
    upstream.publish_dump(6000, route(3), route(4))
    assert (node.follow(), node.objects()) == (None, [route(3), route(4)])


def test_an_empty_first_dump_waits_for_force(new_registry, upstream):
    upstream.publish_dump(1, "# EOF\n")
    node = new_registry(**upstream.dumps)
    assert "source reload TEST` with --force" in node.follow()
    assert node.run("query", "!gAS64500").err.strip().endswith("TEST is not loaded yet")
    node.ok("source", "reload", "TEST", "--force")
    assert (node.follow(), position(node)) == (None, (1, "current"))


def test_a_server_that_limits_the_range(node, upstream):
    def answer(first, last):
        if (last := 5025 if last == "LAST" else int(last)) - first > 10:
            return "%% ERROR: Serial range requested exceeds maximum range of 10\n"
        return stream(first, last, *(("ADD", n, route(n)) for n in range(first, last + 1)))

    upstream.answer = answer
    assert (node.follow(), position(node), len(node.objects())) == (None, (5025, "current"), 27)


@pytest.mark.parametrize(
    "reply",
    [
        "% ERROR: range error 'from > to' (5001 > 3)\n",
        "% Warning: there are no updates available\n",
    ],
)
def test_other_words_for_a_reset(node, upstream, reply):
    upstream.replies[5001] = reply
    upstream.publish_dump(3, route(1), route(7))
    assert [bool(node.follow()) for _ in range(3)] == [True, True, False]
    assert (position(node), node.objects()) == ((3, "current"), [route(1), route(7)])


@pytest.mark.parametrize(
    ("reply", "serial"),
    [
        ("% ERROR: No updates yet\n", 5000),
        ("% ERROR: No serials to mirror yet!\n", 5000),
        ("% ERROR: range error 'from > to' (5001 > 5000)\n", 5000),
        (stream(5001, 5002, ("ADD", 5002, route(3)), end="%END 5001 - 5002\n"), 5002),
    ],
)
def test_other_words_for_all_is_well(node, upstream, reply, serial):
    upstream.replies[5001] = reply
    assert (node.follow(), position(node)) == (None, (serial, "current"))


@pytest.mark.parametrize("has_a_date", [True, False])
def test_a_dump_that_is_cut_off_stops_no_stream_and_is_seldom_fetched(node, upstream, has_a_date):
    upstream.replies[5001] = stream(5010, 5010, ("ADD", 5010, route(3)))  # so a dump is wanted
    node.follow()
    upstream.publish_dump(5010)
    (path := upstream.folder / "test.db").write_bytes(gzip.compress(dump_of([route(9)]))[:-9])
    os.utime(path, (1e9, 1e9))
    upstream.requests.clear()
    for serial in range(5011, 5031):
        upstream.replies[serial] = stream(serial, serial, ("ADD", serial, route(serial)))
        if not has_a_date:
            os.utime(path, (1e9 + serial, 1e9 + serial))
        assert (node.follow(), position(node)) == (None, (serial, "behind"))
    assert upstream.requests.count(("/test.db", 200)) <= (1 if has_a_date else 6)
    assert "cut off" in node.run("check").out


def test_an_answer_out_of_order_is_refused_whole(node, upstream):
    operations = ("ADD", 5003, route(3)), ("ADD", 5001, route(4))
    upstream.replies[5001] = stream(5001, 5003, *operations)
    assert all("refused" in node.follow() for _ in range(3))
    assert (position(node), len(node.objects())) == ((5000, "failing"), 2)
    assert node.status("TEST")["alarms"]


def test_a_server_that_is_behind_its_dump_is_waited_for(node, upstream):
    upstream.replies[5001] = "%% ERROR: Serials 4990 - 5001 do not exist\n"
    assert [node.follow() for _ in range(4)] == [None] * 4
    assert (position(node), node.status("TEST")["alarms"]) == ((5000, "current"), [])
    upstream.replies[5001] = stream(5001, 5001, ("ADD", 5001, route(3)))
    assert (node.follow(), node.status("TEST")["notices"]) == (None, [])


def test_a_stale_copy_of_a_dump_takes_nobody_back(new_registry, upstream):
    upstream.publish_dump(20, route(2))
    os.utime(upstream.folder / "test.db", (1.5e9, 1.5e9))  # old enough to be asked for by its date
    node = new_registry(**upstream.dumps)
    node.follow()
    upstream.publish_dump(10, route(1))
    os.utime(upstream.folder / "test.db", (1e9, 1e9))
    assert ("take us back" in node.follow(), node.objects()) == (True, [route(2)])


@pytest.mark.parametrize("kind", ["v3", "dumps"])
def test_a_dump_at_another_address_is_loaded(new_registry, upstream, kind):
    upstream.publish_dump(5, route(1))
    node = new_registry(**getattr(upstream, kind))
    node.follow()
    (upstream.folder / "other.db").write_bytes(dump_of([route(2)]))
    node.tables = node.tables.replace("/test.db", "/other.db")
    node.configure()
    assert (node.follow(), node.objects()) == (None, [route(2)])


def test_status_shows_how_far_a_download_has_come(new_registry):
    def slowly(_, client):
        client.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 104857600\r\n\r\n")
        while True:
            client.sendall(bytes(10_000))
            time.sleep(0.1)

    with scripted(slowly) as port:
        node = new_registry(dump=[f"http://me:SECRET@127.0.0.1:{port}/test.db"]).start()
        said = eventually(lambda: "of 100.0 MiB" in (out := node.ok("status")) and out)
    assert f"TEST: fetching http://127.0.0.1:{port}/test.db" in said


def test_a_gap_after_the_snapshot_matters_only_to_whoever_needs_the_snapshot(
    new_registry, upstream
):
    upstream.publish_snapshot(10, route(1))
    for version in (11, 12):
        upstream.publish_delta(version, route(version))
    upstream.notify()
    node = new_registry(**upstream.v4)
    node.follow()
    del upstream.deltas[11]
    upstream.publish_delta(13, route(13))
    upstream.notify()
    assert (node.follow(), position(node)) == (None, (13, "current"))
    assert "wait for the next snapshot" in new_registry(**upstream.v4).follow()


def test_a_first_snapshot_is_not_shown_before_its_deltas(new_registry, upstream):
    upstream.publish_snapshot(10, route(1))
    upstream.publish_delta(11, route(2))
    upstream.notify()
    delta = upstream.folder / upstream.deltas[11]["url"]
    data = delta.read_bytes()
    delta.unlink()
    os.mkfifo(delta)
    location = str(upstream.folder / "update-notification-file.jose")
    node = new_registry(**upstream.v4 | {"nrtm4": location}).start()
    with delta.open("wb") as slow:  # which returns once the node has come to the delta
        assert node.status("TEST")["objects"] == 0
        slow.write(data)
    eventually(lambda: node.status("TEST")["objects"] == 2)


def test_a_key_from_a_url_is_fetched_once_and_pinned(new_registry, upstream):
    upstream.publish_snapshot(10, route(1))
    upstream.notify()
    node = new_registry(**upstream.v4 | {"nrtm4_key": f"{upstream.url}/key.pem"})
    assert (node.follow(), node.objects()) == (None, [route(1)])
    other = ECKey.generate_key("P-256")
    (upstream.folder / "key.pem").write_bytes(other.as_pem(private=False))
    upstream.notify(key=other)
    node.restart()
    assert "not signed" in node.follow()
    assert upstream.requests.count(("/key.pem", 200)) == 1
    node.ok("source", "reload", "TEST", "--force")
    assert node.follow() is None


def test_an_old_dump_beside_a_new_serial_takes_nobody_back(new_registry, upstream):
    node = new_registry(**upstream.dumps)
    upstream.publish_dump(10, route(1), route(2))
    node.follow()
    upstream.publish_dump(20, route(1))
    os.utime(upstream.folder / "test.db", (time.time() - 86400,) * 2)
    node.follow()
    assert "older than the one that we have" in node.run("source", "reload", "TEST").err
    assert node.objects() == [route(1), route(2)]
    upstream.publish_dump(20, route(3))
    assert node.ok("source", "reload", "TEST") and node.objects() == [route(3)]
