"""Transactions as server-sent events. A client is a cursor into the log, and can resume."""

import json
from functools import partial

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from irrmirror.errors import IrrmirrorError
from irrmirror.lookup import transactions
from irrmirror.query.errors import QueryError
from irrmirror.query.scope import Scope, parse_pin
from irrmirror.replication.service import ReplicationService
from irrmirror.settings import Settings
from irrmirror.store import sources
from irrmirror.web.routing import Parameters, Request, json_error, sent

_PAGE = 100
_PROBE_SECONDS = 15


@implementer(IPushProducer)
class _Pace:
    """Lets the stream wait while the client is not reading."""

    def __init__(self) -> None:
        self.drained: Deferred[None] | None = None

    def pauseProducing(self) -> None:
        self.drained = self.drained or Deferred()

    def resumeProducing(self) -> None:
        drained, self.drained = self.drained, None
        if drained:
            drained.callback(None)

    def stopProducing(self) -> None:
        """The response is cancelled along with its connection."""


class Events:
    """Serves `/v1/events`."""

    def __init__(self, service: ReplicationService, settings: Settings) -> None:
        self._service = service
        self._settings = settings

    async def respond(self, request: Request) -> bytes:
        """Stream events until the client goes."""
        try:
            cursor = self._start(request)
        except IrrmirrorError as error:
            return sent(request, json_error(400, str(error)))
        request.setHeader("Content-Type", "text/event-stream")
        request.setHeader("Cache-Control", "no-cache")
        request.write(_event("start", cursor, {"sequences": cursor}))
        if request.method == b"HEAD":
            return b""
        request.registerProducer(pace := _Pace(), True)
        while True:
            progress = self._service.progress
            if behind := [name for name, at in cursor.items() if progress[name].sequence > at]:
                request.write(await self._service.read(partial(self._page, behind, cursor)))
            elif not await self._service.news(_PROBE_SECONDS):
                request.write(b":\n\n")  # keeps proxies from closing it
            if pace.drained:
                await pace.drained

    def _sequences(self) -> dict[str, int]:
        return {name: progress.sequence for name, progress in self._service.progress.items()}

    def _start(self, request: Request) -> dict[str, int]:
        asked = Parameters.of(request)
        names = asked.get("sources") or ",".join(self._settings.sources)
        scope = Scope.chosen(self._settings, names, None)
        after = parse_pin(request.getHeader("Last-Event-ID") or asked.get("after") or "now", scope)
        if not isinstance(after, dict):
            raise QueryError("after has to be SOURCE:SEQUENCE, for one source or several")
        return {name: after.get(name, self._sequences()[name]) for name in scope.sources}

    def _page(self, names: list[str], cursor: dict[str, int]) -> bytes:
        """Return the next events of these sources, and move the cursor past them. It blocks."""
        events, moved = [], dict(cursor)

        def jump(name: str, to: int) -> None:
            if to > moved[name]:  # the log has a gap there
                moved[name] = to
                events.append(_event("snapshot", moved, {"source": name, "sequence": to}))

        with self._service.replicator.database.reading() as connection:
            for name in names:
                state = sources.read(connection, name)
                page = transactions.events(connection, state, moved[name] + 1, _PAGE)
                if not page:
                    jump(name, state.sequence)
                for transaction in page:
                    jump(name, transaction.sequence - 1)
                    moved[name] = transaction.sequence
                    events.append(_event("transaction", moved, transaction.as_json()))
        cursor.update(moved)
        return b"".join(events)


def _event(kind: str, cursor: dict[str, int], data: object) -> bytes:
    position = ",".join(f"{name}:{sequence}" for name, sequence in cursor.items())
    return f"event: {kind}\nid: {position}\ndata: {json.dumps(data)}\n\n".encode()
