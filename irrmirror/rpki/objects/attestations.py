"""What a holder attests: ROAs (RFC 9582), ASPAs and Ghostbusters records (RFC 6493)."""

import re
from itertools import pairwise
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from irrmirror.errors import quoted
from irrmirror.rpki.objects import der
from irrmirror.rpki.objects.der import Invalid, Lapse
from irrmirror.rpki.objects.resources import (
    FAMILY_BITS,
    MAX_AS_NUMBER,
    Resources,
    encompasses,
    read_prefix,
)
from irrmirror.rpki.payloads import Aspa, Vrp
from irrmirror.rpsl.numbers import format_prefix

ASPA_RULE = "draft-ietf-sidrops-aspa-profile-29"

_VCARD_RULE = "RFC 6493 §5"
_PROPERTY = re.compile(r'(?:[\w-]+\.)?([\w-]+)(?:;(?:"[^"]*"|[^":])*)?:(.*)')
_MAX_VCARD_BYTES = 16 << 10


class Roa(NamedTuple):
    """The content of a ROA: one VRP for each prefix that it lists."""

    vrps: list[Vrp]


class Ghostbusters(NamedTuple):
    """The content of a Ghostbusters record: whom to contact about a CA, as one line."""

    contact: str
    lapses: list[Lapse]


@asn1.sequence
class _Address:
    """ROAIPAddress (RFC 9582 §4.3.2)."""

    prefix: asn1.BitString
    max_length: int | None


@asn1.sequence
class _Family:
    """ROAIPAddressFamily (RFC 9582 §4.3.1)."""

    afi: bytes
    addresses: list[_Address]


@asn1.sequence
class _Roa:
    """RouteOriginAttestation (RFC 9582 §4)."""

    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    asn: int
    families: list[_Family]


@asn1.sequence
class _EarlyProvider:
    """A provider in an ASPA from before version 1. It is decoded only to be refused clearly."""

    asn: int
    afi: bytes | None


@asn1.sequence
class _Aspa:
    """ASProviderAttestation, from §3 of the ASPA profile."""

    version: Annotated[int | None, asn1.Explicit(0)]
    customer: int
    providers: list[int | _EarlyProvider]


def read_roa(content: bytes) -> Roa:
    """Decode and check the content of a ROA (RFC 9582 §4)."""
    roa = der.decode(_Roa, content, "its content", "RFC 9582 §4")
    require_default_version("RFC 9582 §4.1", roa.version, roa.mistagged_version)
    if not 0 <= roa.asn <= MAX_AS_NUMBER:
        raise Invalid("RFC 9582 §4.2", "its AS number is out of range")
    if not roa.families or not all(family.addresses for family in roa.families):
        raise Invalid("RFC 9582 §4", "it has no prefixes, or a family without any")
    if len({family.afi for family in roa.families}) < len(roa.families):
        raise Invalid("RFC 9582 §4.3.1", "it has an address family twice")
    return Roa(
        [
            _vrp(address, family.afi, roa.asn)
            for family in roa.families
            for address in family.addresses
        ]
    )


def check_roa_signer(roa: Roa, held: Resources) -> None:
    """Check that a ROA's EE certificate lists its prefixes, and no AS numbers (RFC 9582 §5)."""
    if held.ipv4 is None or held.ipv6 is None:
        raise Invalid("RFC 9582 §5", "its EE certificate inherits addresses")
    require_prefixes(roa, held, "RFC 9582 §5", "its EE certificate's resources")
    if held.asns != ():
        raise Invalid("RFC 9582 §5", "its EE certificate has AS resources")


def _vrp(address: _Address, afi: bytes, asn: int) -> Vrp:
    if not (bits := FAMILY_BITS.get(afi)):
        raise Invalid("RFC 9582 §4.3.1", "it has an address family other than IPv4 and IPv6")
    span = read_prefix(address.prefix, bits, "RFC 9582 §4.3.2.1")
    if bits == 128 and span.first >> 32 == span.last >> 32 == 0xFFFF:
        raise Invalid("RFC 9582 §4.3.1", "it has an IPv4-mapped IPv6 prefix")
    if address.max_length is None:
        return Vrp(span, span.length, asn)
    if not span.length <= address.max_length <= bits:
        why = f"the maxLength of {format_prefix(span)} is not from {span.length} to {bits}"
        raise Invalid("RFC 9582 §4.3.2.2", why)
    return Vrp(span, address.max_length, asn)


def require_prefixes(roa: Roa, held: Resources, rule: str, what: str) -> None:
    """Raise `Invalid` unless all of a ROA's prefixes are within `held`, which `what` names."""
    for span, _, _ in roa.vrps:
        runs = held.ipv4 if span.bits == 32 else held.ipv6
        if not encompasses(runs or (), span.first, span.last + 1):
            raise Invalid(rule, f"{format_prefix(span)} is not within {what}")


def read_aspa(content: bytes) -> Aspa:
    """Decode and check the content of an ASPA."""
    aspa = der.decode(_Aspa, content, "its content", f"{ASPA_RULE} §3")
    providers = [provider for provider in aspa.providers if isinstance(provider, int)]
    if aspa.version != 1 or providers != aspa.providers:
        raise Invalid(f"{ASPA_RULE} §3.1", "it is not of version 1")
    if not 0 < aspa.customer <= MAX_AS_NUMBER:
        raise Invalid(f"{ASPA_RULE} §3.2", "its customer's AS number is out of range")
    for is_broken, why in (
        (not providers, "it has no providers"),
        (any(not 0 <= asn <= MAX_AS_NUMBER for asn in providers), "a provider is out of range"),
        (
            any(left >= right for left, right in pairwise(providers)),
            "its providers repeat or are unsorted",
        ),
        (aspa.customer in providers, "its customer is its own provider"),
        (0 in providers and len(providers) > 1, "it has AS0 beside other providers"),
    ):
        if is_broken:
            raise Invalid(f"{ASPA_RULE} §3.3", why)
    return Aspa(aspa.customer, tuple(providers))


def check_aspa_signer(aspa: Aspa, held: Resources) -> None:
    """Check that an ASPA's EE certificate holds the customer's AS number, and nothing else."""
    if held.ipv4 != () or held.ipv6 != ():
        raise Invalid(f"{ASPA_RULE} §4", "its EE certificate has IP resources")
    if held.asns != [aspa.customer, aspa.customer + 1]:
        why = "its EE certificate does not hold exactly the customer's AS number"
        raise Invalid(f"{ASPA_RULE} §4", why)


def read_ghostbusters(content: bytes) -> Ghostbusters:
    """Check the vCard in a Ghostbusters record (RFC 6493 §5), and join its values."""
    if len(content) > _MAX_VCARD_BYTES:
        raise Invalid("local limit", f"its vCard is longer than {_MAX_VCARD_BYTES} bytes")
    unfolded = re.sub(rb"\r?\n[ \t]", b"", content).decode(errors="replace")
    lines, lapses = re.split(r"\r?\n", unfolded.strip()), []
    frame = [line.upper() for line in lines[:2] + lines[-1:]]
    if frame == ["BEGIN:VCARD", "VERSION:3.0", "END:VCARD"]:
        lapses.append(Lapse(_VCARD_RULE, "its vCard is of version 3.0"))
        lines = [line for line in lines if not line.startswith("N:")]  # which that version demands
    elif frame != ["BEGIN:VCARD", "VERSION:4.0", "END:VCARD"]:
        raise Invalid(_VCARD_RULE, "its content is no vCard of version 4.0")
    values: dict[str, list[str]] = {name: [] for name in ("FN", "ORG", "EMAIL", "TEL", "ADR")}
    for line in lines[2:-1]:
        match = _PROPERTY.fullmatch(line)
        if not match or match[1].upper() not in values:
            raise Invalid(_VCARD_RULE, f"its vCard has a forbidden line, {quoted(line)}")
        values[match[1].upper()].append(match[2].replace(";", " ").replace("\\,", ",").strip())
    if not (values["FN"] and (values["EMAIL"] or values["TEL"] or values["ADR"])):
        raise Invalid(_VCARD_RULE, "its vCard lacks a name, or any way to get in touch")
    contact = ", ".join(value for listed in values.values() for value in listed)
    return Ghostbusters(contact[:300], lapses)


def require_default_version(rule: str, *versions: int | None) -> None:
    """Raise `Invalid` unless the version is left out, which is how DER writes version 0."""
    if any(versions):
        raise Invalid(rule, "its version is not 0")
    if 0 in versions:
        raise Invalid(rule, "it spells out version 0, which DER forbids")


def require_inheritance(held: Resources, rule: str) -> None:
    """Raise `Invalid` if an EE certificate lists resources of its own."""
    for kind, runs in zip(("IPv4", "IPv6", "AS"), held, strict=True):
        if runs:
            raise Invalid(rule, f"its EE certificate does not inherit its {kind} resources")
