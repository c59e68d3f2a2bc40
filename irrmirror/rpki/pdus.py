"""PDUs to bytes and back. Sections are those of draft-ietf-sidrops-8210bis-26."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from struct import Struct, pack
from typing import NamedTuple

from irrmirror.errors import printable
from irrmirror.rpki.payloads import SKI_BYTES, Aspa, Kind, PayloadError, Payloads, RouterKey, Vrp
from irrmirror.rpki.records import Records

HIGHEST_VERSION = 2
MAX_PDU_BYTES = 65_535
_HEADER = Struct("!BBHI")
_PREFIXES_AT_A_TIME = 8192
_FIRST_VERSION = {Kind.ROUTER_KEY: 1, Kind.ASPA: 2}


class Type(IntEnum):
    """Those that carry no payload. The others are numbered by `Kind`."""

    SERIAL_NOTIFY = 0
    SERIAL_QUERY = 1
    RESET_QUERY = 2
    CACHE_RESPONSE = 3
    END_OF_DATA = 7
    CACHE_RESET = 8
    ERROR_REPORT = 10


class Error(IntEnum):
    """§12."""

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
    refresh: int
    retry: int
    expire: int


class Pdu(NamedTuple):
    version: int
    type: int
    field: int  # a Session ID, an error code, or flags
    length: int  # as it claims
    raw: bytes  # only the header, if that length is impossible

    @property
    def is_whole(self) -> bool:
        return self.length == len(self.raw)

    @property
    def serial(self) -> int:
        return int.from_bytes(self.raw[8:12])

    @property
    def complaint(self) -> str:
        """What an Error Report says. Its lengths may be anything."""
        text = self.raw[16 + int.from_bytes(self.raw[8:12]) :][:300].decode(errors="replace")
        name = Error(self.field).name if self.field < len(Error) else "UNKNOWN"
        words = f"error {self.field} ({name.replace('_', ' ').lower()})"
        return f"{words}: {printable(text.rstrip(chr(0)))}" if text else words


class Decoder:
    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    @property
    def mid_message(self) -> bool:
        return 0 < len(self._buffer) < self._needed()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def finish(self) -> None:
        """Half a PDU is nothing."""

    def discard(self) -> None:
        self._buffer.clear()

    def next_event(self) -> Pdu | None:
        """After one that is not whole, the stream cannot be followed."""
        if len(self._buffer) < (size := self._needed()):
            return None
        raw = bytes(self._buffer[:size])
        del self._buffer[:size]
        version, kind, field, length = _HEADER.unpack_from(raw)
        return Pdu(version, kind, field, length, raw)

    def _needed(self) -> int:
        length = int.from_bytes(self._buffer[4:8]) if len(self._buffer) >= 8 else 8
        return length if 8 <= length <= MAX_PDU_BYTES else 8


Changes = Mapping[Kind, tuple[Sequence[bytes], Sequence[bytes]]]  # added and removed, each sorted


class Dialect(NamedTuple):
    version: int
    is_draft_09: bool = False  # whose ASPAs have an address family, and which has fewer errors

    def knows(self, pdu_type: int) -> bool:
        if pdu_type in _FIRST_VERSION:
            return self.version >= _FIRST_VERSION[Kind(pdu_type)]
        return pdu_type in (*Type, *Kind)

    def has(self, error: Error) -> bool:
        """§12: no code may be sent that the version lacks."""
        is_latest = self.version == 2 and not self.is_draft_09
        return is_latest or error <= (8 if self.version else 7)

    def pdu(self, pdu_type: int, field: int = 0, body: bytes = b"") -> bytes:
        return _HEADER.pack(self.version, pdu_type, field, 8 + len(body)) + body

    def end_of_data(self, session: int, serial: int, timers: Timers) -> bytes:
        body = pack("!4I", serial, *timers) if self.version else serial.to_bytes(4)
        return self.pdu(Type.END_OF_DATA, session, body)

    def error(self, code: Error, text: str, culprit: bytes = b"") -> bytes:
        words = text.encode()
        culprit = culprit[: MAX_PDU_BYTES - 16 - len(words)]
        body = len(culprit).to_bytes(4) + culprit + len(words).to_bytes(4) + words
        return self.pdu(Type.ERROR_REPORT, code, body)

    def everything(self, payloads: Payloads) -> Iterator[bytes]:
        """In pieces that end with a whole PDU, in the order of §11.2."""
        yield from self._prefixes(Kind.IPV4, payloads.ipv4, announce=True)
        yield from self._prefixes(Kind.IPV6, payloads.ipv6, announce=True)
        yield from self._keys(payloads.router_keys, ())
        yield from self._aspas(payloads.aspas, ())

    def changes(self, changes: Changes) -> Iterator[bytes]:
        for kind, width in ((Kind.IPV4, 10), (Kind.IPV6, 22)):
            for records, announce in zip(changes[kind], (True, False), strict=True):
                yield from self._prefixes(kind, Records(width, b"".join(records)), announce)
        yield from self._keys(*changes[Kind.ROUTER_KEY])
        yield from self._aspas(*changes[Kind.ASPA])

    def _prefixes(self, kind: Kind, records: Records, announce: bool) -> Iterator[bytes]:
        """§11.2.1: announcements descend, and withdrawals ascend.

        They are copied a column at a time, which is a hundred times as fast as one by one.
        """
        width, size = records.width, records.width + 10
        blank = self.pdu(kind, 0, bytes([announce]) + bytes(width + 1))
        places = [*range(12, size - 4), 10, 9, *range(size - 4, size)]  # of a record's bytes
        direction, step = -1 if announce else 1, _PREFIXES_AT_A_TIME * width
        for start in range(0, len(records.data), step)[::direction]:
            some = records.data[start : start + step]
            pdus = bytearray(blank * (len(some) // width))
            for column, place in enumerate(places):
                pdus[place::size] = some[column::width][::direction]
            yield bytes(pdus)

    def _keys(self, added: Sequence[bytes], removed: Sequence[bytes]) -> Iterator[bytes]:
        for flags, records in ((1, added), (0, removed)) if self.version >= 1 else ():
            for ski, key, asn in map(RouterKey.of, records):
                yield self.pdu(Kind.ROUTER_KEY, flags << 8, ski + asn.to_bytes(4) + key)

    def _aspas(self, added: Sequence[bytes], removed: Sequence[bytes]) -> Iterator[bytes]:
        """§5.12: an announcement replaces its customer's last one, which is not withdrawn."""
        replaced = {record[:4] for record in added}
        withdrawn = [record[:4] for record in removed if record[:4] not in replaced]
        for flags, records in ((1, added), (0, withdrawn)) if self.version >= 2 else ():
            for record in records:
                if not self.is_draft_09:
                    yield self.pdu(Kind.ASPA, flags << 8, record)
                for family in (0, 1) if self.is_draft_09 else ():
                    head = pack("!BBH", flags, family, len(record) // 4 - 1)
                    yield self.pdu(Kind.ASPA, 0, head + record)

    def payload(self, pdu: Pdu) -> tuple[bool, Vrp | RouterKey | Aspa]:
        """Whether it announces, and what."""
        body, announces = pdu.raw[8:], bool(pdu.field & 0x100)
        if (pdu.type, len(body)) in ((Kind.IPV4, 12), (Kind.IPV6, 24)):
            spare_bits = 8 * len(body) - 64 - body[1]
            if spare_bits < 0 or int.from_bytes(body[4:-4]) % (1 << spare_bits):
                raise PayloadError("its prefix has an impossible length, or bits beyond it")
            return bool(body[0] & 1), Vrp.of(body[4:-4] + body[2:0:-1] + body[-4:])
        if pdu.type == Kind.ROUTER_KEY and len(body) > SKI_BYTES + 4:
            asn = int.from_bytes(body[SKI_BYTES : SKI_BYTES + 4])
            return announces, RouterKey(body[:SKI_BYTES], body[SKI_BYTES + 4 :], asn)
        if pdu.type == Kind.ASPA and len(body) >= 4 + 4 * self.is_draft_09 and not len(body) % 4:
            if self.is_draft_09:
                return bool(body[0] & 1), Aspa.of(body[4:])
            return announces, Aspa.of(body)
        raise PayloadError("its length does not fit its type")
