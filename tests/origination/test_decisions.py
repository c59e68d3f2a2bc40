from datetime import UTC, datetime, timedelta

import bcrypt
import pytest
from freezegun import freeze_time
from passlib.hash import des_crypt, md5_crypt

from irrmirror.origination.submission import Accepted, Held, Rejected, Submission
from tests.support.keys import key
from tests.support.registry import HASH, Repository, lately, signature_object, stamp
from tests.support.verdicts import passes

CONTACT = {"address": "Somewhere", "phone": "+1 555 0100", "e_mail": "noc@example.net"}


@pytest.fixture
def origin(new_origin, live):
    return new_origin(live).bootstrap()


def accepts(origin, text, **options):
    result = origin.decide(text, **options)
    assert isinstance(result, Accepted), result
    return result


def refuses(origin, text, because, **options):
    before = origin.counts()
    result = origin.decide(text, **options)
    assert isinstance(result, Rejected), result
    assert because in result.reason, result.reason
    assert origin.counts() == before


def with_password(repository, *objects, password="password"):
    return repository.submitted(*objects, by=[]) + f"\nsignature: {password}\n"


@pytest.mark.parametrize(
    ("spoil", "because"),
    [
        (
            lambda t: t.replace("origin", "colour: red\norigin"),
            "object 1 (route '192.0.2.0/24'): line 2, colour",
        ),
        (lambda t: t.replace(".0/24", ".1/24"), "line 1, route: '192.0.2.1/24' has bits set"),
        (lambda t: t.replace("ALPHA", "BETA"), "its source is 'BETA'"),
        (lambda t: t.replace("route:", "limerick:"), "not a known class"),
        (lambda t: t.replace("\norigin", "\rorigin"), "carriage return"),
        (lambda t: t.partition("\nsignature")[0], "no signature"),
        (lambda t: t.partition("\ntimestamp")[0], "no timestamp"),
        (lambda t: t[t.index("timestamp") :], "no object"),
        (lambda t: t.replace("\n\nsignature", "\nsignature"), "a paragraph of its own"),
        (lambda t: t + "\nsignature: clear-text-passwd MAINT-PW\n", "only the repository writes"),
        (lambda t: t + "\noverride-objects: x\n\nroute: x\n", "only the repository adds"),
        (lambda t: t + "\nrepository-signature: ALPHA\n", "out of place"),
        (
            lambda t: t + "".join(f"\nsignature: {n}\n" for n in range(9)),
            "the limit is 8 passwords",
        ),
    ],
)
def test_malformed_submissions(origin, live, spoil, because):
    refuses(origin, spoil(live.submitted(live.route())), because)


def test_comments_and_crlf_are_signed_as_they_are(origin, new_site, live):
    text = f"# a change\n\n% and why\n{live.route()}\ntimestamp: {stamp(live.time)}\n\n".replace(
        "\n", "\r\n"
    )
    accepts(origin, text + signature_object(key("a").sign(text.encode())))
    passes(new_site(live).bootstrap(), origin.issued(11))


def test_the_timestamp_window_and_replays(origin, live):
    text = live.submitted(live.route())
    assert accepts(origin, text, dry_run=True).sequence is None
    assert accepts(origin, text).sequence == 11
    refuses(origin, text, "replays the submitted text of ALPHA 11")
    for hours, because in ((-5, "more than 4:00:00 old"), (2, "in the future")):
        live.time = datetime.now(UTC) + timedelta(hours=hours)
        refuses(origin, live.submitted(live.route()), because)


def test_a_commit_that_is_tried_again_gives_the_same_answer(origin, live):
    batch = [Submission(live.submitted(live.route()).encode(), datetime.now(UTC))]
    assert origin.originator.process("ALPHA", batch) == origin.originator.process("ALPHA", batch)
    assert origin.counts() == (11, 0, 0)


def test_only_its_own_key_seeds_an_empty_repository(new_origin, live):
    origin = new_origin(live)
    refuses(origin, live.submitted(*live.objects), "only its own key can seed it")
    assert accepts(origin, live.submitted(*live.objects, by=live.key)).sequence == 1


HASHES = {
    "BCRYPT-PW": bcrypt.hashpw(b"pass # word", bcrypt.gensalt(4)).decode(),
    "MD5-PW": md5_crypt.hash("pass # word"),
    "CRYPT-PW": des_crypt.hash("pass # word"),
}


@pytest.mark.parametrize("scheme", HASHES)
def test_each_password_method_works_unless_it_is_switched_off(new_origin, new_site, live, scheme):
    live.objects.append(
        live.mntner("SECRETIVE", [key("b").name, f"{scheme.lower()} {HASHES[scheme]}"])
    )
    route = live.route(mnt_by="SECRETIVE")
    origin = new_origin(live).bootstrap()
    refuses(origin, with_password(live, route, password="wrong"), "the password is wrong")
    accepts(origin, with_password(live, route, password="pass # word"))
    assert b"\nsignature: clear-text-passwd SECRETIVE\n" in origin.issued(11)
    assert b"pass # word" not in origin.issued(11)
    passes(new_site(live).bootstrap(), origin.issued(11))

    others = [each for each in HASHES if each != scheme]
    strict = new_origin(live, repository={"password_methods": others}).bootstrap()
    refuses(strict, with_password(live, route, password="pass # word"), "switched off")
    refuses(
        strict, live.submitted(live.mntner("MAINT-A", f"{scheme} {HASHES[scheme]}")), "switched off"
    )


def test_the_customary_password_line(origin, live):
    route, line = live.route(mnt_by="MAINT-PW"), "Password: password\n"
    for place in (
        lambda t: t.replace("origin", line + "origin"),
        lambda t: f"{line}\n{t}",
        lambda t: t + line,
        lambda t: f"{t}\n{line}",
    ):
        sequence = accepts(origin, place(live.submitted(route, by=[]))).sequence
        assert b"assword" not in origin.issued(sequence)
        assert origin.show() == route


def test_a_password_is_not_removed_from_under_a_signature(origin, live):
    theirs, ours = live.route(mnt_by="MAINT-PW"), live.route("198.51.100.0/24")
    refuses(origin, live.submitted(theirs + "password: password\n"), "would break the signature")
    refuses(
        origin, live.submitted(theirs + "password: password\n", ours), "would break the signature"
    )
    accepts(origin, live.submitted(theirs, ours).replace("origin", "password: password\norigin", 1))


def test_guessing_is_limited(origin, live):
    route = live.route(mnt_by="MAINT-PW")
    accepts(origin, with_password(live, route), client="guesser")
    for guess in range(10):
        refuses(origin, with_password(live, route, password=guess), "wrong", client="guesser")
    refuses(origin, with_password(live, route), "too many wrong passwords", client="guesser")
    accepts(origin, with_password(live, route), client="owner")
    accepts(origin, live.submitted(live.route("::/0")), client="guesser")
    for client in range(12):  # from many addresses
        guesses = "\n\nsignature: ".join(f"{client}-{guess}" for guess in range(8))
        origin.decide(with_password(live, route, password=guesses), client=client)
    refuses(origin, with_password(live, route, password="one more"), "too many", client="another")


def test_hashes_that_would_do_harm(origin, live):
    refuses(origin, live.submitted(live.mntner("MAINT-A", "MD5-PW DummyValue")), "masked hash")
    refuses(origin, live.submitted(live.mntner("MAINT-A", "BCRYPT-PW $2b$31$" + "a" * 53)), "cost")
    accepts(origin, live.submitted(live.mntner("MAINT-A", f"MD5-PW {HASH}")))


def test_what_is_referred_to_cannot_be_deleted(new_origin, live):
    beta = Repository("BETA", time=lately())
    beta.objects.append(beta.route(mnt_by="ALPHA::MAINT-A"))
    origin, b = new_origin(live, beta).bootstrap(), key("b")
    mntner, key_cert = (text + "delete: x\n" for text in live.maintainer("MAINT-B", b))
    refuses(origin, live.submitted(key_cert, by=b), "referred to by ALPHA's mntner MAINT-B")
    role = live.object("role", "Operations", nic_hdl="OP1", mnt_by="MAINT-B", **CONTACT)
    accepts(origin, live.submitted(role, by=b))
    refuses(origin, live.submitted(mntner, key_cert, by=b), "role OP1")
    accepts(origin, live.submitted(role + "delete: x\n", by=b))
    accepts(origin, live.submitted(mntner, key_cert, by=b))
    gone = (text + "delete: x\n" for text in live.maintainer("MAINT-A", key("a")))
    refuses(origin, live.submitted(*gone), "BETA's route")


def test_a_stranger_cannot_register_a_name_that_others_refer_to(new_origin, live):
    live.objects += [
        live.route(mnt_by="GHOST"),
        live.mntner("OLD", key("x").name, integrity="legacy"),
        live.route("::/0", mnt_by="OLD"),
        live.route("10.0.0.0/8", mnt_by="NOT-IN-THE-DUMP", integrity="legacy"),
    ]
    origin, b = new_origin(live, authorization="rfc2725").bootstrap(), key("b")
    (warning,) = accepts(
        origin, live.submitted(live.object("as-set", "AS-X", mnt_by="MAINT-A, NEXT"))
    ).notes
    assert "NEXT, which does not exist" in warning
    for name in ("GHOST", "NEXT", "NOT-IN-THE-DUMP"):
        refuses(
            origin,
            live.submitted(live.mntner(name, b.name, referral_by="MAINT-B"), by=b),
            "already refers",
        )
    refuses(
        origin,
        live.submitted(live.key_cert(key("x"), "MAINT-B"), by=b),
        "mntner OLD already refers",
    )
    accepts(origin, live.submitted(live.mntner("NEXT", b.name, referral_by="MAINT-A")))
    refuses(origin, live.submitted(live.mntner("GHOST", b.name), by=live.key), "already refers")
    accepts(origin, live.submitted(live.mntner("NOT-IN-THE-DUMP", b.name), by=live.key))
    registration = live.objects[2].replace("ALPHA\n", "BETA\n", 1).replace("MAINT-ALPHA", "MAINT-B")
    refuses(origin, live.submitted(registration, by=b), "registers repositories")


def test_generated_values_reach_mirrors_as_overrides(new_origin, new_site, live):
    origin, mirror = (
        new_origin(live, private_classes=[]).bootstrap(),
        new_site(live, syntax="strict").bootstrap(),
    )
    roles = [
        live.object("role", "Operations Desk", nic_hdl=auto, **CONTACT)
        for auto in ("AUTO-1", "auto-2", "AUTO-3xyz")
    ]
    route = live.route(admin_c="AUTO-2", tech_c="AUTO-3XYZ", changed="noc@example.net")
    key_cert = live.key_cert(key("x"), "MAINT-A").replace("certif", "fingerpr: 00\ncertif", 1)
    result = accepts(origin, live.submitted(route, *roles, key_cert))
    assert result.operations[1:4] == (
        "add role OD1-ALPHA",
        "add role OD2-ALPHA",
        "add role XYZ1-ALPHA",
    )
    passes(mirror, origin.issued(11))
    today = f"noc@example.net {datetime.now(UTC):%Y%m%d}"
    assert (
        mirror.show()
        == origin.show()
        == live.route(admin_c="OD2-ALPHA", tech_c="XYZ1-ALPHA", changed=today)
    )
    assert key("x").fingerprint in mirror.show("key-cert", key("x").name).replace(" ", "")

    twice = live.route(descr="As it is"), live.route(changed="noc@example.net")
    passes(mirror, origin.issued(accepts(origin, live.submitted(*twice)).sequence))

    accepts(origin, live.submitted(roles[1].replace("auto-2", "OD2-ALPHA") + "delete: x\n"))
    assert accepts(origin, live.submitted(roles[0])).operations == ("add role OD3-ALPHA",)
    refuses(origin, live.submitted(route), "which no object here defines")
    refuses(origin, live.submitted(roles[0], roles[0]), "stands for two objects")


def test_private_objects_stay_at_the_repository(origin, new_site, live):
    role = live.object("role", "Operations Desk", nic_hdl="AUTO-1", **CONTACT)
    text = live.submitted(role)
    result = accepts(origin, text)
    assert (result.operations, result.sequence, origin.counts()) == (
        ("add role OD1-ALPHA",),
        None,
        (10, 0, 0),
    )
    assert "Operations Desk" in origin.show("role", "OD1-ALPHA")
    refuses(origin, text, "replays")
    refuses(origin, live.submitted(role, live.route()), "submitted separately")
    stolen = role.replace("AUTO-1", "OD1-ALPHA").replace("MAINT-A", "MAINT-B")
    refuses(origin, live.submitted(stolen, by=key("b")), "existing object's mnt-by")
    asked = new_site(live).bootstrap().run("show", "ALPHA", "role", "OD1-ALPHA")
    assert (asked.code, "ask its repository at whois://whois.example.net" in asked.err) == (1, True)


def test_a_hold_keeps_no_password_and_runs_out(new_origin, live, beta):
    origin = new_origin(live, beta).bootstrap()
    objects = live.route(mnt_by="BETA::MAINT-A"), live.route("::/0", mnt_by="MAINT-PW")
    assert "BETA has expired" in origin.decide(live.submitted(*objects)).reason
    assert isinstance(origin.decide(live.submitted(*objects) + "\nsignature: password\n"), Held)
    (held,) = origin.originator.held("ALPHA")
    assert b"password" not in held.raw
    assert isinstance(origin.originator.process("ALPHA", [held])[0], Held)
    with freeze_time(datetime.now(UTC) + timedelta(days=8)):
        assert "given up" in origin.originator.process("ALPHA", [held])[0].reason
    assert origin.originator.held("ALPHA") == []
