import io
import random
from ipaddress import ip_network

import pytest

from irrmirror.rpki.collection import Collection
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.payloads import Aspa, Vrp
from irrmirror.rpki.records import Records
from irrmirror.rpsl.numbers import parse_prefix


def some_prefix(chance, bits):
    """Crowded, so that they nest; the shortest and the longest among them."""
    length = chance.choice([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, bits])
    address = chance.getrandbits(9) << bits - 9 | chance.choice([0, (1 << bits - 9) - 1])
    return ip_network((address.to_bytes(bits // 8), length), strict=False)


@pytest.mark.parametrize("seed", range(6))
def test_searches_agree_with_the_words_of_rfc_6811(seed):
    chance, bits, found, listed = random.Random(seed), (32, 128)[seed % 2], Collection(0), set()
    for _ in range(10 * 3 ** (seed // 2)):
        network, asn = some_prefix(chance, bits), chance.randrange(4)
        longest = min(bits, network.prefixlen + chance.choice([0, 1, 3, bits]))
        listed.add((network, Vrp(parse_prefix(str(network)), longest, asn)))
    for _, vrp in [*listed, *listed]:
        found.add(vrp)
    found.finished().write(file := io.BytesIO())
    roas = Roas.read(io.BytesIO(file.getvalue()))
    for _ in range(300):
        route, origin = some_prefix(chance, bits), chance.randrange(5)
        span, covering = parse_prefix(str(route)), [v for n, v in listed if route.subnet_of(n)]
        matched = any(v.asn == origin != 0 and route.prefixlen <= v.max_length for v in covering)
        expected = "valid" if matched else "invalid" if covering else "not_found"
        assert roas.state(span, origin) == expected
        assert sorted(each.vrp for each in roas.covering(span)) == sorted(covering)
        inside = sorted(vrp for network, vrp in listed if network.subnet_of(route))
        assert sorted(each.vrp for each in roas.within(span)) == inside
        own = sorted(vrp for _, vrp in listed if vrp.asn == origin)
        assert sorted(each.vrp for each in roas.of_origin(bits, origin)) == own


@pytest.mark.parametrize("changes", [0, 1, 30, 3000])
def test_records_are_compared_and_changed_as_sets_are(changes):
    chance = random.Random(changes)
    old = {chance.randrange(5000).to_bytes(2) for _ in range(2000)}
    new = old ^ {chance.randrange(5000).to_bytes(2) for _ in range(changes)}
    before, after = (Records(2, b"".join(sorted(each))) for each in (old, new))
    assert list(before.changes_to(after)) == [(each, each in new) for each in sorted(old ^ new)]
    assert before.changed(new - old, old - new) == after == Records(2).changed(new, [])


def test_the_aspas_of_one_customer_are_united_and_too_long_a_list_is_dropped():
    found = Collection(0)
    for each in [(1, (0,)), (1, (9, 3)), (2, (0,)), (3, tuple(range(4, 20_000)))]:
        found.add(Aspa(*each))
    assert list(map(Aspa.of, found.finished().payloads.aspas)) == [(1, (3, 9)), (2, (0,))]
    assert found.reasons == ["the ASPA of AS3: it has more than 16,379 providers"]
