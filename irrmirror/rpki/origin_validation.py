"""The payloads with what it takes to search them, and origin validation by RFC 6811."""

import json
import sys
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO, Literal, NamedTuple
from zlib import crc32

from irrmirror.reports.rpki import CoveringRoa, Validity
from irrmirror.rpki.payloads import Payloads, Vrp
from irrmirror.rpki.records import Records
from irrmirror.rpsl.numbers import Span, format_prefix

State = Literal["valid", "invalid", "not_found"]

_FORMAT = f"irrmirror-payloads-1-{sys.byteorder}"
_MOST_NAMED = 20


class Roa(NamedTuple):
    """A VRP, with the name of its trust anchor."""

    vrp: Vrp
    anchor: str

    def fault(self, span: Span, origin: int) -> str | None:
        """Say why it does not match a route that it covers, or return None if it does."""
        if self.vrp.asn != origin or origin == 0:
            return "another origin" if self.vrp.asn else "no origin at all"
        return "too specific" if span.length > self.vrp.max_length else None


@dataclass(frozen=True, slots=True)
class Family:
    """The VRPs of one IP version, sorted by address, with what it takes to search them.

    A *place* is an index into `records`. A record ends in its maximum length, its length and its AS
    number. For each place, `parents` has the nearest earlier one whose prefix covers its address.
    """

    records: Records
    anchors: bytes
    parents: "array[int]"
    by_origin: "array[int]"  # the places of the records, in order of their AS numbers

    @classmethod
    def of(cls, records: Records, anchors: bytes) -> "Family":
        """Build the indexes for sorted records."""
        parents, origins = array("i"), array("I")
        around: list[tuple[int, int]] = []
        for place, (span, _, asn) in enumerate(map(Vrp.of, records)):
            while around and around[-1][1] < span.first:
                around.pop()
            parents.append(around[-1][0] if around else -1)
            around.append((place, span.last))
            origins.append(asn)
        by_origin = array("i", sorted(range(len(records)), key=origins.__getitem__))
        return cls(records, anchors, parents, by_origin)

    def covering(self, span: Span) -> Iterator[int]:
        """Yield the places of the VRPs for this prefix and for less specific ones."""
        bits, first, _ = span
        records, length = self.records, span.length
        place = records.place_of(first.to_bytes(bits // 8) + b"\xff") - 1
        while place >= 0:
            record = records[place]
            differing = int.from_bytes(record[:-6]) ^ first
            if record[-5] <= length and not differing >> bits - record[-5]:
                yield place
            place = self.parents[place]

    def within(self, span: Span) -> Iterator[int]:
        """Return the places of the VRPs for this prefix and for more specific ones."""
        records, width = self.records, span.bits // 8
        start = records.place_of(span.first.to_bytes(width))
        end = records.place_of(span.last.to_bytes(width) + b"\xff")
        return (place for place in range(start, end) if records[place][-5] >= span.length)

    def has(self, span: Span, asn: int) -> bool:
        """Whether there is a VRP for just this prefix and AS, with any maximum length."""
        records, address = self.records, span.first.to_bytes(span.bits // 8)
        ending = bytes([span.length]) + asn.to_bytes(4)
        place = records.place_of(address)
        while records[place].startswith(address):  # once for each maximum length that it has
            max_length = records[place][-6]
            wanted = address + bytes([max_length]) + ending
            if records[records.place_of(wanted)] == wanted:
                return True
            place = records.place_of(address + bytes([max_length + 1]))
        return False

    def of_origin(self, asn: int) -> Sequence[int]:
        """Return the places of the VRPs for an AS."""

        def origin(place: int) -> bytes:
            return self.records[place][-4:]

        start = bisect_left(self.by_origin, asn.to_bytes(4), key=origin)
        end = bisect_right(self.by_origin, asn.to_bytes(4), start, key=origin)
        return self.by_origin[start:end]


@dataclass(frozen=True, slots=True, eq=False)
class Roas:
    """All validated payloads, as queries and routers use them. It never changes."""

    payloads: Payloads
    families: dict[int, Family]  # by the bits in an address
    anchor_names: list[str]

    @classmethod
    def of(
        cls, payloads: Payloads, anchors: Sequence[bytes] = (b"", b""), names: Sequence[str] = ()
    ) -> "Roas":
        ipv4, ipv6 = map(Family.of, (payloads.ipv4, payloads.ipv6), anchors)
        return cls(payloads, {32: ipv4, 128: ipv6}, list(names))

    def state(self, span: Span, origin: int) -> State:
        """Return whether a route is valid, invalid or not found (RFC 6811 §2)."""
        family, wanted = self.families[span.bits], origin.to_bytes(4)
        state: State = "not_found"
        for place in family.covering(span):
            record, state = family.records[place], "invalid"
            if record.endswith(wanted) and origin and span.length <= record[-6]:
                return "valid"
        return state

    def validity(self, span: Span, origin: int) -> Validity:
        """Return a route's state with the ROAs that cover it, those that match first."""
        covering = sorted(self.covering(span), key=lambda roa: bool(roa.fault(span, origin)))
        return Validity(
            prefix=format_prefix(span),
            origin=f"AS{origin}",
            state=self.state(span, origin),
            roas=[
                CoveringRoa(
                    prefix=format_prefix(roa.vrp.span),
                    max_length=roa.vrp.max_length,
                    origin=f"AS{roa.vrp.asn}",
                    trust_anchor=roa.anchor,
                    mismatch=roa.fault(span, origin),
                )
                for roa in covering[:_MOST_NAMED]
            ],
        )

    def __iter__(self) -> Iterator[Roa]:
        for bits, family in self.families.items():
            yield from (self._roa(bits, place) for place in range(len(family.records)))

    def covering(self, span: Span) -> Iterator[Roa]:
        return (self._roa(span.bits, place) for place in self.families[span.bits].covering(span))

    def within(self, span: Span) -> Iterator[Roa]:
        return (self._roa(span.bits, place) for place in self.families[span.bits].within(span))

    def of_origin(self, bits: int, asn: int) -> Iterator[Roa]:
        return (self._roa(bits, place) for place in self.families[bits].of_origin(asn))

    def _roa(self, bits: int, place: int) -> Roa:
        family = self.families[bits]
        return Roa(Vrp.of(family.records[place]), self.anchor_names[family.anchors[place]])

    def write(self, file: BinaryIO) -> None:
        """Store it with its indexes and a checksum, so that reading it back is quick."""
        families = self.families.values()
        head = {
            "format": _FORMAT,
            "counts": [len(family.records) for family in families],
            "anchors": self.anchor_names,
            "router_keys": [record.hex() for record in self.payloads.router_keys],
            "aspas": [record.hex() for record in self.payloads.aspas],
        }
        pieces = [json.dumps(head).encode() + b"\n"]
        for family in families:
            pieces += family.records.data, family.anchors
            pieces += bytes(family.parents), bytes(family.by_origin)
        whole = b"".join(pieces)
        file.write(crc32(whole).to_bytes(4))
        file.write(whole)

    @classmethod
    def read(cls, file: BinaryIO) -> "Roas | None":
        """Read what `write` has stored. Return None if it is damaged, or of another format."""
        if file.read(4) != crc32(file.read()).to_bytes(4) or file.tell() == 4:
            return None
        file.seek(4)
        if (head := json.loads(file.readline()))["format"] != _FORMAT:
            return None
        families = {}
        for bits, count in zip((32, 128), head["counts"], strict=True):
            width = bits // 8 + 6
            records, anchors = Records(width, file.read(width * count)), file.read(count)
            parents, by_origin = (array("i", file.read(4 * count)) for _ in range(2))
            families[bits] = Family(records, anchors, parents, by_origin)
        keys, aspas = (tuple(map(bytes.fromhex, head[kind])) for kind in ("router_keys", "aspas"))
        payloads = Payloads(families[32].records, families[128].records, keys, aspas)
        return cls(payloads, families, head["anchors"])


NO_ROAS = Roas.of(Payloads())
