"""A confirmation as a mail message, in the manner of the old RIPE database (RFC 2769 §7.1)."""

from collections.abc import Callable
from datetime import datetime
from email.message import EmailMessage
from email.utils import format_datetime, make_msgid

from irrmirror.errors import printable
from irrmirror.settings import MailSettings
from irrmirror.wire.submit import Confirmation, write_confirmation

_OUTCOMES = {"succeeded": "SUCCEEDED", "error": "FAILED", "held": "HELD"}
_VERBS = {"add": "New", "modify": "Update", "delete": "Delete"}


def letter(mail: MailSettings | None, subject: str, body: str, now: datetime) -> EmailMessage:
    """Return a mail message with no recipient yet, marked as written by a program."""
    sender = mail.sender if mail else "auto-dbm@localhost"
    message = EmailMessage()
    message["From"] = sender
    message["Subject"] = printable(subject)[:200].replace("=?", "= ?")  # no encoded words
    message["Date"] = format_datetime(now)
    message["Message-ID"] = make_msgid(domain=sender.rpartition("@")[2])
    message["Auto-Submitted"] = "auto-generated"
    is_7bit = body.isascii() and max(map(len, body.split("\n"))) < 990
    message.set_content(body, cte="7bit" if is_7bit else "quoted-printable")
    return message


def outcome(confirmation: Confirmation) -> str:
    """Return the word that begins the subject: SUCCEEDED, FAILED or HELD."""
    return _OUTCOMES[confirmation.status]


def in_words(confirmation: Confirmation) -> str:
    """Return a confirmation as the body of a mail message, with a line for each operation."""
    lines = []
    for operation in confirmation.operations:
        verb, class_name, key = [*operation.split(" ", 2), "", ""][:3]
        lines.append(f"{_VERBS.get(verb, verb)} OK: [{class_name}] {key}")
    if confirmation.status == "error":
        lines += ["Update FAILED", f"*ERROR*: {confirmation.reason}"]
    elif confirmation.status == "held":
        lines.append("Update HELD: it will be made as soon as this is over:")
    elif confirmation.sequence:
        lines.append(f"This is transaction {confirmation.sequence} of {confirmation.source}.")
    return "".join(f"{printable(line)}\n" for line in (*lines, *confirmation.remarks))


def legacy_confirmation(
    confirmation: Confirmation,
    mail: MailSettings | None,
    now: datetime,
    sign: Callable[[bytes], bytes] | None,
) -> bytes:
    """Return a confirmation as a whole mail message.

    It has no recipient, since only the program that received the mail knows who that is.
    """
    body = in_words(confirmation)
    if sign:
        body += "\n" + write_confirmation(confirmation, now, sign).decode()
    subject = f"{outcome(confirmation)}: {confirmation.source} {confirmation.identifier}"
    return letter(mail, subject, body, now).as_bytes() + b"\n"
