"""The connection to one router. Sections are those of draft-ietf-sidrops-8210bis-26."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from cryptography import x509
from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from irrmirror.net.connections import Budget, GuardedConnection
from irrmirror.net.listeners import Host
from irrmirror.rpki.pdus import MAX_PDU_BYTES, Decoder, Error, Pdu, PduCodec, Timers, Type
from irrmirror.rtr.aspa_trouble import AspaTrouble
from irrmirror.rtr.cache import Cache
from irrmirror.settings import RtrListener

logger = logging.getLogger(__name__)

NOTIFY_SECONDS = 60  # §8.2
_QUERY_LENGTHS = {Type.SERIAL_QUERY: 12, Type.RESET_QUERY: 8}
_BYTES_PER_TURN = 256 << 10  # sent to one router before the others have their turn
_SECOND_TRY_SECONDS = 2  # for a router to ask again in a lower version
_ASPA_WATCH_SECONDS = 10  # a router that stays so long after an answer has accepted its ASPAs


@implementer(IPushProducer)
class RouterConnection(GuardedConnection):
    """Answers one router's queries from a cache, and notifies the router of new serials.

    Queries are answered one at a time, and an answer is encoded only as fast as the router reads.
    """

    def __init__(
        self,
        host: Host,
        name: str,
        settings: RtrListener,
        cache: Cache,
        budget: Budget,
        answers: Counter[str],
        aspa_trouble: AspaTrouble,
    ) -> None:
        super().__init__(budget, name, Decoder())
        self.settings = settings
        self.cache = cache
        self.codec: PduCodec | None = None  # once it is negotiated
        self.serial: int | None = None  # of the last answer that it was sent
        self.host = host
        self.ssh_key: bytes | None = None  # with which it has logged in
        self._aspa_trouble = aspa_trouble
        self._may_reject_aspas = False  # it has just been sent ASPAs
        self._aspa_timer: Any = None
        self._waiting_query: Pdu | None = None  # for a cache that is starting
        self._was_offered_lower_version = False
        self._answers = answers
        self._sending: Iterator[bytes] | None = None  # the rest of the answer that is under way
        self._is_paused = False
        self._announced_serial: int | None = None  # the newest serial that it has heard of
        self._deadline: Any = None
        self._notify_pause: Any = None  # runs after a Serial Notify
        self._next_turn: Any = None

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self, True)
        self.cache.observers.add(self._on_cache_change)
        self._set_deadline(self.settings.message_timeout, "it has asked for nothing")

    def handshakeCompleted(self) -> None:
        """If routers must show a certificate, refuse one that does not name its address."""
        super().handshakeCompleted()
        if self.settings.tls_client_ca and self.host not in self._certified_addresses():  # §9.2
            logger.warning("router %s is refused: its certificate lacks its address", self.name)
            self.close("its certificate lacks its address")

    def _certified_addresses(self) -> list[Any]:
        with suppress(x509.ExtensionNotFound, ValueError):
            extensions = self.transport.getPeerCertificate().to_cryptography().extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            return list(names.get_values_for_type(x509.IPAddress))
        return []

    def is_full(self) -> bool:
        """Return whether the next query has to wait, because one is still being answered."""
        return self._sending is not None or self._waiting_query is not None

    def has_more_to_say(self) -> bool:
        """Return whether the router is still owed an answer, or the rest of one."""
        return self._sending is not None or self._waiting_query is not None

    def wants_input(self) -> bool:
        """Return True: we always read, since over SSH it is input that lets our output go on."""
        return True

    def dataReceived(self, data: bytes) -> None:
        super().dataReceived(data)
        if self.buffered_bytes > 2 * MAX_PDU_BYTES:
            self.end(Error.INVALID_REQUEST, "too many queries wait for their answers")

    def on_event(self, pdu: Pdu) -> None:
        """Handle one PDU from the router. The first query settles the protocol version."""
        highest = self.settings.max_version
        codec = self.codec or self._codec(min(pdu.version, highest))
        if pdu.type == Type.ERROR_REPORT:  # §5.11: it is never answered
            logger.warning("router %s reports %s", self.name, pdu.complaint)
            if self._may_reject_aspas:
                self._may_reject_aspas = False
                self._aspa_trouble.complained(str(self.host))
            self.close("it has reported an error")
        elif self.codec is None and pdu.version > highest and not self._was_offered_lower_version:
            self._offer_lower_version(pdu, codec)
        elif fault := self._fault(pdu, codec):
            self.codec = codec
            self.end(*fault, pdu.raw)
        elif self.cache.is_starting:  # after No Data, routers stay away for ten minutes
            self.codec, self._waiting_query = codec, pdu
            _cancel(self._deadline)
        else:
            self.codec = codec
            self._sending = self._answer(pdu, codec)
            self._send_some()

    def _offer_lower_version(self, pdu: Pdu, codec: PduCodec) -> None:
        """Tell the router our highest version (§7).

        Most routers then connect anew, and some ask again on this connection.
        """
        self._was_offered_lower_version = True
        why = f"our highest is {codec.version}"
        logger.info("router %s is told that %s", self.name, why)
        self._answers["error"] += 1
        self.send(codec.error(Error.UNSUPPORTED_PROTOCOL_VERSION, why, pdu.raw))
        _cancel(self._deadline)
        self._deadline = self.reactor.callLater(_SECOND_TRY_SECONDS, self.close, why)

    def _on_cache_change(self) -> None:
        if query := self._waiting_query:
            self._waiting_query = None
            self.on_event(query)
        else:
            self._notify()

    def _codec(self, version: int) -> PduCodec:
        return PduCodec(version, self.settings.aspa_layout == "8210bis-09")

    def _fault(self, pdu: Pdu, codec: PduCodec) -> tuple[Error, str] | None:
        """Return the error code and the reason if a PDU is no valid query, or else None."""
        if pdu.version != codec.version:  # §7
            if self.codec is None:
                return Error.UNSUPPORTED_PROTOCOL_VERSION, f"our highest is {codec.version}"
            code = Error.UNEXPECTED_PROTOCOL_VERSION if codec.version else Error.CORRUPT_DATA
            return code, f"version {codec.version} has been negotiated"
        if not pdu.is_whole:
            return Error.CORRUPT_DATA, f"no PDU is {pdu.length} bytes long"
        if not codec.knows(pdu.type):
            return Error.UNSUPPORTED_PDU_TYPE, f"version {pdu.version} has no type {pdu.type}"
        if pdu.type not in _QUERY_LENGTHS:
            return Error.INVALID_REQUEST, f"only a cache sends type {pdu.type}"
        if pdu.length != _QUERY_LENGTHS[Type(pdu.type)]:
            return Error.CORRUPT_DATA, f"no such query is {pdu.length} bytes long"
        is_other_session = pdu.field != self.cache.session(codec.version)
        if pdu.type == Type.SERIAL_QUERY and is_other_session and self.serial is not None:  # §5.1
            return Error.CORRUPT_DATA, "that is not the Session ID of this session"
        return None

    def _answer(self, query: Pdu, codec: PduCodec) -> Iterator[bytes]:
        """Return the PDUs that answer a query: all payloads, changes, Cache Reset or No Data."""
        edition, session = self.cache.edition, self.cache.session(codec.version)
        if edition is None or not self.cache.has_data:
            self._answers["no-data"] += 1
            self._announced_serial = None
            return iter([codec.error(Error.NO_DATA_AVAILABLE, self.cache.why_no_data, query.raw)])
        self._announced_serial = edition.serial
        if query.type == Type.RESET_QUERY:
            kind, payloads = "everything", codec.everything(edition.payloads)
        elif query.field == session and (changes := edition.changes_since(query.serial)):
            kind, payloads = "changes", codec.changes(changes)
        else:
            self._answers["cache-reset"] += 1
            return iter([codec.pdu(Type.CACHE_RESET)])
        self._answers[kind] += 1
        if kind == "everything":
            self._may_reject_aspas = codec.version >= 2 and bool(edition.payloads.aspas)
        self.serial = edition.serial
        settings = self.settings
        timers = Timers(
            settings.refresh_interval, settings.retry_interval, settings.expire_interval
        )
        end = codec.end_of_data(session, edition.serial, timers)
        return chain([codec.pdu(Type.CACHE_RESPONSE, session)], payloads, [end])

    def _send_some(self) -> None:
        """Send the next part of the answer, and then let the other routers have their turn."""
        self._next_turn = None
        self._set_deadline(3 * self.settings.retry_interval, "it does not read")  # §9
        if self._is_paused or self._sending is None:
            return
        data = bytearray()
        while len(data) < _BYTES_PER_TURN:
            piece = next(self._sending, None)
            if not piece:
                break
            data += piece
        self.send(bytes(data))
        if data:
            self._schedule_sending()
        else:
            self._finish_answer()

    def _finish_answer(self) -> None:
        """Go back to waiting for queries, now that the whole answer has been written."""
        self._sending = None
        self._set_deadline(2 * self.settings.expire_interval, "it has stopped asking")
        _cancel(self._aspa_timer)
        self._aspa_timer = self.reactor.callLater(_ASPA_WATCH_SECONDS, self._on_aspas_accepted)
        self._notify()
        self.read_events()

    def _on_aspas_accepted(self) -> None:
        self._may_reject_aspas = False
        self._aspa_trouble.is_over(str(self.host))

    def _schedule_sending(self) -> None:
        if self.is_open and self._sending and not (self._is_paused or self._next_turn):
            self._next_turn = self.reactor.callLater(0, self._send_some)

    def pauseProducing(self) -> None:
        self._is_paused = True

    def resumeProducing(self) -> None:
        self._is_paused = False
        self._schedule_sending()

    def stopProducing(self) -> None:
        """The connection is lost, which `on_closed` deals with."""

    def _notify(self) -> None:
        """Send a Serial Notify if there is a new serial, at most once a minute (§8.2)."""
        serial, codec = self.cache.serial, self.codec
        must_wait = self._sending or (self._notify_pause and self._notify_pause.active())
        if codec and not must_wait and serial is not None and serial != self._announced_serial:
            self._announced_serial, session = serial, self.cache.session(codec.version)
            self.send(codec.pdu(Type.SERIAL_NOTIFY, session, serial.to_bytes(4)))
            self._notify_pause = self.reactor.callLater(NOTIFY_SECONDS, self._notify)

    def _set_deadline(self, seconds: float, complaint: str) -> None:
        """End the connection with `complaint` after `seconds`, in place of the last deadline."""
        _cancel(self._deadline)
        self._deadline = self.reactor.callLater(seconds, self.end, Error.TRANSPORT_ERROR, complaint)

    def send_away(self, code: Error, why: str) -> None:
        """Close the connection because the cache restarts or shuts down.

        The error code is sent only with `announce_restart`, since most routers drop all VRPs when
        they get one of these new codes.
        """
        self._may_reject_aspas = False
        if self.settings.announce_restart:
            self.end(code, why)
        elif self.is_open:
            logger.info("router %s is sent away: %s", self.name, why)
            self.close(why)

    def end(self, code: Error, why: str, culprit: bytes = b"") -> None:
        """Send an Error Report, if the router's version has that code, and close the connection.

        `culprit` is the PDU that has caused the error.
        """
        if not self.is_open:
            return
        is_routine = code in (Error.UNSUPPORTED_PROTOCOL_VERSION, Error.CACHE_RESTART)
        level = logging.INFO if is_routine else logging.WARNING
        logger.log(level, "router %s is sent away with error %d: %s", self.name, code, why)
        self._answers["error"] += 1
        if self.codec and self.codec.has(code):
            self.send(self.codec.error(code, why, culprit))
        self.close(why)

    def on_closed(self, why: str) -> None:
        """Stop the timers and leave the cache. Note a router that has hung up just after ASPAs."""
        self._sending = self._waiting_query = None
        if self._may_reject_aspas:
            self._aspa_trouble.hung_up(str(self.host), self.reactor.seconds())
        if why.startswith("TLS failed"):
            hint = "; it has to show a certificate" if self.settings.tls_client_ca else ""
            logger.warning("router %s is refused: %s%s", self.name, why, hint)
        self.cache.observers.discard(self._on_cache_change)
        for timer in (self._deadline, self._notify_pause, self._next_turn, self._aspa_timer):
            _cancel(timer)


def _cancel(timer: Any) -> None:
    if timer is not None and timer.active():
        timer.cancel()
