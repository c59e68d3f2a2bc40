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


class Door(NamedTuple):
    """What a service wants of its gate."""

    table: str
    for_whom: str
    settings: ListenerSettings
    admit: Callable[[Host, str], Closing]
    md5_keys: Md5Keys = MappingProxyType({})


class Gates:
    """All that a node listens on. Ports and connections outlast a change of the settings."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._gates: list[Gate] = []

    def open_connections(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for gate in self._gates:
            counts[gate.door.table] += len(gate.connections)
        return counts

    async def arrange(self, doors: Sequence[Door]) -> None:
        """A gate that cannot move to its new addresses keeps its old ones, and the others go on."""
        wanted = self._assign(doors)
        before = {gate: (gate.door, list(gate.ports)) for gate in wanted}
        for gate in self._gates:  # first, as an address may move to another
            stays = gate in wanted and wanted[gate].md5_keys == gate.door.md5_keys
            await gate.stop_listening(keep=wanted[gate].settings.listen if stays else ())
        self._gates = [*wanted, *(g for g in self._gates if g.connections and g not in wanted)]
        errors = []
        for gate, door in wanted.items():
            gate.configure(door)
            try:
                gate.listen(door.settings.listen)
            except IrrmirrorError as error:
                errors.append(str(error))
                old, addresses = before[gate]
                with suppress(IrrmirrorError):
                    gate.listen(addresses if _serve_alike(old, door) else ())
        if errors:
            raise IrrmirrorError("\n".join(errors))

    def _assign(self, doors: Sequence[Door]) -> dict["Gate", Door]:
        """A door gets the gate that has one of its addresses, or else the only one of its kind."""
        chosen: dict[int, Gate] = {}

        def free(door: Door) -> list[Gate]:
            gates = (each for each in self._gates if each not in chosen.values())
            return [each for each in gates if each.door.table == door.table]

        for at, door in enumerate(doors):
            if same := [each for each in free(door) if each.ports.keys() & door.settings.listen]:
                chosen[at] = same[0]
        for at, door in enumerate(doors):
            if at not in chosen:
                alike = [each for each in free(door) if each.door.for_whom == door.for_whom]
                chosen[at] = alike[0] if len(alike) == 1 else Gate(self._reactor, door)
        return {chosen[at]: door for at, door in enumerate(doors)}


def _serve_alike(old: Door, new: Door) -> bool:
    """Or a port would go on under other rules than those that its clients rely on."""
    where = {"listen": old.settings.listen, "allow": old.settings.allow}
    return dict(old.settings) == dict(new.settings) | where


class Gate(Factory):
    noisy = False

    def __init__(self, reactor: Reactor, door: Door) -> None:
        self.door = door
        self.ports: dict[Address, Any] = {}
        self.connections: dict[Closing, Host] = {}
        self._reactor = reactor
        self._tls: Any = None
        self._by_client: Counter[str] = Counter()
        self._quiet_until = 0.0

    def configure(self, door: Door) -> None:
        """It also reads the certificate again, and sends away those who are no longer allowed."""
        self.door, self._tls = door, server_options(door.settings, door.table)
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
                    f"cannot listen on {address} ({self.door.table}.listen): {cause}"
                ) from None
            self.ports[address], bound = port, Address(address.host, port.getHost().port)
            secure = " with TLS" * bool(self._tls)
            logger.info("listening for %s on %s%s", self.door.for_whom, bound, secure)

    def _open(self, address: Address) -> Any:
        if not self.door.md5_keys:
            return self._reactor.listenTCP(address.port, self, _BACKLOG, interface=address.host)
        with signing_socket(address, self.door.md5_keys, _BACKLOG) as listener:
            return self._reactor.adoptStreamPort(listener.fileno(), listener.family, self)

    async def stop_listening(self, keep: Collection[Address]) -> None:
        for address in self.ports.keys() - set(keep):
            await maybeDeferred(self.ports.pop(address).stopListening)

    def _allows(self, host: Host) -> bool:
        return any(host in network for network in self.door.settings.allow)

    def buildProtocol(self, addr: Any) -> Any:
        host = ip_address(addr.host.partition("%")[0])
        if isinstance(host, IPv6Address):  # an IPv4 client, as a listener on [::] sees it
            host = host.ipv4_mapped or host
        name = str(Address(str(host), addr.port))
        if not self._allows(host):
            return self._refuse(name, f"it is not in {self.door.table}.allow")
        if self.door.md5_keys and not any(host in network for network in self.door.md5_keys):
            return self._refuse(name, f"{self.door.table}.md5_keys has no key for it")
        if len(self.connections) >= self.door.settings.max_connections:
            return self._refuse(name, f"{self.door.table}.max_connections is reached")
        client = client_of(host)
        if self._by_client[client] >= self._most_from(host):
            return self._refuse(name, f"{self.door.table}.max_per_address is reached")
        connection = self.door.admit(host, name)
        self.connections[connection] = host
        self._by_client[client] += 1
        connection.closed.addBoth(self._on_closed, connection)
        if self._tls is None:
            return connection
        only_this: Any = Factory.forProtocol(lambda: connection)
        return TLSMemoryBIOFactory(self._tls, False, only_this).buildProtocol(addr)

    def _most_from(self, host: Host) -> int:
        """Loopback gets more, since a proxy or a script farm is likely to be behind it."""
        usual = max(100, self.door.settings.max_connections // 2) if host.is_loopback else 100
        return self.door.settings.max_per_address or usual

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
