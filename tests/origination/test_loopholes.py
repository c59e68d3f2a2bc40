"""Ways around the rules that a maintainer, or a stranger, could think of."""

from unittest import mock

import pytest
from passlib.hash import md5_crypt

from irrmirror.origination.submission import redacted
from irrmirror.trust.signing import SigningError
from tests.origination.test_decisions import accepts, refuses, with_password
from tests.support.keys import key

A, B, C = key("a"), key("b"), key("c")
DELETE = "delete: gone\n"


@pytest.fixture
def origin_with(new_origin, live):
    def create(*objects):
        live.allocate_everything()
        live.objects += [
            *live.maintainer("MAINT-C", C),
            live.aut_num("AS64501", mnt_by="MAINT-B"),
            *objects,
        ]
        return new_origin(live, authorization="rfc2725").bootstrap()

    return create


def test_a_borrower_cannot_escape_reclaim_by_delegating(origin_with, live):
    lent = live.inetnum("10.1.0.0/16", mnt_by="MAINT-B")
    route = live.route("10.1.0.0/16", "AS64501", mnt_by="MAINT-B")
    origin = origin_with(live.inetnum("10.0.0.0/8", reclaim="ALL"), lent, route)
    accepts(origin, live.submitted(lent + "delegated: NOWHERE\n", by=B))
    accepts(origin, live.submitted(route + DELETE, by=A))
    accepts(origin, live.submitted(lent + DELETE, by=A))


def test_a_new_delegation_cannot_hide_the_holders_inside_it(origin_with, live):
    origin = origin_with(
        live.inetnum("10.0.0.0/8", mnt_lower="MAINT-C"),
        live.inetnum("10.1.0.0/16", mnt_by="MAINT-B"),
    )
    cover = live.inetnum("10.0.0.0/9", mnt_by="MAINT-C", delegated="NOWHERE")
    refuses(origin, live.submitted(cover, by=C), "takes the maintainer of inetnum 10.1.0.0")
    accepts(origin, live.submitted(cover, by=[B, C]))


def test_a_covering_route_cannot_give_another_repository_a_say_inside_it(origin_with, live):
    origin = origin_with(
        live.inetnum("10.0.0.0/8", mnt_routes="MAINT-B"), live.route("10.1.1.0/24")
    )
    cover = live.route("10.1.0.0/20", "AS64501", mnt_by="MAINT-B", delegated="NOWHERE")
    refuses(origin, live.submitted(cover, by=B), "takes the maintainer of route 10.1.1.0/24")
    accepts(origin, live.submitted(cover, by=[A, B]))


def test_referrers_have_all_signed_and_never_change(origin_with, live):
    origin = origin_with(live.mntner("OLD", A.name, referral_by="MAINT-A"))
    two = live.mntner("NEW", B.name, referral_by="MAINT-B, MAINT-C")
    refuses(origin, live.submitted(two, by=B), "MAINT-C, which has not authenticated")
    accepts(origin, live.submitted(two, by=[B, C]))
    moved = live.mntner("OLD", A.name, referral_by="MAINT-B")
    refuses(origin, live.submitted(moved + DELETE, moved, by=[A, B]), "can never be changed")


def test_a_legacy_repository_object_is_not_anyones_to_delete(origin_with, live):
    live.objects[2] += "integrity: legacy\n"
    itself = live.objects[2].replace("MAINT-ALPHA", "MAINT-B")
    refuses(origin_with(), live.submitted(itself + DELETE, by=B), "existing object's mnt-by")
    live.objects[2] = live.objects[2].replace("mnt-by", "remarks")
    refuses(origin_with(), live.submitted(itself + DELETE, by=B), "own maintainer deletes it")


def test_good_updates_do_not_use_up_a_co_maintainers_guesses(origin_with, live):
    origin = origin_with(live.mntner("SECOND", "MD5-PW " + md5_crypt.hash("two")))
    for number in range(12):
        shared = live.object("as-set", f"AS-S{number}", mnt_by="MAINT-PW, SECOND")
        accepts(origin, with_password(live, shared, password="two"))
    accepts(origin, with_password(live, live.object("as-set", "AS-Z", mnt_by="MAINT-PW")))


def test_hashing_is_not_done_for_a_stranger_and_is_bounded_for_others(origin_with, live):
    hashes = [f"BCRYPT-PW $2b$14${letter * 21}.{'a' * 31}" for letter in "abcdefgh"]
    objects = [live.mntner(f"N{n}", hashes, referral_by="MAINT-B") for n in range(2)]
    objects += [live.route(mnt_by="MAINT-B"), live.aut_num("AS64502", mnt_by="N0, N1")]
    objects += [live.aut_num("AS64502", mnt_by="N0, N1", descr="Changed")]
    guesses = "".join(f"\nsignature: guess{number}\n" for number in range(8))
    origin = origin_with()
    with mock.patch("irrmirror.origination.passwords.matches", return_value=False) as matches:
        refuses(origin, live.submitted(*objects, by=[]) + guesses, "")
        assert matches.call_count == 0
        refuses(origin, live.submitted(*objects, by=[A, B]) + guesses, "")
        assert matches.call_count == 64


@pytest.mark.parametrize("stray", [" password: SECRET\n", "passwd: SECRET\n", "Regards, SECRET\n"])
def test_text_after_a_signature_is_not_published(origin_with, live, stray):
    refuses(origin_with(), live.submitted(live.object("as-set", "AS-X")) + stray, "text follows")


def test_a_password_gone_astray_is_not_logged(origin_with, live):
    origin, new = origin_with(), live.object("as-set", "AS-X")
    for objects in ([new + " password: SECRET\n"], [new, "passwd: SECRET\n"]):
        assert "SECRET" not in redacted(origin.decide(live.submitted(*objects)).reason)


def test_a_comment_is_no_part_of_a_password(origin_with, live):
    text = live.submitted(live.object("as-set", "AS-X", mnt_by="MAINT-PW"), by=[])
    accepts(origin_with(), text + "\npassword: password\n# as agreed\n")


def test_a_submitter_is_told_when_the_repository_cannot_sign(origin_with, live):
    origin, text = origin_with(), live.submitted(live.object("as-set", "AS-X"))
    with mock.patch.object(origin.replicator.signer, "sign", side_effect=SigningError("no card")):
        refuses(origin, text, "cannot sign just now")
    accepts(origin, text)
