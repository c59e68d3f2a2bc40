"""Payloads as they are gathered: in any order, some twice, some expired, some unfit."""

from collections import defaultdict
from dataclasses import dataclass, field

from irrmirror.errors import printable
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.payloads import Aspa, PayloadError, Payloads, RouterKey, Vrp
from irrmirror.rpki.records import Records

_MOST_REASONS = 5


@dataclass
class Collection:
    now: float
    # By the bits in an address. A record has one more byte here, which names its trust anchor.
    vrps: dict[int, list[bytes]] = field(default_factory=lambda: {32: [], 128: []})
    router_keys: set[bytes] = field(default_factory=set)
    providers: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    next_expiry: float | None = None
    expired: int = 0
    dropped: int = 0
    reasons: list[str] = field(default_factory=list)
    _anchors: dict[str, bytes] = field(default_factory=lambda: {"": b"\0"})

    @property
    def has_vrps(self) -> bool:
        return any(self.vrps.values())

    def is_in_date(self, expires: float) -> bool:
        if expires <= self.now:
            self.expired += 1
        elif self.next_expiry is None or expires < self.next_expiry:
            self.next_expiry = expires
        return expires > self.now

    def drop(self, what: str, why: object) -> None:
        self.dropped += 1
        if len(self.reasons) < _MOST_REASONS:
            self.reasons.append(f"{what}: {why}")

    def marked(self, vrp: Vrp, anchor: str) -> bytes:
        if anchor not in self._anchors and len(self._anchors) < 256:
            self._anchors[anchor] = bytes([len(self._anchors)])
        return vrp.record() + self._anchors.get(anchor, b"\0")

    def add_marked(self, marked: bytes) -> None:
        self.vrps[8 * len(marked) - 56].append(marked)

    def add(self, payload: Vrp | RouterKey | Aspa, anchor: str = "") -> None:
        if isinstance(payload, Vrp):
            self.add_marked(self.marked(payload, anchor))
        elif isinstance(payload, RouterKey):
            self.router_keys.add(payload.record())
        else:
            self.providers[payload.customer].update(payload.providers)

    def finished(self) -> Roas:
        """Each payload once. This uses the collection up."""
        (ipv4, of_ipv4), (ipv6, of_ipv6) = self._packed(32), self._packed(128)
        aspas = []
        for customer, providers in sorted(self.providers.items()):
            try:
                aspas.append(Aspa.united(customer, providers).record())
            except PayloadError as error:
                self.drop(f"the ASPA of AS{customer}", error)
        payloads = Payloads(ipv4, ipv6, tuple(sorted(self.router_keys)), tuple(aspas))
        names = [printable(each)[:60] for each in self._anchors]
        return Roas.of(payloads, (of_ipv4, of_ipv6), names)

    def _packed(self, bits: int) -> tuple[Records, bytes]:
        found, data, anchors, last = self.vrps.pop(bits), bytearray(), bytearray(), b""
        found.sort()
        for marked in found:
            if (record := marked[:-1]) != last:
                data += (last := record)
                anchors.append(marked[-1])
        return Records(bits // 8 + 6, bytes(data)), bytes(anchors)
