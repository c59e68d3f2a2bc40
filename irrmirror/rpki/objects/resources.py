"""The addresses and AS numbers that a certificate holds (RFC 3779), and how sets compare."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from irrmirror.rpki.objects.der import Invalid, decode
from irrmirror.rpsl.numbers import Span, format_address, format_prefix

# Ranges of numbers that are sorted and do not touch, as one flat list: the first number of a run,
# the first number after it, and so on. [1, 4, 7, 8] holds 1, 2, 3 and 7.
Runs = Sequence[int]
FAMILY_BITS = {b"\0\1": 32, b"\0\2": 128}
MAX_AS_NUMBER = 2**32 - 1


class Resources(NamedTuple):
    """A set of IPv4 addresses, IPv6 addresses and AS numbers. None stands for "inherit"."""

    ipv4: Runs | None = ()
    ipv6: Runs | None = ()
    asns: Runs | None = ()

    def under(self, issuer: "Resources") -> "Resources":
        """Return the verified set: the part that `issuer` holds too (RFC 8360 §4.2.4.4, step 7).

        Where `issuer` itself inherits, the claim is taken on trust.
        """
        return Resources(*map(_verified_runs, self, issuer))

    def beyond(self, holder: "Resources") -> str | None:
        """Return, as text, the first run that `holder` does not encompass, or else None."""
        for kind, own, held in zip(self._fields, self, holder, strict=True):
            for first, end in pairs(own or ()):
                if held is not None and not encompasses(held, first, end):
                    return _format_range(kind, first, end - 1)
        return None

    def listed(self) -> list[str]:
        """Return each prefix, range or inherited kind as text."""
        texts: list[str] = []
        for kind, runs in zip(self._fields, self, strict=True):
            if runs is None:
                texts.append(f"inherited {_KINDS[kind]}")
            texts += (_format_range(kind, first, end - 1) for first, end in pairs(runs or ()))
        return texts


_KINDS = {"ipv4": "IPv4", "ipv6": "IPv6", "asns": "AS numbers"}


def pairs(runs: Runs) -> Iterator[tuple[int, int]]:
    """Return, for each run, its first number and the first number after it."""
    return zip(runs[::2], runs[1::2], strict=True)


def encompasses(runs: Runs, first: int, end: int) -> bool:
    """Return whether one run holds all numbers from `first` up to, but not including, `end`."""
    place = bisect_right(runs, first)
    return place % 2 == 1 and end <= runs[place]  # an odd place is inside a run


def _verified_runs(own: Runs | None, held: Runs | None) -> Runs | None:
    """Return the numbers that are in both. If one of the two inherits, return the other."""
    if own is None or held is None:
        return held if own is None else own
    common: list[int] = []
    for first, end in pairs(own):
        start, stop = bisect_right(held, first), bisect_left(held, end)
        if start % 2 == 1:  # it begins inside a run that is held
            common.append(first)
        common += held[start:stop]
        if stop % 2 == 1:  # it ends inside one
            common.append(end)
    return common


def _format_range(kind: str, first: int, last: int) -> str:
    if kind == "asns":
        return f"AS{first}" if first == last else f"AS{first}-AS{last}"
    span = Span(32 if kind == "ipv4" else 128, first, last)
    if _is_prefix(first, last):
        return format_prefix(span)
    return f"{format_address(first, span.bits)}-{format_address(last, span.bits)}"


def _is_prefix(first: int, last: int) -> bool:
    """Return whether a range of addresses is exactly one prefix."""
    host_mask = first ^ last
    is_only_low_bits = (host_mask & (host_mask + 1)) == 0
    return is_only_low_bits and (first & host_mask) == 0


@asn1.sequence
class _AddressRange:
    """IPAddressRange (RFC 3779 §2.2.3.9)."""

    low: asn1.BitString
    high: asn1.BitString


@asn1.sequence
class _Family:
    """IPAddressFamily (RFC 3779 §2.2.3.2)."""

    afi: bytes
    held: asn1.TLV


@asn1.sequence
class _AsRange:
    """ASRange (RFC 3779 §3.2.3)."""

    low: int
    high: int


@asn1.sequence
class _AsIdentifiers:
    """ASIdentifiers, the whole of the AS resources extension (RFC 3779 §3.2.3)."""

    asnum: Annotated[list[asn1.TLV] | None, asn1.Implicit(0)]
    rdi: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]


_Families = list[_Family]
_Addresses = list[asn1.BitString | _AddressRange]
_Numbers = list[int | _AsRange]
_INHERIT = b"\5\0"  # an ASN.1 NULL


def read_prefix(address: asn1.BitString, bits: int, rule: str) -> Span:
    """Return the prefix that a BIT STRING encodes, in a family whose addresses have `bits`."""
    data = address.as_bytes()
    if (length := 8 * len(data) - address.padding_bits()) > bits:
        raise Invalid(rule, f"it has an address of {length} bits in a family of {bits}")
    first = int.from_bytes(data) << (bits - 8 * len(data))
    host_mask = (1 << (bits - length)) - 1
    return Span(bits, first, first | host_mask)


def read_addresses(data: bytes) -> Resources:
    """Decode and check the IP resources extension (RFC 3779 §2.2.3)."""
    families = decode(_Families, data, "its IP resources extension", "RFC 3779 §2.2.3")
    runs_by_bits: dict[int, Runs | None] = {}
    for family in families:
        if len(family.afi) == 3:
            raise Invalid("RFC 6487 §4.8.10", "its IP resources have a SAFI")
        if not (bits := FAMILY_BITS.get(family.afi)):
            raise Invalid("RFC 6487 §4.8.10", "it has an address family other than IPv4 and IPv6")
        if bits <= max(runs_by_bits, default=0):
            raise Invalid("RFC 3779 §2.2.3.3", "its address families are repeated or out of order")
        held = asn1.encode_der(family.held)
        runs_by_bits[bits] = None if held == _INHERIT else _address_runs(held, bits)
    if not runs_by_bits or [] in runs_by_bits.values():
        raise Invalid("RFC 6487 §4.8.10", "its IP resources are empty")
    return Resources(runs_by_bits.get(32, ()), runs_by_bits.get(128, ()))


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
        _append_run(runs, first, last, "IPv4" if bits == 32 else "IPv6", "RFC 3779 §2.2.3.6")
    return runs


def read_as_numbers(data: bytes) -> Runs | None:
    """Decode and check the AS resources extension (RFC 3779 §3.2.3). Return None for "inherit"."""
    what, rule = "its AS resources extension", "RFC 3779 §3.2.3"
    identifiers = decode(_AsIdentifiers, data, what, rule)
    if identifiers.rdi is not None:
        raise Invalid("RFC 6487 §4.8.11", "it has routing domain identifiers")
    held = b"".join(map(asn1.encode_der, identifiers.asnum or ()))
    if held == _INHERIT:
        return None
    items = decode(_Numbers, held, what, rule) if held else []
    if not items:
        raise Invalid("RFC 6487 §4.8.11", "its AS resources are empty")
    runs: list[int] = []
    for item in items:
        first, last = (item, item) if isinstance(item, int) else (item.low, item.high)
        if first < 0 or last > MAX_AS_NUMBER:
            raise Invalid("RFC 3779 §3.2.3.10", "it has an AS number that is out of range")
        if first == last and not isinstance(item, int):
            raise Invalid("RFC 3779 §3.2.3.4", "it writes one AS number as a range")
        _append_run(runs, first, last, "AS", "RFC 3779 §3.2.3.4")
    return runs


def _append_run(runs: list[int], first: int, last: int, kind: str, rule: str) -> None:
    """Add a range to `runs`. It must come after the last one, with a gap between them."""
    if last < first or (runs and first <= runs[-1]):
        raise Invalid(rule, f"its {kind} resources are out of order, overlap or are not combined")
    runs += first, last + 1
