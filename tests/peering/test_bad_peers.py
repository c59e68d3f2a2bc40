"""Whatever one peer does costs only its own connection."""

import gzip
import time
from contextlib import suppress

import psutil
import pytest

from irrmirror.net.connections import MAX_RECEIVED_BYTES
from irrmirror.peering.connection import MAX_UNANSWERED_REQUESTS
from tests.support.peer import eventually, request
from tests.support.registry import frame


def gzipped_frame(payload):
    return b"transaction-begin: %d\ntransfer-method: gzip\n\n%s" % (len(payload), payload)


def assert_still_serving(node, alpha, honest):
    honest.send(*map(frame, alpha.routes(1)))
    honest.sync()
    assert node.counts() == (alpha.sequence, 0, 0)


def test_bad_input_closes_that_connection_alone(site, alpha):
    node = site.start()
    honest = node.connect()
    for data, complaint in [
        (b"GET / HTTP/1.1\r\n\r\n", "is not a meta-object"),
        (b"transaction-begin: 99999999999\n\n", "more than the limit"),
        (b"heartbeat: " + b"A" * 10_000, "longer than 8192 bytes"),
        (gzipped_frame(b"nonsense"), "not valid gzip"),
        (gzipped_frame(gzip.compress(bytes(64 << 20), 1)), "unpacks to more than"),
    ]:
        rogue = node.connect()
        rogue.send(*map(frame, alpha.routes(1)), data)
        eventually(lambda rogue=rogue: rogue.closed)
        assert complaint in node.log
        node.reach(alpha.sequence)  # what came before the fault counts
        assert_still_serving(node, alpha, honest)


def test_a_trickling_sender_is_cut_off_and_an_idle_one_is_not(new_site, alpha):
    node = new_site(alpha, peering={"message_timeout": 0.5}).bootstrap().start()
    idle, trickler = node.connect(), node.connect()
    trickler.send(b"transaction-begin: 100000\n\n")

    def trickle():
        with suppress(OSError):
            trickler.send(b"x")
        return trickler.closed

    eventually(trickle)
    assert "too slowly" in node.log
    assert_still_serving(node, alpha, idle)


def test_connections_are_limited(new_site, alpha):
    node = new_site(alpha, peering={"max_connections": 2}).bootstrap().start()
    peers = [node.connect() for _ in range(3)]
    assert [peer.closed for peer in peers] == [False, False, True]
    peers[0].close()
    eventually(lambda: not node.connect().closed)


def test_unfinished_messages_cannot_add_up_without_bound(site, alpha):
    node = site.start()
    honest, size = node.connect(), 16 << 20
    hoarders = [node.connect() for _ in range(MAX_RECEIVED_BYTES // size + 2)]
    for hoarder in hoarders:
        with suppress(OSError):
            hoarder.send(b"transaction-begin: %d\n\n" % size, bytes(size - 1))
    eventually(lambda: any(hoarder.closed for hoarder in hoarders))
    assert_still_serving(node, alpha, honest)


@pytest.fixture
def long_log(site, alpha):
    """Larger than any socket buffer."""
    large = [alpha.route(descr="x" * 2_200_000, mnt_by="MAINT-PW")]
    site.deliver(*(alpha.transaction(*large, by="MAINT-PW") for _ in range(12)))
    return site.start()


def test_a_peer_that_does_not_read_is_a_cursor_not_a_buffer(long_log, alpha):
    node, process = long_log, psutil.Process(long_log.process.pid)
    before = process.memory_info().rss
    slow = node.connect(reading=False)
    slow.send(request() * 20)  # half a gigabyte
    assert_still_serving(node, alpha, node.connect())
    time.sleep(0.5)
    assert process.memory_info().rss - before < 100 << 20
    slow.start_reading()
    eventually(lambda: slow.responses)
    assert slow.sequences()[:12] == list(range(11, 23))


def test_requests_cannot_pile_up_without_bound(long_log):
    long_log.connect(reading=False).send(request() * (MAX_UNANSWERED_REQUESTS + 10))
    eventually(lambda: "requests outstanding" in long_log.log)
