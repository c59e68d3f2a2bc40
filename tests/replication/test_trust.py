import pytest

from tests.support.keys import key
from tests.support.registry import countersigned
from tests.support.site import toml
from tests.support.verdicts import fails, passes

FRIEND = key("friend")


@pytest.fixture
def trusting(new_site, alpha, tmp_path):
    (tmp_path / "friend.asc").write_text(FRIEND.armor)
    tables = toml("[countersigners.FRIEND]", {"keys": [str(tmp_path / "friend.asc")]})
    return lambda **options: new_site(alpha, tables=tables, trust=["FRIEND"], **options)


def test_only_a_trusted_and_genuine_countersignature_spares_the_check(trusting, alpha):
    site = trusting().bootstrap()

    def unauthorized():
        return alpha.transaction(alpha.route(), by=key("b"))

    fails(site, countersigned(unauthorized(), "STRANGER", FRIEND), "did not sign")
    fails(site, countersigned(unauthorized(), "FRIEND", key("stranger")), "did not sign")
    raised = countersigned(unauthorized(), "FRIEND", FRIEND, "auth-failed").replace(
        b"auth-failed", b"authorized"
    )
    fails(site, raised, "did not sign")
    fails(
        site,
        countersigned(alpha.transaction(alpha.route()), "FRIEND", FRIEND, "auth-failed"),
        "the trusted FRIEND",
    )
    assert (
        passes(site, countersigned(unauthorized(), "FRIEND", FRIEND, "no-auth"))["integrity"]
        == "no-auth"
    )

    text = unauthorized()  # RFC 2769 §7.6: it may leave earlier countersignatures out
    passes(
        site,
        countersigned(text, "OTHER", key("other"))
        + countersigned(text, "FRIEND", FRIEND)[len(text) :],
    )


def test_it_does_not_spare_the_origins_signature(trusting, alpha):
    forged = alpha.transaction(alpha.route(), signer=key("x"))
    assert (
        "another key"
        in trusting().bootstrap().deliver(countersigned(forged, "FRIEND", FRIEND))[0].reason
    )


def test_a_vouched_copy_releases_one_that_waits(trusting, alpha):
    site, text = trusting().bootstrap(), alpha.transaction(alpha.route(), depends=[("GAMMA", 1)])
    assert site.verdict(text)["outcome"] == "held"
    passes(site, countersigned(text, "FRIEND", FRIEND))


def test_the_lightweight_mirror(trusting, alpha, tmp_path):
    site = trusting(authorization="neighbour", keys=[], keep_classes=["route"])
    alpha.objects.append(alpha.route("198.51.100.0/24"))
    origin_key, alpha.key = alpha.key, FRIEND  # the snapshot is the neighbour's too
    site.bootstrap()
    alpha.key = origin_key
    text = alpha.transaction(alpha.route(), alpha.object("as-set", "AS-X"))
    assert "no trusted neighbour" in site.deliver(text)[0].reason
    passes(site, countersigned(text, "FRIEND", FRIEND))
    assert (site.status()["objects"], site.show("as-set", "AS-X")) == (2, None)
    assert (
        "only some classes"
        in site.run("snapshot", "export", tmp_path / "out", "--source", "ALPHA").err
    )


def test_an_audit_knows_that_a_trusted_node_gives_one_integrity_for_all_objects(trusting, alpha):
    alpha.objects.append(alpha.route(integrity="legacy"))
    site = trusting().bootstrap()
    mixed = alpha.transaction(alpha.route(descr="Changed"), alpha.route("10.0.0.0/8"))
    passes(site, countersigned(mixed, "FRIEND", FRIEND, "no-auth"))
    assert "no fault" in site.ok("audit")
