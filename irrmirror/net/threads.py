"""Blocking work and waiting, for coroutines on the reactor."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool

Reactor = Any  # Twisted's reactors are zope interfaces, which mypy cannot follow
T = TypeVar("T")


class Threads:
    """A pool of up to `count` threads, whose results come back on the reactor."""

    def __init__(self, reactor: Reactor, name: str, count: int) -> None:
        self._reactor = reactor
        self._pool = ThreadPool(0, count, name)
        # A thread stuck on a silent database must not keep the process from ending.
        self._pool.threadFactory = partial(threading.Thread, daemon=True)  # type: ignore[assignment]
        self._pool.start()

    def run(self, work: Callable[[], T]) -> Deferred[T]:
        return deferToThreadPool(self._reactor, self._pool, work)

    def stop(self, patience: float = 5) -> None:
        """Stop the pool, and wait at most `patience` seconds for running work to end."""
        stopping = threading.Thread(target=self._pool.stop, daemon=True)
        stopping.start()
        stopping.join(patience)


def sleep(reactor: Reactor, seconds: float) -> Deferred[None]:
    return deferLater(reactor, seconds, lambda: None)


async def wait_at_most(reactor: Reactor, seconds: float, event: Deferred[Any]) -> None:
    """Wait for `event` or for the time to pass. Unlike a timeout, this leaves `event` as it is."""
    over: Deferred[None] = Deferred()
    timer = reactor.callLater(seconds, over.callback, None)

    def wake(result: T) -> T:
        # On the next turn: a Deferred cannot be awaited from inside its own callbacks.
        if timer.active():
            timer.reset(0)
        return result

    event.addBoth(wake)
    try:
        await over
    finally:  # we may have been cancelled
        if timer.active():
            timer.cancel()
