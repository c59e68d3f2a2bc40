"""A certificate's extensions, as RFC 6487 §4.8, RFC 8209 §3.1.3 and RFC 8360 §4.2.4 have them."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.x509 import ObjectIdentifier as Oid
from cryptography.x509.oid import AuthorityInformationAccessOID, ExtensionOID

from irrmirror.errors import printable
from irrmirror.rpki.objects.der import Invalid, Lapse, named
from irrmirror.rpki.objects.resources import Resources, read_addresses, read_as_numbers
from irrmirror.rpki.objects.uris import Uri, UriError


class Role(StrEnum):
    """What a certificate is for. The order is that of the marks in `_Profile.roles`."""

    ANCHOR = "trust anchor"
    CA = "CA certificate"
    EE = "EE certificate"
    ROUTER = "router certificate"


class _Profile(NamedTuple):
    """The rules for one extension, with its section in RFC 6487."""

    name: str
    section: str
    is_critical: bool
    roles: str  # for each role in turn: + required, - forbidden, ? optional


_IP, _AS = Oid("1.3.6.1.5.5.7.1.7"), Oid("1.3.6.1.5.5.7.1.8")
_IP_V2, _AS_V2 = Oid("1.3.6.1.5.5.7.1.28"), Oid("1.3.6.1.5.5.7.1.29")
_PROFILE = {
    ExtensionOID.BASIC_CONSTRAINTS: _Profile("basic constraints", "4.8.1", True, "++--"),
    ExtensionOID.SUBJECT_KEY_IDENTIFIER: _Profile("SKI", "4.8.2", False, "++++"),
    ExtensionOID.AUTHORITY_KEY_IDENTIFIER: _Profile("AKI", "4.8.3", False, "?+++"),
    ExtensionOID.KEY_USAGE: _Profile("key usage", "4.8.4", True, "++++"),
    ExtensionOID.EXTENDED_KEY_USAGE: _Profile("extended key usage", "4.8.5", False, "---+"),
    ExtensionOID.CRL_DISTRIBUTION_POINTS: _Profile("CRL distribution", "4.8.6", False, "-+++"),
    ExtensionOID.AUTHORITY_INFORMATION_ACCESS: _Profile("AIA", "4.8.7", False, "-+++"),
    ExtensionOID.SUBJECT_INFORMATION_ACCESS: _Profile("SIA", "4.8.8", False, "+++-"),
    ExtensionOID.CERTIFICATE_POLICIES: _Profile("certificate policies", "4.8.9", True, "++++"),
    **dict.fromkeys((_IP, _IP_V2), _Profile("IP resources", "4.8.10", True, "???-")),
    **dict.fromkeys((_AS, _AS_V2), _Profile("AS resources", "4.8.11", True, "????")),
}


def _extensions_marked(mark: str) -> dict[Role, list[Oid]]:
    """Return for each role the extensions that have this mark in the profile."""
    return {
        role: [oid for oid, profile in _PROFILE.items() if profile.roles[place] == mark]
        for place, role in enumerate(Role)
    }


_REQUIRED = _extensions_marked("+")
_FORBIDDEN = _extensions_marked("-")
_POLICY, _POLICY_V2 = Oid("1.3.6.1.5.5.7.14.2"), Oid("1.3.6.1.5.5.7.14.3")
_BGPSEC_ROUTER = Oid("1.3.6.1.5.5.7.3.30")
# The access methods in an SIA extension.
_REPOSITORY = Oid("1.3.6.1.5.5.7.48.5")
_MANIFEST = Oid("1.3.6.1.5.5.7.48.10")
_SIGNED_OBJECT = Oid("1.3.6.1.5.5.7.48.11")
_NOTIFY = Oid("1.3.6.1.5.5.7.48.13")
# A CA has keyCertSign and cRLSign, and anyone else digitalSignature.
_CA_USAGE = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
_EE_USAGE = x509.KeyUsage(True, False, False, False, False, False, False, False, False)


class Publication(NamedTuple):
    """Where a CA publishes."""

    folder: str
    manifests: list[str]
    notify: str | None  # the URI of its RRDP notification file


class Extensions:
    """The extensions of one certificate. Each method checks the ones that it reads."""

    def __init__(self, certificate: bytes) -> None:
        try:
            listed = x509.load_der_x509_certificate(certificate).extensions
        except x509.DuplicateExtension as error:
            name = _PROFILE[error.oid].name if error.oid in _PROFILE else named(error.oid)
            raise Invalid("RFC 5280 §4.2", f"it has two {name} extensions") from None
        except (KeyError, TypeError, ValueError, x509.UnsupportedGeneralNameType) as error:
            why = f"an extension is malformed: {printable(str(error))[:150]}"
            raise Invalid("RFC 5280 §4.2", why) from None
        self._values: dict[Oid, Any] = {}
        self.lapses: list[Lapse] = []
        for extension in listed:
            if (profile := _PROFILE.get(extension.oid)) is None:
                why = f"it has an extension that the profile does not know, {named(extension.oid)}"
                if extension.critical:
                    raise Invalid("RFC 8360 §4.2.4.4", why)
                self.lapses.append(Lapse("RFC 8360 §4.2.4.4", why))  # RFC 6487 §4.8 ignores it
                continue
            if extension.critical != profile.is_critical:
                raise _fault(
                    extension.oid, "is critical" if extension.critical else "is not critical"
                )
            self._values[extension.oid] = extension.value

    @property
    def is_for_router(self) -> bool:
        """Whether nothing marks it as a CA's. A .cer file can then only be a router's."""
        return (
            ExtensionOID.BASIC_CONSTRAINTS not in self._values
            and self._values.get(ExtensionOID.KEY_USAGE) != _CA_USAGE
        )

    def check(self, role: Role) -> None:
        """Check which extensions are present for this role, the key's usage, and the AIA."""
        for oid in _REQUIRED[role]:
            if oid not in self._values:
                raise _fault(oid, "is missing", role)
        for oid in _FORBIDDEN[role]:
            if oid in self._values:
                raise _fault(oid, f"must not be in any {role}", role)
        if role in (Role.ANCHOR, Role.CA):
            oid = ExtensionOID.BASIC_CONSTRAINTS
            constraints = self._values[oid]
            if not constraints.ca or constraints.path_length is not None:
                raise _fault(oid, "has a path length" if constraints.ca else "does not say CA")
            if self._values[ExtensionOID.KEY_USAGE] != _CA_USAGE:
                raise _fault(ExtensionOID.KEY_USAGE, "is not keyCertSign and cRLSign alone")
        elif self._values[ExtensionOID.KEY_USAGE] != _EE_USAGE:
            raise _fault(ExtensionOID.KEY_USAGE, "is not digitalSignature alone")
        oid = ExtensionOID.EXTENDED_KEY_USAGE
        if role is Role.ROUTER and _BGPSEC_ROUTER not in self._values[oid]:
            raise _fault(oid, "does not say BGPsec router", role)
        if role is not Role.ANCHOR:
            oid = ExtensionOID.AUTHORITY_INFORMATION_ACCESS
            issuers = _locations(self._values[oid], AuthorityInformationAccessOID.CA_ISSUERS)
            _require_rsync_uris(issuers, oid, "its issuer")

    def ski(self) -> bytes:
        """Return the subject key identifier."""
        digest: bytes = self._values[ExtensionOID.SUBJECT_KEY_IDENTIFIER].digest
        return digest

    def aki(self) -> bytes | None:
        """Return the authority key identifier, or None if there is none."""
        oid = ExtensionOID.AUTHORITY_KEY_IDENTIFIER
        identifier = self._values.get(oid)
        if identifier is None:
            return None
        if identifier.authority_cert_issuer is not None:
            raise _fault(oid, "has an authorityCertIssuer and a serial number")
        key_id = bytes(identifier.key_identifier or b"")
        if len(key_id) != 20:
            raise _fault(oid, "is not 20 bytes long")
        return key_id

    def crls(self) -> list[str]:
        """Return the rsync URIs of the issuer's CRL. A trust anchor has none."""
        oid = ExtensionOID.CRL_DISTRIBUTION_POINTS
        points = self._values.get(oid)
        if points is None:
            return []
        if len(points) != 1:
            raise _fault(oid, "does not have exactly one point")
        point = points[0]
        if point.reasons is not None or point.crl_issuer is not None:
            raise _fault(oid, "has reasons or a CRL issuer")
        if not all(
            isinstance(name, x509.UniformResourceIdentifier) for name in point.full_name or ()
        ):
            raise _fault(oid, "has a name that is no URI")
        return _require_rsync_uris(point.full_name or (), oid, "the CRL")

    def publication(self) -> Publication:
        """Return where a CA publishes, from its SIA."""
        oid = ExtensionOID.SUBJECT_INFORMATION_ACCESS
        access = self._values[oid]
        _allow_only(access, _REPOSITORY, _MANIFEST, _NOTIFY)
        folder = _require_rsync_uris(_locations(access, _REPOSITORY), oid, "its repository")[0]
        manifests = _require_rsync_uris(_locations(access, _MANIFEST), oid, "its manifest")
        notify = _uris(_locations(access, _NOTIFY), oid, "https")
        return Publication(folder.removesuffix("/") + "/", manifests, notify[0] if notify else None)

    def signed_object(self, lapses: list[Lapse]) -> list[str]:
        """Return the rsync URIs of what an EE certificate signs. Add any lapse to `lapses`."""
        oid = ExtensionOID.SUBJECT_INFORMATION_ACCESS
        access = self._values[oid]
        _allow_only(access, _SIGNED_OBJECT, _NOTIFY)
        if _locations(access, _NOTIFY):
            lapses.append(Lapse("RFC 6487 §4.8.8.2", "its SIA extension has an RRDP address"))
        return _require_rsync_uris(_locations(access, _SIGNED_OBJECT), oid, "the signed object")

    def is_reconsidered(self) -> bool:
        """Return whether its policy is that of RFC 8360, "validation reconsidered"."""
        oid = ExtensionOID.CERTIFICATE_POLICIES
        policies = self._values[oid]
        if len(policies) != 1:
            raise _fault(oid, "does not have exactly one policy")
        if (policy := policies[0].policy_identifier) not in (_POLICY, _POLICY_V2):
            raise _fault(oid, f"names {named(policy)}, which is not the RPKI's policy")
        qualifiers = policies[0].policy_qualifiers or []
        if len(qualifiers) > 1 or not all(isinstance(qualifier, str) for qualifier in qualifiers):
            raise _fault(oid, "has a qualifier other than one CPS")
        return bool(policy == _POLICY_V2)

    def resources(self, is_reconsidered: bool) -> Resources:
        """Return the resources that it claims, from the extensions that go with its policy."""
        if is_reconsidered:
            ip, asn, others = _IP_V2, _AS_V2, (_IP, _AS)
        else:
            ip, asn, others = _IP, _AS, (_IP_V2, _AS_V2)
        if any(oid in self._values for oid in others):
            raise Invalid("RFC 8360 §4.2.2", "its resource extensions do not go with its policy")
        addresses, numbers = self._values.get(ip), self._values.get(asn)
        if not (addresses or numbers):
            raise Invalid("RFC 6487 §4.8.10", "it has neither IP nor AS resources")
        held = read_addresses(addresses.value) if addresses else Resources()
        return Resources(held.ipv4, held.ipv6, read_as_numbers(numbers.value) if numbers else ())


def _fault(oid: Oid, what: str, role: Role | None = None) -> Invalid:
    rule = "RFC 8209 §3.1.3" if role is Role.ROUTER else f"RFC 6487 §{_PROFILE[oid].section}"
    return Invalid(rule, f"its {_PROFILE[oid].name} extension {what}")


def _allow_only(access: x509.SubjectInformationAccess, *methods: Oid) -> None:
    for description in access:
        if description.access_method not in methods:
            why = f"has a forbidden access method, {named(description.access_method)}"
            raise _fault(access.oid, why)


def _locations(access: Iterable[x509.AccessDescription], method: Oid) -> list[x509.GeneralName]:
    return [entry.access_location for entry in access if entry.access_method == method]


def _require_rsync_uris(names: Iterable[x509.GeneralName], oid: Oid, target: str) -> list[str]:
    if not (uris := _uris(names, oid, "rsync")):
        raise _fault(oid, f"has no rsync URI for {target}")
    return uris


def _uris(names: Iterable[x509.GeneralName], oid: Oid, scheme: str) -> list[str]:
    """Return the names that are URIs of one scheme, checked and normalized."""
    texts = [name.value for name in names if isinstance(name, x509.UniformResourceIdentifier)]
    try:
        return [str(Uri.parse(text)) for text in texts if text[:6].lower() == f"{scheme}:"]
    except UriError as error:
        raise _fault(oid, f"is unusable: {error}") from None
