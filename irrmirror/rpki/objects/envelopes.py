"""The CMS wrapping of a signed object (RFC 6488, as RFC 9589 updates it)."""

import hashlib
from typing import Annotated, cast

from cryptography.hazmat import asn1
from cryptography.x509 import ObjectIdentifier as Oid

from irrmirror.rpki.objects import der
from irrmirror.rpki.objects.certificates import Certificate, read_certificate
from irrmirror.rpki.objects.der import Algorithm, Invalid, Lapse, Signature
from irrmirror.rpki.objects.extensions import Role

MAX_BER_BYTES, MAX_BER_ELEMENTS = 2 << 20, 5000  # re-encoding is slow

_SIGNED_DATA = Oid("1.2.840.113549.1.7.2")
_CONTENT_TYPE = Oid("1.2.840.113549.1.9.3")
_MESSAGE_DIGEST = Oid("1.2.840.113549.1.9.4")
_SIGNING_TIME = Oid("1.2.840.113549.1.9.5")
_BINARY_SIGNING_TIME = Oid("1.2.840.113549.1.9.16.2.46")
_ATTRIBUTES = {
    _CONTENT_TYPE: "content-type",
    _MESSAGE_DIGEST: "message-digest",
    _SIGNING_TIME: "signing-time",
    _BINARY_SIGNING_TIME: "binary-signing-time",
}


@asn1.sequence
class _Attribute:
    """One of the signed attributes (RFC 6488 §2.1.6.4)."""

    kind: Oid
    values: asn1.SetOf[asn1.TLV]


@asn1.sequence
class _Signer:
    """SignerInfo (RFC 6488 §2.1.6)."""

    version: int
    sid: Annotated[bytes, asn1.Implicit(0)]
    digest_algorithm: Algorithm
    attributes: Annotated[asn1.SetOf[_Attribute] | None, asn1.Implicit(0)]
    algorithm: Algorithm
    signature: bytes | None
    unsigned_attributes: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]


@asn1.sequence
class _Content:
    """EncapsulatedContentInfo (RFC 6488 §2.1.3)."""

    kind: Oid
    data: Annotated[bytes, asn1.Explicit(0)]


@asn1.sequence
class _SignedData:
    """SignedData (RFC 6488 §2.1)."""

    version: int
    digest_algorithms: asn1.SetOf[Algorithm]
    content: _Content
    certificates: Annotated[list[asn1.TLV] | None, asn1.Implicit(0)]
    crls: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]
    signers: asn1.SetOf[asn1.TLV]


@asn1.sequence
class _ContentInfo:
    """ContentInfo, the outermost layer of a signed object (RFC 6488 §2)."""

    kind: Oid
    signed: Annotated[_SignedData, asn1.Explicit(0)]


class Envelope:
    """A signed object whose CMS wrapping is decoded. `verify` checks the signature on `content`."""

    def __init__(self, data: bytes) -> None:
        self.lapses: list[Lapse] = []
        if data.startswith(b"\x30\x80"):  # a SEQUENCE of indefinite length, which DER forbids
            data = _from_ber(data)
            self.lapses.append(Lapse("RFC 6488 §2", "its CMS wrapping is BER, not DER"))
        info = der.decode(_ContentInfo, data, "its CMS wrapping", "RFC 6488 §2")
        if info.kind != _SIGNED_DATA:
            raise Invalid("RFC 6488 §2", "its CMS content type is not signed-data")
        self._signed = info.signed
        self.content_type, self.content = info.signed.content.kind, info.signed.content.data

    def verify(self) -> tuple[Certificate, int | None]:
        """Check the wrapping and the signature. Return the EE certificate and the signing-time.

        The certificate is not yet checked against its issuer.
        """
        signed, lapses = self._signed, self.lapses
        if signed.version != 3:
            raise Invalid("RFC 6488 §2.1.1", "its CMS version is not 3")
        if len(digests := signed.digest_algorithms.as_list()) != 1:
            raise Invalid("RFC 6488 §2.1.2", f"it has {len(digests)} digest algorithms, not one")
        if not der.is_one_of(digests[0], der.SHA_256):
            raise Invalid("RFC 6488 §2.1.2", "its digest algorithm is not SHA-256")
        if not signed.certificates or len(signed.certificates) > 1:
            raise Invalid("RFC 6488 §2.1.4", "it does not hold exactly one certificate")
        if signed.crls is not None:
            raise Invalid("RFC 6488 §2.1.5", "it holds a CRL")
        signer = _signer(signed.signers.as_list())
        if (attributes := signer.attributes) is None:
            raise Invalid("RFC 6488 §2.1.6.4", "it has no signed attributes")
        signing_time = _check_attributes(attributes.as_list(), signed.content)
        if signing_time is None:
            lapses.append(Lapse("RFC 9589 §4", "it has no signing-time"))
        try:
            certificate = read_certificate(asn1.encode_der(signed.certificates[0]), Role.EE)
        except Invalid as error:
            raise of_ee(error) from None
        if signer.sid != certificate.ski:
            raise Invalid("RFC 6488 §2.1.6.2", "its signer identifier is not its certificate's SKI")
        if not signer.signature:
            raise Invalid("RFC 6488 §2.1.6.6", "it has no signature")
        if not Signature(asn1.encode_der(attributes), signer.signature).is_by(certificate.key):
            raise Invalid("RFC 6488 §3", "its signature does not verify")
        lapses += (
            lapse._replace(why=f"EE certificate: {lapse.why}") for lapse in certificate.lapses
        )
        return certificate, signing_time


def of_ee(error: Invalid) -> Invalid:
    """Return the same error, with a reason that says that it is about the EE certificate."""
    return Invalid(error.rule, f"EE certificate: {error.why}")


def _from_ber(data: bytes) -> bytes:
    """Encode a CMS wrapping in BER anew as DER, if it is small enough."""
    from asn1crypto import cms  # slow to import, and seldom needed

    if len(data) > MAX_BER_BYTES or not _has_few_elements(data):
        raise Invalid("RFC 6488 §2", "its CMS wrapping is BER, and too long to be excused")
    try:
        info = cms.ContentInfo.load(data, strict=True)
        wrapper = info["content"]["encap_content_info"]
        wrapper["content"] = bytes(wrapper["content"])  # which joins its pieces
        return bytes(info.dump(force=True))
    except Exception:  # asn1crypto raises every kind for bad input
        raise Invalid("RFC 6488 §2", "its CMS wrapping is malformed or cut off") from None


def _has_few_elements(data: bytes) -> bool:
    """Return whether BER has fewer than `MAX_BER_ELEMENTS`, by reading only tags and lengths."""
    offset = 0
    for _ in range(MAX_BER_ELEMENTS):
        if offset + 2 > len(data):
            return True
        tag, length, offset = data[offset], data[offset + 1], offset + 2
        if tag & 0x1F == 0x1F:  # a long tag, which CMS has none of, would lead us astray
            return False
        if length >= 0x80:  # the long form, which says how many bytes the length takes
            start, offset = offset, offset + length - 0x80
            length = int.from_bytes(data[start:offset])
        if not tag & 0x20:  # skip a primitive element's content, but enter a constructed one
            offset += length
    return False


def _signer(signers: list[asn1.TLV]) -> _Signer:
    """Decode and check the one SignerInfo that there must be."""
    if len(signers) != 1:
        raise Invalid("RFC 6488 §2.1", f"it has {len(signers)} SignerInfos, not one")
    if bytes(signers[0].data[3:4]) != b"\x80":  # the tag that follows the version
        raise Invalid("RFC 6488 §2.1.6.2", "its signer identifier is missing, or is no SKI")
    signer = der.decode(_Signer, asn1.encode_der(signers[0]), "its SignerInfo", "RFC 6488 §2.1.6")
    if signer.version != 3:
        raise Invalid("RFC 6488 §2.1.6.1", "its SignerInfo's version is not 3")
    if not der.is_one_of(signer.digest_algorithm, der.SHA_256):
        raise Invalid("RFC 6488 §2.1.6.3", "its SignerInfo's digest algorithm is not SHA-256")
    if not der.is_one_of(signer.algorithm, der.RSA, der.RSA_WITH_SHA_256):
        raise Invalid("RFC 6488 §2.1.6.5", "its SignerInfo's signature algorithm is not RSA")
    if signer.unsigned_attributes is not None:
        raise Invalid("RFC 6488 §2.1.6.7", "it has unsigned attributes")
    return signer


def _check_attributes(listed: list[_Attribute], content: _Content) -> int | None:
    """Check the signed attributes against the content. Return the signing-time, if it is there."""
    rule = "RFC 6488 §2.1.6.4"
    encoded: dict[Oid, bytes] = {}
    for attribute in listed:
        if not (name := _ATTRIBUTES.get(attribute.kind)):
            raise Invalid(rule, f"it has a forbidden signed attribute, {der.named(attribute.kind)}")
        if attribute.kind in encoded:
            raise Invalid(rule, f"it has two {name} attributes")
        if len(values := attribute.values.as_list()) != 1:
            raise Invalid(rule, f"its {name} attribute has {len(values)} values, not one")
        encoded[attribute.kind] = asn1.encode_der(values[0])
    for kind in (_CONTENT_TYPE, _MESSAGE_DIGEST):
        if kind not in encoded:
            raise Invalid(rule, f"it has no {_ATTRIBUTES[kind]} attribute")
    if encoded[_CONTENT_TYPE] != asn1.encode_der(content.kind):
        raise Invalid(f"{rule}.1", "its content-type attribute is not its eContentType")
    if encoded[_MESSAGE_DIGEST] != asn1.encode_der(hashlib.sha256(content.data).digest()):
        raise Invalid(f"{rule}.2", "its message-digest attribute does not match its content")
    if _BINARY_SIGNING_TIME in encoded:
        raise Invalid("RFC 9589 §4", "it has a binary-signing-time attribute")
    if (time := encoded.get(_SIGNING_TIME)) is None:
        return None
    moment = der.decode(cast(type[der.Time], der.Time), time, "its signing-time", f"{rule}.3")
    return der.seconds(moment, "signing-time")
