"""A running node that validates for itself."""

import json
import re
import signal
import subprocess
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from tests.support import needs, trees
from tests.support.authorities import VCARD
from tests.support.peer import eventually
from tests.support.routers import Router
from tests.support.site import toml
from tests.support.upstream import route


@pytest.fixture
def node(new_registry, tree):
    listeners = (toml(each, {"listen": "127.0.0.1:0"}) for each in ("[rtr]", "[http]"))
    node = new_registry("".join(listeners) + toml("[rpki]", tree.settings(refresh_interval=1)))
    node.load(route("10.2.0.0/16", origin="AS64502"), route("10.3.0.0/24", origin="AS64502"))
    return node


def test_a_published_roa_reaches_rtrclient_and_hides_a_route_from_bgpq4(node, tree, tmp_path):
    def filtered():
        where = f"127.0.0.1:{node.port_of('whois clients')}"
        command = [needs("bgpq4"), "-h", where, "-p", "-S", "TEST", "-F", "%n/%l ", "AS64502"]
        return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.split()

    def exported():
        command = [needs("rtrclient"), "-e", "-t", "csv", "-o", tmp_path / "csv", "tcp"]
        subprocess.run(
            [*command, "127.0.0.1", str(node.port_of("routers"))], check=True, timeout=60
        )
        return (tmp_path / "csv").read_text()

    node.start()
    eventually(lambda: "RPKI: 4 VRPs" in node.log)
    assert filtered() == ["10.2.0.0/16", "10.3.0.0/24"]
    assert "10.3.0.0" not in exported()
    newcomer = tree.anchor.child("newcomer", "10.3.0.0/16")
    newcomer.roa("first", "10.3.0.0/16-24 64999")
    tree.publish(newcomer, tree.anchor)
    eventually(lambda: filtered() == ["10.2.0.0/16"])
    assert "10.3.0.0, 16, 24, 64999" in exported()


def test_a_repository_in_trouble_shows_everywhere_and_costs_nothing(node, tree):
    node.start()
    eventually(lambda: node.json("status")["rpki"]["state"] == "current")
    tree.delegated.ghostbusters("noc", VCARD.replace("FN:{0}", "FN:<b>{0}"))
    tree.publish(tree.delegated)
    eventually(lambda: 'serial": 2' in node.ok("status", "--json"))
    trees.missing_file(tree)
    eventually(lambda: "wide.roa is on its manifest, but missing" in node.log)
    rpki = node.json("status")["rpki"]
    states = {each["uri"]: each["state"] for each in rpki["validation"]["repositories"]}
    assert states == {tree.registry.notify: "current", tree.own.notify: "degraded"}
    assert (rpki["state"], rpki["vrps"]) == ("current", len(trees.ALL))
    assert re.search(r"(?s)ANCHOR.*\ntest +current +4\n.*noc@example.net", node.ok("status"))
    page = node.get("/")[1]
    assert ("&lt;b&gt;noc" in page, "<b>noc" in page) == (True, False)
    labels = f'repository="{tree.own.notify}",state="degraded"'
    metrics = node.get("/metrics")[1]
    assert f"irrmirror_rpki_repository_state{{{labels}}} 1.0" in metrics
    rules = (Path(__file__).parents[2] / "etc/alerts.yml").read_text()
    assert set(re.findall(r"irrmirror_rpki\w+", rules)) <= set(re.findall(r"\w+", metrics))
    assert json.loads(node.get("/v1/status")[1])["rpki"]["validation"]["anchors"][0]["vrps"] == 4


def test_a_run_that_hangs_delays_nobody_and_ends_with_the_node(node, tree):
    node.start()
    with closing(Router(node.port_of("routers"))) as router:
        router.load()
        tree.own.requests.clear()
        trees.trickled_bytes(tree)
        tree.own.down = {"rrdp"}
        eventually(lambda: "rsync" in tree.own.requests)
        node.load(route("10.2.1.0/24", origin="AS64503"))
        eventually(lambda: "10.2.1.0/24" in node.whois("!gAS64503"))
        assert len(router.reset()) == len(trees.ALL)
    [client] = (e for e in psutil.Process(node.process.pid).children(True) if e.name() == "rsync")
    tree.own.requests.clear()
    client.parent().kill()
    client.kill()
    eventually(lambda: "was killed" in str(node.json("status")["rpki"]["error"]))
    node.stop()
    (node.folder / "state/rpki/health.json").unlink()
    node.start()
    eventually(lambda: "rsync" in tree.own.requests)
    family = psutil.Process(node.process.pid).children(recursive=True)
    assert "rsync" in [each.name() for each in family]
    node.process.send_signal(signal.SIGKILL)
    eventually(lambda: not any(map(is_alive, family)))


def test_check_warns_of_what_a_reload_would_lack(new_registry, tree, tmp_path, monkeypatch):
    outside = new_registry(toml("[rpki]", {"vrps": str(tmp_path / "absent.json")}))
    assert "absent.json does not exist" in outside.run("check").out
    own = new_registry(toml("[rpki]", tree.settings()))
    assert "rsync" not in own.run("check").out
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "the rsync program is not installed" in own.run("check").out


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_lost_anchor_is_an_alarm_and_routers_get_no_empty_table(node, tree):
    tree.registry.down = {"rrdp", "rsync"}
    node.start()
    eventually(lambda: "trust anchor test: its certificate cannot be had" in node.log)
    with closing(Router(node.port_of("routers"))) as router:
        assert router.reset()[1:4] == b"\x0a\0\2"
        eventually(lambda: node.run("check").code == 2)
        tree.registry.down = set()
        assert len(router.load()) == len(trees.ALL)
