import gzip

import pytest

from tests.support.peer import eventually
from tests.support.registry import HASH
from tests.support.site import toml
from tests.support.upstream import dump_of, record, route

CLEAN = dump_of([route(1), route(2), record("as-set", "AS-T", members="AS1")])


@pytest.fixture
def node(new_registry):
    return new_registry()


def load(node, data, *options):
    (node.folder / "file").write_bytes(data)
    return node.run("load", "TEST", node.folder / "file", *options)


def test_a_file_as_people_save_it_is_no_change(node):
    assert load(node, CLEAN).code == 0
    for data in [
        b"\xef\xbb\xbf" + CLEAN,
        CLEAN.decode().encode("utf-16"),
        gzip.compress(CLEAN),
        b"% Terms\n# and more\n\n" + CLEAN + b"\nEOF\n",
        CLEAN.rstrip(),
        CLEAN.replace(b"\n\n", b"\n \t\n"),
    ]:
        assert load(node, data).out == "TEST: 3 objects; 0 changes.\n"
    for data in (CLEAN.replace(b"\n", b"\r\n"), CLEAN.replace(b"\n", b"\r\n", 2)):
        assert load(node, data).out.startswith("TEST: 3 objects")
        assert node.show("route", "10.0.1.0/24AS64500", source="TEST") == route(1)


def test_odd_bytes_are_kept_and_end_no_line(node):
    values = [b"caf\xe9", "café".encode(), b"a\0b", "a\u2028origin: AS1".encode()]
    values += [b"a\x85origin: AS1", b"a\x0corigin: AS1", b"a\rorigin: AS1"]
    objects = [route(n, "X").encode().replace(b"X", value) for n, value in enumerate(values)]
    node.load(*objects)
    assert node.objects() == sorted(each.decode("latin-1") for each in objects)
    for number in (0, 1):
        history = node.json("history", "TEST", "route", f"10.0.{number}.0/24AS64500")
        assert "café" in history["versions"][0]["text"]


def test_keys(node):
    out = node.load(
        "route: 10.0.1.0/24 # ours\nOrigin:\n as64500\nsource: test # Filtered\n",
        route("0.0.0.0/0", origin="AS0"),
        route("::/0", origin="AS4294967295"),
        record("mntner", "SAME"),
        record("person", "A Name", nic_hdl="SAME"),
        record("as-set", "AS-TWICE", descr="First"),
        record("as-set", "as-twice", descr="Last"),
        "as-set: AS-BLANK\nmembers: AS1,\n \n AS2\nsource: TEST\n",
        "*xxte: 10.0.9.0/24\norigin: AS1\n",
        record("limerick", "LIM-1"),
    )
    assert out.startswith("TEST: 7 objects")
    for key in ("10.0.1.0/24AS64500", "0.0.0.0/0AS0"):
        assert node.show("route", key, source="TEST")
    assert node.show("route6", "::/0AS4294967295", source="TEST")
    assert "Last" in node.show("as-set", "AS-TWICE", source="TEST")
    assert "AS2" in node.show("as-set", "AS-BLANK", source="TEST")
    assert node.json("history", "TEST", "mntner", "SAME")["versions"][0]["integrity"] == "legacy"


def test_bad_objects_are_set_aside_and_listed_by_line(node):
    bad = [route("192.0.2.1/24"), route("192.0.02.0/24"), route(5, origin="AS4294967296")]
    node.load(route(1), *bad, record("as-set", "AS-\u017f"))
    assert (node.objects(), node.status("TEST")["set_aside"]) == ([route(1)], 4)
    reasons = node.json("source", "list")["sources"]["TEST"]["set_aside"]
    assert len(reasons) == 4
    assert "7" in reasons[0].partition("192.0.2.1")[0]
    assert "bits set" in reasons[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(CLEAN)[:-12], "cut off"),
        (b"<!DOCTYPE html>\n<html><body>404</body></html>\n", "HTML"),
        (b"", "empty"),
        (b"% Nothing today\n", "no object"),
        (CLEAN.replace(b"TEST", b"OTHER"), "TEST"),
    ],
    ids=["gzip", "html", "empty", "banner", "other source"],
)
def test_a_bad_file_is_refused_and_the_old_data_stays(node, data, cause):
    load(node, CLEAN)
    result = load(node, data)
    assert (result.code, cause in result.err) == (1, True), result.err
    assert len(node.objects()) == 3


def test_a_reload_is_recorded_as_the_difference(node):
    node.load(route(1), route(2), route(3), options=["--serial", 100])
    assert "3 changes" in node.load(route(1), route(2, "New"), route(4), options=["--serial", 90])
    status = node.status("TEST")
    assert (status["sequence"], status["serial"], status["served_serial"]) == (2, 90, 103)
    assert node.objects() == [route(1), route(2, "New"), route(4)]
    assert node.show("route", "10.0.3.0/24AS64500", at=1, source="TEST") == route(3)
    assert len(node.json("history", "TEST", "route", "10.0.1.0/24AS64500")["versions"]) == 1
    assert "delete route 10.0.3.0/24AS64500" in node.ok("explain", "TEST", 2)


def test_a_large_deletion_waits_for_the_operators_word(node):
    node.load(*map(route, range(40)))
    half = dump_of(map(route, range(20)))
    assert "would delete 20 of 40" in load(node, half).err
    assert len(node.objects()) == 40
    assert load(node, half, "--force").code == 0
    assert len(node.objects()) == 20


def test_split_files_and_a_class_filter(new_registry):
    node = new_registry(keep_classes=["route", "as-set"])
    files = {"a": route(1), "b": record("as-set", "AS-T"), "c": record("mntner", "M")}
    for name, text in files.items():
        (node.folder / name).write_text(text)
    node.ok("load", "TEST", *(node.folder / name for name in files))
    assert node.objects() == [files["b"], files["a"]]


def test_a_signed_source_takes_no_dump(site):
    result = site.run("load", "ALPHA", site.config)
    assert (result.code, "signed snapshots" in result.err) == (2, True)


def test_sources_are_added_listed_and_removed(node, upstream):
    upstream.publish_dump(7, route(1).replace("TEST", "NEW"))
    node.config.write_text("# Mine\n" + node.config.read_text())
    node.ok("source", "add", "new", "--dump", upstream.dumps["dump"][0])
    assert "nrtm.radb.net" in node.ok("source", "add", "RADB") + node.ok(
        "source", "list", "--presets"
    )
    node.ok("source", "remove", "RADB")
    assert node.run("source", "add", "NEW").code == 2
    assert node.run("source", "add", "BAD", "--nrtm3", "no port").code == 2
    assert node.ok("source", "reload", "NEW") == "NEW: 1 object.\n"
    assert list(node.json("source", "list")["sources"]) == ["TEST", "NEW"]
    node.ok("source", "remove", "NEW")
    node.ok("source", "add", "NEW")
    assert node.status("NEW")["objects"] == 1
    node.ok("source", "remove", "NEW", "--purge")
    node.ok("source", "add", "NEW")
    assert node.status("NEW")["objects"] == 0
    assert node.config.read_text().startswith("# Mine\n")


@pytest.mark.parametrize(
    ("source", "pattern", "count"),
    [
        ("ARIN", "arin*", 131_812),
        ("RIPE-NONAUTH", "ripe-nonauth*", 55_547),
        ("RIPE", "ripe.*", 170),
    ],
)
def test_real_dumps(new_site, shared, source, pattern, count):
    node = new_site(tables=f"[sources.{source}]\n")
    node.ok("load", source, *(shared / "data/irr").glob(pattern))
    assert (node.status(source)["objects"], node.status(source)["set_aside"]) == (count, 0)


def test_one_bad_part_does_not_delete_its_class(node):
    routes, sixes = node.folder / "routes", node.folder / "sixes"
    routes.write_bytes(dump_of(map(route, range(100))))
    sixes.write_bytes(dump_of(route(f"2001:db8:{n}::/48") for n in range(1, 20)))
    node.ok("load", "TEST", routes, sixes)
    for text, cause in (("Service unavailable\n", "usable"), ("% Later\n", "every route6 object")):
        sixes.write_text(text)
        assert cause in node.run("load", "TEST", routes, sixes).err
    assert len(node.objects()) == 119


def test_a_plain_file_that_is_cut_off(node):
    assert "1 set aside" in node.load(route(1), "route: 10.0.2.0/24\norigin: AS645").replace(
        " object ", " "
    )
    assert "cut off" in load(node, b"# snapshot of TEST at sequence 5\n\n" + CLEAN).err


@pytest.mark.parametrize(
    "line", ["auth: MD5-PW\n{}", "auth MD5-PW {}", "#auth: MD5-PW {}", "descr: x\n auth: MD5-PW {}"]
)
def test_a_hash_gone_astray_is_masked(node, line):
    node.load(record("mntner", "M") + line.format(HASH) + "\nremarks: crypt-pw abcdefghijklm\n")
    shown = node.show("mntner", "M", source="TEST")
    assert (HASH in shown, "abcdefghijklm" in shown) == (False, False)


def test_an_origin_with_leading_zeros_and_a_member_beside_a_no_break_space(new_registry):
    node = new_registry()
    members = "AS9,\u00a0AS10\u00a0, AS4294967296, 10.0.0.0/8".encode()
    listing = record("as-set", "AS-X", members="M").encode().replace(b" M\n", b" %s\n" % members)
    node.load(route(1, origin="AS009"), route(2, origin="AS10"), listing)
    result = node.run("expand", "AS-X")
    assert result.out.split() == ["10.0.1.0/24", "10.0.2.0/24"]
    assert "AS4294967296" in result.err and "10.0.0.0/8" in result.err
    assert "AS009" in node.ok("query", "-i", "origin", "AS9")


def test_no_secret_and_no_lone_cr_goes_out(new_registry, tmp_path):
    secrets = {"auth": "CRYPT-PW # SECRET", "override": "SECRET", "api_key": "SECRET"}
    hiding = route(1, remarks="x\r\rroute: 0.0.0.0/0\rorigin: AS666")
    node = new_registry(toml("[nrtm4]", {"dir": str(tmp_path / "out")}))
    node.load(route(2))
    broken = ["password: SECRET\n", route("override: SECRET"), "api-key: SECRET\nsource: TEST\n"]
    node.load(route(2), record("mntner", "M", **secrets), hiding, *broken)
    node.ok("snapshot", "export", tmp_path / "out")
    node.start()
    eventually(lambda: list(tmp_path.glob("out/TEST/nrtm-snapshot*")))
    ways_out = [
        node.whois("-g TEST:3:2-LAST"),
        node.whois("!mmntner,M", "!r10.0.1.0/24"),
        (tmp_path / "out/TEST.db").read_bytes().decode(),
        gzip.decompress(next(tmp_path.glob("out/TEST/nrtm-snapshot*")).read_bytes()).decode(),
    ]
    for text in ways_out:
        assert "AS666" in text and "SECRET" not in text
        assert "\r" not in text and "\\r" not in text
    assert "SECRET" not in node.ok("source", "list") + node.ok("history", "TEST", "mntner", "M")
