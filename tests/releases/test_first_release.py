"""What the first release has stored opens whole, and its nodes work with ours."""

import gzip
import json
import shutil
import tomllib
from pathlib import Path

import psycopg
import pytest

from tests.support.keys import key
from tests.support.peer import eventually, free_port
from tests.support.releases import upgrade
from tests.support.verdicts import alarms, fails, passes

STORED = Path(__file__).with_name("0001")
EXPECTED = json.loads((STORED / "expected.json").read_text())
LATER = {name: text.encode() for name, text in EXPECTED["later"].items()}


@pytest.fixture
def empty(new_site, new_database):
    """The stored settings, and a database without tables."""
    site = new_site(embedded=True, node={"database_url": new_database("template0")})
    settings = (STORED / "irrmirror.toml").read_text()
    site.tables = settings[settings.index("[sources.") :]
    for path in STORED.glob("*.asc"):
        shutil.copy(path, site.folder)
    site.configure()
    return site


@pytest.fixture(params=["database", "backup"])
def upgraded(request, empty):
    if request.param == "backup":
        empty.ok("restore", STORED / "backup")
    else:
        shutil.copytree(STORED / "state", empty.folder / "state")
        with psycopg.connect(empty.node["database_url"]) as connection:
            connection.execute(gzip.decompress((STORED / "database.sql.gz").read_bytes()))
    return empty


def contains(now, then):
    """Later versions may add keys to the JSON."""
    if isinstance(then, dict):
        return all(name in now and contains(now[name], value) for name, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == then


def digests():
    answers = [each["answer"] for each in EXPECTED["answers"] if each["command"][0] == "digest"]
    return {answer["source"]: answer["digest"] for answer in answers}


def test_every_answer_and_verdict_stands(upgraded):
    for stored in EXPECTED["answers"]:
        assert contains(upgraded.json(*stored["command"]), stored["answer"]), stored["command"]
    assert (upgraded.counts(), alarms(upgraded)) == ((18, 1, 1), ["fork"])
    audit = upgraded.json("audit")["sources"]
    assert [source["faults"] for source in audit.values()] == [0] * 4
    notes = " ".join(audit["ALPHA"]["notes"])
    assert "names no source" in notes
    assert "7 days" in notes


def test_it_goes_on_under_the_new_rules(upgraded):
    passes(upgraded, LATER["gap"])
    assert upgraded.counts() == (20, 0, 1)
    fails(upgraded, LATER["replay"], "replays the submitted text of ALPHA 14")
    fails(upgraded, LATER["lowered"], "existing object's mnt-by")
    passes(upgraded, LATER["doubtful"])
    upgraded.ok("audit")


def test_its_snapshots_are_read_whole(empty):
    empty.ok("snapshot", "import", STORED / "export", "--unsigned")
    names = tomllib.loads(empty.tables)["sources"]
    assert {name: empty.json("digest", name)["digest"] for name in names} == digests()


def test_its_archive_still_feeds_a_mirror(empty):
    empty.ok("snapshot", "import", STORED / "snapshot")
    archive = STORED / "state/archive/ALPHA.1-13.transactions.gz"
    empty.start().connect().send(gzip.decompress(archive.read_bytes()))
    eventually(lambda: empty.counts() == (13, 0, 0))


@pytest.mark.parametrize("older", ["repository", "mirror"])
def test_a_mirror_follows_a_repository_of_the_other_version(
    older, first_release, new_database, new_origin, new_site, live
):
    peering = {"listen": f"127.0.0.1:{free_port()}"}
    live.allocate_everything()
    origin = new_origin(live, peering=peering, authorization="rfc2725")
    mirror = new_site(live, peers=[{"address": peering["listen"]}], authorization="rfc2725")
    old = first_release.install(
        origin if older == "repository" else mirror, new_database("template0")
    )
    origin.bootstrap().start()

    def submit(*objects, by):
        answer = origin.submit(live.submitted(*objects, by=by))
        assert answer.status == "succeeded"
        return int(answer.fields["sequence"])

    submit(live.aut_num(), live.inetnum("192.0.2.0/24"), by=live.key)
    origin.ok("snapshot", "export", origin.folder / "export")
    mirror.ok("snapshot", "import", origin.folder / "export")
    mirror.start()
    submit(live.route(changed="noc@example.net"), by=key("a"))
    submit(*live.maintainer("MAINT-C", key("c")), by=live.key)
    mirror.reach(submit(live.route(delete="gone"), by=key("a")))
    assert (mirror.counts(), alarms(mirror)) == ((14, 0, 0), [])

    old.stop()
    upgrade(old).start()
    mirror.reach(submit(live.route(), by=key("a")))
    assert mirror.ok("digest", "ALPHA") == origin.ok("digest", "ALPHA")
    assert "no fault" in old.ok("audit")
