"""What a node keeps running, each part for as long as the settings behind it stay the same."""

import logging
from collections.abc import Callable, Coroutine, Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

logger = logging.getLogger(__name__)

Task = Coroutine[Any, Any, None]


class Part(ExitStack):
    """One running piece of a node, such as the connection to a peer.

    Closing it cancels its tasks, and calls the callbacks that were registered on it.
    """

    def __init__(self, basis: object, on_failure: Callable[[Failure], None]) -> None:
        super().__init__()
        self.basis = basis
        self._on_failure = on_failure

    def run(self, task: Task) -> None:
        """Run a task until the part is closed. If it fails before then, report the failure."""
        is_wanted = True

        def stop() -> None:
            nonlocal is_wanted
            is_wanted = False
            running.cancel()

        running = Deferred.fromCoroutine(task)
        running.addErrback(lambda failure: self._on_failure(failure) if is_wanted else None)
        self.callback(stop)


class Plan(NamedTuple):
    """How to start a part, and what it depends on."""

    name: str
    basis: object  # the settings that it depends on; if they change, it is restarted
    start: Callable[[Part], None]


class Parts:
    """The parts that are running, by name."""

    def __init__(self) -> None:
        self.failed: Deferred[None] = Deferred()  # fires with the first failure of a task
        self._running: dict[str, Part] = {}

    def arrange(self, plans: Iterable[Plan]) -> None:
        """Stop the parts whose plan is gone or has another basis, and start the missing ones."""
        wanted = {plan.name: plan for plan in plans}
        for name, part in list(self._running.items()):
            if name not in wanted or wanted[name].basis != part.basis:
                self._running.pop(name).close()
        for name, plan in wanted.items():
            if name not in self._running:
                with ExitStack() as undo:
                    part = undo.enter_context(Part(plan.basis, self._fail))
                    plan.start(part)
                    self._running[name] = part
                    undo.pop_all()  # it has started, so leave it open

    def _fail(self, failure: Failure) -> None:
        if not self.failed.called:
            self.failed.errback(failure)
