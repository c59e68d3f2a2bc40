"""RTR's PDUs, to bytes and back. Sections are those of draft-ietf-sidrops-8210bis-26."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from struct import Struct, pack
from typing import NamedTuple

from irrmirror.errors import printable
from irrmirror.rpki.payloads import SKI_BYTES, Aspa, Kind, PayloadError, Payloads, RouterKey, Vrp
from irrmirror.rpki.records import Records

HIGHEST_VERSION = 2
MAX_PDU_BYTES = 65_535
_HEADER = Struct("!BBHI")  # version, type, a field that depends on the type, length
_PREFIXES_AT_A_TIME = 8192
_FIRST_VERSION = {Kind.ROUTER_KEY: 1, Kind.ASPA: 2}


class Type(IntEnum):
    """The types of PDU that carry no payload. The others are numbered by `Kind`."""

    SERIAL_NOTIFY = 0
    SERIAL_QUERY = 1
    RESET_QUERY = 2
    CACHE_RESPONSE = 3
    END_OF_DATA = 7
    CACHE_RESET = 8
    ERROR_REPORT = 10


class Error(IntEnum):
    """The codes of an Error Report (§12)."""

    CORRUPT_DATA = 0
    INTERNAL_ERROR = 1
    NO_DATA_AVAILABLE = 2
    INVALID_REQUEST = 3
    UNSUPPORTED_PROTOCOL_VERSION = 4
    UNSUPPORTED_PDU_TYPE = 5
    WITHDRAWAL_OF_UNKNOWN_RECORD = 6
    DUPLICATE_ANNOUNCEMENT_RECEIVED = 7
    UNEXPECTED_PROTOCOL_VERSION = 8
    ASPA_PROVIDER_LIST_ERROR = 9
    TRANSPORT_ERROR = 10
    ORDERING_ERROR = 11
    CACHE_RESTART = 12
    CACHE_SHUTDOWN = 13


class Timers(NamedTuple):
    """The intervals, in seconds, that an End of Data gives to a router (§6)."""

    refresh: int
    retry: int
    expire: int


class Pdu(NamedTuple):
    """One PDU as it was received: the fields of its header, and its bytes."""

    version: int
    type: int
    field: int  # a Session ID, an error code, or flags
    length: int  # as it claims
    raw: bytes  # only the header, if that length is impossible

    @property
    def is_whole(self) -> bool:
        """Whether its length is a possible one, so that all of it has been read."""
        return self.length == len(self.raw)

    @property
    def serial(self) -> int:
        """The serial in a Serial Notify, a Serial Query or an End of Data."""
        return int.from_bytes(self.raw[8:12])

    @property
    def complaint(self) -> str:
        """The code and the text of an Error Report, fit for a log. Its lengths may be anything."""
        enclosed_pdu_length = int.from_bytes(self.raw[8:12])
        text = self.raw[16 + enclosed_pdu_length :][:300].decode(errors="replace")
        name = Error(self.field).name if self.field < len(Error) else "UNKNOWN"
        words = f"error {self.field} ({name.replace('_', ' ').lower()})"
        return f"{words}: {printable(text.rstrip(chr(0)))}" if text else words


class Decoder:
    """Cuts a stream of bytes into PDUs."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    @property
    def mid_message(self) -> bool:
        """Whether the next PDU has begun to arrive, and is not complete."""
        return 0 < len(self._buffer) < self._bytes_needed()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def finish(self) -> None:
        """Do nothing at the end of the stream: half a PDU is ignored."""

    def discard(self) -> None:
        self._buffer.clear()

    def next_event(self) -> Pdu | None:
        """Return the next PDU, or None if more bytes are needed.

        After a PDU that is not whole, the rest of the stream cannot be followed.
        """
        if len(self._buffer) < (size := self._bytes_needed()):
            return None
        raw = bytes(self._buffer[:size])
        del self._buffer[:size]
        version, kind, field, length = _HEADER.unpack_from(raw)
        return Pdu(version, kind, field, length, raw)

    def _bytes_needed(self) -> int:
        """Return the next PDU's length, or only the header's if that is unknown or impossible."""
        length = int.from_bytes(self._buffer[4:8]) if len(self._buffer) >= 8 else 8
        return length if 8 <= length <= MAX_PDU_BYTES else 8


Changes = Mapping[Kind, tuple[Sequence[bytes], Sequence[bytes]]]  # added and removed, each sorted


class PduCodec(NamedTuple):
    """One version of the protocol. It encodes PDUs, and decodes those that carry payloads."""

    version: int
    is_draft_09: bool = False  # whose ASPAs have an address family, and which has fewer errors

    def knows(self, pdu_type: int) -> bool:
        """Return whether this version has a type of PDU."""
        if pdu_type in _FIRST_VERSION:
            return self.version >= _FIRST_VERSION[Kind(pdu_type)]
        return pdu_type in (*Type, *Kind)

    def has(self, error: Error) -> bool:
        """Return whether this version has an error code. No other may be sent (§12)."""
        if self.version == 2 and not self.is_draft_09:
            return True
        if self.version == 0:
            return error <= Error.DUPLICATE_ANNOUNCEMENT_RECEIVED
        return error <= Error.UNEXPECTED_PROTOCOL_VERSION

    def pdu(self, pdu_type: int, field: int = 0, body: bytes = b"") -> bytes:
        """Encode a PDU: the header, and then `body`."""
        return _HEADER.pack(self.version, pdu_type, field, 8 + len(body)) + body

    def end_of_data(self, session: int, serial: int, timers: Timers) -> bytes:
        """Encode an End of Data. In version 0 it has no timers."""
        body = pack("!4I", serial, *timers) if self.version else serial.to_bytes(4)
        return self.pdu(Type.END_OF_DATA, session, body)

    def error(self, code: Error, text: str, culprit: bytes = b"") -> bytes:
        """Encode an Error Report. `culprit` is the PDU at fault, which is cut to fit."""
        words = text.encode()
        culprit = culprit[: MAX_PDU_BYTES - 16 - len(words)]
        body = len(culprit).to_bytes(4) + culprit + len(words).to_bytes(4) + words
        return self.pdu(Type.ERROR_REPORT, code, body)

    def everything(self, payloads: Payloads) -> Iterator[bytes]:
        """Yield the PDUs that announce all payloads, in the order of §11.2.

        Each piece that is yielded ends with a whole PDU.
        """
        yield from self._prefixes(Kind.IPV4, payloads.ipv4, announce=True)
        yield from self._prefixes(Kind.IPV6, payloads.ipv6, announce=True)
        yield from self._keys(payloads.router_keys, ())
        yield from self._aspas(payloads.aspas, ())

    def changes(self, changes: Changes) -> Iterator[bytes]:
        """Yield the PDUs that announce and withdraw what has changed, in the order of §11.2."""
        for kind, width in ((Kind.IPV4, 10), (Kind.IPV6, 22)):
            added, removed = changes[kind]
            yield from self._prefixes(kind, Records(width, b"".join(added)), announce=True)
            yield from self._prefixes(kind, Records(width, b"".join(removed)), announce=False)
        yield from self._keys(*changes[Kind.ROUTER_KEY])
        yield from self._aspas(*changes[Kind.ASPA])

    def _prefixes(self, kind: Kind, records: Records, announce: bool) -> Iterator[bytes]:
        """Yield Prefix PDUs in batches. Announcements descend, and withdrawals ascend (§11.2.1).

        A batch begins as blank PDUs. The first byte of every record is copied into them in one
        step, then the second, and so on. That is a hundred times as fast as one PDU at a time.
        """
        width, pdu_size = records.width, records.width + 10
        flags = 1 if announce else 0
        blank = self.pdu(kind, 0, bytes([flags]) + bytes(width + 1))
        # Where a record's bytes go in a PDU: address, maximum length, prefix length, AS number.
        offsets = [*range(12, pdu_size - 4), 10, 9, *range(pdu_size - 4, pdu_size)]
        direction = -1 if announce else 1
        batch_bytes = _PREFIXES_AT_A_TIME * width
        for start in range(0, len(records.data), batch_bytes)[::direction]:
            batch = records.data[start : start + batch_bytes]
            pdus = bytearray(blank * (len(batch) // width))
            for column, offset in enumerate(offsets):
                pdus[offset::pdu_size] = batch[column::width][::direction]
            yield bytes(pdus)

    def _keys(self, added: Sequence[bytes], removed: Sequence[bytes]) -> Iterator[bytes]:
        """Yield Router Key PDUs, if this version has them."""
        if self.version < 1:
            return
        for flags, records in ((1, added), (0, removed)):
            for ski, key, asn in map(RouterKey.of, records):
                yield self.pdu(Kind.ROUTER_KEY, flags << 8, ski + asn.to_bytes(4) + key)

    def _aspas(self, added: Sequence[bytes], removed: Sequence[bytes]) -> Iterator[bytes]:
        """Yield ASPA PDUs, if this version has them.

        An announcement replaces its customer's last one, which is not withdrawn (§5.12).
        """
        if self.version < 2:
            return
        # The first four bytes of a record are the customer, which is all that a withdrawal has.
        replaced = {record[:4] for record in added}
        withdrawn = [record[:4] for record in removed if record[:4] not in replaced]
        for flags, records in ((1, added), (0, withdrawn)):
            for record in records:
                if self.is_draft_09:
                    provider_count = len(record) // 4 - 1
                    for family in (0, 1):  # IPv4 and IPv6
                        head = pack("!BBH", flags, family, provider_count)
                        yield self.pdu(Kind.ASPA, 0, head + record)
                else:
                    yield self.pdu(Kind.ASPA, flags << 8, record)

    def payload(self, pdu: Pdu) -> tuple[bool, Vrp | RouterKey | Aspa]:
        """Decode a PDU. Return whether it announces (or else withdraws), and its payload."""
        body, announces = pdu.raw[8:], bool(pdu.field & 0x100)
        if (pdu.type, len(body)) in ((Kind.IPV4, 12), (Kind.IPV6, 24)):
            # Flags, prefix length, maximum length, a zero, the address and the AS number.
            address = body[4:-4]
            host_bits = 8 * len(address) - body[1]
            if host_bits < 0 or int.from_bytes(address) % (1 << host_bits):
                raise PayloadError("its prefix has an impossible length, or bits beyond it")
            lengths = body[2:0:-1]  # a record has the maximum length first
            return bool(body[0] & 1), Vrp.of(address + lengths + body[-4:])
        if pdu.type == Kind.ROUTER_KEY and len(body) > SKI_BYTES + 4:
            asn = int.from_bytes(body[SKI_BYTES : SKI_BYTES + 4])
            return announces, RouterKey(body[:SKI_BYTES], body[SKI_BYTES + 4 :], asn)
        shortest_aspa = 8 if self.is_draft_09 else 4
        if pdu.type == Kind.ASPA and len(body) >= shortest_aspa and len(body) % 4 == 0:
            if self.is_draft_09:
                return bool(body[0] & 1), Aspa.of(body[4:])
            return announces, Aspa.of(body)
        raise PayloadError("its length does not fit its type")
