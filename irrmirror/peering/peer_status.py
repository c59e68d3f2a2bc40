"""Keeps the list of peers in the database, for `status`, which runs in another process."""

from collections.abc import Sequence
from functools import partial

from twisted.internet.defer import Deferred

from irrmirror.net.threads import sleep
from irrmirror.peering.dialing import Dialer
from irrmirror.peering.mesh import Mesh
from irrmirror.store import presence


class PeerStatusWriter:
    """Stores the list again whenever a peer comes or goes, at most five times a second."""

    def __init__(self, mesh: Mesh, dialers: Sequence[Dialer]) -> None:
        self._mesh = mesh
        self._dialers = dialers
        self._writing = self._changed = False

    def start(self) -> None:
        self._mesh.on_change = self._on_change
        self._on_change()

    def peers(self) -> list[dict[str, str]]:
        peers = [
            {"address": str(dialer.peer.address), "direction": "out", "state": dialer.state}
            for dialer in self._dialers
        ]
        for connection in self._mesh.connections:
            if not connection.dialled:
                peers.append({"address": connection.name, "direction": "in", "state": "connected"})
        return peers

    def _on_change(self) -> None:
        self._changed = True
        if not self._writing:
            self._writing = True
            Deferred.fromCoroutine(self._write())

    async def _write(self) -> None:
        while self._changed:
            await sleep(self._mesh.reactor, 0.2)
            self._changed = False
            await self._mesh.service.write(partial(self._store, self.peers()))
        self._writing = False

    def _store(self, peers: list[dict[str, str]]) -> None:
        replicator = self._mesh.service.replicator
        with replicator.database.writing() as connection:
            presence.report_peers(connection, replicator.token, peers)
