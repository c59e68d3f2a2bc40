"""The reactor's side of queries: keeps the catalog in step, and runs slow work on threads."""

import logging
from collections.abc import Callable
from typing import TypeVar

from twisted.internet.defer import Deferred

from irrmirror.errors import TemporaryError
from irrmirror.net.threads import Reactor, Threads, sleep, wait_at_most
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NeverLoadedError, NotReadyError
from irrmirror.replication.service import ReplicationService
from irrmirror.rpki.service import RoaService
from irrmirror.settings import Settings

logger = logging.getLogger(__name__)

T = TypeVar("T")


class QueryService:
    def __init__(
        self, reactor: Reactor, service: ReplicationService, roas: RoaService, settings: Settings
    ) -> None:
        self.catalog = Catalog(service.replicator.database, settings)
        self._reactor = reactor
        self._service = service
        self._indexer = Threads(reactor, "indexer", 1)
        self._for_the_present = Threads(reactor, "query", 8)
        self._for_the_past = Threads(reactor, "past", 2)  # it can be slow, and so has its own
        self._positions: object = None  # of the sources, as last heard
        self._heard = self._indexed = 0  # how often those have changed
        self._news: Deferred[None] = Deferred()
        self._caught_up: Deferred[None] = Deferred()
        self._warned_at = 0.0
        self._roas = roas
        service.observe(self._on_progress)
        roas.observe(self._on_progress)
        self._on_progress()

    @property
    def is_indexed(self) -> bool:
        return self._indexed > 0

    @property
    def is_up_to_date(self) -> bool:
        """Whether all that has been committed so far is in the indexes."""
        return self._indexed >= self._heard

    def configure(self, settings: Settings) -> None:
        self.catalog.settings, self._positions = settings, None
        self._on_progress()

    def stop(self) -> None:
        for threads in (self._indexer, self._for_the_present, self._for_the_past):
            threads.stop(0.1)

    async def keep_indexing(self) -> None:
        """Never returns."""
        while True:
            await self._news
            self._news, heard = Deferred(), self._heard
            while True:
                try:
                    await self._indexer.run(self.catalog.refresh)
                    break
                except TemporaryError:
                    await sleep(self._reactor, 0.5)
            caught_up, self._caught_up, self._indexed = self._caught_up, Deferred(), heard
            caught_up.callback(None)

    async def run(self, work: Callable[[], T], patience: float, in_the_past: bool = False) -> T:
        """Once all that is committed so far is indexed, and the data that it needs is there."""
        deadline = self._reactor.seconds() + patience
        threads = self._for_the_past if in_the_past else self._for_the_present
        while True:
            try:
                await self._indexed_up_to(self._heard, deadline)
                return await threads.run(work)
            except (NotReadyError, TemporaryError) as error:
                if self._reactor.seconds() >= deadline or isinstance(error, NeverLoadedError):
                    self._warn(error)
                    raise NotReadyError(str(error)) from None
                await sleep(self._reactor, 0.25)

    async def _indexed_up_to(self, heard: int, deadline: float) -> None:
        while self._indexed < heard:
            if (left := deadline - self._reactor.seconds()) <= 0:
                raise NotReadyError("the sources are still being indexed")
            await wait_at_most(self._reactor, left, self._caught_up)

    def _on_progress(self) -> None:
        states = (each.state for each in self._service.progress.values())
        positions = [(s.id, s.started, s.sequence, s.base_serial, s.pruned) for s in states]
        rpki = self._roas.roas, not self._roas.has_looked
        if positions != self._positions or rpki != (self.catalog.roas, self.catalog.awaits_roas):
            self.catalog.roas, self.catalog.awaits_roas = rpki
            self._positions, self._heard = positions, self._heard + 1
            if not self._news.called:
                self._news.callback(None)

    def _warn(self, error: Exception) -> None:
        if self._reactor.seconds() - self._warned_at > 60:
            self._warned_at = self._reactor.seconds()
            logger.warning("queries go unanswered: %s", error)
