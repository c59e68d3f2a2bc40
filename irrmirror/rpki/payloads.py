"""What routers are told. Each payload is a record of bytes that sorts as 8210bis §11.2 asks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from struct import pack, unpack
from typing import NamedTuple

from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.records import Records
from irrmirror.rpsl.numbers import Span, format_prefix

SKI_BYTES = 20
MAX_KEY_BYTES = 4096
P256_KEY_BYTES = 91  # a subjectPublicKeyInfo of the only kind that RFC 8608 allows
MAX_PROVIDERS = 16_379  # what fits into one PDU


class PayloadError(IrrmirrorError):
    """A payload is malformed or too large, and must not reach a router."""


class Kind(IntEnum):
    """The kinds of payload, numbered as their PDU types are."""

    IPV4 = 4
    IPV6 = 6
    ROUTER_KEY = 9
    ASPA = 11


class Vrp(NamedTuple):
    """A validated ROA payload: an AS may originate a prefix, up to a maximum length.

    Its record is the address, the maximum length, the prefix length and the AS number. The lengths
    take one byte each, and the AS number four.
    """

    span: Span
    max_length: int
    asn: int

    @classmethod
    def of(cls, record: bytes) -> "Vrp":
        """Return the VRP that a record holds."""
        bits, first = 8 * len(record) - 48, int.from_bytes(record[:-6])
        host_mask = (1 << (bits - record[-5])) - 1
        span = Span(bits, first, first | host_mask)
        return cls(span, record[-6], int.from_bytes(record[-4:]))

    def record(self) -> bytes:
        """Return its record. Raise `PayloadError` if its maximum length is impossible."""
        span, max_length, asn = self
        length = span.length
        if not length <= max_length <= span.bits:
            raise PayloadError(f"its maximum length is not from {length} to {span.bits}")
        packed = span.first << 48 | max_length << 40 | length << 32 | asn
        return packed.to_bytes(span.bits // 8 + 6)

    def __str__(self) -> str:
        return f"{format_prefix(self.span)}-{self.max_length} AS{self.asn}"


class RouterKey(NamedTuple):
    """The public key of a BGPsec router, for one AS.

    Its record is the SKI, the key's length in two bytes, the key, and the AS number.
    """

    ski: bytes
    key: bytes
    asn: int

    @classmethod
    def of(cls, record: bytes) -> "RouterKey":
        """Return the router key that a record holds."""
        return cls(record[:SKI_BYTES], record[SKI_BYTES + 2 : -4], int.from_bytes(record[-4:]))

    def record(self) -> bytes:
        """Return its record. Raise `PayloadError` if its SKI or key has an impossible size."""
        if len(self.ski) != SKI_BYTES:
            raise PayloadError(f"its SKI is not {SKI_BYTES} bytes long")
        if not 0 < len(self.key) <= MAX_KEY_BYTES:
            raise PayloadError(f"its key is empty, or longer than {MAX_KEY_BYTES} bytes")
        return self.ski + len(self.key).to_bytes(2) + self.key + self.asn.to_bytes(4)

    def checked(self) -> "RouterKey":
        """Return this key, or raise `PayloadError` unless it has the size of a P-256 key.

        rtrlib, and so FRR, load nothing at all from a cache that has a key of another size.
        """
        self.record()
        if len(self.key) != P256_KEY_BYTES:
            raise PayloadError(f"its key has {len(self.key)} bytes, and not {P256_KEY_BYTES}")
        return self


class Aspa(NamedTuple):
    """The providers of a customer AS. Its record is their AS numbers, the customer's first."""

    customer: int
    providers: tuple[int, ...]

    @classmethod
    def of(cls, record: bytes) -> "Aspa":
        """Return the ASPA that a record holds."""
        customer, *providers = unpack(f"!{len(record) // 4}I", record)
        return cls(customer, tuple(providers))

    @classmethod
    def united(cls, customer: int, providers: Iterable[int]) -> "Aspa":
        """Return an ASPA whose providers are sorted, each only once.

        AS0 means "no providers", so it only ever stands alone (8210bis §5.12).
        """
        return cls(customer, tuple(sorted(set(providers) - {0})) or (0,))

    def record(self) -> bytes:
        """Return its record. Raise `PayloadError` if it would not fit into one PDU."""
        if len(self.providers) > MAX_PROVIDERS:
            raise PayloadError(f"it has more than {MAX_PROVIDERS:,} providers")
        return pack(f"!{1 + len(self.providers)}I", self.customer, *self.providers)


@dataclass(frozen=True, slots=True)
class Payloads:
    """A whole set of payloads, as sorted records of each kind."""

    ipv4: Records = Records(10)  # noqa: RUF009
    ipv6: Records = Records(22)  # noqa: RUF009
    router_keys: tuple[bytes, ...] = ()
    aspas: tuple[bytes, ...] = ()

    @property
    def vrps(self) -> int:
        """The number of VRPs.

        Without any, we have no data to serve: most routers would take the other payloads for an
        empty table.
        """
        return len(self.ipv4) + len(self.ipv6)

    def changes_to(self, other: "Payloads") -> Iterator[tuple[Kind, bytes, bool]]:
        """Yield each record that only one of the two sets has, with True if `other` has it."""
        yield from ((Kind.IPV4, *change) for change in self.ipv4.changes_to(other.ipv4))
        yield from ((Kind.IPV6, *change) for change in self.ipv6.changes_to(other.ipv6))
        for kind, old, new in (
            (Kind.ROUTER_KEY, set(self.router_keys), set(other.router_keys)),
            (Kind.ASPA, set(self.aspas), set(other.aspas)),
        ):
            yield from ((kind, record, record in new) for record in old ^ new)
