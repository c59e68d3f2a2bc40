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
    closed: Deferred[str]
    transport: Any


def client_of(host: Host) -> str:
    """One subscriber commonly has a whole /64."""
    return str(ip_network((host, 64), strict=False) if host.version == 6 else host)


class ListenerSpec(NamedTuple):
    """What a service wants of its listener."""

    table: str
    for_whom: str
    settings: ListenerSettings
    admit: Callable[[Host, str], Closing]
    md5_keys: Md5Keys = MappingProxyType({})


class Listeners:
    """All that a node listens on. Ports and connections outlast a change of the settings."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._listeners: list[Listener] = []

    def open_connections(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for listener in self._listeners:
            counts[listener.spec.table] += len(listener.connections)
        return counts

    async def arrange(self, specs: Sequence[ListenerSpec]) -> None:
        """Listen as `specs` say. A listener that cannot move keeps its old addresses."""
        wanted = self._assign(specs)
        before = {listener: (listener.spec, list(listener.ports)) for listener in wanted}
        for listener in self._listeners:  # first, as an address may move to another
            stays = listener in wanted and wanted[listener].md5_keys == listener.spec.md5_keys
            await listener.stop_listening(keep=wanted[listener].settings.listen if stays else ())
        self._listeners = [
            *wanted,
            *(g for g in self._listeners if g.connections and g not in wanted),
        ]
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
        """Give each spec the listener on one of its addresses, or else the only one of its kind."""
        chosen: dict[int, Listener] = {}

        def free(spec: ListenerSpec) -> list[Listener]:
            listeners = (each for each in self._listeners if each not in chosen.values())
            return [each for each in listeners if each.spec.table == spec.table]

        for at, spec in enumerate(specs):
            if same := [each for each in free(spec) if each.ports.keys() & spec.settings.listen]:
                chosen[at] = same[0]
        for at, spec in enumerate(specs):
            if at not in chosen:
                alike = [each for each in free(spec) if each.spec.for_whom == spec.for_whom]
                chosen[at] = alike[0] if len(alike) == 1 else Listener(self._reactor, spec)
        return {chosen[at]: spec for at, spec in enumerate(specs)}


def _serve_alike(old: ListenerSpec, new: ListenerSpec) -> bool:
    """Or a port would go on under other rules than those that its clients rely on."""
    where = {"listen": old.settings.listen, "allow": old.settings.allow}
    return dict(old.settings) == dict(new.settings) | where


class Listener(Factory):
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
        """It also reads the certificate again, and sends away those who are no longer allowed."""
        self.spec, self._tls = spec, server_options(spec.settings, spec.table)
        for connection, host in list(self.connections.items()):
            if not self._allows(host):
                connection.transport.abortConnection()

    def listen(self, addresses: Iterable[Address]) -> None:
        for address in (each for each in addresses if each not in self.ports):
            try:
                port = self._open(address)
            except (CannotListenError, OSError) as error:
                inner = getattr(error, "socketError", error)
                cause = getattr(inner, "strerror", inner)
                raise IrrmirrorError(
                    f"cannot listen on {address} ({self.spec.table}.listen): {cause}"
                ) from None
            self.ports[address], bound = port, Address(address.host, port.getHost().port)
            secure = " with TLS" * bool(self._tls)
            logger.info("listening for %s on %s%s", self.spec.for_whom, bound, secure)

    def _open(self, address: Address) -> Any:
        if not self.spec.md5_keys:
            return self._reactor.listenTCP(address.port, self, _BACKLOG, interface=address.host)
        with signing_socket(address, self.spec.md5_keys, _BACKLOG) as bound:
            return self._reactor.adoptStreamPort(bound.fileno(), bound.family, self)

    async def stop_listening(self, keep: Collection[Address]) -> None:
        for address in self.ports.keys() - set(keep):
            await maybeDeferred(self.ports.pop(address).stopListening)

    def _allows(self, host: Host) -> bool:
        return any(host in network for network in self.spec.settings.allow)

    def buildProtocol(self, addr: Any) -> Any:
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
        if self._by_client[client] >= self._most_from(host):
            return self._refuse(name, f"{self.spec.table}.max_per_address is reached")
        connection = self.spec.admit(host, name)
        self.connections[connection] = host
        self._by_client[client] += 1
        connection.closed.addBoth(self._on_closed, connection)
        if self._tls is None:
            return connection
        only_this: Any = Factory.forProtocol(lambda: connection)
        return TLSMemoryBIOFactory(self._tls, False, only_this).buildProtocol(addr)

    def _most_from(self, host: Host) -> int:
        """Loopback gets more, since a proxy or a script farm is likely to be behind it."""
        usual = max(100, self.spec.settings.max_connections // 2) if host.is_loopback else 100
        return self.spec.settings.max_per_address or usual

    def _on_closed(self, why: Any, connection: Closing) -> Any:
        client = client_of(self.connections.pop(connection))
        self._by_client[client] -= 1
        if not self._by_client[client]:
            del self._by_client[client]
        return why

    def _refuse(self, name: str, why: str) -> None:
        """Logged at most once a second, or a stranger could fill the log."""
        if (now := self._reactor.seconds()) >= self._quiet_until:
            self._quiet_until = now + 1
            logger.warning("%s refused: %s", name, why)
