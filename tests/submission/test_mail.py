import io
from datetime import UTC, datetime
from email import message_from_bytes, policy
from email.message import EmailMessage
from email.utils import formatdate
from unittest import mock

import pytest
from aiosmtpd.controller import Controller

from irrmirror.rpsl.syntax import is_mailbox
from irrmirror.submission import mail_reply
from tests.support.keys import key
from tests.support.peer import eventually, free_port
from tests.support.registry import HASH, stamp
from tests.support.site import toml


@pytest.fixture
def signer(keyring, live):
    signer = keyring.generate("g")
    live.objects += live.maintainer("MAINT-G", signer)
    return signer


@pytest.fixture
def origin(new_origin, live):
    return new_origin(live, submit={"listen": f"127.0.0.1:{free_port()}"}).bootstrap()


def message(body, **options):
    letter = EmailMessage()
    letter["From"], letter["Subject"] = "Operations <noc@example.net>", "routes"
    letter["Date"], letter["Message-ID"] = formatdate(), "<1@example.net>"
    letter.set_content(body, **options)
    return letter


def mail(origin, letter):
    with mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(bytes(letter)))):
        return origin.run("mail")


def reply(origin, letter):
    result = mail(origin, letter)
    assert result.code == 0, result.err
    return message_from_bytes(result.raw, policy=policy.default)


def test_plain_mail_with_a_password(origin, live):
    letter = message(
        f"{live.route(mnt_by='MAINT-PW', descr='Zürich')}password: password\n\n-- \nRegards\n",
        cte="base64",
    )
    letter.add_alternative("<p>the same</p>", subtype="html")
    assert mail(origin, letter).code == 75
    answer = reply(origin.start(), letter)
    assert (answer["To"], answer["Subject"], answer["In-Reply-To"]) == (
        "noc@example.net",
        "SUCCEEDED: routes",
        "<1@example.net>",
    )
    assert "New OK: [route] 192.0.2.0/24 AS64500" in answer.get_content()
    assert "password" not in str(answer)
    assert "Zürich" in origin.show()
    assert "replays" in reply(origin, letter).get_content()
    assert mail(origin, answer).raw == b""  # a machine's mail gets no answer


def test_inline_signatures_that_mirrors_can_check(signer, origin, new_site, live):
    origin.start()
    mirror = new_site(live).bootstrap()
    for sequence, form in enumerate(("--clearsign", "--sign"), 11):
        text = f"{live.route(mnt_by='MAINT-G', descr=form)}\ntimestamp: {stamp(live.time)}\n"
        signed = signer.using(form).sign(text.encode()).decode()
        answer = reply(
            origin, message(f"Hello,\n\n{signed}\n{live.route('::/0', mnt_by='MAINT-G')}")
        )
        assert answer["Subject"] == "SUCCEEDED: routes", answer.get_content()
        assert mirror.verdict(origin.issued(sequence))["outcome"] == "applied"
    assert origin.show("route6", "::/0AS64500") is None
    assert (
        reply(origin, message(live.submitted(live.route("::/1"))))["Subject"] == "SUCCEEDED: routes"
    )


def test_signatures_that_mirrors_could_not_check(signer, origin, live):
    def pgp_mime(body):
        letter = message(body)
        letter.add_attachment(
            signer.sign(body.encode()), maintype="application", subtype="pgp-signature"
        )
        letter.set_type("multipart/signed")
        return letter

    route, clear = live.route(mnt_by="MAINT-G"), signer.using("--clearsign")
    stamped = f"{route}\ntimestamp: {stamp(live.time)}\n"
    origin.start()
    for letter, because in [
        (pgp_mime(stamped), "PGP/MIME covers mail headers"),
        (message(clear.sign(route.encode()).decode()), "end with a blank line and a line like"),
        (message(clear.sign(f"password: SECRET\n{stamped}".encode()).decode()), "password inside"),
    ]:
        said = reply(origin, letter).get_content()
        assert ("mirrors could not re-check" in said, because in said, "SECRET" in said) == (
            True,
            True,
            False,
        ), said
    assert reply(origin, pgp_mime(live.submitted(live.route())))["Subject"] == "SUCCEEDED: routes"


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xff\x00nonsense",
        b"Subject: =?utf-8?q?a=0ABcc:_x@example.net?=\nFrom: a\rb@c\n",
        b"Content-Type: text/html\n\n<p>source: x",
    ],
)
def test_odd_mail_gets_a_plain_refusal(origin, data):
    answer = reply(origin, data)
    assert (answer["Subject"][:7], answer["Bcc"], answer["To"]) == ("FAILED:", None, None)


def test_notifications_wait_for_the_mail_server(new_origin, live):
    class Mailbox(list):
        async def handle_DATA(self, server, session, envelope):
            self.append((envelope.rcpt_tos, envelope.content.decode()))
            return "250 OK"

    live.objects += [
        live.object("role", "SubmissionQueue", nic_hdl="DESK1", e_mail="desk@example.net"),
        live.mntner(
            "WATCHED",
            [key("a").name, f"MD5-PW {HASH}"],
            mnt_nfy="changes@example.net",
            upd_to="alarm@example.net",
            notify="DESK1",
        ),
    ]
    port, mailbox = free_port(), Mailbox()
    tables = toml("[mail]", {"sender": "auto-dbm@example.net", "smtp": f"127.0.0.1:{port}"})
    origin = new_origin(live, tables=tables).bootstrap().start()
    quiet = live.mntner("WATCHED", key("a").name, upd_to="alarm@example.net")
    assert origin.submit(live.submitted(quiet)).status == "succeeded"
    for _ in range(8):
        origin.submit(live.submitted(quiet, by=key("b")))
    server = Controller(mailbox, hostname="127.0.0.1", port=port, server_hostname="localhost")
    server.start()
    try:
        origin.submit(live.submitted(live.route(notify="last@example.net")))
        eventually(lambda: mailbox and mailbox[-1][0] == ["last@example.net"])
    finally:
        server.stop()
    assert [to[0].partition("@")[0] for to, _ in mailbox] == [
        "desk",
        "changes",
        *["alarm"] * 5,
        "last",
    ]
    assert "Subject: ALPHA 11: changed: modify mntner WATCHED" in mailbox[0][1]
    assert not any(HASH in text for _, text in mailbox)


def test_an_encoded_word_is_neither_a_mailbox_nor_a_way_to_add_headers():
    assert not is_mailbox("=?utf-8?q??=@example.net")
    message = mail_reply.letter(
        None, "=?utf-8?q?a=0ABcc:_x@example.net?=", "Text", datetime.now(UTC)
    )
    assert b"\nBcc:" not in message.as_bytes()
