"""What bgpq4, irrtoolset and people really ask."""

import json
import socket
import subprocess
import time

import pytest

from tests.support import needs
from tests.support.peer import eventually, free_port
from tests.support.routers import write_export
from tests.support.site import toml
from tests.support.upstream import record, route

HTTP = toml("[http]", {"listen": "127.0.0.1:0"})


def bgpq4(node, *arguments):
    """The prefixes, or None if it fails."""
    server = f"127.0.0.1:{node.port_of('whois clients')}"
    command = [needs("bgpq4"), "-h", server, "-p", "-F", "%n/%l ", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    return None if done.returncode else done.stdout.split()


def unreachable(name):
    return toml(f"[sources.{name}]", {"dump": f"http://127.0.0.1:{free_port()}/x.db"})


@pytest.mark.parametrize("addition", ["a source", "the RPKI"])
def test_what_is_added_to_a_node_that_answers_joins_once_it_is_loaded(
    new_registry, tmp_path, addition
):
    node = new_registry(toml("[whois]", {"listen": "127.0.0.1:0", "message_timeout": 0.5}))
    node.load(route(1))
    node.start()
    name, rpki = "NEW" if addition == "a source" else "RPKI", {"vrps": str(tmp_path / "vrps.json")}
    node.tables += unreachable("NEW") if name == "NEW" else toml("[rpki]", rpki)
    node.configure()
    for step in (node.reload, lambda: (node.stop(), node.start())):
        step()
        assert bgpq4(node, "AS64500") == ["10.0.1.0/24"]
        assert bgpq4(node, "-S", f"TEST,{name}", "AS64500") is None
    assert "answered without it" in node.ok("status")
    if name == "NEW":
        node.load(route(2, source="NEW"), source="NEW")
    else:
        write_export(tmp_path / "vrps.json", "10.0.2.0/24 64500")
    eventually(lambda: bgpq4(node, "AS64500") == ["10.0.1.0/24", "10.0.2.0/24"])


@pytest.mark.parametrize("has_data", [False, True])
def test_a_session_outlives_the_removal_of_a_source_only_if_it_had_no_data(new_registry, has_data):
    node = new_registry()
    node.load(route(1))
    usual = node.start().tables
    node.tables += unreachable("NEW")
    node.configure()
    node.reload()
    if has_data:
        node.load(route(2, source="NEW"), source="NEW")
    with socket.create_connection(("127.0.0.1", node.port_of("whois clients")), 20) as client:
        client.sendall(b"!!\n!nme\n")
        assert client.recv(99) == b"C\n"
        node.tables = usual
        node.configure()
        node.reload()
        eventually(
            lambda: "NEW" not in node.whois("!s-lc") and "10.0.2" not in node.whois("!gAS64500")
        )
        time.sleep(0.5)
        client.sendall(b"!gAS64500\n")
        assert client.recv(99) == (b"" if has_data else b"A12\n10.0.1.0/24\nC\n")


def test_while_queries_wait_that_is_said_with_the_way_out(new_registry):
    node = new_registry(HTTP + unreachable("NEW"))
    node.load(route(1))
    node.start()
    eventually(lambda: node.json("status")["node"]["running"])
    check = node.run("check")
    assert check.code == 2
    for text in (check.out, node.ok("status"), node.get("/")[1]):
        assert "wait for NEW" in text and "query.default_sources" in text


def test_a_source_that_was_never_loaded_gives_no_part_of_a_filter(new_registry):
    node = new_registry(toml("[sources.EMPTY]", {}))
    node.load(route(1), record("as-set", "AS-X", members="AS64500"))
    node.start()
    assert bgpq4(node, "AS-X") == ["10.0.1.0/24"]
    assert bgpq4(node, "-S", "TEST,EMPTY", "AS-X") is None
    assert "EMPTY is not loaded" in node.run("expand", "EMPTY::AS-X").err


def test_an_answer_ends_in_exactly_two_empty_lines(new_registry):
    node = new_registry()
    node.load(route(1))
    answer = "route: 10.0.1.0/24\norigin: AS64500\n\n\n"
    assert node.start().whois(*["-K -r -i origin AS64500"] * 2) == answer * 2


def test_ranges_are_written_so_that_bgpq4_ends_and_drops_none(new_registry):
    node = new_registry(toml("[query]", {"bgpq_longest_ipv6": 34}))
    node.load(
        record("route-set", "RS-TOP", mp_members="RS-IN^+, 10.1.0.0/23^24"),
        record("route-set", "RS-IN", mp_members="2001:db8::/32, 10.2.0.0/23, 10.3.0.0/25"),
    )
    node.start()
    assert len(bgpq4(node, "-6", "RS-TOP")) == 1 + 2 + 4
    assert bgpq4(node, "RS-TOP") == [
        *("10.1.0.0/24", "10.1.1.0/24"),
        *("10.2.0.0/23", "10.2.0.0/24", "10.2.1.0/24", "10.3.0.0/25"),
    ]
    assert "2001:db8::/32^+" in node.whois("!iRS-TOP,1")


def test_an_empty_set_that_hides_a_full_one_is_named(new_registry):
    node = new_registry(HTTP + toml("[sources.FIRST]", {}))
    node.load(route(1), record("as-set", "AS-X", members="AS64500"))
    node.load(record("as-set", "AS-X", source="FIRST"), source="FIRST")
    for command in (["expand", "AS-X"], ["why", "AS-X", "10.0.1.0/24"]):
        assert "TEST's AS-X with 1 member, by FIRST's with none" in node.run(*command).err
    assert not node.json("expand", "TEST::AS-X")["shadowed"]
    [shadowed] = json.loads(node.start().get("/v1/sets/AS-X")[1])["shadowed"]
    assert (shadowed["source"], shadowed["hidden_by"]) == ("TEST", "FIRST")
    assert "hides TEST" in node.get("/search?q=AS-X")[1]


def test_further_forms_that_irrd_takes(new_cache):
    node = new_cache("10.40.0.0/16-24 100", "10.40.0.0/16-20 100", tables=HTTP)
    node.load(route("192.0.2.0/24"))
    node.start()
    assert "192.0.2.0/24" in node.whois("-M 192.0.2/21")
    assert '"source_type": "regular"' in node.whois("!JRPKI")
    assert "max-length:     24" in node.whois("!mroute,10.40.0.0/16AS100/ML24")
    assert node.whois("!mroute,10.40.0.0/16AS100/ML23") == "D\n"
    assert "disabled" in node.whois("!Fno-rpki-filter")
    assert node.get("/v1/whois/?q=-q+sources") == (200, "TEST:3:N:Unknown")


def test_diff_begins_where_history_does_and_an_as_number_will_do(new_registry):
    node = new_registry()
    node.load(route(1))
    node.load(route(1), route(2))
    result = node.run("diff", "AS64500", "--since", "7d")
    assert "from its start: TEST 1" in result.err
    assert [line.split()[:2] for line in result.out.splitlines()[1:]] == [["+", "10.0.2.0/24"]]
    assert node.ok("expand", "as64500").split() == ["10.0.1.0/24", "10.0.2.0/24"]
    assert "route 10.0.1.0/24AS64500" in node.ok("why", "AS64500", "10.0.1.0/24")
