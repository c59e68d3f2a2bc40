"""The kinds of signed object, by the endings of their names (RFC 6481 §2)."""

from collections.abc import Callable
from typing import NamedTuple

from cryptography.x509 import ObjectIdentifier as Oid

from irrmirror.rpki.objects import attestations
from irrmirror.rpki.objects.attestations import Ghostbusters, Roa
from irrmirror.rpki.objects.certificates import Certificate, read_certificate
from irrmirror.rpki.objects.der import Invalid, Lapse, named
from irrmirror.rpki.objects.envelopes import Envelope
from irrmirror.rpki.objects.manifests import Manifest, read_manifest
from irrmirror.rpki.payloads import Aspa

Content = Manifest | Roa | Aspa | Ghostbusters


class Kind(NamedTuple):
    """One kind of signed object: its eContentType, the rule that sets that, and its reader."""

    name: str
    content_type: Oid
    rule: str
    read: Callable[[bytes], Content]


def _content_type(number: int) -> Oid:
    return Oid(f"1.2.840.113549.1.9.16.1.{number}")


SIGNED_KINDS = {
    "roa": Kind("ROA", _content_type(24), "RFC 9582 §3", attestations.read_roa),
    "mft": Kind("manifest", _content_type(26), "RFC 9286 §4.1", read_manifest),
    "gbr": Kind(
        "Ghostbusters record", _content_type(35), "RFC 6493 §6", attestations.read_ghostbusters
    ),
    "asa": Kind("ASPA", _content_type(49), f"{attestations.ASPA_RULE} §2", attestations.read_aspa),
}


class Product(NamedTuple):
    """Something that a CA has issued: a certificate, by itself or with what it has signed."""

    certificate: Certificate
    lapses: list[Lapse]
    content: Content | None = None
    signing_time: int | None = None


def read_product(ending: str, data: bytes) -> Product:
    """Read a certificate or a signed object, and make every check that needs no issuer or time.

    `ending` is that of the file's name, such as "cer" or "roa".
    """
    if ending == "cer":
        certificate = read_certificate(data)
        return Product(certificate, certificate.lapses)
    kind, envelope = SIGNED_KINDS[ending], Envelope(data)
    if envelope.content_type != kind.content_type:
        why = f"its content type is {named(envelope.content_type)}, which is no {kind.name}'s"
        raise Invalid(kind.rule, why)
    content = kind.read(envelope.content)
    certificate, signing_time = envelope.verify()
    match content:
        case Roa():
            attestations.check_roa_signer(content, certificate.resources)
        case Aspa():
            attestations.check_aspa_signer(content, certificate.resources)
        case Manifest():
            attestations.require_inheritance(certificate.resources, "RFC 9286 §5.1")
        case Ghostbusters():
            attestations.require_inheritance(certificate.resources, "RFC 6493 §6")
            envelope.lapses += content.lapses
    return Product(certificate, envelope.lapses, content, signing_time)
