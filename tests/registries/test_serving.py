import base64
import gzip
import json
import socket

import pytest
from freezegun import freeze_time

from irrmirror.registries.nrtm4_publisher import Publisher, signing_key
from irrmirror.settings import load_settings
from tests.support.keys import key
from tests.support.peer import PATIENCE, eventually
from tests.support.registry import HASH, Repository, frame
from tests.support.site import toml
from tests.support.upstream import record, route, stream

SECRETS = [record("mntner", "M", auth=f"md5-pw\n {HASH}"), record("person", "P", nic_hdl="P1")]


def test_nrtm3(new_registry):
    node = new_registry()
    node.load(route(1), route(2), options=["--serial", 100])
    node.load(route(1, "New"), *SECRETS)
    node.start()
    answer = node.whois("-g test:3:101-LAST")
    assert answer.startswith(f"%START Version: 3 TEST 101-104\n\nADD 101\n\n{route(1, 'New')}\n")
    assert answer.endswith(f"DEL 104\n\n{route(2)}\n%END TEST\n\n\n")
    assert "MD5-PW DummyValue" in answer
    assert (HASH in answer, "person" in answer) == (False, False)
    assert "\nDEL\n\nroute:" in node.whois("-g TEST:1:104-104")
    for query, expected in {
        "-q sources": "TEST:3:X:101-104",
        "-g TEST:3:105-LAST": "% Warning: there are no newer updates available",
        "-g TEST:3:50-LAST": "%% ERROR: Serials 50 - 101 do not exist",
        "-g TEST:3:101-200": "%% ERROR: Serials 104 - 200 do not exist",
        "-g TEST:3:106-LAST": "%% ERROR: Serials 104 - 106 do not exist",
        "-g TEST:2:101-LAST": "%% ERROR: Invalid NRTM version: 2",
        "-g OTHER:3:1-LAST": "%% ERROR: Unknown source: 'OTHER'",
    }.items():
        assert node.whois(query) == f"{expected}\n\n\n"

    with socket.create_connection(("127.0.0.1", node.port_of("whois clients")), PATIENCE) as live:
        live.sendall(b"-k -g TEST:3:105-LAST\n")
        lines = live.makefile("rb")
        assert lines.readline().startswith(b"%START")
        node.load(route(1, "New"), route(3), *SECRETS)
        assert [lines.readline() for _ in range(2)] == [b"\n", b"ADD 105\n"]


def test_nrtm3_is_behind_an_allow_list(new_registry):
    node = new_registry(toml("[whois]", {"listen": "127.0.0.1:0", "nrtm_allow": ["192.0.2.0/24"]}))
    node.load(route(1))
    assert node.start().whois("-g TEST:3:2-LAST") == "%% ERROR: Access denied\n\n\n"
    assert node.whois("-q sources").startswith("TEST:3:N:")


def test_a_signed_source_feeds_todays_mirrors_in_every_way(new_site, new_registry, tmp_path):
    test = Repository("TEST", 10)
    files = tmp_path / "nrtm4/TEST"
    tables = toml("[whois]", {"listen": "127.0.0.1:0"})
    tables += toml("[nrtm4]", {"dir": str(files.parent), "interval": 0.1})
    node = new_site(test, tables=tables).bootstrap().start()
    node.ok("snapshot", "export", tmp_path / "dump")
    eventually((files / "update-notification-file.jose").exists)
    by_v3 = new_registry(
        dump=[str(tmp_path / "dump/TEST.db")],
        serial=str(tmp_path / "dump/TEST.CURRENTSERIAL"),
        nrtm3=f"127.0.0.1:{node.port_of('whois clients')}",
    )
    by_v4 = new_registry(
        nrtm4=str(files / "update-notification-file.jose"), nrtm4_key=str(files / "public-key.pem")
    )
    assert (by_v3.follow(), by_v4.follow()) == (None, None)
    kept, gone = test.route(descr="Kept"), test.route("198.51.100.0/24")
    changes = [[test.route(), gone], [kept, gone + "delete: yes\n"]]
    node.connect().send(*(frame(test.transaction(*each)) for each in changes))
    for mirror in (by_v3, by_v4):
        eventually(lambda mirror=mirror: not mirror.follow() and kept in mirror.objects())
        assert len(mirror.objects()) == node.status("TEST")["objects"]
        assert not any(HASH in each for each in mirror.objects())


def test_nrtm4_files_over_time(new_registry, tmp_path):
    node = new_registry(toml("[nrtm4]", {"dir": str(tmp_path / "out")}))
    node.load(route(1), *SECRETS)
    files, (first, second) = tmp_path / "out/TEST", (signing_key(tmp_path / n, n) for n in "ab")
    where = node.replicator.database, node.replicator.sources["TEST"]
    publisher = Publisher(*where, load_settings(node.config).nrtm4, first, second)
    publisher.publish()
    (tmp_path / "first.pem").write_bytes(first.as_pem(private=False))
    mirror = new_registry(
        nrtm4=str(files / "update-notification-file.jose"), nrtm4_key=str(tmp_path / "first.pem")
    )
    assert mirror.follow() is None
    published = gzip.decompress(next(files.glob("nrtm-snapshot*")).read_bytes()).decode()
    assert (HASH in published, "person" in published) == (False, False)

    node.load(route(2), *SECRETS)
    publisher.key, publisher.next_key = second, None
    publisher.publish()
    assert (mirror.follow(), mirror.objects()[-1]) == (None, route(2))
    with freeze_time("2099-01-01"):
        publisher.renew_snapshot()
        assert len(list(files.glob("nrtm-*"))) == 3
    with freeze_time("2099-01-02"):
        publisher.publish()
    (snapshot,) = files.glob("nrtm-*")

    snapshot.unlink()
    publisher.publish()
    assert next(files.glob("nrtm-*")).name.split(".")[1] != snapshot.name.split(".")[1]


def test_a_gateway_feeds_a_mesh(new_registry, new_site, upstream, signing_as, tmp_path):
    upstream.publish_dump(100, route(1), route(2))
    settings = upstream.v3 | {"gateway": True, "poll_interval": 0.1, "catch_up_wait": 0}
    gateway = new_registry(node=signing_as(key("gateway")), **settings).start()
    gateway.reach(1, "TEST")
    gateway.ok("snapshot", "export", tmp_path / "snapshot")
    test = Repository("TEST", signer=key("gateway"))
    second = new_site(test, authorization="trust", peers=[{"address": gateway.address}])
    second.ok("snapshot", "import", tmp_path / "snapshot")
    third = new_site(test, authorization="trust", peers=[{"address": second.start().address}])
    third.ok("snapshot", "import", tmp_path / "snapshot")
    third.start()
    texts = [route(3), route(3, "New"), route(3), *SECRETS, route(4, "a\0b", delete="no")]
    operations = [("ADD", 101 + n, text) for n, text in enumerate(texts)]
    upstream.replies[101] = stream(101, 107, *operations, ("DEL", 107, route(1)))
    third.reach(8, "TEST")
    assert (third.status("TEST")["failed"], third.status("TEST")["objects"]) == (0, 4)
    assert route(3) in third.objects()
    assert not any(HASH in each or "person" in each for each in third.objects())
    assert third.explain(2, "TEST")["integrity"] == "legacy"
    eventually(lambda: third.status("TEST")["heartbeat"])


@pytest.mark.parametrize("on_a_new_machine", [False, True])
def test_after_a_restore_no_serial_is_served_with_other_contents(
    new_registry, tmp_path, on_a_new_machine
):
    node = new_registry()
    node.load(route(1), options=["--serial", 100])
    node.ok("backup", tmp_path / "backup")
    node.load(route(1), route(2))
    node = new_registry() if on_a_new_machine else node
    node.ok("restore", tmp_path / "backup", "--replace")
    node.load(route(1), route(3), route(4))
    node.start()
    assert "do not exist" in node.whois("-g TEST:3:102-LAST")  # it has had the lost change
    assert "ADD 101\n" not in (answer := node.whois("-g TEST:3:101-LAST"))
    assert route(3) in answer


def test_nrtm4_does_not_renew_the_time_of_an_expired_source(new_registry, upstream, tmp_path):
    def published_time():
        node.start()
        eventually(path.exists)
        node.stop()
        payload = path.read_text().split(".")[1]
        path.unlink()
        return json.loads(base64.urlsafe_b64decode(payload + "=="))["timestamp"]

    upstream.publish_dump(5, route(1))
    node = new_registry(toml("[nrtm4]", {"dir": str(tmp_path / "out")}), **upstream.dumps)
    path = tmp_path / "out/TEST/update-notification-file.jose"
    with freeze_time("2026-01-05 12:00:00"):
        node.follow()
    (upstream.folder / "TEST.CURRENTSERIAL").unlink()
    assert [published_time(), published_time()] == ["2026-01-05T12:00:00Z"] * 2
