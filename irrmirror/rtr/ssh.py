"""The SSH subsystem `rpki-rtr` (8210bis §9.1), and nothing else of SSH."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec
from twisted.conch import avatar, checkers, error
from twisted.conch.interfaces import IConchUser
from twisted.conch.ssh import channel, common, connection, factory, keys, transport, userauth
from twisted.cred.portal import Portal
from twisted.internet.defer import Deferred
from twisted.internet.protocol import connectionDone

from irrmirror.durable import replacing
from irrmirror.errors import UsageError
from irrmirror.rtr.connection import RouterConnection
from irrmirror.settings import RtrListener
from irrmirror.textfile import unmarked

logger = logging.getLogger(__name__)

_SIGNATURES = (
    *(b"ecdsa-sha2-nistp256", b"ecdsa-sha2-nistp384", b"ecdsa-sha2-nistp521"),
    *(b"ssh-ed25519", b"rsa-sha2-512", b"rsa-sha2-256", b"ssh-rsa"),
)
_SMALLEST_PACKET = 1024
_BYTES_BEFORE_LOGIN = 256 << 10


class SshServer(factory.SSHFactory):
    """The SSH side of one listener. A router logs in with its key, under any user name."""

    noisy = False

    def __init__(self, settings: RtrListener, table: str) -> None:
        assert settings.ssh_host_key and settings.ssh_authorized_keys
        host_key = _host_key(settings.ssh_host_key, f"{table}.ssh_host_key")
        self._admitted = list(
            _authorized_keys(settings.ssh_authorized_keys, f"{table}.ssh_authorized_keys")
        )
        self.protocol = _Transport
        self.privateKeys, self.publicKeys = (
            {host_key.sshType(): host_key},
            {host_key.sshType(): host_key.public()},
        )
        self.primes = None
        self.services = {b"ssh-userauth": _Login, b"ssh-connection": _Channels}
        self.portal = Portal(self, [checkers.SSHPublicKeyChecker(self)])
        self.login_seconds = settings.message_timeout

    def getAuthorizedKeys(self, _user: bytes) -> list[keys.Key]:
        return self._admitted

    def admits(self, key: bytes | None) -> bool:
        """Return whether a public key, in SSH's wire format, is among the authorized ones."""
        return any(admitted.blob() == key for admitted in self._admitted)

    def requestAvatar(self, *_: object) -> tuple[Any, avatar.ConchUser, Callable[[], None]]:
        return IConchUser, avatar.ConchUser(), lambda: None

    def admit(self, router: RouterConnection) -> "_Transport":
        """Return the SSH protocol for a new TCP connection, which will carry `router`."""
        protocol: Any = self.buildProtocol(None)
        protocol.router, protocol.closed = router, Deferred()
        return protocol


class _Transport(transport.SSHServerTransport):
    """One SSH connection. Until the subsystem is open, its time and its bytes are limited."""

    router: RouterConnection
    closed: Deferred[str]
    ourVersionString = b"SSH-2.0-irrmirror"
    supportedCiphers = [b"aes256-ctr", b"aes192-ctr", b"aes128-ctr"]  # noqa: RUF012
    supportedMACs = [b"hmac-sha2-512", b"hmac-sha2-256", b"hmac-sha1"]  # noqa: RUF012
    supportedCompressions = [b"none"]  # noqa: RUF012
    has_channel = _is_dropped = False
    _bytes_before_login = 0

    def connectionMade(self) -> None:
        super().connectionMade()
        why = "it has not logged in and asked for rpki-rtr in time"
        self.deadline = self.router.reactor.callLater(self.factory.login_seconds, self.drop, why)

    def dataReceived(self, data: bytes) -> None:
        if self.deadline.active():
            self._bytes_before_login += len(data)
        if self._bytes_before_login > _BYTES_BEFORE_LOGIN:
            self.drop("it sends too much before logging in")
            return
        try:
            super().dataReceived(data)
        except Exception:  # Conch lets the errors of malformed packets through
            self.drop("it does not speak SSH")

    def sendExtInfo(self, _extensions: object) -> None:
        """Tell the router at once which signature algorithms we accept (RFC 8308 §3.1).

        Conch would name only the algorithms of our own key. It would also wait for the router's
        NEWKEYS, and by then libssh, which BIRD uses, has given up on an RSA key. Our own NEWKEYS
        has been sent, so the next packet may use the new keys.
        """
        before = self.currentEncryptions, self._keyExchangeState
        self.currentEncryptions = self.nextEncryptions
        self._keyExchangeState = self._KEY_EXCHANGE_NONE
        super().sendExtInfo([(b"server-sig-algs", b",".join(_SIGNATURES))])
        self.currentEncryptions, self._keyExchangeState = before

    def drop(self, why: str) -> None:
        """Log why the router is refused, and abort the connection."""
        logger.warning("router %s is refused: %s", self.router.name, why)
        self._is_dropped = True
        self.transport.abortConnection()

    def connectionLost(self, reason: Any = connectionDone) -> None:
        if self.deadline.active():
            self.deadline.cancel()
            if self.sessionID and not (self.router.ssh_key or self._is_dropped):
                why = "it has shown no key from ssh_authorized_keys, and passwords are not taken"
                logger.warning("router %s has not logged in: %s", self.router.name, why)
        super().connectionLost(reason)
        self.router.connectionLost(reason)
        self.closed.callback("it is closed")


class _Login(userauth.SSHUserAuthServer):
    """User authentication that notes the key of a login, and logs failed attempts."""

    _offered_key = b""

    def auth_publickey(self, packet: bytes) -> Any:
        self._offered_key = common.getNS(packet[1:], 2)[1]
        return super().auth_publickey(packet)

    def _cbFinishedAuth(self, result: Any) -> None:
        self.transport.router.ssh_key = keys.Key.fromString(self._offered_key).blob()
        super()._cbFinishedAuth(result)

    def _ebBadAuth(self, reason: Any) -> Any:
        if not reason.check(error.IgnoreAuthentication) and self.method != b"none":
            name = self.transport.router.name
            what = "a key that is not in ssh_authorized_keys"
            if self.method != b"publickey":
                what = "a password or the like; only keys are taken"
            logger.warning("router %s has tried %s", name, what)
        return super()._ebBadAuth(reason)


class _Channels(connection.SSHConnection):
    """The connection layer of SSH, which here allows one session channel and no other."""

    def ssh_CHANNEL_OPEN(self, packet: bytes) -> None:
        kind, rest = common.getNS(packet)
        is_usable = kind == b"session" and int.from_bytes(rest[8:12]) >= _SMALLEST_PACKET
        if self.transport.has_channel or not is_usable:
            self.transport.drop("it may open one session, and no other channel")
        else:
            self.transport.has_channel = True
            super().ssh_CHANNEL_OPEN(packet)

    def getChannel(self, _kind: bytes, window: int, largest: int, _data: bytes) -> "_Subsystem":
        return _Subsystem(remoteWindow=window, remoteMaxPacket=largest, conn=self)


class _Subsystem(channel.SSHChannel):
    """The channel that carries RTR, and acts as the transport of a `RouterConnection`.

    It pauses that connection while the SSH window or the TCP buffer is full.
    """

    name = b"session"
    _router: RouterConnection | None = None
    _tcp_is_full = False

    @property
    def transport(self) -> Any:
        return self.conn.transport.transport

    def requestReceived(self, kind: bytes, data: bytes) -> bool:
        """Start the subsystem `rpki-rtr`, once. Refuse any other request."""
        if self._router or (kind, data) != (b"subsystem", common.NS(b"rpki-rtr")):
            return False
        self.conn.transport.deadline.cancel()
        self._router = router = self.conn.transport.router
        router.makeConnection(self)
        router.handshakeCompleted()
        return True

    def dataReceived(self, data: bytes) -> None:
        if self._router:
            self._router.dataReceived(data)

    def eofReceived(self) -> None:
        if self._router:
            self._router.readConnectionLost()

    def closed(self) -> None:
        self.unregisterProducer()
        self.transport.loseConnection()

    def abortConnection(self) -> None:
        self.transport.abortConnection()

    def registerProducer(self, _router: RouterConnection, streaming: bool) -> None:
        self.transport.registerProducer(self, streaming)

    def unregisterProducer(self) -> None:
        self.transport.unregisterProducer()

    def pauseProducing(self) -> None:
        self._tcp_is_full = True
        self._pause_or_resume_router()

    def resumeProducing(self) -> None:
        self._tcp_is_full = False
        self._pause_or_resume_router()

    def stopProducing(self) -> None:
        """The connection is lost, which the SSH transport deals with."""

    def write(self, data: bytes) -> None:
        super().write(data)
        self._pause_or_resume_router()

    def addWindowBytes(self, count: int) -> None:
        super().addWindowBytes(count)
        self._pause_or_resume_router()

    def _pause_or_resume_router(self) -> None:
        if self._router and (self._tcp_is_full or self.buf):
            self._router.pauseProducing()
        elif self._router:
            self._router.resumeProducing()


def _read(path: Path, setting: str) -> bytes:
    try:
        return unmarked(path.read_bytes()).replace(b"\r\n", b"\n")
    except OSError as problem:
        raise UsageError(f"{setting}: cannot read {path}: {problem.strerror}") from None


def _host_key(path: Path, setting: str) -> keys.Key:
    """Read the host key. If its file does not exist, first make a new key pair."""
    if not path.exists():
        new_key = keys.Key(ec.generate_private_key(ec.SECP256R1()))
        with replacing(path.with_name(f"{path.name}.pub")) as file:
            file.write(new_key.public().toString("openssh") + b"\n")
        with replacing(path) as file:
            file.write(new_key.toString("openssh", subtype="v1"))
    key = _parse_key(_read(path, setting).strip())
    if key is None or key.isPublic():
        raise UsageError(f"{setting}: {path} holds no unencrypted private key of OpenSSH")
    return key


def _authorized_keys(path: Path, setting: str) -> Iterator[keys.Key]:
    """Yield the public keys in an authorized_keys file.

    Options before a key are refused, since they would not be enforced.
    """
    for number, line in enumerate(map(bytes.strip, _read(path, setting).splitlines()), 1):
        if line and not line.startswith(b"#"):
            key = _parse_key(b" ".join(line.split()[:2]))  # without its comment
            if key is None or not key.isPublic():
                raise UsageError(f"{setting}: line {number} of {path} does not begin with a key")
            yield key


def _parse_key(text: bytes) -> keys.Key | None:
    try:
        return keys.Key.fromString(text)
    except Exception:  # Conch has no one error for this
        return None
