import json
import random
from datetime import UTC, datetime

import pytest

from irrmirror.intake.recorder import Step, recording
from tests.support.keys import key
from tests.support.upstream import record, route

QUERIES = [f"!{c}AS{n}" for c in "g6" for n in range(3)] + ["!r10.0.0.0/16,M", "-i origin AS1"]
QUERIES += ["!aAS-S0", "!iAS-S1,1", "!iAS-S2", "!iRS-S0,1", "!mas-set,AS-S0", "!r10.0.1.0/24,o"]


def random_object(chance):
    def some(*names):
        return ", ".join(chance.sample(names, 2))

    n, origin = chance.randrange(3), f"AS{chance.randrange(3)}"
    claim = {
        "member_of": some("AS-S0", "AS-S2", "RS-S0", "AS-NO"),
        "mnt_by": some("M1", "M2", "M3"),
    }
    members = {"members": some("AS0", "AS1", "AS-S0", "AS-S1", "AS-S2"), "mbrs_by_ref": f"M{n}"}
    return chance.choice(
        [
            route(n, origin=origin),
            route(n, origin=origin, **claim),
            route(f"2001:db8:{n}::/48", origin=origin),
            record("aut-num", origin, **claim),
            record("as-set", f"AS-S{n}", **members),
            record("as-set", f"AS-S{n}", **members),
            record("route-set", "RS-S0", members=f"AS-S{n}^+, {origin}", mbrs_by_ref="M1"),
        ]
    )


def change_at_random(node, chance):
    with recording(node.replicator, "TEST") as recorder:
        texts = (random_object(chance).encode() for _ in range(3))
        operations = (recorder.operation(text, chance.random() < 0.3, "") for text in texts)
        recorder.record([Step("test", list({each.id: each for each in operations}.values()))])


def answers(session):
    return [sorted(session.answer(query).on_wire().split()) for query in QUERIES]


@pytest.mark.parametrize("seed", range(3))
def test_the_past_is_what_was_answered_then(new_registry, seed, monkeypatch):
    chance, node = random.Random(seed), new_registry()
    node.load(record("as-set", "AS-S0", members="AS0"), *(random_object(chance) for _ in range(8)))
    live, record_of = node.session(), []
    for _ in range(30):
        sequence = live.catalog.present.states["TEST"].sequence
        record_of.append((datetime.now(UTC).isoformat(), f"TEST:{sequence}", answers(live)))
        change_at_random(node, chance)
        live.catalog.refresh()
    assert answers(live) == answers(node.session())
    assert len({str(each[2]) for each in record_of}) > 15
    if seed == 0:  # so that every index is read afresh
        monkeypatch.setattr("irrmirror.query.index._MOST_CHANGES", 0)
    for *pins, expected in chance.sample(record_of, len(record_of)):
        assert live.answer(f"!@{chance.choice(pins)}").status == "ok"
        assert answers(live) == expected


@pytest.mark.parametrize("name", ["AS-S0", "RS-S0"])
def test_diff_blames_the_transaction_after_which_a_prefix_stayed_in_or_out(new_registry, name):
    chance, node = random.Random(name), new_registry()
    node.load(record("as-set", "AS-S0", members="AS0"), route(9, origin="AS0"))
    for _ in range(60):
        change_at_random(node, chance)
    session, last = node.session(), node.status("TEST")["sequence"]
    filters, checked = {}, 0
    for sequence in range(1, last + 1):
        session.answer(f"!@{sequence}")
        query = f"!a{name}" if name.startswith("AS") else f"!i{name},1"
        filters[sequence] = set(session.answer(query).body.decode().split())
    for since in (1, 15, 30):
        found = node.json("diff", name, "--since", since)
        assert {each["prefix"] for each in found["entered"]} == filters[last] - filters[since]
        assert {each["prefix"] for each in found["left"]} == filters[since] - filters[last]
        for each in found["entered"] + found["left"]:
            flips = [n for n in range(2, last + 1) if each["prefix"] in filters[n] ^ filters[n - 1]]
            assert each["sequence"] == flips[-1]
            checked += 1
    assert checked


def test_the_commands(site, alpha):
    outer = alpha.object("as-set", "AS-OUT", members="AS-IN, AS-ABSENT")
    inner = alpha.object("as-set", "AS-IN", members="AS64500", mnt_by="MAINT-B")
    site.deliver(
        alpha.transaction(outer, alpha.route(), alpha.route("2001:db8::/32")),
        alpha.transaction(inner, by=key("b")),
        alpha.transaction(alpha.route() + "delete: yes\n"),
    )
    assert site.ok("expand", "AS-OUT") == "2001:db8::/32\n"
    assert site.ok("expand", "AS-OUT", "--at", "ALPHA:12", "-4") == "192.0.2.0/24\n"
    assert site.ok("expand", "AS-OUT", "--as-numbers") == "AS64500\n"
    assert "not found: AS-ABSENT" in site.run("expand", "AS-OUT").err
    assert site.ok("query", "!gAS64500", "--at", 12) == "192.0.2.0/24\n"
    assert site.ok("query", "-T", "as-set", "-i", "mnt-by", "MAINT-B") == inner
    assert site.ok("why", "AS-OUT", "2001:db8::/32").splitlines() == [
        "as-set AS-OUT (ALPHA, authorized)",
        "  lists AS-IN: as-set AS-IN (ALPHA, authorized)",
        "  lists AS64500: route6 2001:db8::/32AS64500 (ALPHA, authorized)",
    ]
    entered = site.ok("diff", "AS-OUT", "--since", 11).splitlines()[1]
    assert entered.split()[:4] + entered.split()[5:] == [
        *("+", "2001:db8::/32", "ALPHA", "12", "ALPHA::MAINT-B", "as-set", "AS-IN")
    ]
    left = json.loads(site.ok("diff", "AS-OUT", "--since", 12, "--json"))["left"]
    assert [(each["sequence"], each["maintainers"]) for each in left] == [(13, ["ALPHA::MAINT-A"])]
    for code, arguments in [
        (1, ["why", "AS-OUT", "192.0.2.0/24"]),
        (1, ["expand", "AS-ABSENT"]),
        (1, ["diff", "AS-ABSENT", "--since", 11]),
        (1, ["query", "!gAS1"]),
        (1, ["expand", "AS-OUT", "--at", 5]),
        (2, ["expand", "AS-OUT", "--at", "soon"]),
        (2, ["expand", "AS-OUT", "--sources", "NOWHERE"]),
        (2, ["why", "AS-OUT", "192.0.2.1/24"]),
        (2, ["diff", "AS-OUT", "--since", 12, "--at", 11]),
    ]:
        assert site.run(*arguments).code == code, arguments
