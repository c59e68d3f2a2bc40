import pytest

from tests.support.keys import key
from tests.support.verdicts import fails, passes


@pytest.fixture
def takeover(alpha):
    """11 adds a route, 12 takes it over without leave, 13 is beyond reproach."""
    stolen = alpha.route(mnt_by="MAINT-B")
    return [
        alpha.transaction(alpha.route()),
        alpha.transaction(stolen, by=key("b")),
        *alpha.routes(1),
    ]


def test_reject_logs_it_and_goes_on(site, takeover):
    site.deliver(*takeover)
    assert site.counts() == (13, 0, 1)
    assert "MAINT-A" in site.show()


def test_mark_applies_it_and_it_gives_nobody_a_right(new_site, alpha, takeover):
    site = new_site(alpha, on_failure="mark").bootstrap()
    site.deliver(*takeover, alpha.transaction(alpha.route(descr="laundered"), by=key("b")))
    assert site.counts() == (14, 0, 2)
    assert "laundered" in site.show()
    passes(site, alpha.transaction(alpha.route(descr="the owner's")))
    versions = site.json("history", "ALPHA", "route", "192.0.2.0/24AS64500")["versions"]
    assert [each["integrity"] for each in versions] == [
        "authorized",
        "auth-failed",
        "auth-failed",
        "authorized",
    ]
    fails(site, alpha.transaction(alpha.route("192.0.2.1/24")), "bad syntax")


def test_halt_waits_for_the_operator_to_skip(new_site, alpha, takeover):
    site = new_site(alpha, on_failure="halt").bootstrap()
    site.deliver(*takeover)
    assert (site.counts(), site.status()["state"]) == ((11, 2, 0), "halted")
    assert site.explain(12)["outcome"] == "halted"
    again = site.run("retry", "ALPHA")
    assert (again.code, "has failed again" in again.err) == (1, True)
    site.ok("skip", "ALPHA")
    assert (site.counts(), site.explain(12)["outcome"]) == ((13, 0, 1), "skipped")
    assert "MAINT-A" in site.show()
    assert "is not halted" in site.run("skip", "ALPHA").err


def test_retry_judges_by_the_settings_as_they_are_now(new_site, alpha):
    site = new_site(alpha, on_failure="halt", syntax="strict").bootstrap()
    site.deliver(alpha.transaction(alpha.route(colour="red")))
    assert "object 1 (route '192.0.2.0/24'): line 3, colour" in site.status()["halted"]
    site.configure(syntax="lenient")
    site.ok("retry", "ALPHA")
    assert site.counts() == (11, 0, 0)


def test_trust_checks_the_repositorys_signature_alone(new_site, alpha, takeover):
    site = new_site(alpha, authorization="trust").bootstrap()
    forged = alpha.transaction(alpha.route(), signer=key("x"), sequence=15)
    site.deliver(*takeover, alpha.transaction(alpha.route("::/0"), depends=[("GAMMA", 1)]), forged)
    assert site.counts() == (14, 0, 0)
    assert "MAINT-B" in site.show()


def test_a_claimed_integrity_lowers_ours_and_spares_no_check(site, alpha):
    assert (
        passes(site, alpha.transaction(alpha.route(), integrity="legacy"))["integrity"] == "legacy"
    )
    for claim in ("legacy", "no-auth", "authorized"):
        fails(site, alpha.transaction(alpha.route(), by=key("b"), integrity=claim), "did not sign")


def test_lenient_syntax_lets_extensions_through_and_strict_does_not(new_site, alpha):
    texts = [
        alpha.transaction(alpha.route(colour="red")),
        alpha.transaction(alpha.object("limerick", "LIM-1"), alpha.route()),
        alpha.transaction(alpha.key_cert(key("x"), "MAINT-A", name="PGPKEY-00000000")),
        alpha.transaction(alpha.route(source="BETA")),
    ]
    for syntax, failed in (("lenient", [14]), ("strict", [11, 12, 13, 14])):
        site = new_site(alpha, syntax=syntax).bootstrap()
        site.deliver(*texts)
        assert [each["sequence"] for each in site.json("log", "--failed")["transactions"]] == failed


def test_without_gpg_a_signature_that_needs_it_waits(new_site, alpha, keyring, monkeypatch):
    old = keyring.generate("old", "rsa1024")
    alpha.objects += alpha.maintainer("MAINT-OLD", old)
    site = new_site(alpha, allow_weak_keys=True).bootstrap()
    text = alpha.transaction(alpha.route(mnt_by="MAINT-OLD"), by=old)
    with monkeypatch.context() as patched:
        patched.setenv("PATH", "/nonexistent")
        assert "needs gpg" in site.verdict(text)["reason"]
    site.replicator.advance("ALPHA")
    assert site.counts() == (11, 0, 0)
