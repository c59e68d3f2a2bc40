"""The reactor's side of queries: keeps the catalog in step, and runs slow work on threads."""

import gc
import logging
import threading
from collections.abc import Callable
from typing import TypeVar

from twisted.internet.defer import Deferred

from irrmirror.errors import TemporaryError
from irrmirror.net.threads import Reactor, Threads, sleep, wait_at_most
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NeverLoadedError, NotReadyError
from irrmirror.replication.service import ReplicationService
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.refreshing import Refresher
from irrmirror.rpki.service import RoaService
from irrmirror.settings import Settings

logger = logging.getLogger(__name__)

T = TypeVar("T")


class QueryService:
    """Keeps the catalog up to date, and runs a query's work once the catalog is ready for it."""

    def __init__(
        self, reactor: Reactor, service: ReplicationService, roas: RoaService, settings: Settings
    ) -> None:
        self.catalog = Catalog(service.replicator.database, settings)
        self._reactor = reactor
        self._replication = service
        self._indexer = Threads(reactor, "indexer", 1)
        self._settler, self._is_settling = Threads(reactor, "settler", 1), False
        self._refresh_lock = threading.Lock()
        self._present_threads = Threads(reactor, "query", 8)
        # Queries about the past can be slow, and must not hold up the others.
        self._past_threads = Threads(reactor, "past", 2)
        self._positions: object = None  # of the sources, as last heard
        self._changes_heard = 0  # how often the positions or the ROAs have changed
        self._changes_indexed = 0  # how many of those changes the catalog has
        self._has_changed: Deferred[None] = Deferred()
        self._caught_up: Deferred[None] = Deferred()
        self._warned_at = 0.0
        self._roas = roas
        service.observe(self._on_progress)
        roas.observe(self._on_progress)
        self._on_progress()

    @property
    def is_indexed(self) -> bool:
        """Whether the catalog has been refreshed at least once."""
        return self._changes_indexed > 0

    @property
    def is_up_to_date(self) -> bool:
        """Whether all that has been committed so far is in the indexes."""
        return self._changes_indexed >= self._changes_heard

    def configure(self, settings: Settings) -> None:
        """Take up new settings, and have the catalog refreshed with them."""
        self.catalog.settings, self._positions = settings, None
        self._on_progress()

    def stop(self) -> None:
        for threads in (self._indexer, self._settler, self._present_threads, self._past_threads):
            threads.stop(0.1)

    async def keep_indexing(self) -> None:
        """Refresh the catalog whenever a source or the ROAs change. Never returns."""
        while True:
            await self._has_changed
            self._has_changed = Deferred()
            heard = self._changes_heard
            while True:
                try:
                    await self._indexer.run(self.refresh_catalog)
                    break
                except TemporaryError:
                    await sleep(self._reactor, 0.5)
            self._changes_indexed = heard
            caught_up, self._caught_up = self._caught_up, Deferred()
            caught_up.callback(None)

    def _settle_if_needed(self) -> None:
        if not self._is_settling and self.catalog.needs_settling():
            Deferred.fromCoroutine(self._settle())

    async def _settle(self) -> None:
        """Sort the index anew in the background, and then have a refresh take that up."""
        self._is_settling = True
        try:
            await self._settler.run(self.catalog.settle)
        finally:
            self._is_settling = False
        if not self._has_changed.called:
            self._has_changed.callback(None)

    def refresh_catalog(self) -> None:
        """Index all that the database has now, whether or not we have heard of it. Blocks."""
        with self._refresh_lock:
            is_first = self.catalog.present.index is None
            self.catalog.refresh()
        if is_first:
            # What exists by now stays: the modules and the sets. Searching it for garbage would
            # stop all queries for a quarter of a second.
            gc.freeze()
        self._reactor.callFromThread(self._settle_if_needed)

    def current_roas(self, refresher: Refresher) -> Roas | None:
        """Return the node's ROAs. Raise if a command would find newer ones. Blocks."""
        if not self._roas.is_current(refresher):
            raise NotReadyError("the node has yet to load the newest ROAs")
        return self._roas.roas

    async def run(self, work: Callable[[], T], patience: float, in_the_past: bool = False) -> T:
        """Run `work` on a thread, once all that is committed so far is indexed.

        While the data that it needs is not there, try again for up to `patience` seconds. Then
        raise NotReadyError.
        """
        deadline = self._reactor.seconds() + patience
        threads = self._past_threads if in_the_past else self._present_threads
        while True:
            try:
                await self._wait_until_indexed(self._changes_heard, deadline)
                return await threads.run(work)
            except (NotReadyError, TemporaryError) as error:
                if self._reactor.seconds() >= deadline or isinstance(error, NeverLoadedError):
                    self._warn(error)
                    raise NotReadyError(str(error)) from None
                await sleep(self._reactor, 0.25)

    async def _wait_until_indexed(self, heard: int, deadline: float) -> None:
        while self._changes_indexed < heard:
            if (left := deadline - self._reactor.seconds()) <= 0:
                raise NotReadyError("the sources are still being indexed")
            await wait_at_most(self._reactor, left, self._caught_up)

    def _on_progress(self) -> None:
        """Wake `keep_indexing` if a source has moved or the ROAs have changed."""
        states = (progress.state for progress in self._replication.progress.values())
        positions = [
            (state.id, state.started, state.sequence, state.base_serial, state.pruned)
            for state in states
        ]
        rpki = self._roas.roas, not self._roas.has_looked
        if positions != self._positions or rpki != (self.catalog.roas, self.catalog.awaits_roas):
            self.catalog.roas, self.catalog.awaits_roas = rpki
            self._positions = positions
            self._changes_heard += 1
            if not self._has_changed.called:
                self._has_changed.callback(None)

    def _warn(self, error: Exception) -> None:
        if self._reactor.seconds() - self._warned_at > 60:
            self._warned_at = self._reactor.seconds()
            logger.warning("queries go unanswered: %s", error)
