import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import key_of, parse_key
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.schema import CLASSES


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("Route: 192.0.2.0/24 # ours\nOrigin:\tas64500", "192.0.2.0/24AS64500"),
        ("route:\n+ 192.0.2.0\n /24\norigin: # first\n AS64500", "192.0.2.0/24AS64500"),
        ("route: 0.0.0.0/0\norigin: AS0", "0.0.0.0/0AS0"),
        ("route6: ::/0\norigin: AS4294967295", "::/0AS4294967295"),
        ("route6: 2001:0DB8:0:0::/32\norigin: AS1", "2001:db8::/32AS1"),
        ("inet6num: ::ffff:192.0.2.0/120", "::ffff:c000:200/120"),
        ("inetnum: 192.0.2.0-192.0.2.99", "192.0.2.0 - 192.0.2.99"),
        ("inetnum: 192.0.2.0/24", "192.0.2.0 - 192.0.2.255"),
        ("as-block: as1-AS9", "AS1 - AS9"),
        ("as-set: as1:as-Customers", "AS1:AS-CUSTOMERS"),
        ("role: Operations Desk\nnic-hdl: od1-test", "OD1-TEST"),
        ("inet-rtr: Router.example.net.", "ROUTER.EXAMPLE.NET"),
    ],
)
def test_canonical_keys(text, key):
    obj = RpslObject(text.encode())
    assert key_of(obj)[0] == key
    assert parse_key(obj.class_name, key) == key_of(obj)


@pytest.mark.parametrize(
    "text",
    [
        "route: 192.0.2.1/24\norigin: AS1",
        "route: 192.0.02.0/24\norigin: AS1",
        "route: 192.0.2/24\norigin: AS1",
        "route: 192.0.2.0/33\norigin: AS1",
        "route: 192.0.2.0/024\norigin: AS1",
        "route: 192.0.2.0\norigin: AS1",
        "route: 2001:db8::/32\norigin: AS1",
        "route: 192.0.2.0/24",
        "route: 192.0.2.0/24\norigin: AS1\norigin: AS2",
        "route6: fe80::%1/64\norigin: AS1",
        "aut-num: AS4294967296",
        "aut-num: AS\u0661",
        "aut-num: A\u017f1",
        "mntner: MA\u0131NT",
        "mntner: OTHER::MAINT",
        "mntner: A\0B",
        "mntner: " + "A" * 256,
        "as-set: AS1",
        "as-block: AS9 - AS1",
        "person: No Handle",
    ],
)
def test_a_doubtful_key_is_refused_rather_than_taken_for_another(text):
    with pytest.raises(RpslError):
        key_of(RpslObject(text.encode()))


@given(st.integers(0, 2**128 - 1), st.integers(0, 128))
def test_every_spelling_of_a_prefix_has_one_key(address, length):
    network = ipaddress.IPv6Network((address, length), strict=False)
    key, span = parse_key("inet6num", network.exploded.upper())
    assert parse_key("inet6num", str(network)) == (key, span)
    assert ipaddress.IPv6Network(key) == network
    assert (span.first, span.last) == (int(network[0]), int(network[-1]))


@given(st.sampled_from(sorted(CLASSES)), st.text("ASas019.:/- x\0\u017f", max_size=20))
def test_a_key_is_refused_or_is_its_own_canonical_form(class_name, text):
    try:
        key, _ = parse_key(class_name, text)
    except RpslError as error:
        assert str(error).isprintable()
    else:
        assert key.isascii()
        assert parse_key(class_name, key)[0] == key
