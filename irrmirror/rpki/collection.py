"""Payloads as they are gathered: in any order, some twice, some expired, some unfit."""

from collections import defaultdict
from dataclasses import dataclass, field

from irrmirror.errors import printable
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.payloads import Aspa, PayloadError, Payloads, RouterKey, Vrp
from irrmirror.rpki.records import Records

_MAX_REASONS = 5


@dataclass
class Collection:
    """Gathers payloads, counts those that are left out, and at the end sorts and packs the rest.

    A VRP is held as a marked record: its record, and one more byte that names its trust anchor.
    """

    now: float
    # Marked records, by the number of bits in an address.
    vrps: dict[int, list[bytes]] = field(default_factory=lambda: {32: [], 128: []})
    router_keys: set[bytes] = field(default_factory=set)
    providers: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    next_expiry: float | None = None
    expired: int = 0
    dropped: int = 0
    reasons: list[str] = field(default_factory=list)
    _anchor_marks: dict[str, bytes] = field(default_factory=lambda: {"": b"\0"})

    @property
    def has_vrps(self) -> bool:
        return any(self.vrps.values())

    def is_in_date(self, expires: float) -> bool:
        """Return whether a payload is still valid. Count it if not, or else note its expiry."""
        if expires <= self.now:
            self.expired += 1
        elif self.next_expiry is None or expires < self.next_expiry:
            self.next_expiry = expires
        return expires > self.now

    def drop(self, what: str, why: object) -> None:
        """Count a payload that cannot be used, and keep the first few reasons."""
        self.dropped += 1
        if len(self.reasons) < _MAX_REASONS:
            self.reasons.append(f"{what}: {why}")

    def marked(self, vrp: Vrp, anchor: str) -> bytes:
        """Return a VRP's marked record. Trust anchors beyond the first 255 go unnamed."""
        if anchor not in self._anchor_marks and len(self._anchor_marks) < 256:
            self._anchor_marks[anchor] = bytes([len(self._anchor_marks)])
        return vrp.record() + self._anchor_marks.get(anchor, b"\0")

    def add_marked(self, marked: bytes) -> None:
        """Add a VRP that is already a marked record."""
        address_bits = 8 * (len(marked) - 7)  # two lengths, the AS number and the mark follow
        self.vrps[address_bits].append(marked)

    def add(self, payload: Vrp | RouterKey | Aspa, anchor: str = "") -> None:
        """Add a payload. The providers of ASPAs for the same customer are united."""
        if isinstance(payload, Vrp):
            self.add_marked(self.marked(payload, anchor))
        elif isinstance(payload, RouterKey):
            self.router_keys.add(payload.record())
        else:
            self.providers[payload.customer].update(payload.providers)

    def finished(self) -> Roas:
        """Return the payloads, sorted and each only once. This uses the collection up."""
        (ipv4, ipv4_anchors), (ipv6, ipv6_anchors) = self._packed(32), self._packed(128)
        aspas = []
        for customer, providers in sorted(self.providers.items()):
            try:
                aspas.append(Aspa.united(customer, providers).record())
            except PayloadError as error:
                self.drop(f"the ASPA of AS{customer}", error)
        payloads = Payloads(ipv4, ipv6, tuple(sorted(self.router_keys)), tuple(aspas))
        names = [printable(name)[:60] for name in self._anchor_marks]
        return Roas.of(payloads, (ipv4_anchors, ipv6_anchors), names)

    def _packed(self, bits: int) -> tuple[Records, bytes]:
        """Take out one family's VRPs. Return their records, and the mark of each."""
        marked_records = self.vrps.pop(bits)
        marked_records.sort()
        data, marks, previous = bytearray(), bytearray(), b""
        for marked in marked_records:
            record = marked[:-1]
            if record != previous:
                data += record
                marks.append(marked[-1])
                previous = record
        return Records(bits // 8 + 6, bytes(data)), bytes(marks)
