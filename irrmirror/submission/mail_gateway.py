"""Submission by mail: a message in, a reply out (RFC 2769 §6.1).

A signature is of use only if mirrors can check it against the redistributed text. That holds for
one made inline over the objects and their timestamp, and never for PGP/MIME.
"""

import email
import email.errors
import email.header
import email.parser
import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from email.message import EmailMessage, Message
from email.utils import parseaddr, parsedate_to_datetime

from irrmirror.errors import IrrmirrorError, TemporaryError, printable
from irrmirror.origination.submission import RefusalError, separate_passwords
from irrmirror.rpsl.syntax import is_mailbox
from irrmirror.settings import MailSettings
from irrmirror.submission.client import SubmitPort
from irrmirror.submission.drafting import Draft, read_draft
from irrmirror.submission.mail_reply import in_words, letter, outcome
from irrmirror.textfile import unmarked
from irrmirror.trust.packets import LITERAL, message_packets
from irrmirror.wire.body import read_body
from irrmirror.wire.submit import Confirmation, Submit
from irrmirror.wire.values import MAX_SUBMISSION_BYTES

MAX_MESSAGE_BYTES = 10 << 20
_BEGIN = re.compile(rb"^-----BEGIN PGP (SIGNED )?MESSAGE-----[ \t]*\n", re.MULTILINE)
_END = re.compile(rb"^-----END PGP (?:SIGNATURE|MESSAGE)-----[ \t]*$", re.MULTILINE)
_PASSWORD_LINE = re.compile(rb"^password:(.*)$", re.MULTILINE | re.IGNORECASE)
_HAS_OBJECTS = re.compile(rb"(?im)^source:|^-----BEGIN PGP")
_FOOTER = re.compile(rb"^-- $", re.MULTILINE)
_CANNOT_RECHECK = "mirrors could not re-check this signature"


def reply_to(data: bytes, port: SubmitPort, mail: MailSettings | None) -> bytes | None:
    """Submit the objects in a mail message, and return the reply to send.

    Return None for a message that a machine wrote, since answering it could start a loop.
    """
    headers = email.parser.BytesHeaderParser().parsebytes(data[: 256 << 10])
    if (
        _header(headers, "Auto-Submitted").lower() not in ("", "no")
        or _header(headers, "Return-Path") == "<>"
    ):
        return None
    try:
        draft = _draft_from_message(data, _date(headers))
        confirmation, _ = next(
            port.confirmations(Submit(draft.source, "1", draft.text, verbose=True))
        )
    except TemporaryError:
        raise
    except IrrmirrorError as error:
        confirmation = Confirmation("", "", "error", str(error))
    subject = f"{outcome(confirmation)}: {_header(headers, 'Subject')}"
    reply = letter(mail, subject, in_words(confirmation), datetime.now(UTC))
    reply.replace_header("Auto-Submitted", "auto-replied")
    _address_reply(reply, headers)
    return reply.as_bytes()


def _header(message: Message, name: str) -> str:
    """Return a header's decoded value as one printable line, or "" if it is missing."""
    value = str(message.get(name, ""))[:1000]
    with suppress(ValueError, LookupError, email.errors.HeaderParseError):
        value = str(email.header.make_header(email.header.decode_header(value)))
    return printable(" ".join(value.split()))


def _address_reply(reply: EmailMessage, headers: Message) -> None:
    senders = (parseaddr(str(headers.get(name, ""))[:1000])[1] for name in ("Reply-To", "From"))
    if recipient := next(filter(is_mailbox, senders), None):
        reply["To"] = recipient
    message_id = _header(headers, "Message-ID")
    if re.fullmatch(r"<[\w.$%+=/@-]{3,200}>", message_id, re.ASCII) and "=?" not in message_id:
        reply["In-Reply-To"] = reply["References"] = message_id


def _date(headers: Message) -> datetime:
    """Return the date of the message, or the present time if it cannot be read.

    It becomes the timestamp of a text that has none, so a message delivered twice is a replay.
    """
    try:
        date = parsedate_to_datetime(_header(headers, "Date"))
        return date.replace(tzinfo=date.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return datetime.now(UTC)


def _draft_from_message(data: bytes, date: datetime) -> Draft:
    """Return the draft in the first plain-text part that has objects in it."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise RefusalError(f"the message is longer than {MAX_MESSAGE_BYTES} bytes")
    try:
        parts = list(email.message_from_bytes(data).walk())
    except RecursionError:
        raise RefusalError("the message is nested too deeply") from None
    kinds = {part.get_content_type() for part in parts}
    if "multipart/encrypted" in kinds:
        raise RefusalError("the message is encrypted; transactions are public (RFC 2769 §3)")
    texts = [_part_text(part) for part in parts if part.get_content_type() == "text/plain"]
    text = next(filter(_HAS_OBJECTS.search, texts), None)
    if text is None:
        raise RefusalError("the message has no plain-text part with objects in it")
    if _BEGIN.search(text):
        draft = _draft_from_signed_text(text, date)
    else:
        draft = read_draft(_FOOTER.split(text)[0], date)
    if "multipart/signed" in kinds and not (draft.signatures or draft.passwords):
        raise RefusalError(
            f"{_CANNOT_RECHECK}: PGP/MIME covers mail headers, which are not redistributed. Sign "
            "inline with `gpg --clearsign`, or mail what `irrmirror submit --sign-only` writes"
        )
    return draft


def _part_text(part: Message) -> bytes:
    """Return a part's text as UTF-8, with flowed lines joined. PGP text is left as it is."""
    payload = part.get_payload(decode=True)
    text = unmarked(payload if isinstance(payload, bytes) else b"").replace(b"\r\n", b"\n")
    if b"-----BEGIN PGP" in text:  # a signature covers these very bytes
        return text
    charset = part.get_content_charset("utf-8")
    if not charset.startswith("utf"):
        with suppress(LookupError, ValueError):
            text = text.decode(charset).encode()
    if str(part.get_param("format", "")).lower() == "flowed":  # RFC 3676
        joint = b"" if str(part.get_param("delsp", "")).lower() == "yes" else b" "
        text = re.sub(rb"(?m)^ ", b"", text)
        text = re.sub(rb"(?m)(?<!^--) \n(?![\w-]+:|\n)", joint, text)
    return text


def _draft_from_signed_text(text: bytes, date: datetime) -> Draft:
    """Return the draft in a text that is signed inline.

    Nothing outside the signed text counts, apart from passwords.
    """
    begin = _BEGIN.search(text)
    end = _END.search(text, begin.end()) if begin else None
    if begin is None or end is None:
        raise RefusalError("the PGP signature is cut off")
    armor, outside = text[begin.start() : end.end()], text[: begin.start()] + text[end.end() :]
    if _BEGIN.search(outside):
        raise RefusalError(f"{_CANNOT_RECHECK}: a message can carry only one signed text")
    signed = (_cleartext(armor) if begin[1] else _literal(armor)).replace(b"\r\n", b"\n")
    separated = separate_passwords(signed)
    if separated.passwords:
        raise RefusalError(
            f"{_CANNOT_RECHECK} once the password inside it is removed; put it below"
        )
    body = read_body(separated.text)
    if body.timestamp is None or signed.removesuffix(b"\n") not in (
        body.signed_text.removesuffix(b"\n"),
        body.signed_text,
    ):
        raise RefusalError(
            f"{_CANNOT_RECHECK}: the signed text has to begin with an object and end with a blank "
            f"line and a line like 'timestamp: {date:%Y%m%d %H:%M:%S} +00:00'"
        )
    passwords = tuple(password.strip() for password in _PASSWORD_LINE.findall(outside))
    draft = replace(read_draft(signed, date), signed_text=body.signed_text, passwords=passwords)
    return draft.signed(armor)


def _cleartext(armor: bytes) -> bytes:
    """Return the text of a clear-signed message (RFC 9580 §7)."""
    content = armor.partition(b"\n\n")[2].partition(b"\n-----BEGIN PGP SIGNATURE-----")[0]
    return re.sub(rb"(?m)^- ", b"", content) + b"\n"


def _literal(armor: bytes) -> bytes:
    """Return the text in a signed message's literal data packet (RFC 9580 §5.9)."""
    for packet in message_packets(armor, MAX_SUBMISSION_BYTES // 2):
        if packet.tag == LITERAL and len(packet.body) > 6:
            return packet.body[6 + packet.body[1] :]
    raise RefusalError("the PGP message is encrypted or empty; transactions are public")
