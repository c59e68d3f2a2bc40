"""One step of a certification path (RFC 6487 §7.2, in the form of RFC 8360 §4.2.4.4)."""

from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.rpki.objects.attestations import Roa, require_prefixes
from irrmirror.rpki.objects.certificates import Certificate
from irrmirror.rpki.objects.crls import Crl
from irrmirror.rpki.objects.der import Invalid, Lapse, iso
from irrmirror.rpki.objects.envelopes import of_ee
from irrmirror.rpki.objects.extensions import Role
from irrmirror.rpki.objects.files import Product
from irrmirror.rpki.objects.manifests import Manifest
from irrmirror.rpki.objects.names import are_the_same
from irrmirror.rpki.objects.resources import Resources
from irrmirror.rpki.payloads import Aspa


class Issuer(NamedTuple):
    """What is needed of a CA to check the things that it has issued."""

    key: bytes
    ski: bytes
    subject: str
    resources: Resources  # those that are verified

    @classmethod
    def of(cls, certificate: Certificate, resources: Resources) -> "Issuer":
        """Return the CA of a certificate, given its verified resources."""
        return cls(certificate.key, certificate.ski, certificate.subject, resources)


def check_signed_by(signed: Certificate | Crl, issuer: Issuer) -> None:
    """Check that a certificate or a CRL names this issuer, and is signed with its key."""
    if not are_the_same(signed.issuer, issuer.subject):
        why = f"it names {quoted(signed.issuer)} as its issuer, not {quoted(issuer.subject)}"
        raise Invalid("RFC 6487 §7.2", why)
    if signed.aki != issuer.ski:
        raise Invalid("RFC 6487 §4.8.3", "its AKI is not its issuer's SKI")
    if not signed.signature.is_by(issuer.key):
        raise Invalid("RFC 6487 §7.2", "its signature does not verify with its issuer's key")


def check_issued(product: Product, issuer: Issuer) -> tuple[Resources, str | None]:
    """Check a product's certificate against its issuer: the signature and the resources.

    Return its verified resources, and a warning or None. The warning is for a certificate that
    claims more than its issuer holds, which only the policy of RFC 8360 allows.
    """
    certificate, content = product.certificate, product.content
    try:
        check_signed_by(certificate, issuer)
        excess = certificate.resources.beyond(issuer.resources)
        overclaim = f"it claims {excess}, which its issuer does not hold"
        if excess and not certificate.is_reconsidered:
            raise Invalid("RFC 6487 §7.1", overclaim)
    except Invalid as error:
        raise (error if content is None else of_ee(error)) from None
    verified = certificate.resources.under(issuer.resources)
    if not excess:
        return verified, None
    if isinstance(content, Roa):
        require_prefixes(content, verified, "RFC 8360 §4.2.5", "its verified resources")
    elif certificate.role is Role.ROUTER or isinstance(content, Aspa):
        raise Invalid("RFC 8360 §4.2.6", overclaim)
    return verified, f"{overclaim} (RFC 8360 §4.2.4.4)"


def check_in_date(not_before: int, not_after: int, now: float) -> None:
    """Raise `Invalid` unless `now` is within a certificate's period of validity."""
    if now < not_before:
        raise Invalid("RFC 6487 §4.6.1", f"it is not valid before {iso(not_before)}")
    if now > not_after:
        raise Invalid("RFC 6487 §4.6.2", f"it expired at {iso(not_after)}")


def check_current(listing: Manifest | Crl, now: float) -> None:
    """Raise `Invalid` unless `now` is from the thisUpdate to the nextUpdate."""
    rule = "RFC 9286 §6.3" if isinstance(listing, Manifest) else "RFC 5280 §6.3.3"
    if now < listing.this_update:
        raise Invalid(rule, f"its thisUpdate, {iso(listing.this_update)}, is in the future")
    if now > listing.next_update:
        raise Invalid(rule, f"it is stale: its nextUpdate was {iso(listing.next_update)}")


def refuse_lapses(lapses: list[Lapse]) -> None:
    """Raise `Invalid` for the first lapse, if there is one. This is for strict mode."""
    if lapses:
        raise Invalid(lapses[0].rule, lapses[0].why)


def revoked() -> Invalid:
    """Return the error for a certificate that is on its issuer's CRL."""
    return Invalid("RFC 6487 §7.2", "its issuer has revoked it")
