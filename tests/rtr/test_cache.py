"""Editions and one router's connection, with a clock in hand and no sockets."""

import random
from collections import Counter
from ipaddress import ip_address
from unittest.mock import Mock

import pytest
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport

from irrmirror.net.connections import Budget
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.payloads import Aspa, RouterKey, Vrp
from irrmirror.rpki.pdus import PduCodec
from irrmirror.rpsl.numbers import parse_prefix
from irrmirror.rtr import cache as caching
from irrmirror.rtr.cache import Cache, Edition
from irrmirror.rtr.connection import RouterConnection
from irrmirror.settings import RtrListener
from tests.support.routers import described, pdu, split

KEY = RouterKey(b"s" * 20, b"key", 1)


def payloads(*listed):
    found = Collection(0)
    for each in listed:
        if isinstance(each, str):
            prefix, longest, asn = each.replace("-", " ").split()
            each = Vrp(parse_prefix(prefix), int(longest), int(asn))
        found.add(each)
    return found.finished().payloads


def sent(pieces):
    return list(map(described, split(b"".join(pieces))))


def test_the_order_that_avoids_races():
    ascending = [
        "10.0.0.0/8-8 0",
        "10.0.0.0/8-8 1",
        "10.0.0.0/16-16 1",
        "10.0.0.0/8-24 1",
        "10.0.0.0/16-24 1",
        "10.1.0.0/16-16 1",
    ]
    old = payloads(*ascending, "::/0-0 1", KEY, Aspa(1, (2,)), Aspa(2, (3,)))
    new = payloads(*(each.replace("10.", "11.") for each in ascending), Aspa(2, (4, 5)))
    everything = [*ascending[::-1], "::/0-0 1", "key", "aspa 1 2", "aspa 2 3"]
    assert sent(PduCodec(2).everything(old)) == [f"+{each}" for each in everything]
    assert sent(PduCodec(2).changes(Edition(0, old).followed_by(new).changes_since(0))) == [
        *(f"+{each.replace('10.', '11.')}" for each in ascending[::-1]),
        *(f"-{each}" for each in ascending),
        *("-::/0-0 1", "-key", "+aspa 2 4 5", "-aspa 1"),
    ]
    assert [len(sent(PduCodec(version).everything(old))) for version in (0, 1)] == [7, 8]


def test_a_long_table_descends_across_its_pieces():
    listed = [f"10.{n >> 8}.{n & 255}.0/24-24 {n}" for n in range(20_000)]
    assert sent(PduCodec(1).everything(payloads(*listed))) == [f"+{e}" for e in listed[::-1]]


def test_the_bytes_of_keys_and_of_aspas_in_both_layouts():
    edition = Edition(0, payloads(Aspa(1, (9,)))).followed_by(payloads(KEY, Aspa(2, (3, 4))))
    key = "02 09 0100 00000023" + "73" * 20 + "00000001 6b6579"
    new, old = "00000002 00000003 00000004", "00000001"
    latest = f"{key} 02 0b 0100 00000014 {new} 02 0b 0000 0000000c {old}"
    early = key + "".join(f"02 0b 0000 00000018 01 0{afi} 0002 {new}" for afi in "01")
    early += "".join(f"02 0b 0000 00000010 00 0{afi} 0000 {old}" for afi in "01")
    for is_draft_09, expected in ((False, latest), (True, early)):
        pieces = PduCodec(2, is_draft_09).changes(edition.changes_since(0))
        assert b"".join(pieces) == bytes.fromhex(expected)


@pytest.mark.parametrize("seed", range(3))
def test_any_old_serial_and_its_changes_equal_a_reset_also_across_the_wrap(seed):
    chance, codec, tables = random.Random(seed), PduCodec(2), {}
    pool = [f"{p} {asn}" for p in ("10.0.0.0/8-9", "10.0.0.0/9-9", "::/0-8") for asn in (0, 1)]
    edition = Edition(2**32 - 10, payloads())
    for _ in range(25):
        aspas = [Aspa(n, (chance.randint(5, 6),)) for n in chance.sample([1, 2, 3], 2)]
        edition = edition.followed_by(payloads(*chance.sample([*pool, KEY], 4), *aspas))
        now = tables[edition.serial] = {e[1:] for e in sent(codec.everything(edition.payloads))}
        for serial, then in tables.items():
            changes = sent(codec.changes(edition.changes_since(serial)))
            customers = {each[:6] for each in now}
            gone = {e[:6] if "aspa" in e else e for e in then - now} - customers
            assert sorted(changes) == sorted(
                [f"+{e}" for e in now - then] + [f"-{e}" for e in gone]
            )
    assert edition.serial < 100
    assert edition.changes_since(edition.serial + 1) is None


def test_the_history_is_bounded(monkeypatch):
    monkeypatch.setattr(caching, "MAX_CHANGES", 4)
    edition = Edition(0, payloads("::/0-0 0"))
    for asn in (1, 2, 3):
        edition = edition.followed_by(payloads(f"::/0-0 {asn}"))
    assert [bool(edition.changes_since(serial)) for serial in (0, 1, 2)] == [False, True, True]


class Wire:
    def __init__(self, has_data=True, **settings):
        self.clock, self.cache, self.transport = Clock(), Cache(7), StringTransport()
        self.transport.setTcpNoDelay = Mock(side_effect=OSError)  # it has no socket to tune
        if has_data:
            self.publish("10.0.0.0/8-8 1")
        where = ip_address("127.0.0.1"), "test", RtrListener(**settings), self.cache
        self.router = RouterConnection(*where, Budget(self.clock, 60), Counter(), Mock())
        self.router.makeConnection(self.transport)

    def publish(self, *listed):
        self.cache.publish(self.cache.successor(payloads(*listed)))

    def exchange(self, data=b"", seconds=0):
        for byte in data if len(data) < 100 else ():
            self.router.dataReceived(bytes([byte]))
        if len(data) >= 100:
            self.router.dataReceived(data)
        self.clock.advance(seconds)
        found = list(split(self.transport.value()))
        self.transport.clear()
        return found

    def kinds(self, data=b"", seconds=0):
        return [each[1] for each in self.exchange(data, seconds)]


@pytest.mark.parametrize(
    ("settings", "first", "query", "version", "code"),
    [
        ({}, b"", pdu(3, 2), 2, 4),
        ({"max_version": 1}, b"", pdu(2, 2), 1, 4),
        ({}, b"", b"GET / HT", 2, 4),
        ({}, pdu(1, 2), pdu(2, 2), 1, 8),
        ({}, pdu(0, 2), pdu(1, 2), 0, 0),
        ({}, b"", pdu(1, 5), 1, 5),
        ({}, b"", pdu(1, 11), 1, 5),
        ({}, b"", pdu(2, 4, 0, bytes(12)), 2, 3),
        ({}, b"", pdu(2, 2, 0, bytes(4)), 2, 0),
        ({}, b"", b"\2\1\0\0\xff\xff\xff\xff", 2, 0),
        ({}, b"", b"\2\2\0\0\0\0\0\0", 2, 0),
        ({}, pdu(2, 2), pdu(2, 1, 1234, bytes(4)), 2, 0),
    ],
)
def test_errors_quote_the_pdu_and_end_the_session(settings, first, query, version, code):
    wire = Wire(**settings)
    wire.exchange(first)
    (error,) = wire.exchange(query, seconds=2)  # after error 4 it may ask once more
    assert error[:4] == bytes([version, 10, 0, code])
    assert error[8 : 12 + len(query)] == len(query).to_bytes(4) + query
    assert int.from_bytes(error[12 + len(query) :][:4]) == len(error) - 16 - len(query) > 0
    assert wire.transport.disconnecting


def test_a_quoted_pdu_is_cut_to_fit_and_an_error_is_never_answered():
    assert len(Wire().exchange(pdu(2, 99, 0, bytes(65_527)))[0]) == 65_535
    for report in (pdu(2, 10, 7, bytes(8)), pdu(9, 10, 999, b"\xff" * 9)):
        assert ((wire := Wire()).exchange(report), wire.transport.disconnecting) == ([], True)


def test_an_unknown_session_or_serial_gets_a_cache_reset():
    wire = Wire()
    serial = wire.cache.serial
    assert wire.kinds(pdu(2, 1, 7, serial.to_bytes(4))) == [8]  # that of version 0
    assert wire.kinds(pdu(2, 1, 9, (serial ^ 64).to_bytes(4))) == [8]
    assert wire.kinds(pdu(2, 1, 9, serial.to_bytes(4)) + pdu(2, 2)) == [3, 7, 3, 4, 7]


def test_no_data_is_an_error_that_the_session_outlives():
    wire = Wire(has_data=False)
    assert wire.exchange(pdu(1, 2))[0][:4] == b"\1\x0a\0\2"
    wire.publish("10.0.0.0/8-8 1")
    assert wire.kinds(pdu(1, 2)) == [0, 3, 4, 7]
    wire.publish()
    assert wire.exchange(pdu(1, 1, 8, wire.cache.edition.serial.to_bytes(4)))[0][3] == 2


def test_notifies_come_after_negotiation_and_once_a_minute():
    wire = Wire()
    wire.publish("10.0.0.0/8-8 2")
    assert wire.kinds(pdu(1, 2)) == [3, 4, 7]
    wire.publish("10.0.0.0/8-8 2")
    assert wire.kinds() == []
    for asn in (3, 4, 5):
        wire.publish(f"10.0.0.0/8-8 {asn}")
    assert wire.kinds(seconds=59) == [0]
    assert wire.exchange(seconds=1) == [pdu(1, 0, 8, wire.cache.serial.to_bytes(4))]
    assert wire.kinds(seconds=600) == []


def test_routers_that_are_silent_deaf_or_impatient_are_sent_away():
    silent, idle, deaf, impatient = Wire(), Wire(), Wire(), Wire()
    idle.exchange(pdu(1, 2))
    for each in (deaf, impatient):
        each.router.pauseProducing()
    assert deaf.exchange(pdu(2, 2), seconds=1799) == []
    assert deaf.exchange(seconds=1)[0][:4] == b"\2\x0a\0\x0a"
    assert impatient.exchange(pdu(2, 2) * 20_000)[0][3] == 3
    assert (
        silent.exchange(seconds=60) == idle.exchange(seconds=14_400) == []
    )  # version 1 has no code
    assert all(each.transport.disconnecting for each in (silent, idle, deaf, impatient))
