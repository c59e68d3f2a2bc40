"""Certificate revocation lists (RFC 6487 §5, as RFC 9829 updates it)."""

from dataclasses import dataclass
from typing import Annotated

from cryptography.hazmat import asn1
from cryptography.x509 import ObjectIdentifier as Oid
from cryptography.x509.oid import ExtensionOID

from irrmirror.rpki.objects import der
from irrmirror.rpki.objects.certificates import check_serial
from irrmirror.rpki.objects.der import Invalid, Lapse, Signature
from irrmirror.rpki.objects.names import read_name

_RULE = "RFC 6487 §5"
_EXTENSIONS = {ExtensionOID.AUTHORITY_KEY_IDENTIFIER: "AKI", ExtensionOID.CRL_NUMBER: "CRL number"}


@dataclass(slots=True)
class Crl:
    """A CRL that fits its profile. `revoked` has the serial numbers of certificates."""

    issuer: str
    aki: bytes
    number: int
    this_update: int
    next_update: int
    revoked: set[int]
    signature: Signature
    lapses: list[Lapse]


@asn1.sequence
class _Entry:
    """One entry of revokedCertificates (RFC 5280 §5.1.2.6)."""

    serial: int
    date: der.Time
    extensions: list[asn1.TLV] | None


@asn1.sequence
class _Extension:
    """One entry of crlExtensions (RFC 5280 §5.1.2.7)."""

    oid: Oid
    is_critical: Annotated[bool, asn1.Default(False)]
    value: bytes


@asn1.sequence
class _Aki:
    """An AuthorityKeyIdentifier that has only a keyIdentifier."""

    key_id: Annotated[bytes, asn1.Implicit(0)]


@asn1.sequence
class _Body:
    """TBSCertList, the signed part of a CRL (RFC 5280 §5.1.2)."""

    version: int | None
    algorithm: der.Algorithm
    issuer: asn1.TLV
    this_update: der.Time
    next_update: der.Time | None
    entries: list[_Entry] | None
    extensions: Annotated[list[_Extension] | None, asn1.Explicit(0)]


def read_crl(data: bytes) -> Crl:
    """Decode a CRL, and check it against the profile. `paths` checks its signature and dates."""
    signature = der.split_signed(data, "the CRL", "RFC 5280 §5.1")
    body = der.decode(_Body, signature.over, "the CRL", "RFC 5280 §5.1")
    if body.version != 1:
        raise Invalid(_RULE, "its version is not 2")
    der.require_rsa_with_sha_256(body.algorithm, "inner")
    issuer, lapses = read_name(body.issuer, "issuer")
    if body.next_update is None:
        raise Invalid("RFC 5280 §5.1.2.5", "it has no nextUpdate")
    this_update = der.x509_seconds(body.this_update, "thisUpdate", "RFC 5280 §5.1.2.4")
    next_update = der.x509_seconds(body.next_update, "nextUpdate", "RFC 5280 §5.1.2.5")
    if next_update < this_update:
        raise Invalid("RFC 5280 §5.1.2.5", "its nextUpdate is before its thisUpdate")
    for entry in body.entries or ():
        check_serial(entry.serial, "the serial number of an entry")
        if entry.extensions is not None:
            raise Invalid(_RULE, "an entry has an extension")
    revoked = {entry.serial for entry in body.entries or ()}
    aki, number = _aki_and_number(body.extensions or [])
    return Crl(issuer, aki, number, this_update, next_update, revoked, signature, lapses)


def _aki_and_number(extensions: list[_Extension]) -> tuple[bytes, int]:
    """Return the values of the two extensions that a CRL must have. No other is allowed."""
    values: dict[Oid, bytes] = {}
    for extension in extensions:
        if not (name := _EXTENSIONS.get(extension.oid)):
            raise Invalid(_RULE, f"it has a forbidden extension, {der.named(extension.oid)}")
        if extension.oid in values:
            raise Invalid(_RULE, f"it has two {name} extensions")
        if extension.is_critical:
            raise Invalid("RFC 9829 §3.1", f"its {name} extension is critical")
        values[extension.oid] = extension.value
    for oid, name in _EXTENSIONS.items():
        if oid not in values:
            raise Invalid(_RULE, f"it has no {name}")
    number = der.decode(int, values[ExtensionOID.CRL_NUMBER], "its CRL number", _RULE)
    if not 0 <= number <= der.MAX_NUMBER:
        raise Invalid("RFC 9829 §3.1", "its CRL number is negative or longer than 20 octets")
    aki = values[ExtensionOID.AUTHORITY_KEY_IDENTIFIER]
    return der.decode(_Aki, aki, "its AKI", "RFC 6487 §4.8.3").key_id, number
