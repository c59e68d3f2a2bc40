"""Writes the folder 0001: what a mirror of the first release has stored after a varied life.

It uses that release's code and test helpers:

    mkdir /tmp/first && git archive 0f86eaa | tar -x -C /tmp/first
    PYTHONPATH=/tmp/first .venv/bin/python -P tests/releases/make_0001.py
"""

import gzip
import json
import re
import shutil
import subprocess
import tempfile
from datetime import timedelta
from pathlib import Path

from irrmirror.store.embedded import EmbeddedServer
from irrmirror.store.programs import bundled
from irrmirror.store.tables import REVISION
from tests.support.keys import key
from tests.support.registry import Repository
from tests.support.site import Site, toml
from tests.support.upstream import route

OUTPUT = Path(__file__).with_name("0001")


def live(site, alpha, beta, gamma):
    """Return the transactions that come after the upgrade."""
    site.deliver(*alpha.routes(3))
    site.ok("prune", "ALPHA", "--keep-days", 0)
    site.repositories += [beta, gamma]  # only now, or ALPHA's history would be kept for them
    site.configure()
    for repository in (beta, gamma):
        site.ok("snapshot", "import", repository.write_snapshot(site.folder / "later"))
    site.load(route("10.1.0.0/16"), route("10.2.0.0/16"))
    site.load(route("10.1.0.0/16"), route("10.3.0.0/16"))
    replayed = alpha.submitted(alpha.route(descr="Once"))
    site.deliver(
        alpha.issue(replayed),
        alpha.transaction(alpha.route(descr="Stolen"), by=key("b")),
        alpha.transaction(alpha.object("as-set", "AS-A", members="AS64500")),
        alpha.transaction(alpha.route(descr="A fork"), sequence=16),
        # Later rules refuse these two: a deletion without its source, and an old signature.
        alpha.transaction(alpha.route(source=None, delete="gone")),
        alpha.transaction(alpha.route("10.9.0.0/16"), at=alpha.time + timedelta(days=8)),
    )
    alpha.time += timedelta(days=8)
    site.deliver(
        beta.transaction(beta.route(mnt_by="ALPHA::MAINT-A"), depends=[("ALPHA", 16)]),
        beta.transaction(beta.route(mnt_by="MAINT-B", descr="Marked"), by=key("b")),
        gamma.transaction(gamma.route("10.5.0.0/16", descr="Lowered"), integrity="no-auth"),
    )
    gap, held = alpha.routes(2)
    site.deliver(held)
    taken = {"mnt_by": gamma.root, "descr": "Taken"}
    return {
        "gap": gap,
        "replay": alpha.issue(replayed),
        "lowered": gamma.transaction(gamma.route("10.5.0.0/16", **taken), by=gamma.key),
        "doubtful": gamma.transaction(gamma.route("10.6.0.0/16", **taken), by=gamma.key),
    }


def answers(site):
    commands = [["log", "--limit", "99"], ["history", "ALPHA", "route", "192.0.2.0/24AS64500"]]
    commands += [["digest", name] for name in ("ALPHA", "BETA", "GAMMA", "TEST")]
    commands += [["explain", "ALPHA", str(number)] for number in range(14, 19)]
    commands += [["expand", "AS-A"], ["keys", "list", "--history"]]
    return [{"command": command, "answer": site.json(*command)} for command in commands]


def main(folder):
    alpha, beta, gamma = Repository("ALPHA", 10), Repository("BETA", 20), Repository("GAMMA", 30)
    gamma.allocate_everything()
    gamma.objects += [gamma.aut_num(mnt_routes=gamma.root), gamma.route("10.5.0.0/16")]
    gamma.objects.append(gamma.route("10.6.0.0/16", integrity="legacy"))
    special = {"BETA": {"on_failure": "mark"}, "GAMMA": {"authorization": "rfc2725"}}
    tables = toml("[sources.TEST]", {})
    site = Site(folder / "mirror", None, [alpha], special=special, tables=tables)
    later = live(site.bootstrap(), alpha, beta, gamma)

    shutil.rmtree(OUTPUT, ignore_errors=True)
    ignored = shutil.ignore_patterns("postgres", "dump", "later")
    shutil.copytree(site.folder, OUTPUT, ignore=ignored)
    site.ok("backup", OUTPUT / "backup")
    site.ok("snapshot", "export", OUTPUT / "export", "--gzip")
    later = {name: text.decode() for name, text in later.items()}
    (OUTPUT / "expected.json").write_text(json.dumps({"later": later, "answers": answers(site)}))

    server = EmbeddedServer(site.folder / "state")
    where = server.join() | {"host": site.folder / "state/postgres/data"}
    options = "--inserts", "--no-owner", "--no-privileges"
    connection = " ".join(f"{name}={value}" for name, value in where.items())
    dump = subprocess.check_output([bundled()[max(bundled())] / "pg_dump", *options, connection])
    dump = re.sub(rb"(?m)^\\(un)?restrict .*\n", b"", dump)  # commands for psql, not SQL
    (OUTPUT / "database.sql.gz").write_bytes(gzip.compress(dump))
    server.leave()
    site.close()


if __name__ == "__main__":
    assert REVISION == "0001", "run this with the first release; see above"
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
