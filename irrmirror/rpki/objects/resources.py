"""The addresses and AS numbers that a certificate holds (RFC 3779), and how sets compare."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from irrmirror.rpki.objects.der import Invalid, decode
from irrmirror.rpsl.numbers import Span, format_address, format_prefix

# Sorted and apart: the first of a run, the first after it, the first of the next run, and so on.
Runs = Sequence[int]
FAMILY_BITS = {b"\0\1": 32, b"\0\2": 128}
MAX_AS_NUMBER = 2**32 - 1


class Resources(NamedTuple):
    """None stands for "inherit"."""

    ipv4: Runs | None = ()
    ipv6: Runs | None = ()
    asns: Runs | None = ()

    def under(self, issuer: "Resources") -> "Resources":
        """RFC 8360 §4.2.4.4, step 7: the verified set. What `issuer` inherits is taken on trust."""
        return Resources(*map(_under, self, issuer))

    def beyond(self, holder: "Resources") -> str | None:
        """The first run that `holder` does not encompass."""
        for kind, own, held in zip(self._fields, self, holder, strict=True):
            for first, end in pairs(own or ()):
                if held is not None and not encompasses(held, first, end):
                    return _shown(kind, first, end - 1)
        return None

    def listed(self) -> list[str]:
        found: list[str] = []
        for kind, runs in zip(self._fields, self, strict=True):
            if runs is None:
                found.append(f"inherited {_KINDS[kind]}")
            found += (_shown(kind, first, end - 1) for first, end in pairs(runs or ()))
        return found


_KINDS = {"ipv4": "IPv4", "ipv6": "IPv6", "asns": "AS numbers"}


def pairs(runs: Runs) -> Iterator[tuple[int, int]]:
    return zip(runs[::2], runs[1::2], strict=True)


def encompasses(runs: Runs, first: int, end: int) -> bool:
    place = bisect_right(runs, first)
    return place % 2 == 1 and end <= runs[place]


def _under(own: Runs | None, held: Runs | None) -> Runs | None:
    if own is None or held is None:
        return held if own is None else own
    common: list[int] = []
    for first, end in pairs(own):
        start, stop = bisect_right(held, first), bisect_left(held, end)
        common += [first] * (start % 2) + list(held[start:stop]) + [end] * (stop % 2)
    return common


def _shown(kind: str, first: int, last: int) -> str:
    if kind == "asns":
        return f"AS{first}" if first == last else f"AS{first}-AS{last}"
    span = Span(32 if kind == "ipv4" else 128, first, last)
    if _is_prefix(first, last):
        return format_prefix(span)
    return f"{format_address(first, span.bits)}-{format_address(last, span.bits)}"


def _is_prefix(first: int, last: int) -> bool:
    return (host := first ^ last) & (host + 1) == 0 and first & host == 0


@asn1.sequence
class _AddressRange:
    low: asn1.BitString
    high: asn1.BitString


@asn1.sequence
class _Family:
    afi: bytes
    held: asn1.TLV


@asn1.sequence
class _AsRange:
    low: int
    high: int


@asn1.sequence
class _AsIdentifiers:
    asnum: Annotated[list[asn1.TLV] | None, asn1.Implicit(0)]
    rdi: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]


_Families = list[_Family]
_Addresses = list[asn1.BitString | _AddressRange]
_Numbers = list[int | _AsRange]
_INHERIT = b"\5\0"


def read_prefix(address: asn1.BitString, bits: int, rule: str) -> Span:
    data = address.as_bytes()
    if (length := 8 * len(data) - address.padding_bits()) > bits:
        raise Invalid(rule, f"it has an address of {length} bits in a family of {bits}")
    first = int.from_bytes(data) << bits - 8 * len(data)
    return Span(bits, first, first | (1 << bits - length) - 1)


def read_addresses(data: bytes) -> Resources:
    families = decode(_Families, data, "its IP resources extension", "RFC 3779 §2.2.3")
    found: dict[int, Runs | None] = {}
    for family in families:
        if len(family.afi) == 3:
            raise Invalid("RFC 6487 §4.8.10", "its IP resources have a SAFI")
        if not (bits := FAMILY_BITS.get(family.afi)):
            raise Invalid("RFC 6487 §4.8.10", "it has an address family other than IPv4 and IPv6")
        if bits <= max(found, default=0):
            raise Invalid("RFC 3779 §2.2.3.3", "its address families are repeated or out of order")
        held = asn1.encode_der(family.held)
        found[bits] = None if held == _INHERIT else _address_runs(held, bits)
    if not found or [] in found.values():
        raise Invalid("RFC 6487 §4.8.10", "its IP resources are empty")
    return Resources(found.get(32, ()), found.get(128, ()))


def _address_runs(data: bytes, bits: int) -> Runs:
    runs: list[int] = []
    for item in decode(_Addresses, data, "its IP resources extension", "RFC 3779 §2.2.3"):
        if isinstance(item, _AddressRange):
            first = read_prefix(item.low, bits, "RFC 3779 §2.2.3.9").first
            last = read_prefix(item.high, bits, "RFC 3779 §2.2.3.9").last
            if _is_prefix(first, last):
                raise Invalid("RFC 3779 §2.2.3.7", "it writes a prefix as an address range")
        else:
            _, first, last = read_prefix(item, bits, "RFC 3779 §2.2.3.8")
        _extend(runs, first, last, "IPv4" if bits == 32 else "IPv6", "RFC 3779 §2.2.3.6")
    return runs


def read_as_numbers(data: bytes) -> Runs | None:
    what, rule = "its AS resources extension", "RFC 3779 §3.2.3"
    found = decode(_AsIdentifiers, data, what, rule)
    if found.rdi is not None:
        raise Invalid("RFC 6487 §4.8.11", "it has routing domain identifiers")
    if (held := b"".join(map(asn1.encode_der, found.asnum or ()))) == _INHERIT:
        return None
    if not (held and (items := decode(_Numbers, held, what, rule))):
        raise Invalid("RFC 6487 §4.8.11", "its AS resources are empty")
    runs: list[int] = []
    for item in items:
        first, last = (item, item) if isinstance(item, int) else (item.low, item.high)
        if first < 0 or last > MAX_AS_NUMBER:
            raise Invalid("RFC 3779 §3.2.3.10", "it has an AS number that is out of range")
        if first == last and not isinstance(item, int):
            raise Invalid("RFC 3779 §3.2.3.4", "it writes one AS number as a range")
        _extend(runs, first, last, "AS", "RFC 3779 §3.2.3.4")
    return runs


def _extend(runs: list[int], first: int, last: int, kind: str, rule: str) -> None:
    if last < first or (runs and first <= runs[-1]):
        raise Invalid(rule, f"its {kind} resources are out of order, overlap or are not combined")
    runs += first, last + 1
