"""One router. Sections are those of draft-ietf-sidrops-8210bis-26."""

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
from irrmirror.rpki.pdus import MAX_PDU_BYTES, Decoder, Dialect, Error, Pdu, Timers, Type
from irrmirror.rtr.aspa_trouble import AspaTrouble
from irrmirror.rtr.cache import Cache
from irrmirror.settings import RtrListener

logger = logging.getLogger(__name__)

NOTIFY_SECONDS = 60  # §8.2
_QUERY_LENGTHS = {Type.SERIAL_QUERY: 12, Type.RESET_QUERY: 8}
_BYTES_PER_TURN = 256 << 10
_SECOND_TRY_SECONDS = 2
_TRIAL_SECONDS = 10


@implementer(IPushProducer)
class RouterConnection(GuardedConnection):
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
        self.dialect: Dialect | None = None  # once it is negotiated
        self.serial: int | None = None  # of the last answer that it was sent
        self.host = host
        self.ssh_key: bytes | None = None  # with which it has logged in
        self._aspa_trouble = aspa_trouble
        self._is_on_trial = False  # it has just been sent ASPAs
        self._trial: Any = None
        self._waiting: Pdu | None = None  # for a cache that is starting
        self._was_too_new = False
        self._answers = answers
        self._sending: Iterator[bytes] | None = None
        self._is_paused = False
        self._announced: int | None = None  # the newest serial that it has heard of
        self._deadline: Any = None
        self._quiet_time: Any = None  # runs after a Serial Notify
        self._next_turn: Any = None

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self, True)
        self.cache.observers.add(self._on_change)
        self._allow(self.settings.message_timeout, "it has asked for nothing")

    def handshakeCompleted(self) -> None:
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
        return self._sending is not None or self._waiting is not None

    def has_more_to_say(self) -> bool:
        return self._sending is not None or self._waiting is not None

    def wants_input(self) -> bool:
        """Always, since over SSH it is input that lets our output go on."""
        return True

    def dataReceived(self, data: bytes) -> None:
        super().dataReceived(data)
        if self.buffered_bytes > 2 * MAX_PDU_BYTES:
            self.end(Error.INVALID_REQUEST, "too many queries wait for their answers")

    def on_event(self, pdu: Pdu) -> None:
        highest = self.settings.max_version
        dialect = self.dialect or self._dialect(min(pdu.version, highest))
        if pdu.type == Type.ERROR_REPORT:  # §5.11: it is never answered
            logger.warning("router %s reports %s", self.name, pdu.complaint)
            if self._is_on_trial:
                self._is_on_trial = False
                self._aspa_trouble.complained(str(self.host))
            self.close("it has reported an error")
        elif self.dialect is None and pdu.version > highest and not self._was_too_new:
            self._offer_lower_version(pdu, dialect)
        elif fault := self._fault(pdu, dialect):
            self.dialect = dialect
            self.end(*fault, pdu.raw)
        elif self.cache.is_starting:  # after No Data, routers stay away for ten minutes
            self.dialect, self._waiting = dialect, pdu
            _cancel(self._deadline)
        else:
            self.dialect = dialect
            self._sending = self._answer(pdu, dialect)
            self._send_some()

    def _offer_lower_version(self, pdu: Pdu, dialect: Dialect) -> None:
        """§7. Most routers then connect anew, and some ask again on this connection."""
        self._was_too_new, why = True, f"our highest is {dialect.version}"
        logger.info("router %s is told that %s", self.name, why)
        self._answers["error"] += 1
        self.send(dialect.error(Error.UNSUPPORTED_PROTOCOL_VERSION, why, pdu.raw))
        _cancel(self._deadline)
        self._deadline = self.reactor.callLater(_SECOND_TRY_SECONDS, self.close, why)

    def _on_change(self) -> None:
        if query := self._waiting:
            self._waiting = None
            self.on_event(query)
        else:
            self._notify()

    def _dialect(self, version: int) -> Dialect:
        return Dialect(version, self.settings.aspa_layout == "8210bis-09")

    def _fault(self, pdu: Pdu, dialect: Dialect) -> tuple[Error, str] | None:
        if pdu.version != dialect.version:  # §7
            if self.dialect is None:
                return Error.UNSUPPORTED_PROTOCOL_VERSION, f"our highest is {dialect.version}"
            code = Error.UNEXPECTED_PROTOCOL_VERSION if dialect.version else Error.CORRUPT_DATA
            return code, f"version {dialect.version} has been negotiated"
        if not pdu.is_whole:
            return Error.CORRUPT_DATA, f"no PDU is {pdu.length} bytes long"
        if not dialect.knows(pdu.type):
            return Error.UNSUPPORTED_PDU_TYPE, f"version {pdu.version} has no type {pdu.type}"
        if pdu.type not in _QUERY_LENGTHS:
            return Error.INVALID_REQUEST, f"only a cache sends type {pdu.type}"
        if pdu.length != _QUERY_LENGTHS[Type(pdu.type)]:
            return Error.CORRUPT_DATA, f"no such query is {pdu.length} bytes long"
        is_other_session = pdu.field != self.cache.session(dialect.version)
        if pdu.type == Type.SERIAL_QUERY and is_other_session and self.serial is not None:  # §5.1
            return Error.CORRUPT_DATA, "that is not the Session ID of this session"
        return None

    def _answer(self, query: Pdu, dialect: Dialect) -> Iterator[bytes]:
        edition, session = self.cache.edition, self.cache.session(dialect.version)
        if edition is None or not self.cache.has_data:
            self._answers["no-data"] += 1
            self._announced = None
            return iter([dialect.error(Error.NO_DATA_AVAILABLE, self.cache.why_no_data, query.raw)])
        self._announced = edition.serial
        if query.type == Type.RESET_QUERY:
            kind, payloads = "everything", dialect.everything(edition.payloads)
        elif query.field == session and (changes := edition.changes_since(query.serial)):
            kind, payloads = "changes", dialect.changes(changes)
        else:
            self._answers["cache-reset"] += 1
            return iter([dialect.pdu(Type.CACHE_RESET)])
        self._answers[kind] += 1
        if kind == "everything":
            self._is_on_trial = dialect.version >= 2 and bool(edition.payloads.aspas)
        self.serial, ours = edition.serial, self.settings
        timers = Timers(ours.refresh_interval, ours.retry_interval, ours.expire_interval)
        end = dialect.end_of_data(session, edition.serial, timers)
        return chain([dialect.pdu(Type.CACHE_RESPONSE, session)], payloads, [end])

    def _send_some(self) -> None:
        """Then the other routers have their turn."""
        self._next_turn = None
        self._allow(3 * self.settings.retry_interval, "it does not read")  # §9
        if self._is_paused or self._sending is None:
            return
        data = bytearray()
        while len(data) < _BYTES_PER_TURN and (piece := next(self._sending, None)):
            data += piece
        self.send(bytes(data))
        if data:
            self._take_a_turn()
            return
        self._sending = None
        self._allow(2 * self.settings.expire_interval, "it has stopped asking")
        _cancel(self._trial)
        self._trial = self.reactor.callLater(_TRIAL_SECONDS, self._pass_trial)
        self._notify()
        self.read_events()

    def _pass_trial(self) -> None:
        self._is_on_trial = False
        self._aspa_trouble.is_over(str(self.host))

    def _take_a_turn(self) -> None:
        if self.is_open and self._sending and not (self._is_paused or self._next_turn):
            self._next_turn = self.reactor.callLater(0, self._send_some)

    def pauseProducing(self) -> None:
        self._is_paused = True

    def resumeProducing(self) -> None:
        self._is_paused = False
        self._take_a_turn()

    def stopProducing(self) -> None:
        """The connection is lost, which `on_closed` deals with."""

    def _notify(self) -> None:
        serial, dialect = self.cache.serial, self.dialect
        is_quiet = self._sending or (self._quiet_time and self._quiet_time.active())
        if dialect and not is_quiet and serial is not None and serial != self._announced:
            self._announced, session = serial, self.cache.session(dialect.version)
            self.send(dialect.pdu(Type.SERIAL_NOTIFY, session, serial.to_bytes(4)))
            self._quiet_time = self.reactor.callLater(NOTIFY_SECONDS, self._notify)

    def _allow(self, seconds: float, complaint: str) -> None:
        _cancel(self._deadline)
        self._deadline = self.reactor.callLater(seconds, self.end, Error.TRANSPORT_ERROR, complaint)

    def send_away(self, code: Error, why: str) -> None:
        """Just hang up, unless told otherwise: most routers drop all VRPs on these new codes."""
        self._is_on_trial = False
        if self.settings.announce_restart:
            self.end(code, why)
        elif self.is_open:
            logger.info("router %s is sent away: %s", self.name, why)
            self.close(why)

    def end(self, code: Error, why: str, culprit: bytes = b"") -> None:
        if not self.is_open:
            return
        is_routine = code in (Error.UNSUPPORTED_PROTOCOL_VERSION, Error.CACHE_RESTART)
        level = logging.INFO if is_routine else logging.WARNING
        logger.log(level, "router %s is sent away with error %d: %s", self.name, code, why)
        self._answers["error"] += 1
        if self.dialect and self.dialect.has(code):
            self.send(self.dialect.error(code, why, culprit))
        self.close(why)

    def on_closed(self, why: str) -> None:
        self._sending = self._waiting = None
        if self._is_on_trial:
            self._aspa_trouble.hung_up(str(self.host), self.reactor.seconds())
        if why.startswith("TLS failed"):
            hint = "; it has to show a certificate" if self.settings.tls_client_ca else ""
            logger.warning("router %s is refused: %s%s", self.name, why, hint)
        self.cache.observers.discard(self._on_change)
        for timer in (self._deadline, self._quiet_time, self._next_turn, self._trial):
            _cancel(timer)


def _cancel(timer: Any) -> None:
    if timer is not None and timer.active():
        timer.cancel()
