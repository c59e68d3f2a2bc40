"""The route table, beside a list of routes and the standard library's `ipaddress`."""

import random
from ipaddress import IPv4Network, IPv6Network, ip_network

import numpy as np
import pytest

from irrmirror.routes.keys import keys_from
from irrmirror.routes.rendering import render
from irrmirror.routes.selection import ROAS, Selection
from irrmirror.routes.table import Edit, RouteTable
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.payloads import Payloads
from irrmirror.rpki.records import Records
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.numbers import format_prefix, parse_prefix

ORIGINS = 0, 1, 2, 64500, 2**31, 2**32 - 1
LEVELS = Integrity.LEGACY, Integrity.AUTHORIZED


def block(network):
    return network.network_address.packed + bytes([network.prefixlen])


def random_network(chance, bits):
    """Mostly zeros and ones, so that prefixes nest, and keys begin and end in every way."""
    groups = (chance.choice((0, 0, 0, 0xFFFF, 1, 0x8000, 0xDB8)) for _ in range(bits // 16))
    address = int.from_bytes(b"".join(group.to_bytes(2) for group in groups))
    length = chance.choice((0, 1, 16, 17, 31, 32, bits // 2, bits - 1, bits, bits))
    return (IPv4Network if bits == 32 else IPv6Network)((address, length), strict=False)


def roas_of(vrps):
    def records(bits):
        packed = sorted(
            network.network_address.packed + bytes([longest, network.prefixlen]) + asn.to_bytes(4)
            for network, longest, asn in vrps
            if network.max_prefixlen == bits
        )
        return Records(bits // 8 + 6, b"".join(packed))

    return Roas.of(Payloads(records(32), records(128)))


def is_invalid(network, origin, vrps):
    covering = [
        (longest, asn)
        for other, longest, asn in vrps
        if other.version == network.version and network.subnet_of(other)
    ]
    matches = (0 != asn == origin and network.prefixlen <= longest for longest, asn in covering)
    return bool(covering) and not any(matches)


@pytest.mark.parametrize("bits", [32, 128])
def test_prefixes_are_written_as_one_by_one(bits):
    chance = random.Random(bits)
    networks = [random_network(chance, bits) for _ in range(3000)]
    networks += [ip_network(chance.randbytes(bits // 8)) for _ in range(1000)]
    texts = render(keys_from(map(block, networks), bits)).decode().split(" ")
    assert texts.pop() == ""
    assert list(map(ip_network, texts)) == networks
    assert texts == [format_prefix(parse_prefix(str(network))) for network in networks]


@pytest.mark.parametrize("most_unsettled", [0, 25, 10_000])
@pytest.mark.parametrize("bits", [32, 128])
def test_the_table_follows_random_changes(bits, most_unsettled, monkeypatch):
    monkeypatch.setattr("irrmirror.routes.family.MOST_UNSETTLED", most_unsettled)
    monkeypatch.setattr("irrmirror.routes.table.MOST_ROA_CHANGES", 3)
    monkeypatch.setattr("irrmirror.routes.prefixes._FEW", 8)
    monkeypatch.setattr("irrmirror.routes.prefixes._BYTES_PER_PIECE", 100)
    monkeypatch.setattr("irrmirror.routes.keys.PART_SIZE", 16)
    chance = random.Random(f"{bits} {most_unsettled}")
    networks = [random_network(chance, bits) for _ in range(150)]
    table, routes, vrps, earlier = RouteTable(), {}, set(), []
    for _ in range(40):
        emptied = {"B"} if chance.random() < 0.1 else set()
        routes = {route: level for route, level in routes.items() if route[0] not in emptied}
        changes = {
            (chance.choice("AB"), chance.choice(networks), chance.choice(ORIGINS)): level
            for level in chance.choices(LEVELS, k=chance.choice((1, 30)))
        }
        changes |= dict.fromkeys(chance.sample(list(routes), min(len(routes), 4)))
        edits = [
            Edit(source, bits, level, block(network) + origin.to_bytes(4))
            for (source, network, origin), level in changes.items()
        ]
        routes = {route: level for route, level in (routes | changes).items() if level}
        vrps = vrps - set(chance.sample(sorted(vrps), len(vrps) // 8))
        for network in chance.sample(networks, chance.choice((0, 1, 3))):
            asn = chance.choice(ORIGINS)
            if network.prefixlen > 1 or chance.random() < 0.1:  # or nearly all would be invalid
                vrps |= {(network, network.prefixlen, asn), (network, bits, asn)}
        table = table.changed(edits, emptied, roas_of(vrps))
        if chance.random() < 0.5:
            table = table.settled()
        earlier.append((table, routes, vrps))
        check(chance, bits, networks, *earlier[-1])
    for state in earlier[::5]:  # later changes have left them as they were
        check(chance, bits, networks, *state)


def check(chance, bits, networks, table, routes, vrps):
    levels = LEVELS[chance.randrange(2) :]
    selection = Selection(("A", "B", ROAS), levels, hides_invalid_in=("A",))
    visible = {(ROAS, network, asn) for network, _, asn in vrps} | {
        (source, network, origin)
        for (source, network, origin), level in routes.items()
        if level in levels and not (source == "A" and is_invalid(network, origin, vrps))
    }
    origins = sorted(chance.sample(ORIGINS, chance.randrange(6)))
    for asked, numbers in ((np.array(origins, np.uint32), origins), (ORIGINS[-1], ORIGINS[-1:])):
        expected = {network for _, network, origin in visible if origin in numbers}
        prefixes = table.originated(bits, asked, selection).strings()
        assert list(map(ip_network, prefixes)) == sorted(expected)

    def rows(found):
        return sorted((route.source, ip_network(route.prefix), route.origin) for route in found)

    asked = chance.choice(networks)
    span = parse_prefix(str(asked))
    inside = sorted(route for route in visible if route[1].subnet_of(asked))
    assert rows(table.within(span, selection, len(inside))) == inside
    assert table.within(span, selection, len(inside) - 1) is None
    around = sorted(route for route in visible if asked.subnet_of(route[1]))
    assert rows(table.covering(span, selection)) == around
