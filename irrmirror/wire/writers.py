"""Events and signatures as bytes."""

from collections.abc import Callable
from datetime import datetime

from irrmirror.errors import printable
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.times import format_timestamp
from irrmirror.wire.body import Dependency
from irrmirror.wire.envelope import Label
from irrmirror.wire.events import (
    CommitRequest,
    CommitResponse,
    CommitStatus,
    Heartbeat,
    Request,
    Response,
    Transmission,
)


def meta_object(*attributes: tuple[str, object]) -> bytes:
    """Return a meta-object as bytes, without the blank line after it.

    An attribute whose value is None is left out.
    """
    lines = (f"{name}: {value}\n" for name, value in attributes if value is not None)
    return "".join(lines).encode()


def write(
    event: Transmission | Request | Response | Heartbeat | CommitRequest | CommitResponse,
) -> bytes:
    """Return an event as the bytes to send to a peer."""
    match event:
        case Transmission(method, payload):
            head = meta_object(("transaction-begin", len(payload)), ("transfer-method", method))
            return b"".join((head, b"\n", payload, b"\n"))
        case Request():
            return _range_meta_object("transaction-request", event)
        case Response(request):
            return _range_meta_object("transaction-response", request)
        case Heartbeat():
            return event.text + b"\n"
        case CommitRequest(source, sequence):
            return meta_object(("commit-request", source), ("sequence", sequence)) + b"\n"
        case CommitResponse(CommitRequest(source, sequence), status, reason):
            about = ("commit-response", source), ("sequence", sequence)
            return meta_object(*about, ("commit-status", status_value(status, reason))) + b"\n"


def status_value(status: CommitStatus, reason: str) -> str:
    """Return the value of a `commit-status`. Only `error` may have a text after it (§7.1)."""
    return f"error {free_text(reason)}".strip() if status == "error" else status


def free_text(text: str) -> str:
    """Return `text` as one line of bounded length, with nothing that RPSL takes for a comment."""
    return printable(text)[:1500].replace("#", "\\x23")


def heartbeat(source: str, sequence: int, moment: datetime) -> Heartbeat:
    """Return a new heartbeat, with the text that peers will pass on."""
    moment = moment.replace(microsecond=0)
    text = meta_object(
        ("heartbeat", source), ("sequence", sequence), ("timestamp", format_timestamp(moment))
    )
    return Heartbeat(source, sequence, moment, text)


def label_text(label: Label) -> bytes:
    """Return a `transaction-label` meta-object as bytes."""
    return meta_object(
        ("transaction-label", label.source),
        ("sequence", label.sequence),
        ("timestamp", format_timestamp(label.timestamp)),
        ("integrity", label.integrity),
    )


def dependency_text(claim: Dependency) -> bytes:
    """Return an `auth-dependency` meta-object as bytes."""
    known = format_timestamp(claim.timestamp)
    return meta_object(
        ("auth-dependency", claim.source), ("sequence", claim.sequence), ("timestamp", known)
    )


def _range_meta_object(name: str, request: Request) -> bytes:
    ends = ("sequence-begin", request.begin), ("sequence-end", request.end)
    return meta_object((name, request.source), *ends) + b"\n"


def signature_attribute(armor: bytes) -> bytes:
    """Return a `signature:` attribute that holds OpenPGP armor on continuation lines."""
    lines = (b"+ " + line if line else b"+" for line in armor.strip().splitlines())
    return b"signature:\n" + b"\n".join(lines) + b"\n"


def repository_signature(
    text: bytes, repository: str, integrity: Integrity | None, sign: Callable[[bytes], bytes]
) -> bytes:
    """Return the bytes to append to `text` to sign it (§7.3), with the blank line before them."""
    if text.endswith((b"\n\n", b"\n\r\n")):
        blank = b""
    else:
        blank = b"\n" if text.endswith(b"\n") else b"\n\n"
    head = blank + meta_object(("repository-signature", repository), ("integrity", integrity))
    return head + signature_attribute(sign(text + head))
