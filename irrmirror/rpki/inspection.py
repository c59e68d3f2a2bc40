"""One file by itself: what it says, and the first rule that it breaks."""

import base64
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from irrmirror.rpki.objects import paths
from irrmirror.rpki.objects.attestations import Ghostbusters, Roa
from irrmirror.rpki.objects.crls import Crl, read_crl
from irrmirror.rpki.objects.der import Invalid, Lapse, iso
from irrmirror.rpki.objects.envelopes import Envelope, of_ee
from irrmirror.rpki.objects.extensions import Role
from irrmirror.rpki.objects.files import SIGNED_KINDS, Product, read_product
from irrmirror.rpki.objects.manifests import Manifest
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.tals import read_tal
from irrmirror.rpki.payloads import Aspa
from irrmirror.textfile import unmarked

_KIND_NAMES = {"cer": "certificate", "crl": "CRL", "tal": "TAL"} | {
    ending: kind.name for ending, kind in SIGNED_KINDS.items()
}


@dataclass
class Inspection:
    """The result of checking one file outside a validation run. `run` fills it in.

    `fields` has what the file says, and `fault` the first rule that it breaks. `unchecked` has what
    could not be checked without further files.
    """

    now: float
    is_strict: bool
    kind: str = "file"
    fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    fault: Invalid | None = None

    def run(self, name: str, data: bytes, issuers: Sequence[bytes], crl: bytes | None) -> None:
        """Inspect a file, with its issuer's CRL if that is given.

        `issuers` is its chain of certificates, the nearest first. The last may be a TAL.
        """
        try:
            data = _from_pem(data)
            ending = _ending(name, data)
            self.kind = _KIND_NAMES[ending]
            if issuers and _is_tal(issuers[-1]):
                *issuers, tal = issuers
                _check_under_tal(_from_pem(issuers[-1]) if issuers else data, tal)
            if ending == "tal":
                self._inspect_tal(data, issuers)
            elif ending == "crl":
                self._inspect_crl(read_crl(data), issuers)
            else:
                self._inspect_product(read_product(ending, data), issuers, crl)
        except Invalid as error:
            self.fault = error

    def _inspect_tal(self, data: bytes, anchors: Sequence[bytes]) -> None:
        tal = read_tal(data)
        self.fields = {"uris": list(map(str, tal.uris)), "ski": tal.ski.hex()}
        if not anchors:
            self.unchecked.append("its trust anchor's certificate: give --issuer")
            return
        try:
            anchor = tal.anchor(_from_pem(anchors[0]))
            paths.check_in_date(anchor.not_before, anchor.not_after, self.now)
        except Invalid as error:
            raise Invalid(error.rule, f"its trust anchor: {error.why}") from None

    def _inspect_crl(self, crl: Crl, issuers: Sequence[bytes]) -> None:
        self.fields = {"issuer": crl.issuer, "aki": crl.aki.hex()} | _number_and_times(crl)
        self.fields["revoked"] = [f"{serial:x}" for serial in sorted(crl.revoked)]
        self._judge_lapses(crl.lapses)
        paths.check_current(crl, self.now)
        if issuer := self._check_chain(issuers):
            paths.check_signed_by(crl, issuer)

    def _inspect_product(
        self, product: Product, issuers: Sequence[bytes], crl: bytes | None
    ) -> None:
        certificate, self.fields = product.certificate, _described(product)
        if product.content is None:
            self.kind = certificate.role
        self._judge_lapses(product.lapses)
        if isinstance(product.content, Manifest):
            paths.check_current(product.content, self.now)
        try:
            paths.check_in_date(certificate.not_before, certificate.not_after, self.now)
        except Invalid as error:
            raise (error if product.content is None else of_ee(error)) from None
        if certificate.role is Role.ANCHOR and not issuers:
            return
        if issuer := self._check_chain(issuers):
            self._check_against_issuer(product, issuer, crl)

    def _check_against_issuer(self, product: Product, issuer: Issuer, crl: bytes | None) -> None:
        """Check a product's signature, its resources, and that it is not revoked."""
        certificate = product.certificate
        if certificate.role is Role.ANCHOR:
            if issuer.key != certificate.key:
                raise Invalid("RFC 6487 §7.2", "it is self-signed, not signed by that issuer")
            return
        _, overclaim = paths.check_issued(product, issuer)
        if overclaim:
            self.warnings.append(overclaim)
        held = zip(certificate.resources, issuer.resources, strict=True)
        if any(own and theirs is None for own, theirs in held):
            self.unchecked.append("resources that its issuer inherits: add a further --issuer")
        if crl is None:
            self.unchecked.append("revocation: give --crl")
        elif certificate.serial in self._revoked_serials(crl, issuer):
            raise paths.revoked()

    def _check_chain(self, chain: Sequence[bytes]) -> Issuer | None:
        """Check a chain from the top down. Return the nearest issuer, or None if it is empty."""
        issuer = None
        try:
            for data in reversed(chain):
                product = read_product("cer", _from_pem(data))
                certificate = product.certificate
                if not certificate.publication:
                    raise Invalid("RFC 6487 §7.2", "it is no CA certificate")
                paths.check_in_date(certificate.not_before, certificate.not_after, self.now)
                held = paths.check_issued(product, issuer)[0] if issuer else certificate.resources
                issuer = Issuer.of(certificate, held)
        except Invalid as error:
            raise Invalid(error.rule, f"its issuer: {error.why}") from None
        if issuer is None:
            self.unchecked.append("the issuer's signature and resources: give --issuer")
        return issuer

    def _revoked_serials(self, data: bytes, issuer: Issuer) -> set[int]:
        try:
            crl = read_crl(_from_pem(data))
            paths.check_signed_by(crl, issuer)
            paths.check_current(crl, self.now)
        except Invalid as error:
            raise Invalid(error.rule, f"its issuer's CRL: {error.why}") from None
        return crl.revoked

    def _judge_lapses(self, lapses: list[Lapse]) -> None:
        if self.is_strict:
            paths.refuse_lapses(lapses)
        for lapse in lapses:
            if lapse.fails_inspection:
                self.warnings.append("a validation run lets this fault pass, unless it is strict")
                raise Invalid(lapse.rule, lapse.why)
        self.warnings += map(str, lapses)


def _from_pem(data: bytes) -> bytes:
    """Return the DER within a PEM file. Anything else is returned as it is."""
    if data.startswith(b"\x30"):  # a SEQUENCE, so it is DER already
        return data
    if block := re.search(rb"-----BEGIN [A-Z0-9 ]{1,30}-----([^-]*)-----END", unmarked(data)):
        with suppress(ValueError):
            return base64.b64decode(block[1])
    return data


def _is_tal(data: bytes) -> bool:
    return not _from_pem(data).startswith(b"\x30") and b"://" in unmarked(data)


def _check_under_tal(certificate: bytes, tal: bytes) -> None:
    try:
        read_tal(tal).anchor(certificate)
    except Invalid as error:
        why = f"the top of its chain is not the TAL's trust anchor: {error.why}"
        raise Invalid(error.rule, why) from None


def _ending(name: str, data: bytes) -> str:
    """Return a file's kind, such as "roa": by its name as in a repository, or else by content."""
    if not data:
        raise Invalid("RFC 6481 §2", "it is empty")
    if (ending := name.rpartition(".")[2].lower()) in _KIND_NAMES:
        return ending
    if not data.startswith(b"\x30"):
        if not _is_tal(data):
            raise Invalid("RFC 6481 §2", "it is neither DER, PEM nor a TAL")
        return "tal"
    try:
        content_type = Envelope(data).content_type
    except Invalid:
        return "cer" if b"\xa0\x03\x02\x01" in data[:16] else "crl"  # by the version's tag
    for ending, kind in SIGNED_KINDS.items():
        if kind.content_type == content_type:
            return ending
    raise Invalid("RFC 6488 §3", f"its content type {content_type.dotted_string} is not known here")


def _described(product: Product) -> dict[str, Any]:
    """Return the fields of a certificate or a signed object for display, without empty ones."""
    certificate = product.certificate
    fields: dict[str, Any] = {
        "subject": certificate.subject,
        "issuer": certificate.issuer,
        "serial": f"{certificate.serial:x}",
        "not_before": iso(certificate.not_before),
        "not_after": iso(certificate.not_after),
        "ski": certificate.ski.hex(),
        "aki": certificate.aki and certificate.aki.hex(),
        "policy": "RFC 8360" if certificate.is_reconsidered else "RFC 6484",
        "resources": certificate.resources.listed(),
        "crl": certificate.crls,
        "published_at": certificate.object_uris,
        "signing_time": product.signing_time and iso(product.signing_time),
    }
    if where := certificate.publication:
        fields |= {"repository": where.folder, "manifest": where.manifests, "rrdp": where.notify}
    match product.content:
        case Manifest(files=files) as manifest:
            fields |= _number_and_times(manifest)
            fields["files"] = [f"{digest.hex()} {name}" for name, digest in files.items()]
        case Roa(vrps):
            fields["vrps"] = list(map(str, vrps))
        case Aspa(customer, providers):
            fields |= {"customer": f"AS{customer}", "providers": [f"AS{asn}" for asn in providers]}
        case Ghostbusters(contact):
            fields["contact"] = contact
    return {name: value for name, value in fields.items() if value}


def _number_and_times(listing: Manifest | Crl) -> dict[str, Any]:
    times = {"this_update": iso(listing.this_update), "next_update": iso(listing.next_update)}
    return {"number": str(listing.number)} | times
