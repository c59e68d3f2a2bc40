"""Listens, and lets in the addresses that are allowed."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.protocol import Factory
from twisted.protocols.tls import TLSMemoryBIOFactory

from irrmirror.errors import IrrmirrorError
from irrmirror.net.md5 import Md5Keys, signing_socket
from irrmirror.net.threads import Reactor
from irrmirror.net.tls import server_options
from irrmirror.settings import Address, ListenerSettings

logger = logging.getLogger(__name__)

Host = IPv4Address | IPv6Address

_BACKLOG = 1024


class Closing(Protocol):
    """What a listener needs of a connection: to learn when it closes, and to abort it."""

    closed: Deferred[str]
    transport: Any


def client_of(host: Host) -> str:
    """Return the name under which a host is counted as a client: its address, or its IPv6 /64.

    One subscriber commonly has a whole /64.
    """
    return str(ip_network((host, 64), strict=False) if host.version == 6 else host)


class ListenerSpec(NamedTuple):
    """What a service wants of its listener."""

    table: str  # the name of its table in the settings
    for_whom: str  # who connects, for the log
    settings: ListenerSettings
    admit: Callable[[Host, str], Closing]
    md5_keys: Md5Keys = MappingProxyType({})


class Listeners:
    """All that a node listens on. Ports and connections outlast a change of the settings."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._listeners: list[Listener] = []

    def open_connections(self) -> Counter[str]:
        """Return the number of open connections for each table of the settings."""
        counts: Counter[str] = Counter()
        for listener in self._listeners:
            counts[listener.spec.table] += len(listener.connections)
        return counts

    async def arrange(self, specs: Sequence[ListenerSpec]) -> None:
        """Listen as `specs` say. A listener that cannot move keeps its old addresses."""
        wanted = self._assign(specs)
        before = {listener: (listener.spec, list(listener.ports)) for listener in wanted}
        # Old ports are closed first, since an address may move to another listener.
        for listener in self._listeners:
            stays = listener in wanted and wanted[listener].md5_keys == listener.spec.md5_keys
            await listener.stop_listening(keep=wanted[listener].settings.listen if stays else ())
        still_in_use = [
            listener
            for listener in self._listeners
            if listener.connections and listener not in wanted
        ]
        self._listeners = [*wanted, *still_in_use]
        errors = []
        for listener, spec in wanted.items():
            listener.configure(spec)
            try:
                listener.listen(spec.settings.listen)
            except IrrmirrorError as error:
                errors.append(str(error))
                old, addresses = before[listener]
                with suppress(IrrmirrorError):
                    listener.listen(addresses if _serve_alike(old, spec) else ())
        if errors:
            raise IrrmirrorError("\n".join(errors))

    def _assign(self, specs: Sequence[ListenerSpec]) -> dict["Listener", ListenerSpec]:
        """Choose a listener for each spec.

        It is the one on any of the spec's addresses, or else the only free one of its kind, or else
        a new one.
        """
        chosen: dict[int, Listener] = {}

        def free(spec: ListenerSpec) -> list[Listener]:
            return [
                listener
                for listener in self._listeners
                if listener not in chosen.values() and listener.spec.table == spec.table
            ]

        for index, spec in enumerate(specs):
            on_same_address = [
                listener for listener in free(spec) if listener.ports.keys() & spec.settings.listen
            ]
            if on_same_address:
                chosen[index] = on_same_address[0]
        for index, spec in enumerate(specs):
            if index not in chosen:
                alike = [
                    listener for listener in free(spec) if listener.spec.for_whom == spec.for_whom
                ]
                chosen[index] = alike[0] if len(alike) == 1 else Listener(self._reactor, spec)
        return {chosen[index]: spec for index, spec in enumerate(specs)}


def _serve_alike(old: ListenerSpec, new: ListenerSpec) -> bool:
    """Return whether two specs have the same settings, apart from `listen` and `allow`.

    Only then may the old ports stay open. Otherwise they would work under other rules than those
    that their clients rely on.
    """
    where = {"listen": old.settings.listen, "allow": old.settings.allow}
    return dict(old.settings) == dict(new.settings) | where


class Listener(Factory):
    """The ports of one service. It decides which connections to accept, and keeps count of them."""

    noisy = False

    def __init__(self, reactor: Reactor, spec: ListenerSpec) -> None:
        self.spec = spec
        self.ports: dict[Address, Any] = {}
        self.connections: dict[Closing, Host] = {}
        self._reactor = reactor
        self._tls: Any = None
        self._by_client: Counter[str] = Counter()
        self._quiet_until = 0.0

    def configure(self, spec: ListenerSpec) -> None:
        """Take up new settings, read the certificate again, and drop clients no longer allowed."""
        self.spec, self._tls = spec, server_options(spec.settings, spec.table)
        for connection, host in list(self.connections.items()):
            if not self._allows(host):
                connection.transport.abortConnection()

    def listen(self, addresses: Iterable[Address]) -> None:
        """Open a port on each of these addresses that does not have one yet."""
        for address in addresses:
            if address in self.ports:
                continue
            try:
                port = self._open(address)
            except (CannotListenError, OSError) as error:
                inner = getattr(error, "socketError", error)
                cause = getattr(inner, "strerror", inner)
                raise IrrmirrorError(
                    f"cannot listen on {address} ({self.spec.table}.listen): {cause}"
                ) from None
            self.ports[address] = port
            bound = Address(address.host, port.getHost().port)
            secure = " with TLS" if self._tls else ""
            logger.info("listening for %s on %s%s", self.spec.for_whom, bound, secure)

    def _open(self, address: Address) -> Any:
        if not self.spec.md5_keys:
            return self._reactor.listenTCP(address.port, self, _BACKLOG, interface=address.host)
        with signing_socket(address, self.spec.md5_keys, _BACKLOG) as bound:
            return self._reactor.adoptStreamPort(bound.fileno(), bound.family, self)

    async def stop_listening(self, keep: Collection[Address]) -> None:
        """Close all ports but those in `keep`. Open connections stay."""
        for address in self.ports.keys() - set(keep):
            await maybeDeferred(self.ports.pop(address).stopListening)

    def _allows(self, host: Host) -> bool:
        return any(host in network for network in self.spec.settings.allow)

    def buildProtocol(self, addr: Any) -> Any:
        """Return the protocol for a new connection, or None to refuse it."""
        host = ip_address(addr.host.partition("%")[0])
        if isinstance(host, IPv6Address):  # an IPv4 client, as a listener on [::] sees it
            host = host.ipv4_mapped or host
        name = str(Address(str(host), addr.port))
        if not self._allows(host):
            return self._refuse(name, f"it is not in {self.spec.table}.allow")
        if self.spec.md5_keys and not any(host in network for network in self.spec.md5_keys):
            return self._refuse(name, f"{self.spec.table}.md5_keys has no key for it")
        if len(self.connections) >= self.spec.settings.max_connections:
            return self._refuse(name, f"{self.spec.table}.max_connections is reached")
        client = client_of(host)
        if self._by_client[client] >= self._connection_limit_for(host):
            return self._refuse(name, f"{self.spec.table}.max_per_address is reached")
        connection = self.spec.admit(host, name)
        self.connections[connection] = host
        self._by_client[client] += 1
        connection.closed.addBoth(self._on_closed, connection)
        if self._tls is None:
            return connection
        only_this: Any = Factory.forProtocol(lambda: connection)
        return TLSMemoryBIOFactory(self._tls, False, only_this).buildProtocol(addr)

    def _connection_limit_for(self, host: Host) -> int:
        """Return how many connections one client may have.

        By default loopback gets more, since a proxy or many scripts are likely to be behind it.
        """
        usual = max(100, self.spec.settings.max_connections // 2) if host.is_loopback else 100
        return self.spec.settings.max_per_address or usual

    def _on_closed(self, why: Any, connection: Closing) -> Any:
        client = client_of(self.connections.pop(connection))
        self._by_client[client] -= 1
        if not self._by_client[client]:
            del self._by_client[client]
        return why

    def _refuse(self, name: str, why: str) -> None:
        """Log a refusal, at most once a second so that a stranger cannot fill the log."""
        now = self._reactor.seconds()
        if now >= self._quiet_until:
            self._quiet_until = now + 1
            logger.warning("%s refused: %s", name, why)
