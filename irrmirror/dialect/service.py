"""Answers whois queries for the reactor, and counts them for the metrics."""

import time
from collections import Counter, defaultdict
from functools import partial

from irrmirror.dialect.replies import Reply
from irrmirror.dialect.session import Session, kind_of
from irrmirror.lookup.fetcher import Fetcher
from irrmirror.net.threads import Reactor
from irrmirror.query.errors import NotReadyError, QueryError
from irrmirror.query.service import QueryService


class WhoisService:
    """Answers a quick query or a small search on the reactor itself, and any other on a thread."""

    def __init__(self, reactor: Reactor, queries: QueryService) -> None:
        self.queries = queries
        self._fetcher = Fetcher(reactor, queries.catalog.database)
        self.counts: Counter[tuple[str, str]] = Counter()  # by kind and status
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def stop(self) -> None:
        self._fetcher.stop()

    def answer_at_once(self, session: Session, line: str) -> Reply | None:
        """Return the answer if it takes neither waiting nor a thread, or else None."""
        if not (self.queries.is_up_to_date and session.is_quick(line)):
            return None
        began = time.perf_counter()
        try:
            return self._counted(line, session.answer(line), began)
        except NotReadyError:
            return None

    async def answer(self, session: Session, line: str, patience: float) -> Reply:
        """Return the answer, or raise if its data is not there within `patience` seconds."""
        if reply := self.answer_at_once(session, line):
            return reply
        began, work = time.perf_counter(), partial(session.answer, line)
        if reply := await self._look_up(session, line):
            return self._counted(line, reply, began)
        try:
            reply = await self.queries.run(work, patience, session.is_in_the_past(line))
        except NotReadyError:
            self.counts[kind_of(line), "not-ready"] += 1
            raise
        return self._counted(line, reply, began)

    async def _look_up(self, session: Session, line: str) -> Reply | None:
        """Answer a small search without a thread. Return None for all else, errors included."""
        if not self.queries.is_up_to_date:
            return None
        try:
            search = session.search_in(line)
            if not (search and self._fetcher.is_ready() and (lookup := search.lookup())):
                return None
            rows = await self._fetcher.fetch(lookup.wanted)
            return None if rows is None else search.reply(lookup.finish(rows))
        except (QueryError, NotReadyError):
            return None

    def _counted(self, line: str, reply: Reply, began: float) -> Reply:
        kind = kind_of(line)
        self.counts[kind, reply.status] += 1
        self.seconds[kind] += time.perf_counter() - began
        return reply
