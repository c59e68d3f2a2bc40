"""Issuer and subject names (RFC 6487 §4.4, §4.5)."""

import re
from functools import lru_cache

from cryptography.hazmat import asn1
from cryptography.x509 import NameOID
from cryptography.x509 import ObjectIdentifier as Oid

from irrmirror.rpki.objects.der import Invalid, Lapse, decode, named

_PRINTABLE, _UTF8 = b"\x13", b"\x0c"
_PRINTABLE_TEXT = re.compile(rb"[A-Za-z0-9 '()+,./:=?-]*")
_LABELS = {NameOID.COMMON_NAME: "CN", NameOID.SERIAL_NUMBER: "serialNumber"}
_MAX_BYTES = 1024


@asn1.sequence
class _Attribute:
    """AttributeTypeAndValue (RFC 5280 §4.1.2.4)."""

    kind: Oid
    value: asn1.TLV


_Name = list[asn1.SetOf[_Attribute]]
_Unsorted = list[_Attribute]


def read_name(name: asn1.TLV, field: str, may_be_utf8: bool = False) -> tuple[str, list[Lapse]]:
    """Check a name, and return it as text with any lapses. `field` is "issuer" or "subject"."""
    rule = "RFC 6487 §4.4" if field == "issuer" else "RFC 6487 §4.5"
    if len(data := asn1.encode_der(name)) > _MAX_BYTES:
        raise Invalid(rule, f"its {field} name is longer than {_MAX_BYTES} bytes")
    text, is_printable = _read(data, f"its {field} name", rule)
    if is_printable or may_be_utf8:
        return text, []
    return text, [Lapse(rule, f"its {field} name is not a PrintableString", fails_inspection=True)]


@lru_cache(maxsize=16)
def _read(data: bytes, what: str, rule: str) -> tuple[str, bool]:
    """Return a name as text, and whether all of its values are proper PrintableStrings."""
    # Each set is first read as a sequence, since a repeated attribute says more than bad order.
    sets = [b"\x30" + asn1.encode_der(rdn)[1:] for rdn in decode(list[asn1.TLV], data, what, rule)]
    attributes = [attribute for part in sets for attribute in decode(_Unsorted, part, what, rule)]
    kinds = [attribute.kind for attribute in attributes]
    for kind in kinds:
        if kind not in _LABELS:
            raise Invalid(rule, f"{what} has a forbidden attribute, {named(kind)}")
        if kinds.count(kind) > 1:
            raise Invalid(rule, f"{what} has more than one {named(kind)}")
    if NameOID.COMMON_NAME not in kinds:
        raise Invalid(rule, f"{what} has no commonName")
    decode(_Name, data, what, rule)  # only now, check that they are sorted sets
    parts, is_printable = [], True
    for attribute in attributes:
        tag, value = attribute.value.tag_bytes, bytes(attribute.value.data)
        if tag not in (_PRINTABLE, _UTF8):
            raise Invalid(rule, f"{what} is not a PrintableString")
        if tag != _PRINTABLE or not _PRINTABLE_TEXT.fullmatch(value):
            is_printable = False
        parts.append(f"{_LABELS[attribute.kind]}={value.decode(errors='replace')}")
    return ", ".join(parts), is_printable


def are_the_same(one: str, other: str) -> bool:
    """Return whether two names match (RFC 5280 §7.1).

    The type of string, case and runs of blanks make no difference.
    """
    return one == other or one.casefold().split() == other.casefold().split()
