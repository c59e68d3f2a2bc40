"""What a CA, with all below it, may cost one run.

Costs are charged to CAs and not to repositories, since any certificate can name any repository.
A branch begins where a CA publishes outside its anchor's repository, and has the whole of each
limit. Below its first fork a CA has half, below the second a third, and so on. So no single CA can
use up what its siblings need.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from enum import StrEnum
from math import inf
from typing import NamedTuple

from irrmirror.rpki.fetching.limits import Limits
from irrmirror.rpki.fetching.repositories import Contact

MAX_REPOSITORIES = 500
MAX_VERIFYING_SECONDS = 300  # of a processor
FETCHES_AT_ONCE = 4


class Cost(StrEnum):
    LOAD = "files, payloads and ranges"
    VERIFYING = "seconds of verifying"
    REPOSITORIES = "repositories"
    # These three are apart, so that repositories which hang cannot starve those that work.
    FETCHING = "seconds of fetching"
    TRYING = "seconds of first attempts"
    RETRYING = "seconds of further attempts"
    OBJECTS = "fetched files"
    BYTES = "fetched bytes"
    # These two are given back.
    FETCHES = "fetches at once"
    EXAMINATIONS = "examinations at once"


OF_VALIDATING = Cost.LOAD, Cost.VERIFYING
OF_FETCHING = Cost.REPOSITORIES, Cost.OBJECTS, Cost.BYTES


class Allowance(NamedTuple):
    whole: float
    least: float = 1  # however many forks there are above


Allowances = dict[Cost, Allowance]


def for_a_branch(limits: Limits, workers: int) -> Allowances:
    # After an RRDP server has taken all its time, there has to be some left for rsync.
    seconds = Allowance(4 * limits.seconds, 1.5 * limits.seconds)
    return {
        Cost.LOAD: Allowance(limits.objects),
        Cost.VERIFYING: Allowance(MAX_VERIFYING_SECONDS),
        Cost.REPOSITORIES: Allowance(MAX_REPOSITORIES, 2),
        **dict.fromkeys((Cost.FETCHING, Cost.TRYING, Cost.RETRYING), seconds),
        Cost.OBJECTS: Allowance(limits.objects),
        Cost.BYTES: Allowance(limits.size),
        Cost.FETCHES: Allowance(FETCHES_AT_ONCE),
        Cost.EXAMINATIONS: Allowance(2 * workers),
    }


def time_for(last: Contact) -> Cost:
    if last.error is None:
        return Cost.FETCHING
    return Cost.TRYING if last.is_passed_over or not last.tried_at else Cost.RETRYING


class Budget:
    def __init__(self, allowances: Allowances, above: "Budget | None" = None) -> None:
        self._allowances, self._above = allowances, above
        self._divisor: int = above._divisor + 1 if above else 1
        self._spent: dict[Cost, float] = defaultdict(float)
        self._parked: dict[Cost, deque[Callable[[], None]]] = defaultdict(deque)

    def part(self) -> "Budget":
        return Budget(self._allowances, self)

    def charge(self, cost: Cost, amount: float) -> None:
        """What goes beyond a budget is not passed on to the one above."""
        for each in self._chain():
            room = max(0, each._room(cost))
            each._spent[cost] += amount
            amount = min(amount, room)

    def left(self, cost: Cost) -> float:
        return min(each._room(cost) for each in self._chain())

    def refusal(self, costs: tuple[Cost, ...]) -> str | None:
        for each in self._chain():
            for cost in costs:
                if each._room(cost) <= 0:
                    return (
                        f"its branch has used up its {each._share(cost):,.0f} {cost} (local limit)"
                    )
        return None

    def take(self, slot: Cost, retry: Callable[[], None]) -> bool:
        """If none is free, `retry` is called once one may be."""
        for each in self._chain():
            if each._room(slot) < 1:
                each._parked[slot].append(retry)
                return False
        self.charge(slot, 1)
        return True

    def give_back(self, slot: Cost) -> None:
        for each in self._chain():
            each._spent[slot] -= 1
        for each in self._chain():
            while each._parked.get(slot) and each._room(slot) >= 1:
                each._parked[slot].popleft()()

    def _chain(self) -> Iterator["Budget"]:
        each: Budget | None = self
        while each:
            yield each
            each = each._above

    def _share(self, cost: Cost) -> float:
        if (allowance := self._allowances.get(cost)) is None:
            return inf
        return max(allowance.whole / self._divisor, allowance.least)

    def _room(self, cost: Cost) -> float:
        return self._share(cost) - self._spent.get(cost, 0)
