"""A thief has the repository's key A, and its maintainer too. The owner has the stand-by, B."""

import pytest


@pytest.fixture
def theft(rolling):
    return rolling.standing_by()


def test_a_revocation_that_does_not_verify_changes_nothing(theft):
    repository, stand_by = theft.repository, theft.key("B")
    forged = stand_by.with_forged_revocations()
    theft.deliver(repository.transaction(repository.key_cert(forged, "MAINT-A")))
    assert theft.publish(by="B") == {"A": "Valid", "B": "Valid"}
    assert theft.accepts("B")


@pytest.mark.parametrize("revoker", ["the thief", "the owner", "the owner, in a fork"])
def test_the_owners_transactions_do_not_vouch_for_the_thiefs_key(theft, revoker):
    repository, revocation = theft.repository, theft.objects("", revoked="A")[1:]
    theft.publish()
    theft.publish("ABC", revoked="A" if revoker == "the thief" else "")
    number = repository.sequence - 1 if "fork" in revoker else None
    by = theft.key("B") if revoker == "the thief" else None  # who has taken the maintainer too
    theft.deliver(
        repository.transaction(*revocation, by=by, signer=theft.key("B"), sequence=number)
    )
    for _ in range(2):
        assert theft.publish(by="B") == {"A": "Revoked", "B": "Valid"}
        theft.wait(days=31)
    assert theft.publish("BD", by="B")["D"] == "AddPend"  # the owner writes the list anew


def test_nor_does_the_owners_snapshot(theft, new_site, signing_as, tmp_path):
    theft.publish("ABC", revoked="A")
    theft.publish(by="B")
    theft.site.node |= signing_as(theft.key("B"))
    theft.site.configure()
    theft.site.ok("snapshot", "export", tmp_path / "export")
    theft.site = new_site(theft.repository)
    (theft.site.folder / "ALPHA.asc").write_text(theft.key("B").armor)
    theft.site.ok("snapshot", "import", tmp_path / "export")
    assert "C" not in theft.publish(by="B")


def test_the_thiefs_key_does_not_pass_under_the_name_of_the_owners(theft):
    repository = theft.repository
    disguised = repository.key_cert(theft.key("C"), "MAINT-A", name=theft.key("B").name)
    theft.deliver(repository.transaction(disguised))
    listing, revocation, _ = theft.objects("AB", revoked="A")
    assert "C" not in theft.deliver(
        repository.transaction(listing, revocation, signer=theft.key("B"))
    )
