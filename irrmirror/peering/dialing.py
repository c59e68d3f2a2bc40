"""Connects to a configured peer: permanently, to flood, or now and then, to poll."""

import logging
import random
from typing import Any

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.endpoints import HostnameEndpoint, wrapClientTLS
from twisted.internet.error import ConnectError, DNSLookupError
from twisted.internet.protocol import Factory

from irrmirror.errors import IrrmirrorError
from irrmirror.net.threads import sleep, wait_at_most
from irrmirror.net.tls import client_options
from irrmirror.peering.connection import Connection
from irrmirror.peering.mesh import Mesh
from irrmirror.settings import PeerSettings

logger = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.25, 10
CONNECT_SECONDS = 20
# A peer that accepts and at once hangs up, as an allow list does, has not been reached.
STABLE_SECONDS = 2


class PeerError(IrrmirrorError):
    """A peer cannot be reached, or does not answer."""


class Dialer:
    """Opens the connections to one configured peer, and keeps its `state` for `status`."""

    def __init__(self, mesh: Mesh, peer: PeerSettings) -> None:
        self.peer = peer
        self.state = "connecting"
        self._mesh = mesh
        self._reactor = mesh.reactor
        self._tls = None
        if peer.tls or peer.tls_ca:
            self._tls = client_options(peer.address.host, peer.tls_ca, mesh.settings, "peering")

    async def run(self) -> None:
        """Stay connected to the peer, or poll it at intervals, with back-off after a failure.

        It never returns; cancel it to stop it.
        """
        pause = FIRST_PAUSE_SECONDS
        while True:
            began = self._reactor.seconds()
            try:
                await (self.poll() if self.peer.poll_interval else self._flood())
            except PeerError as error:
                if self._set_state(f"down: {error}"):
                    logger.warning("%s is down: %s", self.peer.address, error)
            else:
                if self.peer.poll_interval or self._reactor.seconds() - began > STABLE_SECONDS:
                    pause = FIRST_PAUSE_SECONDS
                if self.peer.poll_interval:
                    await sleep(self._reactor, self.peer.poll_interval)
                    continue
            jittered = pause * random.uniform(0.8, 1.2)
            await sleep(self._reactor, min(jittered, self.peer.poll_interval or jittered))
            pause = min(1.5 * pause, LONGEST_PAUSE_SECONDS)

    async def poll(self) -> None:
        """Connect, request until there is nothing more to be had, and hang up (RFC 2769 §7.3.1)."""
        connection = await self._connect()
        try:
            requests = self._mesh.first_requests.get(connection)
            while True:
                before = self._positions()
                await self._wait_for_answers(
                    connection, requests or self._mesh.request_everything(connection)
                )
                requests = None
                # What did not fit into the hold the first time has to be asked for again.
                lacking = any(
                    progress.should_request for progress in self._mesh.service.progress.values()
                )
                if not lacking or self._positions() == before:
                    break
        finally:
            connection.close("the poll is over")
        self._set_state("polled")

    async def _flood(self) -> None:
        connection = await self._connect()
        self._set_state("connected")
        try:
            why = await connection.closed
        finally:  # we are cancelled when the peer leaves the settings
            connection.close("it is no longer a configured peer")
        if why.startswith("TLS"):
            raise PeerError(why)
        self._set_state(f"down: {why}")

    async def _connect(self) -> Connection:
        address = self.peer.address
        connection = Connection(self._mesh, str(address), self.peer.transfer_method, dialled=True)
        factory: Any = Factory.forProtocol(lambda: connection)
        factory.noisy = False
        endpoint: Any = HostnameEndpoint(self._reactor, address.host, address.port, CONNECT_SECONDS)
        if self._tls:
            endpoint = wrapClientTLS(self._tls, endpoint)
        try:
            await endpoint.connect(factory)
        except (DNSLookupError, ValueError):
            raise PeerError(f"{address.host} cannot be resolved") from None
        except ConnectError as error:
            raise PeerError(str(error).rstrip(".")) from None
        return connection

    async def _wait_for_answers(
        self, connection: Connection, requests: list[Deferred[bool]]
    ) -> None:
        """Wait for the responses, for as long as the peer keeps sending something of use."""
        answers: list[bool] = []
        responses = gatherResults(requests)
        responses.addCallback(answers.extend)
        timeout = self._mesh.settings.message_timeout
        while not responses.called:
            before = self._positions()
            await wait_at_most(self._reactor, timeout, responses)
            await self._mesh.service.settled()
            if not (responses.called or connection.buffered_bytes or self._positions() != before):
                raise PeerError(f"it has not answered for {timeout:g} seconds")
        if not all(answers):
            raise PeerError(f"no answer came: {await connection.closed}")

    def _positions(self) -> list[tuple[int, int]]:
        return [
            (progress.sequence, progress.wanted)
            for progress in self._mesh.service.progress.values()
        ]

    def _set_state(self, state: str) -> bool:
        """Set the state that `status` shows. Returns whether it has changed."""
        changed, self.state = state != self.state, state
        if changed:
            self._mesh.on_change()
        return changed
