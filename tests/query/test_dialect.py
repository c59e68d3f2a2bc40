import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irrmirror.query.members import _operator
from tests.support.registry import HASH
from tests.support.site import toml
from tests.support.upstream import record, route

MISSING = "%  No entries found for the selected source(s).\n\n\n"


def as_set(name, members, **attributes):
    return record("route-set" if "RS-" in name else "as-set", name, members=members, **attributes)


def other(text):
    return text.replace("TEST", "OTHER")


@pytest.fixture
def asking(new_registry):
    def create(*objects, tables=""):
        node = new_registry(tables=tables)
        node.tables += "[sources.OTHER]\n"
        node.configure()
        node.load(*(each for each in objects if "OTHER\n" not in each))
        if others := [each for each in objects if "OTHER\n" in each]:
            node.load(*others, source="OTHER")
        session = node.session()
        return lambda line: session.answer(line).on_wire().decode()

    return create


def words(answer):
    head, _, rest = answer.partition("\n")
    if head == "D":
        return []
    assert (head, rest[-3:]) == (f"A{len(rest.encode()) - 2}", "\nC\n")
    return sorted(rest[:-2].split())


def test_a_bare_address_is_a_host_route(asking):
    ask = asking(as_set("RS-A", "192.0.2.1, 2001:db8::1, 192.0.2.256, 192.0.2"))
    assert words(ask("!iRS-A,1")) == ["192.0.2.1/32", "2001:db8::1/128"]


def test_origins_and_sets(asking):
    ask = asking(
        route(1, origin="AS1"),
        other(route(1, origin="AS1")),
        route("2001:DB8::/32", origin="AS1"),
        route(2, origin="AS65546"),
        as_set("AS-A", "as1, AS-B, AS-ABSENT, not/valid, AS4294967296,"),
        as_set("AS-B", "AS-A, AS65546, RS-X, 10.9.9.0/24"),
        as_set("RS-X", "10.8.8.0/24"),
    )
    assert ask("!gas1") == "A12\n10.0.1.0/24\nC\n"
    assert (words(ask("!6AS1")), words(ask("!gAS065546"))) == (["2001:db8::/32"], ["10.0.2.0/24"])
    assert words(ask("!iAS-A")) == ["AS-ABSENT", "AS-B", "AS1"]
    assert words(ask("!ias-a,1")) == ["AS1", "AS65546"]
    assert words(ask("!a4AS-A")) == ["10.0.1.0/24", "10.0.2.0/24"]
    assert (len(words(ask("!aAS-A"))), len(words(ask("!a6AS-B")))) == (3, 1)
    assert [ask(q) for q in ("!gAS9", "!iAS-ABSENT,1", "!aRS-X")] == ["D\n"] * 3
    assert (ask("!eas-b"), words(ask("!e-lc")), words(ask("!iAS-A,1"))) == (
        "C\n",
        ["AS-B"],
        ["AS1"],
    )


def test_a_chain_2000_deep(asking):
    ask = asking(*(as_set(f"AS-C{n}", f"AS{n}, AS-C{n + 1}") for n in range(2000)))
    assert len(words(ask("!iAS-C0,1"))) == 2000


def test_range_operators_and_as_sets_in_route_sets(asking):
    ask = asking(
        route("10.0.0.0/8", origin="AS1"),
        route("2001:db8::/32", origin="AS2"),
        as_set("AS-TWO", "AS2"),
        as_set("RS-IN", "128.9.0.0/16^20-24, 5.0.0.0/8^33"),
        as_set("RS-OUT", "AS1^+, AS-TWO^48, RS-IN^18-22, RS-IN^18-19, 30.0.0.0/8^-, AS1^+^-"),
        as_set("RS-LOOP", "10.0.0.0/30, RS-LOOP^-"),
    )
    expected = ["10.0.0.0/8^+", "128.9.0.0/16^20-22", "2001:db8::/32^48", "30.0.0.0/8^-"]
    assert words(ask("!iRS-OUT,1")) == expected
    assert words(ask("!iRS-LOOP,1")) == ["10.0.0.0/30", "10.0.0.0/30^-", "10.0.0.0/30^32"]


def test_operators_beyond_counting_are_refused(asking):
    members = ", ".join(f"RS-BOMB^{n}-{m}" for n in range(60) for m in range(70, 128))
    assert "F range operators apply to more" in asking(as_set("RS-BOMB", members))("!iRS-BOMB,1")


OPERATORS = st.sampled_from("+-") | st.lists(st.integers(6, 34), min_size=2, max_size=2).map(
    lambda ends: f"{min(ends)}-{max(ends)}"
)


@given(st.lists(OPERATORS, min_size=1, max_size=4), st.sampled_from(["", "^-", "^12-20", "^31"]))
def test_operators_combine_as_they_apply_one_by_one(texts, own):
    one_by_one, combined = f"10.0.0.0/8{own}", _operator(texts[-1])
    for text in texts:
        one_by_one = one_by_one and _operator(text).apply(one_by_one)
    for text in reversed(texts[:-1]):
        combined = combined and combined.over(_operator(text))
    assert (combined and combined.apply(f"10.0.0.0/8{own}")) == one_by_one


def test_membership_by_reference(asking):
    ask = asking(
        as_set("AS-REF", "AS1", mbrs_by_ref="maint-t"),
        as_set("AS-SHUT", "AS1"),
        as_set("RS-ANYONE", "", mbrs_by_ref="ANY"),
        record("aut-num", "AS2", member_of="as-ref, AS-SHUT, RS-ANYONE"),
        record("aut-num", "AS3", member_of="AS-REF", mnt_by="STRANGER"),
        other(record("aut-num", "AS4", member_of="AS-REF")),
        route(1, member_of="RS-ANYONE", mnt_by="STRANGER"),
    )
    assert [words(ask(f"!i{name}")) for name in ("AS-REF", "AS-SHUT,1", "RS-ANYONE,1")] == [
        ["AS1", "AS2"],
        ["AS1"],
        ["10.0.1.0/24"],
    ]


def test_sources_and_aliases(asking):
    ask = asking(
        as_set("AS-X", "AS1"),
        other(as_set("AS-X", "AS2")),
        as_set("AS-UP", "OTHER::AS-X"),
        tables=toml("[query]", {"default_sources": ["TEST", "BOTH"]})
        + toml("[query.aliases]", {"BOTH": ["OTHER", "TEST"]}),
    )
    assert [words(ask(q)) for q in ("!s-lc", "!iAS-X", "!iother::as-x", "!iAS-UP,1")] == [
        ["TEST,BOTH"],
        ["AS1"],
        ["AS2"],
        ["AS2"],
    ]
    assert (ask("!sboth"), words(ask("!iAS-X")), "OTHER" in ask("!mas-set,AS-X")) == (
        "C\n",
        ["AS2"],
        True,
    )
    assert (ask("!sTEST"), ask("!iAS-UP,1"), words(ask("!iOTHER::AS-X"))) == ("C\n", "D\n", ["AS2"])
    assert ask("!sTEST,NOWHERE") == "F One or more selected sources are unavailable.\n"
    assert ask("!jTEST,NO") == "A33\nTEST:Y:0-1\nNO:X:Database unknown\nC\n"
    status = json.loads(ask("!J-*").partition("\n")[2][:-2])
    assert (status["TEST"]["objects"], status["BOTH"]["source_type"]) == (2, "alias")


def test_object_look_ups(asking):
    wide, middle, exact = route("10.0.0.0/8"), route("10.0.0.0/16"), route(1, "Café")
    twin, inetnum = route(1, origin="AS7"), record("inetnum", "10.0.1.0 - 10.0.1.9")
    aut_num, block = record("aut-num", "AS7"), record("as-block", "AS1 - AS9")
    maintainer = record("mntner", "M", auth=f"md5-pw\n {HASH}", mnt_by="M")
    ask = asking(wide, middle, exact, twin, inetnum, aut_num, block, maintainer)
    for query, objects in {
        "!r10.0.1.0/24": [exact, twin],
        "!r10.0.1.0/24,l": [middle],
        "!r10.0.0.0/16,L": [wide, middle],
        "!r10.0.0.0/16,M": [exact, twin],
        "!mroute,10.0.1.0/24 as7": [twin],
        "!minetnum,10.0.1.0-10.0.1.9": [inetnum],
        "-V Md5 !maut-num,as7": [aut_num],
    }.items():
        assert words(ask(query)) == sorted("".join(objects).split()), query
    for query, objects in {
        "-x 10.0.0.0/8": [wide],
        "-r -l 10.0.0.0/16": [wide],
        "-s test -M 10.0.0.0/16": [exact, twin],
        "-a -i origin as7": [twin],
        "AS7": [block, aut_num],
        "-T inetnum 10.0.1.5": [inetnum],
        "-K -L 10.0.0.0/8": ["route: 10.0.0.0/8\norigin: AS64500\n"],
    }.items():
        assert ask(query) == "\n".join(objects) + "\n\n", query
    assert words(ask("!r10.0.1.0/24,o")) == ["AS64500", "AS7"]
    assert [ask(q) for q in ("nothing", "-i mnt-by é", "!mpoem,X")] == [MISSING, MISSING, "D\n"]
    assert ask("-t route").startswith("route:")
    for query in ("!oM", "m", "!mmntner,M"):
        assert (HASH in ask(query), "DummyValue" in ask(query)) == (False, True)


def test_errors(asking, monkeypatch):
    ask = asking(route(1), route(2))
    for query, start in {
        "!a": "F Missing required set name for A query\n",
        "!g": "F Missing parameter for g query\n",
        "!gAS\0": "F Queries may not contain null bytes\n",
        "!gAS4294967296": "F Invalid AS number",
        "!t0": "F Invalid value for timeout",
        "!\r": "F Unrecognised command: \\r\n",
        "!r10.0.0.1/8": "F Invalid input for route search",
        "!r10.0.0.0/8,z": "F Invalid route search option",
        "!fmin-integrity=high": "F 'high' is not one of",
        "!@2001-01-01": "F our history of these sources begins after",
        "!@2999-01-01": "F 2999-01-01T00:00:00Z is yet to come",
        "!@TEST:9": "F TEST is at 1",
        "!@1": "F each source has its own",
        "!@soon": "F 'soon' is not a time",
        "-i descr x": "%% ERROR: Inverse attribute search not supported",
        "-x": "%% ERROR: Missing argument",
        "-z": "%% ERROR: Unrecognised flag",
    }.items():
        assert ask(query).startswith(start), query
    monkeypatch.setattr("irrmirror.store.search.MAX_OBJECTS", 1)
    assert ask("!r0.0.0.0/0,M").startswith("F the answer has more than 1 objects")


def test_an_answer_of_too_many_bytes_is_refused_whole(asking):
    ask = asking(*(route(n) + "remarks: " + "x" * (11 << 20) + "\n" for n in range(6)))
    assert "or 64 MiB; ask for less" in ask("!r10.0.0.0/8,M")


def test_no_query_crashes_it(asking):
    ask = asking(route(1), as_set("AS-A", "AS1"))
    pieces = [
        "AS",
        "1",
        ",",
        ":",
        "::",
        "/",
        " ",
        "-",
        "^",
        "²",
        "\x7f",
        "TEST",
        "9" * 5000,
        "route",
    ]
    starts = [f"!{letter}" for letter in "g6airmojJe@ft"] + [
        "-i ",
        "-T ",
        "-t ",
        "--at ",
        "-x ",
        "",
    ]

    @given(st.sampled_from(starts), st.lists(st.sampled_from(pieces), max_size=5).map("".join))
    def check(start, rest):
        assert ask(start + rest).endswith("\n")

    check()


def test_a_minimum_integrity(site, alpha):
    site.configure(on_failure="mark")
    site.deliver(
        alpha.transaction(alpha.route(), alpha.object("as-set", "AS-A", members="AS64500")),
        alpha.transaction(alpha.route("10.0.0.0/8"), by=[alpha.key]),
    )
    session = site.session()
    assert len(session.answer("!aAS-A").body.split()) == 2
    assert session.answer("--min-integrity legacy -x 10.0.0.0/8").status == "missing"
    assert session.answer("-x 10.0.0.0/8").status == "ok"
    session.answer("!fmin-integrity=authorized")
    assert session.answer("!aAS-A").body == b"192.0.2.0/24"


def test_private_objects_are_served_by_their_repository_alone(new_origin, new_site, live):
    origin = new_origin(live).bootstrap()
    person = live.object("person", "A Name", nic_hdl="P1", address="Here", phone="+1 555 0100")
    origin.decide(live.submitted(person))
    assert b"A Name" in origin.session().answer("!mperson,P1").body
    assert origin.session().answer("-T person -i mnt-by MAINT-A").status == "missing"
    mirror = new_site(live).bootstrap().session()
    for query in ("!mperson,P1", "-T person P1"):
        assert b"ask its repository at" in mirror.answer(query).body
