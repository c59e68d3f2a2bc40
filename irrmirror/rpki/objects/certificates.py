"""Resource certificates (RFC 6487 §4), with the keys of RFC 7935 and, for routers, RFC 8608."""

import hashlib
from dataclasses import dataclass
from typing import Annotated

from cryptography.hazmat import asn1
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509 import ObjectIdentifier as Oid

from irrmirror.rpki.objects import der
from irrmirror.rpki.objects.der import Algorithm, Invalid, Lapse, Signature
from irrmirror.rpki.objects.extensions import Extensions, Publication, Role
from irrmirror.rpki.objects.names import are_the_same, read_name
from irrmirror.rpki.objects.resources import Resources, pairs

MAX_ROUTER_AS_NUMBERS = 1024  # each becomes a payload

_EC, _P_256 = Oid("1.2.840.10045.2.1"), Oid("1.2.840.10045.3.1.7")


@dataclass(slots=True)
class Certificate:
    """A resource certificate that fits its profile. `paths` checks it against its issuer."""

    role: Role
    serial: int
    issuer: str
    subject: str
    not_before: int
    not_after: int
    key: bytes  # the whole subjectPublicKeyInfo
    ski: bytes
    aki: bytes | None
    resources: Resources
    is_reconsidered: bool  # under the policy of RFC 8360
    crls: list[str]
    publication: Publication | None  # of a CA
    object_uris: list[str]  # of what an EE certificate signs
    signature: Signature
    lapses: list[Lapse]


@asn1.sequence
class _Validity:
    """Validity (RFC 5280 §4.1.2.5)."""

    not_before: der.Time
    not_after: der.Time


@asn1.sequence
class KeyInfo:
    """SubjectPublicKeyInfo (RFC 5280 §4.1.2.7)."""

    algorithm: Algorithm
    key: asn1.BitString


@asn1.sequence
class _RsaKey:
    """RSAPublicKey, the content of a `KeyInfo` for RSA."""

    modulus: int
    exponent: int


@asn1.sequence
class _Body:
    """TBSCertificate, the signed part of a certificate (RFC 5280 §4.1.2)."""

    version: Annotated[int | None, asn1.Explicit(0)]
    serial: int
    algorithm: Algorithm
    issuer: asn1.TLV
    validity: _Validity
    subject: asn1.TLV
    key_info: KeyInfo
    issuer_id: Annotated[asn1.BitString | None, asn1.Implicit(1)]
    subject_id: Annotated[asn1.BitString | None, asn1.Implicit(2)]
    extensions: Annotated[list[asn1.TLV] | None, asn1.Explicit(3)]


def read_certificate(data: bytes, role: Role | None = None) -> Certificate:
    """Decode a certificate, and check it against the profile for its role.

    Without a `role`, it is a file of its own, and its content shows whether it is for a trust
    anchor, a CA or a router.
    """
    signature = der.split_signed(data, "the certificate", "RFC 5280 §4.1")
    body = der.decode(_Body, signature.over, "the certificate", "RFC 5280 §4.1")
    if body.version != 2:
        raise Invalid("RFC 6487 §4.1", "its version is not 3")
    check_serial(body.serial, "its serial number")
    der.require_rsa_with_sha_256(body.algorithm, "inner")
    if body.issuer_id is not None or body.subject_id is not None:
        raise Invalid("RFC 6487 §4", "it has an issuer's or a subject's unique ID")
    not_before = der.x509_seconds(body.validity.not_before, "notBefore", "RFC 5280 §4.1.2.5")
    not_after = der.x509_seconds(body.validity.not_after, "notAfter", "RFC 5280 §4.1.2.5")

    extensions = Extensions(data)
    if role is None and extensions.is_for_router:
        role = Role.ROUTER
    _check_key(body.key_info, role is Role.ROUTER)
    key = asn1.encode_der(body.key_info)
    issuer, issuer_lapses = read_name(body.issuer, "issuer")
    subject, subject_lapses = read_name(body.subject, "subject", may_be_utf8=role is Role.ROUTER)
    aki, ski = extensions.aki(), key_id(body.key_info)
    lapses = issuer_lapses + subject_lapses + extensions.lapses[:3]
    if role is None:
        may_be_anchor = aki in (None, ski) or are_the_same(issuer, subject)
        is_anchor = may_be_anchor and (signature.is_by(key) or not extensions.crls())
        role = Role.ANCHOR if is_anchor else Role.CA
    extensions.check(role)
    if extensions.ski() != ski:
        raise Invalid("RFC 6487 §4.8.2", "its SKI is not the 20-byte SHA-1 hash of its key")
    is_reconsidered = extensions.is_reconsidered()
    certificate = Certificate(
        role=role,
        serial=body.serial,
        issuer=issuer,
        subject=subject,
        not_before=not_before,
        not_after=not_after,
        key=key,
        ski=ski,
        aki=aki,
        resources=extensions.resources(is_reconsidered),
        is_reconsidered=is_reconsidered,
        crls=extensions.crls(),
        publication=extensions.publication() if role in (Role.ANCHOR, Role.CA) else None,
        object_uris=extensions.signed_object(lapses) if role is Role.EE else [],
        signature=signature,
        lapses=lapses,
    )
    if role is Role.ANCHOR:
        _check_anchor(certificate)
    elif role is Role.ROUTER:
        _check_router(certificate)
    return certificate


def check_serial(serial: int, what: str) -> None:
    """Raise `Invalid` unless a serial number is positive and fits into 20 octets."""
    if serial <= 0:
        raise Invalid("RFC 6487 §4.2", f"{what} is {'negative' if serial else 'zero'}")
    if serial > der.MAX_NUMBER:
        raise Invalid("RFC 5280 §4.1.2.2", f"{what} is longer than 20 octets")


def key_id(info: KeyInfo) -> bytes:
    """Return the SKI that a key must have: its SHA-1 hash (RFC 6487 §4.8.2)."""
    return hashlib.sha1(info.key.as_bytes(), usedforsecurity=False).digest()


def _check_key(info: KeyInfo, is_for_router: bool) -> None:
    """Check that a key is P-256 for a router, and RSA of 2048 bits for anyone else."""
    key, algorithm = info.key.as_bytes(), info.algorithm
    if info.key.padding_bits():
        raise Invalid("RFC 7935 §3.1", "its key is no whole number of bytes")
    if is_for_router:
        try:
            if (algorithm.oid, algorithm.parameters, key[:1]) != (_EC, _P_256, b"\4"):
                raise ValueError
            ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), key)
        except ValueError:
            why = "it is no CA's, and its key is no uncompressed P-256 point, as a router's is"
            raise Invalid("RFC 8608 §3.1", why) from None
        return
    if not der.is_one_of(algorithm, der.RSA):
        raise Invalid(
            "RFC 7935 §3.1", f"its key's algorithm is {der.named(algorithm.oid)}, not RSA"
        )
    rsa = der.decode(_RsaKey, key, "its key", "RFC 7935 §3.1")
    if not 2**2047 < rsa.modulus < 2**2048 or rsa.modulus % 2 == 0:
        raise Invalid("RFC 7935 §3", "its key has no modulus of 2048 bits")
    if rsa.exponent != 65537:
        raise Invalid("RFC 7935 §3", "its key's exponent is not 65537")


def _check_anchor(anchor: Certificate) -> None:
    if not are_the_same(anchor.issuer, anchor.subject):
        raise Invalid("RFC 8630 §2.3", "its issuer and subject names differ: it is not self-signed")
    if anchor.aki not in (None, anchor.ski):
        raise Invalid("RFC 6487 §4.8.3", "it is self-signed, but its AKI is not its SKI")
    if not anchor.signature.is_by(anchor.key):
        raise Invalid("RFC 8630 §2.3", "its signature does not verify with its own key")
    if None in anchor.resources:
        raise Invalid("RFC 8630 §2.3", "it is a trust anchor, but inherits resources")


def _check_router(router: Certificate) -> None:
    if not (numbers := router.resources.asns):
        raise Invalid("RFC 8209 §3.1.3.5", "it is for a router, but lists no AS numbers")
    if sum(end - first for first, end in pairs(numbers)) > MAX_ROUTER_AS_NUMBERS:
        raise Invalid("local limit", f"it has more than {MAX_ROUTER_AS_NUMBERS} AS numbers")
