"""Reads what a transaction says, and checks its syntax (RFC 2769 §7.3 step 6)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from irrmirror.authorization.overrides import with_overrides
from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError, UnknownClassError
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import Record, read_record
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.syntax import check_strictly
from irrmirror.trust.certificates import read_certificate
from irrmirror.trust.packets import OpenPgpError
from irrmirror.wire.body import Body, Dependency, read_body
from irrmirror.wire.envelope import Envelope, text_digest


@dataclass
class Transaction:
    """A parsed transaction: its envelope, and the objects in it or the fault that it has."""

    envelope: Envelope
    body: Body | None = None
    fault: str | None = None  # why it cannot be applied, whoever signed it
    records: list[Record] = field(default_factory=list)
    new_handles: list[ObjectId] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # unknown classes
    # A digest of the text that the submitter signed. It leaves the signatures out, so that a replay
    # is recognised however they are repackaged.
    submission: bytes | None = None

    @property
    def dependencies(self) -> list[Dependency]:
        """Its `auth-dependency` claims, except any that names its own repository."""
        claims = self.body.dependencies if self.body else ()
        return [claim for claim in claims if claim.source != self.envelope.label.source]


def read_transaction(envelope: Envelope, strict: bool) -> Transaction:
    """Parse the body of a transaction. Bad syntax is not raised, but returned in `fault`."""
    transaction = Transaction(envelope)
    try:
        transaction.body = body = read_body(envelope.body)
        if body.objects:
            transaction.submission = text_digest(body.signed_text)
        objects, renamed = _objects_with_overrides(body)
        source = envelope.label.source
        transaction.records, transaction.ignored = read_objects(objects, source, strict)
        transaction.new_handles = [read_record(obj, source).id for obj in renamed]
    except RpslError as error:
        transaction.fault, transaction.records = str(error), []
    return transaction


def _objects_with_overrides(body: Body) -> tuple[list[RpslObject], list[RpslObject]]:
    try:
        return with_overrides(body.objects, body.overrides)
    except RpslError as error:
        raise RpslError(f"override-objects goes beyond generated values: {error}") from None


def read_objects(
    objects: Sequence[RpslObject], source: str, strict: bool
) -> tuple[list[Record], list[str]]:
    """Return the objects as records, and the unknown classes that lenient syntax passes over."""
    records, ignored = [], []
    for number, obj in enumerate(objects, 1):
        try:
            # A deletion is not checked strictly, or a malformed object could never be removed.
            is_strict = strict and "delete" not in obj
            if is_strict and obj.class_name:
                check_strictly(obj)
            records.append(read_record(obj, source))
            if is_strict:
                _check_key_cert(records[-1])
        except RpslError as error:
            if strict or not isinstance(error, UnknownClassError):
                raise RpslError(f"object {number} ({_title(obj)}): {error}") from None
            ignored.append(obj.class_name)
    return records, ignored


def _title(obj: RpslObject) -> str:
    if obj.class_name not in CLASSES:  # the line could hold a secret
        return "unreadable"
    return f"{obj.class_name} {quoted(obj.values(obj.class_name)[0])}"


def _check_key_cert(record: Record) -> None:
    """Refuse a key-cert that holds another key than its name says (RFC 2726 §2.1)."""
    if record.obj.class_name == "key-cert" and record.key.startswith("PGPKEY-"):
        try:
            name = read_certificate(record.obj.block("certif")).name
        except OpenPgpError as error:
            raise RpslError(f"certif: {error}") from None
        if name != record.key:
            raise RpslError(f"certif: it holds the key {name}")
