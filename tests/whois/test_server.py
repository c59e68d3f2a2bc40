import resource
import socket
import subprocess
import threading
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest

from irrmirror.whois.connection import MAX_UNREAD_BYTES, Backlog
from tests.support import needs
from tests.support.peer import PATIENCE, ask, eventually, free_port
from tests.support.site import toml
from tests.support.upstream import record, route

SET = record("as-set", "AS-T", members="AS64500")


def whois_table(**settings):
    return toml("[whois]", {"listen": "127.0.0.1:0"} | settings)


def connect(node):
    return socket.create_connection(("127.0.0.1", node.port_of("whois clients")), PATIENCE)


def test_other_peoples_clients(new_registry):
    node = new_registry()
    routes = record("route-set", "RS-T", members="AS-T^25, 192.0.2.0/24^+")
    node.load(SET, routes, route(1), route(2), route("2001:db8::/32"))
    port = node.start().port_of("whois clients")

    def run(program, *arguments):
        where = (
            ["-h", "127.0.0.1", "-p", str(port)]
            if program == "whois"
            else ["-h", f"127.0.0.1:{port}"]
        )
        command = [needs(program), *where, *arguments]
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=60
        ).stdout

    both, plain = "10.0.1.0/24\n10.0.2.0/24\n", ["-F", "%n/%l\\n"]
    for options in ([], ["-T"], ["-S", "TEST"], ["-L", "5"]):
        assert run("bgpq4", "-p", *plain, *options, "AS-T").strip() == both.strip()
    assert "2001:db8::/32" in run("bgpq4", "-p", "-6", "TEST::AS-T")
    assert "10.0.1.128/25" in run("bgpq4", "-p", "-m", "25", *plain, "RS-T")
    assert "64500" in run("bgpq4", "-p", "-t", "-j", "AS-T")
    assert run("bgpq3", "-3", "-p", "-S", "TEST", *plain, "AS-T").strip() == both.strip()
    assert route(1) in run("whois", "10.0.1.1")
    assert "10.0.2.0/24" in run("whois", "--", "-i origin AS64500")
    assert "10.0.2.0/24" in run("whois", "!gAS64500")


def test_a_source_that_is_not_loaded_gives_no_empty_filter(new_registry):
    node = new_registry(whois_table(message_timeout=2)).start()
    assert "not loaded yet" in node.whois("AS64500")
    command = [needs("bgpq4"), "-p", "-h", f"127.0.0.1:{node.port_of('whois clients')}", "AS-T"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode != 0, result.stdout) == (True, "")
    with connect(node) as waiting:
        waiting.sendall(b"!gAS64500\n")
        node.load(route(1))
        assert waiting.makefile("rb").read() in (b"A12\n10.0.1.0/24\nC\n", b"")
    eventually(lambda: node.whois("!gAS64500") == "A12\n10.0.1.0/24\nC\n")


def test_a_client_that_waits_for_its_answer_is_not_idle(new_registry):
    node = new_registry(whois_table(message_timeout=2)).start()
    assert "not loaded yet" in node.whois("!t1", "AS64500")


def test_connections(new_registry):
    node = new_registry()
    node.load(SET, route(1))
    node.start()
    answer = "A12\n10.0.1.0/24\nC\n"
    assert (
        node.whois("!nme", "!t60", "", *["!gAS64500", "!a4AS-T"] * 300) == "C\nC\n" + answer * 600
    )
    assert node.whois("!gAS64500\r\n!gAS64500") == answer
    assert node.whois("-k\n-x 10.0.1.0/24\n!q").endswith(route(1) + "\n\n")
    with connect(node) as half_closed:
        half_closed.sendall(b"!!\n!a4AS-T\n!gAS64500")
        half_closed.shutdown(socket.SHUT_WR)
        assert half_closed.makefile().read() == answer * 2
    with connect(node) as endless, connect(node) as idle:
        endless.sendall(b"x" * 20_000)
        assert endless.recv(100).startswith(b"F a query is longer")
        idle.sendall(b"!!\n!t1\n")
        assert idle.makefile().read() == "C\n"


def test_a_thousand_idle_half_closed_or_unread_connections(new_registry):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 4096), hard))
    node = new_registry(whois_table(max_per_address=1001))
    node.load(SET, *map(route, range(5000)))
    node.start()
    with ExitStack() as cleanup:
        crowd = [cleanup.enter_context(connect(node)) for _ in range(1001)]
        assert cleanup.enter_context(connect(node)).recv(1) == b""
        for number, each in enumerate(crowd[:40]):
            each.sendall(b"!!\n" + b"!gAS64500\n" * 1000)
            if number % 2:
                each.shutdown(socket.SHUT_WR)
        for each in crowd[40:]:
            each.sendall(b"!!\n!iAS-T\n")
        assert {each.recv(100) for each in crowd[40:]} == {b"A8\nAS64500\nC\n"}
        assert crowd[1].makefile("rb").read().count(b"\nC\n") == 1000


def test_a_client_that_does_not_read_is_dropped(new_registry):
    node = new_registry(whois_table(message_timeout=0.1))
    node.load(*map(route, range(100)))
    with connect(node.start()) as deaf:
        eventually(lambda: node.whois("!gAS64500"))
        deaf.sendall(b"!!\n" + b"!gAS64500\n" * 10_000)
        eventually(lambda: "it does not read" in node.log)


def test_past_the_limit_of_unread_answers_the_longest_standing_client_goes():
    backlog, dropped = Backlog(), []

    class Client:
        def drop(self, why):
            dropped.append(self)
            backlog.remove(self)

    first, second, third = Client(), Client(), Client()
    backlog.add(first, 1)
    backlog.add(second, MAX_UNREAD_BYTES - 1)
    assert dropped == []
    backlog.add(third, 1)
    assert dropped == [first]


@pytest.mark.parametrize("query", ["!a4AS-T", "-K -i origin AS64500"])
def test_no_answer_is_partial_during_a_reload(new_registry, query):
    node = new_registry(max_deleted_share=1)
    node.load(SET, *map(route, range(3000)))
    seen, done = [], threading.Event()

    def keep_asking():
        while not done.is_set():
            seen.append(frozenset(word for word in node.whois(query).split() if "/" in word))

    node.start()
    (asker := threading.Thread(target=keep_asking)).start()
    try:
        eventually(lambda: seen)
        node.load(SET, *map(route, range(2000, 6000)))
        eventually(lambda: len(seen[-1]) == 4000)
    finally:
        done.set()
        asker.join()
    assert sorted(map(len, set(seen))) == [3000, 4000]


def test_a_change_is_answered_as_soon_as_it_is_confirmed(new_origin, live):
    origin = new_origin(live, tables=whois_table()).bootstrap().start()
    for number in range(5):
        origin.submit(live.submitted(live.route(f"10.{number}.0.0/16")))
        assert f"10.{number}.0.0/16" in origin.whois("!gAS64500")


def test_views_have_their_own_defaults(new_registry):
    node = new_registry()
    node.load(route(1))
    ports, then = [free_port(), free_port()], datetime.now(UTC).isoformat()
    for port, view in zip(ports, [{"at": then}, {"min_integrity": "authorized"}], strict=True):
        node.tables += toml("[[whois.views]]", {"listen": f"127.0.0.1:{port}"} | view)
    node.configure()
    node.load(route(2))
    assert "10.0.2.0/24" in node.start().whois("!gAS64500")
    assert [ask(port, "!gAS64500") for port in ports] == ["A12\n10.0.1.0/24\nC\n", "D\n"]


def test_filters_stay_right_while_the_index_is_sorted_anew(new_registry):
    def prefix(number):
        return f"10.{number >> 8}.{number & 255}.0/24"

    node = new_registry()
    node.load(*(route(prefix(number)) for number in range(21_000)))
    node.start()
    assert prefix(20_999) in node.whois("!gAS64500")
    for count in (3, 5, 4):  # the first removes so many that the node sorts its table again
        node.load(*(route(prefix(number)) for number in range(count)), options=["--force"])
        wanted = " ".join(map(prefix, range(count)))
        eventually(lambda wanted=wanted: node.whois("!gAS64500").splitlines()[1] == wanted)
