"""Small searches take a connection of their own to the database, which may fail in any way."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from irrmirror.query.errors import NotReadyError
from tests.support.peer import eventually
from tests.support.upstream import record, route

QUERIES = "!r10.0.1.0/25,L", "!mroute,10.0.1.0/24AS64500", "!mas-set,AS-T", "!mas-set,AS-NONE"


@pytest.fixture
def node(new_registry):
    node = new_registry()
    node.load(record("as-set", "AS-T", members="AS64500"), *map(route, range(60)))
    return node.start()


def pipelines(node):
    """Return the server processes whose last statement came by the short way."""
    node.whois(QUERIES[0])
    rows = node.sql(
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database()"
        " AND application_name = 'irrmirror pipeline' AND query LIKE %s",
        "%unnest%",
    )
    return [pid for (pid,) in rows]


def expected(node, *queries):
    session = node.session()
    return "".join(session.answer(query).on_wire().decode() for query in queries)


def test_many_clients_each_get_their_own_answers(node):
    eventually(lambda: pipelines(node))
    asked = [[f"!r10.0.{number}.0/24", *QUERIES] * 5 for number in range(60)]
    with ThreadPoolExecutor(60) as clients:
        answers = list(clients.map(lambda queries: node.whois(*queries), asked))
    session = node.session()
    for number, (queries, answer) in enumerate(zip(asked, answers, strict=True)):
        assert answer == "".join(session.answer(query).on_wire().decode() for query in queries)
        assert route(number) in answer


def test_a_connection_that_is_cut_costs_no_answer_and_comes_back(node):
    (pid,) = eventually(lambda: pipelines(node))
    node.sql("SELECT pg_terminate_backend(%s)", pid)
    assert node.whois(*QUERIES) == expected(node, *QUERIES)
    eventually(lambda: set(pipelines(node)) - {pid})


def test_a_connection_that_hangs_is_given_up(node):
    (pid,) = eventually(lambda: pipelines(node))
    os.kill(pid, signal.SIGSTOP)
    try:
        assert node.whois(*QUERIES) == expected(node, *QUERIES)
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_search_never_sees_half_a_change(new_registry):
    node = new_registry()
    node.load(route(1), route(2))
    session = node.session()
    node.load(route(1, origin="AS64501"), route(2), options=["--force"])
    assert session.answer("!r10.0.1.0/24,o").body == b"AS64500"
    session.catalog.refresh()
    assert session.answer("!r10.0.1.0/24,o").body == b"AS64501"
    node.sql("DELETE FROM versions")  # as when a source is replaced before the index hears of it
    with pytest.raises(NotReadyError):
        session.answer("!r10.0.1.0/24,o")


def test_a_source_that_is_loaded_later_is_searched_too(new_registry):
    node = new_registry(tables="[sources.LATER]\n")
    node.load(route(1))
    node.start()
    eventually(lambda: pipelines(node))
    node.load(route(1, source="LATER"), source="LATER")
    eventually(lambda: "LATER" in node.whois("!r10.0.1.0/24"))
