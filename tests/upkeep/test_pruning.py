import gzip
import json
import random
from datetime import timedelta

import pytest

from tests.support.keys import key
from tests.support.peer import eventually, request
from tests.support.registry import frame
from tests.support.site import toml
from tests.support.upstream import route


def prune(site, *arguments):
    return site.ok("prune", "--keep-days", 0, *arguments)


def test_a_pruned_node_keeps_replicating(new_site, alpha):
    site = new_site(alpha, tables=toml("[whois]", {"listen": "127.0.0.1:0"})).bootstrap().start()
    submitted = [alpha.submitted(alpha.route(descr=f"Version {n}")) for n in range(3)]
    texts = list(map(alpha.issue, submitted))
    peer = site.connect()
    peer.send(*map(frame, texts))
    site.reach(13)
    before = site.ok("digest", "ALPHA")
    assert "nothing to prune" in site.ok("prune", "--keep-days", 1)
    assert "would go" in prune(site, "--dry-run")
    assert "through 13 has gone" in site.spawn("prune", "--keep-days", 0, check=True).stdout

    assert site.ok("digest", "ALPHA") == before
    assert len(site.json("history", "ALPHA", "route", "192.0.2.0/24AS64500")["versions"]) == 1
    assert "Version 2" in site.whois("!r192.0.2.0/25,L")
    assert "pruned" in site.run("show", "ALPHA", "route", "192.0.2.0/24AS64500", "--at", 12).err
    assert "pruned" in site.run("explain", "ALPHA", 12).err
    assert "pruned" in site.run("query", "!gAS64500", "--at", "1d").err
    assert "do not exist" in site.whois("-g ALPHA:3:12-LAST")
    assert site.json("log")["transactions"] == []

    fork = alpha.transaction(alpha.route(), sequence=12)
    peer.send(*map(frame, [alpha.issue(submitted[0]), *alpha.routes(1), texts[0], fork]))
    peer.sync()
    assert "replays the submitted text of ALPHA 11" in site.explain(14)["reason"]
    assert (site.counts(), site.status()["forks"]) == ((15, 0, 1), 1)
    latecomer = site.connect()
    latecomer.send(request(begin=11))
    latecomer.sync()
    assert latecomer.sequences() == [14, 15]
    assert "2 transactions, no fault" in site.ok("audit")

    archive = site.folder / "state/archive"
    lines = gzip.decompress((archive / "ALPHA.1-13.jsonl.gz").read_bytes()).splitlines()
    assert [json.loads(each)["type"] for each in lines] == ["entry"] * 3 + ["version"] * 2
    other = new_site(alpha).bootstrap().start()
    other.connect().send(gzip.decompress((archive / "ALPHA.1-13.transactions.gz").read_bytes()))
    other.reach(13)
    assert other.ok("digest", "ALPHA") == before


def test_what_another_source_may_yet_depend_on_is_kept(busy, alpha, beta):
    assert "BETA, last known current" in prune(busy, "ALPHA")
    assert busy.status()["pruned"] <= 10
    alpha.time = beta.time = alpha.time + timedelta(days=1)
    early = beta.transaction(
        beta.route(descr="x"), depends=[("ALPHA", 12)], sequence=24
    )  # goes back
    busy.deliver(*beta.routes(1), early)
    assert "a held transaction of BETA" in prune(busy, "ALPHA")
    assert busy.status()["pruned"] == 11
    busy.deliver(*beta.routes(1))
    assert "after BETA has depended on ALPHA 14" in busy.explain(24, "BETA")["reason"]
    assert "a logged transaction" in prune(busy, "ALPHA")
    assert busy.run("audit").code == 0


def test_pruning_does_not_launder_tampering(site, alpha):
    site.deliver(*alpha.routes(2))
    site.sql("UPDATE versions SET text = text || '#' WHERE sequence = 11")
    assert "fails its audit" in site.run("prune", "--keep-days", 0).err
    assert site.status()["pruned"] == 0
    assert site.run("prune").code == 2


@pytest.mark.parametrize("seed", range(2))
def test_pruned_or_not_a_mirror_reaches_the_same_verdicts(new_site, alpha, seed):
    chance, submitted = random.Random(seed), []
    whole, pruned = (new_site(alpha.allocate_everything() if n else alpha) for n in (1, 0))
    for site in (whole, pruned):
        site.configure(authorization="rfc2725")
        site.bootstrap().deliver(
            alpha.transaction(
                alpha.aut_num(mnt_routes="MAINT-A, MAINT-B"),
                alpha.route("10.0.0.0/8"),
                by=[alpha.key, key("a")],
                sequence=11,
            )
        )
    alpha.sequence = 11
    for _ in range(4):
        for _ in range(15):
            owner, more = chance.choice("AB"), chance.choice([{}, {"delete": "x"}])
            text = alpha.route(
                f"10.0.0.0/{chance.randrange(9, 13)}", mnt_by=f"MAINT-{owner}", **more
            )
            submitted.append(alpha.submitted(text, by=key(chance.choice("aab"))))
            transaction = alpha.issue(
                chance.choice([submitted[-1]] * 4 + [chance.choice(submitted)])
            )
            assert len({site.verdict(transaction)["reason"] for site in (whole, pruned)}) == 1
        prune(pruned)
        assert whole.ok("query", "!r10.0.0.0/12,L") == pruned.ok("query", "!r10.0.0.0/12,L")
    assert 5 < whole.counts()[2] < 55
    assert pruned.run("audit").code == 0
    assert len(list((pruned.folder / "state/inventories").iterdir())) == 1


def test_a_node_prunes_by_itself(new_registry):
    site = new_registry(toml("[prune]", {"keep_days": 0, "interval": 0.1, "archive_dir": "old"}))
    for number in range(4):
        site.load(route(1, f"Version {number}"), route(2))
    site.start()
    eventually(lambda: site.status("TEST")["pruned"] == 4)
    assert site.sql("SELECT (SELECT count(*) FROM log), count(*) FROM versions") == [(1, 2)]
    site.load(route(1, "Last"))
    eventually(lambda: site.whois("!gAS64500") == "A12\n10.0.1.0/24\nC\n")
    assert (site.folder / "old/TEST.1-4.jsonl.gz").exists()


def test_a_node_restored_from_a_backup_keeps_replicating(busy, new_site, alpha, beta, tmp_path):
    early, gap = reversed(alpha.routes(2))
    busy.deliver(early)
    busy.start().spawn("backup", backup := tmp_path / "backup", check=True)
    assert backup.stat().st_mode & 0o077 == 0
    assert "stop it first" in busy.run("restore", backup, "--replace").err
    restored = new_site(alpha, beta, embedded=True)
    assert "ALPHA at 16, BETA at 21" in restored.spawn("restore", backup, check=True).stdout
    restored.start().connect().send(frame(gap))
    restored.reach(18)
    assert restored.ok("digest", "ALPHA", "--at", 16) == busy.ok("digest", "ALPHA")
    assert restored.run("audit").code == 0
    restored.ok("source", "add", "NEW")
    restored.load(route(1, source="NEW"), source="NEW")


def test_a_bad_backup_changes_nothing(busy, tmp_path):
    busy.ok("backup", backup := tmp_path / "backup")
    busy.deliver(*busy.repositories[0].routes(1))
    assert "--replace" in busy.run("restore", backup).err
    whole = backup.read_bytes()
    at = whole.index(b"tables/log") + 200
    for data in (b"", whole[:-100], whole[:at] + bytes(50) + whole[at + 50 :]):
        backup.write_bytes(data)
        assert "no whole irrmirror backup" in busy.run("restore", backup, "--replace").err
        assert busy.status()["sequence"] == 17
    backup.write_bytes(whole)
    assert "ALPHA at 16" in busy.ok("restore", backup, "--replace")
    assert "cannot write" in busy.run("backup", tmp_path / "absent/backup").err
