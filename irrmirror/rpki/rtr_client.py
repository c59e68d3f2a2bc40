"""Asks any cache one question, and checks the answer as a strict router would. It blocks."""

import math
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from struct import unpack

from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.payloads import Aspa, Kind, PayloadError, RouterKey, Vrp
from irrmirror.rpki.pdus import Decoder, Error, Pdu, PduCodec, Timers, Type
from irrmirror.settings import Address

MAX_PAYLOADS = 20_000_000

Payload = Vrp | RouterKey | Aspa


@dataclass
class Answer:
    """All that a cache has sent from its Cache Response to its End of Data."""

    version: int
    session: int
    serial: int = 0
    timers: Timers | None = None
    announced: list[Payload] = field(default_factory=list)
    withdrawn: list[Payload] = field(default_factory=list)
    is_in_order: bool = True  # as 8210bis §11.2 asks


class _ViolationError(Exception):
    """The cache has broken the protocol, and is to be sent an Error Report."""

    def __init__(self, code: Error, why: str, pdu: Pdu) -> None:
        self.code, self.why, self.pdu = code, why, pdu


class _LowerVersionError(Exception):
    """The cache does not speak our version. The argument is the version to try next."""


@dataclass
class Client:
    """An RTR client that opens a new connection for each question."""

    address: Address
    timeout: float  # for connecting, and for each read
    tls: ssl.SSLContext | None = None
    seconds: float = math.inf  # for a whole answer

    def ask(self, codec: PduCodec, since: tuple[int, int] | None = None) -> Answer:
        """Ask for everything, or for the changes `since` a Session ID and a serial.

        If the cache refuses our protocol version, ask again in a lower one.
        """
        while True:
            try:
                with self._connect() as channel:
                    return self._query(channel, codec, since)
            except _LowerVersionError as error:
                codec = codec._replace(version=error.args[0])
            except OSError as error:
                cause = error.strerror or error
                raise IrrmirrorError(f"cannot ask {self.address}: {cause}") from None

    def has_news(self, codec: PduCodec, since: tuple[int, int], seconds: float) -> bool:
        """Say whether the cache has moved past a session's serial, or does within some seconds."""
        try:
            with self._connect() as channel:
                channel.sendall(codec.pdu(Type.SERIAL_QUERY, since[0], since[1].to_bytes(4)))
                pdus = self._receive(channel, codec)
                if next(pdus).type != Type.CACHE_RESPONSE:
                    return True
                end = next(pdus)
                if end.type != Type.END_OF_DATA or end.serial != since[1]:
                    return True
                if seconds:
                    channel.settimeout(seconds)
                    with suppress(TimeoutError):
                        return next(pdus).type == Type.SERIAL_NOTIFY
                return False
        except _LowerVersionError:
            return True
        except OSError as error:
            raise IrrmirrorError(f"cannot ask {self.address}: {error.strerror or error}") from None

    def _connect(self) -> socket.socket:
        plain = socket.create_connection((self.address.host, self.address.port), self.timeout)
        return self.tls.wrap_socket(plain, server_hostname=self.address.host) if self.tls else plain

    def _query(
        self, channel: socket.socket, codec: PduCodec, since: tuple[int, int] | None
    ) -> Answer:
        """Send one query and read its answer. Report a violation to the cache before raising."""
        if since:
            channel.sendall(codec.pdu(Type.SERIAL_QUERY, since[0], since[1].to_bytes(4)))
        else:
            channel.sendall(codec.pdu(Type.RESET_QUERY))
        pdus = (pdu for pdu in self._receive(channel, codec) if pdu.type != Type.SERIAL_NOTIFY)
        first = next(pdus)
        codec = codec._replace(version=min(first.version, codec.version))
        if first.type == Type.CACHE_RESET:
            raise IrrmirrorError(f"{self.address} has no changes since that session and serial")
        try:
            return _read_answer(first, pdus, codec, is_reset=since is None)
        except _ViolationError as error:
            code = error.code if codec.has(error.code) else Error.CORRUPT_DATA
            with suppress(OSError):
                channel.sendall(codec.error(code, error.why, error.pdu.raw))
            raise IrrmirrorError(f"{self.address} breaks the protocol: {error.why}") from None

    def _receive(self, channel: socket.socket, codec: PduCodec) -> Iterator[Pdu]:
        """Yield PDUs as they arrive. Raise on an Error Report, at a limit, or on a hang-up."""
        decoder, count, deadline = Decoder(), 0, time.monotonic() + self.seconds
        while data := channel.recv(1 << 16):
            if time.monotonic() > deadline:
                raise IrrmirrorError(f"{self.address} takes more than {self.seconds:.0f} seconds")
            decoder.feed(data)
            while pdu := decoder.next_event():
                if pdu.type == Type.ERROR_REPORT:
                    if pdu.field == Error.UNSUPPORTED_PROTOCOL_VERSION and codec.version:
                        raise _LowerVersionError(min(pdu.version, codec.version - 1))
                    raise IrrmirrorError(f"{self.address} reports {pdu.complaint}")
                count += 1
                if count > MAX_PAYLOADS:
                    raise IrrmirrorError(f"{self.address} sends over {MAX_PAYLOADS:,} PDUs")
                yield pdu
        raise IrrmirrorError(f"{self.address} has hung up before the end of its answer")


def _read_answer(first: Pdu, pdus: Iterator[Pdu], codec: PduCodec, is_reset: bool) -> Answer:
    """Read and check an answer, from its `first` PDU to its End of Data."""
    if (first.type, first.length, first.version) != (Type.CACHE_RESPONSE, 8, codec.version):
        raise _ViolationError(Error.CORRUPT_DATA, "it begins with no Cache Response", first)
    answer = Answer(codec.version, first.field)
    seen = set()
    previous = (0, False, b"")
    while (pdu := next(pdus)).type != Type.END_OF_DATA:
        announces, payload = _checked_payload(pdu, codec, is_reset)
        record = payload.customer.to_bytes(4) if isinstance(payload, Aspa) else payload.record()
        family = pdu.raw[9] if codec.is_draft_09 and pdu.type == Kind.ASPA else 0
        # The order is by type, then announcements before withdrawals, then by record.
        position = pdu.type, not announces, record
        key = (*position, family)
        if key in seen:
            why = f"{payload} comes twice"
            raise _ViolationError(Error.DUPLICATE_ANNOUNCEMENT_RECEIVED, why, pdu)
        seen.add(key)
        must_descend = announces and isinstance(payload, Vrp) and position[:2] == previous[:2]
        is_in_order = position <= previous if must_descend else position >= previous
        if not is_in_order:
            answer.is_in_order = False
        previous = position
        if announces:
            answer.announced.append(payload)
        else:
            answer.withdrawn.append(payload)
    expected = codec.version, answer.session, 24 if codec.version else 12
    if (pdu.version, pdu.field, pdu.length) != expected:
        raise _ViolationError(Error.CORRUPT_DATA, "its End of Data does not fit", pdu)
    answer.serial = pdu.serial
    answer.timers = Timers(*unpack("!3I", pdu.raw[12:])) if codec.version else None
    return answer


def _checked_payload(pdu: Pdu, codec: PduCodec, is_reset: bool) -> tuple[bool, Payload]:
    """Return whether a PDU announces, and its payload. Raise if a router would refuse it."""
    if pdu.version != codec.version:
        raise _ViolationError(Error.UNEXPECTED_PROTOCOL_VERSION, "it changes its version", pdu)
    if not codec.knows(pdu.type):
        raise _ViolationError(Error.UNSUPPORTED_PDU_TYPE, f"it sends type {pdu.type}", pdu)
    try:
        announces, payload = codec.payload(pdu)
        if not isinstance(payload, Aspa):
            payload.record()
    except PayloadError as error:
        why = f"in a PDU of type {pdu.type}, {error}"
        raise _ViolationError(Error.CORRUPT_DATA, why, pdu) from None
    if is_reset and not announces:
        hint = "; does it follow 8210bis-09?" if isinstance(payload, Aspa) else ""
        why = f"it withdraws what it has not announced{hint}"
        raise _ViolationError(Error.WITHDRAWAL_OF_UNKNOWN_RECORD, why, pdu)
    if isinstance(payload, Aspa) and not codec.is_draft_09:
        expected = Aspa.united(*payload).providers if announces else ()
        if payload.providers != expected:
            why = f"the providers of AS{payload.customer} are not as they have to be"
            raise _ViolationError(Error.ASPA_PROVIDER_LIST_ERROR, why, pdu)
    return announces, payload
